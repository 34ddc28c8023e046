"""Expands a study's `[choices]` and `[sizes]` into options."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from itertools import product
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

from gridbed.studies.loader import remove_key
from gridbed.studies.sizing.costs import CostItem, constant_cost_item, sized_cost_item
from gridbed.studies.sizing.problem import Option
from gridbed.studies.sizing.schema import OptionParams, ReliabilityParams, SizeParams, SizingParams
from plant_models.schema.spelling import suggestion
from sim.config.diagnostics import Diagnostics
from sim.config.keys import is_within, key_name, split_key, value_at
from sim.config.overrides import Override, apply_overrides, overrides_in
from sim.errors import InputError

MAX_OPTIONS = 200

_STUDY_KEYS = {"sizes", "reliability"}
"""The tables of the study that an option may change. Its other keys are the scenario's."""
_SIZABLE_TABLES = ("grid", "network", "controller", "site")
"""The tables of the scenario that may hold a size, apart from the devices'."""


class _Choice(NamedTuple):
    """The table `[choices.GROUP.NAME]`."""

    group: str
    name: str
    params: OptionParams

    @property
    def key(self) -> list[str]:
        return ["choices", self.group, self.name]


def read_options(
    study: SizingParams, document: dict[str, Any], folder: Path, diagnostics: Diagnostics
) -> list[Option]:
    """Return an option for each combination of the study's choices. `document` and `folder` are the scenario's."""
    groups = [_read_group(name, table, diagnostics) for name, table in study.choices.items()]
    count = prod(map(len, groups))
    if count > MAX_OPTIONS:
        diagnostics.add(["choices"], f"combine to {count:,} options; the limit is {MAX_OPTIONS}. Use fewer")
        return []
    return [_build_option(study, choices, document, folder, diagnostics) for choices in product(*groups)]


def drop_overrides_within(overrides: Iterable[Override], removed_keys: Sequence[str]) -> list[Override]:
    """Return the overrides that lie inside none of the removed tables, which they would partly bring back."""
    return [
        (key, value)
        for key, value in overrides
        if not any(key != removed and is_within(key, removed) for removed in removed_keys)
    ]


def _read_group(group: str, table: Any, diagnostics: Diagnostics) -> list[_Choice]:
    if (
        not isinstance(table, dict)
        or not table
        or not all(isinstance(value, dict) for value in table.values())
    ):
        text = "must be a group of options. Head each with both names, as in [choices.topology.dc]"
        diagnostics.add(["choices", group], text)
        return []
    choices = []
    for name, option_table in table.items():
        if params := diagnostics.validate(OptionParams, option_table, ["choices", group, name]):
            choices.append(_Choice(group, name, params))
    return choices


def _build_option(
    study: SizingParams,
    choices: Sequence[_Choice],
    base_document: dict[str, Any],
    folder: Path,
    diagnostics: Diagnostics,
) -> Option:
    document = copy.deepcopy(base_document)
    study_document = study.model_dump(include=_STUDY_KEYS, exclude_none=True)
    for choice in choices:
        _apply_choice(choice, study_document, document, diagnostics)

    sizes = _read_sizes(study_document["sizes"], document, diagnostics)
    cost_items = [sized_cost_item(name, size, study.economics, name) for name, size in sizes.items()]
    cost_items += _choice_cost_items(study, choices, sizes, document, diagnostics)
    reliability = None
    if "reliability" in study_document:
        reliability = diagnostics.validate(ReliabilityParams, study_document["reliability"], ["reliability"])
    removed_keys = [key for choice in choices for key in choice.params.remove]
    return Option(
        choices={choice.group: choice.name for choice in choices},
        sizes=sizes,
        cost_items=cost_items,
        document=document,
        folder=folder,
        simplify=drop_overrides_within(overrides_in(study.simplify), removed_keys),
        reliability=reliability,
    )


def _apply_choice(
    choice: _Choice,
    study_document: dict[str, Any],
    scenario_document: dict[str, Any],
    diagnostics: Diagnostics,
) -> None:
    """Apply a choice's `set` and `remove` in place, each key to the document that it belongs to."""

    def document_for(key: str) -> dict[str, Any]:
        return study_document if split_key(key)[0] in _STUDY_KEYS else scenario_document

    for key, value in overrides_in(choice.params.set):
        try:
            apply_overrides(document_for(key), [(key, value)], prefix="")
        except InputError as error:
            diagnostics.add([*choice.key, "set"], str(error))
    for key in choice.params.remove:
        if not remove_key(document_for(key), key):
            text = 'there is no such key. Write it in full, as in "devices.battery"'
            diagnostics.add([*choice.key, "remove"], text, key)


def _read_sizes(
    tables: Mapping[str, Any], document: dict[str, Any], diagnostics: Diagnostics
) -> dict[str, SizeParams]:
    sizes: dict[str, SizeParams] = {}
    for table_name, table in tables.items():
        params = diagnostics.validate(SizeParams, table, ["sizes", table_name])
        if not params:
            continue
        for name, size in _expand_size(table_name, params, document, diagnostics).items():
            if name in sizes or any(size.key == other.key for other in sizes.values()):
                diagnostics.add(["sizes", table_name, "key"], f"{name} is decided twice; keep one", size.key)
            sizes[name] = size
    return sizes


def _expand_size(
    name: str, size: SizeParams, document: dict[str, Any], diagnostics: Diagnostics
) -> dict[str, SizeParams]:
    """Return the sizes that one table stands for. A pattern gives one for each device, named after that device."""
    location = ["sizes", name, "key"]
    section, *rest = split_key(size.key)
    if section in _SIZABLE_TABLES and rest:
        return {name: size}
    devices = document.get("devices")
    if section != "devices" or len(rest) < 2 or not isinstance(devices, dict):
        text = 'must be a key of the scenario, in full, such as "devices.roof.peak_kw"'
        diagnostics.add(location, text, size.key)
        return {}

    pattern, *parameter = rest
    if pattern in devices:
        size_names = {pattern: name}
    else:
        size_names = {device: device for device in devices if fnmatchcase(device, pattern)}
    if not size_names:
        hint = suggestion(pattern, devices) or f" There are: {', '.join(devices)}."
        diagnostics.add(location, f"the scenario has no such device.{hint}", size.key)

    sizes = {}
    for device, size_name in size_names.items():
        if parameter == ["peak_kw"] and _lacks_measured_rating(devices[device]):
            text = f"devices.{device}.available_kw is scaled with it, so give the peak_kw that it was measured at"
            diagnostics.add(location, text, size.key)
        sizes[size_name] = size.model_copy(update={"key": key_name(("devices", device, *parameter))})
    return sizes


def _lacks_measured_rating(device: Any) -> bool:
    """Return whether a device's table has a measured yield, but no rating to scale it from."""
    if value_at(device, ["available_kw"]) is None:
        return False
    peak_kw = value_at(device, ["peak_kw"])
    return not _is_number(peak_kw) or peak_kw <= 0


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _choice_cost_items(
    study: SizingParams,
    choices: Sequence[_Choice],
    sizes: Mapping[str, SizeParams],
    document: dict[str, Any],
    diagnostics: Diagnostics,
) -> list[CostItem]:
    """Return the cost items that the choices declare under `costs`."""
    items: dict[str, CostItem] = {}
    size_names = {size.key: name for name, size in sizes.items()}
    for choice in choices:
        for name, prices in choice.params.costs.items():
            location = [*choice.key, "costs", name]
            per = size_names.get(prices.per or "", prices.per)
            if name in items or name in sizes:
                diagnostics.add(location, "a size or another cost item has this name; choose another")
            elif per is None:
                items[name] = constant_cost_item(name, prices, study.economics, 1.0)
            elif per in sizes:
                items[name] = sized_cost_item(name, prices, study.economics, per)
            elif _is_number(units := value_at(document, split_key(per))):
                items[name] = constant_cost_item(name, prices, study.economics, units)
            else:
                text = (
                    f"is neither a size nor a key that has a number in the scenario.{suggestion(per, sizes)}"
                )
                diagnostics.add([*location, "per"], text, per)
    return list(items.values())
