"""The native register map, and the listing of all registers that a plant serves.

The map has a block of 100 addresses each for the clock, the grid and the network, then one for each device.
"""

import math
import zlib
from collections.abc import Mapping
from typing import Any

from plant_models.plant import Plant
from plant_models.schema.signals import Signal
from sim.registers.map_register import MapRegister
from sim.registers.map_schema import NO_VALUE
from sim.registers.phases import mappable_signals
from sim.registers.register import BIT_TABLES, Register, RegisterType
from sim.registers.signals import CLOCK
from sim.registers.user_map import UserMap

BLOCK_SIZE = 100
_SITE_BLOCKS = {"clock": 0, "grid": 100, "network": 200}
_FIRST_DEVICE_ADDRESS = 1000
_CLOCK_FLOATS = ("clock.speed", "clock.watchdog_s")


def native_unit_id(user_map: UserMap) -> int:
    """Return the native map's unit ID: 1, or the highest free one if the user's map takes 1."""
    taken = user_map.unit_ids
    return next(unit_id for unit_id in (1, *range(247, 1, -1), 248) if unit_id not in taken)


def native_registers(plant: Plant, user_map: UserMap) -> dict[str, Register]:
    """Return the native map's registers by signal name, in the order of their addresses."""
    unit_id = native_unit_id(user_map)
    signals = CLOCK | plant.signals
    return {
        name: Register(name, address, _native_type(name, signals[name]), signals[name].writable, unit_id)
        for name, address in _native_addresses(plant).items()
    }


def _native_addresses(plant: Plant) -> dict[str, int]:
    """Return the address of each signal that has a register, in ascending order."""
    block_addresses = dict(_SITE_BLOCKS)
    for index, name in enumerate(plant.devices):
        block_addresses[name] = _FIRST_DEVICE_ADDRESS + BLOCK_SIZE * index

    addresses = {
        name: block_addresses[name.partition(".")[0]] + signal.offset
        for name, signal in (CLOCK | plant.signals).items()
        if signal.offset is not None
    }
    return dict(sorted(addresses.items(), key=lambda item: item[1]))


def _native_type(name: str, signal: Signal) -> RegisterType:
    if signal.choices:
        return "uint16"
    if name in CLOCK and name not in _CLOCK_FLOATS:
        return "uint32"
    return "float32"


def native_address_ranges(plant: Plant) -> list[range]:
    """Return the two readable address ranges: the site's blocks, and the devices' blocks."""
    devices_end = _FIRST_DEVICE_ADDRESS + BLOCK_SIZE * len(plant.devices)
    return [range(BLOCK_SIZE * len(_SITE_BLOCKS)), range(_FIRST_DEVICE_ADDRESS, devices_end)]


def layout_checksum(plant: Plant, interval_ns: int) -> int:
    """Return `clock.layout`, which tells a controller whether it has the plant's map and control interval."""
    signals = CLOCK | plant.signals
    layout = [
        (name, address) for name, address in _native_addresses(plant).items() if signals[name].in_layout
    ]
    return zlib.crc32(repr((layout, interval_ns)).encode()) >> 1


def list_registers(plant: Plant, user_map: UserMap) -> list[dict[str, Any]]:
    """Return the rows of `gridbed registers --json`: the native map, then the user's.

    `unit` is the signal's unit of measurement, and `unit_id` the Modbus unit.
    """
    signals = mappable_signals(plant)
    rows = [_row(register, signals) for register in native_registers(plant, user_map).values()]
    return rows + [_user_row(register, signals) for register in user_map.registers]


def _user_row(register: MapRegister, signals: Mapping[str, Signal]) -> dict[str, Any]:
    """Return a row with the keys of a map's CSV file. That has no column for cases."""
    row = _row(register, signals) | {
        "type": register.type_name,
        "table": "both" if register.is_mirrored else register.table,
        "word_order": "low_first" if register.low_word_first else "high_first",
        "scale": register.scale,
        "offset": register.offset,
    }
    if register.name not in signals:
        row |= {"name": "", "description": register.description}
    is_text = register.length and not row["name"] and not register.setting
    if register.constant is not None and not register.part:
        row["value"] = NO_VALUE if math.isnan(register.constant) else register.constant
        if is_text:
            row["value"] = register.enum[0][0]
    lower, upper = register.limits
    enum = "|".join(f"{code}={value:.10g}" for code, value in register.enum)
    choices = "|".join(f"{choice:.10g}" for choice in register.choices)
    is_named_setting = register.setting and register.setting.endswith(f": {register.name}")
    optional = {
        "length": register.length or None,
        "bit": None if register.table in BIT_TABLES else register.bit,
        "bit_count": register.bit_count if register.bit_count > 1 else None,
        "part": register.part,
        "enum": enum if enum and not is_text else None,
        "setting": register.name if is_named_setting else None,
        "choices": choices or None,
        "min": lower if math.isfinite(lower) else None,
        "max": upper if math.isfinite(upper) else None,
        "heartbeat": register.is_heartbeat or None,
    }
    return row | {key: value for key, value in optional.items() if value is not None}


def _row(register: Register, signals: Mapping[str, Signal]) -> dict[str, Any]:
    signal = signals.get(register.name)
    return {
        "name": register.name,
        "address": register.address,
        "type": register.type,
        "access": "rw" if register.writable else "r",
        "unit": signal.unit if signal else "",
        "unit_id": register.unit_id,
        "description": signal.description.replace("`", "") if signal else "",
    }
