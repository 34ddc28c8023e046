"""The search within one option: branch and bound over boxes of sizes, and then a local search.

The LP relaxation of a box is its bound. We branch ourselves, rather than leave it to HiGHS, since a narrower box
also has tighter loss and running-cost coefficients, and since each node starts from the basis of the last.
"""

import heapq
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import count
from typing import NamedTuple

from controllers.mpc.solver.highs import SolverFailure
from gridbed.studies.sizing.milp.evaluator import Evaluator, SolveBudget
from gridbed.studies.sizing.milp.model import Box
from gridbed.studies.sizing.problem import Design, Option

_ROUNDING_PERIOD = 8
"""The rounding heuristic runs at one in this many fractional nodes."""
_DISCRETE_BOUND_ROUNDS = 2
_DISCRETE_BOUND_GAP = 1e-4
_INTEGRALITY_TOLERANCE = 1e-5
"""The distance from a step that still counts as on it, as a share of the step."""
_MIN_BUILT_SHARE = 1e-6
"""The smallest size that counts as built, as a share of its `max`."""
_MIN_BOX_WIDTH = 1 / 256
"""A continuous size is not split below this share of its range."""
_LOCAL_SEARCH_STEPS = (0.4, 0.2, 0.1, 0.05, 0.025)


class _Node(NamedTuple):
    """An open node. The heap yields the lowest bound first, and the oldest among equals."""

    bound: float
    number: int
    box: Box


class _Branching(NamedTuple):
    """A solved node's bound, and its children. It has none if it is pruned, or if they would be no tighter."""

    bound: float
    children: Sequence[Box] = ()


def optimise_sizes(evaluator: Evaluator) -> float:
    """Search for the best design, which becomes the incumbent. Return a lower bound on every design's objective."""
    option_model = evaluator.option_model
    if not evaluator.incumbent:
        # From the basis of a design with fixed sizes, the root is solved several times faster than from none.
        midpoint = {name: (lower + upper) / 2 for name, (lower, upper) in option_model.root_box.items()}
        with suppress(SolverFailure):
            evaluator.evaluate_if_promising(option_model.design(midpoint))
    bound = _branch_and_bound(evaluator)
    if not evaluator.incumbent or evaluator.cutoff == math.inf:
        evaluator.evaluate(option_model.option.smallest())
    if evaluator.can_improve(bound):
        local_search(evaluator)
        with suppress(SolverFailure):
            evaluator.refine(evaluator.incumbent_design)
            evaluator.budget.discrete_solves = 1
            evaluator.reoptimise_sizes(evaluator.incumbent_design)
    return min(bound, evaluator.cutoff)


def _branch_and_bound(evaluator: Evaluator) -> float:
    """Explore nodes best first, until the gap closes or the budget is spent. Return the global lower bound."""
    option_model = evaluator.option_model
    budget = evaluator.budget
    numbers = count()
    open_nodes = [_Node(-math.inf, next(numbers), option_model.root_box)]
    leaf_bound = math.inf
    while open_nodes and budget.nodes > 0 and evaluator.can_improve(open_nodes[0].bound):
        node = heapq.heappop(open_nodes)
        budget.nodes -= 1
        try:
            bound, children = _solve_node(evaluator, node)
        except SolverFailure:
            bound, children = _Branching(node.bound)
        if not children:
            leaf_bound = min(leaf_bound, bound)
        for child in filter(option_model.can_meet_resource_limits, children):
            heapq.heappush(open_nodes, _Node(bound, next(numbers), child))
    return min([leaf_bound, *(node.bound for node in open_nodes)])


def _solve_node(evaluator: Evaluator, node: _Node) -> _Branching:
    """Solve a node's relaxation, try its rounded solution as an incumbent, and decide how to branch."""
    option_model = evaluator.option_model
    option = option_model.option
    box = node.box
    is_root = box is option_model.root_box
    relaxation = evaluator.solve_relaxation(box)
    bound = max(node.bound, relaxation.objective)
    if not is_root and not evaluator.can_improve(bound):
        return _Branching(bound)
    children = _integer_branches(option, box, relaxation.sizes)
    if children and not is_root and evaluator.budget.nodes % _ROUNDING_PERIOD:
        return _Branching(bound, children)

    design = option_model.design(relaxation.sizes)
    # A narrower box closes only this part of the gap, not the part that is due to the discrete constraints.
    box_gap = evaluator.evaluate_if_promising(design) - relaxation.objective
    if not children and box_gap > max(evaluator.gap_tolerance / 2, (evaluator.cutoff - bound) / 4):
        children = _spatial_branches(option, box, relaxation.sizes, option_model.model.nonlinear_sizes(box))
        if not children:
            children = _spatial_branches(option, box, relaxation.sizes, list(box))
    if children or not relaxation.violates_discrete_constraints or not evaluator.can_improve(bound):
        return _Branching(bound, children)

    evaluator.reoptimise_sizes(design)
    return _tighten_bound(evaluator, box, bound, design)


def _tighten_bound(evaluator: Evaluator, box: Box, bound: float, design: Design) -> _Branching:
    """Solve a node with the discrete constraints, if the budget allows. `design` solves its relaxation."""
    option_model = evaluator.option_model
    option = option_model.option
    budget = evaluator.budget
    if option_model.root_box and budget.discrete_bounds <= 0:
        return _Branching(bound)
    budget.discrete_bounds -= 1
    if box == option_model.point_box(design):
        return _Branching(max(bound, evaluator.refine(design)))

    limits = budget.thorough_limits._replace(
        max_milp_rounds=_DISCRETE_BOUND_ROUNDS, rel_gap=_DISCRETE_BOUND_GAP
    )
    solution = option_model.model.solve_discrete(option_model.subproblem(box), limits)
    bound = max(bound, solution.bound)
    if not evaluator.can_improve(bound):
        return _Branching(bound)
    evaluator.refine(option_model.design(solution.sizes))
    children = _integer_branches(option, box, solution.sizes)
    if not children:
        children = _spatial_branches(option, box, solution.sizes, option_model.model.nonlinear_sizes(box))
    return _Branching(bound, children)


def _integer_branches(option: Option, box: Box, sizes: Mapping[str, float]) -> list[Box]:
    """Branch on whether a size with a fixed cost is built, or else on a size that lies between two steps.

    Among the latter, the size with the most expensive step goes first. Return no boxes if the solution is integral.
    """
    for name, (lower, upper) in box.items():
        size = option.sizes[name]
        min_built = _MIN_BUILT_SHARE * size.max
        is_partly_built = min_built / 10 < sizes[name] < upper * (1 - 1e-9)
        if name in option.sizes_with_fixed_cost and not lower and is_partly_built:
            return _split(box, name, 0.0, min(size.step or min_built, upper))
    for name in sorted(box, key=lambda name: -_step_cost(option, name)):
        size = option.sizes[name]
        if not size.step:
            continue
        units = (sizes[name] - size.min) / size.step
        if abs(units - round(units)) > _INTEGRALITY_TOLERANCE:
            return _split_at(option, box, name, sizes[name])
    return []


def _spatial_branches(
    option: Option, box: Box, sizes: Mapping[str, float], candidates: Sequence[str]
) -> list[Box]:
    """Split the widest of the candidate sizes near its solution. Return no boxes if all of them are narrow."""

    def relative_width(name: str) -> float:
        lower, upper = box[name]
        return (upper - lower) / (option.sizes[name].max - option.sizes[name].min)

    if not candidates:
        return []
    widest = max(candidates, key=relative_width)
    width = relative_width(widest)
    if not width or (width < _MIN_BOX_WIDTH and not option.sizes[widest].step):
        return []
    lower, upper = box[widest]
    margin = (upper - lower) / 4
    return _split_at(option, box, widest, min(max(sizes[widest], lower + margin), upper - margin))


def _step_cost(option: Option, name: str) -> float:
    per_unit = sum(item.per_unit.per_year for item in option.cost_items if item.size == name)
    return abs(per_unit) * (option.sizes[name].step or 0.0)


def _split_at(option: Option, box: Box, name: str, value: float) -> list[Box]:
    """Split a box at a value of one size, or between the steps on either side of that value."""
    size = option.sizes[name]
    if not size.step:
        return _split(box, name, value, value)
    lower, upper = box[name]
    units = math.floor((min(value, upper - size.step / 2) - size.min) / size.step + _INTEGRALITY_TOLERANCE)
    step_below = max(size.min + units * size.step, lower)
    return _split(box, name, step_below, min(step_below + size.step, upper))


def _split(box: Box, name: str, left_upper: float, right_lower: float) -> list[Box]:
    lower, upper = box[name]
    return [{**box, name: (lower, left_upper)}, {**box, name: (right_lower, upper)}]


def local_search(evaluator: Evaluator) -> None:
    """Improve the incumbent by coordinate search, with shrinking steps.

    Where the relaxation is weak, the branch and bound gives only a starting point.
    """
    option_model = evaluator.option_model
    evaluator.budget.discrete_solves = SolveBudget.for_model(option_model.model).discrete_solves
    for relative_step in _LOCAL_SEARCH_STEPS:
        while evaluator.incumbent and evaluator.budget.discrete_solves > 0:
            start = evaluator.incumbent
            for name in option_model.root_box:
                _search_coordinate(evaluator, name, relative_step)
            if evaluator.incumbent is start:
                break
            with suppress(SolverFailure):
                evaluator.reoptimise_sizes(evaluator.incumbent_design)


def _search_coordinate(evaluator: Evaluator, name: str, relative_step: float) -> None:
    """Try a smaller and then a larger value of one size, stopping at the first improvement."""
    option_model = evaluator.option_model
    start = evaluator.incumbent
    values = evaluator.incumbent_design.values
    for value in neighbouring_values(option_model.option, name, values[name], relative_step):
        design = option_model.design({**values, name: value})
        is_new = design not in evaluator.evaluations
        if is_new and option_model.can_meet_resource_limits(option_model.point_box(design)):
            with suppress(SolverFailure):
                evaluator.evaluate_if_promising(design)
        if evaluator.incumbent is not start:
            return


def neighbouring_values(option: Option, name: str, value: float, relative_step: float) -> list[float]:
    """Return a smaller and a larger value of a size, at least one of its steps away.

    The distance is a share of the value, or of a quarter of the size's range if that is more.
    """
    size = option.sizes[name]
    distance = max(relative_step * max(value, (size.max - size.min) / 4), size.step or 0.0)
    return [value - distance, value + distance]
