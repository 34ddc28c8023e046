"""The state estimator, which combines a simulation of the controller's model with the readings."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from controllers.estimation.emitter_lag import IntervalInputs
from controllers.estimation.kalman import RcNetworkFilter, ScalarFilter
from controllers.estimation.prediction import ModelSimulator
from controllers.timeline import Timeline
from plant_models.heat import EMITTER_OUTPUT
from plant_models.plant import Plant
from plant_models.schema.signals import FOLLOW
from plant_models.series import Array, Series
from plant_models.thermal.rc_network import RcNetwork, rc_networks

_ROUNDING_KW = 1e-3
"""A smaller difference between measured and simulated heat comes from the rounding of the registers."""
_SETPOINT_TOLERANCE = 0.02
"""As a fraction of a source's rating."""


class StateEstimator:
    """Estimates a plant's signals from its readings and the controller's model.

    At each decision it simulates the model over the interval that has passed, and corrects the result:

    - buildings have a Kalman filter, which also estimates a heat disturbance;
    - any other state with a noisy sensor has a scalar Kalman filter;
    - any other signal with no sensor keeps its simulated value, and one with a clean sensor its reading.
    """

    def __init__(
        self,
        model: Plant,
        timeline: Timeline,
        inputs: Mapping[str, Series],
        unmeasured: Collection[str],
        noise_std: Mapping[str, float],
    ) -> None:
        """`unmeasured` has the model's signals that cannot be read, and `noise_std` the sensors' noise."""
        self._model = model
        self._timeline = timeline
        self._inputs = inputs
        self._unmeasured = list(unmeasured)
        self._filters = [
            RcNetworkFilter(network, timeline.interval_s, noise_std)
            for network in dict.fromkeys(rc_networks(model.heat).values())
        ]
        self._filtered = [signal for kalman in self._filters for signal in kalman.network.state_signals]
        self._noise_std = {
            name: std
            for name, std in noise_std.items()
            if std and name in model.initial_signals() and name not in {*self._filtered, *unmeasured}
        }
        thermal = model.heat.sinks.keys() | model.heat.sources.keys()
        self._thermal_only = all(
            name.partition(".")[0] in thermal for name in [*unmeasured, *self._noise_std]
        )
        self._simulator = ModelSimulator(model, timeline, inputs, self._thermal_only)
        self._scalars: dict[str, ScalarFilter] = {}
        self._estimates: dict[str, float] = {}
        self._simulated: dict[str, float] = {}
        self._decision = 0

    @property
    def input_offsets(self) -> dict[str, float]:
        """The estimated disturbances, as what to add to the model's inputs, by full name."""
        return {name: offset for kalman in self._filters for name, offset in kalman.input_offsets.items()}

    @property
    def simulated(self) -> Mapping[str, float]:
        """The model's signals at the last decision, before their correction by the readings."""
        return self._simulated

    def update(
        self, decision: int, readings: Mapping[str, float], measured_inputs: Mapping[str, float] = {}
    ) -> dict[str, float]:
        """Return the estimates at a decision, for the signals whose readings they replace.

        `measured_inputs` replace the scenario's inputs from the last decision on, until others are given.
        """
        self._simulator.measured_inputs |= measured_inputs
        measured = {name: value for name, value in readings.items() if not math.isnan(value)}
        if not self._decision:
            self._start(measured)
        elif decision > self._decision:
            # A paced controller that is late skips decisions.
            for past_decision in range(self._decision, decision):
                self._predict(past_decision, readings)
            self._correct(measured)
        self._decision = decision
        replaced = [*self._unmeasured, *self._scalars, *self._filtered]
        return {name: self._estimates[name] for name in replaced}

    def lagged_heat_kw(self, source: str, time_constant_s: float, readings: Mapping[str, float]) -> float:
        """Return the heat at this instant from a source with one sink, whose power lags its setpoint.

        The reading is a mean over the last plant step, in which the lag's error went on decaying.
        """
        steps = self._timeline.step_s / time_constant_s
        end_to_mean = steps * math.exp(-steps) / -math.expm1(-steps)
        (sink,) = self._model.heat.sources[source].sinks
        error_kw = self._heat_error_kw(source, sink, readings)
        return self._simulated[f"{source}.heat_kw"] + end_to_mean * error_kw

    def interval_inputs(self, network: RcNetwork, readings: Mapping[str, float]) -> IntervalInputs:
        """Return what acted on a network's buildings in the interval before the last `update`."""
        steps = self._interval_steps(max(self._decision - 1, 1))
        forcing_kw = {}
        heat_kw = {}
        constant_sources = set()
        for name, building in network.buildings.items():
            forcing_kw[name] = building.forcing_kw(self._simulator.mean_inputs(name, steps))
            for source, device in self._model.heat.sources_by_sink[name].items():
                key = "heat_kw" if len(device.sinks) == 1 else f"{name}_heat_kw"
                simulated_kw = self._simulated[f"{source}.{key}"]
                error_kw = self._heat_error_kw(source, name, readings)
                heat_kw[source, name] = simulated_kw + error_kw
                if self._was_constant(source, readings):
                    constant_sources.add(source)
        return IntervalInputs(forcing_kw, heat_kw, constant_sources)

    def _was_constant(self, source: str, readings: Mapping[str, float]) -> bool:
        """Return whether a source's power was constant: it ended at its setpoint or, in auto mode, was off."""
        device = self._model.heat.sources[source]
        signal = f"{source}.power_kw" if device.port else f"{source}.heat_kw"
        power_kw = abs(self._estimates[signal])
        follows = readings.get(f"{source}.mode") == FOLLOW
        expected_kw = readings.get(f"{source}.setpoint_kw", math.nan) if follows else 0.0
        return abs(power_kw - expected_kw) <= _SETPOINT_TOLERANCE * device.rated_kw

    def _interval_steps(self, decision: int) -> range:
        """Return the plant steps of the interval that begins at a decision."""
        count = self._timeline.steps_per_decision
        return range((decision - 1) * count, decision * count)

    def _start(self, measured: Mapping[str, float]) -> None:
        initial = self._model.initial_signals()
        # A throwaway simulator, so that the states do not advance.
        simulator = ModelSimulator(self._model, self._timeline, self._inputs, self._thermal_only)
        self._simulated = simulator.simulate(range(1), self._held_values(measured), {}) | initial
        for kalman in self._filters:
            kalman.start(initial, measured)
        for name, std in self._noise_std.items():
            if name in measured:
                self._scalars[name] = ScalarFilter(std, self._timeline.interval_s, measured[name])
        self._merge_estimates(measured)

    def _predict(self, decision: int, readings: Mapping[str, float]) -> None:
        """Advance the estimates over the interval that began at `decision`."""
        steps = self._interval_steps(decision)
        self._simulator.set_thermal_state(self._estimates)
        before = self._simulated | {
            name: value
            for name, value in self._estimates.items()
            if name.partition(".")[0] in self._model.heat.sinks
        }
        self._simulated = self._simulator.simulate(steps, self._held_values(readings), self.input_offsets)
        for kalman in self._filters:
            kalman.predict(self._simulated, self._input_error_kw(kalman.network, readings))
        for name, scalar in self._scalars.items():
            # An external simulator's states have no model.
            scalar.predict(self._simulated[name] - before[name] if name in self._simulated else 0.0)
        self._merge_estimates({})

    def _correct(self, measured: Mapping[str, float]) -> None:
        for kalman in self._filters:
            kalman.correct(measured)
        for name, scalar in self._scalars.items():
            if name in measured:
                scalar.correct(measured[name])
        self._merge_estimates(measured)

    def _merge_estimates(self, measured: Mapping[str, float]) -> None:
        """Set each signal's estimate: its filter's, or else its reading, or else its simulated value."""
        self._estimates = dict.fromkeys(self._unmeasured, 0.0) | self._simulated | dict(measured)
        self._estimates |= {name: scalar.estimate for name, scalar in self._scalars.items()}
        for kalman in self._filters:
            self._estimates |= kalman.estimates

    def _held_values(self, readings: Mapping[str, float]) -> dict[str, float]:
        """Return what the simulation holds constant: the commands in force, and the powers that it cannot compute."""
        held = {f"{name}.power_kw": 0.0 for name in self._model.network.ports}
        held |= self._model.fallback_commands()
        return held | {name: readings[name] for name in held if not math.isnan(readings.get(name, math.nan))}

    def _input_error_kw(self, network: RcNetwork, readings: Mapping[str, float]) -> Array:
        """Return the measured less the simulated heat into each of a network's nodes, in the last plant step."""
        errors_kw = np.zeros(network.size)
        for building, air in network.air_index.items():
            for source in self._model.heat.sources_by_sink[building]:
                if source not in network.emitters[building]:
                    errors_kw[air] += self._heat_error_kw(source, building, readings)
                # Where only the model has an emitter, the meter may sit before the lag or behind it.
                elif f"{source}.{EMITTER_OUTPUT.name}" in readings:
                    errors_kw[network.emitter_index[source]] = self._heat_error_kw(source, building, readings)
        return np.where(np.abs(errors_kw) > _ROUNDING_KW, errors_kw, 0.0)

    def _heat_error_kw(self, source: str, building: str, readings: Mapping[str, float]) -> float:
        """Return the error in one source's heat: from its heat meter, or else from its electricity meter."""

        def error_kw(key: str) -> float:
            return readings.get(f"{source}.{key}", math.nan) - self._simulated[f"{source}.{key}"]

        device = self._model.heat.sources[source]
        has_one_sink = len(device.sinks) == 1
        heat_error_kw = error_kw("heat_kw" if has_one_sink else f"{building}_heat_kw")
        if math.isnan(heat_error_kw) and has_one_sink and device.port:
            power_kw = self._simulated[f"{source}.power_kw"]
            if power_kw > _ROUNDING_KW:
                heat_per_kw = self._simulated[f"{source}.heat_kw"] / power_kw
            else:
                inputs = {
                    key.partition(".")[2]: value
                    for key, value in self._simulated.items()
                    if key.startswith(f"{source}.")
                }
                heat_per_kw = device.heat_per_kw(inputs, self._model.heat.sinks[building].nominal_temp_c)
            heat_error_kw = heat_per_kw * error_kw("power_kw")
        return 0.0 if math.isnan(heat_error_kw) else heat_error_kw
