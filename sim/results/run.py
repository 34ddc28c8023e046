"""The results of a run in memory, and its metadata."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache, cached_property
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from platform import python_version
from typing import Any, TypedDict, cast

import numpy as np
import pandas as pd

from controllers.timeline import CONTINUATION_NS
from plant_models.calendar import from_ns
from plant_models.series import Array
from sim.engine.recorder import Event, Recorder
from sim.results.display import Displayable
from sim.results.kpis import KPI_VERSION, compute_kpis
from sim.results.plans import plans_table
from sim.results.table import Table, select_rows
from sim.scenario.operator_actions import with_operator_actions
from sim.scenario.scenario import Scenario

RUN_FORMAT = 1
_PACKAGES = ("gridbed", "mosaik", "pyomo", "highspy", "pymodbus", "numpy", "scipy", "pandas", "pvlib")


class RunMetadata(TypedDict, total=False):
    """The contents of `run.json`.

    `run_metadata` sets the first group of keys, and `build_run` adds the second. The rest are optional.
    """

    format: int
    status: str
    """`running`, `complete` or `interrupted`."""
    mode: str
    """`offline`, `lockstep` or `paced`."""
    name: str
    controller: str
    """A built-in controller's type, or the name of the user's controller."""
    start: str
    """Start of the simulated period, in ISO 8601."""
    step_s: float
    steps_planned: int
    scenario: dict[str, Any]
    """The scenario's keys, with defaults resolved."""
    inputs: dict[str, Any]
    """The fields of the scenario's `Provenance`."""
    versions: dict[str, str | None]
    """Versions of Python and of the main packages."""

    steps: int
    """Plant steps completed."""
    timing: dict[str, float]
    """Wall time, and statistics of lateness and response time, in seconds."""
    events: dict[str, int]
    """Number of events of each kind."""
    kpi_version: int
    """The version of the definitions behind the run's KPIs; 1 if it is missing."""

    controller_args: list[str]
    """The values of `--controller-arg`, as they were typed."""
    reason: str
    """Why the run was interrupted."""
    speed: float
    """Simulated seconds per real second, in a paced run."""
    emulated: bool
    """Whether gridbed started the external controller itself."""
    journalled: bool
    """Whether an offline run has a journal. Served runs always do."""
    replay_of: str
    """The mode of the run that this one replays."""
    measured: list[str]
    """Signals that came from real devices in the run that this one replays."""
    operator_actions: list[dict[str, Any]]
    """The fields of each `OperatorAction`. `scenario` and the stored inputs are as they were before these."""
    resumed_at_steps: list[int]
    """The plant steps from which an interrupted run was continued."""
    demo: bool
    suite: str
    case: str
    case_started: str
    """When the suite started this case, in ISO 8601."""


def merge_metadata(meta: RunMetadata, changes: Mapping[str, Any]) -> RunMetadata:
    """Return a copy of `meta` with the keys of `changes` added or replaced."""
    return cast(RunMetadata, {**meta, **changes})


@dataclass(frozen=True, eq=False, repr=False)
class Run(Displayable):
    """The results of one run, as `gridbed.run`, `gridbed.serve` and `gridbed.open_run` return them.

    A run that was interrupted, or is still in progress, holds the steps completed so far, and its KPIs cover
    only those.

    The public attributes are `timeseries`, `kpis`, `events`, `plans`, `status`, `scenario` and `plot`. The others
    may change between releases.
    """

    table: Table
    """The data of `timeseries`, which may still be on disk. Code that works by column reads this, to save memory."""
    kpis: dict[str, float | None]
    """The KPIs by name, such as `cost`. A KPI that is undefined for this run is None."""
    events: pd.DataFrame
    """A row per event, in order of simulated time: `time` in UTC, `kind` and `message`."""
    timing: pd.DataFrame | None
    """For a paced run, a row per step: `time`, `lateness_s`, and `response_s` at each acknowledged decision."""
    meta: RunMetadata
    """The contents of `run.json`."""
    scenario: Scenario
    """The scenario that was run, with any operator's overrides and injected faults."""
    folder: Path | None = None
    """The run folder, or None if the run was not saved."""
    plans: pd.DataFrame | None = None
    """With `controller.store_plans`, a row per step of each plan, and otherwise None.

    The columns are `decision_time` and `time` in UTC, the planned signals as in `timeseries`, and the forecasts.
    """

    @cached_property
    def timeseries(self) -> pd.DataFrame:
        """A row per plant step: `time`, the step's start in UTC, and a column per signal, such as `battery.soc`.

        A power is the mean over the step, and a state is the value at its end.
        """
        if isinstance(self.table, pd.DataFrame):
            return self.table
        return select_rows(self.table, 0, len(self.table))

    @property
    def status(self) -> str:
        """The state of the run: `complete`, `interrupted` or `running`."""
        return str(self.meta["status"])

    def __repr__(self) -> str:
        return f"<Run {self.scenario.name}: {self.meta['mode']}, {self.status}, {len(self.table):,} steps>"


@cache
def _package_version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def run_metadata(scenario: Scenario, mode: str, controller: str, **details: Any) -> RunMetadata:
    """Return the part of `run.json` that is known at the start, with any optional keys in `details`."""
    timeline = scenario.timeline
    identity: RunMetadata = {
        "format": RUN_FORMAT,
        "status": "running",
        "mode": mode,
        "name": scenario.name,
        "controller": controller,
    }
    setup: RunMetadata = {
        "start": from_ns(timeline.start_ns).isoformat(),
        "step_s": timeline.step_s,
        "steps_planned": timeline.steps,
        "scenario": scenario.resolved(),
        "inputs": asdict(scenario.provenance),
        "versions": {"python": python_version()}
        | {package: _package_version(package) for package in _PACKAGES},
    }
    return merge_metadata(identity, details) | setup


def utc_times(ns: Any) -> pd.DatetimeIndex:
    """Return nanoseconds since 1970 as UTC timestamps."""
    return pd.to_datetime(np.asarray(ns, dtype=np.int64), unit="ns", utc=True)


def events_table(events: Sequence[Event]) -> pd.DataFrame:
    """Return events as the table `Run.events`."""
    ordered = sorted(events, key=lambda event: event.time_ns)
    return pd.DataFrame(
        {
            "time": utc_times([event.time_ns for event in ordered]),
            "kind": pd.array([event.kind for event in ordered], dtype="string"),
            "message": pd.array([event.message for event in ordered], dtype="string"),
        }
    )


def build_run(recorder: Recorder, scenario: Scenario, meta: RunMetadata, folder: Path | None) -> Run:
    """Return the `Run` of the steps recorded so far, with its KPIs and its timing statistics."""
    steps = recorder.steps
    if actions := recorder.operator_actions:
        scenario = with_operator_actions(scenario, actions, steps)
        meta = meta | {"operator_actions": [action._asdict() for action in actions]}
    times = utc_times(scenario.timeline.step_edges()[:steps])
    table = pd.DataFrame(recorder.table[:, :steps].T, columns=recorder.names, copy=False)
    table.insert(0, "time", times)

    statistics = dict(meta.get("timing", {}))
    timing = None
    if recorder.lateness_s is not None:
        lateness_s = recorder.lateness_s[:steps]
        response_s = np.full(steps, np.nan)
        for step, seconds in recorder.responses:
            # A slice, because the step of the latest response may not have been recorded.
            response_s[step : step + 1] = seconds
        timing = pd.DataFrame({"time": times, "lateness_s": lateness_s, "response_s": response_s})
        statistics |= _percentiles("lateness", lateness_s)
    statistics |= _percentiles("response", np.array([seconds for _, seconds in recorder.responses]))

    event_counts = recorder.event_counts or Counter(event.kind for event in recorder.events)
    return Run(
        table=table,
        kpis=compute_kpis(table, scenario),
        events=events_table(recorder.events),
        timing=timing,
        meta=meta
        | {"steps": steps, "timing": statistics, "events": dict(event_counts), "kpi_version": KPI_VERSION},
        scenario=scenario,
        folder=folder,
        plans=plans_table(recorder.plans, scenario.timeline),
    )


def with_current_kpis(run: Run) -> Run:
    """Return the run with its KPIs on the present definitions, computed again if it was stored with others."""
    if run.meta.get("kpi_version", 1) == KPI_VERSION:
        return run
    kpis = compute_kpis(run.table, run.scenario)
    return replace(run, kpis=kpis, meta=run.meta | {"kpi_version": KPI_VERSION})


def with_comparable_kpis(a: Run, b: Run) -> tuple[Run, Run]:
    """Return both runs with their KPIs on one definition.

    A run that release 0.1.0 stored holds its inputs only to the end of its last horizon, and so lacks a part of
    the days on which a final state is valued. Both runs are then valued on the part that both hold.
    """
    a, b = with_current_kpis(a), with_current_kpis(b)
    known_ns = min(_lookahead_ns(a), _lookahead_ns(b))
    return _with_lookahead(a, known_ns), _with_lookahead(b, known_ns)


def _lookahead_ns(run: Run) -> int:
    """Return how much of the days that value a run's final state its inputs cover."""
    end_ns = run.scenario.timeline.step_start_ns(len(run.table))
    inputs_end_ns = max((series.end for series in run.scenario.inputs.plant.values()), default=end_ns)
    return min(inputs_end_ns - end_ns, CONTINUATION_NS)


def _with_lookahead(run: Run, lookahead_ns: int) -> Run:
    """Return the run with its final state valued on inputs that end this long after its last step."""
    if lookahead_ns == _lookahead_ns(run):
        return run
    scenario = run.scenario
    end_ns = scenario.timeline.step_start_ns(len(run.table)) + lookahead_ns
    series = {key: values.between(values.start, end_ns) for key, values in scenario.inputs.plant.items()}
    shortened = replace(scenario, inputs=replace(scenario.inputs, plant=series))
    return replace(run, kpis=compute_kpis(run.table, shortened))


def _percentiles(name: str, seconds: Array) -> dict[str, float]:
    """Return the median, 99th percentile and maximum of some durations, or nothing if there are none."""
    if not len(seconds):
        return {}
    levels = {"median": 50, "p99": 99, "max": 100}
    return {f"{name}_{label}_s": float(np.percentile(seconds, level)) for label, level in levels.items()}
