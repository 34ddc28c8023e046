"""Adjusts the model's target levels: relaxed where a target is infeasible, tightened for a cost-optimal dispatch.

A target-constrained dispatch can meet a target with smaller sizes than a controller needs, since a controller
minimises cost and knows nothing of the targets.
"""

from contextlib import suppress

from controllers.mpc.solver.highs import SolverFailure
from gridbed.studies.sizing.metrics import SHARE_TARGETS
from gridbed.studies.sizing.milp.branch_and_bound import local_search, optimise_sizes
from gridbed.studies.sizing.milp.evaluator import Evaluator
from gridbed.studies.sizing.problem import Design

_MAX_RELAXATIONS = 4
_RELAXATION_MARGIN = 1e-4
_MIN_TIGHTENING = 1e-5
_TIGHTENING_GROWTH = 3.0
_BISECTIONS = 4


def maximise_infeasible_shares(evaluator: Evaluator) -> None:
    """Find the highest feasible value of each share whose target is infeasible.

    The penalty minimises the shortfall in kWh, which need not give the highest share. So the level is set just
    above the incumbent's share, and the search is repeated while that helps.
    """
    levels = evaluator.option_model.model.targets.levels
    original_levels = dict(levels)
    for _ in range(_MAX_RELAXATIONS):
        previous = evaluator.incumbent
        if not previous:
            break
        violated = [name for name in SHARE_TARGETS if name in previous.violations]
        if not violated:
            break
        for name in violated:
            levels[name] = min((previous.metrics[name] or 0.0) + _RELAXATION_MARGIN, original_levels[name])
        evaluator.reset()
        optimise_sizes(evaluator)
        if evaluator.incumbent and evaluator.incumbent.rank.violations == previous.rank.violations:
            break
    levels.update(original_levels)


def tighten_until_met(constrained: Evaluator, cost_optimal: Evaluator, start: Design, bound: float) -> None:
    """Look for a design that meets the targets under its cost-optimal dispatch.

    The candidates are the optima of `constrained` under tightened targets. The tightening grows geometrically until
    it suffices, and is then bisected. The best design becomes the incumbent of `cost_optimal`.
    """
    option_model = cost_optimal.option_model
    levels = option_model.model.targets.levels
    original_levels = dict(levels)
    violations = cost_optimal.evaluate(start).violations

    def suffices(tightening: float) -> bool:
        """Return whether the targets are met once each violated one is moved this share of the way to its ideal."""
        for name in violations.keys() & original_levels.keys():
            ideal = 1.0 if name in SHARE_TARGETS else 0.0
            levels[name] = original_levels[name] + tightening * (ideal - original_levels[name])
        relaxation = constrained.solve_relaxation(option_model.root_box)
        return not cost_optimal.evaluate(option_model.design(relaxation.sizes)).violations

    def bracket_and_bisect() -> None:
        lower = 0.0
        upper = min(max(_TIGHTENING_GROWTH * max(violations.values()), _MIN_TIGHTENING), 1.0)
        while not suffices(upper):
            if upper >= 1:
                return
            lower = upper
            upper = min(_TIGHTENING_GROWTH * upper, 1.0)
        for _ in range(_BISECTIONS):
            if not cost_optimal.can_improve(bound):
                return
            middle = (lower + upper) / 2
            if suffices(middle):
                upper = middle
            else:
                lower = middle

    if violations:
        with suppress(SolverFailure):
            bracket_and_bisect()
    levels.update(original_levels)

    if cost_optimal.incumbent and cost_optimal.can_improve(bound):
        local_search(cost_optimal)
        if not cost_optimal.incumbent.violations:
            with suppress(SolverFailure):
                cost_optimal.refine(cost_optimal.incumbent_design)
