"""Advances the plant's stages with a run's input series, faults and commands. It knows nothing of mosaik."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from plant_models.device import Columns
from plant_models.plant import Plant
from plant_models.schema.signals import STALE
from plant_models.series import Array
from plant_models.stages import build_stages
from plant_models.stages.base import Signals, Stage, StageInputs
from sim.faults.plant_faults import PlantFaults, build_plant_faults
from sim.faults.schedule import can_lag
from sim.scenario.scenario import Scenario


class StepBlock(NamedTuple):
    """Consecutive plant steps that are simulated at once, with what the link gives the plant for them."""

    first_step: int
    steps: int
    commands: Mapping[str, Columns] = {}
    """By device, then by short name: a value for each step. A column may also replace an input series."""
    measurements: Mapping[str, Mapping[str, float]] = {}
    """For hardware in the loop, by part, then by short name: the readings that replace the model's signals."""

    @property
    def span(self) -> slice:
        """Its steps within a series over the whole run."""
        return slice(self.first_step, self.first_step + self.steps)


class StageRunner:
    """One stage, with its members' input series and faults for the whole run."""

    def __init__(
        self, stage: Stage, plant: Plant, inputs: Mapping[str, Array], faults: PlantFaults, exogenous: Signals
    ) -> None:
        """Gather the stage's series. `exogenous` holds the whole run's signals of the precomputed stages."""
        self.stage = stage
        self.signal_names = {
            name: [signal.name for signal in plant.signals_by_owner[name]] for name in stage.members
        }
        """By member: the short names of its signals."""
        self.upstream = [name for name in stage.upstream if name not in exogenous]
        """The devices whose `power_kw` must be passed to `advance`."""
        self._plant = plant
        self._hardware = [name for name in stage.members if name in plant.hardware]
        self.set_series(inputs, faults, exogenous)

    def set_series(self, inputs: Mapping[str, Array], faults: PlantFaults, exogenous: Signals) -> None:
        """Take the stage's part of the whole run's inputs, faults and precomputed signals."""
        stage = self.stage
        plant = self._plant
        self._exogenous_kw = {
            name: exogenous[name]["power_kw"] for name in stage.upstream if name in exogenous
        }
        self._inputs = {
            name: plant.select_inputs(name, inputs) if name in plant.parts else {} for name in stage.members
        }
        self._actuator_faults = {
            name: fault for name, fault in faults.actuators.items() if name in stage.members
        }
        self._grid_connected = faults.grid_connected
        self._sensors = faults.sensors

    @property
    def is_exogenous(self) -> bool:
        """Whether the stage can be computed for the whole run in advance, as loads can."""
        return self.stage.is_exogenous and not self._hardware and not self._actuator_faults

    def advance(self, block: StepBlock, upstream_kw: Columns) -> Signals:
        """Simulate one block, and return every signal of the stage's members."""
        span = block.span
        columns = {}
        for name, inputs in self._inputs.items():
            columns[name] = {key: series[span] for key, series in inputs.items()}
            columns[name].update(block.commands.get(name, ()))
        measured = {name: self._measured_columns(name, block) for name in self._hardware}

        computed = self.stage.simulate(
            StageInputs(
                steps=block.steps,
                columns=columns,
                upstream_kw={**upstream_kw, **{name: kw[span] for name, kw in self._exogenous_kw.items()}},
                actuator_faults={name: fault.during(span) for name, fault in self._actuator_faults.items()},
                measured_kw={
                    name: values["power_kw"] for name, values in measured.items() if "power_kw" in values
                },
                grid_connected=None if self._grid_connected is None else self._grid_connected[span],
                sensors=self._sensors,
            )
        )

        signals: Signals = {}
        for name, keys in self.signal_names.items():
            # Inputs and commands are reported as they came, and measurements override the model.
            available = columns[name] | computed[name]
            if name in measured:
                available |= measured[name]
            signals[name] = {key: available[key] for key in keys}
        return signals

    @staticmethod
    def _measured_columns(name: str, block: StepBlock) -> dict[str, Array]:
        readings = {STALE.name: 0.0, **block.measurements.get(name, {})}
        return {key: np.full(block.steps, value) for key, value in readings.items()}


class PlantStepper:
    """The whole plant during one run.

    `advance` steps every stage in turn. The mosaik world instead schedules the `stages` itself.
    """

    def __init__(
        self, scenario: Scenario, *, precompute_exogenous: bool = True, is_revisable: bool = False
    ) -> None:
        """Start the plant in its initial state.

        Exogenous stages are computed here for the whole run, which is much faster than block by block. Turn
        `precompute_exogenous` off if their input series may be replaced at every step. `revise` needs `is_revisable`.
        """
        timeline = scenario.timeline
        self._plant = scenario.plant
        self._step_s = timeline.step_s
        edges = timeline.step_edges()
        self.inputs = {name: series.means(edges) for name, series in scenario.inputs.plant.items()}
        """Each input's mean over each plant step, by full name."""
        self.stages: dict[str, StageRunner] = {}
        """The stages that must be advanced block by block, in the order in which data flows through them."""
        self._exogenous: Signals = {}
        self._exogenous_stages: list[StageRunner] = []
        self._scenario = scenario
        self._tracked_actuators = [
            name
            for name, device in self._plant.devices.items()
            if is_revisable and can_lag(device) and name not in self._plant.hardware
        ]

        self._faults = self._build_faults(scenario)
        for name, stage in build_stages(self._plant, self._step_s).items():
            runner = StageRunner(stage, self._plant, self.inputs, self._faults, self._exogenous)
            if precompute_exogenous and runner.is_exogenous:
                self._exogenous |= runner.advance(StepBlock(0, timeline.steps), {})
                self._exogenous_stages.append(runner)
            else:
                self.stages[name] = runner

    def revise(self, scenario: Scenario, step: int) -> None:
        """Continue from `step` with another scenario's inputs and faults, as if the run had started with them.

        The two scenarios must not differ before that step.
        """
        timeline = scenario.timeline
        edges = timeline.step_edges()
        for name, series in scenario.inputs.plant.items():
            if series is not self._scenario.inputs.plant[name]:
                self.inputs[name] = series.means(edges)
        faults = self._build_faults(scenario)
        for name, sensor in faults.sensors.items():
            sensor.continue_from(self._faults.sensors.get(name), step)
        self._scenario = scenario
        self._faults = faults

        for runner in self._exogenous_stages:
            runner.set_series(self.inputs, faults, self._exogenous)
            self._exogenous |= runner.advance(StepBlock(0, timeline.steps), {})
        for runner in self.stages.values():
            runner.set_series(self.inputs, faults, self._exogenous)

    def _build_faults(self, scenario: Scenario) -> PlantFaults:
        timeline = scenario.timeline
        faults = build_plant_faults(scenario.faults, timeline.steps, timeline.step_s)
        if self._tracked_actuators:
            faults.track_actuators(self._tracked_actuators, timeline.steps)
        return faults

    @property
    def max_block_steps(self) -> int | None:
        """The longest block that every stage accepts; None for no limit."""
        limits = [runner.stage.max_block_steps for runner in self.stages.values()]
        return min((limit for limit in limits if limit is not None), default=None)

    def exogenous_signals(self, block: StepBlock) -> Signals:
        """Return a block's share of the signals that were computed in advance."""
        span = block.span
        return {
            name: {key: series[span] for key, series in signals.items()}
            for name, signals in self._exogenous.items()
        }

    def advance(self, block: StepBlock) -> Signals:
        """Simulate one block, and return every signal of the plant."""
        return self.exogenous_signals(block) | _advance_in_turn(self.stages, block)

    def advance_one_step(self, step: int, values: Mapping[str, float]) -> dict[str, float]:
        """Simulate one step, and return every signal by full name.

        `values` holds every command, and any value that replaces an input, by full name.
        """
        return _as_row(self.advance(_single_step(step, values)))

    def initial_row(self) -> dict[str, float]:
        """Return what the meters show before the run: the initial states, and the powers under fallback commands."""
        plant = self._plant
        values = {
            f"{name}.{key}": value
            for name, device in plant.devices.items()
            for key, value in (device.initial_signals() | device.fallback_commands()).items()
        }
        # A throwaway copy of the plant, so that the run's states do not advance.
        stages = {
            name: StageRunner(stage, plant, self.inputs, PlantFaults(), {})
            for name, stage in build_stages(plant, self._step_s).items()
        }
        return _as_row(_advance_in_turn(stages, _single_step(0, values))) | plant.initial_signals()


def _advance_in_turn(stages: Mapping[str, StageRunner], block: StepBlock) -> Signals:
    signals: Signals = {}
    for runner in stages.values():
        signals |= runner.advance(block, {name: signals[name]["power_kw"] for name in runner.upstream})
    return signals


def _single_step(step: int, values: Mapping[str, float]) -> StepBlock:
    commands: Signals = {}
    for name, value in values.items():
        owner, _, key = name.partition(".")
        commands.setdefault(owner, {})[key] = np.array([float(value)])
    return StepBlock(step, 1, commands)


def _as_row(signals: Signals) -> dict[str, float]:
    return {
        f"{owner}.{key}": float(column[0])
        for owner, columns in signals.items()
        for key, column in columns.items()
    }
