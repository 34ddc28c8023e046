"""`[controller.model]` and `controller.unmeasured`: what the controller believes of the plant, and cannot read."""

import copy
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from plant_models.plant import Plant
from plant_models.schema.spelling import nearest_or_all
from plant_models.thermal.building import Building
from sim.config.diagnostics import Diagnostics
from sim.config.keys import split_key
from sim.config.overrides import Override, apply_overrides, overrides_in
from sim.errors import InputError
from sim.scenario.device_files import inline_parameter_files, inline_row_files

MODEL_KEY = ("controller", "model")
_COMFORT_KEYS = ("comfort_min_c", "comfort_max_c", "discomfort_cost_per_kh")
_EXAMPLE = '"devices.building.h_air_mass_w_per_k" = 1700'


def model_tables(
    document: Mapping[str, Any], model: Mapping[str, Any], folder: Path, diagnostics: Diagnostics
) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the document with the model's keys over its devices and network, and the SHA-256 of the files read.

    From the lowest precedence to the highest: the plant's keys, unless the model gives the device a `type`; a
    parameter file that the model names; the model's own keys. The keys of errors are relative to the model's table.
    """
    tables = dict(document)
    tables["devices"] = copy.deepcopy(document["devices"])
    tables["network"] = copy.deepcopy(document.get("network", {}))
    by_device: dict[str, list[Override]] = {}
    for key, value in _leaf_overrides(model):
        match split_key(key):
            case ("devices", name, *_) if name not in tables["devices"]:
                hint = nearest_or_all(name, tables["devices"])
                diagnostics.add(["devices", name], f"is no device of the plant.{hint}")
            case ("devices", name, _, *_):
                by_device.setdefault(name, []).append((key, value))
            case ("network", _, *_):
                _apply(tables, [(key, value)], diagnostics)
            case parts:
                diagnostics.add(
                    parts, f"is no key of a device or of the network. Write keys such as {_EXAMPLE}"
                )
    diagnostics.raise_errors()

    hashes: dict[str, str] = {}
    for name, overrides in by_device.items():
        own_keys = {split_key(key)[2:]: value for key, value in overrides}
        if ("type",) in own_keys:
            tables["devices"][name] = _inherited_keys(tables["devices"][name], own_keys["type",])
        kind = own_keys.get(("type",), tables["devices"][name].get("type"))
        files = {key[0]: value for key, value in own_keys.items() if len(key) == 1 and _is_toml_file(value)}
        from_files, file_hashes = inline_parameter_files(
            {"devices": {name: {"type": kind} | files}}, folder, diagnostics
        )
        hashes |= file_hashes
        tables["devices"][name] |= from_files["devices"][name]
        inlined = {(key,) for key in files}
        _apply(tables, [item for item in overrides if split_key(item[0])[2:] not in inlined], diagnostics)
    tables, row_hashes = inline_row_files(tables, folder, diagnostics)
    return tables, hashes | row_hashes


def _inherited_keys(replaced: Mapping[str, Any], kind: Any) -> dict[str, Any]:
    """Return the keys that a model keeps of the device that it replaces: an external building's comfort settings."""
    if replaced.get("role") != "building" or kind != Building.kind:
        return {}
    return {key: replaced[key] for key in _COMFORT_KEYS if key in replaced}


def _leaf_overrides(model: Mapping[str, Any]) -> Iterator[Override]:
    """Yield the model's keys one by one, so that a quoted key for a whole device merges as a nested one does."""
    for key, value in overrides_in(model):
        parts = split_key(key)
        is_whole_table = len(parts) <= (2 if parts[0] == "devices" else 1)
        if is_whole_table and isinstance(value, dict):
            yield from _leaf_overrides({f"{key}.{inner}": leaf for inner, leaf in overrides_in(value)})
        else:
            yield key, value


def _is_toml_file(value: Any) -> bool:
    return isinstance(value, str) and value.casefold().endswith(".toml")


def _apply(tables: dict[str, Any], overrides: list[Override], diagnostics: Diagnostics) -> None:
    for key, value in overrides:
        try:
            apply_overrides(tables, [(key, value)])
        except InputError as error:
            diagnostics.add(split_key(key), error.problems[0].text)


def check_commands(model: Plant, plant: Plant, diagnostics: Diagnostics) -> None:
    """Warn of each device whose model takes commands that the plant's device lacks."""
    for name, device in model.devices.items():
        commands = [signal.name for signal in device.signals if signal.writable]
        if missing := [command for command in commands if f"{name}.{command}" not in plant.signals]:
            text = (
                f"the plant's device has no {', '.join(missing)}, so built-in controllers do not write that"
            )
            diagnostics.warn([*MODEL_KEY, "devices", name], text)


def check_unmeasured(unmeasured: list[str], plant: Plant, diagnostics: Diagnostics) -> None:
    """Record an error for each name in `controller.unmeasured` that is not one of the plant's readings."""
    readings = [
        name for name, signal in plant.signals.items() if signal.offset is not None and not signal.writable
    ]
    for index, name in enumerate(unmeasured):
        if name not in readings:
            hint = " It is a command." if name in plant.signals and plant.signals[name].writable else ""
            text = f"is not a reading.{hint or nearest_or_all(name, readings)}"
            diagnostics.add(["controller", "unmeasured", index], text, name)
