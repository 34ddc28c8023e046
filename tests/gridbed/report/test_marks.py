"""The labels of an operator's actions in a run's plots."""

from itertools import combinations

import pytest

from gridbed.report.run_page import write_report
from tests.browser import browse
from tests.gridbed.report.runs import rebuild_run

ACTIONS = {"paused": 20, "resumed": 20, "note: <b>relay</b> clicked": 22, "stopped": 95}
BOXES = "nodes => nodes.map(node => node.getBoundingClientRect().toJSON())"


def overlap(a, b):
    return (
        a["left"] < b["right"]
        and b["left"] < a["right"]
        and a["top"] < b["bottom"]
        and b["top"] < a["bottom"]
    )


@pytest.mark.slow
def test_a_label_stands_clear_of_its_line_and_of_the_other_labels(day, tmp_path):
    events = [("operator", message, step) for message, step in ACTIONS.items()]
    write_report(rebuild_run(day, events=events), tmp_path / "page.html")
    with browse(tmp_path / "page.html") as page:
        plot = page.locator("[data-panel]").first
        assert plot.locator(".annotation-text").all_text_contents() == list(ACTIONS)
        labels = plot.locator(".annotation .bg").evaluate_all(BOXES)
        lines = plot.locator(".shapelayer path").evaluate_all(BOXES)
    assert not any(overlap(label, line) for label, line in zip(labels, lines, strict=True))
    assert not any(overlap(a, b) for a, b in combinations(labels, 2))
