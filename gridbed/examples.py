"""The examples that ship with gridbed, and the lookup of a name that is either a file or an example."""

import json
from pathlib import Path
from typing import NamedTuple

from plant_models.schema.spelling import suggestion
from sim.config.toml import read_toml
from sim.errors import InputError

_ROOT_IN_WHEEL = Path(__file__).parent / "configs"
_ROOT = _ROOT_IN_WHEEL if _ROOT_IN_WHEEL.is_dir() else Path(__file__).parents[1] / "configs"
_FOLDERS = {
    "scenario": _ROOT,
    "suite": _ROOT / "suites",
    "sweep": _ROOT / "sweeps",
    "sizing": _ROOT / "sizing",
}
COMMAND_FOR = {"scenario": "run", "suite": "test", "sweep": "sweep", "sizing": "size"}
"""The command that takes each kind of document."""


class Example(NamedTuple):
    """A shipped scenario, suite, sweep or sizing study."""

    kind: str
    path: Path

    @property
    def summary(self) -> str:
        """Return the comment on the file's first line."""
        return self.path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def examples() -> dict[str, Example]:
    """Return the examples by name, grouped by kind, with the townhouse first in each."""
    return {
        path.stem: Example(kind, path)
        for kind, folder in _FOLDERS.items()
        for path in sorted(
            folder.glob("*.toml"), key=lambda path: (not path.stem.startswith("townhouse"), path.stem)
        )
    }


def example_flows() -> dict[str, Path]:
    """Return the shipped Node-RED flows by name."""
    return {path.stem: path for path in sorted((_ROOT / "flows").glob("*.json"))}


def flow_summary(path: Path) -> str:
    """Return the description of a Node-RED flow, which its first node holds."""
    return str(json.loads(path.read_text(encoding="utf-8"))[0]["info"])


def document_kind(name: str, folder: Path = Path()) -> str:
    """Return the kind of a file or an example. A file is a scenario unless its keys say otherwise."""
    if not (folder / name).is_file():
        example = examples().get(name)
        return example.kind if example else "scenario"
    document = read_toml(folder / name)
    if "devices" in document:
        return "scenario"
    if isinstance(document.get("cases"), list):
        return "suite"
    if "sizes" in document:
        return "sizing"
    if "vary" in document or "cases" in document:
        return "sweep"
    return "scenario"


class Location(NamedTuple):
    """Where a file or an example is."""

    path: Path
    folder: Path
    """The folder that its relative paths start from."""


def locate(name: str, kind: str, folder: Path = Path()) -> Location:
    """Return the location of a file or an example.

    A file in `folder` wins over an example of the same name. An example's relative paths start at `folder`.
    """
    path = folder / name
    shipped = examples()
    if name in shipped and not path.is_file():
        _check_kind(f"the example {name}", shipped[name].kind, kind)
        return Location(shipped[name].path, folder)
    if not path.exists() and not path.suffix:
        names = [other for other, example in shipped.items() if example.kind == kind]
        hint = suggestion(name, [*names, *(file.name for file in folder.glob("*.toml"))])
        hint = hint or " `gridbed init` lists the examples."
        raise InputError(f"{name} is neither a file nor an example.{hint}")
    if kind == "scenario":
        _check_kind(name, document_kind(name, folder), kind)
    return Location(path, path.parent)


def _check_kind(label: str, actual: str, expected: str) -> None:
    if actual != expected:
        raise InputError(
            f"{label} is a {actual}, not a {expected}; give it to `gridbed {COMMAND_FOR[actual]}`"
        )
