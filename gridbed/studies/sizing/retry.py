"""Tightens a problem whose chosen design missed a target in its verification run, for another search."""

from collections.abc import Sequence
from dataclasses import replace

from gridbed.studies.sizing.metrics import SHARE_TARGETS, TARGETS, Metrics, target_violations
from gridbed.studies.sizing.problem import Design, Option, Problem
from gridbed.studies.sizing.search_state import Candidate, SearchState

MAX_RETRIES = 4

_MIN_SLOPE = 0.25
"""The minimum assumed change of a delivered metric for each unit of the promised one."""
_MARGIN = 0.15
"""The share of a shortfall that is aimed for beyond the target, so that the next design does not just miss it."""
_MIN_SHARE_MARGIN = 0.002
_SIZE_GROWTH = 1.2


class Attempt:
    """One search of a problem, and what its chosen design delivered in a verification run."""

    def __init__(self, search: SearchState, delivered: Metrics) -> None:
        assert search.best
        self.search = search
        self.chosen: Candidate = search.best
        self.delivered = delivered
        self.violations = target_violations(delivered, search.problem.targets)


def tighten(searched: Problem, attempts: Sequence[Attempt]) -> Problem | None:
    """Return a tighter problem than `searched`, which the last attempt solved, or None if there is none.

    Each missed target is moved by the secant method on the promised and delivered values. If the design already
    promised the best value that there is, such as no unserved energy, the sizes' lower bounds are raised instead.
    """
    last = attempts[-1]
    levels = {}
    for name in last.violations:
        level = _next_level(name, attempts)
        if abs(level - (last.chosen.metrics[TARGETS[name].metric] or 0.0)) > TARGETS[name].tolerance:
            levels[name] = level
    targets = searched.targets.model_copy(update=levels)
    if len(levels) == len(last.violations):
        return None if targets == searched.targets else replace(searched, targets=targets)

    design = last.chosen.design
    position = list(last.search.problem.options).index(design.option)
    grown = _with_larger_minimum(design)
    if grown is None:
        return None
    options = list(searched.options)
    options[position] = grown
    return replace(searched, targets=targets, options=options)


def _next_level(name: str, attempts: Sequence[Attempt]) -> float:
    """Return the level of a target at which a design is expected to deliver the study's original level."""
    metric = TARGETS[name].metric
    promised = [attempt.chosen.metrics[metric] or 0.0 for attempt in attempts]
    delivered = [attempt.delivered[metric] or 0.0 for attempt in attempts]
    slope = 1.0
    if len(attempts) > 1 and promised[-1] != promised[-2]:
        slope = min(max((delivered[-1] - delivered[-2]) / (promised[-1] - promised[-2]), _MIN_SLOPE), 1.0)
    shortfall = attempts[-1].search.problem.targets.specified[name] - delivered[-1]
    level = promised[-1] + (1 + _MARGIN) * shortfall / slope
    if name in SHARE_TARGETS:
        return min(round(level + _MIN_SHARE_MARGIN, 4), 1.0)
    return max(float(f"{level:.4g}"), 0.0)


def _with_larger_minimum(design: Design) -> Option | None:
    """Return a design's option with the lower bounds of its built equipment above its sizes, if any can grow."""
    option = design.option
    priced = {item.size for item in option.cost_items if item.size and item.cost(1.0).investment > 0}
    growing = [name for name in option.free_sizes if name in priced and design.values[name] > 0]
    values = dict(design.values)
    for name in growing:
        values[name] = max(_SIZE_GROWTH * values[name], values[name] + (option.sizes[name].step or 0.0))
    larger = option.design(values)
    if larger == design:
        return None
    bounds = {name: option.sizes[name].model_copy(update={"min": larger.values[name]}) for name in growing}
    return replace(option, sizes={**option.sizes, **bounds})


def restore_problem(search: SearchState, problem: Problem) -> None:
    """Express the results of a tightened search in terms of the study's original problem, in place.

    The designs that were not chosen keep their violations of the tightened targets, since those ruled them out.
    """
    original_options = dict(zip(search.problem.options, problem.options, strict=True))
    best = search.best
    assert best
    restored = {
        candidate: replace(
            candidate, design=Design(original_options[candidate.design.option], candidate.design.values)
        )
        for candidate in [*search.candidates, best]
    }
    restored[best] = replace(restored[best], violations=target_violations(best.metrics, problem.targets))
    search.candidates = [restored[candidate] for candidate in search.candidates]
    search.chosen = restored[best]
    search.problem = problem


def describe_tightening(problem: Problem, tightened: Problem) -> str:
    """Return what a tightened problem changes, as in `targets.renewable_share = 0.66`."""
    changes = [
        f"targets.{name} = {level:.10g}"
        for name, level in tightened.targets.specified.items()
        if level != problem.targets.specified[name]
    ]
    for original, option in zip(problem.options, tightened.options, strict=True):
        changes += [
            f"sizes.{name}.min = {size.min:.4g}"
            for name, size in option.sizes.items()
            if size.min != original.sizes[name].min
        ]
    return " and ".join(changes)


def describe_miss(attempt: Attempt) -> str:
    """Return what an attempt delivered on the targets that it missed, as in `renewable_share 0.543`."""
    return " and ".join(
        f"{name} {attempt.delivered[TARGETS[name].metric]:.4g}" for name in attempt.violations
    )
