"""The two optimising controllers: `mpc`, with a receding horizon, and `plan`, which solves once for the whole run."""

from collections.abc import Callable, Mapping

from controllers.interface import EventLog, Observation
from controllers.mpc.blocks.error_scenarios import net_load_inputs
from controllers.mpc.blocks.ev import EvBlock
from controllers.mpc.blocks.peak_power import needs_import_back_off, with_import_back_off
from controllers.mpc.cost_to_go import WholeRunDispatchModel
from controllers.mpc.dispatch import DispatchModel, Plan
from controllers.mpc.model_builder import PlanExecution
from controllers.mpc.playback import Playback
from controllers.mpc.solver.complementarity import SolverLimits
from controllers.mpc.solver.highs import SolverFailure
from controllers.rules.common import auto_mode_commands
from controllers.timeline import Timeline
from plant_models.electrical.grid import LIMITS, NO_LIMIT_KW, Grid
from plant_models.plant import Plant
from plant_models.series import DAY_NS, SECOND_NS, Array, Series

MPC_SOLVER_LIMITS = SolverLimits(max_milp_rounds=0, max_nodes=0, rel_gap=1e-3, max_local_search_moves=15)
_MAX_BRANCHED_DURATION_NS = 4 * DAY_NS
_SHORTFALL_TOLERANCE_KWH = 1e-3
_MAX_METER_KW_PER_DEVICE_KW = 2.0
"""A generous bound on the power at the meter per kW at the devices, through converters and wiring."""


def plan_solver_limits(steps: int, duration_ns: int = 0) -> SolverLimits:
    """Return the solver limits for a whole-run plan with this many steps.

    Branching proves little on a long plan, and the time for HiGHS's root node grows faster than the plan's length.
    """
    if duration_ns > _MAX_BRANCHED_DURATION_NS and steps <= 1000:
        return SolverLimits(
            max_milp_rounds=0,
            max_nodes=0,
            rel_gap=1e-4,
            max_local_search_moves=100,
            incremental_commitment=True,
        )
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
    # It gets no schedule, so the grid block holds its present reading over the horizon.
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
        create_dispatch: Callable[..., DispatchModel] = DispatchModel,
    ) -> None:
        self._create_dispatch = create_dispatch
        self._log = log
        self._timeline = timeline
        self._max_abs_price = max_abs_price
        self._horizon = timeline.horizon_intervals
        self._execution = PlanExecution(
            timeline.steps_per_decision,
            is_closed_loop=True,
            uncertain_run=timeline if is_uncertain else None,
            uses_partial_steps=True,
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
        self._net_load_inputs = net_load_inputs(plant.devices)
        self._backs_off = self._timeline.steps_per_decision > 1 and needs_import_back_off(plant)
        self.dispatch = self._create_dispatch(
            plant,
            self._horizon,
            self._timeline.interval_s,
            self._max_abs_price,
            MPC_SOLVER_LIMITS,
            execution=self._execution,
        )
        self.dispatch.compile()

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
        past_errors = None
        if self.dispatch.uses_past_errors:
            past_errors = observation.past_errors_of(self._net_load_inputs)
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


def _cars(plan: Plan) -> list[EvBlock]:
    return [block for block in plan.dispatch.blocks.values() if isinstance(block, EvBlock)]


def _missing_kwh(plan: Plan) -> float:
    return sum(car.missing_kwh(plan.planned) for car in _cars(plan))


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
        self._plant = plant
        self._timeline = timeline
        self._max_abs_price = max_abs_price
        self._inputs = inputs
        self._log = log
        self._playback = Playback(plant, timeline, inputs)
        self._dispatch = self._build_dispatch(uses_partial_steps=False)
        self.plan: Plan | None = None
        """The plan, from the first decision on, unless the solver failed."""
        self._solve_attempted = False

    def _build_dispatch(self, uses_partial_steps: bool) -> WholeRunDispatchModel:
        timeline = self._timeline
        steps = timeline.decisions
        execution = PlanExecution(
            timeline.steps_per_decision, is_closed_loop=False, uses_partial_steps=uses_partial_steps
        )
        dispatch = WholeRunDispatchModel(
            self._plant,
            steps,
            timeline.interval_s,
            self._max_abs_price,
            plan_solver_limits(steps, steps * timeline.interval_ns),
            execution=execution,
        )
        dispatch.add_continuation(self._inputs, int(timeline.interval_edges()[steps]))
        return dispatch

    def decide(self, observation: Observation) -> Mapping[str, float]:
        """Return the plan's step for this decision. The first call solves the plan."""
        if not self._solve_attempted:
            self._solve_attempted = True
            self._solve()
        if self.plan is None:
            return _reset_to_auto_commands(self._plant)
        return self._playback.commands(self.plan, observation.decision - 1)

    def _find_plan(self, forecast: Mapping[str, Array]) -> Plan:
        """Return the best plan in whole intervals or, if that lessens a car's shortfall, with parts of intervals too.

        Those come second because a plan prices only an interval's mean power, which is inexact for a part of one.
        """
        start_s = self._timeline.start_ns / SECOND_NS
        inputs = self._dispatch.block_inputs(
            start_s, self._plant.initial_signals(), forecast, {}, whole_run=True
        )
        plan = self._dispatch.solve(inputs)
        if not any(
            car.missing_kwh(plan.planned) > _SHORTFALL_TOLERANCE_KWH
            and car.omits_partial_steps(inputs[car.name])
            for car in _cars(plan)
        ):
            return plan
        with_partial_steps = self._build_dispatch(uses_partial_steps=True).solve(inputs)
        if _missing_kwh(with_partial_steps) < _missing_kwh(plan) - _SHORTFALL_TOLERANCE_KWH:
            return with_partial_steps
        return plan

    def _solve(self) -> None:
        try:
            plan = self._find_plan(self._playback.forecast)
            if forecast := self._playback.forecast_with_losses(plan):
                # A new model, since a solver takes its next solve to be one step later.
                self._dispatch = self._build_dispatch(uses_partial_steps=False)
                plan = self._find_plan(forecast)
            self.plan = plan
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
