"""The default observations, forecasts and actions of a scenario, and the physical range of each."""

from collections.abc import Callable, Collection, Iterable, Mapping
from math import isfinite
from typing import NamedTuple

from plant_models.electrical.battery import Battery
from plant_models.electrical.ev import Ev
from plant_models.electrical.grid import NO_LIMIT_KW
from plant_models.heat import HeatSource
from plant_models.schema.signals import GHI, MODE
from plant_models.schema.spelling import nearest_or_all
from plant_models.series import Array
from sim.errors import InputError
from sim.faults.schema import GridOutage
from sim.scenario.scenario import Scenario


class Range(NamedTuple):
    """The physical values that are scaled to −1 and 1."""

    low: float
    high: float


Selection = Iterable[str] | Mapping[str, tuple[float, float] | None]
"""Names, or names with their ranges. None stands for the default range."""

CLOCK = {
    "time_of_day_sin": Range(-1.0, 1.0),
    "time_of_day_cos": Range(-1.0, 1.0),
    "day_of_week": Range(0.0, 6.0),
}
"""The observations that come from the site's wall clock."""

_DATA_MARGIN = 0.25
"""The share of an input's span that is added at each end, for forecast errors and for other periods."""
_ROOM_C = Range(10.0, 30.0)
_WATER_C = Range(0.0, 100.0)


def select_observations(scenario: Scenario, selection: Selection | None) -> dict[str, Range]:
    """Return the selected clock values and signals with their ranges."""
    plant = scenario.plant
    unmeasured = scenario.settings.controller.unmeasured
    readable = [
        name for name, signal in plant.signals.items() if signal.offset is not None and name not in unmeasured
    ]

    def default_range(name: str) -> Range | None:
        return CLOCK.get(name) or _signal_range(scenario, name)

    if selection is None:
        informative = [name for name in readable if _is_informative(scenario, name) and default_range(name)]
        selection = [*CLOCK, *informative]
    return _select("observations", "a measured signal", selection, [*CLOCK, *readable], default_range)


def select_forecasts(scenario: Scenario, selection: Selection | None) -> dict[str, Range]:
    """Return the selected inputs with their ranges; by default, those that vary."""
    inputs = scenario.controller_inputs
    available = [name for name in inputs if not scenario.controller_plant.inputs[name].internal]
    if selection is None:
        varying = [name for name in available if _varies(inputs[name].values)]
        follow_sun = [name for name in varying if scenario.controller_plant.inputs[name].varies_with == "sun"]
        # A PV array's or a collector's forecast already tells of the sun.
        selection = [name for name in varying if name != GHI.key("") or len(follow_sun) == 1]
    return _select(
        "forecasts", "an input", selection, available, lambda name: _data_range(inputs[name].values)
    )


def select_actions(scenario: Scenario, selection: Selection | None) -> dict[str, Range]:
    """Return the selected writable signals with their ranges; by default, the setpoints and switches."""
    writable = [name for name, signal in scenario.plant.signals.items() if signal.writable]
    if selection is None:
        selection = [name for name in writable if _is_default_action(scenario, name)]
    actions = _select(
        "actions", "a writable signal", selection, writable, lambda n: _signal_range(scenario, n)
    )
    if not actions:
        raise InputError(
            f"actions: {scenario.name} needs at least one. Its writable signals are: {', '.join(writable) or 'none'}"
        )
    return actions


def _select(
    argument: str,
    noun: str,
    selection: Selection,
    available: Collection[str],
    default_range: Callable[[str], Range | None],
) -> dict[str, Range]:
    """Return a selection's ranges. Raise `InputError` with every unknown name and invalid range."""
    if isinstance(selection, str) or not isinstance(selection, Iterable):
        raise InputError(f"{argument} = {selection!r}: give a list of names, or a dict of names and ranges")
    requested = dict(selection) if isinstance(selection, Mapping) else dict.fromkeys(selection)
    ranges = {}
    problems = []
    for name, bounds in requested.items():
        if name not in available:
            problems.append(f'{argument}: "{name}" is not {noun}.{nearest_or_all(str(name), available)}')
            continue
        found = default_range(name) if bounds is None else _as_range(bounds)
        if found:
            ranges[name] = found
        else:
            problem = "has no default range" if bounds is None else f"cannot have the range {bounds!r}"
            fix = f'Give two finite numbers, the lower first, as in {{"{name}": (0, 10)}}'
            problems.append(f'{argument}: "{name}" {problem}. {fix}')
    if problems:
        raise InputError(*problems)
    return ranges


def _as_range(bounds: Iterable[float]) -> Range | None:
    """Return two numbers as a range, or None unless they are finite and ascending."""
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        return None
    return Range(low, high) if isfinite(high - low) and low < high else None


def _is_informative(scenario: Scenario, name: str) -> bool:
    """Return whether a signal is observed by default: a state, the meter's power, or an input that varies."""
    plant = scenario.plant
    if name in scenario.inputs.plant:
        return _varies(scenario.inputs.plant[name].values)
    if name == "grid.connected":
        return any(isinstance(fault.params, GridOutage) for fault in scenario.faults)
    if plant.grid and name.startswith("grid."):
        is_billed = plant.signals[name].kind == "state" and plant.grid.params.demand_charge_per_kw > 0
        return name == "grid.power_kw" or is_billed
    return plant.signals[name].kind == "state"


def _is_default_action(scenario: Scenario, name: str) -> bool:
    owner, _, key = name.partition(".")
    if key.endswith("setpoint_kw"):
        # A device with a rating of 0 has nothing to set.
        return _signal_range(scenario, name) is not None
    if key == "cooling":
        return bool(getattr(scenario.plant.parts[owner].params, "can_cool", False))
    return bool(scenario.plant.signals[name].choices) and key != MODE.name


def _signal_range(scenario: Scenario, name: str) -> Range | None:
    """Return the range in which a signal normally lies, or None if nothing bounds it."""
    plant = scenario.plant
    signal = plant.signals[name]
    owner = name.partition(".")[0]
    if signal.choices:
        return Range(min(signal.choices), max(signal.choices))
    if signal.name.startswith("soc"):
        return Range(0.0, 1.0)
    if name in scenario.inputs.plant and not signal.writable:
        return _data_range(scenario.inputs.plant[name].values)
    if signal.unit == "°C":
        return _ROOM_C if plant.parts[owner].has_comfort_band else _WATER_C
    if signal.unit == "kW":
        return _as_range(_power_limits_kw(scenario, owner, signal.name))
    if name == "grid.hour_import_kwh":
        return Range(0.0, _site_rating_kw(scenario))
    return None


def _power_limits_kw(scenario: Scenario, owner: str, key: str) -> tuple[float, float]:
    """Return the lowest and highest value of a signal in kW. They are equal if there is no rating to go by."""
    device = scenario.plant.devices.get(owner)
    if device is None or key.startswith("meter_"):
        site_kw = _site_rating_kw(scenario)
        return -site_kw, site_kw
    if key.endswith("limit_kw"):
        # Its default is the lowest limit that never binds.
        return 0.0, device.default_commands().get(key, 0.0)
    if isinstance(device, Battery):
        return -device.params.max_charge_kw, device.params.max_discharge_kw
    if isinstance(device, Ev):
        return -device.max_discharge_kw, device.max_charge_kw
    if key.endswith("heat_kw") and device.port:
        # The rating is electric, and the COP varies.
        return 0.0, 0.0
    if isinstance(device, HeatSource):
        return 0.0, device.rated_kw
    return 0.0, device.port.rated_kw if device.port else 0.0


def _site_rating_kw(scenario: Scenario) -> float:
    """Return the sum of the devices' ratings, where a load that exceeds its own counts with its peak."""
    total_kw = 0.0
    for name, port in scenario.plant.network.ports.items():
        profile = scenario.inputs.plant.get(f"{name}.power_kw")
        total_kw += max(port.rated_kw, _data_range(profile.values).high if profile else 0.0)
    return total_kw


def _known_values(values: Array) -> Array:
    """Return a series' values without its gaps, and without those that stand for no limit."""
    return values[abs(values) < NO_LIMIT_KW]


def _varies(values: Array) -> bool:
    known = _known_values(values)
    return bool(len(known) and (known.min() < known.max() or (values == NO_LIMIT_KW).any()))


def _data_range(values: Array) -> Range:
    known = _known_values(values)
    if not len(known):
        return Range(0.0, 1.0)
    low = float(known.min())
    high = float(known.max())
    margin = _DATA_MARGIN * (high - low or abs(high) or 1.0)
    return Range(low - margin, high + margin)
