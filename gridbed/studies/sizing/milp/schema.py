"""The schema of `[milp]`, and the checks that a problem can be written as a MILP."""

from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from controllers.mpc.blocks import buses
from controllers.mpc.blocks.registry import block_class
from controllers.registry import MAX_PLAN_INTERVALS
from gridbed.studies.economics import duration_days
from gridbed.studies.sizing.milp.model import with_sizes
from gridbed.studies.sizing.milp.option_model import largest_scenario, size_variables
from gridbed.studies.sizing.problem import Option, Problem
from plant_models.electrical.appliance import Appliance
from plant_models.plant import Plant
from plant_models.schema.params import Params, format_duration
from plant_models.series import DAY_NS
from sim.config.diagnostics import Diagnostics
from sim.config.keys import Key, split_key
from sim.errors import InputError
from sim.scenario.scenario import Scenario

_NETWORK = "network"
_SWARM_HINT = 'method = "swarm" can decide any number'
_SLOW_INTERVAL_COUNT = 20_000


class MilpParams(Params):
    """Sizes as variables of the model that `plan` solves, at the scenario's `controller.interval`."""

    typical_days: Annotated[int, Field(ge=0, le=10_000)] = 0
    """The number of weighted representative days that replace the run. With 0, the whole run is optimised."""
    gap: Annotated[float, Field(ge=1e-6, le=0.5)] = 0.001
    """The relative optimality gap at which the search stops, unless it reaches its work limit first."""


def validate(problem: Problem, diagnostics: Diagnostics) -> None:
    """Report the sizes that the MILP cannot decide, and a period that it cannot model."""
    for option in problem.options:
        try:
            scenario = largest_scenario(option)
        except InputError as error:
            diagnostics.extend(error.problems)
            continue
        errors = list(_unsupported_sizes(option, scenario.plant))
        if not errors:
            errors = list(_size_dependent_losses(option, scenario.plant))
        for name, device in scenario.plant.devices.items():
            if isinstance(device, Appliance):
                text = f"the MILP cannot schedule the appliance {name}. Give it as a load; {_SWARM_HINT}"
                errors.append((["method"], text))
        for key, text in errors:
            diagnostics.add(key, text)
        _check_period(problem.params, scenario, diagnostics)


def _block_at(parents: list[str], plant: Plant) -> Any:
    """Return the MPC block that models the scenario's table at this key, or None."""
    if parents == [_NETWORK]:
        return buses.HybridBlock
    if len(parents) == 2 and parents[0] == "devices" and parents[1] in plant.devices:
        return block_class(plant.devices[parents[1]].kind)
    return None


def _unsupported_sizes(option: Option, plant: Plant) -> Iterator[tuple[Key, str]]:
    """Yield an error for each size, or key that follows one, that no block can take as a variable."""
    size_keys = {size.key for size in option.sizes.values()}
    followers: set[tuple[str, str]] = set()
    for name, size in option.sizes.items():
        if size.min == option.largest().values[name]:
            continue
        *parents, parameter = split_key(size.key)
        block = _block_at(parents, plant)
        if not block or parameter not in block.sizable_keys:
            text = f"the MILP cannot decide {size.key}. Give its values under [vary]. "
            if block and block.sizable_keys:
                text += f"It can size {' and '.join(block.sizable_keys)} there; "
            yield ["sizes", name, "key"], text + _SWARM_HINT
            continue
        if size.min < 0:
            yield ["sizes", name, "min"], "is below 0. Give 0 or more"
        for follower in size.follow:
            key = ["sizes", name, "follow", follower]
            if follower not in (*block.sizable_keys, *block.proportional_keys):
                yield key, f"cannot follow a size in the MILP. Leave it out; {_SWARM_HINT}"
            elif follower == parameter or size.key.removesuffix(parameter) + follower in size_keys:
                yield key, "is also a size itself; keep one"
            elif (parents[-1], follower) in followers:
                yield key, "also follows another size; keep one"
            followers.add((parents[-1], follower))


def _path_gains(plant: Plant) -> dict[str, tuple[float, float]]:
    """Return the linearised gains of each path through the network, by the scenario's key."""
    network = plant.linear().network
    paths = {f"devices.{name}": path for name, path in network.paths.items()}
    paths["network.grid_converter"] = network.grid_path
    if interlink := getattr(network.buses, "interlink", None):
        paths["network.interlink"] = interlink
    return {key: path.gains() for key, path in paths.items()}


def _size_dependent_losses(option: Option, plant: Plant) -> Iterator[tuple[Key, str]]:
    """Yield an error for each size that changes a path's efficiency.

    That happens where wiring or a converter is specified in ohms or kW, and so does not scale with the size.
    """
    largest_gains = _path_gains(plant)
    for name, size in size_variables(option).items():
        devices = dict(plant.devices)
        network = plant.network.params
        smaller = size.max_value / 3
        if size.owner == _NETWORK and size.owner not in devices:
            network = network.model_copy(update=dict.fromkeys(size.keys, smaller))
        else:
            devices[size.owner] = with_sizes(devices[size.owner], [size], [smaller])
        for key, gains in _path_gains(Plant(devices, network, plant.grid)).items():
            if not np.allclose(gains, largest_gains[key], rtol=1e-6):
                text = (
                    f"the losses of {key} change with this size, which the MILP cannot model. Give it no wire_ohm, "
                    f"and a converter by its efficiency or by default values; {_SWARM_HINT}"
                )
                yield ["sizes", name], text


def _check_period(params: MilpParams, scenario: Scenario, diagnostics: Diagnostics) -> None:
    timeline = scenario.timeline
    interval = format_duration(timeline.interval_s)
    coarser = '"controller.interval" = "1h" under [simplify]'
    if 0 < params.typical_days < round(duration_days(timeline)):
        if DAY_NS % timeline.interval_ns:
            text = f"needs a control interval that divides a day, and that is {interval}. Add {coarser}"
            diagnostics.add(["milp", "typical_days"], text, params.typical_days)
        return
    text = f"would plan {timeline.decisions:,} intervals of {interval}"
    if timeline.decisions > MAX_PLAN_INTERVALS:
        diagnostics.add(
            ["milp"], f"{text}; the limit is {MAX_PLAN_INTERVALS:,}. Give typical_days, or add {coarser}"
        )
    elif timeline.decisions > _SLOW_INTERVAL_COUNT:
        diagnostics.warn(["milp"], f"{text}, which is slow. For fewer, give typical_days, or add {coarser}")
