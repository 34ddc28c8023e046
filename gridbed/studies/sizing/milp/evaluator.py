"""Evaluates the designs of one option on its sizing model, within a budget of solves, and keeps the incumbent."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from controllers.mpc.controller import plan_solver_limits
from controllers.mpc.solver.complementarity import SolverLimits
from gridbed.studies.sizing.metrics import (
    RESOURCE_TARGETS,
    Metrics,
    Rank,
    compute_metrics,
    rank_design,
    target_violations,
)
from gridbed.studies.sizing.milp.model import Box, SizingModel, Solution, Subproblem
from gridbed.studies.sizing.milp.option_model import OptionModel
from gridbed.studies.sizing.problem import Design, Problem

_HEURISTIC_LIMITS = SolverLimits(max_milp_rounds=0, max_nodes=0, rel_gap=1e-4, incremental_commitment=True)
"""Finds a dispatch that keeps the discrete constraints, without branching on them."""
_MAX_COLUMNS_TO_BRANCH = 6000
_MAX_COLUMNS_FOR_DISCRETE_BOUNDS = 1500
_TRUST_REGION = 0.25
"""The share by which `reoptimise_sizes` may change a size."""


@dataclass
class SolveBudget:
    """The solves that a search has left. It never reads the clock, so a study repeats exactly."""

    nodes: int
    """Nodes of the branch and bound over sizes."""
    discrete_solves: int
    """Solves with the discrete constraints, for designs whose relaxation violates one."""
    discrete_bounds: int
    """Nodes whose bound may be tightened by solving them with the discrete constraints."""
    thorough_limits: SolverLimits
    """For the incumbent: the limits of the `plan` controller, with less branching in a large model."""

    @classmethod
    def for_model(cls, model: SizingModel) -> "SolveBudget":
        """Return the full budget, which is smaller for a larger model."""
        columns = model.program.matrix.shape[1]
        limits = plan_solver_limits(len(model.period.weights))
        discrete_bounds = 0
        if columns > _MAX_COLUMNS_TO_BRANCH:
            limits = limits._replace(max_milp_rounds=0, max_local_search_moves=0)
        elif columns > _MAX_COLUMNS_FOR_DISCRETE_BOUNDS:
            limits = limits._replace(max_milp_rounds=min(limits.max_milp_rounds, 1), max_nodes=1)
        else:
            discrete_bounds = min(2 * _MAX_COLUMNS_FOR_DISCRETE_BOUNDS // columns, 20)
        return cls(
            nodes=min(max(2_000_000 // columns, 30), 400),
            discrete_solves=min(max(100_000 // columns, 4), 80),
            discrete_bounds=discrete_bounds,
            thorough_limits=limits,
        )


class Evaluation(NamedTuple):
    """A design, with a dispatch that keeps the discrete constraints."""

    design: Design
    solution: Solution
    metrics: Metrics
    violations: dict[str, float]

    @property
    def rank(self) -> Rank:
        """Return its sort key, with the violations rounded so that solver noise does not decide.

        The cost includes regularisation terms, such as the penalty on exceeding a grid limit.
        """
        exact = rank_design(self.violations, self.solution.cost)
        energy_violation = exact.energy_violation
        if energy_violation:
            energy_violation = max(round(energy_violation, 5), 1e-6)
        return Rank(round(exact.resource_violation, 9), energy_violation, exact.cost)

    @property
    def violates_energy_target(self) -> bool:
        """Return whether it violates a target that depends on the dispatch."""
        return any(name not in RESOURCE_TARGETS for name in self.violations)


SolveCallback = Callable[["Evaluator", Evaluation | None], None]
"""Called after each solve, with the evaluation if it is the new incumbent."""


class Evaluator:
    """Solves subproblems and caches the evaluated designs. Any method that solves may raise `SolverFailure`."""

    def __init__(
        self,
        problem: Problem,
        option_model: OptionModel,
        on_solve: SolveCallback | None = None,
        enforce_targets: bool = True,
    ) -> None:
        self.option_model = option_model
        self.enforces_targets = enforce_targets and bool(option_model.model.targets.levels)
        """Whether each dispatch is target-constrained. Otherwise it is cost-optimal."""
        self.incumbent: Evaluation | None = None
        self._problem = problem
        self._on_solve = on_solve
        self.reset()

    def reset(self) -> None:
        """Forget all but the incumbent, and refill the budget. Needed whenever the model's target levels change."""
        self.budget = SolveBudget.for_model(self.option_model.model)
        self.cutoff = math.inf
        """The lowest objective so far: the upper bound of the branch and bound."""
        self.evaluations: dict[Design, Evaluation] = {}
        self._refined_bounds: dict[Design, float] = {}

    @property
    def incumbent_design(self) -> Design:
        """Return the design of the incumbent, which must exist."""
        assert self.incumbent
        return self.incumbent.design

    @property
    def gap_tolerance(self) -> float:
        """Return the absolute gap at which the search stops.

        It is a share of the total cost, or of the equipment cost where revenue brings the total close to 0.
        """
        if not self.incumbent:
            return 0.0
        total_cost = abs(self.incumbent.metrics["total_cost_per_year"] or 0.0)
        equipment_cost = abs(self.incumbent.metrics["parts_cost_per_year"] or 0.0)
        scale = max(total_cost, equipment_cost / 10, 1e-6)
        return float(self._problem.params.gap * self.option_model.years * scale)

    def can_improve(self, bound: float) -> bool:
        """Return whether a lower bound leaves room to beat the cutoff by more than the tolerance."""
        return bound < self.cutoff - self.gap_tolerance

    def solve_relaxation(self, box: Box) -> Solution:
        """Solve the LP relaxation of a box."""
        solution = self.option_model.model.solve_relaxation(self._subproblem(box))
        self._notify(None)
        return solution

    def evaluate(self, design: Design) -> Evaluation:
        """Return a design's evaluation, from the cache if it is there."""
        if design not in self.evaluations:
            self._repair_and_record(design, self.solve_relaxation(self.option_model.point_box(design)))
        return self.evaluations[design]

    def evaluate_if_promising(self, design: Design) -> float:
        """Evaluate a design unless its relaxation or the budget rules that out. Return the relaxation's objective."""
        relaxation = self.solve_relaxation(self.option_model.point_box(design))
        is_affordable = (
            self.budget.discrete_solves > 0
            or not relaxation.violates_discrete_constraints
            or not self.incumbent
        )
        if design not in self.evaluations and relaxation.objective < self.cutoff and is_affordable:
            self._repair_and_record(design, relaxation)
        return relaxation.objective

    def refine(self, design: Design) -> float:
        """Evaluate a design with the thorough solver limits, and return a lower bound on its objective."""
        if design not in self._refined_bounds:
            subproblem = self._subproblem(self.option_model.point_box(design))
            solution = self._solve_discrete(subproblem, self.budget.thorough_limits)
            self._record(design, solution)
            self._refined_bounds[design] = solution.bound
        return self._refined_bounds[design]

    def reoptimise_sizes(self, design: Design) -> None:
        """Optimise the continuous, linear sizes in a trust region around a design, with the discrete constraints.

        Such a dispatch may need larger sizes than the relaxation does to meet a target.
        """
        option_model = self.option_model
        point = option_model.point_box(design)
        nonlinear = option_model.model.nonlinear_sizes(option_model.root_box)
        box = dict(point)
        for name, (lower, upper) in option_model.root_box.items():
            value = design.values[name]
            if value and name not in nonlinear and not option_model.option.sizes[name].step:
                box[name] = (max(lower, value * (1 - _TRUST_REGION)), min(upper, value * (1 + _TRUST_REGION)))
        if box != point and self.budget.discrete_solves > 0 and option_model.can_meet_resource_limits(box):
            solution = self._solve_discrete(self._subproblem(box), _HEURISTIC_LIMITS)
            self._record(option_model.design(solution.sizes), solution)

    def evaluate_cost_optimal(self, design: Design) -> Evaluation:
        """Evaluate a design under the dispatch that ignores the targets, without recording it."""
        option_model = self.option_model
        subproblem = option_model.subproblem(option_model.point_box(design), enforce_targets=False)
        solution = option_model.model.solve_relaxation(subproblem)
        if solution.violates_discrete_constraints:
            solution = self._solve_discrete(subproblem, _HEURISTIC_LIMITS)
        return self._evaluation(design, solution)

    def _subproblem(self, box: Box) -> Subproblem:
        return self.option_model.subproblem(box, self.enforces_targets)

    def _solve_discrete(self, subproblem: Subproblem, limits: SolverLimits) -> Solution:
        self.budget.discrete_solves -= 1
        start = self.incumbent.solution if self.incumbent else None
        return self.option_model.model.solve_discrete(subproblem, limits, start)

    def _repair_and_record(self, design: Design, relaxation: Solution) -> None:
        """Record a design, solving it again if its relaxation violates a discrete constraint."""
        solution = relaxation
        if relaxation.violates_discrete_constraints:
            subproblem = self._subproblem(self.option_model.point_box(design))
            solution = self._solve_discrete(subproblem, _HEURISTIC_LIMITS)
        self._record(design, solution)

    def _evaluation(self, design: Design, solution: Solution) -> Evaluation:
        kpis = self.option_model.kpis(solution)
        metrics = compute_metrics(design, kpis, self.option_model.years, self._problem.economics)
        return Evaluation(design, solution, metrics, target_violations(metrics, self._problem.targets))

    def _record(self, design: Design, solution: Solution) -> None:
        """Update the cache, the cutoff and the incumbent."""
        evaluation = self._evaluation(design, solution)
        if design not in self.evaluations or evaluation.rank < self.evaluations[design].rank:
            self.evaluations[design] = evaluation

        if self.option_model.can_meet_resource_limits(self.option_model.point_box(design)):
            if not evaluation.violates_energy_target:
                self.cutoff = min(self.cutoff, solution.cost)
            elif self.enforces_targets:
                self.cutoff = min(self.cutoff, solution.objective)

        if not self.incumbent or evaluation.rank < self.incumbent.rank:
            self.incumbent = evaluation
            self._notify(evaluation)
        else:
            self._notify(None)

    def _notify(self, new_incumbent: Evaluation | None) -> None:
        if self._on_solve:
            self._on_solve(self, new_incumbent)
