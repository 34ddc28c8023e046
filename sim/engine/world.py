"""The mosaik world of a run: a simulator for the link, and one for the plant, with an entity for each device.

    link --block--> plant
      ^--signals, time-shifted--'

mosaik's time counts plant steps. One of its steps carries a block of them, so every signal is an array. Its cost
per step grows with the square of the number of simulators, so the plant's stages share one. Each connection costs
time too, so a device's signals travel together, as do a block's commands. Exogenous stages, such as loads, are
computed before the run and need no entity.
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
from plant_models.stages.base import Signals
from sim.engine.link import ControllerPort, Link
from sim.engine.plant_stepper import PlantStepper, StageRunner, StepBlock
from sim.engine.recorder import Recorder
from sim.engine.stop_token import StopToken
from sim.scenario.scenario import Scenario
from sim.scenario.simulators import external_devices

_LINK = "link"
"""The link's simulator, and its one entity."""
_PLANT = "plant"
"""The plant's simulator."""
_NETWORK = "network"
"""The entity that every plant has."""
_BLOCK = "block"
"""The attribute at which the link outputs the next `StepBlock`, and the network's entity takes it for the plant."""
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


class StagesSimulator(_BaseSimulator):
    """Advances the plant's stages in turn. It has an entity for each of their members."""

    def __init__(
        self, plant: Plant, stepper: PlantStepper, simulators: Mapping[str, ExternalSimulator], link: Link
    ) -> None:
        self.model_by_entity = {
            name: _model_name(plant, name)
            for runner in stepper.stages.values()
            for name in runner.stage.members
        }
        super().__init__({model: [_BLOCK, _SIGNALS] for model in self.model_by_entity.values()})
        self._stages = stepper.stages
        self._external_stages = {
            name: _ExternalStageRunner(runner, plant, simulators, link)
            for name, runner in stepper.stages.items()
            if simulators.keys() & runner.stage.members
        }

    # A generator is how a mosaik simulator awaits something.
    def step(self, time: int, inputs: MosaikInputs, max_advance: int) -> Generator[Any, Any, int]:
        """Simulate the block that the link has opened."""
        block: StepBlock
        (block,) = inputs[_NETWORK][_BLOCK].values()
        if not block.steps:
            return time + 1
        signals: Signals = {}
        for stage_name, runner in self._stages.items():
            upstream_kw = {name: signals[name]["power_kw"] for name in runner.upstream}
            if stage_name in self._external_stages:
                signals |= yield from self._external_stages[stage_name].advance(block, upstream_kw)
            else:
                signals |= runner.advance(block, upstream_kw)
        self._outputs = {name: {_SIGNALS: columns} for name, columns in signals.items()}
        return time + block.steps


class _ExternalStageRunner:
    """A stage with members that external models compute. It passes their readings on as any other stage does."""

    def __init__(
        self, runner: StageRunner, plant: Plant, simulators: Mapping[str, ExternalSimulator], link: Link
    ) -> None:
        self._runner = runner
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

    def advance(self, block: StepBlock, upstream_kw: Columns) -> Generator[Any, Any, Signals]:
        """Advance the stage and its external models by one step. A building waits for the heat of our sources."""
        for name in self._others:
            yield from self._advance_model(name, block.first_step, block.commands.get(name, {}))
        columns = dict(block.commands)
        for name, readings in self._readings.items():
            columns[name] = {**columns.get(name, {}), **readings}
        signals = self._runner.advance(block._replace(commands=columns), upstream_kw)
        for name in self._buildings:
            yield from self._advance_model(name, block.first_step, signals[name])
            signals[name].update(self._readings[name])
        return signals

    def _advance_model(self, name: str, step: int, signals: Columns) -> Generator[Any, Any, None]:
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
    stages_simulator = StagesSimulator(scenario.plant, stepper, simulators, link)
    _run_coroutine(_connect_and_run(scenario, link_simulator, stages_simulator, simulators))


async def _connect_and_run(
    scenario: Scenario,
    link_simulator: LinkSimulator,
    stages_simulator: StagesSimulator,
    external_simulators: Mapping[str, ExternalSimulator],
) -> None:
    timeline = scenario.timeline
    async with AsyncWorld(time_resolution=timeline.step_s, cache=False) as world, AsyncExitStack() as stack:
        for external in external_simulators.values():
            stack.push_async_callback(external.stop)
            await external.start(world)

        link_models = await _start(world, _LINK, link_simulator)
        link = await link_models.Link(name=_LINK)
        models = await _start(world, _PLANT, stages_simulator)
        for name, model in stages_simulator.model_by_entity.items():
            entity = await getattr(models, model)(name=name)
            world.connect(entity, link, _SIGNALS, time_shifted=True, initial_data={_SIGNALS: {}})
            if name == _NETWORK:
                world.connect(link, entity, _BLOCK)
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
