"""The input of a sizing method: a problem, its options with their sizes and costs, and the scenario of any design."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from gridbed.studies.economics import AnnualisedCost
from gridbed.studies.sizing.costs import CostItem
from gridbed.studies.sizing.schema import ReliabilityParams, SizeParams, SizingEconomics, TargetParams
from sim.config.keys import key_name, split_key, value_at
from sim.config.overrides import Override, apply_overrides
from sim.scenario.loader import build_scenario
from sim.scenario.scenario import Scenario

_RATING_KEYS = ("peak_kw", "capacity_kwh", "rated_kw", "max_power_kw", "area_m2", "count")
"""A device is not built if one of these is 0."""


@dataclass(frozen=True, eq=False)
class Option:
    """A combination of one option from each group of choices. A study with no choices has one."""

    choices: Mapping[str, str]
    """By group: the name of the option."""
    sizes: Mapping[str, SizeParams]
    """By name, with patterns expanded."""
    cost_items: Sequence[CostItem]
    document: Mapping[str, Any]
    """The scenario's TOML document, before any size is set."""
    folder: Path
    """The folder that the document's relative paths start from."""
    simplify: Sequence[Override] = ()
    reliability: ReliabilityParams | None = None

    @property
    def has_grid(self) -> bool:
        """Return whether the site has a grid. Without one there is no baseline, since it might serve no load."""
        return "grid" in self.document

    @property
    def free_sizes(self) -> dict[str, SizeParams]:
        """Return the sizes whose bounds differ."""
        return {name: size for name, size in self.sizes.items() if size.max > size.min}

    @property
    def sizes_with_fixed_cost(self) -> set[str]:
        """Return the names of the sizes that have a fixed cost as soon as they are above 0."""
        return {item.size for item in self.cost_items if item.size and any(item.fixed)}

    def design(self, values: Mapping[str, float]) -> "Design":
        """Return the design with these values, each clipped to its bounds and rounded to its step."""
        return Design(self, {name: _nearest_allowed(size, values[name]) for name, size in self.sizes.items()})

    def smallest(self) -> "Design":
        """Return the design with every size at its lower bound."""
        return self.design({name: size.min for name, size in self.sizes.items()})

    def largest(self) -> "Design":
        """Return the design with every size at its upper bound. It has every device."""
        return self.design({name: size.max for name, size in self.sizes.items()})

    def middle(self) -> "Design":
        """Return the design with every size in the middle of its range.

        It has every device, and settings that bound each other are most likely to be compatible in it.
        """
        # The quarter step makes a tie between two steps round up.
        return self.design(
            {name: (size.min + size.max + (size.step or 0) / 2) / 2 for name, size in self.sizes.items()}
        )

    def min_investment_design(self) -> "Design":
        """Return the design with the lowest investment and roof area. Sizes that affect neither are in the middle."""
        values = dict(self.middle().values)
        for name, size in self.sizes.items():
            items = [item for item in self.cost_items if item.size == name]
            investment_at_min = sum(item.cost(size.min).investment for item in items)
            investment_at_max = sum(item.cost(size.max).investment for item in items)
            if size.area_m2_per_unit or investment_at_min < investment_at_max:
                values[name] = size.min
            elif investment_at_max < investment_at_min:
                values[name] = size.max
        return self.design(values)


def _nearest_allowed(size: SizeParams, value: float) -> float:
    span = size.max - size.min
    offset = float(value) - size.min
    if size.step:
        offset = size.step * min(round(offset / size.step), math.floor(span / size.step + 1e-9))
    elif offset < 1e-7 * span:
        # A solver's numerical noise must not build a device.
        offset = 0.0
    return float(f"{size.min + min(max(offset, 0.0), span):.8g}")


@dataclass(frozen=True)
class Design:
    """An option with a value for each of its sizes."""

    option: Option
    values: Mapping[str, float]

    def __hash__(self) -> int:
        return hash((self.option, *self.values.values()))

    def document(self, simplified: bool = False) -> dict[str, Any]:
        """Return the scenario's TOML document with the sizes set, and without the devices that are not built."""
        document = copy.deepcopy(dict(self.option.document))
        if simplified:
            apply_overrides(document, self.option.simplify)
        unbuilt = set()
        for name, size in self.option.sizes.items():
            _set_size(document, size, self.values[name])
            match split_key(size.key):
                case ("devices", device, key) if key in _RATING_KEYS and not self.values[name]:
                    unbuilt.add(device)
        # A heat store of size 0 stays, and passes heat from its sources to its loads.
        for device in unbuilt - _referenced_devices(document.get("devices", {})):
            _remove_device(document, device)
        return document

    def scenario(self, simplified: bool = False, source: str = "the design") -> Scenario:
        """Build its scenario, or raise `InputError` if the values are incompatible.

        A method searches on the `simplified` scenario. `source` names the scenario in errors.
        """
        return build_scenario(self.document(simplified), "design", self.option.folder, source)

    def costs(self) -> dict[str, AnnualisedCost]:
        """Return the cost of each cost item, by name."""
        return {
            item.name: item.cost(self.values.get(item.size or "", 0.0)) for item in self.option.cost_items
        }

    def investment(self) -> float:
        """Return the initial investment (capex)."""
        return sum(cost.investment for cost in self.costs().values())

    def roof_area_m2(self) -> float:
        """Return the area that the sizes take."""
        return sum(size.area_m2_per_unit * self.values[name] for name, size in self.option.sizes.items())

    def active_bounds(self) -> dict[str, Literal["min", "max"]]:
        """Return the free sizes that lie on a bound, each with that bound."""
        max_values = self.option.largest().values
        active: dict[str, Literal["min", "max"]] = {}
        for name, size in self.option.free_sizes.items():
            tolerance = 1e-6 * (size.max - size.min)
            if self.values[name] >= max_values[name] - tolerance:
                active[name] = "max"
            elif self.values[name] <= size.min + tolerance:
                active[name] = "min"
        return active


@dataclass(frozen=True)
class Problem:
    """One optimisation problem. A study has one for each combination of what it varies."""

    method: str
    params: Any
    """The method's settings, as an instance of its `Params`."""
    options: Sequence[Option]
    economics: SizingEconomics
    targets: TargetParams
    varied: Mapping[str, str | int | float]
    """The value of each varied key."""


def _set_size(document: dict[str, Any], size: SizeParams, value: float) -> None:
    """Set a size's key and the keys that follow it, and scale a measured yield with its rating."""
    *parents, parameter = split_key(size.key)
    table = value_at(document, parents)
    if parameter == "peak_kw" and isinstance(table, dict) and "available_kw" in table:
        table["available_kw"] = _scale_profile(table["available_kw"], value / table["peak_kw"])
    followers = {key: float(f"{ratio * value:.8g}") for key, ratio in size.follow.items()}
    for key, number in ({parameter: value} | followers).items():
        # Some keys take only integers.
        toml_number = int(number) if number.is_integer() else number
        apply_overrides(document, [(key_name((*parents, *split_key(key))), toml_number)])


def _scale_profile(profile: Any, factor: float) -> Any:
    """Return a profile, in any of its TOML forms, multiplied by a factor."""
    if isinstance(profile, list):
        return [_scale_profile(term, factor) for term in profile]
    if isinstance(profile, str):
        profile = {"file": profile}
    if not isinstance(profile, dict):
        return profile * factor
    scaled = dict(profile)
    if "file" in profile:
        scaled["scale"] = profile.get("scale", 1) * factor
        scaled["offset"] = profile.get("offset", 0) * factor
        return scaled
    schedule = "elapsed" if "elapsed" in profile else "daily"
    scaled[schedule] = {time: value * factor for time, value in profile[schedule].items()}
    if "periods" in profile:
        scaled["periods"] = _scale_profile(profile["periods"], factor)
    return scaled


def _referenced_devices(devices: Mapping[str, Any]) -> set[str]:
    """Return the devices that others name as their heat sink, store or neighbour."""
    names = []
    for table in devices.values():
        if not isinstance(table, dict):
            continue
        for key in ("heats", "store", "neighbours"):
            value = table.get(key)
            for item in value if isinstance(value, list) else [value]:
                names.append(item.get("building") if isinstance(item, dict) else item)
    return {str(name) for name in names if name is not None}


def _remove_device(document: dict[str, Any], device: str) -> None:
    """Remove a device, with the faults and scheduled setpoints that name it."""

    def names_device(device_or_signal: Any) -> bool:
        return str(device_or_signal).partition(".")[0] == device

    def is_fault_of_device(fault: Any) -> bool:
        return isinstance(fault, dict) and names_device(fault.get("device", fault.get("signal")))

    del document["devices"][device]
    faults = document.get("faults")
    if isinstance(faults, list):
        faults[:] = [fault for fault in faults if not is_fault_of_device(fault)]
    setpoints = value_at(document, ["controller", "setpoints"])
    if isinstance(setpoints, dict):
        for signal in list(filter(names_device, setpoints)):
            del setpoints[signal]
