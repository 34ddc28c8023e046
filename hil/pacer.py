"""Real-time pacing: plant steps start on absolute deadlines, so that lateness never accumulates.

The clock is `perf_counter`, since `monotonic` ticks at 15.6 ms on Windows before Python 3.13.
"""

import gc
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from sim.engine.recorder import Recorder

_BUSY_WAIT_S = 0.0004
_POLL_INTERVAL_S = 0.05
_MAX_LATENESS_S = 1.0


@contextmanager
def low_latency_runtime() -> Iterator[None]:
    """Shorten the two delays that Python itself causes: waiting for the GIL, and a full garbage collection."""
    switch_interval_s = sys.getswitchinterval()
    sys.setswitchinterval(0.0003)
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(switch_interval_s)


@dataclass
class _Overrun:
    """Consecutive steps that missed their deadlines."""

    first_step: int
    started_at: float
    max_lateness_s: float = 0.0


class Pacer:
    """Waits for each step's deadline, and records its lateness.

    No step is ever skipped: after a delay, steps follow at once until they are on time again.
    """

    def __init__(self, recorder: Recorder, speed: float) -> None:
        self._recorder = recorder
        self._speed = speed
        self._period_s = recorder.timeline.step_s / speed
        self._started_at = time.perf_counter()
        self._overrun: _Overrun | None = None
        self._has_warned = False

    def start(self, step: int = 0) -> None:
        """Make the present the deadline of a step."""
        self._started_at = time.perf_counter() - step * self._period_s

    def postpone(self, seconds: float) -> None:
        """Move every later deadline by the length of a pause."""
        self._started_at += seconds
        if self._overrun:
            self._overrun.started_at += seconds

    def sleep_until_near(self, step: int, poll: Callable[[], None]) -> None:
        """Sleep until just before a step's deadline, and call `poll` while that is far off. It may postpone."""
        while (remaining_s := self._deadline(step) - time.perf_counter()) > _BUSY_WAIT_S:
            time.sleep(min(remaining_s - _BUSY_WAIT_S, _POLL_INTERVAL_S))
            if remaining_s > 2 * _POLL_INTERVAL_S:
                poll()

    def busy_wait(self, step: int) -> None:
        """Wait out the rest of the time to a step's deadline, which is more exact than sleeping."""
        deadline = self._deadline(step)
        while time.perf_counter() < deadline:
            pass

    def _deadline(self, step: int) -> float:
        return self._started_at + step * self._period_s

    def record_lateness(self, step: int) -> None:
        """Record how late a step starts. It misses its deadline at a whole period, or at a second."""
        now = time.perf_counter()
        lateness_s = now - self._deadline(step)
        assert self._recorder.lateness_s is not None
        self._recorder.lateness_s[step] = lateness_s
        if lateness_s < min(self._period_s, _MAX_LATENESS_S):
            self.end_overrun(step)
            return

        if self._overrun is None:
            self._overrun = _Overrun(step, now)
        overrun = self._overrun
        overrun.max_lateness_s = max(overrun.max_lateness_s, lateness_s)
        late_steps = step - overrun.first_step
        actual_speed = late_steps * self._recorder.timeline.step_s / max(now - overrun.started_at, 1e-9)
        if not self._has_warned and late_steps > 10 and lateness_s > 0.25 and actual_speed < self._speed:
            self._has_warned = True
            self._recorder.log(
                "too_slow",
                f"this machine cannot keep speed {self._speed:,.10g}, only about {actual_speed:,.0f}. "
                "The run goes on behind its deadlines. Lower --speed, or lengthen time.step",
            )

    def end_overrun(self, step: int) -> None:
        """Record one event for the missed deadlines just before `step`, if there were any."""
        overrun = self._overrun
        if overrun is None:
            return
        count = step - overrun.first_step
        steps = "a step" if count == 1 else f"{count:,} steps in a row"
        message = f"{steps} began late, by up to {overrun.max_lateness_s * 1000:,.1f} ms"
        self._recorder.log("missed_deadline", message, overrun.first_step)
        self._overrun = None
