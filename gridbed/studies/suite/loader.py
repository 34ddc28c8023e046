"""Loads a suite and every case's scenario, reporting as many errors as it can before anything runs."""

import json
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cache, partial
from pathlib import Path
from typing import Any, Self

from gridbed.examples import examples
from gridbed.scenario_source import start_overrides
from gridbed.studies.loader import CaseDiagnostics, ScenarioReader, read_study_file
from gridbed.studies.site_limits import site_limit_checks
from gridbed.studies.suite.checks import CHECK_TYPES
from gridbed.studies.suite.checks.base import Check, CheckContext
from gridbed.studies.suite.schema import SuiteCaseParams, SuiteParams
from plant_models.electrical.grid import LIMITS
from plant_models.schema.spelling import nearest_or_all
from sim.config.diagnostics import Diagnostics
from sim.config.keys import Key
from sim.config.overrides import Override, apply_overrides, overrides_in
from sim.errors import InputError
from sim.registers.map_loader import with_common_plc16
from sim.registers.plc16 import ServedSite
from sim.scenario.loader import build_scenario, load_scenario
from sim.scenario.scenario import Scenario

SUITE_FORMAT = 1
_CHECK_SCHEMAS = {name: check_type.Params for name, check_type in CHECK_TYPES.items()}


@dataclass(frozen=True)
class Case:
    """A validated test case."""

    name: str
    about: str
    scenario: Scenario
    checks: Sequence[Check]
    needs: Sequence[str] = ()
    """The capabilities that the controller must have."""
    missing_capabilities: Sequence[str] = ()
    """Those that it lacks. If there are any, the case is not applicable and does not run."""
    require_control: bool = False
    number: int = 1
    """Its position in the suite file, from 1."""
    reload: Callable[[Sequence[Override]], "Case"] | None = field(default=None, compare=False)
    """Builds the case again, with further overrides."""

    def starting_at(self, start: str | int) -> Self:
        """Return the case moved to a Unix time or to a value of `time.start`, with its faults and checks."""
        assert self.reload
        moved = self.reload(list(start_overrides(start, self.scenario.timeline).items()))
        # The registers' layout and scales are common to the whole suite.
        scenario = replace(
            moved.scenario, user_map=self.scenario.user_map, suite_scenarios=self.scenario.suite_scenarios
        )
        if self.scenario.inputs.fmus.is_allowed:
            scenario = scenario.with_fmu_permission(True)
        return replace(self, scenario=scenario, checks=moved.checks)


@dataclass(frozen=True)
class Suite:
    """A validated suite."""

    name: str
    cases: Sequence[Case]
    warnings: Sequence[str]

    def with_fmu_permission(self, is_allowed: bool) -> Self:
        """Return the suite with its FMUs allowed to run. Raises `InputError` if it has one and they are not."""
        cases = [replace(case, scenario=case.scenario.with_fmu_permission(is_allowed)) for case in self.cases]
        return replace(self, cases=cases)

    def select(self, patterns: Sequence[str]) -> Self:
        """Return the suite with only the cases that match a name or a glob pattern. With no pattern, keep all."""
        if not patterns:
            return self
        names = [case.name for case in self.cases]
        selected = set()
        for pattern in patterns:
            # A name may itself contain glob characters.
            matches = (
                [pattern] if pattern in names else [name for name in names if fnmatchcase(name, pattern)]
            )
            if not matches:
                hint = nearest_or_all(pattern, names)
                raise InputError(f"--case {pattern}: {self.name} has no such case.{hint}")
            selected.update(matches)
        return replace(self, cases=[case for case in self.cases if case.name in selected])

    def for_capabilities(self, capabilities: Collection[str]) -> Self:
        """Return the suite with the cases that need other capabilities marked as not applicable."""
        cases = [
            replace(case, missing_capabilities=[name for name in case.needs if name not in capabilities])
            for case in self.cases
        ]
        if all(case.missing_capabilities for case in cases):
            needs = dict.fromkeys(",".join(case.needs) for case in cases)
            raise InputError(
                f"--capabilities: no case is applicable, so there would be no verdict. "
                f"The cases need {' or '.join(needs)}"
            )
        return replace(self, cases=cases)


def load_suite(name: str, overrides: Iterable[Override] = ()) -> Suite:
    """Load a suite file or an example. `overrides` change every case's scenario, after the suite's `set` tables.

    A scenario is loaded as a suite of one case, which checks the site's limits.
    """
    overrides = tuple(overrides)
    example = examples().get(name)
    kind = "scenario" if example and example.kind == "scenario" else "suite"
    file = read_study_file(name, kind, SUITE_FORMAT)
    document = file.document
    diagnostics = file.diagnostics
    if "devices" in document and "cases" not in document:
        checks = site_limit_checks(load_scenario(file.path, overrides, file.folder))
        document = {
            "scenario": name if example else file.path.name,
            "cases": [{"name": "the site's limits", "checks": checks}],
        }
    params = diagnostics.validate(SuiteParams, document, []) or SuiteParams()
    if not document.get("cases"):
        diagnostics.add(["cases"], "add at least one [[cases]], with a name, a scenario and checks")

    def describe_cases(labels: Sequence[str]) -> str:
        if len(labels) > 1 and len(labels) == len(params.cases):
            return "every case"
        return ", ".join(labels)

    case_loader = _CaseLoader(params, file.folder, overrides)
    grouped = CaseDiagnostics[str](name, describe_cases)
    cases = []
    names: set[str] = set()
    for index, table in enumerate(params.cases):
        case_name = _table_name(table)
        is_duplicate = case_name in names
        label = f"cases[{index}]"
        if case_name and not is_duplicate:
            names.add(case_name)
            label = f"case {json.dumps(case_name, ensure_ascii=False)}"
        with grouped.collect(label) as case_diagnostics:
            if is_duplicate:
                case_diagnostics.add(["name"], "an earlier case has it too; choose another", case_name)
            case = case_loader.load(table, case_diagnostics)
            if case:
                cases.append(
                    replace(case, number=index + 1, reload=partial(case_loader.reload, table, label))
                )
    diagnostics.extend(grouped.errors)
    diagnostics.raise_errors()
    return Suite(file.path.stem, _with_common_registers(cases), grouped.warnings)


def _with_common_registers(cases: Sequence[Case]) -> list[Case]:
    """Return the cases with one layout of `plc16` and one set of SunSpec scale factors: an EMS is set up once."""
    sites = [ServedSite(case.scenario.plant, case.scenario.inputs.plant) for case in cases]
    scenarios = tuple(case.scenario for case in cases)
    common = []
    for case, site in zip(cases, sites, strict=True):
        user_map = with_common_plc16(case.scenario.user_map, site, sites)
        common.append(
            replace(case, scenario=replace(case.scenario, user_map=user_map, suite_scenarios=scenarios))
        )
    return common


def _table_name(table: Any) -> str | None:
    """Return the name in a case's or a check's table before validation, or None if it has no usable one."""
    name = table.get("name") if isinstance(table, dict) else None
    return name if isinstance(name, str) and name.strip() else None


def _grid_limits_change(scenario: Scenario) -> bool:
    timeline = scenario.timeline
    limits = [scenario.inputs.plant.get(f"grid.{key}") for key in LIMITS]
    return any(
        len(set(limit.between(timeline.start_ns, timeline.end_ns).values)) > 1 for limit in limits if limit
    )


class _CaseLoader:
    """Builds the cases of one suite."""

    def __init__(self, suite: SuiteParams, folder: Path, overrides: Sequence[Override]) -> None:
        self._suite = suite
        self._folder = folder
        self._overrides = overrides
        self._scenarios = ScenarioReader(folder)

    def reload(self, table: Any, label: str, overrides: Sequence[Override]) -> Case:
        """Return a case that has been loaded before, with further overrides. Raise `InputError` if they break it."""
        diagnostics = Diagnostics(label)
        loader = _CaseLoader(self._suite, self._folder, [*self._overrides, *overrides])
        case = loader.load(table, diagnostics)
        diagnostics.raise_errors()
        assert case
        return case

    def load(self, table: Any, diagnostics: Diagnostics) -> Case | None:
        """Return the case in a table, or None if it is unusable. Raise `InputError` for a bad scenario."""
        params = diagnostics.validate(SuiteCaseParams, table, [])
        if not isinstance(table, dict):
            return None
        # Only a bad name leaves no params. A placeholder lets the case's other errors be reported too.
        case = params or Diagnostics().validate(SuiteCaseParams, table | {"name": "?"}, [])
        assert case
        if not table.get("checks") and not self._suite.checks:
            diagnostics.add(
                ["checks"], "add at least one [[cases.checks]]; without, the case could never fail"
            )
        all_check_params = [
            (key, diagnostics.validate_typed(_CHECK_SCHEMAS, check_table, key))
            for key, check_table in self._check_tables(case)
        ]
        if "scenario" in table and case.scenario is None:
            # The key is invalid, and the suite's scenario is no substitute for it.
            return None

        scenario = self._build_scenario(case, self._overrides)
        diagnostics.extend(warnings=scenario.provenance.warnings)
        # The run's record has no other mention of the case.
        scenario.provenance.warnings = [warning.within(case.name) for warning in scenario.provenance.warnings]

        @cache
        def with_controller(controller_type: str) -> Scenario:
            return self._build_scenario(case, [*self._overrides, ("controller.type", controller_type)])

        checks = []
        for key, check_params in all_check_params:
            if check_params:
                context = CheckContext(scenario, with_controller, self._folder, key, diagnostics)
                checks.append(CHECK_TYPES[check_params.type](check_params, context))
        needs = list(dict.fromkeys(case.needs))
        if _grid_limits_change(scenario) and "grid-limits" not in needs:
            needs.append("grid-limits")
        return Case(
            case.name, case.about, scenario, checks, needs, require_control=self._suite.require_control
        )

    def _check_tables(self, case: SuiteCaseParams) -> list[tuple[Key, Any]]:
        """Return the case's own checks and then the suite's, each with the key that its errors name."""
        tables: list[tuple[Key, Any]] = [
            (["checks", index], table) for index, table in enumerate(case.checks)
        ]
        own_names = {_table_name(table) for table in case.checks} - {None}
        for index, table in enumerate(self._suite.checks):
            if _table_name(table) not in own_names:
                tables.append((["suite", "checks", index], table))
        return tables

    def _build_scenario(self, case: SuiteCaseParams, overrides: Sequence[Override]) -> Scenario:
        ref = case.scenario or self._suite.scenario
        if ref is None:
            raise InputError(
                'scenario: is missing; add one, such as scenario = "townhouse", here or at the top'
            )
        document = self._scenarios.read(ref)
        tables = document.tables
        nominal = self._suite.nominal if case.nominal is None else case.nominal
        if nominal is not None:
            tables["nominal"] = nominal
        apply_overrides(tables, [*overrides_in(self._suite.set), *overrides_in(case.set)], prefix="set.")
        scenario_faults = tables.get("faults", [])
        if case.faults and isinstance(scenario_faults, list):
            tables["faults"] = [*scenario_faults, *case.faults]
        apply_overrides(tables, overrides)
        return build_scenario(tables, case.name, document.folder, document.source)
