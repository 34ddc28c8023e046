"""`plc16`: a map of one block of 16-bit readings and one of 16-bit commands, generated for any plant."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from plant_models.electrical.grid import NO_LIMIT_KW
from plant_models.plant import Plant
from plant_models.schema.signals import Signal
from plant_models.series import Series
from sim.registers.signals import CLOCK

PLC16 = "plc16"
PLC16_SUMMARY = "For a PLC: one block of 16-bit readings and one of commands, generated for the scenario."

_BLOCK_ALIGNMENT = 100
_MAX_COUNT = 32_767
_MAX_HOURS_PER_MONTH = 745
_CLOCK_READINGS = ("clock.state", "clock.run", "clock.decision")
_DEFAULT_SCALE = 0.01
_SCALES = {"": 0.001, "V": 0.1, "A": 0.1, "W": 1.0, "W/m²": 0.1, "K": 0.1, "per kWh": 0.0001}
"""The value of one count by unit, on a site of up to 327 kW with prices of up to 3.27."""
_UNITS_THAT_GROW_WITH_POWER = ("kW", "kWh", "W", "A", "per h")


class ServedSite(NamedTuple):
    """A plant with its input series, which give the range of its values."""

    plant: Plant
    inputs: Mapping[str, Series]


def plc16_entries(site: ServedSite, others: Sequence[ServedSite] = ()) -> list[dict[str, Any]]:
    """Return the map's entries for a site.

    Sites that are given the same `others`, such as a suite's cases, get the same addresses and scales.
    A reading that only other sites have reads as "no value", and such a command only stores what is written.
    """
    sites = others or [site]
    signals = {name: CLOCK[name] for name in _CLOCK_READINGS} | _plant_signals(sites)
    # Last, so that one write of the whole block acknowledges the commands before it.
    signals["clock.ack"] = CLOCK["clock.ack"]
    max_power_kw = max(map(_max_power_kw, sites))
    power_multiplier = _decades(max_power_kw, _DEFAULT_SCALE)
    price_multiplier = _decades(max(_max_input(each, "per kWh") for each in sites), _SCALES["per kWh"])

    readings = [name for name, signal in signals.items() if not signal.writable]
    commands = [name for name, signal in signals.items() if signal.writable]
    first_command = _BLOCK_ALIGNMENT * math.ceil(len(readings) / _BLOCK_ALIGNMENT)
    entries = []
    for address, name in [*enumerate(readings), *enumerate(commands, first_command)]:
        signal = signals[name]
        entry: dict[str, Any] = {"address": address, "addressing": "0-based"}
        if name in CLOCK or signal.choices or signal.name == "starts":
            entry["type"] = "uint16"
        elif name == "grid.month_import_kwh":
            entry |= {"type": "int16", "scale": float(_decades(max_power_kw * _MAX_HOURS_PER_MONTH, 1.0))}
        else:
            entry |= {"type": "int16", "scale": _scale(signal.unit, power_multiplier, price_multiplier)}
        if name in CLOCK or name in site.plant.signals:
            entry["signal"] = name
        elif signal.writable:
            entry |= {"value": 0, "access": "rw"}
        else:
            entry["value"] = "n/a"
        entries.append(entry)
    return entries


def _plant_signals(sites: Sequence[ServedSite]) -> dict[str, Signal]:
    """Return the signals that any site serves: the grid's, the network's, then each device's."""
    by_part: dict[str, dict[str, Signal]] = {"grid": {}, "network": {}}
    for site in sites:
        for part, signals in site.plant.signals_by_owner.items():
            served = {f"{part}.{signal.name}": signal for signal in signals if signal.offset is not None}
            by_part.setdefault(part, {}).update(served)
    return {
        name: signal
        for signals_of_part in by_part.values()
        for name, signal in sorted(signals_of_part.items(), key=lambda item: item[1].offset or 0)
    }


def _max_power_kw(site: ServedSite) -> float:
    """Return a bound on the site's powers: all devices at once, or the largest limit."""
    total_kw = 0.0
    for name, port in site.plant.network.ports.items():
        profile = site.inputs.get(f"{name}.power_kw")
        total_kw += max(port.rated_kw, _max_abs(profile) if profile else 0.0)
    return max(total_kw, _max_input(site, "kW"))


def _max_input(site: ServedSite, unit: str) -> float:
    """Return the largest magnitude among the served inputs that have this unit."""
    return max(
        (
            _max_abs(site.inputs[name])
            for name, signal in site.plant.signals.items()
            if signal.unit == unit and name in site.inputs
        ),
        default=0.0,
    )


def _max_abs(series: Series) -> float:
    magnitudes = np.abs(series.values)
    return float(magnitudes.max(initial=0.0, where=magnitudes < NO_LIMIT_KW))


def _decades(largest: float, scale: float) -> int:
    """Return the power of ten by which `scale` must grow for `largest` to fit an int16."""
    factor = 1
    while largest > _MAX_COUNT * scale * factor:
        factor *= 10
    return factor


def _scale(unit: str, power_multiplier: int, price_multiplier: int) -> float:
    scale = _SCALES.get(unit, _DEFAULT_SCALE)
    if unit in _UNITS_THAT_GROW_WITH_POWER:
        scale *= power_multiplier
    if unit in ("per kWh", "per h"):
        scale *= price_multiplier
    return round(scale, 4)
