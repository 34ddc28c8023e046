"""The promised and the delivered saving, on the demo's house."""

import pytest

import gridbed
from gridbed.analysis.attribution import Explainer
from gridbed.analysis.savings import saving_gap

NIGHT = {"time.duration": "3h", "time.step": "5min", "controller.horizon": "4h"}


def test_the_labs_nominal_plant_is_the_townhouse():
    nominal = gridbed.load("townhouse-lab", {"nominal": True}).resolved()
    assert nominal == gridbed.load("townhouse", {"nominal": True}).resolved()


@pytest.mark.slow
def test_the_causes_lead_from_the_promised_saving_to_the_delivered_one():
    runs = [gridbed.run(gridbed.load("townhouse-lab", NIGHT | {"nominal": flag})) for flag in (True, False)]
    explainer = Explainer(ranges=False, remedies=False)
    nominal, real = map(explainer.explain, runs)
    gap = saving_gap(nominal, real)
    assert nominal.notes[0] == real.notes[0], "one ideal, so a page describes it once"

    rule = gridbed.run(gridbed.load("townhouse-lab", NIGHT | {"controller.type": "rule"}))
    costs = [run.kpis["adjusted_cost"] - run.kpis["discomfort_cost"] for run in (rule, runs[1])]
    assert gap.delivered.amount == pytest.approx(costs[0] - costs[1])
    assert gap.promised.amount - sum(gap.losses.values()) == pytest.approx(gap.delivered.amount, abs=1e-5)
    assert {"plant", "mismatch"} <= gap.losses.keys() <= {"plant", "mismatch", "estimation"}
