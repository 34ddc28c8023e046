"""A scenario as a user refers to it: on the command line, or by the key `scenario` of a study."""

import copy
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import tomli_w
from pydantic import PlainValidator

from controllers.timeline import Timeline
from gridbed.examples import locate
from plant_models.schema.params import format_duration
from sim.config.overrides import Override, parse_override
from sim.config.toml import read_toml
from sim.registers.map_loader import MapReference
from sim.scenario.loader import load_scenario, load_timeline
from sim.scenario.scenario import Scenario


def command_line_overrides(
    arguments: Sequence[str] | None, maps: Sequence[str] | None, nominal: bool = False
) -> tuple[Override, ...]:
    """Return the overrides that `--set`, `--map` and `--nominal` stand for."""
    overrides = [parse_override(argument) for argument in arguments or ()]
    if maps:
        references = [_map_reference(argument) for argument in maps]
        overrides.append(("modbus.map", references if len(references) > 1 else references[0]))
    if nominal:
        overrides.append(("nominal", True))
    return tuple(overrides)


def _map_reference(argument: str) -> str:
    """Return a `--map` argument with a file's path made absolute."""
    reference = MapReference.parse(argument)
    if reference.is_shipped(Path()):
        return argument
    return str(reference._replace(name=str(Path(reference.name).resolve())))


def start_overrides(start: str | int, timeline: Timeline) -> dict[str, Any]:
    """Return the overrides that move a run to a Unix time or to a value of `time.start`, and keep its duration."""
    if isinstance(start, int):
        start = datetime.fromtimestamp(start, UTC).isoformat()
    duration = format_duration((timeline.end_ns - timeline.start_ns) / 1e9)
    return {"time.start": start, "time.duration": duration}


@dataclass(frozen=True)
class ScenarioSource:
    """A scenario file or an example's name, with overrides. Another process can load the same from it."""

    name: str
    overrides: tuple[Override, ...] = ()
    folder: Path = Path()
    """Where `name` is looked for."""

    @classmethod
    def from_command(
        cls,
        name: str,
        arguments: Sequence[str] | None,
        maps: Sequence[str] | None = None,
        nominal: bool = False,
    ) -> "ScenarioSource":
        """Return the source that a command's SCENARIO, `--set`, `--map` and `--nominal` describe."""
        return cls(name, command_line_overrides(arguments, maps, nominal))

    def with_overrides(self, overrides: dict[str, Any]) -> "ScenarioSource":
        """Return a copy with further overrides, which take precedence."""
        return replace(self, overrides=(*self.overrides, *overrides.items()))

    def load(self) -> Scenario:
        """Validate the scenario, and read its inputs."""
        path, folder = locate(self.name, "scenario", self.folder)
        return load_scenario(path, self.overrides, None if folder == path.parent else folder)

    def starting_at(self, start: str | int) -> "ScenarioSource":
        """Return a copy of the same duration that starts at a Unix time, `"now"`, or a value of `time.start`."""
        path = locate(self.name, "scenario", self.folder).path
        timeline = load_timeline(path, self.overrides)
        if start == "now":
            # This fills the caches, so that the caller's own load takes only a moment from the start.
            self.starting_at(int(time.time())).load()
            start = round(time.time())
        return self.with_overrides(start_overrides(start, timeline))

    def as_arguments(self) -> list[str]:
        """Return the command-line arguments for another gridbed process in the same working directory."""
        path = self.folder / self.name
        return [
            *(f"--set={key}={_inline_toml(value)}" for key, value in self.overrides),
            "--",
            str(path) if path.is_file() else self.name,
        ]


def _inline_toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{_inline_toml(key)} = {_inline_toml(inner)}" for key, inner in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline_toml, value))}]"
    return tomli_w.dumps({"value": value}).removeprefix("value = ").strip()


def _validate_reference(value: Any) -> Any:
    if not isinstance(value, str | dict) or not value:
        raise ValueError("must be a file or an example's name in quotes, or the scenario's own tables")
    return value


ScenarioRef = Annotated[str | dict[str, Any], PlainValidator(_validate_reference)]
"""The key `scenario` of a study: a file, an example's name, or the scenario's tables inline."""


class ScenarioDocument(NamedTuple):
    """A scenario's tables before validation."""

    tables: dict[str, Any]
    """A copy, which may be changed."""
    folder: Path
    """Where their relative paths start."""
    source: str
    """The name that their diagnostics begin with; empty for inline tables."""


def read_scenario_ref(reference: ScenarioRef, folder: Path) -> ScenarioDocument:
    """Return the tables that a study in `folder` refers to."""
    if not isinstance(reference, str):
        return ScenarioDocument(copy.deepcopy(reference), folder, "")
    path, folder = locate(reference, "scenario", folder)
    return ScenarioDocument(read_toml(path), folder, reference)
