"""The two rates of a run: plant steps and control intervals."""

from dataclasses import dataclass

import numpy as np

from plant_models.series import DAY_NS, SECOND_NS, Times, Window

HISTORY_NS = 56 * DAY_NS
"""How far back the MPC looks to learn its forecasts."""
CONTINUATION_NS = 2 * DAY_NS
"""The period after a run over which its final state is valued. A large heat store outlasts one day."""


@dataclass(frozen=True)
class Timeline:
    """The time grid of a run. Times are in nanoseconds since the Unix epoch."""

    start_ns: int
    step_ns: int
    steps: int
    steps_per_decision: int
    horizon_intervals: int
    timezone: str

    @property
    def step_s(self) -> float:
        """Return the length of a plant step."""
        return self.step_ns / SECOND_NS

    @property
    def interval_ns(self) -> int:
        """Return the length of a control interval."""
        return self.step_ns * self.steps_per_decision

    @property
    def interval_s(self) -> float:
        """Return the length of a control interval."""
        return self.interval_ns / SECOND_NS

    @property
    def decisions(self) -> int:
        """Return the number of control intervals, counting a last one that the end of the run truncates."""
        return -(-self.steps // self.steps_per_decision)

    @property
    def end_ns(self) -> int:
        """Return the time at which the last step ends."""
        return self.step_start_ns(self.steps)

    @property
    def window(self) -> Window:
        """Return the span of the inputs that the plant and the controller use.

        It starts a day before the run, for persistence forecasts, and ends with the last decision's horizon.
        """
        latest = self.start_ns + (self.decisions - 1 + self.horizon_intervals) * self.interval_ns
        return Window(self.start_ns - DAY_NS, self.start_ns, self.end_ns, latest)

    @property
    def input_window(self) -> Window:
        """Return the span over which inputs are read: `window`, and the days on which the final state is valued."""
        window = self.window
        return window._replace(latest=max(window.latest, self.end_ns + CONTINUATION_NS))

    @property
    def history_window(self) -> Window:
        """Return the span of the inputs' history, which ends where `window` begins."""
        start = self.start_ns - HISTORY_NS
        end = self.window.earliest
        return Window(start, start, end, end)

    def step_start_ns(self, step: int) -> int:
        """Return the time at which a plant step starts."""
        return self.start_ns + step * self.step_ns

    def persistence_lags_days(self) -> Times:
        """Return, for each interval of a horizon, how many days ago its time of day was last fully observed."""
        return -(-np.arange(1, self.horizon_intervals + 1, dtype=np.int64) * self.interval_ns // DAY_NS)

    def step_edges(self) -> Times:
        """Return the boundaries of all plant steps."""
        return self.start_ns + self.step_ns * np.arange(self.steps + 1, dtype=np.int64)

    def interval_edges(self) -> Times:
        """Return the boundaries of all control intervals that any decision's horizon covers."""
        count = self.decisions + self.horizon_intervals
        return self.start_ns + self.interval_ns * np.arange(count, dtype=np.int64)
