"""Compiles a Pyomo LP into arrays that are affine functions of its mutable parameters."""

import gc
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from controllers.mpc.solver.terms import ABSENT, TermExpander, Terms
from plant_models.series import Array


class LpVectors(NamedTuple):
    """The data of an LP, apart from its constraint matrix A. In HiGHS's terms, a variable is a column.

    minimise cost · x + offset,  subject to  column_lower ≤ x ≤ column_upper,  row_lower ≤ A x ≤ row_upper
    """

    cost: Array
    column_lower: Array
    column_upper: Array
    row_lower: Array
    row_upper: Array
    offset: Array
    """An array of one element."""


class ModelChanged(RuntimeError):
    """The Pyomo model has gained or lost a component since it was compiled."""


class _Segment(NamedTuple):
    """The terms that make up one of the arrays which `CompiledLp` stacks."""

    length: int
    terms: list[Terms]


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Suspend the garbage collector, which would repeatedly scan the millions of live objects of a long model."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class CompiledLp:
    """A parametric LP whose data, for any parameter values, come from one sparse matrix-vector product.

    Costs, bounds and coefficients must be affine in the mutable parameters.
    """

    matrix: sparse.csr_array
    """The constraint matrix, for the parameter values last passed to `vectors`."""
    parametric_entries: list[tuple[int, int]]
    """The row and column of each entry of the matrix that depends on a parameter."""
    parametric_coefficients: Array
    """The current values of those entries."""

    @without_garbage_collection()
    def __init__(self, model: pyo.ConcreteModel) -> None:
        self._slices: dict[int, slice] = {}
        variables = self._assign_indices(model.component_objects(pyo.Var))
        parameters = self._assign_indices(p for p in model.component_objects(pyo.Param) if p.mutable)
        self._parameter_values = np.zeros(len(parameters))
        expand = TermExpander(variables, parameters).expand

        (objective,) = model.component_data_objects(pyo.Objective, active=True)
        objective_terms = expand([objective.expr])
        cost_terms = objective_terms.with_variable()
        rows = [
            row.to_bounded_expression() for row in model.component_data_objects(pyo.Constraint, active=True)
        ]
        row_terms = expand([body for _, body, _ in rows])
        row_constants = row_terms.without_variable()
        parametric_terms = self._build_matrix(row_terms.with_variable(), (len(rows), len(variables)))

        def bound_terms(bounds: list[Any], unbounded: float) -> Terms:
            return expand([unbounded if bound is None else bound for bound in bounds])

        def row_bound_terms(bounds: list[Any], unbounded: float) -> list[Terms]:
            """Move each row's constants to its bound. An unbounded side stays so, even if they are infinite."""
            is_bounded = np.array([bound is not None for bound in bounds], dtype=bool)
            constants = row_constants.select(is_bounded[row_constants.row])
            return [bound_terms(bounds, unbounded), constants._replace(factor=-constants.factor)]

        # The fields of `LpVectors` in their order, and then the parametric coefficients.
        segments = [
            _Segment(len(variables), [cost_terms._replace(row=cost_terms.column)]),
            _Segment(len(variables), [bound_terms([variable.lower for variable in variables], -np.inf)]),
            _Segment(len(variables), [bound_terms([variable.upper for variable in variables], np.inf)]),
            _Segment(len(rows), row_bound_terms([lower for lower, _, _ in rows], -np.inf)),
            _Segment(len(rows), row_bound_terms([upper for _, _, upper in rows], np.inf)),
            _Segment(1, [objective_terms.without_variable()]),
            _Segment(len(self.parametric_entries), [parametric_terms]),
        ]
        self._build_affine_map(segments)
        self._containers = [block.component_map() for block in model.block_data_objects()]
        self._containers += model.component_objects(pyo.Constraint)
        self._container_sizes = list(map(len, self._containers))

    def indices(self, component: Any) -> slice:
        """Return the columns of a Pyomo variable, or the position of a parameter among the parameters."""
        return self._slices[id(component)]

    def parameter_value(self, parameter: Any) -> float:
        """Return the value that a scalar parameter was last given."""
        return float(self._parameter_values[self.indices(parameter).start])

    def vectors(self, values: Iterable[tuple[Any, Any]]) -> LpVectors:
        """Return the costs and bounds for these parameter values, and update the matrix.

        A parameter that is left out keeps its previous value.
        """
        if list(map(len, self._containers)) != self._container_sizes:
            raise ModelChanged(
                "the model was changed after compilation, which has no effect; use gridbed.Mpc"
            )
        for parameter, value in values:
            self._parameter_values[self._slices[id(parameter)]] = value
        stacked = self._intercepts + self._slopes @ self._parameter_values
        if self.parametric_entries:
            self.parametric_coefficients = stacked[self._coefficient_slice]
            self.matrix.data[self._parametric_positions] = self.parametric_coefficients
        return LpVectors(*(stacked[part] for part in self._vector_slices))

    def _assign_indices(self, components: Iterable[Any]) -> list[Any]:
        """Give each component a slice of consecutive indices, and return their scalar members in that order."""
        members: list[Any] = []
        for component in components:
            self._slices[id(component)] = slice(len(members), len(members) + len(component))
            members += [component[index] for index in component.index_set()]
        return members

    def _build_matrix(self, terms: Terms, shape: tuple[int, int]) -> Terms:
        """Build the constraint matrix, and return the terms of its parametric entries, with a row for each entry."""
        row_count, column_count = shape
        terms = terms.select(terms.factor != 0)
        # An entry's position is its index in the data of the CSR matrix.
        flat_indices, positions = np.unique(terms.row * column_count + terms.column, return_inverse=True)
        rows, columns = np.divmod(flat_indices, column_count)
        constant_parts = np.bincount(positions, terms.factor * (terms.parameter == ABSENT), len(flat_indices))
        row_starts = np.searchsorted(rows, np.arange(row_count + 1))
        self.matrix = sparse.csr_array((constant_parts, columns, row_starts), shape=shape)

        parametric = np.unique(positions[terms.parameter != ABSENT])
        self._parametric_positions = parametric
        self.parametric_entries = list(
            zip(rows[parametric].tolist(), columns[parametric].tolist(), strict=True)
        )
        self.parametric_coefficients = np.zeros(len(parametric))
        renumbered = terms._replace(row=np.searchsorted(parametric, positions))
        return renumbered.select(np.isin(positions, parametric))

    def _build_affine_map(self, segments: list[_Segment]) -> None:
        """Stack the segments into one function of the parameters: intercepts + slopes · parameter values."""
        slices = []
        shifted_terms = []
        length = 0
        for segment in segments:
            slices.append(slice(length, length + segment.length))
            shifted_terms += [terms._replace(row=terms.row + length) for terms in segment.terms]
            length += segment.length
        self._vector_slices = slices[:-1]
        self._coefficient_slice = slices[-1]

        terms = Terms(*map(np.concatenate, zip(*shifted_terms, strict=True)))
        constant = terms.select(terms.parameter == ABSENT)
        parametric = terms.select(terms.parameter != ABSENT)
        self._intercepts = np.bincount(constant.row, constant.factor, length)
        self._slopes = sparse.csr_array(
            (parametric.factor, (parametric.row, parametric.parameter)),
            shape=(length, len(self._parameter_values)),
        )
