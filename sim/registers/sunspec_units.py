"""The unit IDs on which the parts of a plant are served as SunSpec devices."""

from plant_models.electrical.battery import Battery
from plant_models.electrical.pv import Pv
from plant_models.plant import Plant
from sim.config.diagnostics import Diagnostics
from sim.registers.map_schema import MAX_UNIT_ID
from sim.registers.user_map import UserMap

_METER_UNIT_ID = 2
_FIRST_DEVICE_UNIT_ID = 3

SUNSPEC_DEVICE_TYPES = (Pv, Battery)
"""The devices that are served, beside the grid's meter."""


def sunspec_unit_ids(plant: Plant) -> dict[int, str]:
    """Return the name of the part on each unit ID: the grid's meter, then PV arrays and batteries."""
    parts = {_METER_UNIT_ID: "grid"} if plant.grid else {}
    devices = [name for name, device in plant.devices.items() if isinstance(device, SUNSPEC_DEVICE_TYPES)]
    return parts | dict(enumerate(devices, _FIRST_DEVICE_UNIT_ID))


def check_sunspec_units(plant: Plant, user_map: UserMap, diagnostics: Diagnostics) -> None:
    """Record an error if SunSpec has nothing to serve, runs out of unit IDs, or clashes with the user's map."""
    key = ["modbus", "sunspec"]
    parts = sunspec_unit_ids(plant)
    if not parts:
        diagnostics.add(key, "there is nothing to serve. Add [grid], a PV array or a battery", True)
        return
    last_unit_id = max(parts)
    if last_unit_id > MAX_UNIT_ID:
        count = last_unit_id - _METER_UNIT_ID
        max_count = MAX_UNIT_ID - _METER_UNIT_ID
        text = f"has units for {max_count} PV arrays and batteries, not {count}. Merge some"
        diagnostics.add(key, text, True)
        return

    for unit_id in sorted(user_map.unit_ids & parts.keys()):
        fix = f"Give the map a unit above {last_unit_id}, or turn SunSpec off"
        text = f"uses unit {unit_id}, where SunSpec serves {parts[unit_id]}. {fix}"
        diagnostics.add(["modbus", "map"], text)
    if user_map.unit_ids >= {1, *range(last_unit_id + 1, MAX_UNIT_ID + 1)}:
        diagnostics.add(["modbus", "map"], "leaves no unit for the native map beside SunSpec. Free unit 1")
