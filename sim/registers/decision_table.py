"""Decision tables, with which a map derives a reading or a command from other values. They are data, not code."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from sim.registers.map_schema import CaseEntry

Operand = float | str
"""A number, or the name of a value."""

_RELATIVE_TOLERANCE = 1e-9
"""For comparisons with a register's value, which has been multiplied by a decimal scale."""


def is_among(value: float, choices: Iterable[float]) -> bool:
    """Return whether a value equals any choice, but for the rounding of a register's scale."""
    return any(math.isclose(value, choice, rel_tol=_RELATIVE_TOLERANCE) for choice in choices)


class Condition(NamedTuple):
    """A test of one value: for equality with any of `choices`, or else for an open range."""

    operand: Operand
    choices: tuple[float, ...] = ()
    above: float = -math.inf
    below: float = math.inf

    @classmethod
    def from_entry(cls, operand: Operand, test: list[float] | dict[str, float]) -> "Condition":
        """Return the condition for one item of a case's `when`."""
        if isinstance(test, list):
            return cls(operand, tuple(test))
        return cls(operand, (), test.get("above", -math.inf), test.get("below", math.inf))

    def holds(self, value: float) -> bool:
        """Return whether the operand's value passes. NaN never does."""
        if self.choices:
            return is_among(value, self.choices)
        return self.above < value < self.below and not is_among(value, (self.above, self.below))


class Case(NamedTuple):
    """If all conditions hold, the result is the sum of the terms, held within the limits, times the factors."""

    conditions: tuple[Condition, ...]
    terms: tuple[Operand, ...]
    factors: tuple[Operand, ...] = ()
    lower_limits: tuple[Operand, ...] = ()
    upper_limits: tuple[Operand, ...] = ()
    subtracted_terms: tuple[Operand, ...] = ()

    @classmethod
    def from_entry(cls, entry: CaseEntry, resolve: Callable[[Operand], Operand]) -> "Case":
        """Return a map's case, with `resolve` applied to each of its operands."""
        conditions = (Condition.from_entry(resolve(name), test) for name, test in entry.when.items())
        operands = (tuple(map(resolve, each)) for each in (entry.value, entry.times, entry.min, entry.max))
        return cls(tuple(conditions), *operands)


@dataclass(frozen=True)
class DecisionTable:
    """Cases, of which the first that applies gives the result. The last has no conditions."""

    cases: tuple[Case, ...]

    @property
    def names(self) -> set[str]:
        """The names of the values that it depends on."""
        operands: list[Operand] = []
        for case in self.cases:
            operands += [condition.operand for condition in case.conditions]
            operands += [
                *case.terms,
                *case.subtracted_terms,
                *case.factors,
                *case.lower_limits,
                *case.upper_limits,
            ]
        return {operand for operand in operands if isinstance(operand, str)}

    def evaluate(self, values: Mapping[str, float]) -> float:
        """Return the result for these values."""

        def look_up(operand: Operand) -> float:
            return values[operand] if isinstance(operand, str) else operand

        case = next(c for c in self.cases if all(test.holds(look_up(test.operand)) for test in c.conditions))
        result = sum(map(look_up, case.terms)) - sum(map(look_up, case.subtracted_terms))
        result = max([result, *map(look_up, case.lower_limits)])
        result = min([result, *map(look_up, case.upper_limits)])
        # Adding 0.0 turns -0.0 into 0.0.
        return result * math.prod(map(look_up, case.factors)) + 0.0
