"""Builds a scenario from the entities that a user creates in their own mosaik world."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from controllers.settings import ControllerParams
from plant_models.device import Device, WiredParams
from plant_models.electrical.grid import Grid
from plant_models.fmu import FmuDevice
from plant_models.network.network import Network
from plant_models.network.path import Port
from plant_models.network.phases import PHASE_SIGNALS
from plant_models.network.topology import NetworkParams
from plant_models.registry import DEVICE_TYPES
from plant_models.schema.params import Params, format_duration
from plant_models.schema.profiles import field_quantity
from plant_models.simulator import ExternalDevice
from sim.config.diagnostics import Diagnostics
from sim.errors import InputError
from sim.scenario.device_files import inline_parameter_files, inline_row_files
from sim.scenario.loader import build_scenario, validate_device
from sim.scenario.scenario import Scenario
from sim.scenario.schema import SiteParams, TimeParams
from sim.scenario.timeline import make_timeline

_PORT_KEYS = ["role", "rated_kw", "supply", *WiredParams.model_fields]
_DEVICE_MODELS = {
    "Port" if device_type is ExternalDevice else kind.title().replace("_", ""): device_type
    for kind, device_type in DEVICE_TYPES.items()
    if device_type is not FmuDevice
}
"""The device type of each mosaik model. A `Port` is a device that is simulated elsewhere in the world."""
_TABLE_MODELS: dict[str, type[Params]] = {"Grid": Grid.Params, "Network": NetworkParams}
"""The schema of each model that stands for a top-level table of the scenario."""


def model_descriptions() -> dict[str, dict[str, Any]]:
    """Return the `models` of the simulator's `meta`."""
    models = {}
    for model, device_type in _DEVICE_MODELS.items():
        keys = _PORT_KEYS if device_type is ExternalDevice else list(device_type.Params.model_fields)
        models[model] = _describe_model(["name", *keys], _device_attributes(device_type))
    phase_attributes = [signal.name for signal in PHASE_SIGNALS]
    models["Grid"] = _describe_model(Grid.Params.model_fields, _device_attributes(Grid) + phase_attributes)
    models["Network"] = _describe_model(NetworkParams.model_fields, _network_attributes())
    return models


def _describe_model(keys: Collection[str], attributes: list[str]) -> dict[str, Any]:
    params = [key for key in keys if key != "type"]
    return {"public": True, "params": params, "attrs": list(dict.fromkeys(attributes))}


def _device_attributes(device_type: type[Device[Any]]) -> list[str]:
    inputs = [declared.name for declared in device_type.inputs if not declared.internal]
    return [signal.name for signal in device_type.signals] + inputs


def _network_attributes() -> list[str]:
    """Return the signals that have a register in any kind of network."""
    hybrid = Network(NetworkParams(topology="hybrid"), {}, has_grid=True)
    house_load = Port("consumes", 1.0, {"ac": 1}, house="a")
    community = Network(NetworkParams(), {"load": house_load}, has_grid=True)
    return [signal.name for signal in (*hybrid.signals, *community.signals) if signal.offset is not None]


def _profile_keys(schema: type[Params]) -> list[str]:
    return [key for key in schema.model_fields if field_quantity(schema, key)]


class ScenarioBuilder:
    """Collects a site's entities, and validates each as it is created.

    With no `Network` nothing is lost, and with no `Grid` the site is off-grid.
    """

    def __init__(self, source: str, time: Mapping[str, Any], site: Mapping[str, Any]) -> None:
        """Validate the site's `start` and `step`, given in `time`, and its `site` table."""
        diagnostics = Diagnostics(source)
        time_table = {key: value for key, value in time.items() if value is not None}
        # Only the world knows the duration. One step stands in for it, so its errors repeat those of `step`.
        one_step = time_table | {"duration": time_table.get("step", "1min")}
        time_params = diagnostics.validate(TimeParams, one_step, [])
        diagnostics.errors = [error for error in diagnostics.errors if error.key != ("duration",)]
        site_params = diagnostics.validate(SiteParams, site, ["site"])
        if not (time_params and site_params):
            raise diagnostics.as_error()
        make_timeline(time_params, ControllerParams(type="none"), site_params.timezone, diagnostics)
        diagnostics.raise_errors()

        self.step_s = time_params.step
        self._source = source
        self._tables: dict[str, Any] = {"time": time_table, "site": site, "controller": {"type": "none"}}
        self._devices: dict[str, dict[str, Any]] = {}

    def add(self, count: int, model: str, params: Mapping[str, Any]) -> list[str]:
        """Add `count` entities of a model, and return their names."""
        if model in _DEVICE_MODELS:
            return self._add_devices(count, _DEVICE_MODELS[model], dict(params))
        name = model.lower()
        if count != 1 or name in self._tables:
            raise InputError(
                f"{self._source}: a site has one {model}. For another site, start another simulator"
            )
        diagnostics = Diagnostics(self._source)
        diagnostics.validate(_TABLE_MODELS[model], dict(params), [name])
        diagnostics.raise_errors()
        self._tables[name] = dict(params)
        return [name]

    def _add_devices(self, count: int, device_type: type[Device[Any]], params: dict[str, Any]) -> list[str]:
        diagnostics = Diagnostics(self._source)
        requested_name = params.pop("name", None)
        default_name = "port" if device_type is ExternalDevice else device_type.kind
        stem = str(requested_name or default_name)
        names = [stem] if count == 1 else [f"{stem}_{index}" for index in range(count)]
        if not requested_name and not self._devices.keys().isdisjoint(names):
            names = [f"{stem}_{len(self._devices) + index}" for index in range(count)]
        for name in self._devices.keys() & names:
            diagnostics.add(["devices", name], "exists already; give another name")

        table = {"type": device_type.kind, **params}
        # A profile that a scenario must give may be connected instead.
        schema = device_type.Params
        placeholders = {key: 0.0 for key in _profile_keys(schema) if schema.model_fields[key].is_required()}
        document, _ = inline_parameter_files({"devices": {stem: placeholders | table}}, Path(), diagnostics)
        document, _ = inline_row_files(document, Path(), diagnostics)
        validate_device(stem, document["devices"][stem], diagnostics)
        diagnostics.raise_errors()
        self._devices |= dict.fromkeys(names, table)
        return names

    def build(self, steps: int, connected: Collection[str]) -> Scenario:
        """Return the scenario of a run of `steps` plant steps.

        `connected` holds the full names of the attributes that connections feed. They need no profile or weather.
        """
        diagnostics = Diagnostics(self._source)
        devices = {name: dict(table) for name, table in self._devices.items()}
        for name, table in devices.items():
            schema = DEVICE_TYPES[table["type"]].Params
            for key in _profile_keys(schema):
                field = schema.model_fields[key]
                if f"{name}.{key}" in connected and (field.is_required() or field.default is None):
                    table.setdefault(key, 0.0)
                elif field.is_required() and key not in table:
                    diagnostics.add(
                        ["devices", name, key], "is missing; give it as a parameter, or connect it"
                    )
        diagnostics.raise_errors()

        time = self._tables["time"] | {"duration": format_duration(round(steps * self.step_s, 6))}
        document = {"network": {"losses": "none"}, **self._tables, "time": time, "devices": devices}
        return build_scenario(document, self._source, Path(), connected_inputs=connected)
