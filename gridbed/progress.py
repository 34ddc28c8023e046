"""Progress of long jobs, and the events of a run as they happen. Both go to standard error."""

import logging
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import Self

from tqdm import tqdm

logger = logging.getLogger(__name__)

_MAX_EVENTS_PER_KIND = 5
_BAR_DELAY_S = 1.5
_REDRAW_INTERVAL_S = 0.2
_LOG_INTERVAL_S = 5.0
_LOG_INTERVAL_SHARE = 0.1
_BAR_FORMAT = "[{bar:30}] {percentage:3.0f}% of {total:,} {unit}, {remaining} left"


class Tqdm(tqdm):
    """tqdm without its monitor thread, which would compete with a paced plant, and without a process lock."""

    monitor_interval = 0


Tqdm.set_lock(threading.RLock())


class ProgressBar:
    """A progress bar that appears once a job proves long. Call it with the count done so far.

    Where standard error is not a terminal, it logs a line at most every 5 s and every 10 %.
    """

    def __init__(self, total: int, unit: str = "steps") -> None:
        self._total = total
        self._unit = unit
        self._is_terminal = sys.stderr.isatty()
        self._bar: Tqdm | None = None
        self._started_at: float | None = None
        self._initial_count = 0
        self._logged_at = 0.0
        self._logged_count = 0

    def __call__(self, done: int) -> None:
        # Timing starts at the first progress, since what comes before is waiting.
        if not done:
            return
        if self._is_terminal:
            self._draw(done)
        else:
            self._log(done)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Remove the bar from the terminal."""
        if self._bar is not None:
            self._bar.close()

    def _draw(self, done: int) -> None:
        if self._bar is None:
            self._bar = Tqdm(
                total=self._total,
                initial=done,
                unit=self._unit,
                bar_format=_BAR_FORMAT,
                ascii="-#",
                delay=_BAR_DELAY_S,
                mininterval=_REDRAW_INTERVAL_S,
                miniters=1,
                leave=False,
            )
        self._bar.update(done - self._bar.n)

    def _log(self, done: int) -> None:
        now = time.monotonic()
        if self._started_at is None:
            self._started_at = self._logged_at = now
            self._initial_count = done
        if now - self._logged_at < _LOG_INTERVAL_S:
            return
        if done <= self._logged_count + _LOG_INTERVAL_SHARE * self._total:
            return
        self._logged_at = now
        self._logged_count = done
        elapsed_s = now - self._started_at
        logger.info(
            Tqdm.format_meter(
                done,
                self._total,
                elapsed_s,
                unit=self._unit,
                ascii="-#",
                bar_format=_BAR_FORMAT,
                initial=self._initial_count,
            )
        )


class StageProgress:
    """Shows the present stage of a job whose number of stages is unknown, once the whole job proves long.

    A thread redraws it, so that it also shows during a long solve. Where standard error is no terminal, it logs a
    line every 5 s or, in a long job, every 10 % of the time so far.
    """

    def __init__(self) -> None:
        self._stage = ""
        self._total = 0
        self._done = 0
        self._started_at = time.monotonic()
        self._finished = threading.Event()
        self._thread = threading.Thread(target=self._draw if sys.stderr.isatty() else self._log, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.set()
        self._thread.join()

    def start_stage(self, name: str, steps: int) -> Callable[[int], None]:
        """Begin a stage, and return the callback for the number of its steps that are done."""
        self._done = 0
        self._total = steps
        self._stage = name
        return self._advance

    def _advance(self, done: int) -> None:
        self._done = done

    def _elapsed_s(self) -> float:
        return time.monotonic() - self._started_at

    def _status(self) -> str:
        elapsed = f"{Tqdm.format_interval(self._elapsed_s())} elapsed"
        if not self._stage:
            return elapsed
        return f"{self._stage}: {self._done:,} of {self._total:,} steps, {elapsed}"

    def _draw(self) -> None:
        if self._finished.wait(_BAR_DELAY_S):
            return
        with Tqdm(desc=self._status(), bar_format="{desc}", leave=False) as line:
            while not self._finished.wait(_REDRAW_INTERVAL_S):
                line.set_description_str(self._status())

    def _log(self) -> None:
        while not self._finished.wait(max(_LOG_INTERVAL_S, _LOG_INTERVAL_SHARE * self._elapsed_s())):
            logger.info(self._status())


class EventLogger:
    """Logs the first few events of each kind, with their local time."""

    def __init__(self, timezone: str) -> None:
        self._timezone = timezone
        self._counts = Counter[str]()

    def __call__(self, event: tuple[int, str, str]) -> None:
        from controllers.plan_messages import PLAN_EVENT
        from plant_models.calendar import format_local_time

        time_ns, kind, message = event
        # Whoever watches the terminal must learn of every action of an operator.
        if kind != "operator":
            self._counts[kind] += 1
        # The caller reports an interruption itself.
        if kind in ("interrupted", PLAN_EVENT) or self._counts[kind] > _MAX_EVENTS_PER_KIND:
            return
        if self._counts[kind] == _MAX_EVENTS_PER_KIND:
            message += " (no more of these are shown)"
        logger.info("%s %s: %s", format_local_time(time_ns, self._timezone), kind, message)
