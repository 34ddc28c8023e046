"""The mosaik world of a run: a simulator for the link, and one for each stage of the plant.

    link --block--> each stage --power_kw--> later stages
      ^-----signals, time-shifted-----'

mosaik's time counts plant steps. One of its steps carries a block of them, so every signal is an array. Each
connection costs mosaik time at every step, so a device's signals travel together, as do a block's commands.
Exogenous stages, such as loads, are computed before the run and need no simulator.
"""

import asyncio
from bisect import bisect_right
from collections.abc import Callable, Coroutine, Generator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from typing import Any, Protocol

import mosaik_api_v3
import numpy as np
from mosaik import AsyncWorld
from mosaik.starters import PythonStarter

from plant_models.device import Columns
from plant_models.plant import Plant
from sim.engine.link import ControllerPort, Link
from sim.engine.plant_stepper import PlantStepper, StageRunner, StepBlock
from sim.engine.recorder import Recorder
from sim.engine.stop_token import StopToken
from sim.scenario.scenario import Scenario
from sim.scenario.simulators import external_devices

_LINK = "link"
"""The link's simulator, and its one entity."""
_BLOCK = "block"
"""The attribute at which the link outputs the next `StepBlock`, and a stage's first entity takes it."""
_UPSTREAM = "upstream_kw"
"""The attribute at which a stage's first entity takes the powers of earlier stages' devices."""
_SIGNALS = "signals"
"""The attribute at which a device outputs all its signals, by short name."""

MosaikInputs = Mapping[str, Mapping[str, Mapping[str, Any]]]
"""The inputs of a simulator's step: by entity, attribute and source."""
Progress = Callable[[int], None]
"""Takes the number of plant steps that are done."""


class ExternalSimulator(Protocol):
    """Gives an external device its readings: from a user's simulator, an FMU, or the record of an earlier run."""

    async def start(self, world: Any) -> None:
        """Start the simulator, and create its entity."""

    async def advance(
        self, step: int, commands: Mapping[str, float], inputs: Mapping[str, float]
    ) -> Mapping[str, float]:
        """Simulate one plant step, and return the readings.

        `commands` and the readings are by the signal's short name, and `inputs` by the simulator's attribute.
        """

    async def stop(self) -> None:
        """Stop the simulator, however the run has ended."""


class _BaseSimulator(mosaik_api_v3.Simulator):
    def __init__(self, attributes_by_model: Mapping[str, list[str]]) -> None:
        models = {
            model: {"public": True, "params": ["name"], "attrs": attributes}
            for model, attributes in attributes_by_model.items()
        }
        super().__init__({"type": "time-based", "models": models})
        self._outputs: dict[str, dict[str, Any]] = {}

    def create(self, num: int, model: str, name: str) -> list[dict[str, str]]:
        """Create the entity `name`."""
        return [{"eid": name, "type": model}]

    def get_data(self, outputs: Mapping[str, list[str]]) -> dict[str, dict[str, Any]]:
        """Return every output of the latest step."""
        return dict(self._outputs)


class LinkSimulator(_BaseSimulator):
    """Records the previous block, lets the controller's port read and write, and outputs the next block."""

    def __init__(
        self,
        scenario: Scenario,
        stepper: PlantStepper,
        link: Link,
        port: ControllerPort,
        stop: StopToken,
        progress: Progress | None,
    ) -> None:
        super().__init__({"Link": [_BLOCK, _SIGNALS]})
        self._stepper = stepper
        self._link = link
        self._port = port
        self._stop = stop
        self._progress = progress
        self._run_steps = scenario.timeline.steps
        self._exchange_steps = port.block_starts
        self._max_block_steps = stepper.max_block_steps or self._run_steps
        self._block = StepBlock(0, 0)

    def step(self, time: int, inputs: MosaikInputs, max_advance: int) -> int:
        """Close the block that ends at `time`, and open the next."""
        if self._block.steps:
            signals = _by_entity(inputs[_LINK][_SIGNALS]) | self._stepper.exogenous_signals(self._block)
            self._link.record_block(signals, self._block.steps)
        if time < self._run_steps:
            self._block = self._open_block(time)
        else:
            # The world runs one step longer than the plant, so that the last block is recorded.
            self._port.finish(self._link)
            self._block = StepBlock(time, 0)
        self._outputs = {_LINK: {_BLOCK: self._block}}
        return time + (self._block.steps or 1)

    def _open_block(self, step: int) -> StepBlock:
        """Return the block up to the port's next exchange, or a shorter one if a stage needs that."""
        exchange_steps = self._exchange_steps
        following = bisect_right(exchange_steps, step)
        end = min(step + self._max_block_steps, self._run_steps)
        if following < len(exchange_steps):
            end = min(end, exchange_steps[following])

        self._stop.check()
        self._link.log_fault_events(end - step)
        if self._progress:
            self._progress(step)
        if exchange_steps[following - 1] == step:
            self._port.exchange(step, self._link)
        return self._link.next_block(end - step)


class StageSimulator(_BaseSimulator):
    """One stage of the plant, with an entity for each of its members."""

    def __init__(self, runner: StageRunner, plant: Plant) -> None:
        attributes = [_BLOCK, _UPSTREAM, _SIGNALS, "power_kw"]
        super().__init__({_model_name(plant, name): attributes for name in runner.stage.members})
        self._runner = runner
        self._input_entity = runner.stage.members[0]

    def step(self, time: int, inputs: MosaikInputs, max_advance: int) -> int:
        """Simulate the block that the link has opened."""
        return self._simulate(self._block_in(inputs), inputs)

    def _block_in(self, inputs: MosaikInputs) -> StepBlock:
        block: StepBlock
        (block,) = inputs[self._input_entity][_BLOCK].values()
        return block

    def _simulate(self, block: StepBlock, inputs: MosaikInputs) -> int:
        """Set the outputs, and return the time of the next step."""
        if not block.steps:
            return block.first_step + 1
        upstream_kw = _by_entity(inputs[self._input_entity].get(_UPSTREAM, {}))
        self._outputs = {
            name: {_SIGNALS: signals, "power_kw": signals.get("power_kw")}
            for name, signals in self._runner.advance(block, upstream_kw).items()
        }
        return block.first_step + block.steps


class ExternalStageSimulator(StageSimulator):
    """A stage with members that external models compute. It passes their readings on as any other stage does."""

    def __init__(
        self, runner: StageRunner, plant: Plant, simulators: Mapping[str, ExternalSimulator], link: Link
    ) -> None:
        super().__init__(runner, plant)
        members = {
            name: device for name, device in external_devices(plant).items() if name in runner.stage.members
        }
        self._simulators = simulators
        self._link = link
        self._sources = {name: device.params.input_sources for name, device in members.items()}
        self._written = {name: list(device.params.written_signals) for name, device in members.items()}
        self._readings = {name: _as_columns(device.initial_signals()) for name, device in members.items()}
        self._buildings = [name for name in members if name in plant.heat.sinks]
        self._others = [name for name in members if name not in plant.heat.sinks]

    # A generator is how a mosaik simulator awaits something.
    def step(self, time: int, inputs: MosaikInputs, max_advance: int) -> Generator[Any, Any, int]:  # type: ignore[override]
        """Advance the external models by the block's one step. A building waits for the heat of our sources."""
        block = self._block_in(inputs)
        if not block.steps:
            return time + 1
        for name in self._others:
            yield from self._advance(name, time, block.commands.get(name, {}))
        columns = dict(block.commands)
        for name, readings in self._readings.items():
            columns[name] = {**columns.get(name, {}), **readings}
        next_time = self._simulate(block._replace(commands=columns), inputs)
        for name in self._buildings:
            signals = self._outputs[name][_SIGNALS]
            yield from self._advance(name, time, signals)
            signals.update(self._readings[name])
        return next_time

    def _advance(self, name: str, step: int, signals: Columns) -> Generator[Any, Any, None]:
        """Advance one external model with those of `signals` that it takes, and keep its readings."""
        written = {key: float(signals[key][0]) for key in self._written[name]}
        input_values = {
            attribute: self._link.true_value(source.signal, step) * source.scale + source.offset
            for attribute, source in self._sources[name].items()
        }
        readings = yield self._simulators[name].advance(step, written, input_values)
        self._readings[name] = _as_columns(readings)


def _as_columns(values: Mapping[str, float]) -> Columns:
    return {key: np.array([value]) for key, value in values.items()}


def _model_name(plant: Plant, owner: str) -> str:
    kind = plant.parts[owner].kind if owner in plant.parts else owner
    return kind.title()


def _by_entity(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return an attribute's inputs by entity; mosaik names each source `SIMULATOR.ENTITY`."""
    return {source.partition(".")[2]: value for source, value in values.items()}


def run_world(
    scenario: Scenario,
    port: ControllerPort,
    recorder: Recorder,
    stop: StopToken,
    progress: Progress | None = None,
    simulators: Mapping[str, ExternalSimulator] = {},
) -> None:
    """Run the closed loop to its end, filling `recorder`. Raises `RunAborted` if the run ends early."""
    stepper = PlantStepper(scenario, is_revisable=recorder.is_paced)
    link = Link(scenario, stepper, recorder)
    link_simulator = LinkSimulator(scenario, stepper, link, port, stop, progress)
    stage_simulators: dict[str, StageSimulator] = {}
    for name, runner in stepper.stages.items():
        if simulators.keys() & runner.stage.members:
            stage_simulators[name] = ExternalStageSimulator(runner, scenario.plant, simulators, link)
        else:
            stage_simulators[name] = StageSimulator(runner, scenario.plant)
    _run_coroutine(_connect_and_run(scenario, stepper, link_simulator, stage_simulators, simulators))


async def _connect_and_run(
    scenario: Scenario,
    stepper: PlantStepper,
    link_simulator: LinkSimulator,
    stage_simulators: Mapping[str, StageSimulator],
    external_simulators: Mapping[str, ExternalSimulator],
) -> None:
    timeline = scenario.timeline
    async with AsyncWorld(time_resolution=timeline.step_s, cache=False) as world, AsyncExitStack() as stack:
        for external in external_simulators.values():
            stack.push_async_callback(external.stop)
            await external.start(world)

        link_models = await _start(world, _LINK, link_simulator)
        link = await link_models.Link(name=_LINK)
        entities = {}
        for stage_name, runner in stepper.stages.items():
            models = await _start(world, stage_name, stage_simulators[stage_name])
            for name in runner.stage.members:
                entities[name] = await getattr(models, _model_name(scenario.plant, name))(name=name)
                world.connect(entities[name], link, _SIGNALS, time_shifted=True, initial_data={_SIGNALS: {}})
            input_entity = entities[runner.stage.members[0]]
            world.connect(link, input_entity, _BLOCK)
            for name in runner.upstream:
                world.connect(entities[name], input_entity, ("power_kw", _UPSTREAM))
        # Lazy stepping would double what each simulator waits for, and waiting for the link keeps them in step.
        await world.run(until=timeline.steps + 1, print_progress=False, lazy_stepping=False)


async def _start(world: Any, name: str, simulator: _BaseSimulator) -> Any:
    """Add a simulator to the world, and return the factory of its models."""
    return await world.start(PythonStarter(lambda: simulator), name)


def _run_coroutine(coroutine: Coroutine[Any, Any, None]) -> None:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        # A notebook's thread already runs an event loop, and loops do not nest.
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(asyncio.run, coroutine).result()
    return asyncio.run(coroutine)
