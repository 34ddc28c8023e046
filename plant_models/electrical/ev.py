"""An electric vehicle: an ideal storage model that is plugged in on a timetable.

    stored += (charge_efficiency · charge − discharge / discharge_efficiency − driving) · step

It can use a step only if it is plugged in for all of it. The payment tiers are those of Teimourzadeh Baboli et al.
Left out: the taper of charging near full, temperature, ageing, and the car's standby draw.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import pairwise
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from plant_models.device import (
    SETPOINT_TOLERANCE,
    AutoRole,
    Columns,
    ControllableParams,
    GridUse,
    StatefulDevice,
    StepResult,
)
from plant_models.electrical.ev_timetable import Stay, Trip, build_timetable
from plant_models.network.path import Port
from plant_models.schema.params import Efficiency, Fraction, NonNegative, Params, Positive, raise_if_any
from plant_models.schema.profiles import POWER, PRICE, Profile, Quantity
from plant_models.schema.signals import MODE, Input, Kpi, Signal
from plant_models.series import Array, Series
from plant_models.site import Site

WHOLE_STEP = 1 - 1e-9
"""The minimum `plugged_in` of a step in which the car can charge or discharge."""


class Tier(Params):
    """A band of deeper discharge, for which the driver is paid more."""

    below_soc: Fraction
    """SOC below which this tier applies."""
    factor: Annotated[float, Field(ge=1, le=1000)]
    """Factor on `discharge_price` within this tier."""


class EvParams(ControllableParams):
    """A car at its charger, or a fleet of identical cars. In auto mode it charges at once, up to `soc_target`."""

    capacity_kwh: Positive
    """Battery capacity of one car."""
    max_charge_kw: NonNegative
    """Maximum charge power of one car, at its terminals."""
    min_charge_kw: NonNegative = 0.0
    """Minimum charge power; a lower setpoint does not charge. 6 A on one phase is 1.4 kW."""
    v2h: bool = False
    """Whether the car may discharge (vehicle-to-home)."""
    max_discharge_kw: NonNegative | None = None
    """Maximum discharge power of one car, with `v2h`. Default: `max_charge_kw`."""
    discharge_to_grid: bool = False
    """Whether discharge may be exported. If false, it only covers the site's deficit, at any setpoint."""
    count: Annotated[int, Field(ge=1, le=100_000)] = 1
    """Number of cars that share this timetable and act as one. The signals are the whole fleet's."""
    trips: list[Trip] = []
    """Periods in which the car is away. At other times it is plugged in."""
    stays: list[Stay] = []
    """Periods in which the car is plugged in, for a car that is otherwise away."""
    plugged_in: Annotated[Profile | None, Quantity("1", (0, 1))] = None
    """The timetable as a profile: 1 at the charger, and 0 away."""
    driving_kw: Annotated[Profile | None, POWER] = None
    """Power that one car takes from its battery while driving. Whenever it is positive, the car is away."""
    soc_target: Fraction = 0.8
    """SOC that the car should have at each departure."""
    soc_arrival: Fraction | None = None
    """SOC of a visiting car at each arrival, whatever its SOC at departure."""
    soc_initial: Fraction | None = None
    """SOC at the start of the run. Default: `soc_arrival`, or else 0.5."""
    soc_min: Fraction = 0.2
    """Lower SOC limit. A trip that would go below it is completed by charging elsewhere, which is a shortfall."""
    soc_max: Fraction = 1.0
    """Upper SOC limit, at which charge stops."""
    charge_efficiency: Efficiency = 0.97
    """Charge efficiency of the car's battery. The charger's loss is set by `converter`."""
    discharge_efficiency: Efficiency = 0.97
    """Discharge efficiency of the car's battery. The charger's loss is set by `converter`."""
    wear_cost_per_kwh: NonNegative = 0.0
    """Wear cost per kWh charged or discharged. It affects the plan, and is not in the bill."""
    shortfall_cost_per_kwh: NonNegative | None = None
    """Penalty per kWh of charge shortfall; not in the bill. Default: ten times the highest import price."""
    charge_price: Annotated[Profile | None, PRICE] = None
    """Price that the driver pays the site per kWh charged."""
    discharge_price: Annotated[Profile | None, PRICE] = None
    """Price that the site pays the driver per kWh discharged."""
    discharge_tiers: list[Tier] = []
    """Tiers of `discharge_price`, from the highest SOC down, with rising factors."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        errors = []
        if self.soc_min >= self.soc_max:
            errors.append(f"soc_min = {self.soc_min:g} must be below soc_max = {self.soc_max:g}")
        if self.soc_target > self.soc_max:
            errors.append(f"soc_target = {self.soc_target:g} must not be above soc_max = {self.soc_max:g}")
        for key, soc in (("soc_arrival", self.soc_arrival), ("soc_initial", self.soc_initial)):
            if soc is not None and not self.soc_min <= soc <= self.soc_max:
                errors.append(f"{key} = {soc:g} must lie between soc_min and soc_max; move it, or them")
        if self.min_charge_kw > self.max_charge_kw:
            errors.append(f"min_charge_kw must not be above max_charge_kw = {self.max_charge_kw:g}")
        drives = self.driving_kw is not None or any(trip.energy_kwh for trip in self.trips)
        if drives and self.soc_arrival is not None:
            errors.append("give soc_arrival or the driving energy, not both")
        if self.discharge_tiers and self.discharge_price is None:
            errors.append("add discharge_price, which the factors of discharge_tiers multiply")
        if any(
            upper.below_soc <= lower.below_soc or upper.factor > lower.factor
            for upper, lower in pairwise(self.discharge_tiers)
        ):
            errors.append(
                "in discharge_tiers, below_soc must fall from each to the next, and factor not fall"
            )
        raise_if_any(errors)
        return self


class Surcharge(NamedTuple):
    """The increase of the discharge price at the top of one tier."""

    below_soc: float
    extra_factor: float
    """The tier's factor less that of the tier above."""


class EvState(NamedTuple):
    """The state of a car or fleet at the end of a step."""

    soc: float
    was_plugged_in: bool
    shortfall_kwh: float
    """The cumulative shortfall since the start of the run."""


class Ev(StatefulDevice[EvParams]):
    """An electric vehicle or a fleet. Its power is positive on charge."""

    kind = "ev"
    Params = EvParams
    auto_role = AutoRole.INDEPENDENT
    signals = (
        Signal("power_kw", "kW", 0, "Terminal power; positive on charge"),
        Signal("soc", "", 2, "State of charge, 0 to 1", "state"),
        Signal("shortfall_kwh", "kWh", 4, "Cumulative charge shortfall, at departures and on trips", "state"),
        Signal(
            "pay_per_h", "per h", 6, "Paid to the driver for discharge, less what the driver pays to charge"
        ),
        Signal("plugged_in", "", 8, "Fraction of the step for which it is plugged in", "input"),
        Signal("driving_kw", "kW", 10, "Power used for driving"),
        Signal("setpoint_kw", "kW", 50, "Power setpoint; positive to charge", "command"),
        MODE,
    )
    inputs = (
        Input("plugged_in", "1"),
        Input("driving_kw", "kW"),
        Input("charge_price", "price", "market"),
        Input("discharge_price", "price", "market"),
        Input("departure_s", "s", internal=True),
    )
    kpis = (
        Kpi("ev_payments", "Paid to drivers for discharge, less what they paid to charge", "bill"),
        Kpi("ev_shortfall_kwh", "Cars' charge shortfall, at departures and on trips"),
        Kpi("ev_shortfall_cost", "Penalty on cars' charge shortfall", "penalty"),
        Kpi("ev_charged_kwh", "Energy charged into cars"),
        Kpi("ev_discharged_kwh", "Energy discharged from cars"),
    )

    def __init__(self, params: EvParams) -> None:
        super().__init__(params)
        discharge_kw = params.max_charge_kw if params.max_discharge_kw is None else params.max_discharge_kw
        self.capacity_kwh = params.count * params.capacity_kwh
        self.max_charge_kw = params.count * params.max_charge_kw
        self.max_discharge_kw = params.count * discharge_kw if params.v2h else 0.0
        if params.soc_initial is not None:
            self._soc_initial = params.soc_initial
        elif params.soc_arrival is not None:
            self._soc_initial = params.soc_arrival
        else:
            self._soc_initial = min(max(0.5, params.soc_min), params.soc_max)
        self.surcharges: list[Surcharge] = []
        factor_above = 1.0
        for tier in params.discharge_tiers:
            self.surcharges.append(Surcharge(tier.below_soc, tier.factor - factor_above))
            factor_above = tier.factor

    @property
    def port(self) -> Port:
        """Its connection to the network."""
        p = self.params
        rated_kw = max(self.max_charge_kw, self.max_discharge_kw)
        return Port("consumes", rated_kw, {"variable_dc": 1}, p.converter, p.wire_ohm)

    @property
    def min_power_kw(self) -> float:
        """The minimum charge power."""
        return self.params.min_charge_kw

    @cached_property
    def grid_use(self) -> GridUse:
        """It may always charge from the grid. A car that cannot discharge needs no export restriction."""
        unrestricted = self.params.discharge_to_grid or not self.max_discharge_kw
        return GridUse(charge_from_grid=True, discharge_to_grid=unrestricted)

    def build_inputs(self, profiles: dict[str, Series], site: Site) -> dict[str, Series]:
        """Add the timetable's series, with the driving power scaled to the fleet."""
        timetable = build_timetable(self.params.trips, self.params.stays, profiles, site)
        driving = timetable["driving_kw"]
        return profiles | timetable | {"driving_kw": driving.with_values(self.params.count * driving.values)}

    def with_defaults(self, inputs: Mapping[str, Series], site: Site) -> Self:
        """Return the car with its default shortfall penalty filled in."""
        if self.params.shortfall_cost_per_kwh is not None:
            return self
        return self.with_params(shortfall_cost_per_kwh=float(f"{10 * site.max_abs_price():.3g}"))

    def warnings(self, inputs: Mapping[str, Series], horizon_s: float) -> Iterator[tuple[str, str]]:
        """Warn of a car that never charges or never drives, or of a trip that exceeds its range."""
        p = self.params
        if not inputs["plugged_in"].values.any():
            yield "plugged_in", "the car is never plugged in during the run. Check its timetable's dates"
        if (p.trips or p.stays) and p.soc_arrival is None and not inputs["driving_kw"].values.any():
            key = "trips" if p.trips else "stays"
            yield key, "the car uses no energy while it is away. Give its trips energy_kwh, or it soc_arrival"
        usable_kwh = (p.soc_target - p.soc_min) * p.capacity_kwh
        longest_trip_kwh = max((trip.energy_kwh for trip in p.trips), default=0.0)
        if longest_trip_kwh > max(usable_kwh, 0.0):
            yield (
                "trips",
                f"one takes {longest_trip_kwh:g} kWh, but soc_target is only {usable_kwh:.3g} kWh above soc_min",
            )

    def initial_state(self) -> EvState:
        """Return the initial SOC, with no shortfall."""
        return EvState(self._soc_initial, False, 0.0)

    def initial_signals(self) -> dict[str, float]:
        """Return the initial SOC and shortfall."""
        return {"soc": self._soc_initial, "shortfall_kwh": 0.0}

    def auto_setpoint(
        self, state: EvState, target_kw: float, inputs: Columns, step: int, step_s: float
    ) -> float:
        """Return the power that reaches `soc_target` soonest, whatever the site's balance."""
        p = self.params
        # In an outage it does not charge, to save the batteries for the house.
        if state.soc >= p.soc_target - 1e-9 or ("connected" in inputs and not inputs["connected"][step]):
            return 0.0
        required_kw = (p.soc_target - state.soc) * self.capacity_kwh / p.charge_efficiency * 3600 / step_s
        return min(max(required_kw, self.min_power_kw), self.max_charge_kw)

    def advance(
        self, state: EvState, request_kw: float, inputs: Columns, step: int, step_s: float
    ) -> StepResult:
        """Simulate one step of charging, discharging or driving."""
        step_h = step_s / 3600
        if inputs["plugged_in"][step] < WHOLE_STEP:
            state = self._step_away(state, float(inputs["driving_kw"][step]) * step_h)
            return StepResult(state, (0.0, state.soc, state.shortfall_kwh, 0.0))

        p = self.params
        power_kw = min(max(request_kw, -self.max_discharge_kw), self.max_charge_kw)
        if 0 < power_kw < self.min_power_kw * (1 - SETPOINT_TOLERANCE):
            power_kw = 0.0
        efficiency = p.charge_efficiency if power_kw > 0 else 1 / p.discharge_efficiency
        soc_per_kw = efficiency * step_h / self.capacity_kwh
        unlimited_soc = state.soc + power_kw * soc_per_kw
        soc = min(max(unlimited_soc, p.soc_min), p.soc_max)
        if soc != unlimited_soc:
            power_kw = (soc - state.soc) / soc_per_kw

        pay_per_h = 0.0
        price_key = "charge_price" if power_kw > 0 else "discharge_price"
        if price_key in inputs:
            surcharge_kw = sum(
                extra_factor * max(min(state.soc, below_soc) - soc, 0.0) / soc_per_kw
                for below_soc, extra_factor in self.surcharges
            )
            pay_per_h = float(inputs[price_key][step]) * (-power_kw + surcharge_kw)
        # Adding 0.0 turns -0.0 into 0.0.
        signals = (power_kw + 0.0, soc, state.shortfall_kwh, pay_per_h + 0.0)
        return StepResult(EvState(soc, True, state.shortfall_kwh), signals)

    def _step_away(self, state: EvState, driven_kwh: float) -> EvState:
        """Return the state after a step away from the charger, with any new shortfall added."""
        p = self.params
        soc = state.soc - driven_kwh / self.capacity_kwh if p.soc_arrival is None else p.soc_arrival
        missing_soc = 0.0
        if state.was_plugged_in and state.soc < p.soc_target - SETPOINT_TOLERANCE:
            missing_soc = p.soc_target - state.soc
        missing_soc += max(p.soc_min - soc, 0.0)
        return EvState(max(soc, p.soc_min), False, state.shortfall_kwh + missing_soc * self.capacity_kwh)

    def compute_kpis(self, columns: Columns, step_h: float) -> dict[str, float]:
        """Return the shortfall, the energy charged and discharged, their costs, and the change in stored energy."""
        p = self.params
        shortfall_kwh = float(columns["shortfall_kwh"][-1])
        charged_kwh = float(np.maximum(columns["power_kw"], 0).sum()) * step_h
        discharged_kwh = float(np.maximum(-columns["power_kw"], 0).sum()) * step_h
        return {
            "ev_shortfall_kwh": shortfall_kwh,
            "ev_shortfall_cost": shortfall_kwh * (p.shortfall_cost_per_kwh or 0.0),
            "ev_charged_kwh": charged_kwh,
            "ev_discharged_kwh": discharged_kwh,
            "wear_cost": (charged_kwh + discharged_kwh) * p.wear_cost_per_kwh,
            "stored_change_kwh": (float(columns["soc"][-1]) - self._soc_initial) * self.capacity_kwh,
        }

    def cost_rates(self, columns: Columns, step_h: float) -> dict[str, Array]:
        """Return the net payment to the driver."""
        return {"ev_payments": columns["pay_per_h"]}
