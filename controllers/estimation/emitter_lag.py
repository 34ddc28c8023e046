"""Online identification of an emitter's lag, which no meter shows, from the response of the room air."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from controllers.estimation.kalman import RcNetworkFilter
from plant_models.plant import Plant
from plant_models.series import Array
from plant_models.thermal.rc_network import RcNetwork, rc_networks

_TIME_CONSTANTS_S = (0.0, *(60.0 * minutes for minutes in (5, 8, 12, 17, 23, 30, 40, 55, 80, 120, 180)))
"""The candidates: from none, through radiators, to floor heating."""
_MIN_DISTINCT_K = 0.1
"""The candidates' predictions must differ by this much for an interval to count."""
_FORGETTING_FACTOR = 0.98
_MIN_SCORED_INTERVALS = 3
_MAX_ERROR_RATIO = 0.5
"""A candidate replaces the selected one if its squared errors are less than this fraction of that one's."""
_MIN_EVIDENCE_IN_STD = 5.0
_MIN_ERROR_STD_K = 0.03
"""The prediction error that is expected of a good model with a clean sensor."""


class IntervalInputs(NamedTuple):
    """What acted on the buildings in a control interval."""

    forcing_kw: Mapping[str, tuple[float, float]]
    """By building: the mean forcing of its air and its mass by the weather and the internal gains."""
    heat_kw: Mapping[tuple[str, str], float]
    """By source and building: the heat in the interval's last plant step."""
    constant_sources: Collection[str]
    """The sources that are taken to have given that heat throughout."""


def with_emitters(plant: Plant, time_constants_s: Mapping[str, float]) -> Plant:
    """Return the plant with an emitter on each of these sources, unless its time constant is 0."""
    sources = {
        name: plant.devices[name].with_params(emitter_time_constant=time_constant_s or None)
        for name, time_constant_s in time_constants_s.items()
    }
    return plant.with_devices(sources)


class EmitterIdentifier:
    """Multiple-model adaptive estimation of the time constant of one RC network's emitters.

    A bank of Kalman filters runs on the metered heat, one for each candidate time constant. The one that best
    predicts the air temperatures one interval ahead is selected. All of `sources` get the same time constant.
    """

    def __init__(
        self,
        model: Plant,
        network: RcNetwork,
        sources: Collection[str],
        interval_s: float,
        noise_std: Mapping[str, float],
    ) -> None:
        """`sources` are those that heat the network, and have no emitter in the model."""
        self.network = network
        self.sources = list(sources)
        building = next(iter(network.buildings))
        candidates = [with_emitters(model, dict.fromkeys(sources, lag_s)) for lag_s in _TIME_CONSTANTS_S]
        self._filters = [
            RcNetworkFilter(rc_networks(candidate.heat)[building], interval_s, noise_std)
            for candidate in candidates
        ]
        self._initial = candidates[-1].initial_signals()
        self._air_signals = [f"{name}.air_temp_c" for name in network.buildings]
        error_std_k = max(_MIN_ERROR_STD_K, *(noise_std.get(signal, 0.0) for signal in self._air_signals))
        self._min_evidence = (_MIN_EVIDENCE_IN_STD * error_std_k) ** 2
        self._squared_errors = np.zeros(len(self._filters))
        self._scored_intervals = 0
        self._selected = 0
        self._previous_heat_kw: Mapping[tuple[str, str], float] = {}
        self._decision = 0

    @property
    def time_constant_s(self) -> float:
        """The selected time constant; 0 for no emitter."""
        return _TIME_CONSTANTS_S[self._selected]

    @property
    def selected_filter(self) -> RcNetworkFilter:
        """The filter whose model has the selected time constant."""
        return self._filters[self._selected]

    def update(self, decision: int, readings: Mapping[str, float], inputs: IntervalInputs) -> None:
        """Take in the readings at a decision, and the inputs of the interval before it."""
        if not self._decision:
            for kalman in self._filters:
                kalman.start(self._initial, readings)
        elif decision > self._decision:
            intervals = decision - self._decision
            for kalman in self._filters:
                input_kw, input_std_kw = self._input_kw(kalman.network, inputs)
                for _ in range(intervals):
                    kalman.predict_from_input(input_kw, input_std_kw)
            # The heat of a thermostat, or of a lagging actuator, varies in ways that the readings do not show.
            if intervals == 1 and all(source in inputs.constant_sources for source, _ in inputs.heat_kw):
                self._score(readings)
            for kalman in self._filters:
                kalman.correct(readings)
            self._previous_heat_kw = inputs.heat_kw
        self._decision = decision

    def _input_kw(self, network: RcNetwork, inputs: IntervalInputs) -> tuple[Array, Array]:
        """Return a network's input u, and its standard deviation: the change in any heat that was not constant."""
        input_kw = np.zeros(network.size)
        std_kw = np.zeros(network.size)
        for building, air in network.air_index.items():
            input_kw[air : air + 2] = inputs.forcing_kw[building]
        for (source, building), heat_kw in inputs.heat_kw.items():
            node = network.emitter_index.get(source, network.air_index[building])
            input_kw[node] += heat_kw
            if source not in inputs.constant_sources:
                std_kw[node] += abs(heat_kw - self._previous_heat_kw.get((source, building), 0.0))
        return input_kw, std_kw

    def _score(self, readings: Mapping[str, float]) -> None:
        """Add each candidate's prediction error to its sum, and select the best if it is clearly better."""
        measured_c = np.array([readings.get(signal, np.nan) for signal in self._air_signals])
        estimates = [kalman.estimates for kalman in self._filters]
        predicted_c = np.array([[estimate[signal] for signal in self._air_signals] for estimate in estimates])
        errors_k = np.nan_to_num(measured_c - predicted_c)
        if np.ptp(errors_k, axis=0).max() < _MIN_DISTINCT_K:
            return
        self._squared_errors = _FORGETTING_FACTOR * self._squared_errors + (errors_k**2).sum(axis=1)
        self._scored_intervals += 1
        best = int(self._squared_errors.argmin())
        selected_error = self._squared_errors[self._selected]
        threshold = min(_MAX_ERROR_RATIO * selected_error, selected_error - self._min_evidence)
        if self._scored_intervals >= _MIN_SCORED_INTERVALS and self._squared_errors[best] < threshold:
            self._selected = best
