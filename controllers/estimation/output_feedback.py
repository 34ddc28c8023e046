"""Runs a built-in controller on estimates, for a plant whose state it cannot simply read."""

import copy
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from controllers.estimation.actuator_lag import LagIdentifier
from controllers.estimation.estimator import StateEstimator
from controllers.forecasting.forecasts import CorrectedForecast
from controllers.interface import Observation
from controllers.registry import ControllerContext, ControllerSpec
from plant_models.heat import EMITTER_OUTPUT
from plant_models.plant import Plant
from plant_models.schema.params import format_duration

_LAG_TOLERANCE = 0.4
"""The relative change in an identified lag for which the controller is built again."""


class EstimatedObservation(Observation):
    """An observation with estimates in place of some readings, and with the disturbances in the MPC's forecast."""

    def __init__(
        self, observation: Observation, estimates: Mapping[str, float], input_offsets: Mapping[str, float]
    ) -> None:
        # A copy keeps the mapping's type, which may explain a missing signal.
        signals: Any = copy.copy(observation.signals)
        signals.update(estimates)
        super().__init__(observation.decision, signals, observation._forecaster, observation._run)
        self._input_offsets = input_offsets

    def corrected_forecast(self) -> CorrectedForecast:
        """Return the forecast, with each disturbance held over the horizon."""
        forecast = super().corrected_forecast()
        disturbed = {name: forecast.values[name] + offset for name, offset in self._input_offsets.items()}
        return forecast._replace(values=forecast.values | disturbed)


class OutputFeedbackController:
    """A built-in controller behind a state estimator.

    The MPC also adapts its model: a heat source that is seen to lag its setpoint is given an emitter with that lag.
    """

    def __init__(
        self,
        spec: ControllerSpec,
        context: ControllerContext,
        unmeasured: Collection[str],
        noise_std: Mapping[str, float],
    ) -> None:
        """`unmeasured` has the model's signals that cannot be read, and `noise_std` the sensors' noise."""
        self._spec = spec
        self._context = context
        self._controller = spec.create(context)
        self.estimator = StateEstimator(
            context.plant, context.timeline, context.inputs, unmeasured, noise_std
        )
        heat = context.plant.heat
        self._identifiers = {
            name: LagIdentifier(name, source, context.timeline)
            for name, source in heat.sources.items()
            if spec.receding_horizon
            and not source.emitter_time_constant_s
            and [heat.sinks[sink].accepts_emitters for sink in source.sinks] == [True]
        }
        self._lags_s = dict.fromkeys(self._identifiers, 0.0)

    def decide(self, observation: Observation) -> Mapping[str, float]:
        """Update the estimates, and return the controller's decision on them."""
        estimates = self.estimator.update(
            observation.decision, observation.signals, observation.measured_inputs
        )
        self._adapt_to_lags(observation)
        for name, lag_s in self._lags_s.items():
            if lag_s:
                # The lag lies before the meter, so the emitter that stands for it gives the metered heat.
                estimates[f"{name}.{EMITTER_OUTPUT.name}"] = self.estimator.lagged_heat_kw(
                    name, lag_s, observation.signals
                )
        return self._controller.decide(
            EstimatedObservation(observation, estimates, self.estimator.input_offsets)
        )

    def _adapt_to_lags(self, observation: Observation) -> None:
        changed = {}
        for name, identifier in self._identifiers.items():
            identifier.update(observation.decision, observation.signals)
            lag_s = float(round(identifier.time_constant_s))
            if not math.isclose(lag_s, self._lags_s[name], rel_tol=_LAG_TOLERANCE):
                changed[name] = lag_s
        if not changed:
            return
        for name, lag_s in changed.items():
            finding = f"lags its setpoint by about {format_duration(lag_s)}" if lag_s else "no longer lags"
            self._context.log("model_adapted", f"{name} {finding}; the MPC's model now says so")
        self._lags_s |= changed
        model = _with_emitters(self._context.plant, self._lags_s)
        self._controller = self._spec.create(replace(self._context, plant=model))


def _with_emitters(plant: Plant, time_constants_s: Mapping[str, float]) -> Plant:
    """Return the plant with an emitter on each of these sources, unless its time constant is 0."""
    devices = dict(plant.devices)
    for name, time_constant_s in time_constants_s.items():
        params = devices[name].params.model_copy(update={"emitter_time_constant": time_constant_s or None})
        devices[name] = type(devices[name])(params)
    return Plant(devices, plant.network.params, plant.grid, plant.hardware)
