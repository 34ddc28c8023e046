"""Our plant as an ordinary mosaik simulator: one plant step in each of its steps, and a number in each attribute."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import mosaik_api_v3
import numpy as np

from plant_models.plant import Plant
from plant_models.schema.params import format_duration
from plant_models.schema.signals import Signal
from plant_models.schema.spelling import suggestion
from sim.cosim.scenario_builder import ScenarioBuilder, model_descriptions
from sim.engine.link import CommandLatch, validation_error
from sim.engine.plant_stepper import PlantStepper
from sim.engine.world import MosaikInputs
from sim.errors import InputError, as_diagnostic
from sim.scenario.scenario import Scenario
from sim.scenario.simulators import external_devices

_SCENARIO_PARAMS = ("scenario", "settings")
_SITE_PARAMS = ("start", "step", "site")
_PLANT_ENTITY = "plant"


def _external_readings(plant: Plant) -> list[str]:
    """Return the readings of the devices that are simulated elsewhere in the world, by full name."""
    return [
        f"{name}.{key}"
        for name, device in external_devices(plant).items()
        for key in device.initial_signals()
    ]


def _input_attributes(plant: Plant) -> dict[str, Signal]:
    """Return what a connection may feed, by full name: input series, commands and external devices' readings."""
    series = {
        f"{name}.{declared.name}": Signal(declared.name, declared.unit, None, "", "input")
        for name, part in plant.parts.items()
        for declared in part.inputs
        if not declared.internal or declared.key(name) in plant.signals
    }
    commands = [name for name, signal in plant.signals.items() if signal.writable]
    return series | {name: plant.signals[name] for name in (*commands, *_external_readings(plant))}


class ConnectedPlant:
    """A plant whose commands, and any of whose inputs, come from connections in a user's world.

    Each value holds until the next. There is no link, so nothing is rounded, and only faults in the plant act.
    """

    def __init__(self, scenario: Scenario, source: str) -> None:
        self.stepper = PlantStepper(scenario, precompute_exogenous=False)
        self._plant = scenario.plant
        self._source = source
        self._input_attributes = _input_attributes(scenario.plant)
        self._latch = CommandLatch(scenario.plant)
        self._latest_inputs: dict[str, float] = {}
        self._steps = 0

    def step(self, inputs: Mapping[str, Sequence[Any]], time: int) -> dict[str, float]:
        """Simulate one plant step, and return every signal by full name.

        `inputs` holds the values from each attribute's sources, by full name. `time` is the world's.
        """
        if self._steps == 0:
            missing = [name for name in _external_readings(self._plant) if name not in inputs]
            if missing:
                raise InputError(
                    *(f"{self._source}: {name} has no value at time 0; connect it" for name in missing)
                )
        for name, values in inputs.items():
            value = self._combine(name, values, time)
            if self._input_attributes[name].writable:
                self._latch.write({name: value})
            else:
                self._latest_inputs[name] = value
        signals = self.stepper.advance_one_step(self._steps, self._latch.commands() | self._latest_inputs)
        self._steps += 1
        return signals

    def _combine(self, name: str, values: Sequence[Any], time: int) -> float:
        """Validate an attribute's inputs, and return their sum. As is usual in mosaik, only powers add up."""
        signal = self._input_attributes.get(name)
        if signal is None:
            owner, _, _ = name.partition(".")
            inputs = ", ".join(other for other in self._input_attributes if other.startswith(f"{owner}."))
            raise InputError(f"{self._source}: {name} is an output. What can be fed: {inputs or 'nothing'}")
        if len(values) > 1 and (signal.writable or signal.unit != "kW"):
            raise InputError(
                f"{self._source}: {name} is fed by {len(values)} sources at time {time}; connect one"
            )
        for value in values:
            is_number = isinstance(value, Real | np.bool_)
            error = validation_error(signal, float(value)) if is_number else "is not a number"
            if error:
                raise InputError(f"{self._source}: {name} = {value!r}, fed at time {time}, {error}")
        return sum(map(float, values))


class PlantSimulator(mosaik_api_v3.Simulator):
    """One site: a scenario's plant as one entity, or else an entity for each device that the user creates."""

    def __init__(self) -> None:
        super().__init__({"type": "time-based"})
        self._scenario: Scenario | None = None
        """The scenario that it was started with. Without one, `_builder` collects the user's entities."""
        self._builder: ScenarioBuilder
        self._plant: ConnectedPlant
        self._has_plant_entity = False
        self._signals: dict[str, float] = {}

    def load(self, scenario: Any, settings: Mapping[str, Any] | None) -> Scenario:
        """Return the scenario that a file or an example's name refers to. The public subclass implements it."""
        raise NotImplementedError

    def init(self, sid: str, time_resolution: float = 1.0, **params: Any) -> dict[str, Any]:
        """Check the simulator's parameters, and return its `meta`."""
        self._sid = sid
        self._check_param_names(params)
        if "scenario" in params:
            scenario = self.load(params["scenario"], params.get("settings"))
            self._scenario = scenario
            self._plant = ConnectedPlant(scenario, sid)
            step_s = scenario.timeline.step_s
            attributes = list(scenario.plant.signals | _input_attributes(scenario.plant))
            self.meta["models"] = {"Plant": {"public": True, "params": [], "attrs": attributes}}
            self._warn_of_link_settings(scenario)
        else:
            time = {key: params.get(key) for key in ("start", "step")}
            self._builder = ScenarioBuilder(sid, time, params.get("site", {}))
            step_s = self._builder.step_s
            self.meta["models"] = model_descriptions()

        self._ticks_per_step = round(step_s / time_resolution)
        if abs(self._ticks_per_step * time_resolution - step_s) > 1e-9 * step_s:
            raise InputError(
                f"{sid}: the plant's step, \"{format_duration(step_s)}\", is not a multiple of the world's "
                f"time_resolution, {time_resolution:g} s. Change one of them"
            )
        return dict(self.meta)

    def _check_param_names(self, params: Mapping[str, Any]) -> None:
        known = _SCENARIO_PARAMS + _SITE_PARAMS
        allowed = _SCENARIO_PARAMS if "scenario" in params else _SITE_PARAMS
        problems = []
        for key in params:
            if key in allowed:
                continue
            hint = "" if key in known else suggestion(key, known)
            hint = hint or " Give scenario and settings, or else start, step and site."
            problems.append(f"{self._sid}: {key} is not a parameter here.{hint}")
        if problems:
            raise InputError(*problems)

    def _warn_of_link_settings(self, scenario: Scenario) -> None:
        ignored = [fault.params.type for fault in scenario.faults if not fault.params.is_in_plant]
        if scenario.settings.modbus.watchdog:
            ignored.append("modbus.watchdog")
        if ignored:
            message = (
                f"{self._sid}: your world has no gridbed link, so these do nothing: {', '.join(ignored)}"
            )
            warnings.warn(message, stacklevel=1)

    def create(self, num: int, model: str, /, **params: Any) -> list[dict[str, Any]]:
        """Create the scenario's one `Plant` entity, or else add devices to the site."""
        if self._scenario is None:
            return [{"eid": name, "type": model} for name in self._builder.add(num, model, params)]
        if num != 1 or self._has_plant_entity:
            raise InputError(f"{self._sid}: a scenario has one Plant. For another, start another simulator")
        self._has_plant_entity = True
        units = {name: signal.unit for name, signal in self._scenario.plant.signals.items()}
        extra_info = {"initial": self._plant.stepper.initial_row(), "units": units}
        return [{"eid": _PLANT_ENTITY, "type": model, "extra_info": extra_info}]

    def step(self, time: int, inputs: MosaikInputs, max_advance: int) -> int:
        """Simulate one plant step. An input of None counts as no input."""
        connected = {}
        for entity, attributes in inputs.items():
            for attribute, sources in attributes.items():
                values = [value for value in sources.values() if value is not None]
                if values:
                    connected[self._full_name(entity, attribute)] = values
        if time == 0:
            # Nothing triggers a time-based simulator, so `max_advance` is the world's end.
            steps = max(-(-max_advance // self._ticks_per_step), 1)
            if self._scenario is None:
                self._build_plant(steps, connected)
            else:
                self._check_duration(self._scenario, steps)
        self._signals = self._plant.step(connected, time)
        return time + self._ticks_per_step

    def _build_plant(self, steps: int, connected: Collection[str]) -> None:
        scenario = self._builder.build(steps, connected)
        self._plant = ConnectedPlant(scenario, self._sid)
        # A warning about a connected profile would only be about its placeholder.
        placeholder_keys = {("devices", *name.split(".")) for name in connected}
        for warning in scenario.provenance.warnings:
            if as_diagnostic(warning).key not in placeholder_keys:
                warnings.warn(warning, stacklevel=1)

    def _check_duration(self, scenario: Scenario, steps: int) -> None:
        if steps > scenario.timeline.steps:
            raise InputError(
                f"{self._sid}: the world runs for {steps:,} plant steps, but {scenario.name} has "
                f"{scenario.timeline.steps:,}. Lower until, or lengthen time.duration in settings"
            )

    def _full_name(self, entity: str, attribute: str) -> str:
        return attribute if self._scenario else f"{entity}.{attribute}"

    def get_data(self, outputs: Mapping[str, list[str]]) -> dict[str, dict[str, float]]:
        """Return the requested signals of the latest step."""
        try:
            return {
                entity: {name: self._signals[self._full_name(entity, name)] for name in attributes}
                for entity, attributes in outputs.items()
            }
        except KeyError as error:
            if self._signals:
                reason = "is not a signal of this plant, with these parameters"
            else:
                reason = "has no value before a step"
            raise InputError(f"{self._sid}: {error.args[0]} {reason}") from None
