"""The loading steps that sweep, sizing and suite files share.

A loader calls `read_study_file`, routes `--set` with `apply_study_overrides`, builds each case's scenario from
a `ScenarioReader`, and reports the cases' errors and warnings through `CaseDiagnostics`.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from gridbed.examples import locate
from gridbed.scenario_source import ScenarioDocument, ScenarioRef, read_scenario_ref
from sim.config.diagnostics import Diagnostics
from sim.config.keys import key_name, split_key, value_at
from sim.config.overrides import Override, apply_overrides
from sim.config.toml import check_format_version, read_toml
from sim.errors import Diagnostic, InputError

CaseId = TypeVar("CaseId")

# A table with one of these keys is a single value: a range or a profile.
_RANGE_OR_PROFILE_KEYS = {"from", "to", "file", "daily", "elapsed"}


@dataclass(frozen=True)
class StudyFile:
    """A sweep, sizing or suite file that has been parsed but not yet validated."""

    path: Path
    folder: Path
    """The folder that its relative paths start from."""
    document: dict[str, Any]
    diagnostics: Diagnostics
    """Collects the file's errors, under the name that the user gave."""

    @property
    def is_scenario(self) -> bool:
        """Return whether the file is a plain scenario rather than a study of one."""
        return "devices" in self.document and "scenario" not in self.document


def read_study_file(name: str, kind: str, latest_format: int) -> StudyFile:
    """Locate and parse a file or an example of this `kind`, and reject a format later than `latest_format`."""
    path, folder = locate(name, kind)
    file = StudyFile(path, folder, read_toml(path), Diagnostics(name))
    check_format_version(file.document, latest_format, file.diagnostics)
    return file


def apply_study_overrides(
    document: dict[str, Any],
    overrides: Iterable[Override],
    study_keys: Collection[str],
    dotted_tables: Sequence[str],
) -> list[Override]:
    """Apply the overrides that start with one of `study_keys` in place, and return the scenario's overrides.

    `dotted_tables` names the tables, such as `vary`, whose keys are themselves dotted keys. They are flattened,
    so that a quoted key and a nested one mean the same.
    """
    table_keys = [split_key(name) for name in dotted_tables]
    _flatten_tables(document, table_keys)
    scenario_overrides = []
    for key, value in overrides:
        parts = split_key(key)
        if parts[0] in ("scenario", "set") and len(parts) > 1:
            scenario_overrides.append((key_name(parts[1:]), value))
        elif parts[0] not in study_keys:
            scenario_overrides.append((key, value))
        elif not _set_in_dotted_table(document, table_keys, parts, value):
            apply_overrides(document, [(key, value)])
            _flatten_tables(document, table_keys)
    return scenario_overrides


def remove_key(document: dict[str, Any], key: str) -> bool:
    """Remove a dotted key from a document in place, and return whether it was there."""
    *parents, last = split_key(key)
    table = value_at(document, parents)
    if not isinstance(table, dict) or last not in table:
        return False
    del table[last]
    return True


def _flatten_tables(document: dict[str, Any], table_keys: Iterable[tuple[str, ...]]) -> None:
    for table_key in table_keys:
        table = value_at(document, table_key)
        if isinstance(table, dict):
            parent = value_at(document, table_key[:-1])
            parent[table_key[-1]] = dict(_flat_items(table))


def _flat_items(table: Mapping[str, Any], parents: tuple[str, ...] = ()) -> Iterator[Override]:
    """Yield each value of nested tables with its dotted key. The value of a quoted dotted key stays whole."""
    for key, value in table.items():
        parts = (*parents, key) if parents else split_key(key)
        is_quoted = not parents and len(parts) > 1
        is_nested = isinstance(value, dict) and value and not value.keys() & _RANGE_OR_PROFILE_KEYS
        if is_nested and not is_quoted:
            yield from _flat_items(value, parts)
        else:
            yield key_name(parts), value


def _set_in_dotted_table(
    document: dict[str, Any], table_keys: Iterable[tuple[str, ...]], parts: tuple[str, ...], value: Any
) -> bool:
    """Set a key that lies inside a flattened table, and return whether it does."""
    for table_key in table_keys:
        table = value_at(document, table_key)
        inner = parts[len(table_key) :]
        if parts[: len(table_key)] != table_key or not inner or not isinstance(table, dict):
            continue
        inner = split_key(inner[0]) + inner[1:]
        enclosing = table.get(key_name(inner[:-1])) if len(inner) > 1 else None
        if isinstance(enclosing, dict):
            # One key of a range, such as its `to`.
            enclosing[inner[-1]] = value
        else:
            table[key_name(inner)] = value
        return True
    return False


class ScenarioReader:
    """Resolves the `scenario` keys of one study file, and parses each scenario file once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._parsed: dict[str, ScenarioDocument] = {}

    def read(self, ref: ScenarioRef) -> ScenarioDocument:
        """Return the scenario's document, as a copy that the caller may change."""
        if not isinstance(ref, str):
            return read_scenario_ref(ref, self._folder)
        if ref not in self._parsed:
            self._parsed[ref] = read_scenario_ref(ref, self._folder)
        return copy.deepcopy(self._parsed[ref])


class CaseDiagnostics(Generic[CaseId]):
    """The errors and warnings of a study's cases, grouped so that each is reported once.

    `source` names the study file. `describe` names a group of cases, or returns "" to leave them unnamed.
    """

    def __init__(self, source: str, describe: Callable[[Sequence[CaseId]], str]) -> None:
        self._source = source
        self._describe = describe
        self._errors: dict[Diagnostic, list[CaseId]] = defaultdict(list)
        self._warnings: dict[Diagnostic, list[CaseId]] = defaultdict(list)

    @contextmanager
    def collect(self, case: CaseId) -> Iterator[Diagnostics]:
        """Yield the diagnostics of one case, and record an `InputError` that the block raises.

        Their sources must not name the case, or equal problems cannot be grouped.
        """
        diagnostics = Diagnostics()
        try:
            yield diagnostics
        except InputError as error:
            diagnostics.extend(error.problems)
        for problem in dict.fromkeys(diagnostics.errors):
            self._errors[problem].append(case)
        for warning in dict.fromkeys(diagnostics.warnings):
            self._warnings[warning].append(case)

    @property
    def errors(self) -> list[Diagnostic]:
        """Return each distinct error, prefixed with the file and the cases that have it."""
        return self._with_cases(self._errors)

    @property
    def warnings(self) -> list[Diagnostic]:
        """Return each distinct warning, prefixed with the file and the cases that have it."""
        return self._with_cases(self._warnings)

    def _with_cases(self, grouped: Mapping[Diagnostic, Sequence[CaseId]]) -> list[Diagnostic]:
        return [
            diagnostic.within(self._describe(cases)).within(self._source)
            for diagnostic, cases in grouped.items()
        ]
