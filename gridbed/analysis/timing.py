"""Removes the controller's latency from a recorded run's writes, or reproduces it in a rerun."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sim.engine.controller_runner import ControllerRunner
from sim.engine.link import Link
from sim.engine.recorder import Action, JournalEntry


@dataclass(frozen=True)
class ControlCycle:
    """A controller's writes up to its acknowledgement of one decision, which is None after the last."""

    writes: list[JournalEntry]
    decision: int | None = None
    read_step: int = 0
    """The plant step whose readings the controller had."""


def split_into_cycles(writes: Sequence[JournalEntry], steps_per_decision: int) -> Iterator[ControlCycle]:
    """Group a journal's writes into control cycles, by the acknowledgements among them."""
    pending: list[JournalEntry] = []
    last_decision = 0
    read_step = None
    for write in writes:
        if write.action == Action.CLIENT_READ:
            read_step = int(write.values["clock.step"])
        elif write.action == Action.ACK:
            decision = int(write.values["clock.ack"])
            first_step = (decision - 1) * steps_per_decision
            if decision > last_decision and first_step <= write.step:
                yield ControlCycle(pending, decision, max(read_step or 0, first_step))
                pending = []
                last_decision = decision
                read_step = None
        elif write.action in (Action.WRITE, Action.DIRECT_WRITE, Action.REPEAT, Action.WATCHDOG):
            pending.append(write)
    yield ControlCycle(pending)


def without_delays(cycles: Sequence[ControlCycle], steps_per_decision: int) -> list[JournalEntry]:
    """Return the same writes in the same order, as if each decision had taken no time."""
    moved: list[JournalEntry] = []
    for cycle in cycles:
        first_step = (cycle.decision - 1) * steps_per_decision if cycle.decision else None
        for write in cycle.writes:
            step = write.step if first_step is None else min(write.step, first_step)
            moved.append(write._replace(step=max(step, moved[-1].step if moved else 0)))
    return moved


class _Read(NamedTuple):
    """A controller's reading of the plant for a decision."""

    decision: int
    earlier_writes: int
    """How many of the run's writes the plant had received by then."""


class _RecordedWrite(NamedTuple):
    entry: JournalEntry
    decision: int | None
    """The decision whose commands it carries. None for a repeat of earlier ones."""


class RecordedTimingPort:
    """Reruns a controller with a run's timing: the same read and write steps, and the same missed decisions."""

    def __init__(
        self, controller: ControllerRunner, cycles: Sequence[ControlCycle], arms_watchdog: bool
    ) -> None:
        self._controller = controller
        self._arms_watchdog = arms_watchdog
        self._latest_commands: dict[str, float] = {}
        self._decided: dict[int, dict[str, float]] = {}
        self._reads: dict[int, list[_Read]] = defaultdict(list)
        self._sent_count = 0
        self._writes: deque[_RecordedWrite] = deque()
        for cycle in cycles:
            self._schedule(cycle)
        self.block_starts = sorted({0, *self._reads})
        self._next_start = dict(zip(self.block_starts, [*self.block_starts[1:], math.inf], strict=True))

    def _schedule(self, cycle: ControlCycle) -> None:
        """Queue a cycle. A signal's last write in a cycle carries the decision; those before it were repeats."""
        last = {
            name: write for write in cycle.writes if write.action == Action.WRITE for name in write.values
        }
        earlier_writes = len(self._writes)
        has_read = False
        for write in cycle.writes:
            is_new = write.step >= cycle.read_step and any(last.get(name) is write for name in write.values)
            self._writes.append(_RecordedWrite(write, cycle.decision if is_new else None))
            has_read = has_read or is_new or write.step > cycle.read_step
            if not has_read:
                earlier_writes += 1
        if cycle.decision:
            self._reads[cycle.read_step].append(_Read(cycle.decision, earlier_writes))

    def exchange(self, step: int, link: Link) -> None:
        """Decide if the controller read at this step, and queue the writes until its next reading."""
        if step == 0 and self._arms_watchdog:
            link.arm_watchdog()
        # A client reads back its commands as soon as the plant has them, even before they take effect.
        pending: dict[str, float] = {}
        for read in self._reads.get(step, ()):
            while self._sent_count < read.earlier_writes:
                write = self._send_next(step, link)
                if write.step > step and write.action != Action.REPEAT:
                    pending |= {name: float(np.float32(value)) for name, value in write.values.items()}
            # This has no effect of its own, but first carries out the writes that are due at this step.
            link.apply(Action.CLIENT_READ, {})
            self._decided[read.decision] = self._controller.decide(read.decision, link.readings() | pending)
        while self._writes and self._writes[0].entry.step < self._next_start[step]:
            self._send_next(step, link)

    def _send_next(self, step: int, link: Link) -> JournalEntry:
        """Schedule the next recorded write on the link, with the rerun's values, and return it."""
        write, decision_carried = self._writes.popleft()
        self._sent_count += 1
        if write.action == Action.WRITE:
            latest = self._latest_commands
            new = self._decided.get(decision_carried or 0, {})
            latest |= {name: new[name] for name in write.values if name in new}
            write = write._replace(values={name: latest[name] for name in write.values if name in latest})
        link.apply_at(max(write.step, step), write.action, write.values)
        return write

    def finish(self, link: Link) -> None:
        """Do nothing, since no connection is open."""
