"""Reads and derives the input series of a run."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from controllers.timeline import Timeline
from plant_models.device import Device
from plant_models.plant import Plant
from plant_models.schema.profiles import TEMPERATURE, FileProfile, Quantity
from plant_models.schema.signals import GHI, OUTDOOR_TEMP
from plant_models.schema.spelling import nearest_or_all
from plant_models.series import SECOND_NS, Series, extend_series, series_within
from plant_models.site import MissingSiteInput, Site
from plant_models.weather import Weather
from sim.config.diagnostics import Diagnostics
from sim.config.keys import Key
from sim.scenario.fmu_files import FmuFiles
from sim.scenario.profiles import ProfileReader
from sim.scenario.schema import Settings, SiteParams


@dataclass
class Inputs:
    """The input series of a run, at their native resolution.

    They cover the timeline's `input_window`. In a run that release 0.1.0 stored, they end with its last horizon.
    """

    plant: dict[str, Series] = field(default_factory=dict)
    forecasts: dict[str, Series] = field(default_factory=dict)
    """The user's own forecasts, by the name of the input."""
    setpoints: dict[str, Series] = field(default_factory=dict)
    """What the `schedule` controller plays, by the name of the signal."""
    model: dict[str, Series] = field(default_factory=dict)
    """The inputs of the controller's model, if that differs from the plant."""
    history: dict[str, Series] = field(default_factory=dict)
    """The weeks before `plant`, for the inputs whose forecasts the MPC learns. NaN marks a gap."""
    model_history: dict[str, Series] = field(default_factory=dict)
    """The weeks before `model`."""
    scheduled: dict[str, Series] = field(default_factory=dict)
    """For each input that an operator overrode: the series without the override, from which forecasts are made."""
    fmus: FmuFiles = field(default_factory=FmuFiles)

    def series_groups(self) -> dict[str, dict[str, Series]]:
        """Return each group of series, by the name of its attribute."""
        return {group.name: getattr(self, group.name) for group in fields(self) if group.name != "fmus"}


def part_key(part: str) -> list[str]:
    """Return the scenario key of a device's table, or of the grid's."""
    return [part] if part == "grid" else ["devices", part]


def inputs_from_files(plant: Plant) -> set[str]:
    """Return the profiles, as DEVICE.KEY, that are read at least in part from a data file."""
    return {
        f"{name}.{key}"
        for name, part in plant.parts.items()
        for key, _, profile, _ in part.profiles()
        if any(
            isinstance(term, FileProfile) for term in (profile if isinstance(profile, list) else [profile])
        )
    }


def model_inputs(
    model: Plant,
    differing: Collection[str],
    model_series: Mapping[str, Series],
    plant_series: Mapping[str, Series],
) -> dict[str, Series]:
    """Return the inputs of a controller's model: its own for the `differing` parts, and the plant's for the rest."""
    series: dict[str, Series] = {}
    for name, part in model.parts.items():
        source = model_series if name in differing else plant_series
        keys = (declared.key(name) for declared in part.inputs)
        series |= {key: source[key] for key in keys if key in source}
    return series


def _read_weather(site: SiteParams, reader: ProfileReader) -> Weather | None:
    """Return the weather with the `[site]` table's overrides, or None if it cannot be read."""
    weather = (
        reader.weather(["site", "weather"], site.weather, site.longitude, site.latitude)
        if site.weather
        else Weather()
    )
    changes: dict[str, Any] = site.model_dump(include={"latitude", "longitude"}, exclude_none=True)
    if site.outdoor_temp_c is not None:
        changes["air_temp_c"] = reader.profile(["site", "outdoor_temp_c"], site.outdoor_temp_c, TEMPERATURE)
    return None if weather is None or None in changes.values() else replace(weather, **changes)


def _split_irradiance(weather: Weather, time_ns: int) -> Weather:
    """Return the weather with an edge at `time_ns`, so that no sun position before it depends on what follows."""
    irradiances: dict[str, Any] = {
        name: series.split_at(time_ns) for name in ("ghi", "dni", "dhi") if (series := getattr(weather, name))
    }
    return replace(weather, **irradiances)


def _with_placeholder_weather(site: Site, device: str, connected_inputs: Collection[str]) -> Site:
    """Return the site with zeros for the weather that another simulator feeds to this device."""
    connected_keys = [
        key
        for key, weather_input in (("air_temp_c", OUTDOOR_TEMP), ("ghi", GHI))
        if f"{device}.{weather_input.name}" in connected_inputs
    ]
    if not connected_keys:
        return site
    zeros: Any = Series.constant(0.0, site.window.earliest, site.window.latest)
    return replace(site, weather=replace(site.weather, **dict.fromkeys(connected_keys, zeros)))


def read_plant_inputs(
    parts: Mapping[str, Device[Any]],
    settings: Settings,
    timeline: Timeline,
    reader: ProfileReader,
    diagnostics: Diagnostics,
    connected_inputs: Collection[str] = (),
) -> tuple[dict[str, Device[Any]], dict[str, Series]]:
    """Return the parts with their input-dependent defaults, and their inputs. The grid, if any, must come first."""
    weather = _read_weather(settings.site, reader)
    site_weather = _split_irradiance(weather or Weather(), timeline.window.latest)
    site = Site(timeline.input_window, timeline.timezone, site_weather, interval_s=timeline.interval_s)
    horizon_ns = timeline.end_ns - timeline.start_ns
    if not settings.controller.spec.plans_whole_run:
        horizon_ns = timeline.horizon_intervals * timeline.interval_ns
    completed = dict(parts)
    inputs: dict[str, Series] = {}
    for name, part in parts.items():
        key = part_key(name)
        read = {
            parameter: reader.profile([*key, *place], profile, quantity)
            for parameter, place, profile, quantity in part.profiles()
        }
        profiles = {parameter: series for parameter, series in read.items() if series}
        if len(profiles) < len(read):
            continue
        device_site = _with_placeholder_weather(site, name, connected_inputs)
        try:
            series_by_input = {
                input_name: extend_series(series, timeline.window.latest, site.window.latest)
                for input_name, series in part.build_inputs(profiles, device_site).items()
            }
        except MissingSiteInput as missing:
            if weather is not None:
                diagnostics.add(key, str(missing))
            continue
        in_window = series_within(series_by_input, timeline.window)
        if name == "grid":
            site = replace(site, import_price=in_window["import_price"])
        completed[name] = part.with_defaults(in_window, site)
        for parameter, warning in completed[name].warnings(in_window, horizon_ns / SECOND_NS):
            diagnostics.warn([*key, parameter], warning)
        inputs |= {
            needed.key(name): series_by_input[needed.name]
            for needed in part.inputs
            if needed.name in series_by_input
        }
    return completed, inputs


def read_controller_inputs(
    plant: Plant,
    inputs: Inputs,
    settings: Settings,
    reader: ProfileReader,
    diagnostics: Diagnostics,
    all_devices_valid: bool,
    model: Plant | None = None,
) -> None:
    """Add the user's forecasts and setpoint schedules to `inputs`.

    Forecasts are for the inputs of the controller's `model`, if it has one. If some device is invalid, a name
    that may belong to it is not reported as unknown.
    """
    controller = settings.controller

    def check_name(key: Key, choices: Mapping[str, Any], what: str) -> bool:
        name = str(key[-1])
        if name not in choices and (all_devices_valid or name.split(".")[0] in plant.parts):
            fix = nearest_or_all(name, choices)
            diagnostics.add(key, f"is not {what}.{fix}")
        return name in choices

    available = inputs.model if model else inputs.plant
    forecastable = {
        name: declared
        for name, declared in (model or plant).inputs.items()
        if not declared.internal and (name in available or not all_devices_valid)
    }
    for name, profile in controller.forecasts.items():
        key = ["controller", "forecasts", name]
        if check_name(key, forecastable, "an input"):
            series = reader.profile(key, profile, Quantity(forecastable[name].unit))
            if series:
                inputs.forecasts[name] = series

    writable = {name: signal for name, signal in plant.signals.items() if signal.writable}
    for name, profile in controller.setpoints.items():
        key = ["controller", "setpoints", name]
        if check_name(key, writable, "a writable signal"):
            signal = writable[name]
            series = reader.profile(key, profile, Quantity(signal.unit or "1"))
            series = series and series.between(series.start, reader.horizon_end_ns)
            if series and signal.choices and not np.isin(series.values, signal.choices).all():
                diagnostics.add(key, f"must only take the values {' and '.join(map(str, signal.choices))}")
            if series:
                inputs.setpoints[name] = series
    has_store = any(port.role == "stores" for port in plant.network.ports.values())
    if controller.spec.needs_storage and all_devices_valid and not has_store:
        diagnostics.warn(["controller", "type"], 'has no battery to work with, and does what "rule" does')
    if controller.spec.needs_setpoints and not controller.setpoints:
        advice = (
            'has nothing to play. Add [controller.setpoints], with lines such as "battery.setpoint_kw" = -2.0'
        )
        diagnostics.warn(["controller", "type"], advice)
