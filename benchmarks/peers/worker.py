"""A tool in a process of its own, which does a round whenever it is asked, so that tools can take turns."""

import importlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

CHECKOUT = Path(__file__).parents[2]
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


class Unmeasured(Exception):
    """A row cannot be measured. The message says why."""


class Task(NamedTuple):
    """A generator of rounds in `tools`, and where it runs."""

    python: str | Path
    function: str
    """As `MODULE:FUNCTION [ARGUMENT...]`."""
    checkout: Path = CHECKOUT


class Worker:
    def __init__(self, python: str | Path, task: str, stack: ExitStack, checkout: Path = CHECKOUT) -> None:
        """Start a `Task`. `stack` ends its process."""
        self._task = task
        self._log = stack.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
        self._process = stack.enter_context(
            subprocess.Popen(
                [python, "-m", "benchmarks.peers.worker", *task.split()],
                cwd=checkout,
                env=os.environ | ONE_THREAD,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                text=True,
            )
        )

    def round(self, message: Any = None) -> Any:
        """Send the generator a message, and return what it yields next."""
        print(json.dumps(message), file=self._process.stdin, flush=True)
        if line := self._process.stdout.readline():
            return json.loads(line)
        self._log.seek(0)
        raise Unmeasured(f"{self._task} failed:\n{self._log.read()[-2000:]}")


def in_turns(tasks: Mapping[str, Task], rounds: int) -> dict[str, list[Any]]:
    """Each task's rounds, by its name. Only one works at a time, and all see much the same load on the machine."""
    with ExitStack() as stack:
        workers = {
            name: Worker(task.python, task.function, stack, task.checkout) for name, task in tasks.items()
        }
        results: dict[str, list[Any]] = {name: [] for name in tasks}
        for _ in range(rounds):
            for name, worker in workers.items():
                results[name].append(worker.round())
    return results


def serve(task: str, *arguments: str) -> None:
    # What a tool prints, also from C, goes to the log.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    module, function = task.split(":")
    rounds = None
    for line in sys.stdin:
        rounds = rounds or getattr(importlib.import_module(f"benchmarks.peers.tools.{module}"), function)(
            *arguments
        )
        print(json.dumps(rounds.send(json.loads(line))), file=answers, flush=True)


if __name__ == "__main__":
    serve(*sys.argv[1:])
