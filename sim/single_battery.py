"""A faster episode for the usual learning task: one battery's setpoint, on a grid-connected site with no faults.

In such a plant nothing else responds to the battery. So the other devices are computed for the whole run in advance,
each step runs only the battery's own model, and the network stage runs once, at the end. The results equal those of
`Episode`, bit for bit.
"""

from array import array
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from controllers.interface import Observation
from plant_models.electrical.battery import Battery
from plant_models.electrical.meter import Meter
from plant_models.network.path import MAIN_BUS
from plant_models.schema.signals import FOLLOW
from plant_models.stages import build_stages
from plant_models.stages.base import NetworkStage, Signals, StatelessStage
from plant_models.stages.storage import StorageStage
from sim.engine.controller_runner import create_forecaster
from sim.engine.link import CommandLatch
from sim.engine.plant_stepper import StepBlock
from sim.results.kpis import device_cost_weights
from sim.results.run import Run
from sim.results.running_cost import GridCost
from sim.runner import RunOptions
from sim.scenario.scenario import Scenario
from sim.simulation import Episode


def single_battery(scenario: Scenario, writes: Collection[str], reads: Collection[str]) -> str | None:
    """Return the battery's name if `SingleBatteryEpisode` can serve these signals of a scenario, and else None."""
    plant = scenario.plant
    if scenario.faults or scenario.user_map.registers or plant.hardware:
        return None
    if not plant.grid or plant.has_phases or any(device.kpis for device in plant.devices.values()):
        return None
    stages = build_stages(plant, scenario.timeline.step_s)
    storage = stages.pop("storage", None)
    if not isinstance(storage, StorageStage) or not storage.has_single_store:
        return None
    if any(type(stage) not in (StatelessStage, NetworkStage) for stage in stages.values()):
        return None
    (battery,) = storage.members
    if not isinstance(plant.devices[battery], Battery) or list(writes) != [f"{battery}.setpoint_kw"]:
        return None
    for name in reads:
        if plant.signals[name].writable or name.startswith("network.") or name == "grid.connected":
            return None
    return battery


class SingleBatteryEpisode(Episode):
    """An episode of a scenario that `single_battery` accepts. Its observations hold only what was asked for."""

    def __init__(
        self, scenario: Scenario, battery: str, reads: Collection[str], forecasts: Collection[str]
    ) -> None:
        super().__init__(scenario, RunOptions())
        plant = scenario.plant
        device = plant.devices[battery]
        assert isinstance(device, Battery)
        self._name = battery
        self._battery = device
        self._state = device.initial_state()
        self._columns = dict(zip(self._recorder.names, self._recorder.table, strict=True))
        self._block = self._precompute_other_devices()
        self._battery_inputs = {
            **plant.select_inputs(battery, self._stepper.inputs),
            **self._block.commands[battery],
        }
        self._battery_signals = [self._columns[f"{battery}.{signal.name}"] for signal in device.signals]

        network = plant.network
        others_kw = {name: self._columns[f"{name}.power_kw"] for name in network.ports if name != battery}
        self._surplus_kw = network.surpluses_kw(others_kw, self._timeline.steps)[MAIN_BUS]
        self._battery_path = network.paths[battery]
        self._grid_path = network.grid_path

        self._grid_cost = GridCost(scenario, self._columns)
        reads_meter = any(name.startswith("grid.") and plant.signals[name].kind == "state" for name in reads)
        assert plant.grid
        self._meter = (
            Meter(plant.grid, self._timeline.step_s) if reads_meter or self._grid_cost.needs_meter else None
        )
        self._grid_inputs = plant.select_inputs("grid", self._stepper.inputs)
        self._value_per_soc = (
            -device_cost_weights(scenario)[battery]["stored_change_kwh"] * device.capacity_kwh
        )
        self._wear_cost_per_kw = device.params.wear_cost_per_kwh * self._timeline.step_s / 3600
        self._operating_cost = 0.0

        # An input is read for the step that is starting, and any other signal for the step before.
        self._reads = list(reads)
        self._sources = [(self._columns[name], int(not plant.signals[name].is_input)) for name in reads]
        self._forecaster = create_forecaster(_with_only_inputs(scenario, forecasts))

    def _precompute_other_devices(self) -> StepBlock:
        """Record the inputs, the commands and the stateless devices for the whole run, and return its block."""
        plant = self._scenario.plant
        steps = self._timeline.steps
        self._recorder.table.fill(0.0)
        for name, signal in plant.signals.items():
            if signal.is_input:
                self._columns[name][:] = self._stepper.inputs[name]
        latch = CommandLatch(plant, _round_to_float32)
        latch.write({f"{self._name}.mode": FOLLOW})
        commands: Signals = {}
        for name, value in latch.commands().items():
            owner, _, key = name.partition(".")
            self._columns[name].fill(value)
            commands.setdefault(owner, {})[key] = self._columns[name]

        block = StepBlock(0, steps, commands)
        self._record(self._stepper.exogenous_signals(block))
        for name, runner in self._stepper.stages.items():
            if name not in ("storage", "network"):
                self._record(runner.advance(block, {}))
        return block

    def _record(self, signals: Signals) -> None:
        for owner, columns in signals.items():
            for key, column in columns.items():
                self._columns[f"{owner}.{key}"][:] = column

    def observe(self) -> Observation:
        """Return the observation for the next decision."""
        step = self._recorder.steps
        if step == 0 or step == self._timeline.steps:
            return super().observe()
        readings = array("f", [column.item(step - lag) for column, lag in self._sources])
        signals = dict(zip(self._reads, readings, strict=True))
        return Observation(step // self._timeline.steps_per_decision + 1, signals, self._forecaster)

    def step(self, writes: Mapping[str, Any] | None) -> None:
        """Simulate one control interval. `writes` must hold a finite setpoint for the battery."""
        assert writes
        setpoint_kw = _round_to_float32(writes[f"{self._name}.setpoint_kw"])
        step_s = self._timeline.step_s
        setpoints_kw = self._battery_inputs["setpoint_kw"]
        grid_kw = self._columns["grid.power_kw"]
        first = self._recorder.steps
        stop = first + self._interval_steps()
        for step in range(first, stop):
            setpoints_kw[step] = setpoint_kw
            result = self._battery.advance(self._state, setpoint_kw, self._battery_inputs, step, step_s)
            self._state = result.state
            for column, value in zip(self._battery_signals, result.signals, strict=False):
                column[step] = value
            surplus_kw = self._surplus_kw.item(step) + self._battery_path.bus_side(result.power_kw)
            grid_kw[step] = 0.0 - self._grid_path.bus_side(surplus_kw)
            self._operating_cost += abs(result.power_kw) * self._wear_cost_per_kw
        span = slice(first, stop)
        if self._meter:
            inputs = {key: column[span] for key, column in self._grid_inputs.items()}
            for key, column in self._meter.read(grid_kw[span], inputs).items():
                self._columns[f"grid.{key}"][span] = column
        self._operating_cost += self._grid_cost.during(span)
        self._recorder.steps = stop

    def accrued_cost(self) -> float:
        """Return the `adjusted_cost` so far, with stored energy valued at the whole run's mean import price."""
        soc = self._columns[f"{self._name}.soc"].item(self._recorder.steps - 1)
        return self._operating_cost - self._value_per_soc * (soc - self._battery.params.soc_initial)

    def _save(self) -> Run:
        network = self._stepper.stages["network"]
        upstream_kw = {name: self._columns[f"{name}.power_kw"] for name in network.upstream}
        self._record(network.advance(self._block, upstream_kw))
        return super()._save()


def _round_to_float32(value: float) -> float:
    """Round a value as the link does. Adding 0.0 turns -0.0 into 0.0."""
    return array("f", [value])[0] + 0.0


def _with_only_inputs(scenario: Scenario, names: Collection[str]) -> Scenario:
    """Return the scenario with only some of the controller's inputs, so that no others are forecast."""
    series = {name: scenario.controller_inputs[name] for name in names}
    return replace(scenario, inputs=replace(scenario.inputs, plant=series, model=series))
