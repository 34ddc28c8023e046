"""Hot water, or any heat demand that follows a profile. Unmet heat is recorded, and not made up later."""

from collections.abc import Mapping
from typing import Annotated, Self

import numpy as np

from plant_models.device import Columns, DeviceParams
from plant_models.heat import PRIORITY_DIRECT_DRAW, HeatRequest, HeatSink, HeatSource, Row, SinkHistory, State
from plant_models.schema.params import Celsius, NonNegative
from plant_models.schema.profiles import POWER, Profile
from plant_models.schema.signals import Input, Kpi, Signal
from plant_models.series import Array, Series
from plant_models.site import Site


class HeatDemandParams(DeviceParams):
    """An inflexible heat demand. It draws from a store, or sources name it in `heats`, or both."""

    heat_kw: Annotated[Profile, POWER]
    """Heat that the demand needs. Negative values count as 0."""
    store: str | None = None
    """Name of the heat store that the demand draws from, before any source in auto mode steps in."""
    supply_temp_c: Celsius = 55.0
    """Temperature at which a heat pump or collector that heats it directly must deliver."""
    unmet_cost_per_kwh: NonNegative | None = None
    """Penalty per kWh of unmet heat; not in the bill. Default: 50 times the highest import price."""


class HeatDemand(HeatSink[HeatDemandParams], HeatSource[HeatDemandParams]):
    """A stateless heat sink. With a `store`, it is also the source that draws from that store."""

    kind = "heat_demand"
    Params = HeatDemandParams
    signals = (
        Signal("heat_kw", "kW", 0, "Heat received"),
        Signal("unmet_heat_kw", "kW", 2, "Heat demand that was not met"),
    )
    inputs = (Input("heat_kw", "kW", "use"),)
    kpis = (
        Kpi("unmet_heat_kwh", "Heat demand that was not met"),
        Kpi("unmet_heat_cost", "Penalty on unmet heat", "penalty"),
    )

    @property
    def has_storage(self) -> bool:
        """False, since it has no thermal storage."""
        return False

    @property
    def nominal_temp_c(self) -> float:
        """The supply temperature that it needs."""
        return self.params.supply_temp_c

    @property
    def rated_kw(self) -> float:
        """Infinite, since nothing limits its draw from a store."""
        return np.inf

    def with_defaults(self, inputs: Mapping[str, Series], site: Site) -> Self:
        """Return the demand with its default penalty on unmet heat filled in."""
        if self.params.unmet_cost_per_kwh is not None:
            return self
        return self.with_params(unmet_cost_per_kwh=float(f"{50 * site.max_abs_price():.3g}"))

    def heat_request(self, state: State, inputs: Row, step_s: float) -> HeatRequest:
        """Return a request for exactly the profile's heat."""
        demand_kw = max(0.0, inputs["heat_kw"])
        return HeatRequest(demand_kw, demand_kw, demand_kw, self.nominal_temp_c)

    def priority(self, inputs: Row) -> int:
        """Return the priority of its draw: after setpoints, and before thermostats."""
        return PRIORITY_DIRECT_DRAW

    def target_kw(self, request: HeatRequest, inputs: Row) -> float:
        """Return the demand that remains, to be drawn from its store."""
        return request.demand_kw

    def step(self, state: State, heat_kw: float, inputs: Row, step_s: float) -> State:
        """Return the empty state."""
        return ()

    def compute_signals(self, history: SinkHistory, inputs: Columns, step_s: float) -> dict[str, Array]:
        """Return the heat received and the heat unmet."""
        unmet_kw = inputs["heat_kw"] - history.received_kw
        return {"heat_kw": history.received_kw, "unmet_heat_kw": np.where(unmet_kw > 1e-12, unmet_kw, 0.0)}

    def compute_kpis(self, columns: Columns, step_h: float) -> dict[str, float]:
        """Return the unmet heat and its penalty."""
        unmet_kwh = float(columns["unmet_heat_kw"].sum()) * step_h
        return {
            "unmet_heat_kwh": unmet_kwh,
            "unmet_heat_cost": unmet_kwh * (self.params.unmet_cost_per_kwh or 0.0),
        }
