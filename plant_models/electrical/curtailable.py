"""Curtailable generation, the base of PV and wind: the available power, up to a limit that a controller sets."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping

import numpy as np

from plant_models.device import UNLIMITED_FRACTION, Columns, P, StatelessDevice
from plant_models.schema.signals import Signal
from plant_models.series import Array, Series


class Curtailable(StatelessDevice[P], ABC):
    """A generator that follows its input `available_kw`, unless it is curtailed."""

    signals = (
        Signal("power_kw", "kW", 0, "Power delivered"),
        Signal("available_kw", "kW", 2, "Power available before curtailment"),
        Signal("limit_kw", "kW", 50, "Maximum power; `peak_kw` or more is no limit", "command"),
    )
    clipping_kw = math.inf
    """The power at its terminals above which its inverter clips."""

    @property
    @abstractmethod
    def peak_kw(self) -> float:
        """The rated power."""

    @property
    def holds_export_limit(self) -> bool:
        """Whether it curtails by itself to keep the grid's export limit."""
        return False

    def max_power_kw(self, available_kw: Array) -> Array:
        """Return the power that it delivers if it is not curtailed."""
        return np.minimum(np.maximum(available_kw, 0.0), self.clipping_kw)

    def warnings(self, inputs: Mapping[str, Series], horizon_s: float) -> Iterator[tuple[str, str]]:
        """Warn of an available power that suggests a wrong unit or sign."""
        min_kw = inputs["available_kw"].values.min()
        max_kw = inputs["available_kw"].values.max()
        if max_kw > 1.25 * self.peak_kw:
            yield "available_kw", f"reaches {max_kw:,.4g} kW, far above peak_kw. Check its unit and peak_kw"
        if -min_kw > max(0.1 * max_kw, 0.0):
            yield "available_kw", "has negative values, which count as 0. If those are output, add scale = -1"

    def default_commands(self) -> dict[str, float]:
        """Return a limit that curtails nothing."""
        return {"limit_kw": self.peak_kw}

    def run(self, inputs: Columns) -> dict[str, Array]:
        """Return the available power, and the power after clipping and curtailment."""
        available = np.maximum(inputs["available_kw"], 0.0)
        limit = inputs["limit_kw"]
        unlimited = limit >= self.peak_kw * UNLIMITED_FRACTION
        power = np.minimum(available, self.clipping_kw)
        power = np.where(unlimited, power, np.minimum(power, np.maximum(limit, 0.0)))
        return {"power_kw": power, "available_kw": available}

    def compute_kpis(self, columns: Columns, step_h: float) -> dict[str, float]:
        """Return the energy that was clipped or curtailed."""
        return {"curtailed_kwh": float((columns["available_kw"] - columns["power_kw"]).sum()) * step_h}
