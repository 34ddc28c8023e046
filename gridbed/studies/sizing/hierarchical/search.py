"""The hierarchical method's schema, checks and driver, and the two usual designs that it is compared with."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from gridbed.studies.sizing.hierarchical.allocation import optimise_allocation
from gridbed.studies.sizing.hierarchical.community import CommunityModel
from gridbed.studies.sizing.hierarchical.evaluator import (
    TOTAL_CAPACITY,
    Evaluator,
    battery_name,
    optimise_total,
    refine_total,
    total_capacity,
)
from gridbed.studies.sizing.metrics import SHARE_TARGETS
from gridbed.studies.sizing.options import drop_overrides_within
from gridbed.studies.sizing.problem import Design, Option, Problem
from gridbed.studies.sizing.schema import SizeParams, TargetParams
from gridbed.studies.sizing.search_state import NEIGHBOUR, Candidate, SearchState
from plant_models.electrical.battery import Battery
from plant_models.electrical.curtailable import Curtailable
from plant_models.electrical.load import Load
from plant_models.plant import Plant
from plant_models.schema.params import Params
from plant_models.series import Array
from sim.config.diagnostics import Diagnostics
from sim.config.keys import key_name, split_key
from sim.scenario.scenario import Scenario

# Roles of candidates, as `results.csv` names them.
HOUSE_BY_HOUSE = "house by house"
CENTRAL = "central"

_POWER_KEYS = ("max_charge_kw", "max_discharge_kw")
_SLOW_INTERVAL_COUNT = 40_000
_OTHER_METHOD_HINT = 'use method = "swarm" or "milp"'
_MAX_ALTERNATIONS = 5
_CONVERGENCE_TOLERANCE = 0.01
"""A total that changes by less than this share is not allocated again."""
_NEIGHBOUR_FACTORS = (0.25, 0.5, 0.75, 0.9, 1.1, 1.25, 1.5, 2.0)
_UNALLOCATED_NOTE = (
    "The capacity is still spread by each house's surplus and deficit, not for the least sharing."
)


class HierarchicalParams(Params):
    """Sizes a community's batteries: first their total capacity, and then its allocation to the houses."""

    objective: Literal["payback", "total_cost"] | None = None
    """What the total capacity minimises. Default: payback if there is a target on a share or on unserved energy."""
    compare: bool = True
    """Whether to add batteries that are sized house by house, and a central one, to the results."""


def validate(problem: Problem, diagnostics: Diagnostics) -> None:
    """Report whatever the method cannot model or size."""
    if len(problem.options) > 1:
        text = f'method "hierarchical" makes no choices. Compare them under [vary], or {_OTHER_METHOD_HINT}'
        diagnostics.add(["choices"], text)
        return
    (option,) = problem.options
    scenario = option.largest().scenario(simplified=True)
    if not scenario.plant.network.houses:
        text = 'is for a community, and no device has a house. Add house = "NAME" to each'
        diagnostics.add(["method"], f"{text}, or {_OTHER_METHOD_HINT}", problem.method)
        return
    _check_sizes(option, scenario, diagnostics)

    devices = scenario.plant.devices
    unsupported = [name for name in devices if not isinstance(devices[name], Load | Curtailable | Battery)]
    if unsupported:
        text = f"models loads, PV, wind and batteries, but not {', '.join(unsupported)}. Give them as loads"
        diagnostics.add(["method"], f"{text}, or {_OTHER_METHOD_HINT}", problem.method)
    for key in _unsupported_keys(scenario.plant):
        diagnostics.add(
            ["method"], f"does not model {key}. Remove it, or {_OTHER_METHOD_HINT}", problem.method
        )
    intervals = scenario.timeline.decisions
    if intervals > _SLOW_INTERVAL_COUNT:
        text = (
            f'the search will be slow with {intervals:,} control intervals. Add "controller.interval" = "1h"'
        )
        diagnostics.warn(["simplify"], text)


def _unsupported_keys(plant: Plant) -> list[str]:
    """Return the scenario's keys whose effects the community model leaves out."""
    keys = [
        f"devices.{name}.holds_export_limit"
        for name, device in plant.devices.items()
        if isinstance(device, Curtailable) and device.holds_export_limit
    ]
    if plant.grid and plant.grid.params.fuse_a:
        keys.append("grid.fuse_a")
    return keys


def _is_battery_capacity(size: SizeParams, option: Option) -> bool:
    match split_key(size.key):
        case ("devices", device, "capacity_kwh"):
            return bool(option.document["devices"].get(device, {}).get("type") == Battery.kind)
    return False


def _check_sizes(option: Option, scenario: Scenario, diagnostics: Diagnostics) -> None:
    if not any(size.max > 0 for size in option.sizes.values()):
        fix = 'Give one a key such as "devices.battery_*.capacity_kwh", and a max above 0'
        diagnostics.add(["sizes"], f"there is no battery to size. {fix}")
    size_by_house: dict[str, str] = {}
    for name, size in option.sizes.items():
        key = ["sizes", name, "key"]
        if not _is_battery_capacity(size, option):
            text = 'method "hierarchical" sizes only the capacity_kwh of batteries. Remove this'
            diagnostics.add(key, f"{text}, or {_OTHER_METHOD_HINT}", size.key)
            continue
        if size.min < 0:
            diagnostics.add(["sizes", name, "min"], "a capacity cannot be negative. Give 0 or more", size.min)
        if unsupported := [follower for follower in size.follow if follower not in _POWER_KEYS]:
            text = f"only {' and '.join(_POWER_KEYS)} can follow here. Remove {', '.join(unsupported)}"
            diagnostics.add(["sizes", name, "follow"], f"{text}, or {_OTHER_METHOD_HINT}")

        battery = scenario.plant.devices.get(battery_name(size))
        if not battery:
            continue
        house = battery.params.house
        if not house:
            diagnostics.add(
                key, f"this battery is in no house. Give it one, or {_OTHER_METHOD_HINT}", size.key
            )
        elif house in size_by_house:
            text = f"house {house} has {size_by_house[house]} too. Size one battery in each house"
            diagnostics.add(key, f"{text}, or {_OTHER_METHOD_HINT}", size.key)
        else:
            size_by_house[house] = name


def search(problem: Problem, state: SearchState) -> None:
    """Find the total capacity and its allocation, and record the design in `state` with its alternatives."""
    (option,) = problem.options
    scenario = option.largest().scenario(simplified=True)
    # The heartbeat reads this variable, and so reports the current step.
    activity = "sizing the virtual battery"
    community = CommunityModel(scenario, scenario.plant.devices, lambda: state.report_progress(activity))
    evaluator = Evaluator(community, option, state)
    state.notes += [_method_note(evaluator), _UNALLOCATED_NOTE]
    for incumbent in refine_total(evaluator, _initial_weights(evaluator)):
        state.chosen = incumbent

    activity = "allocating it to the houses"
    chosen = _alternate_steps(evaluator, incumbent)
    state.chosen = chosen
    state.notes.remove(_UNALLOCATED_NOTE)
    state.notes += _objective_notes(evaluator, chosen)

    activity = "trying other totals"
    _add_neighbours(evaluator, chosen.design)
    if problem.params.compare:
        if total_capacity(chosen.design):
            _add_central_design(evaluator, chosen.design)
        activity = "sizing house by house"
        _add_house_by_house_design(evaluator)


def _capacities(design: Design) -> Array:
    return np.array(list(design.values.values()))


def _initial_weights(evaluator: Evaluator) -> Array:
    """Return for each size the energy that passes its house's meter."""
    community = evaluator.community
    buses = community.plant.network.bus_by_device
    names = [battery_name(size) for size in evaluator.option.sizes.values()]
    return np.array(
        [np.abs(community.surpluses_kw[buses[name]]).sum() if name in buses else 0.0 for name in names]
    )


def _alternate_steps(evaluator: Evaluator, start: Candidate) -> Candidate:
    """Optimise the allocation and the total in turn until the total converges, and return the best candidate.

    An allocation changes the losses, and with them the total that meets a target.
    """

    def shared_kwh(allocations: Sequence[Array]) -> Array:
        battery_sets = [evaluator.battery_set(capacities) for capacities in allocations]
        return evaluator.community.storage_shared_kwh(battery_sets)

    current = start
    with_optimal_total = [start]
    with_optimal_allocation: list[Candidate] = []
    for _ in range(_MAX_ALTERNATIONS):
        if not total_capacity(current.design):
            break
        capacities = optimise_allocation(shared_kwh, evaluator.bounds, _capacities(current.design))
        with_optimal_allocation += evaluator.evaluate([evaluator.design(capacities)])
        current = optimise_total(evaluator, capacities)
        with_optimal_total.append(current)
        evaluator.state.chosen = current

        total = total_capacity(current.design)
        if any(total == total_capacity(candidate.design) for candidate in with_optimal_allocation):
            break
        if (
            not evaluator.bounds.steps.any()
            and abs(total - capacities.sum()) <= _CONVERGENCE_TOLERANCE * total
        ):
            with_optimal_allocation.append(current)
            break

    best = min(with_optimal_allocation or with_optimal_total, key=evaluator.rank)
    if best.violations or not total_capacity(current.design):
        # The targets take priority over the allocation.
        return min([best, *with_optimal_total], key=evaluator.rank)
    return best


def _add_neighbours(evaluator: Evaluator, chosen: Design) -> None:
    """Evaluate other totals in the chosen proportions."""
    total = total_capacity(chosen)
    if total:
        centre = total
        weights = _capacities(chosen)
    else:
        centre = evaluator.bounds.upper.sum() / 4
        weights = _initial_weights(evaluator)
    designs = [evaluator.design_with_total(factor * centre, weights) for factor in _NEIGHBOUR_FACTORS]
    evaluator.evaluate(
        [design for design in designs if total_capacity(design) != total], NEIGHBOUR, TOTAL_CAPACITY
    )


def _method_note(evaluator: Evaluator) -> str:
    objective = "shortest payback" if evaluator.minimises_payback else "lowest total cost"
    return (
        f"The total capacity is chosen for the {objective}, and allocated for the least use of other houses' "
        "batteries. The promised figures are those of the sharing controller, with perfect forecasts on the "
        "linear plant."
    )


def _objective_notes(evaluator: Evaluator, chosen: Candidate) -> list[str]:
    """Return a note if the shortest payback is probably not the objective that the user wants."""
    if not evaluator.minimises_payback or chosen.violations:
        return []
    hint = 'hierarchical.objective = "total_cost" finds the capacity that saves the most.'
    if not evaluator.has_energy_target:
        return [
            f"No target asks for storage, and apart from fixed costs the smallest pays back first. {hint}"
        ]
    if not total_capacity(chosen.design):
        return [f"The targets are met with none of these batteries. {hint}"]
    return []


def _add_house_by_house_design(evaluator: Evaluator) -> None:
    """Add the design in which each house sizes its battery as if it were alone, and runs it under `rule`."""
    option = evaluator.option
    capacities = dict.fromkeys(option.sizes, 0.0)
    infeasible_houses = []
    for name, size in option.sizes.items():
        battery = evaluator.community.batteries.get(battery_name(size))
        if not battery:
            continue
        best = optimise_total(_single_house_evaluator(evaluator, name, battery.params.house), np.ones(1))
        capacities[name] = best.design.values[name]
        if best.violations:
            infeasible_houses.append(str(battery.params.house))

    controller = option.document.get("controller", {}) | {"type": "rule"}
    design = Design(replace(option, document={**option.document, "controller": controller}), capacities)
    kpis = evaluator.community.kpis_under_rule(evaluator.battery_set(capacities.values()))
    evaluator.add_candidate(design, kpis, HOUSE_BY_HOUSE)
    if infeasible_houses:
        evaluator.state.notes.append(
            "House by house, these cannot meet the targets alone, and come as near as they can: "
            f"{', '.join(infeasible_houses)}."
        )


def _single_house_evaluator(evaluator: Evaluator, size_name: str, house: str | None) -> Evaluator:
    """Return an evaluator of one house alone, whose candidates stay out of the study's results."""
    community = evaluator.community
    problem = evaluator.state.problem
    devices = {
        name: device for name, device in community.plant.devices.items() if device.params.house == house
    }
    option = replace(
        evaluator.option,
        sizes={size_name: evaluator.option.sizes[size_name]},
        cost_items=[item for item in evaluator.option.cost_items if item.size == size_name],
    )
    # A target on a share applies to each house as it does to all. A budget, or an amount of energy, does not.
    targets = TargetParams(**problem.targets.model_dump(include=set(SHARE_TARGETS)))
    state = SearchState(replace(problem, targets=targets))
    return Evaluator(CommunityModel(community.scenario, devices, community.heartbeat), option, state)


def _add_central_design(evaluator: Evaluator, chosen: Design) -> None:
    """Add the design that has the chosen capacity and power in one battery, outside the houses.

    That battery has the other parameters and the prices of the largest chosen one.
    """
    option = evaluator.option
    community = evaluator.community
    total = total_capacity(chosen)
    template_size = max(chosen.values, key=chosen.values.__getitem__)
    replaced = evaluator.battery_set(chosen.values.values())
    name = "central_battery"
    while name in option.document["devices"] or any(item.name == name for item in option.cost_items):
        name += "_"
    ratings: dict[str, Any] = {"capacity_kwh": total}
    for key in _POWER_KEYS:
        ratings[key] = sum(getattr(battery.params, key) for battery in replaced.values() if battery)

    template = community.batteries[battery_name(option.sizes[template_size])]
    devices = {other: device for other, device in community.plant.devices.items() if other not in replaced}
    devices[name] = Battery(template.params.model_copy(update=ratings | {"house": None, "wire_ohm": None}))
    (kpis,) = CommunityModel(community.scenario, devices, community.heartbeat).kpis_under_sharing([{}])
    central_option = _central_option(evaluator, template_size, name, ratings)
    evaluator.add_candidate(Design(central_option, {name: total}), kpis, CENTRAL)


def _central_option(evaluator: Evaluator, template_size: str, name: str, ratings: dict[str, Any]) -> Option:
    """Return the option with one battery, modelled on that of `template_size`, in place of the sized ones."""
    option = evaluator.option
    template = option.sizes[template_size]
    replaced = [battery_name(size) for size in option.sizes.values()]

    document = copy.deepcopy(dict(option.document))
    devices = document["devices"]
    battery = {
        key: value
        for key, value in devices[battery_name(template)].items()
        if key not in ("house", "wire_ohm")
    }
    for device in replaced:
        del devices[device]
    devices[name] = battery | ratings

    size = template.model_copy(
        update={
            "key": key_name(("devices", name, "capacity_kwh")),
            "min": 0.0,
            "max": evaluator.bounds.upper.sum(),
            "step": None,
            "follow": {},
        }
    )
    cost_items = []
    for item in option.cost_items:
        if item.size is None:
            cost_items.append(item)
        elif item.size == template_size:
            cost_items.append(
                replace(item, name=name if item.name == template_size else item.name, size=name)
            )
    simplify = drop_overrides_within(option.simplify, [key_name(("devices", device)) for device in replaced])
    return replace(option, sizes={name: size}, cost_items=cost_items, document=document, simplify=simplify)
