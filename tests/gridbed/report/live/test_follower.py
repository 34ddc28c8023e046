"""A folder through its life, with a journal that the test writes step by step."""

import json
import shutil
import sqlite3
from contextlib import ExitStack, closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridbed.report.kit.time_plots import Line, Panel, crop_panel
from gridbed.report.live import view
from gridbed.report.live.follower import Follower, ReadLimits
from sim.engine.recorder import JournalEntry, Recorder
from sim.results import folder as files
from sim.results.journal import Journal
from sim.results.run import build_run, run_metadata
from sim.runner import RunOptions, run_offline
from tests.lab import wait_until
from tests.scenarios import BATTERY, LOAD, scenario


class Writer(ExitStack):
    """Leaves its folder as a process that dies would. Every signal's value is its step's number."""

    def __init__(self, folder, settings=None):
        super().__init__()
        site = scenario({"house": LOAD, "battery": BATTERY}, settings)
        self.record = Recorder(site, paced=True)
        self.path = folder / files.JOURNAL
        self.enter_context(files.claim_folder(folder, force=True))
        files.write_inputs(folder, site.inputs)
        self.enter_context(closing(Journal(self.path, self.record, pytest.fail)))
        files.write_results(
            folder, build_run(self.record, site, run_metadata(site, "paced", "outside"), folder)
        )
        self.record.live_status = lambda: {"values": {"clock.state": 1, "battery.soc": 0.25}, "clients": []}

    def step(self, count):
        numbers = np.arange(self.record.steps, self.record.steps + count)
        self.record.append(dict.fromkeys(self.record.names, numbers), count)
        with closing(sqlite3.connect(self.path)) as database:
            kept = "SELECT sum(count) FROM steps"
            wait_until(lambda: database.execute(kept).fetchall()[0][0] == self.record.steps)


def rendered(follower, part="status"):
    return view.page_state(follower.poll())["parts"][part]


def offline(folder, kw):
    run_offline(scenario({"house": LOAD | {"power_kw": kw}}), options=RunOptions(folder, force=True))


def test_before_during_after_a_crash_and_after_a_new_run(tmp_path):
    folder = tmp_path / "run"
    follower = Follower(folder)
    assert "Waiting for a run" in rendered(follower)
    assert not folder.exists()
    with Writer(folder) as writer:
        writer.step(3)
        assert "Running: 3 of 96 steps, at 2025-01-15 00:45 UTC" in rendered(follower)
        writer.record.log("watchdog", "<b>")
        writer.record.add_journal_entry(JournalEntry(3, 0.0, "plc", "write", {"battery.mode": 1}))
        writer.record.responses.append((1, 0.5))
        writer.step(4)
        first = follower.poll()
        assert first.run.timeseries["battery.soc"].tolist() == list(range(7))
        assert "<td>&lt;b&gt;</td>" in rendered(follower, "Events")
        assert "1 watchdog" in rendered(follower, "Events")
        assert "500 ms" in rendered(follower, "Lateness")
        assert '<code>battery.soc</code></td><td class="number">0.25<' in rendered(follower, "Registers")
        assert first.last_writes["battery.mode"].client == "plc"
    assert "Interrupted after 7 of 96 steps: its process ended" in rendered(follower)

    offline(folder, 2.5)
    assert "Finished" in rendered(follower)
    assert '<code>house.power_kw</code></td><td class="number">2.5<' in rendered(follower, "Registers")
    assert follower.poll().run_id != first.run_id
    shutil.rmtree(folder)
    assert "Waiting for a run" in rendered(follower)


def test_it_reads_only_what_is_new_and_catches_up_in_pieces(tmp_path):
    follower = Follower(tmp_path, ReadLimits(blocks_per_query=2, seconds_per_poll=-1))
    with Writer(tmp_path) as writer:
        for _ in range(3):
            writer.step(2)
        assert "Reading the journal, at 4 of" in rendered(follower)
        with closing(sqlite3.connect(writer.path)) as database, database:
            database.execute("UPDATE steps SET signals = 'corrupt' WHERE first < 4")
        assert follower.poll().run.timeseries["house.power_kw"].tolist() == list(range(6))


def test_days_of_steps_make_a_small_answer_and_a_zoom_has_every_step(tmp_path):
    with Writer(tmp_path, {"time.duration": "3d", "time.step": "1s"}) as writer:
        writer.step(250_000)
        snapshot = Follower(tmp_path).poll()
    whole = view.page_state(snapshot)
    start = writer.record.timeline.start_ns
    assert len(json.dumps(whole)) < 300_000
    assert whole["plots"]["bucket"] == 250_000
    assert view.page_state(snapshot, cached_key=whole["plots"]["key"])["plots"]["html"] is None
    close = view.page_state(
        snapshot, view.TimeRange(start + 10**14, start + 10**14 + 10**12), whole["plots"]["key"]
    )["plots"]
    assert (close["bucket"], close["range"]) == (0, whole["plots"]["range"])
    assert '"step":1000.0' in close["html"]


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=80), st.integers(0, 79), st.sampled_from([1, 2, 6]))
def test_a_window_loses_no_peak(values, first, bucket_size):
    first %= len(values)
    (line,) = crop_panel(
        Panel("", "", [Line("", 0, 10, np.array(values))]), first * 10, 800, bucket_size
    ).lines
    assert line.start_ns <= first * 10
    assert line.end_ns >= len(values) * 10
    assert line.values.min() <= min(values[first:])
    assert line.values.max() >= max(values[first:])
    assert set(line.values) <= set(values)


def test_in_a_folder_of_runs_it_follows_the_latest(tmp_path):
    follower = Follower(tmp_path)
    for name in "ba":
        offline(tmp_path / name, 1)
        assert follower.poll().folder == tmp_path / name


@pytest.mark.parametrize(
    "text", ["", "[]", '{"status": "running", "format": 1}', '{"status": "running", "format": 9}']
)
def test_a_damaged_folder_is_named_and_then_recovers(tmp_path, text):
    (tmp_path / files.META).write_text(text, encoding="utf-8")
    follower = Follower(tmp_path)
    assert f'class="banner bad">{tmp_path}' in rendered(follower)
    # Not even `force` replaces a file that gridbed did not write.
    (tmp_path / files.META).unlink()
    offline(tmp_path, 1)
    assert "Finished" in rendered(follower)
