"""The builder that collects the blocks' terms into one optimisation problem.

Over the steps t = 0 … N−1 of length Δt hours, the problem is

    minimise    Σ_t Δt · (import_price[t] · import[t] − export_price[t] · export[t])    energy bill
                + demand charge + fuel, district heat and wear                          other real costs
                + Σ penalty · slack                                                     soft constraints
                + Σ_t Δt · ε · flow[t]                                                  regularisation
                − Σ_stores value · stored[N−1]                                          terminal cost

    subject to  Σ gain · flow[t] = 0                      the power balance of each bus
                each block's dynamics and bounds          including the heat balance of each sink
                first[t] · second[t] = 0                  complementarity, for each exclusive pair
                flow[t] ∈ {0} ∪ [min_power, rating]       unit commitment, for each semi-continuous flow

The Pyomo model is the LP relaxation: it omits the last two lines, which `solver.complementarity` enforces.
Forecasts, prices and initial states are mutable parameters, so the model is built and compiled only once.

The order in which variables, constraints and cost terms are created decides between equally good solutions.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from controllers.mpc.heat_balance import HeatBalance
from controllers.mpc.solver.exclusive_pairs import ExclusivePair, MinUpTime
from controllers.timeline import Timeline
from plant_models.device import Device
from plant_models.network.network import Network
from plant_models.series import Array

StorageMargins = Callable[[int], Iterable[Any]]
"""Maps a step to the non-negative distances between a store's level and its limits on one side."""


class Injection(NamedTuple):
    """A term of a bus's power balance: `gain · flow[t]` kW enter the bus in step t."""

    flow: Any
    gain: float


class RegularisationTerm(NamedTuple):
    """A price per kWh of a flow that is in the objective, but not in `adjusted_cost`."""

    flow: Any
    price_per_kwh: Array | float


class KpiTerm(NamedTuple):
    """A flow whose energy, times a factor, adds to a KPI in kWh."""

    kpi: str
    flow: Any
    factor: float


class PlanExecution(NamedTuple):
    """How a controller carries out its plans."""

    plant_steps: int
    """The number of plant steps in one step of the plan."""
    is_closed_loop: bool
    """Whether it plans anew at each step, and may hand devices over to auto mode."""
    uncertain_run: Timeline | None = None
    """The run's timeline, if its forecasts have errors that the plans allow for."""
    uses_partial_steps: bool = False
    """Whether a car also charges in the steps in which it arrives and leaves."""


class ModelBuilder:
    """Collects the injections, costs and exclusive pairs of all blocks, so that no block refers to another.

    A *flow* is a Pyomo variable or parameter with a value for each step.
    """

    def __init__(self, steps: int, step_h: float, price_scale: float, network: Network) -> None:
        self.steps = range(steps)
        self.last = steps - 1
        """The index of the last step."""
        self.step_h = step_h
        self.network = network
        self.elapsed_fraction = np.arange(steps) / steps
        """The fraction of the horizon that has passed at the start of each step."""
        self.price_scale = price_scale
        """The largest magnitude of the import price or, with no grid, the cost of unserved energy."""
        self.tie_break_cost = 1e-5 * price_scale
        """The ε of the regularisation: too small to change a bill, but it decides between equal plans."""
        self.max_penalty = 100 * price_scale
        """The highest penalty per kWh of any device's soft constraint. Grid limits have a higher one."""
        self.execution = PlanExecution(plant_steps=1, is_closed_loop=False)
        self.plant_devices: Mapping[str, Device[Any]] = {}
        """The devices that the plan must suit: for a controller, with the dynamics that the linear plant omits."""
        self.peak_powers: dict[str, list[Any]] = {}
        """For "import" and "export", if the grid limits it: flows by which that exceeds its mean within a step."""
        self.injections: dict[str, list[Injection]] = {bus: [] for bus in network.buses.names}
        """The terms of the power balance, by bus."""
        self.heat_balances: dict[str, HeatBalance] = {}
        """By heat sink."""
        self.costs: list[Any] = []
        """The terms of the objective, in currency."""
        self.regularisation: list[RegularisationTerm] = []
        self.kpi_terms: list[KpiTerm] = []
        """The energy terms that a sizing's targets may constrain, by KPI.

        `forgone_kwh` is no KPI: it is an upper bound on the electricity that slack variables save.
        """
        self.exclusive_pairs: list[ExclusivePair] = []
        self.commitment_pairs: list[ExclusivePair] = []
        """The on and off variables of each semi-continuous flow."""
        self.binaries: list[Any] = []
        """Variables that must be 0 or 1 in each step. `solver.binaries` fixes them before the other constraints."""
        self.exclusive_with_import: list[Any] = []
        """Flows that must be zero in any step in which the site imports."""
        self.exclusive_with_export: list[Any] = []
        """Flows that must be zero in any step in which the site exports."""

    # Parameters and variables

    def series_param(self) -> pyo.Param:
        """Return a new mutable parameter with a value for each step."""
        return pyo.Param(self.steps, mutable=True, initialize=0.0, within=pyo.Reals)

    def scalar_param(self) -> pyo.Param:
        """Return a new mutable parameter with a single value."""
        return pyo.Param(mutable=True, initialize=0.0, within=pyo.Reals)

    def nonneg_var(self, upper: Any = None) -> pyo.Var:
        """Return a new non-negative variable for each step, with a number or a parameter as its upper bound."""
        if isinstance(upper, pyo.Param) and upper.is_indexed():
            return pyo.Var(self.steps, bounds=lambda _, t: (0.0, upper[t]))
        return pyo.Var(self.steps, bounds=lambda _, t: (0.0, upper))

    # Constraints

    def add_injection(self, flow: Any, gain: float, bus: str) -> None:
        """Add `gain · flow[t]` kW to the power balance of a bus. A negative gain draws from the bus."""
        self.injections[bus].append(Injection(flow, gain))

    def net_injection(self, bus: str, t: int) -> Any:
        """Return the expression for the net power into a bus in step `t`, from the injections added so far."""
        return sum(gain * flow[t] for flow, gain in self.injections[bus])

    def add_complementarity(self, first: Any, second: Any) -> None:
        """Add the complementarity constraint `first[t] · second[t] = 0` on two bounded, non-negative variables."""
        self.exclusive_pairs.append(ExclusivePair([first], [second]))

    def add_unit_commitment(
        self,
        flow: Any,
        min_fraction: float,
        rated_kw: Any,
        max_rated_kw: Any = None,
        *,
        min_duty: Any = None,
        min_up_time: MinUpTime | None = None,
    ) -> Any:
        """Add unit commitment: hold a flow at 0, or between `min_fraction` of its rating and its rating.

            on[t] + off[t] = rating        on[t] · off[t] = 0        min_fraction · on[t] ≤ flow[t] ≤ on[t]

        Returns `on`, which is the rating in the steps in which the unit runs, and otherwise 0. Being off must
        always be feasible. The plant should accept a setpoint that is below the minimum by `SETPOINT_TOLERANCE`.
        If the rating is a decision variable, `max_rated_kw` is its upper bound. `min_duty[t]` is the fraction of
        a step for which a unit that is on must run, by default all of it. With `min_up_time`, of m steps:

            startup[t] ≥ on[t] − on[t−1]        Σ_{k<m} startup[t−k] ≤ on[t]
        """
        if max_rated_kw is None:
            max_rated_kw = rated_kw
        if min_duty is None:
            min_duty = [1.0] * len(self.steps)
        b = pyo.Block()
        flow.parent_block().add_component(f"{flow.local_name}_commitment", b)
        b.on = self.nonneg_var(max_rated_kw)
        b.off = self.nonneg_var(max_rated_kw)
        b.on_or_off = pyo.Constraint(self.steps, rule=lambda _, t: b.on[t] + b.off[t] == rated_kw)
        b.min_power = pyo.Constraint(
            self.steps, rule=lambda _, t: flow[t] >= min_fraction * min_duty[t] * b.on[t]
        )
        b.max_power = pyo.Constraint(self.steps, rule=lambda _, t: flow[t] <= b.on[t])
        # With this cost, the relaxation commits the unit fully wherever its flow is above the minimum.
        self.add_cost(b.off, regularisation=min_fraction * self.tie_break_cost / 2)
        self.commitment_pairs.append(ExclusivePair([b.on], [b.off], min_up_time))
        if min_up_time:
            self._add_min_up_time(b, min_up_time)
        return b.on

    def _add_min_up_time(self, b: pyo.Block, min_up_time: MinUpTime) -> None:
        b.startup = self.nonneg_var()
        b.min_up_time = pyo.ConstraintList()
        for t in self.steps:
            previous_on = b.on[t - 1] if t else min_up_time.initial_on
            recent_steps = range(max(t - min_up_time.steps + 1, 0), t + 1)
            b.min_up_time.add(b.startup[t] >= b.on[t] - previous_on)
            b.min_up_time.add(sum(b.startup[step] for step in recent_steps) <= b.on[t])

    # Objective

    def add_cost(self, flow: Any, price_per_kwh: Any = 0.0, regularisation: float = 0.0) -> None:
        """Add `Σ (price_per_kwh + regularisation) · Δt · flow[t]` to the objective.

        `regularisation` shapes the plan, but is not a part of `adjusted_cost`.
        """
        cost_per_kw = (price_per_kwh + regularisation) * self.step_h
        self.costs += [cost_per_kw * flow[t] for t in self.steps]
        if regularisation:
            self.declare_regularisation(flow, regularisation)

    def add_regularisation(self, flow: Any, prices_per_kwh: Array) -> None:
        """Add a tie-break cost that differs from step to step."""
        self.costs += [price * self.step_h * flow[t] for t, price in enumerate(prices_per_kwh.tolist())]
        self.declare_regularisation(flow, prices_per_kwh)

    def declare_regularisation(self, flow: Any, price_per_kwh: Array | float) -> None:
        """Record that this part of a flow's price in `costs` is regularisation."""
        self.regularisation.append(RegularisationTerm(flow, price_per_kwh))

    def declare_penalty(self, price_per_kwh: float) -> None:
        """Record the penalty of a soft constraint, so that the penalty on grid limits can exceed it."""
        self.max_penalty = max(self.max_penalty, price_per_kwh)

    def add_kpi_term(self, kpi: str, flow: Any, factor: float = 1.0) -> None:
        """Record that `factor` times a flow's energy adds to a KPI, which a sizing's targets may constrain."""
        self.kpi_terms.append(KpiTerm(kpi, flow, factor))

    # A sizing overrides the following, to make sizes variables and to join representative days.

    def add_terminal_cost(self, stored: Any, initial: Any, price: Any) -> None:
        """Add the terminal cost `−price · stored[N−1]`, which credits what a store holds at the horizon's end.

        `initial` is a constant here, and matters only where it depends on the store's size.
        """
        self.costs.append(-price * stored[self.last])

    def size_variable(self, owner: str, key: str) -> Any:
        """Return the variable in [0, 1] that scales this parameter of a device, or None if it is not being sized."""
        return None

    def previous_state(self, state: Any, t: int, initial: Any) -> Any:
        """Return a state's value at the start of step `t`."""
        return state[t - 1] if t else initial

    def next_values(self, values: Any, after_horizon: Any) -> Any:
        """Return, for each step, the value of the step after it."""
        return np.append(values[1:], after_horizon)

    def declare_interday_storage(
        self, stored: Any, above_floor: StorageMargins, below_ceiling: StorageMargins
    ) -> None:
        """Declare that a store keeps its energy from day to day. Call it before `previous_state` on `stored`."""
