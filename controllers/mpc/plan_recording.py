"""Hands each new plan to the run, in the names and signs of the plant's signals."""

from collections.abc import Mapping
from typing import Any

from controllers.interface import EventLog, Observation
from controllers.mpc.controller import MpcController, WholeRunPlanner
from controllers.mpc.dispatch import Plan
from controllers.mpc.variables import public_variables
from controllers.plan_messages import PLAN_EVENT, encode_plan
from plant_models.device import Device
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
            columns = _planned_signals(plan) | _forecasts(plan)
            self._log(PLAN_EVENT, encode_plan(observation.decision, columns))
        return writes


def _planned_signals(plan: Plan) -> dict[str, Array]:
    """Return the planned powers and states, by the name of the signal that they predict."""
    plant = plan.dispatch.plant
    by_owner: dict[str, dict[str, Any]] = {}
    for name, parts in public_variables(plan.dispatch).items():
        owner, _, key = name.partition(".")
        by_owner.setdefault(owner, {})[key] = sum(plan.planned(part) for part in parts)
    return {
        f"{owner}.{key}": values
        for owner, variables in by_owner.items()
        for key, values in _as_signals(plant.parts[owner], variables).items()
        if f"{owner}.{key}" in plant.signals
    }


def _as_signals(part: Device[Any], variables: Mapping[str, Array]) -> dict[str, Array]:
    signals = dict(variables)
    if "import_kw" in variables:
        signals["power_kw"] = variables["import_kw"] - variables["export_kw"]
    elif "charge_kw" in variables and part.port:
        signals["power_kw"] = part.port.sign * (variables["discharge_kw"] - variables["charge_kw"])
    elif "cooling_power_kw" in variables:
        signals["power_kw"] = variables["power_kw"] + variables["cooling_power_kw"]
        # The signal also counts the cooling, which the variable does not.
        signals.pop("heat_kw", None)
    elif "power_kw" in variables and not part.port:
        signals["heat_kw"] = variables["power_kw"]
    if "stored_kwh" in variables:
        capacity_kwh = getattr(part, "capacity_kwh", None) or part.params.capacity_kwh
        if capacity_kwh:
            signals["soc"] = variables["stored_kwh"] / capacity_kwh
    return signals


def _forecasts(plan: Plan) -> dict[str, Array]:
    """Return the forecasts on which the plan was made, by the input's name."""
    return {
        declared.key(name): plan.block_inputs[name].forecast[declared.name]
        for name, part in plan.dispatch.plant.parts.items()
        for declared in part.inputs
        if not declared.internal and declared.name in plan.block_inputs[name].forecast
    }
