"""Turns a time and measurements from outside into an observation, and a controller's decision into writes."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from controllers.forecasting.measured import MeasuredForecaster
from controllers.interface import Controller
from controllers.plan_messages import PLAN_EVENT
from plant_models.electrical.meter import Meter
from plant_models.series import Array
from sim.engine.controller_runner import ControllerIO, create_controller, create_forecaster
from sim.external_plant.validation import InputValidator, decision_number
from sim.registers.user_map import UserMap
from sim.scenario.scenario import Scenario

logger = logging.getLogger(__name__)


class ExternalPlantController:
    """Asks a controller for decisions on a plant of which it is told only the measurements."""

    def __init__(self, scenario: Scenario, controller: Controller | None) -> None:
        """Run `controller`, or the scenario's built-in one if that is None."""
        # The values pass through no registers.
        scenario = replace(scenario, user_map=UserMap())
        self._timeline = scenario.timeline
        self._plant = scenario.controller_plant
        self._inputs = scenario.controller_inputs
        self._validator = InputValidator(scenario)
        create = partial(MeasuredForecaster, measured=self._validator.learned_inputs)
        self._forecaster = cast(MeasuredForecaster, create_forecaster(scenario, create))
        self._io = ControllerIO(scenario, _log_event, self._forecaster)
        self._controller = create_controller(scenario, _log_event) if controller is None else controller
        self._decision = 0
        self._commands = scenario.plant.fallback_commands()
        self._meter = Meter(self._plant.grid, self._timeline.step_s) if self._plant.grid else None
        self._meter_signals = self._plant.grid.initial_signals() if self._plant.grid else {}
        self._ignored: set[str] = set()

    def decide(self, time: Any, measurements: Any, forecasts: Any) -> dict[str, float]:
        """Return the writes for the interval that starts at `time`. Bad input changes nothing."""
        decision = decision_number(time, self._timeline, self._decision)
        measured, supplied = self._validator.validate(measurements, forecasts)
        measured = {name: value for name, value in measured.items() if not math.isnan(value)}
        means = {key: measured[key] for key in self._validator.measured_inputs if key in measured}
        self._forecaster.record(decision - 2, means)
        self._forecaster.supplied = supplied
        if self._decision and "grid.power_kw" in measured:
            self._advance_meter(decision - 1, measured["grid.power_kw"])
        self._decision = decision

        observation = self._io.observe(decision, self._readings(measured, supplied))
        observation.measured_inputs = means
        accepted = self._io.accept(self._controller.decide(observation))
        self._commands |= accepted
        return accepted

    def _readings(self, measured: Mapping[str, float], supplied: Mapping[str, Array]) -> dict[str, float]:
        """Return every signal: its measurement, or else what the controller knows of it, or else NaN."""
        readings = dict.fromkeys(self._plant.signals, math.nan) | self._commands
        if self._plant.grid:
            readings["grid.connected"] = 1.0
            readings |= {f"grid.{key}": value for key, value in self._meter_signals.items()}
        now = np.array([self._timeline.start_ns + (self._decision - 1) * self._timeline.interval_ns])
        for name, signal in self._plant.signals.items():
            if signal.is_input and name in self._inputs:
                readings[name] = float(
                    (supplied[name] if name in supplied else self._inputs[name].at(now))[0]
                )
                self._warn_if_ignored(name, measured.get(name, readings[name]), readings[name])
        return readings | {name: value for name, value in measured.items() if name in readings}

    def _warn_if_ignored(self, name: str, measured: float, known: float) -> None:
        """Warn once if an input that is known ahead is measured otherwise, since plans do not use the reading."""
        if name not in self._ignored and not math.isclose(measured, known, rel_tol=1e-4):
            self._ignored.add(name)
            logger.warning(
                "%s is measured as %g, but its forecast is %g. To plan on other values, give them in forecasts",
                name,
                measured,
                known,
            )

    def _advance_meter(self, decision: int, power_kw: float) -> None:
        """Add a past control interval to the totals on which the tariff depends, as the plant's meter would."""
        if self._meter is None:
            return
        timeline = self._timeline
        steps = timeline.steps_per_decision
        edges = timeline.step_start_ns((decision - 1) * steps) + timeline.step_ns * np.arange(steps + 1)
        inputs = {
            key: series.means(edges)
            for key, series in self._plant.select_inputs("grid", self._inputs).items()
        }
        metered = self._meter.read(np.full(steps, power_kw), inputs)
        self._meter_signals = {key: float(values[-1]) for key, values in metered.items() if key != "power_kw"}


def _log_event(kind: str, message: str) -> None:
    if kind != PLAN_EVENT:
        logger.warning("%s: %s", kind, message)
