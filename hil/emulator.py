"""The emulated controller's process: a child of the plant that never outlives it."""

import json
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

from sim.engine.child_process import kill_child, start_child
from sim.engine.recorder import Recorder
from sim.engine.stop_token import StopToken

_EXIT_BAD_INPUT = 2
_EVENT_PREFIX = "\x1egridbed-event "


def forward_event(kind: str, message: str, step: int) -> None:
    """In the child: send an event through standard output, for the plant to record."""
    print(_EVENT_PREFIX + json.dumps([kind, message, step]), flush=True)


class EmulatorProcess:
    """Starts the child, records its events, and stops the run if it exits. Leaving the context kills it."""

    def __init__(self, command: Sequence[str], recorder: Recorder, stop: StopToken) -> None:
        self._recorder = recorder
        self._stop = stop
        self._process = start_child(command)
        self._output_thread = threading.Thread(target=self._relay_output, name="emulator output", daemon=True)
        self._output_thread.start()
        # A second thread, because a process that the child starts may hold its output open.
        threading.Thread(target=self._stop_run_on_exit, name="emulator exit", daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        kill_child(self._process)

    @property
    def rejected_input(self) -> bool:
        """Whether the child has exited because of bad input."""
        return self._process.returncode == _EXIT_BAD_INPUT

    def wait_for_exit(self) -> None:
        """Give the child a few seconds to see that the run is over, and to send its last events."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(timeout=3)
        self._output_thread.join(timeout=0.5)

    def _relay_output(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                printed, prefix, event = line.partition(_EVENT_PREFIX)
                sys.stderr.write(printed)
                if prefix:
                    self._recorder.log(*json.loads(event))

    def _stop_run_on_exit(self) -> None:
        status = self._process.wait()
        self._stop.request(f"the emulated controller ended early, with exit status {status}")
