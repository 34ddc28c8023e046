"""The progress lines of a long job."""

import io
from queue import Queue
from types import SimpleNamespace

from gridbed import progress


def test_the_time_left_ignores_the_steps_done_before_a_resume(monkeypatch):
    lines = []
    clock = iter([0.0, 10.0])
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    monkeypatch.setattr(progress, "logger", SimpleNamespace(info=lines.append))
    monkeypatch.setattr("sys.stderr.isatty", lambda: False)
    bar = progress.ProgressBar(1000)
    bar(390)
    bar(400)
    assert lines[0].endswith("40% of 1,000 steps, 10:00 left")


def test_a_stage_is_logged_before_its_first_step(monkeypatch):
    lines = Queue()
    monkeypatch.setattr(progress, "_LOG_INTERVAL_S", 0.001)
    monkeypatch.setattr(progress, "logger", SimpleNamespace(info=lines.put))
    monkeypatch.setattr("sys.stderr.isatty", lambda: False)
    stages = progress.StageProgress()
    stages.start_stage("Rerun 1", 96)(96)
    stages.start_stage("Rerun 2", 1440)
    with stages:
        assert lines.get(timeout=30).startswith("Rerun 2: 0 of 1,440 steps, ")


def test_a_stage_is_drawn_on_a_terminal(monkeypatch):
    written = Queue()

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            written.put(text)

    monkeypatch.setattr(progress, "_BAR_DELAY_S", 0)
    monkeypatch.setattr("sys.stderr", Terminal())
    stages = progress.StageProgress()
    stages.start_stage("Rerun 1", 96)(48)
    with stages:
        assert "Rerun 1: 48 of 96 steps, " in written.get(timeout=30)
