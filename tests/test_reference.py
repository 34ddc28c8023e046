"""The reference is complete, and lists each thing once."""

import re
from collections import Counter

from docs.output_reference import EVENTS, RUN_FILES
from sim.results.folder import DATA_FILES, JOURNAL
from sim.resume import RESUMED_EVENT
from sim.scenario.operator_actions import OPERATOR_EVENT
from tests.manual.pages import ROOT

REFERENCE = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")


def test_it_lists_the_kinds_of_event_that_the_code_logs():
    logged = {OPERATOR_EVENT, RESUMED_EVENT}
    for package in ("controllers", "sim", "hil"):
        for path in (ROOT / package).rglob("*.py"):
            logged.update(re.findall(r'log\w*\(\s*"([a-z_]+)",', path.read_text(encoding="utf-8")))
    assert set(EVENTS) == logged


def test_it_lists_every_file_of_a_run():
    assert [name for name in DATA_FILES if name not in RUN_FILES and not name.startswith(JOURNAL)] == []


def test_its_headings_have_distinct_anchors():
    headings = re.findall(r"^#+ (.*)", REFERENCE, re.MULTILINE)
    anchors = Counter(re.sub(r"[^\w\- ]", "", heading.lower()) for heading in headings)
    assert [anchor for anchor, count in anchors.items() if count > 1] == []


def test_inherited_keys_and_common_options_are_described_once():
    for name in ("wire_ohm", "cost_per_unit", "date_order", "--allow-fmu"):
        assert REFERENCE.count(f"| `{name}") == 1, name
