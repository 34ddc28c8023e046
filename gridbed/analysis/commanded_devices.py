"""Judges a user's controller on the devices that it commanded: their best use, and its loss on each."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gridbed.analysis.cost_breakdown import CostBreakdown, cost_breakdown
from gridbed.analysis.reruns import Rerunner
from gridbed.analysis.variants import Variant
from plant_models.network.network import Network
from plant_models.plant import Plant
from plant_models.schema.signals import MODE
from plant_models.series import DAY_NS, Array, Series
from sim.engine.recorder import Action, JournalEntry
from sim.replay import recorded_entries
from sim.results.run import Run
from sim.scenario.loader import restore_scenario
from sim.scenario.scenario import Scenario

_MAX_DEVICES_PRICED = 6
_UNMET_HEAT_PRICE_FACTOR = 100
"""Times the highest price: a penalty at which a plan meets a fixed heat demand whenever it can."""

DeviceTables = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Benchmark:
    """The best use of some devices that was found, with the others on their fallback."""

    run: Run
    breakdown: CostBreakdown
    whole_site_cost: float
    """The cost of the plan that commands every device."""
    is_optimal: bool
    """False if another device in auto mode reacts to the commanded ones, which a plan cannot model."""


def controllable_devices(plant: Plant) -> list[str]:
    """Return the names of the devices that take commands."""
    return [name for name, device in plant.devices.items() if device.default_commands()]


def commanded_devices(run: Run) -> list[str]:
    """Return the devices that the journal has writes to, or whose commands ever left their fallback."""
    written = {
        name.partition(".")[0]
        for entry in recorded_entries(run)
        if entry.action == Action.WRITE
        for name in entry.values
    }
    plant = run.scenario.plant

    def left_fallback(name: str) -> bool:
        fallback = plant.devices[name].fallback_commands()
        return any(
            not np.allclose(run.timeseries[f"{name}.{key}"], value, rtol=1e-6, atol=0)
            for key, value in fallback.items()
        )

    return [name for name in controllable_devices(plant) if name in written or left_fallback(name)]


def best_use(reruns: Rerunner, variant: Variant, commanded: Collection[str]) -> Benchmark:
    """Return the ideal of a controller that commands only these devices, on a variant's linear plant.

    One plan is made for the whole site, and one with the other devices fixed at what they do uncommanded. Each
    is played back to the commanded devices alone, and the cheaper run is the benchmark.
    """
    purpose = "the ideal"
    scenario = variant.apply(reruns.run)
    whole_site = reruns.simulate(scenario, purpose)
    whole_site_breakdown = cost_breakdown(whole_site)
    others = set(controllable_devices(scenario.plant)) - set(commanded)
    if not others:
        return Benchmark(whole_site, whole_site_breakdown, whole_site_breakdown.cost, is_optimal=True)

    def play_back(commands: pd.DataFrame) -> Run:
        return reruns.play_back(variant, _as_writes(commands), purpose)

    uncommanded = reruns.play_back(variant, [], purpose)
    reduced = reruns.simulate(_with_others_fixed(scenario, uncommanded, commanded), purpose)
    from_reduced = play_back(_commands(reduced, commanded))
    from_whole_site = play_back(_commands(whole_site, commanded))
    powers = [f"{name}.power_kw" for name in others if name in scenario.plant.network.ports]
    others_react = not np.allclose(from_reduced.timeseries[powers], uncommanded.timeseries[powers], atol=1e-3)
    plans_others = any(f"{name}.{MODE.name}" in reduced.scenario.plant.signals for name in others)
    is_optimal = not (others_react or plans_others)
    best = min([from_reduced, from_whole_site, uncommanded], key=lambda run: run.kpis["adjusted_cost"] or 0.0)
    return Benchmark(best, cost_breakdown(best), whole_site_breakdown.cost, is_optimal)


def loss_by_device(
    reruns: Rerunner, variant: Variant, benchmark: Benchmark, run: Run, commanded: Collection[str]
) -> dict[str, CostBreakdown]:
    """Return, by device, the cost if it alone has the commands of `run` and the others those of the benchmark.

    On a large site, only the devices whose commands differ most are priced.
    """
    ideal = _commands(benchmark.run, commanded)
    actual = {name: _commands(run, [name]).filter(items=ideal.columns) for name in commanded}
    distance = {
        name: (commands - ideal[commands.columns]).abs().to_numpy().sum() for name, commands in actual.items()
    }
    losses = {}
    for name in sorted(commanded, key=lambda name: -distance[name])[:_MAX_DEVICES_PRICED]:
        mixed = ideal.assign(**dict(actual[name].items()))
        losses[name] = cost_breakdown(reruns.play_back(variant, _as_writes(mixed), name))
    return losses


def _commands(run: Run, devices: Collection[str]) -> pd.DataFrame:
    """Return the columns of a run that hold these devices' commands."""
    signals = run.scenario.plant.signals
    return run.timeseries[
        [name for name, signal in signals.items() if signal.writable and name.partition(".")[0] in devices]
    ]


def _as_writes(commands: pd.DataFrame) -> list[JournalEntry]:
    """Return a write for each step at which a command changes."""
    values = commands.to_numpy()
    changes = np.flatnonzero(np.diff(values, axis=0, prepend=np.nan).any(axis=1)).tolist()
    return [
        JournalEntry(
            step, 0.0, "", Action.DIRECT_WRITE, dict(zip(commands, values[step].tolist(), strict=True))
        )
        for step in changes
    ]


def _with_others_fixed(scenario: Scenario, uncommanded: Run, commanded: Collection[str]) -> Scenario:
    """Return the scenario in which the other devices are demands that follow their powers in `uncommanded`.

    A device that shares a building or a heat store with a commanded one has to stay, unless it is idle.
    """
    tables = scenario.resolved()
    devices: DeviceTables = tables["devices"]
    table = uncommanded.timeseries
    network = scenario.plant.network
    profiles: dict[str, Array] = {}
    replaced = set()

    for name in set(controllable_devices(scenario.plant)) - set(commanded):
        heat_kw = table.get(f"{name}.heat_kw")
        if "heats" not in devices[name] or heat_kw is None:
            continue
        if not heat_kw.any():
            del devices[name]
        elif "store" in devices[name]:
            # A heat exchanger is a fixed draw on its store, if nothing that is commanded heats its sink.
            demand = {"type": "heat_demand", "store": devices[name]["store"], "heat_kw": 0}
            demand["unmet_cost_per_kwh"] = _UNMET_HEAT_PRICE_FACTOR * scenario.max_abs_price
            if not _coupled(devices | {name: demand}, commanded) & set(_references(devices[name]["heats"])):
                devices[name] = demand
                profiles[f"{name}.heat_kw"] = heat_kw.to_numpy()
                replaced.add(name)

    for name in set(devices) - _coupled(devices, commanded):
        replaced.add(name)
        profiles.pop(f"{name}.heat_kw", None)
        port = network.ports.get(name)
        if port is None:
            del devices[name]
        elif len(network.paths_by_bus[name]) > 1:
            # Only a load is on two buses, and it is fixed already.
            replaced.remove(name)
        else:
            bus_kw, _ = network.paths[name].flow(port.sign * table[f"{name}.power_kw"].to_numpy())
            profiles[f"{name}.power_kw"] = -bus_kw
            devices[name] = _lossless_load_table(network, name)

    kept = {"grid", *devices} - replaced
    inputs = {key: series for key, series in scenario.inputs.plant.items() if _owners(key, scenario) & kept}
    inputs |= {key: _as_series(values, uncommanded, scenario) for key, values in profiles.items()}
    tables.pop("outside", None)
    tables["controller"].pop("setpoints", None)
    tables["controller"].pop("model", None)
    tables["modbus"] = {}
    reduced_inputs = replace(scenario.inputs, plant=inputs, setpoints={})
    return restore_scenario(tables, scenario.name, reduced_inputs, scenario.provenance)


def _lossless_load_table(network: Network, name: str) -> dict[str, Any]:
    """Return the table of a load without a converter or wiring, connected where a device is."""
    port = network.ports[name]
    table: dict[str, Any] = {"type": "load", "power_kw": 0, "converter": "none", "wire_ohm": 0}
    table["rated_kw"] = port.rated_kw or 1.0
    if network.params.topology == "hybrid":
        table["bus"] = "dc" if network.bus_by_device[name] else "ac"
    if port.phases:
        table["phases"] = list(port.phases)
    if port.house:
        table["house"] = port.house
    return table


def _owners(input_key: str, scenario: Scenario) -> set[str]:
    """Return the parts that take an input. Several share the weather."""
    return {
        name
        for name, part in scenario.plant.parts.items()
        if any(declared.key(name) == input_key for declared in part.inputs)
    }


def _as_series(values: Array, run: Run, scenario: Scenario) -> Series:
    """Return a column of a run as an input series, repeated periodically over the scenario's input window."""
    timeline = run.scenario.timeline
    window = scenario.timeline.input_window
    first = (window.earliest - timeline.start_ns) // timeline.step_ns
    last = -((timeline.start_ns - max(window.latest, window.end)) // timeline.step_ns)
    if len(values) * timeline.step_ns < DAY_NS:
        # A short run says nothing of the rest of the day.
        edges = timeline.start_ns + timeline.step_ns * np.array([first, *range(len(values) + 1), last + 1])
        return Series(edges, np.concatenate([[values.mean()], values, [values.mean()]]))
    day_steps = max(DAY_NS // timeline.step_ns, 1)
    padded = [
        np.resize(values[:day_steps], -first),
        values,
        np.resize(values[-day_steps:], last - len(values)),
    ]
    return Series(timeline.start_ns + timeline.step_ns * np.arange(first, last + 1), np.concatenate(padded))


def _coupled(devices: DeviceTables, names: Collection[str]) -> set[str]:
    """Return these devices, and all that are connected to them through heat."""
    links = [{name, *(set(_references(table)) & devices.keys())} for name, table in devices.items()]
    coupled = set(names)
    while grown := [link for link in links if link & coupled and not link <= coupled]:
        coupled.update(*grown)
    return coupled


def _references(value: Any) -> Iterator[str]:
    """Yield the names of the devices that a device's table connects it to."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from _references(item)
    elif isinstance(value, dict):
        for key in ("heats", "store", "neighbours", "building"):
            yield from _references(value.get(key))
