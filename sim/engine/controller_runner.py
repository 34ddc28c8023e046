"""The controller's end of the link: builds observations, asks for decisions, and validates the writes."""

import asyncio
import time
import traceback
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from controllers.forecasting.forecasts import Forecaster
from controllers.interface import Controller, EventLog, MpcExtension, Observation
from controllers.registry import ControllerContext
from plant_models.schema.spelling import nearest_or_all, suggestion
from sim.engine.controller_adapter import create_for_plant
from sim.engine.extensible_mpc import Mpc
from sim.engine.link import Link, validation_error
from sim.engine.quantisation import SaturationLogger, quantise_signals
from sim.engine.recorder import Action, JournalEntry, Recorder
from sim.engine.stop_token import RunAborted, StopToken
from sim.errors import InputError
from sim.scenario.inputs import inputs_from_files
from sim.scenario.scenario import Scenario

EXAMPLE_WRITES = '{"battery.setpoint_kw": 1.0}'
_MAX_VALUES_PER_BLOCK = 100_000


class ControllerError(RunAborted):
    """The controller raised an exception, or wrote to a signal that is not writable."""


class WritesWithEvents(dict[str, float]):
    """A decision that carries its controller's events, for a controller that was created apart from any run."""

    def __init__(self, writes: Mapping[str, float], events: Iterable[tuple[str, str]]) -> None:
        super().__init__(writes)
        self.events = list(events)
        """The kind and the message of each."""


def create_controller(scenario: Scenario, log: EventLog, extension: MpcExtension | None = None) -> Controller:
    """Return the built-in controller that the scenario's `controller.type` names."""
    params = scenario.settings.controller
    context = ControllerContext(
        plant=scenario.controller_plant,
        timeline=scenario.timeline,
        max_abs_price=scenario.max_abs_price,
        inputs=scenario.controller_inputs,
        setpoints=scenario.inputs.setpoints,
        bands=params.bands,
        log=log,
        is_uncertain=params.correct_forecast and (params.forecast != "perfect" or bool(params.forecasts)),
        extension=extension,
        store_plans=params.store_plans,
    )
    return create_for_plant(context, scenario)


def create_forecaster(scenario: Scenario, create: Callable[..., Forecaster] = Forecaster) -> Forecaster:
    """Return the forecaster behind the scenario's observations."""
    return create(
        scenario.timeline,
        scenario.settings.controller,
        scenario.controller_plant.inputs,
        scenario.controller_inputs,
        scenario.inputs.forecasts,
        inputs_from_files(scenario.controller_plant),
        scenario.settings.top.seed,
        scenario.controller_history,
    )


class ControllerIO:
    """Turns the link's readings into observations, and a controller's decisions into valid writes."""

    def __init__(self, scenario: Scenario, log: EventLog, forecaster: Forecaster | None = None) -> None:
        self._scenario = scenario
        self._log = log
        self._forecaster = forecaster or create_forecaster(scenario)
        self._writable = {name: signal for name, signal in scenario.plant.signals.items() if signal.writable}
        self._read_registers = scenario.user_map.read_registers()
        self._write_registers = scenario.user_map.write_registers()
        self._saturation = SaturationLogger(log)

    def observe(self, decision: int, readings: dict[str, float], *, log_events: bool = True) -> Observation:
        """Return the observation for a decision, at the resolution of the user's map if there is one."""
        signals = quantise_signals(readings, self._read_registers, self._saturation if log_events else None)
        return Observation(decision, signals, self._forecaster, self)

    def create_mpc(self, extension: MpcExtension) -> Controller:
        """Return the MPC with a user's extension, whichever type of controller the scenario names."""
        settings = self._scenario.settings
        params = settings.controller.model_copy(update={"type": "mpc"})
        scenario = replace(self._scenario, settings=replace(settings, controller=params))
        return create_controller(scenario, self._log, extension)

    def accept(self, writes: Mapping[str, Any] | None) -> dict[str, float]:
        """Return a decision's writes, without those that a register would refuse. Each of these is logged.

        Raises `ControllerError`, before anything is logged, if a name is not that of a writable signal.
        """
        if not is_decision(writes):
            raise ControllerError(
                f"decide() returned a {type(writes).__name__}; return a mapping, as in {EXAMPLE_WRITES}"
            )
        if writes is None:
            return {}
        items = list(writes.items())
        for name, _ in items:
            if name not in self._writable:
                hint = nearest_or_all(str(name), self._writable)
                raise ControllerError(f'the controller wrote "{name}", which is not a writable signal.{hint}')
        if isinstance(writes, WritesWithEvents):
            for kind, message in writes.events:
                self._log(kind, message)
        accepted = {name: float(value) for name, value in items if self._check_value(name, value)}
        return quantise_signals(accepted, self._write_registers, self._saturation)

    def _check_value(self, name: str, value: Any) -> bool:
        """Return whether a value can be written. If not, log why."""
        if not _is_number(value):
            # Not the value itself, which may be a whole forecast.
            self._log(
                "refused_write", f"{name} got a {type(value).__name__}, not a number; the old value stands"
            )
            return False
        try:
            number = float(value)
        except (OverflowError, TypeError, ValueError) as failure:
            self._log(
                "refused_write", f"{name} got a value that is no float ({failure}); the old value stands"
            )
            return False
        error = validation_error(self._writable[name], number)
        if error:
            self._log("refused_write", f"{name} = {value} {error}; the old value stands")
        return error is None


def _is_number(value: Any) -> bool:
    if isinstance(value, float | int):
        return True
    return hasattr(value, "__float__") and np.ndim(value) == 0 and not isinstance(value, str)


def is_decision(writes: Any) -> bool:
    """Return whether a controller may give this as its decision: None, or anything with `items`, such as a Series."""
    return writes is None or hasattr(writes, "items")


class _OutsideEventLoop:
    """Hides mosaik's event loop, which is blocked meanwhile, so that a controller can call `asyncio.run`.

    A second thread would do too, but would break Ctrl-C, and objects that are tied to the thread that made them.
    """

    def __enter__(self) -> None:
        self._loop = asyncio._get_running_loop()
        self._task = asyncio.current_task() if self._loop else None
        if self._loop and self._task:
            asyncio._leave_task(self._loop, self._task)
        asyncio._set_running_loop(None)

    def __exit__(self, *_: object) -> None:
        asyncio._set_running_loop(self._loop)
        if self._loop and self._task:
            asyncio._enter_task(self._loop, self._task)


class ControllerRunner:
    """Asks a controller for its decisions, in the same way offline and over Modbus."""

    def __init__(
        self, scenario: Scenario, controller: Controller | None, log: EventLog, stop: StopToken
    ) -> None:
        """Run `controller`, or the scenario's built-in one if that is None."""
        self._io = ControllerIO(scenario, log)
        with stop.interruptible():
            self._controller = create_controller(scenario, log) if controller is None else controller
            if isinstance(controller, Mpc):
                # Now, so that the first decision is not late.
                controller._attach(self._io)
        self._stop = stop

    def decide(self, decision: int, readings: dict[str, float]) -> dict[str, float]:
        """Return the controller's valid writes for a decision, numbered from 1.

        Whatever the controller raises becomes a `ControllerError` that says where it happened.
        """
        observation = self._io.observe(decision, readings)
        try:
            with self._stop.interruptible(), _OutsideEventLoop():
                writes = self._controller.decide(observation)
        except RunAborted:
            raise
        except (Exception, SystemExit) as error:
            cause = _describe_failure(error, readings)
            raise ControllerError(f"the controller failed at decision {decision}: {cause}") from error
        return self._io.accept(writes)


def _describe_failure(error: BaseException, readings: Mapping[str, float]) -> str:
    """Return an exception's message, with the last line of the controller's file that it passed through."""
    if isinstance(error, InputError):
        return str(error)
    # The first frame is `ControllerRunner.decide`, and the second the controller's `decide`.
    frames = traceback.extract_tb(error.__traceback__)
    in_controller = [frame for frame in frames[1:] if frame.filename == frames[1].filename]
    frame = (in_controller or frames)[-1]
    description = f"{type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})"
    if isinstance(error, KeyError) and error.args:
        key = error.args[0]
        if isinstance(key, str) and key not in readings and (hint := suggestion(key, readings)):
            description += f".{hint}"
    return description


class OfflineWriter:
    """Writes to the link for a controller in the plant's own process, and journals those writes.

    The link repeats them, as a Modbus client would, so the watchdog trips only if a fault loses them.
    """

    def __init__(self, link: Link, recorder: Recorder) -> None:
        self._link = link
        self._recorder = recorder
        link.arm_watchdog()
        self._submit(0, Action.REPEAT, {"clock.repeat": 1})

    def write(self, step: int, writes: dict[str, float]) -> None:
        """Send a decision's writes at a plant step."""
        self._submit(step, Action.WRITE, writes)

    def _submit(self, step: int, action: Action, values: dict[str, float]) -> None:
        self._link.apply_at(step, action, values)
        self._recorder.add_journal_entry(JournalEntry(step, time.time(), "controller", action, values))


def max_block_steps(scenario: Scenario) -> int:
    """Return how many plant steps can be simulated at once under the scenario's built-in controller.

    That is one control interval, unless the controller is open-loop: its decisions can be asked for well ahead,
    which is several times faster. Faults and a user's map act on each write, and so rule that out.
    """
    interval_steps = scenario.timeline.steps_per_decision
    if not scenario.settings.controller.spec.open_loop or scenario.faults or scenario.user_map.registers:
        return interval_steps
    max_steps = _MAX_VALUES_PER_BLOCK // len(scenario.plant.signals)
    return interval_steps * max(max_steps // interval_steps, 1)


class OfflinePort:
    """The `ControllerPort` of an offline run."""

    def __init__(
        self, controller: ControllerRunner, recorder: Recorder, block_steps: int | None = None
    ) -> None:
        """`block_steps` divides the control interval, which is its default. In open loop it may be a multiple."""
        self._controller = controller
        self._recorder = recorder
        self._interval_steps = recorder.timeline.steps_per_decision
        self._writer: OfflineWriter
        self.block_starts = range(0, recorder.timeline.steps, block_steps or self._interval_steps)

    def exchange(self, step: int, link: Link) -> None:
        """Ask for every decision within the block that starts at `step`, and send the writes."""
        if step == 0:
            self._writer = OfflineWriter(link, self._recorder)
        if step % self._interval_steps:
            return
        # Only an open-loop controller's block holds several decisions, so all can be given the same readings.
        readings = link.readings()
        previous = None
        end = min(step + self.block_starts.step, self.block_starts.stop)
        for decision_step in range(step, end, self._interval_steps):
            writes = self._controller.decide(decision_step // self._interval_steps + 1, readings)
            if writes != previous:
                self._writer.write(decision_step, writes)
            previous = writes

    def finish(self, link: Link) -> None:
        """Do nothing: the controller has no use for the last readings."""
