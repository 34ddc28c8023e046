"""An engine or turbine that burns fuel. While it runs:

    fuel per hour = idle_fuel_per_kwh · rated_kw + fuel_per_kwh · power

Fuel is counted in any unit, such as litres or m³, in which it is priced. Left out: warming up, the time that a start
takes, the tank, and its heat.
"""

import math
from typing import Literal, NamedTuple, Self

import numpy as np

from plant_models.device import (
    SETPOINT_TOLERANCE,
    AutoRole,
    Columns,
    ControllableParams,
    StatefulDevice,
    StepResult,
)
from plant_models.network.path import Port
from plant_models.schema.params import Duration, Fraction, NonNegative, Positive
from plant_models.schema.signals import FOLLOW, MODE, Kpi, Signal
from plant_models.series import Array

_MIN_RUNNING_FRACTION = 1e-3
"""Lower bound on the minimum load of a generator with running or start costs, since 0 kW means off."""
_START_THRESHOLD = 1e-4
"""A deficit below this fraction of the rating is a battery's rounding error, and starts no generator."""


class GeneratorParams(ControllableParams):
    """A generator. In auto mode it covers what the batteries cannot, with no grid or in an outage."""

    rated_kw: NonNegative
    """Rated power, which is the generator's maximum."""
    min_load: Fraction = 0.3
    """Minimum load, as a fraction of the rating. A lower setpoint stops the generator."""
    fuel_price: NonNegative
    """Price per unit of fuel."""
    fuel_per_kwh: NonNegative = 0.25
    """Slope of the fuel curve, in fuel per kWh. The default is typical of a small diesel, in litres."""
    idle_fuel_per_kwh: NonNegative = 0.08
    """Fuel consumption at no load, per hour and per kW of rated power."""
    running_cost_per_h: NonNegative = 0.0
    """Maintenance cost per running hour."""
    start_cost: NonNegative = 0.0
    """Cost of each start."""
    ramp_kw_per_h: Positive | None = None
    """Ramp rate limit. The generator may still start at `min_load`, and stop, at once."""
    model: Literal["ramping", "ideal"] = "ramping"
    """The ramp model. In `"ideal"`, which the MPC plans on, power jumps by the ramp allowed since its last change."""
    auto_run_time: Duration = 1800.0
    """Minimum running time in auto mode, once a deficit has started the generator."""


class GeneratorState(NamedTuple):
    """The state of a generator at the end of a step."""

    power_kw: float
    steady_s: float
    """The time since its power last changed."""
    starts: float
    remaining_run_s: float
    """The remainder of `auto_run_time`."""


class Generator(StatefulDevice[GeneratorParams]):
    """A dispatchable generator with a minimum load and a ramp rate limit."""

    kind = "generator"
    Params = GeneratorParams
    auto_role = AutoRole.BACKUP
    signals = (
        Signal("power_kw", "kW", 0, "Power delivered"),
        Signal("output_kw", "kW", 2, "Instantaneous power; 0 while it is stopped", "state"),
        Signal("fuel_per_h", "per h", 4, "Fuel consumption"),
        Signal("starts", "", 6, "Number of starts so far", "state"),
        Signal("setpoint_kw", "kW", 50, "Power setpoint; below its minimum load it stops", "command"),
        MODE,
        Signal("floor_kw", "kW", 54, "Minimum power in auto mode", "command"),
    )
    kpis = (
        Kpi("fuel_cost", "Paid for generators' fuel", "bill"),
        Kpi("generator_upkeep", "Paid for generators' starts and running hours", "bill"),
        Kpi("fuel_used", "Fuel used by generators, in the unit in which it is priced"),
        Kpi("generator_kwh", "The part of generation that came from fuel"),
        Kpi("generator_hours", "Hours that generators ran"),
        Kpi("generator_starts", "Number of generator starts"),
    )

    @property
    def port(self) -> Port:
        """Its connection to the network."""
        p = self.params
        return Port("generates", p.rated_kw, {"ac": 1}, p.converter, p.wire_ohm)

    @property
    def idle_cost_per_h(self) -> float:
        """The no-load cost of running: fuel and maintenance."""
        p = self.params
        return p.fuel_price * p.idle_fuel_per_kwh * p.rated_kw + p.running_cost_per_h

    @property
    def min_power_kw(self) -> float:
        """The minimum power while it runs."""
        p = self.params
        has_commitment_cost = self.idle_cost_per_h or p.start_cost
        return p.rated_kw * max(p.min_load, _MIN_RUNNING_FRACTION if has_commitment_cost else 0.0)

    @property
    def energy_cost_per_kwh(self) -> float | None:
        """The cost of 1 kWh at full load, or None with a zero rating."""
        p = self.params
        return p.fuel_price * p.fuel_per_kwh + self.idle_cost_per_h / p.rated_kw if p.rated_kw else None

    def linear(self) -> Self:
        """Return the generator with the ideal ramp model."""
        return self.with_params(model="ideal") if self.params.ramp_kw_per_h else self

    def initial_state(self) -> GeneratorState:
        """Return the state of a generator that has long been stopped."""
        return GeneratorState(0.0, math.inf, 0.0, 0.0)

    def initial_signals(self) -> dict[str, float]:
        """Return zero output and no starts."""
        return {"output_kw": 0.0, "starts": 0.0}

    def auto_setpoint(
        self, state: GeneratorState, target_kw: float, inputs: Columns, step: int, step_s: float
    ) -> float:
        """Return the power that covers the deficit and `floor_kw`, and keeps the minimum running time."""
        floor_kw = float(inputs["floor_kw"][step])
        if floor_kw > 0 or state.remaining_run_s > 0 or target_kw > _START_THRESHOLD * self.params.rated_kw:
            return max(target_kw, floor_kw, self.min_power_kw)
        return 0.0

    def advance(
        self, state: GeneratorState, request_kw: float, inputs: Columns, step: int, step_s: float
    ) -> StepResult:
        """Simulate one step, counting starts and fuel."""
        p = self.params
        power_kw = self._limited_kw(state, min(request_kw, p.rated_kw), step_s)
        is_start = power_kw > 0 and not state.power_kw

        remaining_run_s = 0.0
        fuel_per_h = 0.0
        if power_kw:
            started_by_deficit = is_start and inputs["mode"][step] != FOLLOW and inputs["floor_kw"][step] <= 0
            run_time_s = p.auto_run_time if started_by_deficit else state.remaining_run_s
            remaining_run_s = max(round(run_time_s - step_s, 6), 0.0)
            fuel_per_h = p.idle_fuel_per_kwh * p.rated_kw + p.fuel_per_kwh * power_kw

        steady_s = step_s
        if abs(power_kw - state.power_kw) <= SETPOINT_TOLERANCE * p.rated_kw:
            steady_s += state.steady_s
        starts = state.starts + 1 if is_start else state.starts
        state = GeneratorState(power_kw, steady_s, starts, remaining_run_s)
        return StepResult(state, (power_kw, power_kw, fuel_per_h, starts))

    def _limited_kw(self, state: GeneratorState, request_kw: float, step_s: float) -> float:
        """Return the power that it reaches, after its minimum load and its ramp rate limit."""
        p = self.params
        if request_kw <= 0 or request_kw < self.min_power_kw * (1 - SETPOINT_TOLERANCE):
            return 0.0
        if p.ramp_kw_per_h is None:
            return request_kw
        ramp_time_s = state.steady_s if p.model == "ideal" else step_s
        max_change_kw = p.ramp_kw_per_h * ramp_time_s / 3600
        change_kw = request_kw - state.power_kw
        if abs(change_kw) <= max_change_kw + SETPOINT_TOLERANCE * p.rated_kw:
            return request_kw
        return max(state.power_kw + math.copysign(max_change_kw, change_kw), self.min_power_kw)

    def compute_kpis(self, columns: Columns, step_h: float) -> dict[str, float]:
        """Return the fuel used, the energy generated, the running hours and the starts."""
        return {
            "fuel_used": float(columns["fuel_per_h"].sum()) * step_h,
            "generator_kwh": float(columns["power_kw"].sum()) * step_h,
            "generator_hours": np.count_nonzero(columns["output_kw"]) * step_h,
            "generator_starts": float(columns["starts"][-1]),
        }

    def cost_rates(self, columns: Columns, step_h: float) -> dict[str, Array]:
        """Return the cost of fuel, and that of running hours and starts."""
        p = self.params
        starts = np.diff(columns["starts"], prepend=0.0)
        running_cost = np.where(columns["output_kw"] > 0, p.running_cost_per_h, 0.0)
        return {
            "fuel_cost": p.fuel_price * columns["fuel_per_h"],
            "generator_upkeep": running_cost + p.start_cost * starts / step_h,
        }
