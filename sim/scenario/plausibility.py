"""Warns of keys that are valid, but probably not meant: sizes in the wrong unit, and keys that cannot take effect."""

from collections.abc import Mapping

from controllers.timeline import Timeline
from plant_models.calendar import hour_edges
from plant_models.electrical.battery import Battery
from plant_models.electrical.curtailable import Curtailable
from plant_models.electrical.load import Load
from plant_models.plant import Plant
from plant_models.schema.params import format_duration
from plant_models.series import SECOND_NS, Series
from plant_models.thermal.building import Building
from sim.config.diagnostics import Diagnostics

_MAX_RATING_PER_PEAK_LOAD = 100
_MIN_SUSPECT_KW = 250
"""Up to this size a rating is taken as meant, however small the site's load is."""
_MAX_STORAGE_HOURS = 4
_MAX_TIME_CONSTANT_H = 2000


def check_magnitudes(plant: Plant, inputs: Mapping[str, Series], diagnostics: Diagnostics) -> None:
    """Warn of ratings and capacities that dwarf the site's load, and of a building that would never cool."""
    loads = [name for name, device in plant.devices.items() if isinstance(device, Load)]
    profiles = [inputs[f"{name}.power_kw"] for name in loads if f"{name}.power_kw" in inputs]
    peak_load_kw = sum(float(abs(profile.values).max()) for profile in profiles)
    max_kw = max(_MAX_RATING_PER_PEAK_LOAD * peak_load_kw, _MIN_SUSPECT_KW)
    context = f"for a site whose load peaks at {peak_load_kw:,.3g} kW" if loads else "for a building"

    for name, device in plant.devices.items():
        if name in loads:
            continue
        for key in sorted(device.params.model_fields_set):
            value = getattr(device.params, key)
            if not isinstance(value, float | int):
                continue
            if key.endswith("_kw") and value > max_kw:
                unit = "kW"
            # A heat store has no port, and may be seasonal.
            elif key.endswith("_kwh") and device.port and value > _MAX_STORAGE_HOURS * max_kw:
                unit = "kWh"
            else:
                continue
            text = (
                f"{value:,g} {unit} is very large {context}. If it is in {unit[1:]}, write {value / 1000:g}"
            )
            diagnostics.warn(["devices", name, key], text)
        if isinstance(device, Building):
            _check_heat_capacities(name, device, diagnostics)


def check_grid_keys(plant: Plant, timeline: Timeline, diagnostics: Diagnostics) -> None:
    """Warn of keys that need something of the grid that the site lacks, and of a demand window that steps straddle."""
    tariff = plant.grid.params if plant.grid else None
    for name, device in plant.devices.items():
        holds_limit = isinstance(device, Curtailable) and device.holds_export_limit
        if holds_limit and (tariff is None or tariff.export_limit_kw is None):
            diagnostics.warn(
                ["devices", name, "holds_export_limit"], "has no limit to hold; add grid.export_limit_kw"
            )
        if isinstance(device, Battery) and device.params.soc_reserve and tariff is None:
            diagnostics.warn(
                ["devices", name, "soc_reserve"], "has no effect on a site with no grid; use soc_min"
            )
    if tariff is None or not tariff.has_short_window:
        return
    window_ns = round(tariff.demand_window * SECOND_NS)
    offset_ns = timeline.start_ns - int(hour_edges(timeline.start_ns, timeline.end_ns, timeline.timezone)[0])
    for key, length_ns in (("time.step", timeline.step_ns), ("controller.interval", timeline.interval_ns)):
        shorter_ns, longer_ns = sorted((length_ns, window_ns))
        if longer_ns % shorter_ns or offset_ns % shorter_ns:
            text = (
                f"does not line up with {key} = {format_duration(length_ns / SECOND_NS)} from time.start. The bill is "
                "exact, but the meter's peak and the MPC's are not. Make one divide the other, and start on the hour"
            )
            diagnostics.warn(["grid", "demand_window"], text)
            return


def _check_heat_capacities(name: str, building: Building, diagnostics: Diagnostics) -> None:
    params = building.params
    conductances_w_per_k = {
        "c_air_kwh_per_k": params.h_air_outdoor_w_per_k + params.h_air_mass_w_per_k,
        "c_mass_kwh_per_k": params.h_mass_outdoor_w_per_k + params.h_air_mass_w_per_k,
    }
    for key, conductance_w_per_k in conductances_w_per_k.items():
        capacity = getattr(params, key)
        if conductance_w_per_k and 1000 * capacity / conductance_w_per_k > _MAX_TIME_CONSTANT_H:
            days = 1000 * capacity / conductance_w_per_k / 24
            text = (
                f"gives a time constant of {days:,.0f} days. Its unit is kWh/K, and conductances are in W/K. "
                f"If it is in J/K, write {capacity / 3.6e6:.3g}"
            )
            diagnostics.warn(["devices", name, key], text)
