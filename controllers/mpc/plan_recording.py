"""Hands each new plan to the run, in the names and signs of the plant's signals."""

from collections.abc import Mapping

from controllers.interface import EventLog, Observation
from controllers.mpc.controller import MpcController, WholeRunPlanner
from controllers.mpc.dispatch import Plan
from controllers.mpc.variables import planned_signals
from controllers.plan_messages import PLAN_EVENT, encode_plan
from plant_models.series import Array


class PlanRecordingController:
    """An optimising controller whose plans are stored with the run."""

    def __init__(self, controller: MpcController | WholeRunPlanner, log: EventLog) -> None:
        self._log = log
        self._controller = controller

    def decide(self, observation: Observation) -> Mapping[str, float]:
        """Return the controller's writes, and record its plan if it has made a new one."""
        previous = self._controller.plan
        writes = self._controller.decide(observation)
        plan = self._controller.plan
        if plan is not None and plan is not previous:
            columns = planned_signals(plan) | _forecasts(plan)
            self._log(PLAN_EVENT, encode_plan(observation.decision, columns))
        return writes


def _forecasts(plan: Plan) -> dict[str, Array]:
    """Return the forecasts on which the plan was made, by the input's name."""
    return {
        declared.key(name): plan.block_inputs[name].forecast[declared.name]
        for name, part in plan.dispatch.plant.parts.items()
        for declared in part.inputs
        if not declared.internal and declared.name in plan.block_inputs[name].forecast
    }
