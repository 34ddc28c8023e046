"""The second step: allocates a total capacity to the houses, so that they use each other's batteries least."""

from collections.abc import Callable, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize

from gridbed.studies.sizing.problem import Option
from plant_models.series import Array

SharedEnergy = Callable[[Sequence[Array]], Array]
"""The objective. For each of several allocations, it returns the kWh that pass through other houses' batteries."""

_MAX_ITERATIONS = 60
_TOLERANCE = 1e-4
"""The smallest improvement that counts, as a share of the objective."""
_DIFFERENCE_STEP = 1e-3
"""The finite-difference step, as a share of the mean capacity. A smaller capacity is not built."""


class CapacityBounds:
    """The bounds and steps of an option's capacities. Each array has one value per size, in kWh."""

    def __init__(self, option: Option) -> None:
        self.lower = np.array(list(option.smallest().values.values()))
        self.upper = np.array(list(option.largest().values.values()))
        self.steps = np.array([size.step or 0.0 for size in option.sizes.values()])
        """0 for a continuous size."""

    def distribute(self, total: float, weights: Array) -> Array:
        """Return capacities that add up to `total`, in proportion to `weights` as far as the bounds allow.

        Capacities of weight 0 grow last.
        """
        has_weight = weights > 0
        # The capacities are piecewise linear in the total, with a breakpoint wherever one meets a bound.
        factors_at_bounds = np.array([self.lower, self.upper])[:, has_weight] / weights[has_weight]
        factors = np.union1d(factors_at_bounds, [0.0])
        breakpoints = np.vstack([np.clip(np.outer(factors, weights), self.lower, self.upper), self.upper])
        return np.array([np.interp(total, breakpoints.sum(axis=1), column) for column in breakpoints.T])

    def round_to_steps(self, capacities: Array) -> Array:
        """Round capacities by the largest remainder method. Continuous ones make up the change in the total."""
        is_stepped = self.steps > 0
        steps = np.where(is_stepped, self.steps, 1.0)
        units = (capacities - self.lower) / steps
        whole_units = np.floor(units + 1e-9)
        rounded = np.where(is_stepped, self.lower + whole_units * steps, capacities)
        for index in np.argsort(whole_units - units, kind="stable"):
            can_grow = is_stepped[index] and rounded[index] + steps[index] <= self.upper[index] + 1e-9
            if can_grow and capacities.sum() - rounded.sum() > steps[index] / 2:
                rounded[index] += steps[index]

        shortfall = capacities.sum() - rounded.sum()
        headroom = self.upper - rounded if shortfall > 0 else rounded - self.lower
        headroom[is_stepped] = 0.0
        if not headroom.any():
            return rounded
        return rounded + headroom * np.clip(shortfall / headroom.sum(), -1.0, 1.0)


def optimise_allocation(shared_kwh: SharedEnergy, bounds: CapacityBounds, start: Array) -> Array:
    """Return an allocation that has the same total as `start`, and an objective that is no higher."""
    total = start.sum()
    free_count = (bounds.upper > bounds.lower).sum()
    if free_count <= 1 or not bounds.lower.sum() < total < bounds.upper.sum():
        return start
    relaxed = _solve_relaxation(shared_kwh, bounds, start)
    relaxed[relaxed < _DIFFERENCE_STEP * relaxed.mean()] = 0.0
    rounded = bounds.round_to_steps(bounds.distribute(total, relaxed))
    allocations = [start]
    # Steps of different sizes may not add up to the total again.
    if np.isclose(rounded.sum(), total):
        allocations.append(rounded)
    best = allocations[int(np.argmin(shared_kwh(allocations)))]
    if bounds.steps.any():
        return _exchange_search(shared_kwh, bounds, best)
    return best


def _solve_relaxation(shared_kwh: SharedEnergy, bounds: CapacityBounds, start: Array) -> Array:
    """Solve equation 12 of the paper by SLSQP, with every capacity continuous."""
    mean_kwh = start.mean()
    count = len(start)
    start_objective = shared_kwh([start])[0]
    if not start_objective:
        return start.copy()

    def objective_and_gradient(scaled: Array) -> tuple[float, Array]:
        # One batch gives the value and every forward difference, for little more than the value costs.
        points = mean_kwh * np.vstack([scaled, scaled + _DIFFERENCE_STEP * np.eye(count)])
        points[1:, bounds.upper == 0] = 0.0
        values = shared_kwh(list(points)) * count / start_objective
        return values[0], (values[1:] - values[0]) / _DIFFERENCE_STEP

    result = minimize(
        objective_and_gradient,
        start / mean_kwh,
        jac=True,
        method="SLSQP",
        bounds=Bounds(bounds.lower / mean_kwh, bounds.upper / mean_kwh),
        constraints=LinearConstraint(np.ones(count), count, count),
        options={"maxiter": _MAX_ITERATIONS, "ftol": _TOLERANCE * count},
    )
    return np.clip(result.x * mean_kwh, bounds.lower, bounds.upper)


class _Change(NamedTuple):
    size_index: int
    kwh: float


def _exchange_search(shared_kwh: SharedEnergy, bounds: CapacityBounds, capacities: Array) -> Array:
    """Move a step of capacity from one house to another, for as long as that lowers the objective."""
    while exchanges := _feasible_exchanges(bounds, capacities):
        # The effect of each change by itself tells which of the many pairs are worth evaluating.
        changes = list(dict.fromkeys(change for exchange in exchanges for change in exchange))
        current, *objectives = shared_kwh([capacities, *(_apply(capacities, [change]) for change in changes)])
        objective_after = dict(zip(changes, objectives, strict=True))
        exchanges.sort(key=lambda exchange: sum(objective_after[change] for change in exchange))
        allocations = [_apply(capacities, exchange) for exchange in exchanges[: 2 * len(capacities)]]
        values = shared_kwh(allocations)
        if values.min() >= current * (1 - _TOLERANCE):
            break
        capacities = allocations[int(np.argmin(values))]
    return capacities


def _feasible_exchanges(bounds: CapacityBounds, capacities: Array) -> list[list[_Change]]:
    """Return each pair of opposite changes that keeps both capacities on their steps and within their bounds."""
    exchanges = []
    for source, destination in permutations(range(len(capacities)), 2):
        steps = bounds.steps[[source, destination]]
        kwh = float(steps.max())
        units = kwh / steps[steps > 0]
        max_kwh = min(
            capacities[source] - bounds.lower[source], bounds.upper[destination] - capacities[destination]
        )
        if 0 < kwh <= max_kwh + 1e-9 and np.allclose(units, units.round()):
            exchanges.append([_Change(source, -kwh), _Change(destination, kwh)])
    return exchanges


def _apply(capacities: Array, changes: Sequence[_Change]) -> Array:
    changed = capacities.copy()
    for size_index, kwh in changes:
        changed[size_index] = round(changed[size_index] + kwh, 9)
    return changed
