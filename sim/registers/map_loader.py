"""Resolves the key `map`: files, shipped maps and inline registers, combined into one `UserMap`."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from plant_models.plant import Plant
from plant_models.schema.signals import AUTO, MODE
from plant_models.schema.spelling import suggestion
from sim.config.diagnostics import Diagnostics
from sim.config.keys import Key
from sim.config.paths import join_path
from sim.errors import InputError
from sim.formatting import format_key
from sim.registers.map_file import MapFile, read_map_file
from sim.registers.map_schema import MAX_UNIT_ID
from sim.registers.map_validation import MapRow, validate_map
from sim.registers.plc16 import PLC16, PLC16_SUMMARY, ServedSite, plc16_entries
from sim.registers.roles import bind_roles
from sim.registers.user_map import UserMap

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


@dataclass
class _Source:
    """The rows of one item of the key `map`."""

    rows: list[MapRow]
    is_movable: bool = False
    """Whether it gives way if another map has its unit."""
    is_plc16: bool = False

    @property
    def unit_ids(self) -> set[int]:
        """The units that its rows state. Validation reports those that are no whole numbers."""
        units = (row.fields.get("unit", 1) for row in self.rows)
        return {unit_id for unit_id in units if isinstance(unit_id, int)}

    def move_to(self, unit_id: int) -> None:
        """Put all its rows on one unit."""
        self.rows = [row._replace(fields=row.fields | {"unit": unit_id}) for row in self.rows]


def load_map(
    setting: MapSetting,
    key: Key,
    site: ServedSite,
    folder: Path,
    diagnostics: Diagnostics,
    reserved_unit_ids: Collection[int] = (),
) -> UserMap:
    """Return the map that a scenario names, or holds inline, at `key`. Errors go to `diagnostics`.

    A shipped map whose usual unit is reserved, or taken by another map, moves to the lowest free one.
    """
    if setting is None:
        return UserMap()
    sources = []
    for index, item in enumerate([setting] if isinstance(setting, str) else setting):
        if not isinstance(item, str):
            sources.append(_Source([MapRow.inline(diagnostics.source, format_key([*key, index]), item)]))
            continue
        try:
            sources.append(_load_source(MapReference.parse(item), key, site, folder, diagnostics))
        except InputError as error:
            diagnostics.extend(error.problems)
    _assign_units(sources, reserved_unit_ids, key, diagnostics)

    errors_before = len(diagnostics.errors)
    user_map = validate_map([row for source in sources for row in source.rows], site.plant, diagnostics)
    if len(diagnostics.errors) == errors_before:
        _warn_of_idle_devices(user_map, site.plant, diagnostics)
    plc16_unit_ids = (unit_id for source in sources if source.is_plc16 for unit_id in source.unit_ids)
    return replace(user_map, plc16_unit_id=next(plc16_unit_ids, None))


def with_common_plc16(user_map: UserMap, site: ServedSite, others: Sequence[ServedSite]) -> UserMap:
    """Return a site's map with its `plc16`, if it has one, laid out for all the `others` too."""
    unit_id = user_map.plc16_unit_id
    if unit_id is None:
        return user_map
    plc16 = _Source(_plc16_rows(site, others))
    plc16.move_to(unit_id)
    generated = {(unit_id, entry["address"]) for entry in plc16_entries(site)}
    kept = [
        MapRow.inline("modbus.map", f"unit {fields.get('unit', 1)}", fields)
        for fields in user_map.dump_entries()
        if "table" in fields or (fields.get("unit", 1), fields.get("address")) not in generated
    ]
    diagnostics = Diagnostics()
    common = validate_map(plc16.rows + kept, site.plant, diagnostics)
    diagnostics.raise_errors()
    return replace(common, plc16_unit_id=unit_id)


def _load_source(
    reference: MapReference, key: Key, site: ServedSite, folder: Path, diagnostics: Diagnostics
) -> _Source:
    """Return a file's or a shipped map's rows, with its roles bound and on the unit that its options state."""
    is_shipped = reference.is_shipped(folder)
    path = shipped_maps()[reference.name] if is_shipped else _locate(reference.name, folder)
    file = read_map_file(path) if path else MapFile(_plc16_rows(site), {})

    problems = Diagnostics(diagnostics.source)
    devices = {role: device for role, device in reference.options.items() if role != "unit"}
    binding = bind_roles(reference.name, file.roles, devices, site.plant, key, problems)
    source_name = reference.name if is_shipped else str(path)
    rows = [row._replace(source=source_name, binding=binding) for row in file.rows]
    source = _Source(rows, is_movable=is_shipped and "unit" not in reference.options, is_plc16=path is None)
    if unit := reference.options.get("unit"):
        if not re.fullmatch(r"[0-9]{1,3}", unit) or not 1 <= int(unit) <= MAX_UNIT_ID:
            problems.add(key, f"{reference}: unit must be a whole number from 1 to {MAX_UNIT_ID}")
        elif len(source.unit_ids) > 1:
            problems.add(key, f"{reference}: the map has several units; change them in its file")
        else:
            source.move_to(int(unit))
    problems.raise_errors()
    diagnostics.extend(warnings=problems.warnings)
    return source


def _assign_units(
    sources: Sequence[_Source], reserved_unit_ids: Collection[int], key: Key, diagnostics: Diagnostics
) -> None:
    """Leave each shipped map on its usual unit if that is free, and then give the others the lowest free ones."""
    taken = set(reserved_unit_ids).union(*(source.unit_ids for source in sources if not source.is_movable))
    displaced = []
    for source in sources:
        if source.is_movable and source.unit_ids & taken:
            displaced.append(source)
        taken |= source.unit_ids
    free = (unit_id for unit_id in range(1, MAX_UNIT_ID + 1) if unit_id not in taken)
    for source, unit_id in zip(displaced, free, strict=False):
        source.move_to(unit_id)
        name = source.rows[0].source
        diagnostics.warn(
            key, f"{name} is on unit {unit_id}, as its usual one is taken. To choose, write {name}:unit=N"
        )


def _warn_of_idle_devices(user_map: UserMap, plant: Plant, diagnostics: Diagnostics) -> None:
    """Warn if a map's settings start in auto mode, which an EMS would see no need to write, but the device does not."""
    settings = user_map.initial_settings()
    for command in user_map.commands:
        if command.signal != f"{command.device}.{MODE.name}" or command.cases.evaluate(settings) != AUTO:
            continue
        if plant.devices[command.device].fallback_commands()[MODE.name] != AUTO:
            text = f"unit {command.unit_id} shows it in auto mode, but it is idle until the first write"
            diagnostics.warn(["devices", command.device, "fallback"], f'{text}. Set fallback = "auto"')


def _plc16_rows(site: ServedSite, others: Sequence[ServedSite] = ()) -> list[MapRow]:
    return [MapRow(PLC16, f"address {entry['address']}", entry) for entry in plc16_entries(site, others)]


def _locate(name: str, folder: Path) -> Path:
    path = join_path(folder, name)
    if not path.suffix and not path.exists():
        hint = suggestion(path.name, shipped_maps()) or " `gridbed init` lists the shipped maps."
        raise InputError(f"{path} is no file and no shipped map.{hint}")
    return path
