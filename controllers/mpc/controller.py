"""The two optimising controllers: `mpc`, with a receding horizon, and `plan`, which solves once for the whole run."""

from collections.abc import Mapping

import numpy as np

from controllers.interface import EventLog, Observation
from controllers.mpc.blocks.peak_power import needs_import_back_off, with_import_back_off
from controllers.mpc.cost_to_go import WholeRunDispatchModel
from controllers.mpc.dispatch import DispatchModel, Plan
from controllers.mpc.model_builder import PlanExecution
from controllers.mpc.solver.complementarity import SolverLimits
from controllers.mpc.solver.highs import SolverFailure
from controllers.rules.common import auto_mode_commands
from controllers.timeline import Timeline
from plant_models.electrical.grid import LIMITS, NO_LIMIT_KW, Grid
from plant_models.plant import Plant
from plant_models.series import DAY_NS, SECOND_NS, Series

MPC_SOLVER_LIMITS = SolverLimits(max_milp_rounds=0, max_nodes=0, rel_gap=1e-3, max_local_search_moves=15)
_MAX_BRANCHED_DURATION_NS = 4 * DAY_NS
_MAX_METER_KW_PER_DEVICE_KW = 2.0
"""A generous bound on the power at the meter per kW at the devices, through converters and wiring."""


def plan_solver_limits(steps: int, duration_ns: int = 0) -> SolverLimits:
    """Return the solver limits for a whole-run plan with this many steps.

    Branching proves little on a long plan, and the time for HiGHS's root node grows faster than the plan's length.
    """
    if duration_ns > _MAX_BRANCHED_DURATION_NS and steps <= 1000:
        return SolverLimits(0, 0, rel_gap=1e-4, max_local_search_moves=100, incremental_commitment=True)
    if steps <= 200:
        return SolverLimits(
            max_milp_rounds=6, max_nodes=50_000 // steps, rel_gap=1e-7, max_local_search_moves=500
        )
    if steps <= 1000:
        return SolverLimits(
            max_milp_rounds=1,
            max_nodes=1,
            rel_gap=1e-4,
            max_local_search_moves=100,
            incremental_commitment=True,
        )
    return SolverLimits(max_milp_rounds=0, max_nodes=0, rel_gap=1e-4, incremental_commitment=True)


def _reset_to_auto_commands(plant: Plant) -> dict[str, float]:
    """Return the writes that reset every command to its default and put every device in auto mode."""
    defaults = {
        f"{name}.{signal}": value
        for name, device in plant.devices.items()
        for signal, value in device.default_commands().items()
    }
    return defaults | auto_mode_commands(plant)


def _is_linear(plant: Plant) -> bool:
    """Return whether the plant equals the linear model on which plans are made."""
    devices_are_linear = all(device.linear().params == device.params for device in plant.devices.values())
    return devices_are_linear and plant.network.params.losses != "physical"


def _powers_vary_within_intervals(inputs: Mapping[str, Series], timeline: Timeline) -> bool:
    """Return whether any load or generation varies within a control interval, of which a plan knows the mean."""
    interval_index = np.arange(timeline.steps) // timeline.steps_per_decision
    for key, series in inputs.items():
        if key.endswith((".power_kw", ".available_kw")):
            step_means = series.means(timeline.step_edges())
            interval_means = series.means(timeline.interval_edges())
            if not np.allclose(step_means, interval_means[interval_index]):
                return True
    return False


def _with_imposed_limits(plant: Plant, signals: Mapping[str, float]) -> Plant:
    """Return the plant with each grid limit that it lacks but that is now in force, or the same plant if none is.

    A limit that the site cannot reach is ignored, since a 16-bit register shows "no limit" as its highest value.
    """
    if plant.grid is None:
        return plant
    params = plant.grid.params
    max_meter_kw = _MAX_METER_KW_PER_DEVICE_KW * sum(
        max(port.rated_kw, abs(signals.get(f"{name}.power_kw", 0.0)))
        for name, port in plant.network.ports.items()
    )
    # Nothing is known of such a limit's future, so only its present reading binds.
    imposed = {
        key: NO_LIMIT_KW
        for key in LIMITS
        if getattr(params, key) is None and signals.get(f"grid.{key}", NO_LIMIT_KW) < max_meter_kw
    }
    if not imposed:
        return plant
    return Plant(plant.devices, plant.network.params, Grid(params.model_copy(update=imposed)), plant.hardware)


class MpcController:
    """Controls with a receding horizon: solves from the measured state at each decision, and applies the first step."""

    def __init__(
        self,
        plant: Plant,
        timeline: Timeline,
        max_abs_price: float,
        log: EventLog,
        is_uncertain: bool = False,
    ) -> None:
        self._log = log
        self._timeline = timeline
        self._max_abs_price = max_abs_price
        self._horizon = timeline.horizon_intervals
        self._execution = PlanExecution(
            timeline.steps_per_decision, is_closed_loop=True, uncertain_run=timeline if is_uncertain else None
        )
        # Now, so that the first decision is not late.
        self._use_plant(plant)
        self.plan: Plan | None = None
        """The result of the latest successful solve."""
        self._plan_decision = 0
        self._in_outage = False
        self._missed_targets: set[str] = set()

    def _use_plant(self, plant: Plant) -> None:
        """Build and compile the model of a plant, for all later decisions."""
        self._plant = plant
        self._backs_off = self._timeline.steps_per_decision > 1 and needs_import_back_off(plant)
        self.dispatch = self._build_dispatch(plant)
        self.dispatch.compile()

    def _build_dispatch(self, plant: Plant) -> DispatchModel:
        return DispatchModel(
            plant,
            self._horizon,
            self._timeline.interval_s,
            self._max_abs_price,
            MPC_SOLVER_LIMITS,
            execution=self._execution,
        )

    def decide(self, observation: Observation) -> Mapping[str, float]:
        """Return the first step of a new plan, or fallback commands in an outage or if the solver fails."""
        plant = _with_imposed_limits(self._plant, observation.signals)
        if plant is not self._plant:
            self._use_plant(plant)
        return self._decide(observation)

    def _decide(self, observation: Observation) -> Mapping[str, float]:
        if self._plant.grid and not observation.signals["grid.connected"]:
            if not self._in_outage:
                self._log("grid_outage", "the grid is down; devices are put in auto mode until it is back")
            self._in_outage = True
            return _reset_to_auto_commands(self._plant)
        self._in_outage = False

        for block in self.dispatch.blocks.values():
            block.observe(observation.signals)
        forecast = observation.corrected_forecast()
        if self._backs_off:
            values = with_import_back_off(
                self._plant, forecast.values, observation.intra_interval_deviations()
            )
            forecast = forecast._replace(values=values)
        past_errors = observation.past_forecast_errors() if self.dispatch.uses_past_errors else None
        inputs = self.dispatch.block_inputs(
            observation.unix_s, observation.signals, forecast.values, forecast.rmse, past_errors=past_errors
        )
        try:
            self.plan = self.dispatch.solve(inputs)
        except SolverFailure as failure:
            return self._continue_previous_plan(observation.decision, failure)
        self._plan_decision = observation.decision

        missed_targets = set(self.plan.missed_targets())
        for message in sorted(missed_targets - self._missed_targets):
            self._log("target_missed", message)
        self._missed_targets = missed_targets
        return self.plan.commands(0, use_auto=True)

    def _continue_previous_plan(self, decision: int, failure: SolverFailure) -> Mapping[str, float]:
        step = decision - self._plan_decision
        if self.plan is None or step >= self._horizon:
            self._log("solver_fallback", f"{failure}; with no plan to follow, devices are put in auto mode")
            return _reset_to_auto_commands(self._plant)
        self._log("solver_fallback", f"{failure}; continuing with the plan of decision {self._plan_decision}")
        return self.plan.commands(step, use_auto=True)


class WholeRunPlanner:
    """Minimises the run's `adjusted_cost` once with perfect foresight, and plays the setpoints back in open loop."""

    def __init__(
        self,
        plant: Plant,
        timeline: Timeline,
        max_abs_price: float,
        inputs: Mapping[str, Series],
        log: EventLog,
    ) -> None:
        steps = timeline.decisions
        self._plant = plant
        self._log = log
        self._start_s = timeline.start_ns / SECOND_NS
        execution = PlanExecution(timeline.steps_per_decision, is_closed_loop=False)
        self._dispatch = WholeRunDispatchModel(
            plant,
            steps,
            timeline.interval_s,
            max_abs_price,
            plan_solver_limits(steps, steps * timeline.interval_ns),
            execution=execution,
        )
        edges = timeline.interval_edges()[: steps + 1]
        self._dispatch.add_continuation(inputs, int(edges[-1]))
        self._perfect_forecast = {key: series.means(edges) for key, series in inputs.items()}
        self.plan: Plan | None = None
        """The plan, from the first decision on, unless the solver failed."""
        self._solve_attempted = False
        # With no grid to absorb the model error, the devices' local control loops must do so.
        self._use_auto = not plant.grid and (
            not _is_linear(plant) or _powers_vary_within_intervals(inputs, timeline)
        )

    def decide(self, observation: Observation) -> Mapping[str, float]:
        """Return the plan's step for this decision. The first call solves the plan."""
        if not self._solve_attempted:
            self._solve_attempted = True
            self._solve()
        if self.plan is None:
            return _reset_to_auto_commands(self._plant)
        return self.plan.commands(observation.decision - 1, use_auto=self._use_auto)

    def _solve(self) -> None:
        inputs = self._dispatch.block_inputs(
            self._start_s, self._plant.initial_signals(), self._perfect_forecast, {}, whole_run=True
        )
        try:
            self.plan = self._dispatch.solve(inputs)
        except SolverFailure as failure:
            self._log("solver_fallback", f"{failure}; with no plan, devices are put in auto mode")
            return
        for message in self.plan.missed_targets():
            self._log("target_missed", message)
        if self.plan.abs_gap:
            self._log(
                "work_limit",
                f"the search reached its work limit; a plan up to {self.plan.abs_gap:.3g} cheaper may exist",
            )
