"""Resolves the key `map`: files, shipped maps and inline registers, combined into one `UserMap`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from plant_models.schema.spelling import suggestion
from sim.config.diagnostics import Diagnostics
from sim.config.keys import Key
from sim.config.paths import join_path
from sim.errors import InputError
from sim.formatting import format_key
from sim.registers.map_file import read_map_rows
from sim.registers.plc16 import PLC16, PLC16_SUMMARY, ServedSite, plc16_entries
from sim.registers.signals import servable_signals
from sim.registers.user_map import MapRow, UserMap, validate_map

MapSetting = str | Sequence[str | Mapping[str, Any]] | None
"""The key `map`: a file or a shipped map, or a list of these and of inline registers."""

_SHIPPED_FOLDER = Path(__file__).with_name("maps")


class MapReference(NamedTuple):
    """A file or a shipped map with its options, written as `NAME` or `NAME:unit=7,ev=car`."""

    name: str
    options: dict[str, str]

    @classmethod
    def parse(cls, text: str) -> "MapReference":
        """Split a reference into its name and its options."""
        match = re.fullmatch(r"(.+?):(\w+=[^,]+(?:,\w+=[^,]+)*)", text)
        if not match:
            return cls(text, {})
        return cls(match[1], dict(option.split("=", 1) for option in match[2].split(",")))

    def __str__(self) -> str:
        options = ",".join(f"{key}={value}" for key, value in self.options.items())
        return f"{self.name}:{options}" if options else self.name

    def is_shipped(self, folder: Path) -> bool:
        """Return whether it names a shipped map. A file in `folder` wins over one of the same name."""
        return self.name in shipped_maps() and not (folder / self.name).is_file()


def shipped_maps() -> dict[str, Path | None]:
    """Return the file of each shipped map, or None for one that is generated."""
    return {PLC16: None} | {path.stem: path for path in sorted(_SHIPPED_FOLDER.glob("*.toml"))}


def shipped_map_summary(name: str) -> str:
    """Return one line about a shipped map."""
    path = shipped_maps()[name]
    if path is None:
        return PLC16_SUMMARY
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def load_map(
    setting: MapSetting, key: Key, site: ServedSite, folder: Path, diagnostics: Diagnostics
) -> UserMap:
    """Return the map that a scenario names, or holds inline, at `key`. Errors go to `diagnostics`."""
    rows: list[MapRow] = []
    plc16_unit_id = None
    items = [setting] if isinstance(setting, str) else setting or []
    for index, item in enumerate(items):
        if not isinstance(item, str):
            rows.append(MapRow(diagnostics.source, format_key([*key, index]), item))
            continue
        reference = MapReference.parse(item)
        try:
            if reference.name == PLC16 and reference.is_shipped(folder):
                plc16_unit_id = int(reference.options.get("unit", 1))
                rows += _plc16_rows(site, [], plc16_unit_id)
            else:
                rows += read_map_rows(_locate(reference, folder))
        except InputError as error:
            diagnostics.extend(error.problems)
    user_map = validate_map(rows, servable_signals(site.plant), diagnostics)
    return replace(user_map, plc16_unit_id=plc16_unit_id)


def with_common_plc16(user_map: UserMap, site: ServedSite, others: Sequence[ServedSite]) -> UserMap:
    """Return a site's map with its `plc16`, if it has one, laid out for all the `others` too."""
    unit_id = user_map.plc16_unit_id
    if unit_id is None:
        return user_map
    kept = [fields for fields in user_map.dump_entries() if fields.get("unit", 1) != unit_id]
    rows = _plc16_rows(site, others, unit_id) + [MapRow("", "", fields) for fields in kept]
    diagnostics = Diagnostics()
    common = validate_map(rows, servable_signals(site.plant), diagnostics)
    diagnostics.raise_errors()
    return replace(common, plc16_unit_id=unit_id)


def _plc16_rows(site: ServedSite, others: Sequence[ServedSite], unit_id: int) -> list[MapRow]:
    return [
        MapRow(PLC16, f"address {entry['address']}", entry | {"unit": unit_id})
        for entry in plc16_entries(site, others)
    ]


def _locate(reference: MapReference, folder: Path) -> Path:
    path = join_path(folder, reference.name)
    if not path.suffix and not path.exists():
        hint = suggestion(path.name, shipped_maps()) or " `gridbed init` lists the shipped maps."
        raise InputError(f"{path} is no file and no shipped map.{hint}")
    return path
