"""Branch and bound on the few binary variables that rounding would get wrong, such as an appliance's start."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from controllers.mpc.solver.compiler import CompiledLp, LpVectors
from controllers.mpc.solver.highs import CutoffExceeded, Solution, WarmStartedLp
from plant_models.series import Array, Indices, true_runs

_INTEGRALITY_TOLERANCE = 1e-6
_MIN_IMPROVEMENT = 1e-7
"""By which a node must lower the scaled objective to be explored."""
_MAX_NODES = 100
"""The number of nodes after which a group's best solution so far is accepted."""


def _with_fixed(vectors: LpVectors, columns: Indices, values: Array | float) -> LpVectors:
    lower = vectors.column_lower.copy()
    upper = vectors.column_upper.copy()
    lower[columns] = upper[columns] = values
    return vectors._replace(column_lower=lower, column_upper=upper)


class BranchAndBound:
    """Fixes an LP's binary variables, one group after another in time, with the later groups relaxed.

    A *group* holds the binaries of a run of consecutive steps in which any of them is free. Wherever the relaxation
    is fractional, both values must be feasible.
    """

    def __init__(self, program: CompiledLp, binaries: Sequence[Any]) -> None:
        self._lp = WarmStartedLp(program)
        all_columns = np.arange(program.matrix.shape[1])
        self._columns = np.array([all_columns[program.indices(variable)] for variable in binaries])
        """A row for each variable, and a column for each step."""

    def fix(self, vectors: LpVectors) -> LpVectors:
        """Return the LP with every binary fixed at the best value found. Raises `SolverFailure`."""
        is_free = vectors.column_upper[self._columns] > 0
        solution = self._lp.solve(vectors)
        for start, end in true_runs(is_free.any(axis=0)):
            group = self._columns[:, start:end].ravel()
            solution = self._branch_and_bound(vectors, solution, group)
            vectors = _with_fixed(vectors, group, solution.columns[group].round())
        return vectors

    def _branch_and_bound(self, root: LpVectors, relaxation: Solution, group: Indices) -> Solution:
        """Return the best solution in which a group is integral, by a depth-first search that rounds first."""
        incumbent = None
        open_nodes = [root]
        nodes = 0
        while open_nodes and (incumbent is None or nodes < _MAX_NODES):
            vectors = open_nodes.pop()
            nodes += 1
            cutoff = np.inf if incumbent is None else incumbent.objective - _MIN_IMPROVEMENT
            try:
                solution = relaxation if vectors is root else self._lp.solve(vectors, cutoff)
            except CutoffExceeded:
                continue
            values = solution.columns[group]
            distances = np.abs(values - values.round())
            branch = distances.argmax()
            if distances[branch] < _INTEGRALITY_TOLERANCE:
                incumbent = solution
                continue
            nearest = float(values[branch].round())
            open_nodes += [_with_fixed(vectors, group[[branch]], value) for value in (1 - nearest, nearest)]
        assert incumbent is not None
        return incumbent
