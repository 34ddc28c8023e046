"""Expands Pyomo expressions into terms: a number, times at most one variable and at most one mutable parameter.

Pyomo's standard representation keeps coefficients as expressions of the parameters, and takes four times as long.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyomo.core.expr import DivisionExpression, NegationExpression, ProductExpression, SumExpression

from plant_models.series import Array, Indices

ABSENT = -1
"""The index of the variable, or of the parameter, in a term that has none."""


class Terms(NamedTuple):
    """Terms `factor · parameter · variable` in coordinate form, with one array element per term."""

    row: Indices
    """The index of the expression that the term belongs to."""
    column: Indices
    """The index of the variable."""
    parameter: Indices
    factor: Array

    def select(self, mask: NDArray[np.bool_]) -> "Terms":
        """Return the terms for which the mask is true."""
        return Terms(self.row[mask], self.column[mask], self.parameter[mask], self.factor[mask])

    def with_variable(self) -> "Terms":
        """Return the terms that have a variable."""
        return self.select(self.column != ABSENT)

    def without_variable(self) -> "Terms":
        """Return the terms that have no variable."""
        return self.select(self.column == ABSENT)


class TermExpander:
    """Expands expressions in these variables and parameters, which are numbered in the order of the arguments."""

    def __init__(self, variables: Sequence[Any], parameters: Sequence[Any]) -> None:
        self._variable_indices = {id(variable): index for index, variable in enumerate(variables)}
        self._parameter_indices = {id(parameter): index for index, parameter in enumerate(parameters)}

    def expand(self, expressions: Sequence[Any]) -> Terms:
        """Return the terms of the expressions. Raise `ValueError` if one is not linear."""
        variable_index = self._variable_indices.get
        parameter_index = self._parameter_indices.get
        # The column, parameter and factor of each term in turn. A flat list is the fastest to fill and convert.
        flat: list[float] = []

        def visit(node: Any, column: Any, parameter: Any, factor: float) -> None:
            """Append the terms of `node`, each multiplied by the term that the other arguments describe."""
            if isinstance(node, (float, int)):
                flat.extend((column, parameter, factor * node))
            elif column == ABSENT and (index := variable_index(id(node))) is not None:
                flat.extend((index, parameter, factor))
            elif parameter == ABSENT and (index := parameter_index(id(node))) is not None:
                flat.extend((column, index, factor))
            elif isinstance(node, ProductExpression):
                left, right = node.args
                if isinstance(left, (float, int)):
                    visit(right, column, parameter, factor * left)
                    return
                start = len(flat)
                visit(left, column, parameter, factor)
                left_terms = flat[start:]
                del flat[start:]
                for offset in range(0, len(left_terms), 3):
                    visit(right, left_terms[offset], left_terms[offset + 1], left_terms[offset + 2])
            elif isinstance(node, SumExpression):
                for summand in node.args:
                    visit(summand, column, parameter, factor)
            elif isinstance(node, NegationExpression):
                visit(node.args[0], column, parameter, -factor)
            elif isinstance(node, DivisionExpression) and isinstance(node.args[1], (float, int)):
                visit(node.args[0], column, parameter, factor / node.args[1])
            elif isinstance(node, np.number):
                flat.extend((column, parameter, factor * float(node)))
            elif node.is_named_expression_type():
                visit(node.expr, column, parameter, factor)
            elif node.is_constant():
                flat.extend((column, parameter, factor * node()))
            else:
                raise ValueError(f"a term with {node} is not linear in the variables and in the parameters")

        row_ends = []
        for expression in expressions:
            visit(expression, ABSENT, ABSENT, 1.0)
            row_ends.append(len(flat) // 3)
        columns, parameters, factors = np.array(flat, dtype=float).reshape(-1, 3).T
        rows = np.repeat(np.arange(len(row_ends)), np.diff(np.array([0, *row_ends])))
        return Terms(rows, columns.astype(np.int64), parameters.astype(np.int64), factors)
