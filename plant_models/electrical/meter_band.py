"""The band within which a battery in auto mode holds the meter."""

from typing import NamedTuple

from plant_models.device import Columns
from plant_models.schema.signals import Signal

METER_MIN = Signal(
    "meter_min_kw",
    "kW",
    58,
    "Lowest meter power in auto mode; negative on export",
    "command",
    in_layout=False,
)
METER_MAX = Signal(
    "meter_max_kw",
    "kW",
    60,
    "Highest meter power in auto mode; positive on import",
    "command",
    in_layout=False,
)


class MeterBand(NamedTuple):
    """A range of power at the meter, positive on import.

    Inside it, a battery in auto mode follows its setpoint. It departs from that only to hold the meter at an edge.
    """

    min_kw: float
    max_kw: float

    @classmethod
    def from_commands(cls, min_kw: float, max_kw: float) -> "MeterBand":
        """Return the band for the two commands. If they cross, as between two writes, `max_kw` holds."""
        return cls(min(min_kw, max_kw), max_kw)

    @property
    def width_kw(self) -> float:
        """The distance between the edges."""
        return self.max_kw - self.min_kw


SELF_CONSUMPTION = MeterBand(0.0, 0.0)
"""The default band, in which nothing crosses the meter and the setpoint has no effect."""


def meter_bands(commands: Columns) -> list[MeterBand] | None:
    """Return a device's band in each step, or None if it has none or it is the default throughout."""
    if METER_MIN.name not in commands:
        return None
    min_kw = commands[METER_MIN.name]
    max_kw = commands[METER_MAX.name]
    if not (min_kw.any() or max_kw.any()):
        return None
    return list(map(MeterBand.from_commands, min_kw.tolist(), max_kw.tolist()))
