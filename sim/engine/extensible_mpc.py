"""The base class with which users add constraints and costs to the built-in MPC."""

import logging
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from controllers.interface import Controller, ExtensionError, Observation, RunServices
from sim.engine.stop_token import RunAborted
from sim.errors import InputError

logger = logging.getLogger(__name__)


class Mpc:
    """The built-in MPC, as a base class for adding linear constraints and cost terms in Pyomo.

        class ImportCap(gridbed.Mpc):
            def extend(self, model, variables):
                imported = variables["grid.import_kw"]
                model.cap = pyo.Constraint(model.steps, rule=lambda _, t: imported[t] <= 8)

    A subclass runs wherever any other controller does, with the scenario's `[controller]` settings.
    """

    __run: RunServices | None = None
    __controller: Controller

    def extend(self, model: Any, variables: Mapping[str, Sequence[Any]]) -> None:
        """Add Pyomo components to `model`, a block with `steps` and `step_h`, before it is compiled.

        Each Constraint is enforced, and each Objective is added to the cost, in currency. `variables` has the
        MPC's variables and forecasts by name, each with a term for every step of the horizon.
        """

    def update(self, model: Any, observation: Observation) -> None:
        """Set the values of the model's mutable Params. It is called before each decision."""

    def decide(self, observation: Observation) -> Mapping[str, float]:
        """Return the first step of a new plan."""
        self._attach(observation._run)
        with self.__as_input_error():
            return self.__controller.decide(observation)

    def _attach(self, run: RunServices | None) -> None:
        """Build and compile the model for a run, unless that has been done."""
        if run is None:
            raise InputError(f"{type(self).__name__} needs an observation from a run, with a decision left")
        if run is not self.__run:
            with self.__as_input_error():
                self.__controller = run.create_mpc(_ReportingExtension(self))
            self.__run = run

    @contextmanager
    def __as_input_error(self) -> Iterator[None]:
        try:
            yield
        except ExtensionError as error:
            raise InputError(f"{type(self).__name__}: {error}") from error.__cause__


class _ReportingExtension:
    """Calls a user's methods, and turns what they raise into an `ExtensionError` that gives the line."""

    def __init__(self, mpc: Mpc) -> None:
        self._mpc = mpc

    def extend(self, model: Any, variables: Mapping[str, Sequence[Any]]) -> None:
        # Pyomo is slow to import, and only an MPC that runs needs it.
        from controllers.mpc.extension.validation import check_attached, has_terms

        _call("extend", self._mpc.extend, model, variables)
        check_attached("self", vars(self._mpc))
        subclass = type(self._mpc)
        if subclass is not Mpc and subclass.decide is Mpc.decide and not has_terms(model):
            logger.warning(
                "%s adds no Constraint and no Objective, so it is the built-in MPC. "
                "Assign them to attributes of model in extend(model, variables)",
                subclass.__name__,
            )

    def update(self, model: Any, observation: Observation) -> None:
        _call("update", self._mpc.update, model, observation)


def _call(name: str, method: Callable[..., object], *arguments: Any) -> None:
    try:
        result = method(*arguments)
    except RunAborted:
        raise
    except Exception as error:
        # The first frame is this function's.
        frames = traceback.extract_tb(error.__traceback__)[1:]
        own = [frame for frame in frames if frame.filename == frames[0].filename]
        where = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
        raise ExtensionError(f"{name}() failed: {type(error).__name__}: {error}{where}") from error
    if result is not None:
        raise ExtensionError(f"{name}() returned a value, which would be ignored. Assign it to model instead")
