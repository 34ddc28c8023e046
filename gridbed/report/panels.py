"""Arranges a run's signals, timing and events in plot panels.

Signals are grouped by their declared name, unit and kind, so a new device type needs no change here.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import cycle
from typing import NamedTuple

import numpy as np

from gridbed.report.kit.charts import BLUE, COLOURS, GREEN, GREY, INK, ORANGE, RED
from gridbed.report.kit.time_plots import LazyValues, Line, Panel
from plant_models.electrical.grid import LIMITS, NO_LIMIT_KW
from plant_models.electrical.meter_band import METER_MAX, METER_MIN
from plant_models.network.phases import PHASE_CURRENTS, PHASE_POWERS
from plant_models.schema.signals import Signal
from plant_models.series import Array, Times
from sim.results.run import Run

POWER = "Power"
_GRID_LIMITS = "Grid limits"
_PHASE_CURRENTS = "Phase currents"
_METER_BAND = "Meter band in auto mode"
_ROOM_TEMPERATURE = "Room temperature"
# The topics that are visible when a page opens, in order, with their units.
_MAIN_TOPICS = {
    POWER: "kW",
    _GRID_LIMITS: "kW",
    _PHASE_CURRENTS: "A",
    "Price": "per kWh",
    "State of charge": "",
    _ROOM_TEMPERATURE: "°C",
    "Dissatisfied (PPD)": "%",
    "Heat": "kW",
    "Temperature": "°C",
    "Losses": "kW",
}
_TOPICS_BY_UNIT = {
    "per kWh": "Price",
    "°C": "Temperature",
    "kW": "Other powers",
    "kWh": "Energy",
    "V": "Voltage",
    "A": "Current",
}
_HEIGHTS = {POWER: 340, _ROOM_TEMPERATURE: 250}
_DISCRETE_HEIGHT = 140
_SIGN_CONVENTION = "Sources are positive when they supply the site, consumers when they draw"
_ROLE_COLOURS = {"generates": ORANGE, "stores": GREEN, "consumes": BLUE}
_ROLE_NOUNS = {"generates": "sources", "stores": "stores", "consumes": "consumers"}
_COMFORT_MIN = "comfort_min_c"
_COMFORT_MAX = "comfort_max_c"
_COMFORT_LIMITS = (_COMFORT_MIN, _COMFORT_MAX)
_IMBALANCE_SIGNALS = ("unserved_kw", "spilled_kw")
_MAX_ROOM_PANELS = 4
_MAX_LINES = 10
"""In a panel with more signals than this, those of one category are aggregated."""


class SignalPanels(NamedTuple):
    """The plots of a run's signals."""

    grouped: list[Panel]
    """One panel for each topic."""
    individual: list[Panel]
    """One panel for each signal that the grouped panels show only as part of an aggregate."""


@dataclass(frozen=True)
class _PlottedSignal:
    owner: str
    signal: Signal
    line: Line
    category: str
    """Labels the aggregate that it joins in a crowded panel."""


def device_colours(*runs: Run) -> dict[str, str]:
    """Return a colour for each device, for use in every plot. The first of each role gets the role's colour."""
    colours = {"grid": INK, "network": RED}
    for run in runs:
        for name, port in run.scenario.plant.network.ports.items():
            if _ROLE_COLOURS[port.role] not in colours.values():
                colours.setdefault(name, _ROLE_COLOURS[port.role])
    spare_colours = cycle([colour for colour in COLOURS if colour not in _ROLE_COLOURS.values()])
    for run in runs:
        for name in run.scenario.plant.devices:
            if name not in colours:
                colours[name] = next(spare_colours)
    return colours


def unused_colour(preferred: str, lines: Iterable[Line]) -> str:
    """Return the preferred colour or, if one of the lines has it, the first free colour of the palette."""
    used = {line.colour for line in lines}
    return next((colour for colour in (preferred, *COLOURS) if colour not in used), GREY)


def signal_line(run: Run, owner: str, signal: Signal) -> Line:
    """Return a signal as a line.

    A state starts from its initial value and is drawn at each step's end. Any other is held over its step.
    """
    name = f"{owner}.{signal.name}"
    timeline = run.scenario.timeline
    steps = len(run.table)
    line = Line(
        name, timeline.start_ns, timeline.step_ns, LazyValues(steps, lambda: run.table[name].to_numpy())
    )
    if signal.kind != "state":
        return line
    if not steps:
        return replace(line, shape="linear")
    part = run.scenario.plant.parts.get(owner)
    initial = part.initial_signals().get(signal.name, np.nan) if part else np.nan
    return replace(line, data=LazyValues(steps + 1, lambda: np.append(initial, line.values)), shape="linear")


def signal_panels(run: Run, colours: dict[str, str]) -> SignalPanels:
    """Return the panels that together show every signal of a run. `colours` comes from `device_colours`."""
    groups: dict[tuple[str, str], list[_PlottedSignal]] = {key: [] for key in _MAIN_TOPICS.items()}
    for owner, signals in run.scenario.plant.signals_by_owner.items():
        for signal in signals:
            line = replace(signal_line(run, owner, signal), colour=colours[owner])
            if signal in (METER_MIN, METER_MAX):
                line = line.transformed(_where_limited)
            member = _PlottedSignal(owner, signal, line, _category(run, owner, signal))
            groups.setdefault((_topic(run, owner, signal), signal.unit), []).append(member)

    grouped = []
    individual = []
    for (topic, unit), members in groups.items():
        owners = dict.fromkeys(member.owner for member in members)
        if topic == _ROOM_TEMPERATURE and 1 < len(owners) <= _MAX_ROOM_PANELS:
            for owner in owners:
                room = [member for member in members if member.owner == owner]
                grouped.append(_topic_panel(topic, f"{topic}: {owner}", room))
        elif topic == _GRID_LIMITS and members:
            grouped.append(_grid_limit_panel(members, groups[POWER, unit]))
        elif topic == _PHASE_CURRENTS and members:
            grouped.append(_phase_current_panel(run, members))
        elif members:
            panel = _topic_panel(topic, topic, members)
            grouped.append(panel)
            if len(members) > _MAX_LINES:
                drawn = {line.name for line in panel.lines}
                hidden = [member.line for member in members if member.line.name not in drawn]
                individual += [Panel(line.name, unit, [line]) for line in hidden]
    return SignalPanels(grouped, sorted(individual, key=lambda panel: panel.title))


def _topic(run: Run, owner: str, signal: Signal) -> str:
    """Return the title of the panel that a signal belongs in."""
    plant = run.scenario.plant
    name = signal.name
    if signal.choices:
        return name.replace("_", " ").capitalize()
    if signal in (METER_MIN, METER_MAX):
        return _METER_BAND
    if name == "soc_reserve":
        return "Backup reserve"
    if signal.writable:
        return "Setpoints"
    if owner == "grid" and name in LIMITS:
        return _GRID_LIMITS
    if owner == "grid" and name in (*PHASE_CURRENTS, *PHASE_POWERS):
        return _PHASE_CURRENTS if signal.unit == "A" else "Phase powers"
    if signal.unit == "kW":
        if name == "power_kw" or (owner == "network" and name in _IMBALANCE_SIGNALS and not plant.grid):
            return POWER
        if name.endswith("loss_kw"):
            return "Losses" if signal.offset is not None else "Losses by converter"
        if name.endswith("heat_kw"):
            return "Heat"
    if name in ("soc", "soc_min") or name.endswith("_soc"):
        return "State of charge"
    if name == "ppd":
        return "Dissatisfied (PPD)"
    is_room = any(other.name in _COMFORT_LIMITS for other in plant.signals_by_owner[owner])
    if is_room and signal.unit == "°C" and (signal.kind == "state" or name in _COMFORT_LIMITS):
        return _ROOM_TEMPERATURE
    return _TOPICS_BY_UNIT.get(signal.unit, name)


def _category(run: Run, owner: str, signal: Signal) -> str:
    port = run.scenario.plant.network.ports.get(owner)
    if port and signal.name == "power_kw":
        return _ROLE_NOUNS[port.role]
    device = run.scenario.plant.devices.get(owner)
    if device:
        return f"× {device.kind} {signal.name}"
    return "converters" if signal.offset is None else f"{owner}.{signal.name}"


def _topic_panel(topic: str, title: str, members: list[_PlottedSignal]) -> Panel:
    signals = [member.signal for member in members]
    descriptions = {signal.description.replace("`", "").removeprefix(f"{topic}, ") for signal in signals}
    subtitle = ""
    if topic == POWER:
        subtitle = _SIGN_CONVENTION
    elif len(descriptions) == 1:
        subtitle = descriptions.pop()
    ticks = sorted({choice for signal in signals for choice in signal.choices})
    height = _HEIGHTS.get(topic, _DISCRETE_HEIGHT if ticks else Panel.height)
    collapsed = topic not in _MAIN_TOPICS
    return Panel(title, signals[0].unit, _panel_lines(members), subtitle, collapsed, height, ticks)


def _where_limited(limit_kw: Array, sign: int = 1) -> Array:
    """Return a limit times `sign`, with NaN where it stands for "no limit"."""
    return np.where(np.abs(limit_kw) < NO_LIMIT_KW, sign * limit_kw, np.nan)


def _grid_limit_panel(limits: list[_PlottedSignal], powers: list[_PlottedSignal]) -> Panel:
    """Return the panel of the grid's power between its import and export limit. "No limit" is not drawn."""
    lines = []
    for limit, sign, colour in zip(limits, (1, -1), (RED, ORANGE), strict=True):
        line = limit.line.transformed(partial(_where_limited, sign=sign))
        lines.append(replace(line, colour=colour))
    if all(np.isnan(line.values).all() for line in lines):
        return Panel(_GRID_LIMITS, "kW", lines, "None is set", collapsed=True, height=_DISCRETE_HEIGHT)
    meter = [power.line for power in powers if power.owner == "grid"]
    return Panel(_GRID_LIMITS, "kW", meter + lines, "Import is positive, and export negative")


def _phase_current_panel(run: Run, currents: list[_PlottedSignal]) -> Panel:
    """Return the panel of the grid's phase currents, with the fuses' rating if it is set."""
    lines = _panel_lines(currents)
    grid = run.scenario.plant.grid
    if grid and grid.params.fuse_a:
        rating_a = np.broadcast_to(float(grid.params.fuse_a), len(lines[0].data))
        lines.append(replace(lines[0], name="fuse", data=rating_a, colour=RED, style="wide"))
    return Panel(_PHASE_CURRENTS, "A", lines, "RMS, in either direction")


def _panel_lines(members: list[_PlottedSignal]) -> list[Line]:
    """Return a panel's lines in distinct colours, after the comfort band if it has one."""
    band = []
    lower_limits = [member.line for member in members if member.signal.name == _COMFORT_MIN]
    upper_limits = [member.line for member in members if member.signal.name == _COMFORT_MAX]
    if lower_limits and upper_limits:
        band = _comfort_band(lower_limits, upper_limits)
        members = [member for member in members if member.signal.name not in _COMFORT_LIMITS]

    lines: list[Line] = []
    for entry in _legend_entries(members):
        colour = unused_colour(entry[0].colour, lines)
        lines += [replace(line, colour=colour) for line in entry]
    return band + lines


def _legend_entries(members: list[_PlottedSignal]) -> list[list[Line]]:
    """Return the groups of lines that share a colour: a single signal, or a category's aggregate."""
    if len(members) <= _MAX_LINES:
        return [[member.line] for member in members]
    categories = defaultdict(list)
    for member in members:
        categories[member.category].append(member)
    entries = []
    for category in categories.values():
        if len(category) > 2:
            entries.append(_aggregate(category))
        else:
            entries += [[member.line] for member in category]
    return entries


def _aggregate(members: list[_PlottedSignal]) -> list[Line]:
    """Return the sum of powers or energies, and the range and mean of any other signals."""
    template = members[0].line
    label = f"{len(members):,} {members[0].category}"
    lines = [member.line for member in members]
    total = replace(template, name=f"sum of {label}", data=_combined(np.add, lines))
    if members[0].signal.unit in ("kW", "kWh"):
        return [total]
    return [
        replace(template, name=f"range of {label}", data=_combined(np.minimum, lines), style="band_low"),
        replace(template, name=f"range of {label}", data=_combined(np.maximum, lines), style="band_high"),
        replace(total.transformed(lambda values: values / len(lines)), name=f"mean of {label}"),
    ]


def _combined(operation: np.ufunc, lines: list[Line]) -> LazyValues:
    """Return the result of an element-wise operation over several lines, such as their sum for `np.add`."""
    return LazyValues(len(lines[0].data), lambda: reduce(operation, (line.values for line in lines)))


def _comfort_band(lower_limits: list[Line], upper_limits: list[Line]) -> list[Line]:
    """Return the two edges of the envelope of one or more rooms' comfort bands."""
    all_equal = all(
        np.array_equal(line.values, limits[0].values)
        for limits in (lower_limits, upper_limits)
        for line in limits[1:]
    )
    band = replace(lower_limits[0], name="comfort band" if all_equal else "widest comfort band", colour=GREEN)
    return [
        replace(band, data=_combined(np.minimum, lower_limits), style="band_low"),
        replace(band, data=_combined(np.maximum, upper_limits), style="band_high"),
    ]


def loop_panels(run: Run) -> list[Panel]:
    """Return the panels of the control loop's timing and events."""
    return [*_timing_panels(run), _events_panel(run)]


def _timing_panels(run: Run) -> list[Panel]:
    if run.timing is None:
        return []
    timeline = run.scenario.timeline
    lateness_ms = 1000 * run.timing["lateness_s"].to_numpy()
    lateness = Line("lateness", timeline.start_ns, timeline.step_ns, lateness_ms, colour=RED)
    panels = [Panel("Step lateness", "ms", [lateness], "Real time from each step's deadline to its start")]

    response_ms = 1000 * run.timing["response_s"].to_numpy()
    if np.isfinite(response_ms).any():
        response = Line("response", timeline.start_ns, timeline.step_ns, response_ms, "dots")
        subtitle = "Real time from each decision's start to its acknowledgement"
        panels.append(Panel("Controller response", "ms", [response], subtitle, logarithmic=True))
    return panels


def _events_panel(run: Run) -> Panel:
    """Return a panel with the number of events of each kind in each step."""
    timeline = run.scenario.timeline
    steps = len(run.table)
    events = run.events[run.events["kind"] != "interrupted"]
    lines = []
    for (kind, times), colour in zip(events.groupby("kind")["time"], cycle(COLOURS)):
        times_ns = times.dt.as_unit("ns").astype("int64").to_numpy()
        event_steps = np.clip((times_ns - timeline.start_ns) // timeline.step_ns, 0, steps)
        counts = LazyValues(steps + 1, partial(_counts_by_step, event_steps, steps))
        lines.append(Line(kind, timeline.start_ns, timeline.step_ns, counts, "dots", colour))
    return Panel("Events", "in a step", lines if steps else [], height=150)


def _counts_by_step(event_steps: Times, steps: int) -> Array:
    """Return the number of events in each step and at the run's end, or NaN where there is none."""
    counts = np.bincount(event_steps, minlength=steps + 1)
    return np.where(counts, counts, np.nan)
