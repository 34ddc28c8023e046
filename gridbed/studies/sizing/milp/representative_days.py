"""The period over which a design is dispatched: the whole run, or weighted representative days.

The study's key for representative days is `milp.typical_days`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controllers.timeline import Timeline
from gridbed.studies.economics import duration_days
from plant_models.calendar import from_ns, wall_clock_ns
from plant_models.plant import Plant
from plant_models.schema.signals import Input
from plant_models.series import DAY_NS, SECOND_NS, Array, Series

Indices = NDArray[np.int64]

_DAYS_PER_EXTREME = 4
"""At most one in this many representative days is an extreme day."""
_MAX_RESCALING = 2.0


class BillingMonth(NamedTuple):
    """A month's demand charge, and the cluster of each of its days."""

    demand_charge_per_kw: float
    day_clusters: Indices


@dataclass(frozen=True)
class Calendar:
    """Maps the days of the run to clusters, each of which has one representative day."""

    steps_per_day: int
    day_clusters: Indices
    """The cluster of each day of the run."""
    months: list[BillingMonth]

    @property
    def cluster_count(self) -> int:
        """Return the number of representative days."""
        return int(self.day_clusters.max()) + 1

    def last_step(self, cluster: int) -> int:
        """Return the model's step that ends a cluster's representative day."""
        return (cluster + 1) * self.steps_per_day - 1


@dataclass(frozen=True)
class Period:
    """The time steps of the sizing model, with their inputs and weights."""

    start_s: float
    step_s: float
    inputs: Mapping[str, Array]
    weights: Array
    """How many of the run's control intervals each step represents."""
    calendar: Calendar | None = None
    """None if the period is the whole run."""

    def energy_kwh(self, power_kw: Array) -> float:
        """Return the energy over the whole run of a power that has one value per step."""
        return float(self.weights @ power_kw) * self.step_s / 3600


def whole_run(timeline: Timeline, series: Mapping[str, Series]) -> Period:
    """Return the period that has one step for each control interval of the run."""
    edges = timeline.interval_edges()[: timeline.decisions + 1]
    weights = np.diff(np.minimum(edges, timeline.end_ns)) / timeline.interval_ns
    inputs = {key: values.means(edges) for key, values in series.items()}
    return Period(timeline.start_ns / SECOND_NS, timeline.interval_s, inputs, weights)


def representative_days(plant: Plant, timeline: Timeline, series: Mapping[str, Series], count: int) -> Period:
    """Return a period of at most `count` real days, each weighted by the size of its cluster.

    The control interval must divide a day.
    """
    run = whole_run(timeline, series)
    day_starts = _day_starts(timeline)
    if count >= len(day_starts):
        return run

    steps_per_day = DAY_NS // timeline.interval_ns
    day_steps = day_starts[:, None] + np.arange(steps_per_day)
    daily = {key: values[day_steps] for key, values in run.inputs.items()}
    varying = {key: days for key, days in daily.items() if not plant.inputs[key].internal and np.ptp(days)}
    extremes = _extreme_days(plant, varying)[: count // _DAYS_PER_EXTREME]
    day_clusters, representatives = _cluster_days(varying, len(day_starts), count, extremes)
    cluster_sizes = np.repeat(np.bincount(day_clusters), steps_per_day)
    weights = cluster_sizes * run.weights.sum() / (len(day_starts) * steps_per_day)

    inputs = {key: days[representatives].ravel() for key, days in daily.items()}
    is_scalable = np.repeat(~np.isin(representatives, extremes), steps_per_day)
    for key in varying:
        if _is_load_or_yield(plant.inputs[key]):
            inputs[key] = _rescale(inputs[key], weights, is_scalable, float(run.weights @ run.inputs[key]))

    months = []
    if plant.grid:
        months = _billing_months(daily, day_clusters)
        # The grid block sees consecutive days, each a month of its own and with no monthly charges. It then
        # tracks each day's peak and import, which the model builder prices by the real months.
        model_starts_s = run.start_s + 86400.0 * np.arange(len(representatives))
        shifts_s = model_starts_s - (run.start_s + run.step_s * day_starts[representatives])
        for key in inputs.keys() & {"grid.hour_start_s", "grid.window_start_s"}:
            inputs[key] += np.repeat(shifts_s, steps_per_day)
        for key in inputs.keys() & {"grid.month_start_s", "grid.day_start_s"}:
            inputs[key] = np.repeat(model_starts_s, steps_per_day)
        # No step is billed, and since each day is cyclic, none is the run's first.
        for key in inputs.keys() & {"grid.demand_charge_per_kw", "grid.billing_end_s", "grid.run_start_s"}:
            inputs[key] = np.zeros(len(weights))
    return Period(run.start_s, run.step_s, inputs, weights, Calendar(steps_per_day, day_clusters, months))


def _day_starts(timeline: Timeline) -> Indices:
    """Return the control interval that begins each day. Days follow the wall clock, as tariffs and loads do."""
    zone = timeline.timezone
    start = from_ns(timeline.start_ns, zone)
    clock_s = 3600 * start.hour + 60 * start.minute + start.second
    day_count = round(duration_days(timeline))
    dates = [start.date() + timedelta(days=day) for day in range(day_count)]
    starts_ns = np.array([wall_clock_ns(date, clock_s, zone) for date in dates])
    latest = max(timeline.decisions - DAY_NS // timeline.interval_ns, 0)
    return np.clip((starts_ns - timeline.start_ns) // timeline.interval_ns, 0, latest).astype(np.int64)


def _is_load_or_yield(declaration: Input) -> bool:
    return declaration.unit == "kW" and declaration.varies_with in ("sun", "use")


def _rescale(values: Array, weights: Array, is_scalable: NDArray[np.bool_], run_total: float) -> Array:
    """Scale the marked steps so that the weighted sum equals the run's total, within `_MAX_RESCALING`."""
    scalable_total = weights @ (values * is_scalable)
    shortfall = run_total - weights @ values
    factor = 1.0
    if scalable_total:
        factor = float(np.clip(1 + shortfall / scalable_total, 1 / _MAX_RESCALING, _MAX_RESCALING))
    return values * np.where(is_scalable, factor, 1.0)


def _billing_months(daily: Mapping[str, Array], day_clusters: Indices) -> list[BillingMonth]:
    day_months = daily["grid.month_start_s"][:, 0]
    charges = daily["grid.demand_charge_per_kw"][:, 0]
    months = []
    for month in np.unique(day_months):
        in_month = day_months == month
        months.append(BillingMonth(charges[in_month][0], day_clusters[in_month]))
    return months


def _extreme_days(plant: Plant, daily: Mapping[str, Array]) -> list[int]:
    """Return the days of the highest load, the lowest temperature and the lowest yield.

    There are none unless peaks cost money or go unserved.
    """
    tariff = plant.grid.params if plant.grid else None
    if tariff and not tariff.demand_charge_per_kw and not tariff.limits_import:
        return []

    def total(*suffixes: str) -> Array:
        return sum((days for key, days in daily.items() if key.endswith(suffixes)), np.zeros((1, 1)))

    severities = (
        total(".power_kw", ".heat_kw").max(axis=1),
        -total(".outdoor_temp_c").mean(axis=1),
        -total(".available_kw").mean(axis=1),
    )
    return list(dict.fromkeys(int(severity.argmax()) for severity in severities if np.ptp(severity) > 1e-9))


def _cluster_days(
    daily: Mapping[str, Array], day_count: int, cluster_count: int, extremes: list[int]
) -> tuple[Indices, Indices]:
    """Return each day's cluster, and the day nearest to each cluster's centroid.

    Each extreme day is a cluster by itself. The others are clustered by Ward's method, which is deterministic.
    """
    from scipy.cluster.hierarchy import fcluster, linkage

    features = np.hstack([np.zeros((day_count, 1)), *(days / np.ptp(days) for days in daily.values())])
    ordinary = np.setdiff1d(np.arange(day_count), extremes)
    labels = np.empty(day_count, dtype=np.int64)
    tree = linkage(features[ordinary], "ward")
    labels[ordinary] = fcluster(tree, cluster_count - len(extremes), "maxclust")
    labels[extremes] = -1 - np.arange(len(extremes))
    _, day_clusters = np.unique(labels, return_inverse=True)

    representatives = []
    for cluster in range(day_clusters.max() + 1):
        members = np.flatnonzero(day_clusters == cluster)
        distances = np.linalg.norm(features[members] - features[members].mean(axis=0), axis=1)
        representatives.append(members[distances.argmin()])
    return day_clusters, np.array(representatives)
