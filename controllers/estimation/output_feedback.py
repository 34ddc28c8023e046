"""Runs a built-in controller on estimates, for a plant whose state it cannot simply read."""

import copy
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from controllers.estimation.actuator_lag import LagIdentifier
from controllers.estimation.emitter_lag import EmitterIdentifier, with_emitters
from controllers.estimation.estimator import StateEstimator
from controllers.estimation.thermostat_monitor import ThermostatMonitor, without_ideal_thermostats
from controllers.forecasting.forecasts import CorrectedForecast
from controllers.interface import Observation
from controllers.registry import ControllerContext, ControllerSpec
from plant_models.heat import EMITTER_OUTPUT
from plant_models.schema.params import format_duration
from plant_models.thermal.rc_network import rc_networks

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

    The MPC also adapts its model: a heat source is given an emitter if its power is seen to lag its setpoint, or
    else if the room air is seen to lag its power. A thermostat that is seen to undershoot is no longer taken as ideal.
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
        self._actuator_identifiers = {
            name: LagIdentifier(name, source, context.timeline)
            for name, source in heat.sources.items()
            if spec.receding_horizon
            and not source.emitter_time_constant_s
            and len(source.sinks) == 1
            and heat.sinks[source.sinks[0]].accepts_emitters
        }
        self._emitter_identifiers = []
        for network in dict.fromkeys(rc_networks(heat).values()):
            sources = [
                name
                for name in self._actuator_identifiers
                if heat.sources[name].sinks[0] in network.buildings
            ]
            if sources:
                self._emitter_identifiers.append(
                    EmitterIdentifier(context.plant, network, sources, context.timeline.interval_s, noise_std)
                )
        self._lags_s = dict.fromkeys(self._actuator_identifiers, 0.0)
        """By source: the time constant of the emitter that the MPC's model has been given."""
        self._actuator_lags_s = dict(self._lags_s)
        self._monitors = {
            name: ThermostatMonitor(name, heat.sources_by_sink[name], noise_std)
            for name, network in rc_networks(heat).items()
            if spec.receding_horizon
            and network.buildings[name].has_ideal_thermostat
            and heat.sources_by_sink[name]
        }
        self._failed_thermostats: list[str] = []

    def decide(self, observation: Observation) -> Mapping[str, float]:
        """Update the estimates, and return the controller's decision on them."""
        estimates = self.estimator.update(
            observation.decision, observation.signals, observation.measured_inputs
        )
        input_offsets = self.estimator.input_offsets
        lag_changed = self._update_lags(observation)
        thermostat_failed = self._update_thermostats(observation)
        if lag_changed or thermostat_failed:
            model = with_emitters(self._context.plant, self._lags_s)
            model = without_ideal_thermostats(model, self._failed_thermostats)
            self._controller = self._spec.create(replace(self._context, plant=model))
        for identifier in self._emitter_identifiers:
            if identifier.time_constant_s:
                kalman = identifier.selected_filter
                estimates |= kalman.estimates
                input_offsets |= kalman.input_offsets
        for name, lag_s in self._actuator_lags_s.items():
            if lag_s:
                # The lag lies before the meter, so the emitter that stands for it gives the metered heat.
                metered_kw = self.estimator.lagged_heat_kw(name, lag_s, observation.signals)
                estimates.setdefault(f"{name}.{EMITTER_OUTPUT.name}", metered_kw)
        return self._controller.decide(EstimatedObservation(observation, estimates, input_offsets))

    def _update_thermostats(self, observation: Observation) -> bool:
        """Update the monitors, and return whether another thermostat has failed to hold its setpoint."""
        has_changed = False
        for name, monitor in self._monitors.items():
            monitor.update(observation.signals, self.estimator.simulated)
            if monitor.has_failed and name not in self._failed_thermostats:
                self._failed_thermostats.append(name)
                has_changed = True
                self._context.log(
                    "model_adapted",
                    f"the thermostat of {name} does not hold its setpoint; the MPC no longer uses it",
                )
        return has_changed

    def _update_lags(self, observation: Observation) -> bool:
        """Update the identifiers, and return whether a source's lag has changed."""
        self._identify_actuator_lags(observation)
        lags_s = dict(self._actuator_lags_s)
        for identifier in self._emitter_identifiers:
            inputs = self.estimator.interval_inputs(identifier.network, observation.signals)
            identifier.update(observation.decision, observation.signals, inputs)
            for name in identifier.sources:
                # Two lags in series are modelled as one, with the same mean delay.
                lags_s[name] += identifier.time_constant_s
        if lags_s == self._lags_s:
            return False
        for name, lag_s in lags_s.items():
            if lag_s != self._lags_s[name]:
                finding = (
                    f"lags its setpoint by about {format_duration(lag_s)}" if lag_s else "no longer lags"
                )
                self._context.log(
                    "model_adapted", f"the heat from {name} {finding}; the MPC's model now says so"
                )
        self._lags_s = lags_s
        return True

    def _identify_actuator_lags(self, observation: Observation) -> None:
        for name, identifier in self._actuator_identifiers.items():
            identifier.update(observation.decision, observation.signals)
            lag_s = float(round(identifier.time_constant_s))
            if not math.isclose(lag_s, self._actuator_lags_s[name], rel_tol=_LAG_TOLERANCE):
                self._actuator_lags_s[name] = lag_s
