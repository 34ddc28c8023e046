"""The dispatch model with a block of the user's, and the MPC that plans on it."""

from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import Any

import pyomo.core as pyo

from controllers.interface import EventLog, ExtensionError, MpcExtension, Observation
from controllers.mpc.blocks.base import BlockInputs, ParameterValues
from controllers.mpc.blocks.expected_cost import ExpectedMeterCost
from controllers.mpc.controller import MpcController
from controllers.mpc.dispatch import DispatchModel, Plan
from controllers.mpc.extension.infeasibility import explain_failure
from controllers.mpc.extension.validation import (
    Snapshot,
    check_components,
    name_of,
    parameter_value,
    used_variables,
)
from controllers.mpc.solver.compiler import ModelChanged
from controllers.mpc.solver.highs import SolverFailure
from controllers.mpc.variables import public_variables
from controllers.timeline import Timeline
from plant_models.plant import Plant
from plant_models.schema.spelling import nearest_or_all

_TOO_LATE = (
    "The model is compiled once, so that would have no effect. Declare everything in extend(), and change only "
    "the values of mutable Params in update()"
)


class PublicTerms(Mapping[str, tuple[Any, ...]]):
    """The model's public variables and its forecasts by name, each as a Pyomo term for every step."""

    def __init__(self, dispatch: DispatchModel, inputs: Collection[str]) -> None:
        self._dispatch = dispatch
        self.variables = public_variables(dispatch)
        self.forecasts: dict[str, Any] = {}
        """The parameters for those forecasts that have been asked for."""
        self._names = [*self.variables, *inputs]

    def __getitem__(self, name: str) -> tuple[Any, ...]:
        steps = self._dispatch.builder.steps
        if name in self.variables:
            return tuple(sum(part[t] for part in self.variables[name]) for t in steps)
        if name not in self._names:
            raise KeyError(f"{name} is no variable or forecast.{nearest_or_all(str(name), self._names)}")
        if name not in self.forecasts:
            # With no value, so that code which reads it as a number fails.
            self.forecasts[name] = pyo.Param(steps, mutable=True, within=pyo.Reals)
            self._dispatch.model.add_component(name, self.forecasts[name])
        return tuple(self.forecasts[name][t] for t in steps)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class ExtendedDispatchModel(DispatchModel):
    """The dispatch model, with the user's constraints, and with the user's objectives added to its cost."""

    def __init__(
        self, *arguments: Any, extension: MpcExtension, inputs: Collection[str], **options: Any
    ) -> None:
        """Take the arguments of `DispatchModel`, and the names of the inputs whose forecasts may be used."""
        super().__init__(*arguments, **options)
        model = self.model
        built_in = Snapshot(list(model.component_objects()))
        model.extension = pyo.Block()
        self.user_block = block = model.extension
        block.steps = pyo.RangeSet(0, self.builder.last)
        block.step_h = self.builder.step_h
        self._terms = PublicTerms(self, inputs)
        extension.extend(block, self._terms)
        if (changed := built_in.changed()) is not None:
            raise ExtensionError(
                f"extend() changed {self._public_name(changed)}. The built-in model cannot be fixed, bounded or "
                "deactivated; add a Constraint instead"
            )
        check_components(block)

        used = used_variables(block)
        self.extended_devices = {
            name
            for name in self.blocks
            if used & set(map(id, model.devices[name].component_objects(pyo.Var)))
        }
        """The devices whose variables the user's constraints or costs use."""
        for objective in block.component_data_objects(pyo.Objective):
            model.cost.expr += int(objective.sense) * objective.expr / self.objective_scale
            objective.deactivate()
        self._expected_cost = None
        batteries = {name for name, device in self.blocks.items() if device.stores_electricity}
        is_uncertain = self.builder.execution.uncertain_run is not None
        if is_uncertain and self.plant.grid and batteries and batteries <= self.extended_devices:
            # No battery will be in auto mode, so the meter takes every forecast error.
            model.expected_cost = pyo.Block()
            self._expected_cost = ExpectedMeterCost(model.expected_cost, self.grid)
            model.cost.expr += pyo.quicksum(self._expected_cost.costs) / self.objective_scale
            self.uses_past_errors = True
        self._parameters = [p for p in block.component_objects(pyo.Param) if p.mutable]
        exposed = [part for parts in self._terms.variables.values() for part in parts]
        self._compiled = Snapshot([block, *block.component_objects(), *exposed])

    def _public_name(self, component: Any) -> str:
        for name, parts in self._terms.variables.items():
            if any(part is component for part in parts):
                return name
        return name_of(component)

    def parameter_values(self, inputs: Mapping[str, BlockInputs]) -> ParameterValues:
        """Return the built-in parameters, the user's, and the forecasts that the user's terms hold."""
        values = super().parameter_values(inputs)
        if self._expected_cost:
            values += self._expected_cost.parameter_values(inputs)
        for parameter in self._parameters:
            values.append((parameter, [parameter_value(parameter[i]) for i in parameter.index_set()]))
        forecasts = {
            declared.key(name): inputs[name].forecast.get(declared.name)
            for name, part in self.plant.parts.items()
            for declared in part.inputs
        }
        for name, parameter in self._terms.forecasts.items():
            if any(item(exception=False) is not None for item in parameter.values()):
                raise ExtensionError(
                    f"{name} is the MPC's forecast, and cannot be set. Use a Param of your own"
                )
            values.append((parameter, forecasts[name]))
        return values

    def solve(self, inputs: Mapping[str, BlockInputs]) -> Plan:
        """Return the best plan. If the user's part leaves none, raise `ExtensionError`: no fallback would keep it."""
        if (changed := self._compiled.changed()) is not None:
            raise ExtensionError(f"{self._public_name(changed)} was changed after extend(). {_TOO_LATE}")
        try:
            return super().solve(inputs)
        except ModelChanged:
            raise ExtensionError(f"a component was added or removed after extend(). {_TOO_LATE}") from None
        except SolverFailure as failure:
            names = self._constraint_names()
            vectors = self.program.vectors(self.parameter_values(inputs))
            reason = explain_failure(self.program.matrix, vectors, names)
            if reason is None and not names:
                raise
            raise ExtensionError(
                reason
                or f"{failure}. The constraints may be infeasible unless a device charges and discharges at once, "
                "or runs below its minimum power. Relax them, or add a slack Var with a cost"
            ) from None

    def _constraint_names(self) -> dict[int, str]:
        """Return the names of the user's constraints, by their row in the compiled LP."""
        user_constraints = set(map(id, self.user_block.component_data_objects(pyo.Constraint)))
        rows = self.model.component_data_objects(pyo.Constraint, active=True)
        return {
            row: name_of(constraint)
            for row, constraint in enumerate(rows)
            if id(constraint) in user_constraints
        }


class ExtendedMpcController(MpcController):
    """The MPC on an extended model. A device that the extension refers to is never handed over to auto mode."""

    dispatch: ExtendedDispatchModel

    def __init__(
        self,
        plant: Plant,
        timeline: Timeline,
        max_abs_price: float,
        log: EventLog,
        extension: MpcExtension,
        inputs: Collection[str],
        is_uncertain: bool = False,
    ) -> None:
        self._extension = extension
        public_inputs = [key for key in inputs if not plant.inputs[key].internal]
        create_dispatch = partial(ExtendedDispatchModel, extension=extension, inputs=public_inputs)
        super().__init__(plant, timeline, max_abs_price, log, is_uncertain, create_dispatch)

    def _decide(self, observation: Observation) -> Mapping[str, float]:
        """Let the extension set its parameters, and return the first step of a new plan."""
        self._extension.update(self.dispatch.user_block, observation)
        previous = self.plan
        writes = super()._decide(observation)
        if self.plan is None or self.plan is previous:
            return writes
        # A device's own control loop knows nothing of the user's terms.
        setpoints = {
            name: value
            for name, value in self.plan.commands(0, use_auto=False).items()
            if name.partition(".")[0] in self.dispatch.extended_devices
        }
        return {**writes, **setpoints}
