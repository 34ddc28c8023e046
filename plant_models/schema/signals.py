"""Declarations of a device's signals, its inputs and its KPIs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Signal:
    """A column of the results and, if it has an offset, a register.

    A `mean` is averaged over the step, and a `state` is sampled at its end. An `input` is known ahead, so a
    controller reads its value for the step that is starting. A `command` may be written.
    """

    name: str
    unit: str
    offset: int | None
    description: str
    kind: Literal["mean", "state", "input", "command"] = "mean"
    choices: tuple[int, ...] = ()
    """The values that an enumerated signal can take. Empty for a continuous signal."""
    in_layout: bool = True
    """Whether it counts in `clock.layout`. False for one that was added to released scenarios, which keep theirs."""

    @property
    def writable(self) -> bool:
        """Whether a controller may write it."""
        return self.kind == "command"

    @property
    def is_input(self) -> bool:
        """Whether it reports an input that is known ahead."""
        return self.kind == "input"


@dataclass(frozen=True)
class Input:
    """A time series that drives a device."""

    name: str
    unit: str
    varies_with: Literal["known", "market", "use", "sun", "air"] = "known"
    """The class of its forecast errors. A `known` input needs no forecast, and `use` is driven by consumption."""
    site_wide: bool = False
    """Whether one series, named `site.NAME`, serves every device."""
    internal: bool = False
    """Whether it is bookkeeping, which the user's forecast table omits."""
    bound: Literal["upper", "lower"] | None = None
    """Set for a limit. Its forecast is its tightest value in each control interval, not its mean."""
    mirrors: str | None = None
    """The key of a timetable that the device follows directly, if this series only reports it."""

    def key(self, device: str) -> str:
        """Return its full name as an input of `device`."""
        return f"{'site' if self.site_wide else device}.{self.name}"


@dataclass(frozen=True)
class Kpi:
    """A KPI that a device type adds to every run that includes it.

    A `figure` and a `penalty` come from the device's `compute_kpis`; a penalty is a cost that is added to
    `adjusted_cost`. A `bill` item comes from its `cost_rates`, and is added to `cost`.
    """

    name: str
    description: str
    kind: Literal["figure", "penalty", "bill"] = "figure"
    combine: Callable[[Sequence[float]], float] = sum
    """Aggregates the devices' values into the site's value."""


FOLLOW = 0
AUTO = 1
MODE = Signal("mode", "", 52, "0 follows `setpoint_kw`; 1 is auto", "command", (FOLLOW, AUTO))

STALE = Signal("stale", "", 98, "1 while a real device's readings are stale", choices=(0, 1))

OUTDOOR_TEMP = Input("outdoor_temp_c", "°C", "air", site_wide=True)
GHI = Input("ghi_w_per_m2", "W/m²", "sun", site_wide=True)
