"""The prediction step of state estimation: the controller's model, simulated over a past control interval."""

from collections.abc import Mapping

import numpy as np

from controllers.timeline import Timeline
from plant_models.plant import Plant
from plant_models.series import Array, Series
from plant_models.stages import build_stages
from plant_models.stages.base import Signals, StageInputs
from plant_models.stages.thermal import ThermalStage


class ModelSimulator:
    """Simulates the controller's model at the plant's step, so that thermostats and auto mode act as in the plant.

    It only ever looks back, at weather and loads that have been observed.
    """

    def __init__(
        self, model: Plant, timeline: Timeline, inputs: Mapping[str, Series], thermal_only: bool
    ) -> None:
        self._model = model
        self._timeline = timeline
        self._stages = build_stages(model, timeline.step_s)
        if thermal_only:
            self._stages = {
                name: stage for name, stage in self._stages.items() if isinstance(stage, ThermalStage)
            }
        self.measured_inputs: dict[str, float] = {}
        """Values that replace the series of these inputs, by full name."""
        edges = timeline.step_edges()
        self._inputs = {
            name: {key: series.means(edges) for key, series in model.select_inputs(name, inputs).items()}
            for stage in self._stages.values()
            for name in stage.members
            if name in model.parts
        }

    def set_thermal_state(self, estimates: Mapping[str, float]) -> None:
        """Continue from these estimates of the thermal states. Electrical states run on in open loop."""
        for stage in self._stages.values():
            if isinstance(stage, ThermalStage):
                stage.set_state(estimates)

    def simulate(
        self, steps: range, held: Mapping[str, float], input_offsets: Mapping[str, float]
    ) -> dict[str, float]:
        """Simulate some plant steps, and return the signals of the last one.

        `held` has every command, and the power of any device that has no model. `input_offsets` are added to the
        inputs. All three mappings are by full name.
        """
        signals: Signals = {}
        for stage in self._stages.values():
            columns = {name: self._columns(name, steps, held, input_offsets) for name in stage.members}
            upstream_kw = {name: signals[name]["power_kw"] for name in stage.upstream}
            computed = stage.simulate(StageInputs(len(steps), columns, upstream_kw))
            signals |= {name: columns[name] | computed[name] for name in stage.members}
        return {
            f"{name}.{key}": float(column[-1])
            for name, columns in signals.items()
            for key, column in columns.items()
        }

    def mean_inputs(self, name: str, steps: range) -> dict[str, float]:
        """Return the means of one device's inputs over some plant steps."""
        return {key: float(column.mean()) for key, column in self._columns(name, steps, {}, {}).items()}

    def _columns(
        self, name: str, steps: range, held: Mapping[str, float], input_offsets: Mapping[str, float]
    ) -> dict[str, Array]:
        columns = {
            key: values[steps.start : steps.stop] + input_offsets.get(f"{name}.{key}", 0.0)
            for key, values in self._inputs.get(name, {}).items()
        }
        if self.measured_inputs and name in self._model.parts:
            for key, value in self._model.select_inputs(name, self.measured_inputs).items():
                columns[key] = np.full(len(steps), value + input_offsets.get(f"{name}.{key}", 0.0))
        for signal in self._model.signals_by_owner[name]:
            if signal.name not in columns and f"{name}.{signal.name}" in held:
                columns[signal.name] = np.full(len(steps), held[f"{name}.{signal.name}"])
        return columns
