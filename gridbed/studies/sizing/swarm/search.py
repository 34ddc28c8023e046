"""The swarm method's checks and driver: a swarm and a local search for each option, and notes on how they went."""

import math
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from itertools import chain, product, zip_longest

from gridbed.studies.sizing.problem import Design, Option, Problem
from gridbed.studies.sizing.search_state import (
    BASELINE,
    BEST_OF_OPTION,
    NEIGHBOUR,
    RUN_COUNT,
    Candidate,
    ConvergencePoint,
    SearchState,
)
from gridbed.studies.sizing.swarm.evaluator import Evaluator
from gridbed.studies.sizing.swarm.local_search import local_search, neighbours
from gridbed.studies.sizing.swarm.pso import Batches, SwarmParams, design_at, run_pso
from sim.config.diagnostics import Diagnostics
from sim.config.keys import split_key
from sim.errors import InputError
from sim.formatting import format_count

_ALGORITHM_NAMES = {"rpso": "rPSO", "pso": "Plain PSO"}
_REQUIRED_PACKAGES = {"pymoo": "pymoo", "distributed": "dask.distributed"}
"""By import name: the name that users know."""
_NOT_AN_INTEGER = ("int_type", "int_from_float")
"""The codes of the diagnostics for a fraction at a key that takes whole numbers."""


def validate(problem: Problem, diagnostics: Diagnostics) -> None:
    """Report missing packages, a budget that is too small, and integer keys that lack a step."""
    missing = [label for module, label in _REQUIRED_PACKAGES.items() if not find_spec(module)]
    if missing:
        text = f'needs {" and ".join(missing)}. In your clone of gridbed, run: pip install ".[swarm]"'
        diagnostics.add(["method"], text, problem.method)

    params: SwarmParams = problem.params
    if params.runs and params.runs < params.min_runs:
        cause = f"is too few for {params.particles} particles to move"
        fix = f"Give {params.min_runs} or more, or fewer particles"
        if params.round_count > 1:
            cause += f" in each of {params.round_count} rounds"
            fix += " or rounds"
        diagnostics.add(["swarm", "runs"], f"{cause}. {fix}", params.runs)

    for option in problem.options:
        _check_integer_keys(option, diagnostics)


def _check_integer_keys(option: Option, diagnostics: Diagnostics) -> None:
    """Report a continuous size whose key takes only integers, which the swarm would almost never hit."""
    # The odd share makes a whole number unlikely, whatever the bounds.
    fractional = {name: size.min + 0.50137 * (size.max - size.min) for name, size in option.sizes.items()}
    try:
        option.design(fractional).scenario(simplified=True)
    except InputError as error:
        integer_keys = {diagnostic.key for diagnostic in error.problems if diagnostic.code in _NOT_AN_INTEGER}
        for name, size in option.sizes.items():
            if split_key(size.key) in integer_keys:
                text = f"{size.key} takes only whole numbers. Give it a whole min, and step = 1"
                diagnostics.add(["sizes", name], text)


def search(problem: Problem, state: SearchState) -> None:
    """Find the best design of all options, and record it in `state` with its alternatives.

    Raises `InputError` if no design can be run.
    """
    evaluator = Evaluator(state)
    try:
        _optimise(problem, state, evaluator)
    finally:
        state.notes += _exclusion_notes(evaluator)
        curve = state.convergence
        if curve and curve[-1].runs < evaluator.run_counts.total():
            curve.append(ConvergencePoint(evaluator.run_counts.total(), curve[-1].best_cost))


def _optimise(problem: Problem, state: SearchState, evaluator: Evaluator) -> None:
    params: SwarmParams = problem.params
    global_searches: list[Batches] = []
    is_exhaustive = True
    for option in problem.options:
        if designs := _enumerate_designs(option, params.run_budget(option)):
            global_searches.append(iter([evaluator.screen(designs)]))
        else:
            global_searches.append(run_pso(option, params, evaluator))
            is_exhaustive = False
    activity = "exhaustive search" if is_exhaustive else _ALGORITHM_NAMES[params.algorithm]
    _run_interleaved(global_searches, evaluator, activity)
    swarm_runs = evaluator.run_counts.total()
    swarm_best = _best_design(problem, evaluator)

    local_searches = [
        local_search(option, params.run_budget(option), evaluator) for option in problem.options
    ]
    _run_interleaved(local_searches, evaluator, "local search")
    local_best = _best_design(problem, evaluator)
    if not local_best:
        summary = "no design could be run. Correct the scenario, or the sizes' bounds"
        raise InputError(summary, *_exclusion_notes(evaluator))
    # This includes neighbours over the resource limits, since they show what more would buy.
    evaluator.evaluate(neighbours(local_best), "neighbours of the best design")

    chosen = _choose(problem, state, evaluator)
    if is_exhaustive:
        state.notes.append("The steps leave so few designs that all were tried, with no swarm.")
        if not evaluator.failed and not chosen.violations:
            state.gap = 0.0
    else:
        state.notes += _search_notes(params, evaluator, swarm_runs, swarm_best, chosen.design)
    if not all(map(evaluator.is_evaluated, neighbours(chosen.design))):
        state.notes.append("The design was still improving when the runs ran out; raise swarm.runs.")


def _enumerate_designs(option: Option, max_count: int) -> list[Design] | None:
    """Return every design of an option, or None if it has more than `max_count`."""
    ranges_in_steps = []
    for size in option.free_sizes.values():
        if not size.step:
            return None
        ranges_in_steps.append((size.max - size.min) / size.step)
    value_counts = [math.floor(steps + 1e-9) + 1 for steps in ranges_in_steps]
    if math.prod(value_counts) > max_count:
        return None
    axes = [
        [index / steps for index in range(count)]
        for steps, count in zip(ranges_in_steps, value_counts, strict=True)
    ]
    return [design_at(option, position) for position in product(*axes)]


def _run_interleaved(optimisers: Iterable[Batches], evaluator: Evaluator, activity: str) -> None:
    """Advance the optimisers together, so that the workers get the runs of all options at once."""
    for batches in zip_longest(*optimisers, fillvalue=()):
        evaluator.evaluate(chain(*batches), activity)


def _best_design(problem: Problem, evaluator: Evaluator) -> Design | None:
    incumbents = filter(None, map(evaluator.incumbent, problem.options))
    return min(incumbents, key=evaluator.fitness, default=None)


def _choose(problem: Problem, state: SearchState, evaluator: Evaluator) -> Candidate:
    """Add each option's best design to `state`, choose the best of them, and add its baseline and neighbours."""
    results = evaluator.results
    option_bests = []
    for option in problem.options:
        if design := evaluator.incumbent(option):
            extra = {RUN_COUNT: evaluator.run_counts[option]}
            option_bests.append(state.add_candidate(design, *results[design], BEST_OF_OPTION, extra=extra))
    chosen = min(option_bests, key=lambda candidate: evaluator.fitness(candidate.design))
    state.chosen = chosen

    option = chosen.design.option
    baseline = option.min_investment_design()
    if option.has_grid and baseline in results and baseline.investment() < chosen.design.investment():
        state.add_candidate(baseline, *results[baseline], BASELINE)
    for neighbour, changed_size in neighbours(chosen.design).items():
        if neighbour in results:
            state.add_candidate(neighbour, *results[neighbour], NEIGHBOUR, changed_size)
    return chosen


def _search_notes(
    params: SwarmParams, evaluator: Evaluator, swarm_runs: int, swarm_best: Design | None, best: Design
) -> list[str]:
    """Return what the swarm and the local search each did, and what they cannot prove."""
    candidates = evaluator.candidates
    settings = f"{params.particles} particles"
    if params.round_count > 1:
        settings += f", {params.round_count} rounds"
    if swarm_best == best:
        effect = "found nothing better"
    elif swarm_best and not candidates[swarm_best].violations:
        before = candidates[swarm_best].total_cost
        effect = f"lowered the cost from {before:,.0f} to {candidates[best].total_cost:,.0f} a year"
    else:
        effect = "came closer to the targets"
    claim = "a target is infeasible" if candidates[best].violations else "no design is cheaper"
    algorithm = _ALGORITHM_NAMES[params.algorithm]
    return [
        f"{algorithm} made {format_count(swarm_runs, 'run')}, with {settings} and seed {params.seed}.",
        f"The local search took {evaluator.run_counts.total() - swarm_runs:,} more, and {effect}.",
        f"A swarm cannot prove that {claim}: try another swarm.seed, or more swarm.runs.",
    ]


def _exclusion_notes(evaluator: Evaluator) -> list[str]:
    """Return a sentence for each reason why some designs have no result."""
    notes = []
    if evaluator.skipped:
        count = format_count(len(evaluator.skipped), "design")
        notes.append(f"Not run, for exceeding the budget or the roof area: {count}.")
    if evaluator.invalid:
        count = format_count(len(evaluator.invalid), "design")
        notes.append(
            f"Not run, as the values are incompatible: {count}, such as {_example(evaluator.invalid)}."
        )
    if evaluator.failed:
        count = format_count(len(evaluator.failed), "run")
        notes.append(f"{count} failed, such as {_example(evaluator.failed)}.")
    return notes


def _example(reasons: Mapping[Design, str]) -> str:
    design, reason = next(iter(reasons.items()))
    sizes = [f"{name} = {value:.4g}" for name, value in design.values.items()]
    return f"{', '.join([*design.option.choices.values(), *sizes])} ({reason.rstrip('.')})"
