"""Loads a sweep and builds every run's scenario, reporting as many errors as it can before anything runs."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridbed.progress import ProgressBar
from gridbed.scenario_source import ScenarioDocument
from gridbed.studies.economics import check_full_year, duration_days
from gridbed.studies.grid import MAX_RUNS, AxisValue, GridPoint, ParameterGrid, read_grid
from gridbed.studies.jobs import Job, JobStore
from gridbed.studies.loader import (
    CaseDiagnostics,
    ScenarioReader,
    StudyFile,
    apply_study_overrides,
    read_study_file,
    remove_key,
)
from gridbed.studies.schema import RunParams
from gridbed.studies.sweep.schema import RESERVED_COLUMNS, EconomicsParams, SweepParams
from gridbed.studies.sweep.user_controller import SweptController
from plant_models.schema.spelling import suggestion
from sim.config.diagnostics import Diagnostics
from sim.config.keys import split_key, value_at
from sim.config.overrides import Override, apply_overrides, overrides_in
from sim.errors import InputError
from sim.results.kpis import KPIS, kpi_descriptions
from sim.scenario.loader import build_scenario
from sim.scenario.profiles import files_read_once

STUDY_FORMAT = 1

# `nominal` and the keys of `RunParams` are overridden run by run, as a scenario's keys are.
_STUDY_KEYS = SweepParams.model_fields.keys() - {"nominal", *RunParams.model_fields}
_DOTTED_TABLES = ("vary", "baseline", "economics.investment_per_unit")


@dataclass(frozen=True)
class PlannedRun:
    """One point of a sweep's grid."""

    point: GridPoint
    digest: str
    """The digest of its job. Points that resolve to the same scenario share it."""
    days: float
    investment: float
    upkeep_per_year: float


@dataclass(frozen=True)
class Sweep:
    """A validated sweep."""

    path: Path
    params: SweepParams
    grid: ParameterGrid
    baseline: Mapping[int, int]
    """The baseline's value index on each axis that it fixes, by axis index."""
    economics: EconomicsParams | None
    runs: Sequence[PlannedRun]
    """In the order of `grid.points()`."""
    kpis: Sequence[str]
    """The names of the KPIs that any run has."""
    warnings: Sequence[str]
    input_hashes: Mapping[str, str]
    """The SHA-256 of each input file."""

    @property
    def name(self) -> str:
        """Return the study file's name, without its suffix."""
        return self.path.stem

    def baseline_index(self, run: PlannedRun) -> int:
        """Return the position in `runs` of a run's baseline."""
        point = tuple(self.baseline.get(axis_index, index) for axis_index, index in enumerate(run.point))
        return self.grid.index(point)


def load_sweep(
    name: str,
    overrides: Iterable[Override],
    jobs: JobStore,
    controller: str | None = None,
    allow_fmu: bool = False,
) -> Sweep:
    """Load a study file or an example, and put each run's job in `jobs`. `controller` is `--controller`."""
    file = read_study_file(name, "sweep", STUDY_FORMAT)
    document = file.document
    diagnostics = file.diagnostics
    run_overrides = apply_study_overrides(document, overrides, _STUDY_KEYS, _DOTTED_TABLES)
    _check_is_sweep(file)

    params = diagnostics.validate(SweepParams, document, []) or SweepParams()
    grid = read_grid(params.vary, diagnostics, params.cases)
    if not document.get("vary") and not document.get("cases"):
        diagnostics.add(["vary"], 'add a key to vary, such as "devices.roof.peak_kw" = [4, 8], or [cases]')
    baseline = grid.read_selection(params.baseline, "baseline", diagnostics)
    grid.check_overlaps(run_overrides, diagnostics)
    economics = _read_economics(params, grid, diagnostics)
    if grid.size > MAX_RUNS:
        diagnostics.add([], f"its values combine to {grid.size:,} runs; the limit is {MAX_RUNS:,}. Use fewer")
        raise diagnostics.as_error()

    composer = _ScenarioComposer(params, grid, run_overrides, ScenarioReader(file.folder))
    user_controller = SweptController(controller) if controller else None
    planner = _RunPlanner(grid, composer, economics, jobs, user_controller, allow_fmu)
    cases = CaseDiagnostics[GridPoint](name, grid.describe_subset)
    with files_read_once(), ProgressBar(grid.size, "scenarios read") as progress:
        for done, point in enumerate(grid.points(), 1):
            with cases.collect(point) as case_diagnostics:
                planner.plan(point, case_diagnostics)
            progress(done)
    diagnostics.extend(cases.errors)
    if not cases.errors:
        planner.check_unused_keys(diagnostics)
    _check_column_names(params, grid, planner.kpis, diagnostics)
    diagnostics.raise_errors()
    if user_controller:
        user_controller.check_used()

    return Sweep(
        path=file.path,
        params=params,
        grid=grid,
        baseline=baseline,
        economics=economics,
        runs=planner.runs,
        kpis=list(planner.kpis),
        warnings=cases.warnings,
        input_hashes=planner.input_hashes,
    )


def _check_is_sweep(file: StudyFile) -> None:
    hint = "`gridbed init ac-vs-dc` writes a study to edit"
    if file.is_scenario:
        file.diagnostics.add([], f"is a scenario, not a study. {hint}")
    elif isinstance(file.document.get("cases"), list):
        file.diagnostics.add(["cases"], f"is a list, as in a suite; a study has [cases.GROUP.NAME]. {hint}")
    file.diagnostics.raise_errors()


def _all_values(grid: ParameterGrid) -> list[AxisValue]:
    return [value for axis in grid.axes for value in axis.values]


def _read_economics(
    params: SweepParams, grid: ParameterGrid, diagnostics: Diagnostics
) -> EconomicsParams | None:
    if params.economics is not None:
        return diagnostics.validate(EconomicsParams, params.economics, ["economics"])
    if any(value.case.investment or value.case.upkeep_per_year for value in _all_values(grid)):
        diagnostics.add(
            ["economics"], "a case has an investment or upkeep, so add lifetime_years and discount_rate"
        )
    return None


def _check_column_names(
    params: SweepParams, grid: ParameterGrid, kpis: Collection[str], diagnostics: Diagnostics
) -> None:
    for name in params.show:
        if name not in kpis:
            diagnostics.add(["show"], f"is not a KPI of any run.{suggestion(name, kpis)}", name)
    cost_kpis = [name for name in kpis if name.endswith("cost")]
    if params.savings_in not in cost_kpis:
        diagnostics.add(["savings_in"], f"must be one of {', '.join(cost_kpis)}", params.savings_in)
    for axis in grid.axes:
        is_taken = axis.name in RESERVED_COLUMNS or axis.name in kpis
        if axis.is_case_group and (is_taken or not axis.name.strip()):
            diagnostics.add(["cases", axis.name], "cannot head a column of results.csv; choose another name")


def _added_devices(overrides: Iterable[Override]) -> set[str]:
    """Return the names of the devices that overrides add, by setting a whole table or its `type`."""
    names = set()
    for key, _ in overrides:
        match split_key(key):
            case ("devices", name) | ("devices", name, "type"):
                names.add(name)
    return names


class _ScenarioComposer:
    """Builds the scenario document of a run from the study's scenario and one value of each axis."""

    def __init__(
        self,
        params: SweepParams,
        grid: ParameterGrid,
        run_overrides: Sequence[Override],
        scenarios: ScenarioReader,
    ) -> None:
        self._params = params
        self._run_overrides = run_overrides
        self._scenarios = scenarios
        self._all_values = _all_values(grid)
        self._optional_devices: set[str] | None = None
        self.removed_keys: set[str] = set()
        """The keys in the cases' `remove` lists that some run had."""

    def compose(self, values: Sequence[AxisValue]) -> ScenarioDocument:
        """Return a run's document, which holds the keys of `RunParams` too."""
        ref = self._params.scenario
        for value in values:
            ref = value.case.scenario or ref
        if ref is None:
            raise InputError('scenario: is missing; add one at the top, such as scenario = "townhouse"')
        if self._optional_devices is None:
            self._optional_devices = self._find_optional_devices()

        document = self._scenarios.read(ref)
        tables = document.tables
        tables |= self._params.model_dump(include={"nominal", *RunParams.model_fields}, exclude_none=True)
        self._apply(tables, list(overrides_in(self._params.set)), prefix="")
        for value in values:
            self._apply(tables, value.overrides, prefix="")
        self._apply(tables, self._run_overrides, prefix="--set ")
        for value in values:
            for key in value.case.remove:
                if remove_key(tables, key):
                    self.removed_keys.add(key)
        return document

    def _find_optional_devices(self) -> set[str]:
        """Return the names of the devices that only some runs may have."""
        names = set()
        for value in self._all_values:
            names |= _added_devices(value.overrides)
        refs = [value.case.scenario for value in self._all_values if value.case.scenario]
        if refs and self._params.scenario:
            refs.insert(0, self._params.scenario)
        for ref in refs:
            devices = self._scenarios.read(ref).tables.get("devices")
            if isinstance(devices, dict):
                names |= devices.keys()
        return names

    def _apply(self, tables: dict[str, Any], overrides: Sequence[Override], prefix: str) -> None:
        """Apply overrides, except to a device that only other runs have."""
        optional = self._optional_devices or set()
        absent = {name for name in optional if value_at(tables, ["devices", name]) is None}
        skipped = {("devices", name) for name in absent - _added_devices(overrides)}
        applicable = [(key, value) for key, value in overrides if split_key(key)[:2] not in skipped]
        apply_overrides(tables, applicable, prefix=prefix)


class _RunPlanner:
    """Turns grid points into stored jobs, and collects the KPIs and input files that they have."""

    def __init__(
        self,
        grid: ParameterGrid,
        composer: _ScenarioComposer,
        economics: EconomicsParams | None,
        jobs: JobStore,
        user_controller: SweptController | None,
        allow_fmu: bool,
    ) -> None:
        self._allow_fmu = allow_fmu
        self._user_controller = user_controller
        self._grid = grid
        self._composer = composer
        self._economics = economics
        self._jobs = jobs
        self._priced_keys: set[str] = set()
        self.runs: list[PlannedRun] = []
        self.input_hashes: dict[str, str] = {}
        self.kpis = dict(KPIS)

    def plan(self, point: GridPoint, diagnostics: Diagnostics) -> None:
        """Build and store the job of one point."""
        values = self._grid.values_at(point)
        document = self._composer.compose(values)
        run_params = _pop_run_params(document.tables, diagnostics)
        controller = None
        if self._user_controller:
            axis_overrides = self._grid.overrides_at(point)
            controller = self._user_controller.select(
                document.tables, axis_overrides, run_params.controller_args
            )
        elif run_params.controller_args:
            diagnostics.add(["controller_args"], "is for your own controller; add --controller FILE.py:Class")
        scenario = build_scenario(document.tables, "sweep", document.folder, document.source)
        diagnostics.extend(warnings=scenario.provenance.warnings)
        self.kpis |= kpi_descriptions(scenario.plant)
        self.input_hashes |= scenario.provenance.sha256

        job = Job.from_scenario(scenario.with_fmu_permission(self._allow_fmu), run_params, controller)
        days = duration_days(scenario.timeline)
        investment = sum((value.case.investment for value in values), 0.0)
        upkeep = sum((value.case.upkeep_per_year for value in values), 0.0)
        if self._economics:
            investment += self._size_dependent_investment(self._economics, job.tables)
            upkeep += self._economics.upkeep_share * investment
            check_full_year(days, self._economics, diagnostics)
        self.runs.append(PlannedRun(point, self._jobs.put(job), days, investment, upkeep))

    def _size_dependent_investment(self, economics: EconomicsParams, tables: dict[str, Any]) -> float:
        costs = []
        for key, price in economics.investment_per_unit.items():
            size = value_at(tables, split_key(key))
            if type(size) in (int, float):
                self._priced_keys.add(key)
                costs.append(price * size)
        return sum(costs)

    def check_unused_keys(self, diagnostics: Diagnostics) -> None:
        """Report each priced or removed key that no run has, since it is probably misspelt."""
        if self._economics:
            for key in self._economics.investment_per_unit:
                if key not in self._priced_keys:
                    text = "no run's scenario has a number at this key. Check its spelling"
                    diagnostics.add(["economics", "investment_per_unit", key], text)
        for axis in self._grid.axes:
            for value in axis.values:
                for key in value.case.remove:
                    if key not in self._composer.removed_keys:
                        text = 'no run has this key. Write it in full, as in "devices.battery"'
                        diagnostics.add(["cases", axis.name, str(value.label), "remove"], text, key)


def _pop_run_params(tables: dict[str, Any], diagnostics: Diagnostics) -> RunParams:
    """Remove the keys of `RunParams` from a run's document, and return them validated."""
    table = {key: tables.pop(key) for key in RunParams.model_fields if key in tables}
    params = diagnostics.validate(RunParams, table, []) or RunParams()
    if params.mode == "paced" and params.speed is None:
        diagnostics.add(["speed"], "a paced run needs it; add the simulated seconds per second, such as 180")
    if params.mode == "paced" and tables.get("outside"):
        diagnostics.add(
            ["outside"], "parallel runs cannot share real devices. Remove it, or use `gridbed hil`"
        )
    return params
