"""A shiftable appliance, such as a dryer: a cycle at constant power that runs once in each window, without a break.

The cycle begins when the controller says so or, at the latest, just in time to finish within its window.
Left out: a power that varies over the cycle, and pausing.
"""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from itertools import pairwise
from typing import Annotated, NamedTuple, Self

from pydantic import Field, model_validator

from plant_models.calendar import to_ns
from plant_models.device import ControllableParams, Device
from plant_models.network.path import Port
from plant_models.schema.params import Duration, NonNegative, Zone, format_duration
from plant_models.schema.signals import MODE, Input, Signal
from plant_models.schema.timetable import Pulse, Recurrence, TimeText, sum_pulses
from plant_models.series import DAY_NS, SECOND_NS, Series
from plant_models.site import Site

_SAMPLE_WEEK_NS = to_ns(datetime(2024, 1, 1, tzinfo=UTC))


class CycleWindow(Recurrence):
    """A period within which an appliance runs once, weekly or on one date."""

    earliest: TimeText
    """Earliest start: a local time of day, or a date and time."""
    finish_by: TimeText
    """Latest end. A time of day that is not after `earliest` is on the next day."""

    @property
    def endpoints(self) -> tuple[str, str]:
        """The earliest start and the latest end."""
        return self.earliest, self.finish_by


class ApplianceParams(ControllableParams):
    """An appliance that runs once in each window. In auto mode it starts as the window opens."""

    power_kw: NonNegative
    """Power that the appliance draws throughout a cycle."""
    duration: Duration
    """Length of a cycle."""
    windows: Annotated[list[CycleWindow], Field(min_length=1)]
    """Periods in each of which the appliance runs once. Unless it is started, it starts by itself just in time."""
    timezone: Zone | None = None
    """Time zone of the windows. Default: the site's."""

    @model_validator(mode="after")
    def _check_windows(self) -> Self:
        # One week shows every weekly window. Each dated one is checked against the windows around it.
        periods = [(_SAMPLE_WEEK_NS, _SAMPLE_WEEK_NS + 8 * DAY_NS)]
        periods += [span for window in self.windows if (span := window.dated_span("UTC"))]
        for period in periods:
            spans = sorted(
                (start, end, " to ".join(window.endpoints))
                for window in self.windows
                for start, end in window.occurrences(*period, "UTC")
            )
            for start, end, text in spans:
                if end - start < round(self.duration * SECOND_NS):
                    duration = format_duration(self.duration)
                    raise ValueError(
                        f"the window {text} is shorter than the duration of {duration}; widen it"
                    )
            for (_, end, text), (next_start, _, next_text) in pairwise(spans):
                if next_start < end:
                    raise ValueError(f"the windows {text} and {next_text} overlap; move one of them")
        return self


class StartWindow(NamedTuple):
    """One occurrence of a window, in nanoseconds since the Unix epoch."""

    earliest_start: int
    latest_start: int
    end: int


class Appliance(Device[ApplianceParams]):
    """A shiftable appliance. `ApplianceStage` runs its cycles."""

    kind = "appliance"
    Params = ApplianceParams
    signals = (
        Signal("power_kw", "kW", 0, "Power drawn"),
        Signal("remaining_h", "h", 2, "Time left of the running cycle", "state"),
        Signal("started", "", 4, "1 from the start of a cycle until its window closes", "state", (0, 1)),
        Signal("window_open", "", 6, "Fraction of the step that lies within a window", "input"),
        Signal("start", "", 50, "While it is 1, an open window's cycle starts", "command", (0, 1)),
        MODE,
    )
    inputs = (Input("window_open", "1", mirrors="windows"), Input("run_start_s", "s", internal=True))

    @property
    def port(self) -> Port:
        """Its connection to the network."""
        p = self.params
        return Port("consumes", p.power_kw, {"ac": 1}, p.converter, p.wire_ohm)

    @property
    def duration_ns(self) -> int:
        """The length of a cycle."""
        return round(self.params.duration * SECOND_NS)

    def start_windows(self, start: int, end: int, zone: str | None = None) -> list[StartWindow]:
        """Return, in order, the windows in which a cycle can start at some time from `start` until before `end`.

        If a daylight saving change makes a window too short, its cycle starts as it opens.
        """
        zone = self.params.timezone or zone or "UTC"
        windows = sorted(
            StartWindow(opens, max(closes - self.duration_ns, opens), closes)
            for window in self.params.windows
            for opens, closes in window.occurrences(start, end, zone)
        )
        return [window for window in windows if window.latest_start >= start]

    def build_inputs(self, profiles: dict[str, Series], site: Site) -> dict[str, Series]:
        """Return when a window is open, and the start of the run. A window that is too far gone by then is skipped."""
        earliest, start, _, latest = site.window
        pulses = [
            Pulse(opens, closes, 1.0) for opens, _, closes in self.start_windows(start, latest, site.timezone)
        ]
        return {
            "window_open": sum_pulses(pulses, earliest, latest),
            "run_start_s": Series.constant(start / SECOND_NS, earliest, latest),
        }

    def with_defaults(self, inputs: Mapping[str, Series], site: Site) -> Self:
        """Return the appliance with its time zone filled in."""
        return self.with_params(timezone=self.params.timezone or site.timezone)

    def warnings(self, inputs: Mapping[str, Series], horizon_s: float) -> Iterator[tuple[str, str]]:
        """Warn of an appliance that never runs."""
        if not inputs["window_open"].values.any():
            yield "windows", "none lies within the run, so the appliance never runs. Check their dates"

    def initial_signals(self) -> dict[str, float]:
        """Return the state of an appliance that has not started."""
        return {"remaining_h": 0.0, "started": 0.0}
