"""Serves the forecasts that a Python controller gets as `observation.forecast`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from controllers.forecasting.forecasts import Forecaster
from plant_models.schema.params import format_duration
from sim.engine.controller_runner import create_forecaster
from sim.registers.forecast_map import ForecastArray
from sim.registers.register import FLOAT32_MAX, IllegalAddress, RegisterTable
from sim.scenario.scenario import Scenario


class ForecastUnit:
    """A read-only `ModbusUnit` with the forecasts of the present decision. Input registers mirror the holding ones."""

    controls = None

    def __init__(self, arrays: Sequence[ForecastArray], forecaster: Forecaster) -> None:
        self._arrays = arrays
        self._forecaster = forecaster
        # The first forecast is slow to build, so that is not left to a request, which holds up the plant.
        self._decision = 1
        self._words = self._encode(1)

    def read(self, table: RegisterTable, address: int, count: int, values: Mapping[str, float]) -> list[int]:
        """Return `count` words from `address`. A read may span several arrays."""
        if address + count > len(self._words):
            raise IllegalAddress(f"the forecasts are at 0 to {len(self._words) - 1}")
        decision = int(values["clock.decision"])
        if decision != self._decision:
            self._decision = decision
            self._words = self._encode(decision)
        return self._words[address : address + count]

    def write(
        self, address: int, words: Sequence[int], values: Mapping[str, float], now_s: float
    ) -> dict[str, float]:
        """Refuse the write."""
        raise IllegalAddress("the forecasts are read-only")

    def holds_only_clock(self, address: int, count: int) -> bool:
        """Return False, since it has no clock."""
        return False

    def _encode(self, decision: int) -> list[int]:
        forecast = self._forecaster.forecast_arrays(decision - 1)
        values = np.concatenate([forecast[array.name] for array in self._arrays])
        return list(np.clip(values, -FLOAT32_MAX, FLOAT32_MAX).astype(">f4").view(">u2").tolist())


def build_forecast_units(scenario: Scenario) -> dict[int, ForecastUnit]:
    """Return the units that serve a scenario's forecasts, if it asks for them, by unit ID."""
    arrays = scenario.forecast_registers()
    if not arrays:
        return {}
    forecaster = create_forecaster(scenario)
    return {
        unit_id: ForecastUnit([array for array in arrays if array.unit_id == unit_id], forecaster)
        for unit_id in dict.fromkeys(array.unit_id for array in arrays)
    }


def list_forecast_registers(scenario: Scenario) -> list[dict[str, Any]]:
    """Return the rows of `gridbed registers --forecasts --json`. `count` is the number of values."""
    interval = format_duration(scenario.timeline.interval_s)
    return [
        {
            "name": array.name,
            "address": array.address,
            "count": array.length,
            "type": "float32",
            "unit": scenario.controller_plant.inputs[array.name].unit,
            "unit_id": array.unit_id,
            "description": f"Forecast for each {interval}, from the present control interval",
        }
        for array in scenario.forecast_registers()
    ]
