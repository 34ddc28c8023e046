"""Detects a client whose control cycle is much faster than the plant's step."""

from collections.abc import Hashable
from dataclasses import dataclass

from controllers.interface import EventLog
from plant_models.schema.params import format_duration

_MIN_CYCLES_PER_STEP = 5
# A burst of requests is not a cycle.
_MIN_CYCLES = 5
_MIN_WINDOW_S = 0.5
_MAX_TRACKED_REQUESTS = 1000


@dataclass
class _Window:
    started_at: float
    cycles: int = 0


class CycleMonitor:
    """Measures the period at which each request repeats, and logs one event if it is far below the step.

    Such a client sees no response to its writes for many cycles, so a feedback controller overcorrects.
    """

    def __init__(self, step_s: float, speed: float, log: EventLog) -> None:
        self._step_s = step_s
        self._speed = speed
        self._log = log
        self._windows: dict[Hashable, _Window] = {}
        self._has_warned = False

    def note_request(self, request: Hashable, client: str, now_s: float) -> None:
        """Count a request. `request` is equal for each repetition, on whichever connection it arrives."""
        if self._has_warned:
            return
        window = self._windows.get(request)
        if window is None:
            if len(self._windows) < _MAX_TRACKED_REQUESTS:
                self._windows[request] = _Window(now_s)
            return
        window.cycles += 1
        elapsed_s = now_s - window.started_at
        if window.cycles < _MIN_CYCLES or elapsed_s < _MIN_WINDOW_S:
            return
        self._windows[request] = _Window(now_s)
        cycle_s = elapsed_s / window.cycles
        cycles_per_step = self._step_s / self._speed / cycle_s
        if cycles_per_step >= _MIN_CYCLES_PER_STEP:
            self._has_warned = True
            self._log(
                "fast_client",
                f"{client} has a cycle of about {cycle_s:.2g} s, much faster than the plant's step of "
                f"{format_duration(self._step_s)}: its readings change only every {cycles_per_step:,.0f} cycles, "
                "which can make a sound controller oscillate. Shorten time.step, as ems-realtime does, "
                "or slow the client",
            )
