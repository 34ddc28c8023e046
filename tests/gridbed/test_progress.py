"""The progress lines of a long job."""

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
