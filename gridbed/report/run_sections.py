"""The timing, event and input tables that a run's page, a comparison page and the live view share."""

import pandas as pd

from gridbed.report.formatting import format_seconds
from gridbed.report.kit.markup import Html, badge, bullets, code, collapsible, join, note, table, tag
from gridbed.report.summaries import format_event_counts
from plant_models.calendar import format_local_time
from sim.results.run import Run
from sim.resume import RESUMED_EVENT
from sim.scenario.operator_actions import OPERATOR_EVENT

TIMING_LABELS = {"lateness": "Step lateness", "response": "Controller response"}
_MAX_EVENTS_PER_KIND = 100
_MAX_MARKS = 200
_MAX_LABEL_LENGTH = 36


def timing_section(run: Run) -> Html:
    """Return the lateness and response statistics of a run over Modbus, or nothing for an offline run."""
    timing = run.meta.get("timing", {})
    rows = [
        [label, *(format_seconds(timing[f"{name}_{statistic}_s"]) for statistic in ("median", "p99", "max"))]
        for name, label in TIMING_LABELS.items()
        if f"{name}_max_s" in timing
    ]
    if not rows:
        return Html()
    statistics = table(["Real time", "Median", "99th percentile", "Largest"], rows, numeric=(1, 2, 3))
    speed = run.meta.get("speed")
    if not speed or run.meta["mode"] != "paced":
        return statistics
    step = format_seconds(run.scenario.timeline.step_s / speed)
    return join(
        statistics, note(f"One plant step lasts {step} of real time. A write takes effect at the next step.")
    )


def action_marks(run: Run) -> list[tuple[str, int]]:
    """Return a label and a time in ns for each of an operator's latest actions, and for each resumption of the run."""
    events = run.events[run.events["kind"].isin([OPERATOR_EVENT, RESUMED_EVENT])].tail(_MAX_MARKS)
    marks = []
    for time, kind, message in events.to_numpy():
        label = message if kind == OPERATOR_EVENT else "restarted"
        if len(label) > _MAX_LABEL_LENGTH:
            label = label[: _MAX_LABEL_LENGTH - 1] + "…"
        marks.append((label, time.value))
    return marks


def event_log_table(events: pd.DataFrame, timezone: str) -> Html:
    """Return a table of events, in the order of their rows."""
    rows = [
        [tag("time", format_local_time(time.value, timezone)), code(kind), message]
        for time, kind, message in events.to_numpy()
    ]
    return table(["Time", "Kind", "Message"], rows)


def events_section(run: Run) -> Html:
    """Return the event counts and the first events of each kind, so that a flood of one hides no other."""
    if run.events.empty:
        return note("None.")
    listed = run.events.groupby("kind").head(_MAX_EVENTS_PER_KIND)
    counts = run.meta.get("events") or run.events["kind"].value_counts().to_dict()
    summary = f"{format_event_counts(counts)}."
    if len(listed) < sum(counts.values()):
        summary += f" The first {_MAX_EVENTS_PER_KIND} of each kind are shown; events.csv has more."
    return join(note(summary), event_log_table(listed, run.scenario.timeline.timezone))


def inputs_section(run: Run) -> Html:
    """Return how each input was read, with the warnings and the files' hashes."""
    provenance = run.scenario.provenance
    inputs = [
        [code(key), " ".join(provenance.notes.get(key, [])), f"{provenance.filled.get(key, 0):,}"]
        for key in {**provenance.filled, **provenance.notes}
    ]
    inputs_table = table(["Key", "How it was read", "Intervals filled"], inputs, numeric=(2,))
    hashes = [[file, code(digest)] for file, digest in provenance.sha256.items()]
    return join(
        bullets(join(badge("Warning", "warn"), " ", warning) for warning in provenance.warnings),
        inputs_table or note("Every input is a constant."),
        collapsible("Files", table(["File", "SHA-256"], hashes)),
    )
