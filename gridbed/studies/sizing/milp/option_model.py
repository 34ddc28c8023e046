"""The sizing model of one option, and the equipment cost and resource limits of each of its subproblems."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from gridbed.studies.economics import AnnualisedCost
from gridbed.studies.sizing.metrics import RESOURCE_TARGETS, TARGETS, duration_years
from gridbed.studies.sizing.milp.model import (
    AffineFunction,
    Box,
    SizingModel,
    Solution,
    Subproblem,
    is_point,
    with_params,
)
from gridbed.studies.sizing.milp.model_builders import SizeVariable
from gridbed.studies.sizing.milp.representative_days import representative_days, whole_run
from gridbed.studies.sizing.problem import Design, Option, Problem
from plant_models.device import Device
from plant_models.electrical.battery import Battery
from plant_models.plant import Plant
from sim.config.keys import split_key
from sim.results.bill import monthly_bill
from sim.scenario.scenario import Scenario

_LIMIT_MARGIN = 5e-8
"""The share by which a resource limit is tightened, so that sizes still keep it once they are rounded."""


@lru_cache(maxsize=8)
def largest_scenario(option: Option) -> Scenario:
    """Return the simplified scenario of an option's largest design."""
    return option.largest().scenario(simplified=True)


def size_variables(option: Option) -> dict[str, SizeVariable]:
    """Return a variable for each size that can take more than one value."""
    max_values = option.largest().values
    variables = {}
    for name, size in option.sizes.items():
        if size.min < max_values[name]:
            *_, owner, key = split_key(size.key)
            variables[name] = SizeVariable(owner, max_values[name], {key: 1.0} | size.follow)
    return variables


def _device_for_sizing(device: Device[Any]) -> Device[Any]:
    params = device.params
    changes: dict[str, float | None] = {}
    if getattr(params, "soc_final", None) is not None:
        # It is the terminal constraint of a receding horizon. Here the terminal value takes its place.
        changes["soc_final"] = None
    if isinstance(device, Battery):
        # The copies of each size do not know whether the site has a grid, without which there is no reserve.
        changes["soc_reserve"] = device.soc_floor()
        # Capacity beyond the SOC limits can be used only once, and is no reason to build a battery.
        changes["soc_initial"] = min(max(params.soc_initial, device.soc_floor()), params.soc_max)
    return with_params(device, changes) if changes else device


def _plant_for_sizing(plant: Plant) -> Plant:
    devices = {name: _device_for_sizing(device) for name, device in plant.devices.items()}
    return Plant(devices, plant.network.params, plant.grid)


def _target_levels(targets: Mapping[str, float], years: float) -> dict[str, float]:
    """Return the targets that constrain the dispatch, with energies over the run."""
    levels = {}
    for name, level in targets.items():
        is_trivial = TARGETS[name].is_minimum and not level
        if name not in RESOURCE_TARGETS and not is_trivial:
            levels[name] = level
    if "unserved_kwh" in levels:
        levels["unserved_kwh"] *= years
    return levels


def _fixed_charge(scenario: Scenario) -> float:
    """Return the part of the run's bill that no dispatch changes."""
    signals = list(scenario.plant.signals)
    idle = pd.DataFrame(np.zeros((scenario.timeline.steps, len(signals))), columns=signals)
    return float(monthly_bill(idle, scenario)["fixed_charge"].sum())


class OptionModel:
    """Translates between an option's designs and the subproblems and solutions of its sizing model."""

    def __init__(self, problem: Problem, option: Option) -> None:
        scenario = largest_scenario(option)
        plant = _plant_for_sizing(scenario.plant)
        sizes = size_variables(option)
        self.option = option
        self.years = duration_years(scenario)
        self.root_box: Box = {name: (option.sizes[name].min, size.max_value) for name, size in sizes.items()}
        if day_count := problem.params.typical_days:
            self.period = representative_days(plant, scenario.timeline, scenario.inputs.plant, day_count)
        else:
            self.period = whole_run(scenario.timeline, scenario.inputs.plant)

        targets = problem.targets.specified
        # A limit that even the smallest design exceeds is raised to that design's use.
        self._resource_limits = {
            name: max(targets[name], self._min_resource_use(name, self.root_box))
            for name in RESOURCE_TARGETS
            if name in targets
        }
        levels = _target_levels(targets, self.years)
        self.model = SizingModel(
            plant, self.period, scenario.max_abs_price, sizes, levels, len(self._resource_limits)
        )
        self._fixed_charge = _fixed_charge(scenario)

    def design(self, sizes: Mapping[str, float]) -> Design:
        """Return the design nearest to these values of the size variables."""
        return self.option.design({**self.option.largest().values, **sizes})

    def point_box(self, design: Design) -> Box:
        """Return the box that holds only this design."""
        return {name: (design.values[name], design.values[name]) for name in self.root_box}

    def kpis(self, solution: Solution) -> dict[str, float]:
        """Return a solution's KPIs, with the tariff's fixed charges."""
        return {**solution.kpis, "adjusted_cost": solution.kpis["adjusted_cost"] + self._fixed_charge}

    def annual_cost(self, model_cost: float) -> float:
        """Convert a cost of the model to a cost per year, with the tariff's fixed charges."""
        return (model_cost + self._fixed_charge) / self.years

    def subproblem(self, box: Box, enforce_targets: bool = True) -> Subproblem:
        """Return the subproblem of a box. A single design is solved even if it exceeds a resource limit."""
        annual = self._equipment_cost(box, lambda cost: cost.per_year)
        coefficients = {name: self.years * per_unit for name, per_unit in annual.coefficients.items()}
        equipment_cost = AffineFunction(coefficients, self.years * annual.constant)
        resource_limits = []
        if not is_point(box):
            for name, limit in self._resource_limits.items():
                use = self._resource_use(name, box)
                tightened = max(limit * (1 - _LIMIT_MARGIN), use.minimum(box))
                resource_limits.append(use._replace(constant=use.constant - tightened))
        return Subproblem(box, equipment_cost, resource_limits, enforce_targets)

    def can_meet_resource_limits(self, box: Box) -> bool:
        """Return whether each resource limit is met somewhere in a box."""
        return all(
            self._min_resource_use(name, box) <= limit + TARGETS[name].tolerance
            for name, limit in self._resource_limits.items()
        )

    def _min_resource_use(self, target: str, box: Box) -> float:
        return self._resource_use(target, box).minimum(box)

    def _resource_use(self, target: str, box: Box) -> AffineFunction:
        """Return the investment or the roof area as a function of the sizes."""
        if target == "budget":
            return self._equipment_cost(box, lambda cost: cost.investment)
        area_per_unit = {name: self.option.sizes[name].area_m2_per_unit for name in box}
        largest = self.option.largest()
        variable_area = AffineFunction(area_per_unit).at({name: largest.values[name] for name in box})
        return AffineFunction(area_per_unit, largest.roof_area_m2() - variable_area)

    def _equipment_cost(self, box: Box, amount: Callable[[AnnualisedCost], float]) -> AffineFunction:
        """Return an affine underestimator of one amount of the equipment's cost over a box.

        Where a size may still be 0, its fixed cost is spread over its upper bound.
        """
        coefficients = dict.fromkeys(box, 0.0)
        constant = 0.0
        fixed_sizes = self.option.largest().values
        for item in self.option.cost_items:
            if item.size is None or item.size not in box:
                constant += amount(item.cost(fixed_sizes.get(item.size or "", 0.0)))
                continue
            lower, upper = box[item.size]
            per_unit = amount(item.per_unit)
            if lower:
                constant += amount(item.fixed)
            elif upper:
                per_unit += amount(item.fixed) / upper
            coefficients[item.size] += per_unit
        return AffineFunction(coefficients, constant)
