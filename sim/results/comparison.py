"""The comparison of two runs, aligned in simulated time."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

import numpy as np

from plant_models.calendar import format_local_time, from_ns
from plant_models.schema.params import format_duration
from plant_models.schema.spelling import suggestion
from plant_models.series import Array, Series, Times
from sim.errors import InputError
from sim.formatting import format_key
from sim.results.display import Displayable
from sim.results.run import Run, with_comparable_kpis
from sim.results.table import tables_equal

_ROUNDING_TOLERANCE = 1e-9


@dataclass(frozen=True)
class SignalDifference:
    """The difference between two runs in one signal."""

    unit: str
    rms: float
    """The root mean square of the difference."""
    max: float
    """The maximum absolute difference."""
    max_at: str | None
    """UTC start of the interval with the maximum, in ISO 8601. None if the signals differ only by rounding."""
    first_apart: str | None
    """UTC start of the first interval in which they differ by more than rounding, in ISO 8601, or None."""


@dataclass(frozen=True)
class ToleranceCheck:
    """One tolerance, applied to one signal or KPI."""

    name: str
    tolerance: float
    difference: float | None
    """The maximum absolute difference, or None if it is undefined, which fails the check."""
    passed: bool


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayable):
    """The differences between two runs, A and B, as `gridbed.compare` returns them.

    Signals are compared over the simulated time that both runs cover, on their common step boundaries. KPIs are
    those of each whole run, on one definition.

    The public attributes are `signals`, `kpis`, `scenario_differences`, `first_apart`, `identical`, `passed`,
    `to_dict` and `plot`. The others may change between releases.
    """

    a: Run
    b: Run
    edges: Times
    """The boundaries of the intervals in which signals are compared."""
    signals: dict[str, SignalDifference]
    """For each signal that both runs have: its `unit`, `rms`, `max`, `max_at` and `first_apart`."""
    kpis: dict[str, dict[str, float | None]]
    """For each KPI: `a`, `b` and `difference`, which is b − a, or None if either is undefined."""
    scenario_differences: dict[str, dict[str, Any]]
    """For each dotted scenario key whose value differs: `a` and `b`."""
    checks: list[ToleranceCheck]
    """The result of each tolerance."""
    notes: list[str]
    """Sentences on what limits the comparison, such as an interrupted run."""

    @property
    def first_apart(self) -> str | None:
        """UTC start of the first interval in which any signal differs by more than rounding, in ISO 8601, or None."""
        times = [signal.first_apart for signal in self.signals.values() if signal.first_apart]
        return min(times, default=None)

    @cached_property
    def identical(self) -> bool:
        """Whether the two time series tables are the same bit for bit."""
        return tables_equal(self.a.table, self.b.table)

    @property
    def passed(self) -> bool | None:
        """Whether both runs are complete and within every tolerance, or None if there are no tolerances."""
        if not self.checks:
            return None
        return all(check.passed for check in self.checks) and self.a.status == self.b.status == "complete"

    def to_dict(self) -> dict[str, Any]:
        """Return the comparison as plain data that can be written as JSON."""
        return {
            "a": _run_summary(self.a),
            "b": _run_summary(self.b),
            "identical": self.identical,
            "passed": self.passed,
            "first_apart": self.first_apart,
            "intervals": max(len(self.edges) - 1, 0),
            "signals": {name: asdict(difference) for name, difference in self.signals.items()},
            "kpis": self.kpis,
            "scenario_differences": self.scenario_differences,
            "checks": [asdict(check) for check in self.checks],
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        summary = f"first apart at {self.first_apart}" if self.first_apart else "no difference"
        return f"<Comparison: {summary}>"


def _run_summary(run: Run) -> dict[str, Any]:
    return {
        "folder": str(run.folder) if run.folder else None,
        "mode": run.meta["mode"],
        "status": run.meta["status"],
        "step_s": run.meta["step_s"],
        "steps": run.meta["steps"],
    }


def _step_edges(run: Run) -> Times:
    """Return the boundaries of the steps that a run has completed."""
    return run.scenario.timeline.step_edges()[: len(run.table) + 1]


def _format_period(edges: Times, zone: str) -> str:
    return f"{format_local_time(edges[0], zone)} to {format_local_time(edges[-1], zone)}"


def common_edges(a: Run, b: Run) -> Times:
    """Return the step boundaries that two runs share or, if they share no step, those of the coarser run."""
    fine_run, coarse_run = sorted((a, b), key=lambda run: run.scenario.timeline.step_ns)
    fine = _step_edges(fine_run)
    coarse = _step_edges(coarse_run)
    shared = np.intersect1d(fine, coarse, assume_unique=True)
    if len(shared) > 1:
        return shared
    return coarse[(coarse >= fine[0]) & (coarse <= fine[-1])]


def resample_signal(run: Run, name: str, edges: Times) -> Array:
    """Return a signal over other intervals: a state at the end of each, and any other signal as its mean."""
    step_edges = _step_edges(run)
    values = run.table[name].to_numpy()
    if np.array_equal(edges, step_edges):
        return np.asarray(values)
    if run.scenario.plant.signals[name].kind == "state":
        # Microseconds from the start fit a float exactly, which nanoseconds since 1970 do not.
        start = step_edges[0]
        return np.asarray(np.interp((edges[1:] - start) / 1e3, (step_edges[1:] - start) / 1e3, values))
    return Series(step_edges, values).means(edges)


def _signal_difference(a: Run, b: Run, name: str, edges: Times) -> SignalDifference:
    values_a = resample_signal(a, name, edges)
    errors = np.abs(resample_signal(b, name, edges) - values_a)
    differing = np.flatnonzero(errors > _ROUNDING_TOLERANCE * (1 + np.abs(values_a)))
    max_at = None
    first_apart = None
    if len(differing):
        max_at = from_ns(edges[errors.argmax()]).isoformat()
        first_apart = from_ns(edges[differing[0]]).isoformat()
    return SignalDifference(
        unit=a.scenario.plant.signals[name].unit,
        rms=float(np.sqrt(np.mean(errors**2))),
        max=float(errors.max()),
        max_at=max_at,
        first_apart=first_apart,
    )


def _kpi_differences(a: Run, b: Run) -> dict[str, dict[str, float | None]]:
    kpis = {}
    for name in a.kpis | b.kpis:
        value_a = a.kpis.get(name)
        value_b = b.kpis.get(name)
        difference = None if value_a is None or value_b is None else value_b - value_a
        kpis[name] = {"a": value_a, "b": value_b, "difference": difference}
    return kpis


def _abs_kpi_difference(kpi: Mapping[str, float | None]) -> float | None:
    """Return the absolute difference: 0 if both runs leave the KPI undefined, and None if only one does."""
    if kpi["a"] is None and kpi["b"] is None:
        return 0.0
    difference = kpi["difference"]
    return None if difference is None else abs(difference)


def _flatten(table: Mapping[str, Any], key: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Yield the dotted key and value of each leaf of nested tables. A schedule counts as one value."""
    for name, value in table.items():
        if isinstance(value, dict) and name not in ("daily", "elapsed"):
            yield from _flatten(value, (*key, name))
        else:
            yield format_key([*key, name]), value


def _scenario_values(run: Run, other: Run) -> dict[str, Any]:
    """Return a run's scenario by dotted key, with the controller that actually ran.

    A table that only `other` has in `[controller.model]` is filled in from this run's plant, which is what its
    controller believes. Otherwise every key of that table would count as a difference.
    """
    tables = run.meta["scenario"]
    if other_model := other.meta["scenario"]["controller"].get("model"):
        own_model = tables["controller"].get("model", {})
        devices = {name: keys for name, keys in tables["devices"].items() if name in other_model["devices"]}
        model = {
            "devices": devices | own_model.get("devices", {}),
            "network": own_model.get("network", tables["network"]),
        }
        tables = tables | {"controller": tables["controller"] | {"model": model}}
    return dict(_flatten(tables)) | {"controller.type": run.meta["controller"]}


def _scenario_differences(a: Run, b: Run) -> dict[str, dict[str, Any]]:
    values_a = _scenario_values(a, b)
    values_b = _scenario_values(b, a)
    hashes_a = a.meta["inputs"]["sha256"]
    hashes_b = b.meta["inputs"]["sha256"]
    for file in hashes_a.keys() & hashes_b.keys():
        values_a[f"contents of {file}"] = hashes_a[file][:12]
        values_b[f"contents of {file}"] = hashes_b[file][:12]
    return {
        key: {"a": values_a.get(key), "b": values_b.get(key)}
        for key in values_a | values_b
        if values_a.get(key) != values_b.get(key)
    }


def _notes(a: Run, b: Run, edges: Times) -> Iterator[str]:
    """Yield a note on each thing that limits the comparison."""
    for label, run, other in (("A", a, b), ("B", b, a)):
        if run.status != "complete":
            progress = f"{len(run.table):,} of {run.meta['steps_planned']:,} steps"
            yield f"{label} is {run.status}, with {progress}; its KPIs cover only those."
        if extra_signals := [name for name in run.table if name not in other.table]:
            yield f"Only {label} has {', '.join(extra_signals)}."
    if len(edges) < 2:
        return
    if any(tuple(_step_edges(run)[[0, -1]]) != (edges[0], edges[-1]) for run in (a, b)):
        period = _format_period(edges, a.scenario.timeline.timezone)
        yield f"Signals are compared from {period}, which both cover; KPIs are of each whole run."
    if a.meta["step_s"] != b.meta["step_s"]:
        interval = format_duration((edges[1] - edges[0]) / 1e9)
        yield f"The steps differ, so signals are compared over intervals of {interval}."


def _revaluation_notes(label: str, stored: Run, compared: Run) -> list[str]:
    """Return a note if a run is compared with another `adjusted_cost` than its own."""
    own_cost = stored.kpis.get("adjusted_cost")
    cost = compared.kpis.get("adjusted_cost")
    if own_cost is None or cost is None or f"{own_cost:.2f}" == f"{cost:.2f}":
        return []
    return [
        f"{label}'s own adjusted_cost is {own_cost:.2f}. "
        "It was computed again, so that both final states are valued in the same way."
    ]


def _check_tolerances(
    tolerances: Mapping[str, float], differences: Mapping[str, float | None]
) -> Iterator[ToleranceCheck]:
    """Yield a check for each signal or KPI that a tolerance names, or each signal that its pattern matches."""
    for pattern, tolerance in tolerances.items():
        if not tolerance >= 0:  # also rejects NaN
            raise InputError(f"tolerance {pattern}={tolerance}: must be 0 or more")
        if pattern in differences:
            names = [pattern]
        else:
            names = [name for name in differences if "." in name and fnmatchcase(name, pattern)]
        if not names:
            raise InputError(
                f'tolerance "{pattern}" names no signal or KPI of both runs.{suggestion(pattern, differences)}'
            )
        for name in names:
            difference = differences[name]
            passed = difference is not None and difference <= tolerance
            yield ToleranceCheck(name, tolerance, difference, passed)


def compare_runs(a: Run, b: Run, tolerances: Mapping[str, float] | None = None) -> Comparison:
    """Compare two runs over the simulated time that both cover.

    A tolerance bounds the maximum absolute difference of a signal, of every signal that matches a pattern, or of
    a KPI. Raises `InputError` if two complete runs do not overlap, or if a tolerance matches nothing.
    """
    edges = common_edges(a, b)
    has_overlap = len(edges) > 1
    if not has_overlap and a.status == b.status == "complete":
        period_a = _format_period(_step_edges(a), a.scenario.timeline.timezone)
        period_b = _format_period(_step_edges(b), b.scenario.timeline.timezone)
        raise InputError(
            f"the runs share no step in simulated time: {period_a}, and {period_b}. Give both one time.start"
        )

    shared_signals = [name for name in a.table.columns[1:] if name in b.table]
    signals = {}
    differences: dict[str, float | None] = dict.fromkeys(shared_signals)
    if has_overlap:
        signals = {name: _signal_difference(a, b, name, edges) for name in shared_signals}
        differences |= {name: signal.max for name, signal in signals.items()}
    notes = list(_notes(a, b, edges))
    stored_a, stored_b = a, b
    a, b = with_comparable_kpis(a, b)
    notes += _revaluation_notes("A", stored_a, a) + _revaluation_notes("B", stored_b, b)
    kpis = _kpi_differences(a, b)
    differences |= {name: _abs_kpi_difference(kpi) for name, kpi in kpis.items()}
    return Comparison(
        a=a,
        b=b,
        edges=edges,
        signals=signals,
        kpis=kpis,
        scenario_differences=_scenario_differences(a, b),
        checks=list(_check_tolerances(tolerances or {}, differences)),
        notes=notes,
    )
