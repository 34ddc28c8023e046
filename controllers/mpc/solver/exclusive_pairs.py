"""Pairs of flows that exclude each other, and the diving heuristic that makes an LP solution respect them."""

from collections.abc import Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from controllers.mpc.solver.compiler import CompiledLp, LpVectors
from controllers.mpc.solver.highs import CutoffExceeded, Solution, SolverFailure, WarmStartedLp
from plant_models.series import Array, Mask, true_runs

FLOW_TOLERANCE = 1e-7
"""A flow below this counts as zero."""
_COMMIT_DEPTH = 2
"""The number of LP solves after which a dive turns fractional units on. Off, they would pass their load on a step."""


class MinUpTime(NamedTuple):
    """The number of steps for which a unit runs once it has started."""

    steps: int
    initial_on: Any
    """A variable that its bounds fix at the unit's on variable before the first step."""


class ExclusivePair(NamedTuple):
    """Two groups of bounded, non-negative variables over the steps. In each step, one group must be zero.

    In a commitment pair, `first` is a unit's on variable and `second` its off variable.
    """

    first: Sequence[Any]
    second: Sequence[Any]
    min_up_time: MinUpTime | None = None


class Dive(NamedTuple):
    """The result of a dive."""

    solution: Solution | None
    """A solution that violates no constraint, or None if the dive failed."""
    fixed: Mask
    """The constraints that it fixed on the way."""


class ComplementarityConstraints:
    """The constraints `first[t] · second[t] = 0` of an LP's exclusive pairs, and the LP with some of them fixed.

    A mask has an element for each constraint: all steps of the first pair, then of the next. The commitment pairs
    come last. To *fix* a constraint is to set the upper bound of one of its sides to zero.
    """

    def __init__(
        self,
        program: CompiledLp,
        exclusive_pairs: Sequence[ExclusivePair],
        commitment_pairs: Sequence[ExclusivePair],
    ) -> None:
        pairs = [*exclusive_pairs, *commitment_pairs]
        self.lp = WarmStartedLp(program, may_be_infeasible=bool(commitment_pairs))
        identity = sparse.eye_array(program.matrix.shape[1], format="csr")

        def summing_matrix(groups: list[Sequence[Any]]) -> sparse.csr_array:
            rows = [sum(identity[program.indices(flow)] for flow in group) for group in groups]
            return sparse.vstack(rows, format="csr")

        self.first = summing_matrix([pair.first for pair in pairs])
        """Maps the LP's columns to the first side's total in each constraint."""
        self.second = summing_matrix([pair.second for pair in pairs])
        self._sides = sparse.vstack([self.first, self.second], format="csr")
        self._entry_rows = np.repeat(np.arange(self._sides.shape[0]), np.diff(self._sides.indptr))
        self.steps = self.first.shape[0] // len(pairs)
        self.is_commitment = np.repeat(np.arange(len(pairs)) >= len(exclusive_pairs), self.steps)
        """The mask of the constraints that belong to commitment pairs."""
        self._min_up_times = [
            (row, pair.min_up_time.steps, program.indices(pair.min_up_time.initial_on).start)
            for row, pair in enumerate(pairs)
            if pair.min_up_time
        ]

    def by_pair(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return values for the constraints as a matrix, with a row per pair and a column per step."""
        return values.reshape(-1, self.steps)

    def flows(self, columns: Array) -> Array:
        """Return two rows: the total of the first side in each constraint, and that of the second."""
        return (self._sides @ columns).reshape(2, -1)

    def violated(self, columns: Array) -> Mask:
        """Return the mask of the constraints in which both sides are non-zero."""
        first, second = self.flows(columns)
        return np.minimum(first, second) > FLOW_TOLERANCE

    def first_is_larger(self, columns: Array) -> Mask:
        """Return the mask of the constraints in which the first side is at least as large as the second."""
        first, second = self.flows(columns)
        return first >= second

    def fix(self, vectors: LpVectors, to_fix: Mask, keep_first: Mask) -> LpVectors:
        """Return the LP with one side of each constraint in `to_fix` bounded to zero: the second if `keep_first`."""
        zeroed_sides = np.concatenate([to_fix & ~keep_first, to_fix & keep_first])
        upper = vectors.column_upper.copy()
        upper[self._sides.indices[zeroed_sides[self._entry_rows]]] = 0.0
        return vectors._replace(column_upper=upper)

    def dive(
        self,
        vectors: LpVectors,
        to_fix: Mask,
        keep_first: Mask,
        keep_choices: bool,
        may_commit: bool = True,
        cutoff: float = np.inf,
    ) -> Dive:
        """Fix constraints, starting with `to_fix`, and re-solve until none is violated.

        A constraint that becomes violated on the way keeps its larger side or, with `keep_choices`, the side that
        `keep_first` names. Without `may_commit`, no further unit is turned on. Fixing never lowers the objective,
        so the dive stops once that exceeds `cutoff`.
        """
        first_is_active = np.ones(len(to_fix), dtype=bool)
        fixed = np.zeros(len(to_fix), dtype=bool)
        to_fix, keep_first = self._extend_on_periods(vectors, to_fix, keep_first, may_commit)
        for depth in count():
            fixed |= to_fix
            restricted = self.fix(vectors, to_fix, keep_first)
            try:
                solution = self.lp.solve(restricted, cutoff)
            except CutoffExceeded:
                break
            except SolverFailure:
                # Nothing can absorb the minimum power of the units just turned on, so backtrack and turn them off.
                turn_off = to_fix & keep_first & self.is_commitment
                if not turn_off.any():
                    break
                if depth >= _COMMIT_DEPTH:
                    # The same would happen in the steps in which those units are idle.
                    same_units = np.repeat(self.by_pair(turn_off).any(axis=1), self.steps)
                    turn_off |= same_units & ~first_is_active
                to_fix = to_fix | turn_off
                keep_first = keep_first & ~turn_off
                continue
            vectors = restricted
            first, second = self.flows(np.minimum(solution.columns, restricted.column_upper))
            to_fix = np.minimum(first, second) > FLOW_TOLERANCE
            if not to_fix.any():
                return Dive(solution, fixed)
            first_is_active = first > FLOW_TOLERANCE
            if not keep_choices:
                keep_first = first >= second
            if not may_commit:
                keep_first = keep_first & ~self.is_commitment
            elif depth + 1 >= _COMMIT_DEPTH:
                keep_first = keep_first | self.is_commitment
            to_fix, keep_first = self._extend_on_periods(vectors, to_fix, keep_first, may_commit)
        return Dive(None, fixed)

    def _extend_on_periods(
        self, vectors: LpVectors, to_fix: Mask, keep_first: Mask, may_commit: bool
    ) -> tuple[Mask, Mask]:
        """Return `to_fix` and `keep_first`, with each on-period that is too short extended, or else dropped."""
        if not self._min_up_times or not may_commit:
            return to_fix, keep_first
        to_fix = self.by_pair(to_fix.copy())
        keep_first = self.by_pair(keep_first.copy())
        can_run = self.by_pair(self.first @ vectors.column_upper > 0)
        for row, min_steps, initial_column in self._min_up_times:
            is_on = keep_first[row]
            is_on &= can_run[row]
            was_on = vectors.column_upper[initial_column] > 0
            for start, end in true_runs(is_on):
                continues = is_on[start - 1] if start else was_on
                period = slice(start, start + min_steps)
                if continues or is_on[period].all() or not to_fix[row, period].any():
                    continue
                if can_run[row, period].all():
                    is_on[period] = True
                    to_fix[row, period] = True
                else:
                    is_on[start:end] = False
        return to_fix.ravel(), keep_first.ravel()
