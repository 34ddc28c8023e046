"""Refuses whatever a user does to the model that the compiled LP would ignore or cannot hold."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from operator import attrgetter
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import NumericExpression, RelationalExpression, identify_variables

from controllers.interface import ExtensionError
from controllers.mpc.solver.terms import TermExpander

_SUPPORTED = (
    pyo.Var,
    pyo.Param,
    pyo.Constraint,
    pyo.Objective,
    pyo.Expression,
    pyo.Block,
    pyo.Set,
    pyo.SetOf,
    pyo.RangeSet,
)
_COMPILED_ATTRIBUTES = {
    pyo.Var: attrgetter("fixed", "domain", "lower", "upper"),
    pyo.Constraint: attrgetter("active", "expr"),
    pyo.Objective: attrgetter("active", "expr", "sense"),
    pyo.Expression: attrgetter("ctype", "expr"),
    pyo.Block: attrgetter("ctype", "active"),
}
"""Each has at least two names, so that it returns a tuple."""


def name_of(item: Any) -> str:
    """Return a component's name as the user's code spells it."""
    return re.sub(r"^extension\b", "model", item.name)


def _compiled_parts(component: Any) -> list[Any]:
    """Return the objects from which a component is compiled, in one flat list."""
    parts = [component.parent_block()]
    if attributes := _COMPILED_ATTRIBUTES.get(component.ctype):
        parts += chain.from_iterable(map(attributes, component.values()))
    return parts


def _is_same(old: Any, new: Any) -> bool:
    # `==` between Pyomo expressions would build a constraint.
    return old is new or (isinstance(old, int | float) and isinstance(new, int | float) and old == new)


class Snapshot:
    """The structure of some Pyomo components at one moment, against which later changes are found."""

    def __init__(self, components: Iterable[Any]) -> None:
        self._parts = [(component, _compiled_parts(component)) for component in components]

    def changed(self) -> Any:
        """Return the first component that has changed, or None."""
        for component, old in self._parts:
            new = _compiled_parts(component)
            if len(new) != len(old) or not all(map(_is_same, old, new)):
                return component
        return None


def check_components(block: pyo.Block) -> None:
    """Raise `ExtensionError` unless the user's block is a linear program in the model's variables."""
    for component in [block, *block.component_objects()]:
        _check_kind(component)
    model = block.model()
    variables = list(model.component_data_objects(pyo.Var))
    parameters = [item for p in model.component_objects(pyo.Param) if p.mutable for item in p.values()]
    expander = TermExpander(variables, parameters)
    for item, expressions in _expressions(block):
        try:
            expander.expand([expression for expression in expressions if expression is not None])
        except ValueError as error:
            raise ExtensionError(
                f"{name_of(item)}: {error}. A term may have one variable and one mutable Param as factors, and "
                "both must be on this model. Compute other functions of Params in update(), and write abs or max "
                "as a Var with linear constraints"
            ) from None
    _check_expressions_are_used(block)


def _check_expressions_are_used(block: pyo.Block) -> None:
    """Refuse an expression in the variables that was meant as a constraint or a cost, but is part of neither."""
    items = list(block.component_data_objects((pyo.Constraint, pyo.Objective)))
    used_nodes = {id(node) for item in items for node in _nodes(item.expr)}
    for component in block.component_objects(pyo.Expression):
        members = list(component.values())
        if any(map(_has_variables, members)) and used_nodes.isdisjoint(map(id, members)):
            raise ExtensionError(
                f"{name_of(component)} is an Expression that no Constraint or Objective uses, so it would have no "
                "effect. For a cost, use Objective"
            )
    for owner in block.block_data_objects():
        attributes = {name: value for name, value in vars(owner).items() if not name.startswith("_")}
        check_attached(name_of(owner), attributes)
        for name, value in attributes.items():
            if isinstance(value, NumericExpression) and _has_variables(value):
                raise ExtensionError(
                    f"{name_of(owner)}.{name} is a plain expression, which Pyomo ignores. Wrap it in "
                    "Objective(expr=...) for a cost, or in Expression(expr=...) to use it in other terms"
                )
            for member in _members(value):
                if isinstance(member, RelationalExpression) and id(member) not in used_nodes:
                    raise ExtensionError(
                        f"{name_of(owner)}.{name} holds a plain relation, which Pyomo ignores. Wrap it in "
                        "Constraint(expr=...), or add it to a ConstraintList"
                    )


def check_attached(owner: str, attributes: Mapping[str, Any]) -> None:
    """Raise `ExtensionError` if one of an object's attributes holds a constraint or objective of no model."""
    for name, value in attributes.items():
        for member in _members(value):
            if isinstance(member, pyo.Constraint | pyo.Objective) and not member.is_constructed():
                raise ExtensionError(
                    f"{owner}.{name} holds a Constraint or an Objective that is not on the model, so it would have "
                    "no effect. Assign each one to an attribute of model, or index it, as by model.steps"
                )


def _members(value: Any) -> Iterable[Any]:
    """Return the items of a built-in container, or else the value alone."""
    if isinstance(value, dict):
        return value.values()
    return value if isinstance(value, list | tuple) else [value]


def _nodes(expression: Any) -> Iterator[Any]:
    """Yield every operator and named expression in an expression's tree."""
    pending = [expression]
    while pending:
        node = pending.pop()
        if hasattr(node, "is_expression_type") and node.is_expression_type():
            yield node
            pending.extend(node.args)


def _has_variables(expression: Any) -> bool:
    return next(identify_variables(expression), None) is not None


def has_terms(block: pyo.Block) -> bool:
    """Return whether the block has any constraint or objective."""
    return next(block.component_data_objects((pyo.Constraint, pyo.Objective)), None) is not None


def _check_kind(component: Any) -> None:
    name = name_of(component)
    if component.ctype not in _SUPPORTED or component.is_reference():
        kind = "Reference" if component.is_reference() else component.ctype.__name__
        raise ExtensionError(f"{name} is a {kind}. Use only Var, Param, Constraint, Objective and Expression")
    if component.ctype is pyo.Var or (component.ctype is pyo.Param and component.mutable):
        if component.is_indexed() and not component.index_set().isfinite():
            raise ExtensionError(f"{name} needs a finite index set, such as model.steps")
        # Pyomo creates some members only on first use, and the compiler numbers them all.
        members = [component[index] for index in component.index_set()]
        if component.ctype is pyo.Var:
            for variable in members:
                _check_variable(variable)
    if component.ctype in (pyo.Constraint, pyo.Objective, pyo.Block):
        for item in component.values():
            if not item.active:
                raise ExtensionError(
                    f"{name_of(item)} is deactivated, and could never be activated. Leave it out, or relax it "
                    "with a mutable Param"
                )


def _check_variable(variable: Any) -> None:
    if not variable.is_continuous():
        raise ExtensionError(f"{name_of(variable)} is an integer variable. Only continuous ones are possible")
    if variable.fixed:
        raise ExtensionError(f"{name_of(variable)} is fixed, which the solver would ignore. Use a Param")


def _expressions(block: pyo.Block) -> Iterator[tuple[Any, Iterable[Any]]]:
    """Yield each constraint, objective and variable of the block, with its expressions."""
    for constraint in block.component_data_objects(pyo.Constraint):
        yield constraint, constraint.to_bounded_expression()
    for objective in block.component_data_objects(pyo.Objective):
        yield objective, [objective.expr]
    for variable in block.component_data_objects(pyo.Var):
        yield variable, [variable.lower, variable.upper]


def used_variables(block: pyo.Block) -> set[int]:
    """Return the `id` of each Pyomo variable, as a whole, that the block's constraints and objectives use."""
    return {
        id(variable.parent_component())
        for item in block.component_data_objects((pyo.Constraint, pyo.Objective))
        for variable in identify_variables(item.expr)
    }


def parameter_value(item: Any) -> float:
    """Return the value of a member of a user's mutable parameter, which must be a finite number."""
    value = item(exception=False)
    if value is None:
        raise ExtensionError(f"{name_of(item)} has no value. Give it one in update()")
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ExtensionError(f"{name_of(item)} is {value}. It must be a finite number")
    return number
