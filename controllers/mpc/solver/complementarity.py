"""Solves an LP with complementarity constraints, such as "never charge and discharge in the same step".

1. Solve the LP relaxation, which omits those constraints. It nearly always satisfies them, and is then optimal.
2. Otherwise dive for an incumbent: from the previous solve's choices, and from a primal heuristic that knows the
   model or, where that does not apply, from roundings of the relaxation.
3. If units with a minimum power are involved, improve their commitment by local search.
4. If the incumbent is still not within the gap of the lower bound, and the limits allow it, run branch and bound.
   Only the constraints that were violated or fixed on the way get a binary variable.

Unit commitment is a complementarity constraint too, between a unit's on and off variables.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from controllers.mpc.solver.compiler import CompiledLp, LpVectors
from controllers.mpc.solver.exclusive_pairs import ComplementarityConstraints, Dive, ExclusivePair
from controllers.mpc.solver.highs import MilpResult, Solution, SolverFailure, WarmStartedLp, solve_milp
from controllers.mpc.solver.unit_commitment import (
    commit_incrementally,
    improve_commitment,
    on_period_tails,
    round_commitment_down,
)
from plant_models.series import Array, Mask

_SUM_UP_OFFSETS = (0.25, 0.75)
_ROUNDING_COUNT = 1 + len(_SUM_UP_OFFSETS)
_HEURISTIC_PERIOD = 4
"""The number of solves for which the primal heuristic's choices are kept."""
_COMMITMENT_PERIOD = 2
"""The same where they include a commitment, which forecast errors outdate sooner."""
_LOCAL_SEARCH_GAP = 0.03
"""The relative gap above which the commitment is improved by local search."""
_MIN_GAIN_OVER_PREVIOUS = 0.03
"""What a rounding must gain to replace the previous solve's choices, as a fraction of its distance to the bound."""


class SolverLimits(NamedTuple):
    """Limits on the work of one solve. None is a time, so that runs repeat exactly."""

    max_milp_rounds: int
    """The maximum number of branch-and-bound runs. Each adds binaries for what the one before newly violated."""
    max_nodes: int
    """The node limit of each run."""
    rel_gap: float
    """The optimality gap at which the search ends, relative to the gross cost of the paired flows."""
    max_local_search_moves: int = 0
    """The maximum number of neighbouring commitments that the local search evaluates."""
    incremental_commitment: bool = False
    """Whether to try `commit_incrementally` in place of branching on units, for which a plan is too long."""


class PrimalHeuristic(Protocol):
    """Chooses sides for the exclusive pairs, with a knowledge of the model that the solver lacks."""

    def applies_to(self, relaxed_columns: Array) -> bool:
        """Return whether the relaxation violates any constraint that the heuristic decides."""

    def suggest(self, vectors: LpVectors, columns: Array) -> Array:
        """Return a copy of a solution's columns, in which each pair's larger side is the one to keep."""


class SearchResult(NamedTuple):
    """The best solution found that satisfies every complementarity constraint."""

    columns: Array
    objective: float
    abs_gap: float
    """How much lower the optimum might be if a limit ended the search; 0 within twice the gap tolerance."""


@dataclass
class _Search:
    """The state of one solve whose relaxation violates some constraints."""

    vectors: LpVectors
    relaxation: Solution
    violated: Mask
    """The constraints that the relaxation violates."""
    branching_candidates: Mask
    """Those, and every constraint that a dive has fixed."""
    lower_bound: float
    gross_cost: float
    """The scale of relative gaps: 1 plus the absolute costs of all paired flows in the relaxation."""
    gap_tolerance: float
    incumbent: Solution | None = None
    """The best feasible solution so far."""

    def offer(self, dive: Dive) -> None:
        """Note what a dive fixed, and make its solution the incumbent if it is better."""
        self.branching_candidates |= dive.fixed
        solution = dive.solution
        if solution is not None and (self.incumbent is None or solution.objective < self.incumbent.objective):
            self.incumbent = solution

    def is_within_gap(self) -> bool:
        """Return whether the incumbent is provably close enough to the optimum."""
        return (
            self.incumbent is not None and self.incumbent.objective - self.lower_bound <= self.gap_tolerance
        )


class ComplementaritySolver:
    """Solves a compiled LP together with its exclusive pairs and its unit commitment."""

    def __init__(
        self,
        program: CompiledLp,
        exclusive_pairs: Sequence[ExclusivePair],
        limits: SolverLimits,
        commitment_pairs: Sequence[ExclusivePair] = (),
        heuristic: PrimalHeuristic | None = None,
    ) -> None:
        self._heuristic = heuristic
        self._matrix = program.matrix
        self._limits = limits
        # The relaxation and the dives have an LP each, so that each keeps the basis that suits its next solve.
        self._relaxed_lp = WarmStartedLp(program, receding_horizon=True)
        self._constraints = ComplementarityConstraints(program, exclusive_pairs, commitment_pairs)
        self._previous_columns: Array | None = None
        self._solve_count = 0

    def solve(self, vectors: LpVectors) -> SearchResult:
        """Return the best solution found within the limits, or raise `SolverFailure`.

        Each call is taken to be one step later than the call before it.
        """
        relaxation = self._relaxed_lp.solve(vectors)
        violated = self._constraints.violated(relaxation.columns)
        if violated.any():
            result = self._search(vectors, relaxation, violated)
        else:
            result = SearchResult(relaxation.columns, relaxation.objective, 0.0)
        self._previous_columns = result.columns
        self._solve_count += 1
        return result

    def _search(self, vectors: LpVectors, relaxation: Solution, violated: Mask) -> SearchResult:
        gross_cost = 1 + self._constraints.flows(np.abs(vectors.cost * relaxation.columns)).sum()
        search = _Search(
            vectors,
            relaxation,
            violated,
            branching_candidates=violated.copy(),
            lower_bound=relaxation.objective,
            gross_cost=gross_cost,
            gap_tolerance=self._limits.rel_gap * gross_cost,
        )
        self._dive_from_previous(search)
        shifted = search.incumbent
        is_settled = self._dive_from_heuristic(search, shifted)
        if not is_settled:
            self._dive_from_roundings(search, shifted)
            if (search.branching_candidates & self._constraints.is_commitment).any():
                self._improve_commitment(search)
        self._branch_and_bound(search)

        incumbent = search.incumbent
        if incumbent is None:
            raise SolverFailure("no feasible plan was found within the work limit")
        abs_gap = incumbent.objective - search.lower_bound
        if abs_gap <= 2 * search.gap_tolerance:
            abs_gap = 0.0
        return SearchResult(incumbent.columns, incumbent.objective, abs_gap)

    # Primal heuristics

    def _dive_from_heuristic(self, search: _Search, shifted: Solution | None) -> bool:
        """Dive from the primal heuristic's choices. Return whether they make the general heuristics needless."""
        constraints = self._constraints
        heuristic = self._heuristic
        if heuristic is None or not heuristic.applies_to(search.relaxation.columns):
            return False
        has_units = (search.violated & constraints.is_commitment).any()
        period = _COMMITMENT_PERIOD if has_units else _HEURISTIC_PERIOD
        if shifted is not None and (search.is_within_gap() or self._solve_count % period):
            return True

        suggested = heuristic.suggest(search.vectors, (shifted or search.relaxation).columns)
        is_fractional = constraints.is_commitment & constraints.violated(suggested)
        to_fix = search.violated
        if has_units:
            to_fix = to_fix | constraints.is_commitment
        keep_first = constraints.first_is_larger(suggested)
        cutoff = shifted.objective - search.gap_tolerance if shifted else np.inf
        search.offer(constraints.dive(search.vectors, to_fix, keep_first, keep_choices=True, cutoff=cutoff))
        # Branch and bound gains from every candidate that the other heuristics find.
        will_branch = self._limits.max_milp_rounds and not (has_units and self._limits.incremental_commitment)
        return search.incumbent is not None and not is_fractional.any() and not will_branch

    def _dive_from_roundings(self, search: _Search, shifted: Solution | None) -> None:
        """Dive from roundings of the relaxation. `shifted` is the solution with the previous solve's choices."""
        constraints = self._constraints
        vectors = search.vectors
        if self._limits.incremental_commitment and (search.violated & constraints.is_commitment).any():
            search.offer(commit_incrementally(constraints, vectors, search.relaxation.columns))
        for index, keep_first in enumerate(self._roundings(search)):
            if search.is_within_gap():
                break
            # If the previous choices are still feasible, one rounding per solve is enough.
            if shifted is not None and index != self._solve_count % _ROUNDING_COUNT:
                continue
            cutoff = self._rounding_cutoff(search, shifted)
            search.offer(
                constraints.dive(vectors, search.violated, keep_first, keep_choices=index > 0, cutoff=cutoff)
            )

    def _dive_from_previous(self, search: _Search) -> None:
        """Dive from the previous solve's choices, shifted by one step.

        In the new last step, a unit stays as it was, and any other pair takes the opposite side.
        """
        if self._previous_columns is None:
            return
        constraints = self._constraints
        is_commitment = constraints.is_commitment
        previous = constraints.by_pair(constraints.first_is_larger(self._previous_columns))
        last_step = previous[:, -1:]
        new_step = np.where(constraints.by_pair(is_commitment)[:, -1:], last_step, ~last_step)
        keep_first = np.hstack([previous[:, 1:], new_step]).ravel()
        to_fix = search.violated
        if (search.violated & is_commitment).any():
            # Keep every on-period, and not only the steps that are now fractional.
            to_fix = to_fix | is_commitment
        search.offer(constraints.dive(search.vectors, to_fix, keep_first, keep_choices=True))

    def _roundings(self, search: _Search) -> Iterator[Mask]:
        """Yield choices of the side that each violated constraint keeps.

        The first keeps the larger side. A relaxation that uses both sides at once gains what a feasible plan gains
        by alternating. So the others are sum-up roundings, which give each side its fraction of the steps.
        """
        constraints = self._constraints
        violated = search.violated
        first_is_larger = constraints.first_is_larger(search.relaxation.columns)
        yield first_is_larger | on_period_tails(constraints, search.relaxation.columns)
        max_first, max_second = constraints.flows(search.vectors.column_upper)
        first, second = constraints.flows(search.relaxation.columns)
        # The duty cycle d of the first flow with the same net flow: d·max_first − (1 − d)·max_second.
        fractions = np.zeros(len(violated))
        fractions[violated] = (first - second + max_second)[violated] / (max_first + max_second)[violated]
        running_sums = np.cumsum(constraints.by_pair(fractions), axis=1)
        for offset in _SUM_UP_OFFSETS:
            rounded_up = np.diff(np.floor(running_sums + offset), prepend=0.0).ravel() > 0
            yield np.where(violated, rounded_up, first_is_larger)

    def _rounding_cutoff(self, search: _Search, shifted: Solution | None) -> float:
        """Return the objective above which a dive from a rounding is abandoned."""
        if shifted is not None:
            # A plan that starts to alternate a step later is often marginally cheaper, at every decision anew.
            # So require a gain: shifted − cutoff = _MIN_GAIN_OVER_PREVIOUS · (cutoff − lower_bound).
            weighted = shifted.objective + _MIN_GAIN_OVER_PREVIOUS * search.lower_bound
            return weighted / (1 + _MIN_GAIN_OVER_PREVIOUS)
        # Branch and bound gains from every candidate that a dive finds, even if that dive loses.
        if search.incumbent is None or self._limits.max_milp_rounds:
            return np.inf
        return search.incumbent.objective

    def _improve_commitment(self, search: _Search) -> None:
        relaxed_columns = search.relaxation.columns
        if search.incumbent is None:
            search.offer(
                round_commitment_down(self._constraints, search.vectors, relaxed_columns, search.violated)
            )
        if search.incumbent is not None:
            search.incumbent = improve_commitment(
                self._constraints,
                search.vectors,
                relaxed_columns,
                search.incumbent,
                target_objective=search.lower_bound + _LOCAL_SEARCH_GAP * search.gross_cost,
                max_moves=self._limits.max_local_search_moves,
                solve_index=self._solve_count,
            )

    # Branch and bound

    def _branch_and_bound(self, search: _Search) -> None:
        """Raise the lower bound and improve the incumbent, adding binaries as further constraints are violated."""
        constraints = self._constraints
        candidates = search.branching_candidates
        if self._limits.incremental_commitment and (search.violated & constraints.is_commitment).any():
            return
        for _ in range(self._limits.max_milp_rounds):
            if search.is_within_gap():
                break
            result = self._solve_milp(search)
            search.lower_bound = max(search.lower_bound, result.lower_bound)
            if result.columns is None:
                break
            newly_violated = constraints.violated(result.columns) & ~candidates
            keep_first = constraints.first_is_larger(result.columns)
            search.offer(
                constraints.dive(search.vectors, candidates | newly_violated, keep_first, keep_choices=False)
            )
            if not newly_violated.any():
                break

    def _solve_milp(self, search: _Search) -> MilpResult:
        """Solve the LP with a binary z for each branching candidate, and return the LP's columns only.

        first ≤ max_first · z        second ≤ max_second · (1 − z)
        """
        vectors = search.vectors
        first = self._constraints.first[search.branching_candidates]
        second = self._constraints.second[search.branching_candidates]
        max_first = first @ vectors.column_upper
        max_second = second @ vectors.column_upper
        binary_count = len(max_first)
        matrix = sparse.block_array(
            [
                [self._matrix, None],
                [first, sparse.diags_array(-max_first)],
                [second, sparse.diags_array(max_second)],
            ],
            format="csr",
        )
        zeros = np.zeros(binary_count)
        milp_vectors = LpVectors(
            cost=np.append(vectors.cost, zeros),
            column_lower=np.append(vectors.column_lower, zeros),
            column_upper=np.append(vectors.column_upper, np.ones(binary_count)),
            row_lower=np.append(vectors.row_lower, np.full(2 * binary_count, -np.inf)),
            row_upper=np.concatenate([vectors.row_upper, zeros, max_second]),
            offset=vectors.offset,
        )
        initial_columns = None
        if search.incumbent is not None:
            columns = search.incumbent.columns
            initial_columns = np.append(columns, first @ columns > second @ columns)
        result = solve_milp(
            matrix, milp_vectors, binary_count, initial_columns, self._limits.max_nodes, search.gap_tolerance
        )
        if result.columns is None:
            return result
        return result._replace(columns=result.columns[:-binary_count])
