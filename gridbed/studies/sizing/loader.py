"""Loads a sizing study into problems, and reports as many errors as it can before any search starts."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import product
from pathlib import Path
from typing import Any

from gridbed.studies.economics import check_full_year, duration_days
from gridbed.studies.grid import GridPoint, Label, read_grid
from gridbed.studies.loader import (
    CaseDiagnostics,
    ScenarioReader,
    StudyFile,
    apply_study_overrides,
    read_study_file,
)
from gridbed.studies.sizing.methods import get_method
from gridbed.studies.sizing.options import read_options
from gridbed.studies.sizing.problem import Option, Problem
from gridbed.studies.sizing.reliability.adequacy import component_names
from gridbed.studies.sizing.result import SizingResult
from gridbed.studies.sizing.schema import SizingParams
from plant_models.schema.spelling import suggestion
from sim.config.diagnostics import Diagnostics
from sim.config.keys import is_within
from sim.config.overrides import Override, apply_overrides, overrides_in
from sim.errors import InputError
from sim.formatting import format_key

SIZING_FORMAT = 1
MAX_PROBLEMS = 200

_DOTTED_TABLES = ("vary", "lead", "simplify")
_TABLES_THAT_NAME_DEVICES = ("modbus", "faults")


@dataclass(frozen=True)
class SizingStudy:
    """A validated sizing study."""

    path: Path
    params: SizingParams
    problems: Sequence[Problem]
    """One for each combination of the varied keys, with the last key changing fastest."""
    lead: Problem
    """The problem whose design becomes `design.toml`."""
    warnings: Sequence[str]

    @property
    def name(self) -> str:
        """Return the name of the study's file, without its suffix."""
        return self.path.stem

    def lead_result(self, results: Sequence[SizingResult]) -> SizingResult:
        """Return the result of the lead problem. That is solved first, so even an aborted study's results have it."""
        return next(result for result in results if result.problem is self.lead)


def load_study(name: str, overrides: Iterable[Override] = ()) -> SizingStudy:
    """Load a sizing study from a file or an example, or raise `InputError` with every error that was found."""
    overrides = list(overrides)
    file = read_study_file(name, "sizing", SIZING_FORMAT)
    diagnostics = file.diagnostics
    _check_is_sizing_study(file)
    scenario_overrides = _apply_study_overrides(file.document, overrides)
    params = _validate(file.document, diagnostics)
    grid = read_grid(params.vary, diagnostics)
    grid.check_overlaps(overrides, diagnostics)
    lead_selection = grid.read_selection(params.lead, "lead", diagnostics)
    if grid.size > MAX_PROBLEMS:
        diagnostics.add(
            ["vary"], f"combines to {grid.size:,} sizings; the limit is {MAX_PROBLEMS}. Use fewer"
        )
    diagnostics.raise_errors()

    reader = _ProblemReader(file.folder)
    cases = CaseDiagnostics[GridPoint](name, grid.describe_subset)
    problems = []
    for point in grid.points():
        with cases.collect(point) as case_diagnostics:
            document = copy.deepcopy(file.document)
            case_overrides = _apply_study_overrides(document, grid.overrides_at(point)) + scenario_overrides
            problems.append(reader.read(document, case_overrides, grid.labels_at(point), case_diagnostics))
    diagnostics.extend(cases.errors)
    diagnostics.raise_errors()
    _check_reliability_components(problems, reader.component_names, diagnostics)
    diagnostics.raise_errors()

    lead_point = tuple(lead_selection.get(axis, 0) for axis in range(len(grid.axes)))
    return SizingStudy(file.path, params, problems, problems[grid.index(lead_point)], cases.warnings)


def _check_is_sizing_study(file: StudyFile) -> None:
    hint = "`gridbed init home-sizing` writes one to edit"
    if file.is_scenario:
        file.diagnostics.add([], f"is a scenario, not a sizing study. {hint}")
    elif not file.document.get("sizes") and not file.document.get("choices"):
        text = f"has no [sizes.NAME] and no [choices.GROUP.OPTION], so it is not a sizing study. {hint}"
        file.diagnostics.add([], text)
    file.diagnostics.raise_errors()


def _apply_study_overrides(document: dict[str, Any], overrides: Iterable[Override]) -> list[Override]:
    """Apply the study's overrides in place, and return the scenario's."""
    return apply_study_overrides(document, overrides, SizingParams.model_fields, _DOTTED_TABLES)


def _validate(document: dict[str, Any], diagnostics: Diagnostics) -> SizingParams:
    params = diagnostics.validate(SizingParams, document, [])
    if not params:
        raise diagnostics.as_error()
    return params


class _ProblemReader:
    """Builds and checks the problems of one study file."""

    def __init__(self, folder: Path) -> None:
        self._scenarios = ScenarioReader(folder)
        self.component_names: set[str] = set()
        """Everything that can fail, in any option that has been read."""

    def read(
        self,
        study_document: dict[str, Any],
        scenario_overrides: list[Override],
        varied: dict[str, Label],
        diagnostics: Diagnostics,
    ) -> Problem:
        study = _validate(study_document, diagnostics)
        document, folder, source = self._scenarios.read(study.scenario)
        apply_overrides(document, [*overrides_in(study.set), *scenario_overrides])
        method = get_method(study.method)
        method_params = diagnostics.validate(method.Params, getattr(study, study.method), [study.method])
        options = read_options(study, document, folder, diagnostics)
        diagnostics.raise_errors()

        for option in options:
            _check_sizes_not_varied(option, varied, diagnostics)
            self._check_scenarios(study, option, source, diagnostics)
        takes_area = any(option.largest().roof_area_m2() for option in options)
        if study.targets.roof_area_m2 is not None and not takes_area:
            diagnostics.add(
                ["targets", "roof_area_m2"], "no size takes any roof area. Give one an area_m2_per_unit"
            )
        diagnostics.raise_errors()

        problem = Problem(study.method, method_params, options, study.economics, study.targets, varied)
        method.validate(problem, diagnostics)
        return problem

    def _check_scenarios(
        self, study: SizingParams, option: Option, source: str, diagnostics: Diagnostics
    ) -> None:
        """Check the full and the simplified scenario of an option's middle design, and then the sizes' bounds."""
        design = option.middle()
        try:
            full = design.scenario(source=source)
            scenarios = [full]
            if option.simplify:
                scenarios.append(design.scenario(simplified=True, source=source))
        except InputError as error:
            diagnostics.extend(error.problems)
            return
        for scenario in scenarios:
            diagnostics.extend(warnings=scenario.provenance.warnings)
            check_full_year(duration_days(scenario.timeline), study.economics, diagnostics)
        _check_bounds(option, diagnostics)
        if full.hardware:
            text = "a sizing cannot have real devices in its loop. Add them to the design afterwards"
            diagnostics.add(["outside"], text)
        self.component_names.update(component_names(full.plant))


def _check_sizes_not_varied(option: Option, varied_keys: Iterable[str], diagnostics: Diagnostics) -> None:
    for name, size in option.sizes.items():
        if any(is_within(key, size.key) for key in varied_keys):
            text = f"is decided by sizes.{name}; vary its min and max, or remove one"
            diagnostics.add(["vary", size.key], text)


def _check_bounds(option: Option, diagnostics: Diagnostics) -> None:
    """Report a bound that is invalid by itself. Incompatible combinations of values are left to the search."""
    for bound, design in (("min", option.smallest()), ("max", option.largest())):
        try:
            design.scenario(simplified=True, source="")
        except InputError as error:
            for (name, size), diagnostic in product(option.sizes.items(), error.problems):
                if format_key(diagnostic.key) == size.key and diagnostic.value is not None:
                    diagnostics.add(["sizes", name, bound], diagnostic)
            for diagnostic in error.problems:
                if diagnostic.key and diagnostic.key[0] in _TABLES_THAT_NAME_DEVICES:
                    fix = "Raise that device's min, or add this to the design afterwards"
                    diagnostics.add(["sizes"], f"at their {bound}, a device is left out: {diagnostic} {fix}")


def _check_reliability_components(
    problems: Sequence[Problem], names: set[str], diagnostics: Diagnostics
) -> None:
    """Report each name or pattern under `[reliability.components]` that matches nothing in any option."""
    patterns = [
        pattern
        for problem in problems
        for option in problem.options
        if option.reliability
        for pattern in option.reliability.components
    ]
    for pattern in dict.fromkeys(patterns):
        if pattern not in names and not any(fnmatchcase(name, pattern) for name in names):
            hint = suggestion(pattern, names) or f" There are: {', '.join(sorted(names))}."
            diagnostics.add(["reliability", "components", pattern], f"no design has such a component.{hint}")
