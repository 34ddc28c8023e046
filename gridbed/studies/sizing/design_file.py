"""Writes a design as a scenario file, and its verification run as a suite."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import tomli_w

from gridbed.output_files import output_file
from gridbed.studies.site_limits import KPI_TOLERANCE, site_limit_checks
from gridbed.studies.sizing.problem import Design
from sim.config.paths import BUILTIN, expand_home, resolve_path
from sim.registers.map_loader import MapReference
from sim.results.run import Run

_SUITE_TOLERANCE = 0.05


def write_design(design: Design, path: Path, heading: str) -> None:
    """Write a design's scenario, with relative paths that lead from the new file to the same data files."""
    data_files = design.scenario().provenance.sha256.keys() - {BUILTIN}
    document = _rebase_paths(design.document(), "", data_files, design.option.folder, path.parent)
    _write_toml(document, path, heading)


def write_suite(run: Run, design_file: str, path: Path) -> None:
    """Write a suite that passes a controller if it does nearly as well on the design as this run did."""
    checks = []
    for kpi in ("adjusted_cost", *(check["kpi"] for check in site_limit_checks(run.scenario))):
        value = run.kpis[kpi] or 0.0
        limit = value + _SUITE_TOLERANCE * abs(value) + KPI_TOLERANCE
        checks.append({"type": "kpi", "kpi": kpi, "max": float(f"{limit:.6g}")})
    controller = run.scenario.settings.controller.type
    heading = (
        f"Whether a controller does as well as {controller} did, to within {_SUITE_TOLERANCE * 100:g} %."
    )
    suite = {"format": 1, "scenario": design_file, "cases": [{"name": "as delivered", "checks": checks}]}
    _write_toml(suite, path, heading)


def _write_toml(document: dict[str, Any], path: Path, heading: str) -> None:
    """Write a TOML document under a one-line comment."""
    comment = "".join(character if character.isprintable() else " " for character in heading)
    with output_file(path) as draft:
        draft.write_text(f"# {comment}\n{tomli_w.dumps(document)}", encoding="utf-8")


def _rebase_paths(
    value: Any, key: str, data_files: Collection[str], old_folder: Path, new_folder: Path
) -> Any:
    """Return the TOML value at `key` with its relative paths starting from the new folder."""
    if isinstance(value, dict):
        return {
            name: _rebase_paths(inner, name, data_files, old_folder, new_folder)
            for name, inner in value.items()
        }
    if isinstance(value, list):
        return [_rebase_paths(inner, key, data_files, old_folder, new_folder) for inner in value]
    if key == "map" and isinstance(value, str) and MapReference.parse(value).is_shipped(old_folder):
        return value
    is_path = isinstance(value, str) and (key == "map" or (value in data_files and key != "column"))
    if not is_path or os.path.isabs(expand_home(value)):
        return value
    absolute = resolve_path(value, old_folder)
    try:
        return Path(os.path.relpath(absolute, new_folder.resolve())).as_posix()
    except ValueError:
        # It is on another drive.
        return absolute.as_posix()
