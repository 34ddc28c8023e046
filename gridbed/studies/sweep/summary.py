"""What a sweep keeps of each run, in place of its time series."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gridbed.analysis.reruns import ControllerFactory
from plant_models.series import Array
from sim.results.bill import monthly_bill
from sim.results.run import Run

_CURVE_POINTS = 600
_MIN_CURVE_DURATION_S = 86_400


@dataclass(frozen=True)
class RunSummary:
    """The results of one run. The field names are the keys of `finished/DIGEST.json`."""

    kpis: dict[str, float | None]
    events: dict[str, int] = field(default_factory=dict)
    """The number of events of each kind."""
    bills: dict[str, float] = field(default_factory=dict)
    """The cost of each month."""
    curve: dict[str, list[float]] = field(default_factory=dict)
    """The duration curve of the site's net import. Empty for a run of less than a day."""
    explanation: dict[str, Any] = field(default_factory=dict)
    """What `gridbed explain --json` prints, and its `sentence`."""


def summarise_run(run: Run, explain: bool, make_controller: ControllerFactory | None = None) -> RunSummary:
    """Return a run's summary. With `explain`, attribute its cost gap too, which takes several more runs."""
    table = run.timeseries
    timeline = run.scenario.timeline
    curve = {}
    if timeline.steps * timeline.step_s >= _MIN_CURVE_DURATION_S:
        imbalance_kw = table["network.unserved_kw"] - table["network.spilled_kw"]
        net_import_kw = imbalance_kw + table.get("grid.power_kw", 0.0)
        curve = duration_curve(net_import_kw.to_numpy(), timeline.step_s / 3600)
    return RunSummary(
        kpis=run.kpis,
        events=dict(sorted(run.meta["events"].items())),
        bills={month: float(cost) for month, cost in monthly_bill(table, run.scenario)["cost"].items()},
        curve=curve,
        explanation=_explain(run, make_controller) if explain else {},
    )


def duration_curve(power_kw: Array, step_h: float) -> dict[str, list[float]]:
    """Return the load duration curve: each power `y` is reached or exceeded for `x` hours.

    It is downsampled, with the most points at the two ends, where it is steepest.
    """
    descending = np.sort(power_kw)[::-1]
    shares = (1 - np.cos(np.linspace(0, np.pi, _CURVE_POINTS))) / 2
    ranks = np.unique(np.round(shares * (len(descending) - 1)).astype(int))
    return {"x": [0.0, *((ranks + 1) * step_h).tolist()], "y": descending[[0, *ranks]].tolist()}


def _explain(run: Run, make_controller: ControllerFactory | None) -> dict[str, Any]:
    from gridbed.analysis.attribution import Explainer
    from gridbed.analysis.summary import summarise

    explainer = Explainer(ranges=False, remedies=False, allow_fmu=run.scenario.inputs.fmus.is_allowed)
    explanation = explainer.explain(run, make_controller)
    return explanation.to_dict() | {"sentence": summarise(explanation)}
