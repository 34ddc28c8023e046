"""Validates a scenario's tables and reads its inputs, reporting as many errors as it can in one pass."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from controllers.settings import ControllerParams
from controllers.timeline import Timeline
from plant_models.device import Device
from plant_models.electrical.battery import Battery
from plant_models.electrical.grid import Grid, GridParams
from plant_models.network.topology import NetworkParams
from plant_models.plant import Plant
from plant_models.registry import DEVICE_TYPES, create_device
from plant_models.schema.spelling import suggestion
from sim.config.diagnostics import Diagnostics
from sim.config.overrides import Override, apply_overrides
from sim.config.toml import check_format_version, read_toml
from sim.errors import Diagnostic, InputError
from sim.scenario.controller_model import MODEL_KEY, check_commands, model_tables
from sim.scenario.device_files import inline_parameter_files, inline_row_files
from sim.scenario.fmu_files import FmuFiles, read_fmus
from sim.scenario.hardware import hardware_names
from sim.scenario.history import read_history
from sim.scenario.inputs import Inputs, model_inputs, read_controller_inputs, read_plant_inputs
from sim.scenario.plausibility import check_grid_keys, check_magnitudes
from sim.scenario.profiles import ProfileReader, Provenance
from sim.scenario.scenario import Scenario, add_faults_and_registers
from sim.scenario.schema import SECTIONS, ModbusParams, Settings, SiteParams, TopParams
from sim.scenario.simulators import check_building_models
from sim.scenario.timeline import make_timeline

SCENARIO_FORMAT = 1
MAX_DEVICES = 600
MAX_VALUES = 1_500_000_000
"""Steps times signals: a table of 12 GB."""
_RESERVED_NAMES = ("grid", "network", "clock", "site", "time")


def load_scenario(path: Path, overrides: Iterable[Override] = (), folder: Path | None = None) -> Scenario:
    """Read a scenario file and its inputs. Relative paths start at `folder`, by default the file's own."""
    document = read_toml(path)
    apply_overrides(document, overrides)
    return build_scenario(
        document, path.stem, folder or path.parent, source=path.name if folder else str(path)
    )


def load_timeline(path: Path, overrides: Iterable[Override] = ()) -> Timeline:
    """Return a scenario file's timeline without reading its inputs, which need not cover it."""
    document = read_toml(path)
    apply_overrides(document, overrides)
    return _validate(document, Diagnostics(str(path))).timeline


def build_scenario(
    document: Mapping[str, Any],
    name: str,
    folder: Path,
    source: str | None = None,
    connected_inputs: Collection[str] = (),
) -> Scenario:
    """Validate a scenario's tables, and read its inputs. Raise `InputError` with every error found.

    Diagnostics start with `source`, by default the name. `connected_inputs` are those, as DEVICE.INPUT, that
    another simulator supplies; they need no weather.
    """
    diagnostics = Diagnostics(name if source is None else source)
    document, parameter_hashes = inline_parameter_files(document, folder, diagnostics)
    document, row_hashes = inline_row_files(document, folder, diagnostics)
    validated = _validate(document, diagnostics)
    reader = ProfileReader(validated.timeline, folder, diagnostics)
    reader.provenance.sha256 |= parameter_hashes | row_hashes
    parts, series = read_plant_inputs(
        validated.parts, validated.settings, validated.timeline, reader, diagnostics, connected_inputs
    )
    plant = _build_plant(parts, validated.network, document)
    inputs = Inputs(series)
    if not diagnostics.errors:
        inputs.history = read_history(parts, validated.settings, reader)
    model = None
    # With an invalid plant, the model would only repeat its errors.
    if validated.settings.controller.model and not diagnostics.errors:
        model = _read_model(document, validated, plant, inputs, folder, reader, diagnostics, connected_inputs)
    read_controller_inputs(
        plant, inputs, validated.settings, reader, diagnostics, not diagnostics.errors, model
    )

    archives = read_fmus(plant, folder, reader.provenance, diagnostics)
    if model and not diagnostics.errors:
        archives |= read_fmus(model, folder, reader.provenance, diagnostics)
    inputs.fmus = FmuFiles(archives)
    if not diagnostics.errors:
        check_building_models(model or plant, validated.settings.controller, diagnostics)
    check_magnitudes(plant, inputs.plant, diagnostics)
    check_grid_keys(plant, validated.timeline, diagnostics)
    for key, fix in plant.network.validate():
        diagnostics.add(key, fix)
    if validated.timeline.steps * len(plant.signals) > MAX_VALUES:
        size = f"{validated.timeline.steps:,} steps of {len(plant.signals):,} signals"
        diagnostics.add(["time"], f"{size} pass the limit of {MAX_VALUES:,} values. Lengthen the step")
    reader.provenance.warnings = diagnostics.warnings
    scenario = Scenario(
        name, validated.settings, plant, validated.timeline, inputs, reader.provenance, model=model
    )
    scenario = add_faults_and_registers(scenario, document, folder, diagnostics)
    return scenario.nominal() if scenario.settings.top.nominal else scenario


def restore_scenario(
    resolved: Mapping[str, Any], name: str, inputs: Inputs, provenance: Provenance
) -> Scenario:
    """Rebuild a scenario from its resolved tables and input series, as a run folder stores them."""
    diagnostics = Diagnostics(f"the scenario of {name}")
    validated = _validate(resolved, diagnostics)
    diagnostics.raise_errors()
    plant = _build_plant(validated.parts, validated.network, resolved)
    model = None
    if differences := validated.settings.controller.model:
        tables = {**resolved, **differences, "devices": resolved["devices"] | differences["devices"]}
        believed = _validate(tables, diagnostics)
        diagnostics.raise_errors()
        model = _build_plant(believed.parts, believed.network, resolved)
    scenario = Scenario(name, validated.settings, plant, validated.timeline, inputs, provenance, model=model)
    return add_faults_and_registers(scenario, resolved, Path(), diagnostics)


@dataclass(frozen=True)
class _ValidatedTables:
    settings: Settings
    timeline: Timeline
    network: NetworkParams
    parts: dict[str, Device[Any]]
    """The valid devices, after the grid connection if there is one."""


def _read_model(
    document: Mapping[str, Any],
    validated: _ValidatedTables,
    plant: Plant,
    inputs: Inputs,
    folder: Path,
    plant_reader: ProfileReader,
    diagnostics: Diagnostics,
    connected_inputs: Collection[str],
) -> Plant | None:
    """Return the plant that `[controller.model]` describes, or None if that is the true plant.

    Its series are added to `inputs`; only those of the devices that differ are read again. An invalid model raises
    `InputError`.
    """
    model_diagnostics = Diagnostics(diagnostics.source)
    reader = ProfileReader(validated.timeline, folder, model_diagnostics)
    try:
        tables, hashes = model_tables(
            document, validated.settings.controller.model, folder, model_diagnostics
        )
        believed = _validate(tables, model_diagnostics)
        differing = {
            name: part for name, part in believed.parts.items() if part.params != validated.parts[name].params
        }
        # The grid comes first, since its price sets some of the devices' defaults.
        grid = {"grid": plant.grid} if plant.grid else {}
        parts, series = read_plant_inputs(
            grid | differing,
            validated.settings,
            validated.timeline,
            reader,
            model_diagnostics,
            connected_inputs,
        )
        model_diagnostics.raise_errors()
        model = _build_plant(plant.parts | parts, believed.network, document)
        for key, fix in model.network.validate():
            model_diagnostics.add(key, fix)
        model_diagnostics.raise_errors()
    except InputError as error:
        raise InputError(*map(_under_model_key, error.problems)) from None

    plant_reader.provenance.sha256 |= hashes | reader.provenance.sha256
    new_warnings = [warning for warning in model_diagnostics.warnings if warning not in diagnostics.warnings]
    diagnostics.extend(warnings=[_under_model_key(warning) for warning in new_warnings])
    if not differing and believed.network == validated.network:
        return None
    check_commands(model, plant, diagnostics)
    inputs.model = model_inputs(model, differing, series, inputs.plant)
    history = read_history(parts, validated.settings, reader)
    inputs.model_history = model_inputs(model, differing, history, inputs.history)
    return model


def _under_model_key(diagnostic: Diagnostic) -> Diagnostic:
    return diagnostic.updated(key=(*MODEL_KEY, *diagnostic.key))


def _build_plant(
    parts: Mapping[str, Device[Any]], network: NetworkParams, document: Mapping[str, Any]
) -> Plant:
    grid = parts.get("grid")
    devices = {name: part for name, part in parts.items() if part is not grid}
    hardware = hardware_names(document.get("outside"), parts)
    return Plant(devices, network, grid if isinstance(grid, Grid) else None, hardware)


def _validate(document: Mapping[str, Any], diagnostics: Diagnostics) -> _ValidatedTables:
    """Validate every table. Raise only if the errors leave no timeline to read inputs for."""
    check_format_version(document, SCENARIO_FORMAT, diagnostics)
    known = [*TopParams.model_fields, *SECTIONS, "devices", "faults", "outside"]
    for key, value in document.items():
        if key not in known:
            fix = suggestion(key, known) or f" The keys here are {', '.join(known)}."
            diagnostics.add([key], f"unknown key.{fix}", value)
    top_keys = {key: value for key, value in document.items() if key in TopParams.model_fields}
    top = diagnostics.validate(TopParams, top_keys, [])
    tables: dict[str, Any] = {
        key: diagnostics.validate(schema, document.get(key, {}), [key]) for key, schema in SECTIONS.items()
    }
    grid = {"grid": Grid(tables["grid"] or GridParams())} if "grid" in document else {}
    parts = grid | _validate_devices(document.get("devices", {}), diagnostics)
    if tables["modbus"] and tables["modbus"].sunspec:
        parts = {name: _with_auto_fallback(part) for name, part in parts.items()}

    site = tables["site"] or SiteParams()
    controller = tables["controller"] or ControllerParams()
    timeline = tables["time"] and make_timeline(tables["time"], controller, site.timezone, diagnostics)
    if not timeline:
        raise diagnostics.as_error()
    settings = Settings(
        top or TopParams(), tables["time"], site, controller, tables["modbus"] or ModbusParams()
    )
    return _ValidatedTables(settings, timeline, tables["network"] or NetworkParams(), parts)


def _with_auto_fallback(part: Device[Any]) -> Device[Any]:
    """Default a battery to auto mode, since SunSpec's controls only bound a battery that runs by itself."""
    if not isinstance(part, Battery) or "fallback" in part.params.model_fields_set:
        return part
    return part.with_params(fallback="auto")


def _validate_devices(tables: Any, diagnostics: Diagnostics) -> dict[str, Device[Any]]:
    if not isinstance(tables, dict) or not tables:
        diagnostics.add(["devices"], 'add at least one table such as [devices.house], with type = "load"')
        return {}
    if len(tables) > MAX_DEVICES:
        diagnostics.add(["devices"], f"there are {len(tables):,}; the limit is {MAX_DEVICES}. Merge some")
        return {}
    typed = [name for name, table in tables.items() if isinstance(table, dict) and "type" in table]
    for name, table in tables.items():
        if name not in typed and isinstance(table, dict) and (near := suggestion(name, typed)):
            diagnostics.add(["devices", name], f"is no device yet, as it has no type.{near}")
    devices = {name: validate_device(name, table, diagnostics) for name, table in tables.items()}
    for name, device in devices.items():
        if device is None:
            continue
        for key, fix in device.validate(devices):
            diagnostics.add(["devices", name, key], fix, tables[name].get(key, getattr(device.params, key)))
    return {name: device for name, device in devices.items() if device}


def validate_device(name: str, table: Any, diagnostics: Diagnostics) -> Device[Any] | None:
    """Return the device that a table describes, or None after recording its errors."""
    key = ["devices", name]
    if name in _RESERVED_NAMES:
        diagnostics.add(key, f"the names {', '.join(_RESERVED_NAMES)} are taken; choose another")
        return None
    if "." in name or not name.strip() or not name.isprintable():
        diagnostics.add(key, "a name must be printable and have no dot, since signals are DEVICE.QUANTITY")
        return None
    params = diagnostics.validate_typed({kind: cls.Params for kind, cls in DEVICE_TYPES.items()}, table, key)
    return create_device(params) if params else None
