"""A user's mosaik simulator as a device of our run: starts it, steps it on its own clock, and reads its attributes."""

import asyncio
import shlex
import sys
import traceback
from collections.abc import Awaitable, Mapping
from numbers import Real
from typing import Any

import mosaik_api_v3
import numpy as np
from mosaik.exceptions import ConnectionClosedError
from mosaik.simmanager import MosaikRemote
from mosaik.starters import PythonStarter, Starter, get_starter_from_starter_config
from mosaik_api_v3.connection import RemoteException

from plant_models.calendar import format_local_time
from plant_models.schema.spelling import nearest_or_all
from plant_models.simulator import SimulatorParams
from sim.config.diagnostics import Diagnostics
from sim.config.spans import to_whole_ns
from sim.engine.stop_token import RunAborted, StopToken
from sim.engine.world import ExternalSimulator
from sim.errors import InputError
from sim.registers.register import FLOAT32_MAX
from sim.scenario.scenario import Scenario
from sim.scenario.simulators import check_simulator_names, external_devices

_STOP_POLL_INTERVAL_S = 0.1
_FINALIZE_TIMEOUT_S = 15.0
_MAX_AIR_TEMP_C = 150.0
_SOURCE_ID = "gridbed.plant"
"""The source that the simulator sees for each of its inputs."""
_ATTRIBUTE_LISTS = ("attrs", "trigger", "non-trigger", "persistent", "non-persistent")
"""The keys under which a model's description in mosaik's `meta` may list attributes."""


class SimulatorError(RunAborted):
    """A user's simulator raised an exception, disconnected, or returned an invalid value."""


def wrap_simulators(
    scenario: Scenario, simulators: Mapping[str, Any], stop: StopToken
) -> dict[str, ExternalSimulator]:
    """Check the `simulators` argument of `gridbed.run`, and return each entry in the form that the engine steps."""
    if not isinstance(simulators, Mapping):
        raise InputError('simulators must map a device\'s name to its simulator, as in {"boiler": Boiler}')
    check_simulator_names(scenario.plant, simulators, scenario.name)
    return {
        name: MosaikAdapter(scenario, name, SimulatorConnection(name, _make_starter(name, entry), stop))
        for name, entry in simulators.items()
    }


def _make_starter(name: str, entry: Any) -> Starter:
    """Return the starter for a simulator, its class, an entry as in mosaik's `sim_config`, or a `Starter`."""
    if isinstance(entry, Starter):
        return entry
    if isinstance(entry, mosaik_api_v3.Simulator):
        return PythonStarter(lambda: entry)
    if isinstance(entry, type) and issubclass(entry, mosaik_api_v3.Simulator):
        return PythonStarter(entry)
    if not isinstance(entry, Mapping):
        raise InputError(
            f'simulators["{name}"] is no mosaik simulator. Give a mosaik_api_v3.Simulator, its class, '
            'or a table with "python", "cmd" or "connect"'
        )
    try:
        if sys.platform == "win32" and "cmd" in entry and "posix" not in entry:
            entry = {**entry, "cmd": _quote_windows_command(entry["cmd"]), "posix": True}
        return get_starter_from_starter_config(entry)
    except Exception as error:
        raise InputError(f'simulators["{name}"] cannot be started: {error}') from None


def _quote_windows_command(command: str) -> str:
    """Return a Windows command line with `%(python)s` filled in, quoted for a POSIX shell.

    On Windows, mosaik 3.6 splits a command by POSIX rules, which drop the backslashes of every path.
    Its other mode keeps them, but fails on a path with a space.
    """
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split = True
    lexer.quotes = '"'
    lexer.escape = ""
    lexer.commenters = ""
    python = sys.executable.replace("%", "%%")
    return shlex.join(word.replace("%(python)s", python) for word in lexer)


def describe_implausible_air(params: SimulatorParams, readings: Mapping[str, float], when: str) -> str | None:
    """Return the problem if a building gives a temperature that no room has, which usually means kelvin."""
    if params.role != "building" or abs(readings["air_temp_c"]) <= _MAX_AIR_TEMP_C:
        return None
    return (
        f"gave an air temperature of {readings['air_temp_c']:.4g} °C {when}. Check the model and "
        "signals.air_temp_c, which needs offset = -273.15 if, and only if, the attribute is in kelvin"
    )


class _RestrictedRemote(MosaikRemote):
    """Refuses the callbacks that need the simulator to be in mosaik's schedule, which it is not."""

    async def set_event(self, *_: Any) -> None:
        """Refuse the call."""
        raise NotImplementedError("in a gridbed run, data passes only through step() and get_data()")

    set_data = set_event
    get_data = set_event


class SimulatorConnection:
    """Calls a simulator through mosaik's own starters. However a call fails, the error names the device."""

    def __init__(self, name: str, starter: Starter, stop: StopToken) -> None:
        self._name = name
        self._starter = starter
        self._stop = stop
        self._is_in_process = isinstance(starter, PythonStarter)
        self._proxy: Any = None
        self.has_failed = False
        """Whether an error has been raised. A later one in `close` must not hide it."""

    async def open(self, world: Any, time_resolution: float, sim_params: Mapping[str, Any]) -> dict[str, Any]:
        """Start and initialise the simulator, and return its `meta`."""
        remote = _RestrictedRemote(world, self._name)
        self._proxy = await self._await("its start", self._starter.start(self._name, remote, world.config))
        params = {**sim_params, "time_resolution": time_resolution}
        major_version, *_ = await self._await("init()", self._proxy.init(self._name, **params))
        if major_version != 3:
            raise InputError(
                f'simulators["{self._name}"] has version {major_version} of mosaik\'s API; it needs 3'
            )
        return dict(self._proxy.meta)

    async def call(self, method: str, *args: Any, when: str = "", params: Mapping[str, Any] = {}) -> Any:
        """Call a method of mosaik's API, with `params` as keyword arguments. `when` is added to an error."""
        return await self._await(f"{method}(){when}", self._proxy.send((method, args, dict(params))))

    async def close(self) -> None:
        """Finalize the simulator, and end its process if mosaik started that."""
        if self._proxy is None:
            return
        try:
            await asyncio.wait_for(self._proxy.stop(), _FINALIZE_TIMEOUT_S)
        except Exception as error:
            if not self.has_failed:
                raise self._call_error("finalize()", error) from error

    def error(self, text: str) -> SimulatorError:
        """Mark the simulator as failed, and return the error to raise. `text` says what it did."""
        self.has_failed = True
        return SimulatorError(f'the simulator of "{self._name}" {text}')

    async def _await(self, call: str, response: Awaitable[Any]) -> Any:
        """Return a call's result. It may take any time, so a stop request does not wait for it."""
        try:
            if self._is_in_process:
                with self._stop.interruptible():
                    return await response
            task = asyncio.ensure_future(response)
            while True:
                await asyncio.wait([task], timeout=_STOP_POLL_INTERVAL_S)
                if task.done():
                    return task.result()
                if self._stop.reason:
                    task.cancel()
                    self._stop.check()
        except RunAborted:
            self.has_failed = True
            raise
        except RemoteException as error:
            raise self.error(f"failed in {call}: {error.remote_type}: {error.remote_msg}") from None
        except (Exception, SystemExit) as error:
            # Only an exception from the user's own code is worth its traceback.
            cause = error if self._is_in_process else None
            raise self._call_error(call, error) from cause

    def _call_error(self, call: str, error: BaseException) -> SimulatorError:
        if self._is_in_process:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            cause = f"{type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})"
            return self.error(f"failed in {call}: {cause}")
        if isinstance(error, ConnectionClosedError | ConnectionError):
            return self.error(f"closed its connection in {call}. Its own output may say why")
        return self.error(f"failed in {call}: {error}")


def _is_trigger(attribute: str, model_meta: Mapping[str, Any], simulator_type: str) -> bool:
    """Return whether an input steps an event-based or a hybrid simulator, by mosaik's rules."""
    if "trigger" in model_meta:
        return attribute in model_meta["trigger"]
    if "non-trigger" in model_meta:
        return attribute not in model_meta["non-trigger"]
    return simulator_type != "hybrid"


class MosaikAdapter:
    """The `ExternalSimulator` for one entity of a user's mosaik simulator.

    The simulator counts its own time in ticks, and steps when it asks to. Its outputs are held between its steps
    (a zero-order hold). A `mean` signal is averaged over the plant step, and a `state` is taken at its end.
    """

    def __init__(self, scenario: Scenario, name: str, connection: SimulatorConnection) -> None:
        self._source = scenario.name
        self._name = name
        self._connection = connection
        self._timeline = scenario.timeline
        self._params = external_devices(scenario.plant)[name].params
        step_s = self._timeline.step_s
        default_tick_s = 1.0 if step_s.is_integer() else step_s
        self._tick_s = self._params.time_resolution or default_tick_s
        self._ticks_per_step = self._timeline.step_ns // to_whole_ns(self._tick_s)

        signals = self._params.all_signals
        self._attributes = {key: signal.attribute or key for key, signal in signals.items()}
        self._commands = self._params.written_signals
        self._readings = self._params.read_signals
        self._latest_readings = {key: signal.initial for key, signal in self._readings.items()}
        self._next_tick: int | None = 0
        """When the simulator has asked to step next; None if it only waits for a trigger."""

        # Known once it has started.
        self._entity_id = ""
        self._is_time_based = True
        self._is_triggered = False

    async def start(self, world: Any) -> None:
        """Start the simulator, check the device's declaration against it, and create the entity."""
        meta = await self._connection.open(world, self._tick_s, self._params.sim_params)
        model = self._select_model(meta)
        entities = await self._connection.call("create", 1, model, params=self._params.params)
        try:
            self._entity_id = entities[0]["eid"]
        except (LookupError, TypeError):
            raise self._connection.error(
                'gave no entity; create() must return [{"eid": ..., "type": ...}]'
            ) from None
        self._is_time_based = meta.get("type", "time-based") == "time-based"
        if not self._is_time_based:
            inputs = [*(self._attributes[key] for key in self._commands), *self._params.inputs]
            self._is_triggered = any(
                _is_trigger(name, meta["models"][model], meta["type"]) for name in inputs
            )
        await self._connection.call("setup_done")

    async def stop(self) -> None:
        """Finalize the simulator."""
        await self._connection.close()

    def _select_model(self, meta: Mapping[str, Any]) -> str:
        """Return the model to create. Raises `InputError` if the simulator does not fit the device's declaration."""
        diagnostics = Diagnostics(self._source)
        public = [name for name, model_meta in meta["models"].items() if model_meta.get("public", True)]
        model = self._params.model or ""
        if not model and len(public) == 1:
            model = public[0]
        if model in public:
            self._check_declaration(model, meta["models"][model], diagnostics)
        else:
            text = f"must name one of the simulator's models.{nearest_or_all(model, public)}"
            diagnostics.add(["devices", self._name, "model"], text)
        self._connection.has_failed = bool(diagnostics.errors)
        diagnostics.raise_errors()
        return model

    def _check_declaration(self, model: str, model_meta: Mapping[str, Any], diagnostics: Diagnostics) -> None:
        attributes = list(dict.fromkeys(name for key in _ATTRIBUTE_LISTS for name in model_meta.get(key, ())))

        def check_attribute(table: str, key: str, attribute: str, is_input: bool) -> None:
            if attribute in attributes or (is_input and model_meta.get("any_inputs")):
                return
            text = f'the model {model} has no attribute "{attribute}".{nearest_or_all(attribute, attributes)}'
            diagnostics.add(["devices", self._name, table, key], text)

        for key, attribute in self._attributes.items():
            check_attribute("signals", key, attribute, is_input=key in self._commands)
        for attribute in self._params.inputs:
            check_attribute("inputs", attribute, attribute, is_input=True)

        parameters = model_meta.get("params", [])
        for name in self._params.params:
            if name not in parameters:
                text = f"the model {model} has no such parameter.{nearest_or_all(name, parameters)}"
                diagnostics.add(["devices", self._name, "params", name], text)

    async def advance(
        self, step: int, commands: Mapping[str, float], inputs: Mapping[str, float]
    ) -> Mapping[str, float]:
        """Make each of the simulator's steps that falls within one plant step, and return the readings."""
        values = {
            self._attributes[key]: signal.to_attribute(commands[key])
            for key, signal in self._commands.items()
        }
        values.update(inputs)
        tick = step * self._ticks_per_step
        end_tick = tick + self._ticks_per_step
        if self._is_triggered:
            self._next_tick = tick
            max_advance = end_tick - 1
        else:
            max_advance = self._timeline.steps * self._ticks_per_step

        means = dict.fromkeys(self._readings, 0.0)
        while tick < end_tick:
            if tick == self._next_tick:
                await self._step(tick, values, max_advance)
                await self._update_readings(tick)
            held_until = min(self._next_tick or end_tick, end_tick)
            for key, value in self._latest_readings.items():
                means[key] += value * ((held_until - tick) / self._ticks_per_step)
            tick = held_until
        return {
            key: means[key] if signal.kind == "mean" else self._latest_readings[key]
            for key, signal in self._readings.items()
        }

    async def _step(self, tick: int, values: Mapping[str, float], max_advance: int) -> None:
        when = f" at its time {tick}"
        inputs = {}
        if values:
            inputs[self._entity_id] = {attribute: {_SOURCE_ID: value} for attribute, value in values.items()}
        next_tick = await self._connection.call("step", tick, inputs, max_advance, when=when)
        is_later = isinstance(next_tick, int) and next_tick > tick
        waits_for_trigger = next_tick is None and not self._is_time_based
        if not (is_later or waits_for_trigger):
            raise self._connection.error(
                f"returned {next_tick!r} from step(){when}; return a later time, as an int"
            )
        self._next_tick = next_tick

    async def _update_readings(self, tick: int) -> None:
        if not self._readings:
            return
        connection = self._connection
        when = f" at its time {tick}"
        attributes = list(dict.fromkeys(self._attributes[key] for key in self._readings))
        data = await connection.call("get_data", {self._entity_id: attributes}, when=when)
        outputs = data.get(self._entity_id, {}) if isinstance(data, Mapping) else None
        if not isinstance(outputs, Mapping):
            raise connection.error(f"gave no table by entity and attribute from get_data(){when}")
        if data.get("time", tick) != tick:
            raise connection.error(f"dated its output {data['time']!r}{when}; give it in a step at that time")
        for key, signal in self._readings.items():
            attribute = self._attributes[key]
            if attribute in outputs or self._is_time_based:
                self._latest_readings[key] = signal.from_attribute(
                    self._to_float(outputs.get(attribute), attribute, tick)
                )
        if problem := describe_implausible_air(self._params, self._latest_readings, when.strip()):
            raise connection.error(problem)

    def _to_float(self, value: Any, attribute: str, tick: int) -> float:
        if isinstance(value, Real | np.bool_) and abs(float(value)) <= FLOAT32_MAX:
            return float(value)
        timeline = self._timeline
        local_time = format_local_time(
            timeline.step_start_ns(tick // self._ticks_per_step), timeline.timezone
        )
        output = "nothing" if value is None else repr(value)[:60]
        raise self._connection.error(
            f'gave {output} for "{attribute}" at its time {tick} ({local_time}). '
            "get_data() must give a finite number for each reading"
        )
