"""What the attribution keeps of each rerun: its adjusted cost, by component and over time."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from plant_models.series import Array, Times
from sim.results.kpis import operating_cost
from sim.results.run import Run, with_current_kpis

STORED_VALUE = "left in store"
"""The label of the component that values the energy stored at the end."""

_PERIODS = 24
_MAX_LAZY_TABLE_VALUES = 1_000_000
"""The period costs of a larger table are computed at once, so that the table can be freed."""


@dataclass(frozen=True, eq=False)
class CostBreakdown:
    """A run's adjusted cost, split by component and by period."""

    cost: float
    components: dict[str, float]
    """They add up to `cost`."""
    period_edges: Times
    period_costs: Callable[[], Array]
    """Returns the cost of each period, without the value of stored energy."""
    table_hash: bytes
    solver_warnings: tuple[str, ...]
    """The first event, if any, in which the solver stopped short of a proven optimum."""


def cost_breakdown(run: Run) -> CostBreakdown:
    """Return the breakdown of a run's adjusted cost."""
    table = run.timeseries
    kpis = {name: value or 0.0 for name, value in with_current_kpis(run).kpis.items()}
    edge_steps = np.unique(np.linspace(0, len(table), _PERIODS + 1).round().astype(np.int64))
    period_costs: Callable[[], Array] = cache(partial(_period_costs, run, edge_steps))
    if table.size > _MAX_LAZY_TABLE_VALUES:
        # This function holds only the result, and no longer the run.
        period_costs = period_costs().copy
    components = {
        "bill": kpis["cost"],
        "wear": kpis["wear_cost"],
        "discomfort": kpis["discomfort_cost"],
        STORED_VALUE: -kpis["stored_value"],
    }
    for label, kpi in (("carbon", "carbon_cost"), ("ramping", "ramp_cost")):
        if kpi in kpis:
            components[label] = kpis[kpi]
    components["shortfalls"] = kpis["adjusted_cost"] - sum(components.values())

    digest = hashlib.sha256()
    for name in table.columns[1:]:
        digest.update(np.ascontiguousarray(table[name]).data)
    solver_events = run.events[run.events["kind"].isin(["work_limit", "solver_fallback"])]
    timeline = run.scenario.timeline
    return CostBreakdown(
        cost=kpis["adjusted_cost"],
        components=components,
        period_edges=timeline.start_ns + edge_steps * timeline.step_ns,
        period_costs=period_costs,
        table_hash=digest.digest(),
        solver_warnings=tuple(solver_events["message"][:1]),
    )


def _period_costs(run: Run, edge_steps: Times) -> Array:
    cumulative = [0.0]
    for end in edge_steps[1:]:
        cumulative.append(operating_cost(run.timeseries[:end], run.scenario))
    return np.diff(cumulative)
