"""Continues an interrupted served run in its own folder.

No state is saved for this. The plant is rebuilt by replaying the journal, which must give the recorded steps bit
for bit, and then the run's new port takes over.
"""

import sqlite3
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from plant_models.series import SECOND_NS, Array
from sim.engine.link import ControllerPort, Link
from sim.engine.recorder import Action, JournalEntry, Recorder
from sim.errors import InputError
from sim.formatting import format_key, format_value
from sim.replay import ReplayPort
from sim.results import folder as files
from sim.results.journal import prepare_to_resume, read_journal, read_signal_names, read_writes
from sim.results.manifest import MANIFEST
from sim.results.reader import CRASHED, open_scenario, read_meta
from sim.results.run import RunMetadata, merge_metadata
from sim.scenario.scenario import Scenario

RESUMED_EVENT = "resumed"

_MAX_DIFFERENCES_LISTED = 5
_CLOSING_KEYS = ("reason", "timing", "steps", "events", "operator_actions")


def died_before_starting(folder: Path) -> bool:
    """Return whether a run's process died while it set up this folder, before there was anything to resume."""
    if (folder / files.META).exists() or not (folder / files.LOCK).exists() or files.is_being_written(folder):
        return False
    own_files = {*files.DATA_FILES, files.LOCK, MANIFEST}
    return all(path.name in own_files or path.name.startswith(".") for path in folder.iterdir())


def open_interrupted(folder: Path) -> tuple[RunMetadata, Scenario]:
    """Return a run's metadata and the scenario that it started with. Raise `InputError` unless it can be resumed."""
    if files.is_being_written(folder):
        raise InputError(f"{folder} is still running. To continue after a pause: gridbed operate DIR resume")
    meta, scenario = open_scenario(folder)
    if meta["status"] == "complete":
        raise InputError(f"{folder} is complete, so there is nothing to resume")
    if meta["mode"] == "offline":
        raise InputError(f"{folder} holds an offline run; only a served run can be resumed. Run it again")
    if not (folder / files.JOURNAL).exists():
        raise InputError(f"{folder} has no {files.JOURNAL} to resume from. Copy the whole folder")
    return meta, scenario


def check_same_scenario(given: Scenario, stored: Scenario, folder: Path) -> None:
    """Raise `InputError` unless a scenario is the one with which the run in a folder was started."""
    # A real battery's initial SOC is what was measured.
    ignored: set[tuple[str, ...]] = {("devices", device.name, "soc_initial") for device in stored.hardware}
    if given.timeline.start_ns // SECOND_NS == stored.timeline.start_ns // SECOND_NS:
        ignored.add(("time", "start"))
    differences = [
        f"{format_key(key)} is {format_value(new)} here, but was {format_value(old)}"
        for key, new, old in _differences(given.resolved(), stored.resolved())
        if key not in ignored
    ]
    if not differences:
        old_hashes = set(stored.provenance.sha256.values())
        differences = [
            f"{file} has changed"
            for file, digest in given.provenance.sha256.items()
            if digest not in old_hashes
        ]
    if differences:
        raise InputError(
            f"{folder} was started with another scenario: {'; '.join(differences[:_MAX_DIFFERENCES_LISTED])}. "
            "Repeat the command that started it, and add --resume"
        )


def _differences(
    new: Mapping[str, Any], old: Mapping[str, Any], parent: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], Any, Any]]:
    """Yield the key and both values of each leaf in which two tables differ."""
    for name in {**old, **new}:
        new_value = new.get(name, "absent")
        old_value = old.get(name, "absent")
        if isinstance(new_value, dict) and isinstance(old_value, dict):
            yield from _differences(new_value, old_value, (*parent, name))
        elif new_value != old_value:
            yield (*parent, name), new_value, old_value


class Resumption:
    """The earlier part of a run that is being resumed."""

    def __init__(self, folder: Path, recorder: Recorder) -> None:
        """Restore an empty recorder from the folder's journal."""
        self._journal = folder / files.JOURNAL
        self._recorder = recorder
        self._meta = read_meta(folder)
        try:
            if read_signal_names(self._journal) != recorder.names:
                raise InputError(
                    f"{folder} has the signals of another version of gridbed; resume it with that"
                )
            read_journal(self._journal, recorder)
            self._entries = read_writes(self._journal)
        except sqlite3.Error as error:
            raise InputError(f"{self._journal} cannot be read ({error}). Copy the whole folder") from None
        self._saved = recorder.table[:, : recorder.steps].copy()
        self._port: ResumingPort | None = None
        recorder.restored_settings = {
            # SQLite stores NaN as NULL.
            name: np.nan if value is None else value
            for entry in self._entries
            if entry.action == Action.SETTING
            for name, value in entry.values.items()
        }

        self._live_step = recorder.steps
        if not recorder.is_paced:
            # In lock-step a controller has no say until the next decision.
            timeline = recorder.timeline
            steps_to_decision = -recorder.steps % timeline.steps_per_decision
            self._live_step = min(recorder.steps + steps_to_decision, timeline.steps)
        recorder.operator_actions = [
            action._replace(step=min(action.step, self._live_step)) for action in recorder.operator_actions
        ]

    @property
    def was_under_control(self) -> bool:
        """Whether devices were following a controller's writes, and not their fallback."""
        actions = [entry.action for entry in self._entries if entry.action in (Action.WRITE, Action.WATCHDOG)]
        return actions[-1:] == [Action.WRITE]

    def metadata(self, new: RunMetadata) -> RunMetadata:
        """Return the start of `run.json` for the whole run, given that of the new process."""
        earlier = {key: value for key, value in self._meta.items() if key not in _CLOSING_KEYS}
        resumed_at = [*self._meta.get("resumed_at_steps", []), self._live_step]
        meta = merge_metadata(RunMetadata(), {**earlier, **new, "resumed_at_steps": resumed_at})
        if new["controller"] != self._meta["controller"]:
            meta["controller"] = f"{self._meta['controller']}, then {new['controller']}"
        return meta

    def port(self, live: ControllerPort) -> ControllerPort:
        """Rewind the recorder, and return the port that replays the journal before `live` takes over."""
        recorder = self._recorder
        prepare_to_resume(self._journal, recorder, self._live_step)
        cause = self._meta.get("reason", CRASHED["reason"])
        recorder.log(RESUMED_EVENT, f"the run continues from its journal ({cause})", self._live_step)
        self._port = ResumingPort(self._entries, self._saved, self._live_step, live, recorder)
        recorder.steps = 0
        return self._port

    def close(self) -> None:
        """Put the saved steps back if the run has ended before they were all reproduced, so that none is lost."""
        if self._port and not self._port.is_verified:
            self._recorder.steps = self._saved.shape[1]
            self._recorder.table[:, : self._recorder.steps] = self._saved


class ResumingPort:
    """The `ControllerPort` that replays a journal up to `live_step`, and is another port from there on."""

    def __init__(
        self,
        entries: Sequence[JournalEntry],
        saved: Array,
        live_step: int,
        live: ControllerPort,
        recorder: Recorder,
    ) -> None:
        """`saved` is the recorded table, which the replay must reproduce."""
        self.is_verified = False
        self._saved = saved
        self._live_step = live_step
        self._live = live
        self._recorder = recorder
        due = [entry._replace(step=live_step) if entry.step > live_step else entry for entry in entries]
        self._replay = ReplayPort(due, live_step, arm_watchdog=not recorder.is_paced)
        replay_starts = sorted({*self._replay.block_starts, saved.shape[1]} - {live_step})
        live_starts = live.block_starts
        self.block_starts = [*replay_starts, *live_starts[bisect_left(live_starts, live_step) :]]

    def exchange(self, step: int, link: Link) -> None:
        """Replay the journal, or pass the exchange on once the saved steps are verified."""
        self._verify_if_due()
        self._replay.exchange(step, link)
        if step >= self._live_step:
            self._live.exchange(step, link)

    def finish(self, link: Link) -> None:
        """Let the live port finish."""
        self._verify_if_due()
        self._live.finish(link)

    def _verify_if_due(self) -> None:
        steps = self._saved.shape[1]
        if self.is_verified or self._recorder.steps < steps:
            return
        replayed = self._recorder.table[:, :steps]
        differs = (replayed != self._saved) & ~(np.isnan(replayed) & np.isnan(self._saved))
        if differs.any():
            step, row = np.argwhere(differs.T)[0]
            raise InputError(
                f"the run cannot be resumed: its journal gives another {self._recorder.names[row]} at step {step:,} "
                "than was recorded. Resume it on the machine and with the versions that started it"
            )
        self.is_verified = True
