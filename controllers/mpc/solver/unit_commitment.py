"""Unit commitment heuristics: they choose the steps in which each device with a minimum power is on.

A *commitment* is a Boolean matrix with a row per unit and a column per step. An *on-period* is a run of
consecutive steps in which a unit is on. In the LP relaxation, a unit may be on by a fraction.
"""

from collections.abc import Iterator
from itertools import islice, pairwise, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controllers.mpc.solver.compiler import LpVectors
from controllers.mpc.solver.exclusive_pairs import FLOW_TOLERANCE, ComplementarityConstraints, Dive
from controllers.mpc.solver.highs import Solution, SolverFailure
from plant_models.series import Array, Mask, true_runs

Commitment = NDArray[np.bool_]

_MIN_IMPROVEMENT = 1e-4
"""By which a commitment must lower the scaled objective to replace the incumbent."""
_MAX_INCREMENTAL_SOLVES = 40
_HYSTERESIS_STEPS = (2, 4, 8, 16)
_START_THRESHOLDS = (0.0, 0.5, 1.0)
"""As fractions of the hysteresis."""


class _Move(NamedTuple):
    """A move of the local search, which inverts one unit's state in some steps."""

    period_start: int
    unit: int
    steps: tuple[int, ...]


# Constructing a commitment


def _select_on_periods(fractional: Mask, on: Array, off: Array) -> Mask:
    """Return, in each run of fractional steps of one unit, the consecutive steps that should take half its load."""
    selected = np.zeros(len(fractional), dtype=bool)
    is_on = np.pad(on > FLOW_TOLERANCE, 1)  # Step t is at index t + 1.
    for start, end in true_runs(fractional):
        fractions = on[start:end] / (on[start:end] + off[start:end])
        length = max(round(fractions.sum() / 2), 1)
        scores = np.convolve(fractions, np.ones(length), "valid")
        # An on-period that joins an adjacent one saves a start.
        scores[0] += is_on[start] / 2
        scores[-1] += is_on[end + 1] / 2
        best_start = start + scores.argmax()
        selected[best_start : best_start + length] = True
    return selected


def on_period_tails(constraints: ComplementarityConstraints, columns: Array) -> Mask:
    """Return the fractional steps between a step that is fully on and one that is off.

    Rounded down, such a remainder would need a start of its own.
    """
    is_on, is_off = map(constraints.by_pair, constraints.flows(columns) > FLOW_TOLERANCE)
    tails = is_on & is_off
    tails[:, 0] = False
    tails[:, 1:] &= ~is_off[:, :-1]
    tails[:, :-1] &= ~is_on[:, 1:]
    return tails.ravel() & constraints.is_commitment


def commit_incrementally(constraints: ComplementarityConstraints, vectors: LpVectors, columns: Array) -> Dive:
    """Return a solution found by turning on a part of the fractional steps at a time, and re-solving.

    No unit is turned off before the final dive, so no demand is left without supply.
    """
    for _ in range(_MAX_INCREMENTAL_SOLVES):
        fractional = constraints.violated(columns) & constraints.is_commitment
        if not fractional.any():
            break
        on, off = constraints.flows(columns)
        rows = zip(
            constraints.by_pair(fractional), constraints.by_pair(on), constraints.by_pair(off), strict=True
        )
        turn_on = np.concatenate([_select_on_periods(*row) for row in rows])
        vectors = constraints.fix(vectors, turn_on, keep_first=turn_on)
        try:
            columns = np.minimum(constraints.lp.solve(vectors).columns, vectors.column_upper)
        except SolverFailure:
            return Dive(None, fractional)
    violated = constraints.violated(columns)
    return constraints.dive(vectors, violated, constraints.first_is_larger(columns), keep_choices=False)


def round_commitment_down(
    constraints: ComplementarityConstraints, vectors: LpVectors, columns: Array, violated: Mask
) -> Dive:
    """Return a solution in which a unit is on only where the relaxation has it fully on.

    This is the last resort, since being off is always feasible.
    """
    not_fully_on = constraints.is_commitment & (constraints.second @ columns > FLOW_TOLERANCE)
    keep_first = constraints.first_is_larger(columns) & ~constraints.is_commitment
    return constraints.dive(
        vectors, violated | not_fully_on, keep_first, keep_choices=False, may_commit=False
    )


# Improving a commitment


def hysteresis_roundings(fractions: Array) -> Iterator[Commitment]:
    """Yield commitments with about as many on-steps as the `fractions` add up to, in long periods that save starts.

    This is sum-up rounding with hysteresis. A unit starts when its deficit against the running sum exceeds a
    threshold, and stops when the deficit has fallen by the hysteresis.
    """
    for hysteresis, start_threshold in product(_HYSTERESIS_STEPS, _START_THRESHOLDS):
        start_deficit = start_threshold * hysteresis + 1e-6
        stop_deficit = (start_threshold - 1) * hysteresis + 1e-6
        commitment = np.zeros(fractions.shape, dtype=bool)
        for unit, unit_fractions in enumerate(fractions.tolist()):
            deficit = 0.0
            is_on = False
            for step, fraction in enumerate(unit_fractions):
                deficit += fraction
                is_on = deficit > (stop_deficit if is_on else start_deficit)
                if is_on:
                    commitment[unit, step] = True
                    deficit -= 1
        yield commitment


def _moves(unit: int, is_on: Mask) -> Iterator[_Move]:
    """Yield the moves that change each on-period and each off-period of one unit."""
    step_count = len(is_on)
    edges = [0, *(np.flatnonzero(is_on[1:] != is_on[:-1]) + 1).tolist(), step_count]
    next_ends = [*edges[2:], step_count]
    for (start, end), next_end in zip(pairwise(edges), next_ends, strict=True):
        shorter = min(end - start, next_end - end)
        swap_with_next = (*range(start, start + shorter), *range(next_end - shorter, next_end))
        drop_first_step = (start,)
        drop_last_step = (end - 1,)
        remove = tuple(range(start, end))
        flips = [swap_with_next, drop_first_step, drop_last_step, remove]
        if is_on[start] and end < step_count:
            flips.append((start, end))  # One step later.
        if is_on[start] and start > 0:
            flips.append((start - 1, end - 1))  # One step earlier.
        for steps in dict.fromkeys(flips):
            if steps:
                yield _Move(start, unit, steps)


def neighbours(commitment: Commitment) -> Iterator[Commitment]:
    """Yield the commitments with one period swapped with the next, shortened, removed or shifted; earliest first."""
    moves = [move for unit, is_on in enumerate(commitment) for move in _moves(unit, is_on)]
    for move in sorted(moves, key=lambda move: (move.period_start, move.unit)):
        neighbour = commitment.copy()
        neighbour[move.unit, move.steps] ^= True
        yield neighbour


def improve_commitment(
    constraints: ComplementarityConstraints,
    vectors: LpVectors,
    relaxed_columns: Array,
    incumbent: Solution,
    *,
    target_objective: float,
    max_moves: int,
    solve_index: int,
) -> Solution:
    """Return the best solution from hysteresis roundings of the relaxation, and then from a local search.

    The search takes the first improving neighbour. It ends at `target_objective`, at a local optimum, or after
    `max_moves` neighbours. `solve_index` is the number of earlier solves of the receding horizon.
    """
    is_commitment = constraints.is_commitment

    def try_commitment(commitment: Commitment, incumbent: Solution) -> Solution | None:
        """Return the solution with this commitment if it improves on the incumbent."""
        keep_first = constraints.first_is_larger(incumbent.columns)
        keep_first[is_commitment] = commitment.ravel()
        cutoff = incumbent.objective - _MIN_IMPROVEMENT
        return constraints.dive(
            vectors, is_commitment, keep_first, keep_choices=False, cutoff=cutoff
        ).solution

    if incumbent.objective > target_objective:
        on = (constraints.first @ relaxed_columns)[is_commitment]
        off = (constraints.second @ relaxed_columns)[is_commitment]
        roundings = hysteresis_roundings(constraints.by_pair(on / np.maximum(on + off, 1e-9)))
        if solve_index:
            # After the first solve, each tries a different third of the roundings.
            roundings = islice(roundings, solve_index % 3, None, 3)
        for commitment in roundings:
            incumbent = try_commitment(commitment, incumbent) or incumbent

    moves_left = max_moves
    while moves_left and incumbent.objective > target_objective:
        current = constraints.by_pair(constraints.first_is_larger(incumbent.columns)[is_commitment])
        improved = None
        for commitment in islice(neighbours(current), moves_left):
            moves_left -= 1
            improved = try_commitment(commitment, incumbent)
            if improved is not None:
                break
        if improved is None:
            break
        incumbent = improved
    return incumbent
