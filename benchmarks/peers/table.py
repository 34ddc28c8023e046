"""The lines of the table, and its Markdown."""

from collections.abc import Iterable
from typing import NamedTuple


class Line(NamedTuple):
    measure: str
    result: str
    target: str = ""
    holds: bool | None = None
    """None where there is no target."""


def figure(value: float) -> str:
    """To three digits, with no exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"


def times_faster(measure: str, ours: float, theirs: float, unit: str, min_ratio: float | None = None) -> Line:
    result = f"**{figure(theirs / ours)}×** as fast: {figure(ours)} against {figure(theirs)} {unit}"
    return (
        Line(measure, result, f"at least {min_ratio:g}×", theirs >= min_ratio * ours)
        if min_ratio
        else Line(measure, result)
    )


def times_as_much(measure: str, ours: float, base: float, unit: str, max_ratio: float | None = None) -> Line:
    result = f"**{figure(ours / base)}×**: {figure(ours)} against {figure(base)} {unit}"
    return (
        Line(measure, result, f"at most {max_ratio:g}×", ours <= max_ratio * base)
        if max_ratio
        else Line(measure, result)
    )


HEAD = "| Measure | Result | Target | Met |\n|---|---|---|---|"


def markdown(lines: Iterable[Line]) -> str:
    met = {True: "yes", False: "**no**", None: ""}
    return "\n".join(
        f"| {line.measure} | {line.result} | {line.target} | {met[line.holds]} |" for line in lines
    )
