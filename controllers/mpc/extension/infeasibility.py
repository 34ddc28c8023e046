"""Finds which of a user's constraints leave the MPC without a plan."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from controllers.mpc.solver.compiler import LpVectors

_TOLERANCE = 1e-6
_MAX_NAMED = 3
_UNBOUNDED_STATUSES = (3, 4)
"""SciPy's status for an unbounded problem, and for one that presolve finds to be unbounded or infeasible."""


def explain_failure(matrix: sparse.csr_array, vectors: LpVectors, names: Mapping[int, str]) -> str | None:
    """Return why the LP has no solution, or None if it has one. `names` has the user's constraints, by row.

    An elastic LP lets each of those rows be violated, and minimises the total violation.
    """
    rows = list(names)
    count = len(rows)
    slack = sparse.csr_array((np.ones(count), (rows, np.arange(count))), shape=(matrix.shape[0], count))
    elastic = milp(
        np.append(np.zeros(matrix.shape[1]), np.ones(2 * count)),
        constraints=LinearConstraint(
            sparse.hstack([matrix, slack, -slack]), vectors.row_lower, vectors.row_upper
        ),
        bounds=Bounds(
            np.append(vectors.column_lower, np.zeros(2 * count)),
            np.append(vectors.column_upper, np.full(2 * count, np.inf)),
        ),
    )
    if not elastic.success:
        return "the bounds of a Var or a Constraint contradict each other"
    violations = elastic.x[matrix.shape[1] :].reshape(2, count).sum(axis=0)
    violated = [
        f"{names[row]} by {violation:.4g}"
        for row, violation in zip(rows, violations, strict=True)
        if violation > _TOLERANCE
    ]
    if violated:
        listed = ", ".join(violated[:_MAX_NAMED])
        if len(violated) > _MAX_NAMED:
            listed += f" and {len(violated) - _MAX_NAMED} more"
        return (
            f"the constraints are infeasible: the closest plan violates {listed}. "
            "Relax them, or add a slack Var with a cost"
        )
    relaxation = milp(
        vectors.cost,
        constraints=LinearConstraint(matrix, vectors.row_lower, vectors.row_upper),
        bounds=Bounds(vectors.column_lower, vectors.column_upper),
    )
    if relaxation.status in _UNBOUNDED_STATUSES:
        return "the cost is unbounded below. Give each Var in an Objective bounds or constraints"
    return None
