"""The base class of every scenario table, and the value types that they share."""

import ast
import inspect
import re
import textwrap
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer

from plant_models.schema.time_zones import check_zone


class Params(BaseModel):
    """A frozen scenario table that rejects unknown keys, text in place of numbers, NaN and infinity."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @classmethod
    def describe_key(cls, name: str) -> str:
        """Return the docstring under a key's declaration, or "" if it has none.

        It is read on demand, since pydantic's `use_attribute_docstrings` would parse every table at import.
        """
        declaring_class = next(base for base in cls.__mro__ if name in inspect.get_annotations(base))
        return _attribute_docstrings(declaring_class).get(name, "")


@cache
def _attribute_docstrings(cls: type) -> dict[str, str]:
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(cls))).body
    assert isinstance(definition, ast.ClassDef)
    docstrings = {}
    for statements in pairwise(definition.body):
        match statements:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                docstrings[name] = inspect.cleandoc(text)
    return docstrings


def raise_if_any(errors: Sequence[str]) -> None:
    """Raise one `ValueError` with an error per line, so that a validator reports all of them at once."""
    if errors:
        raise ValueError("\n".join(errors))


Positive = Annotated[float, Field(gt=0, le=1e9)]
NonNegative = Annotated[float, Field(ge=0, le=1e9)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Efficiency = Annotated[float, Field(gt=0, le=1)]
Celsius = Annotated[float, Field(ge=-90, le=150)]

_SECONDS_PER_UNIT = {"w": 604800.0, "d": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 0.001}
_UNIT_ALIASES = {
    "week": "w",
    "day": "d",
    "hour": "h",
    "hr": "h",
    "minute": "min",
    "m": "min",
    "second": "s",
    "sec": "s",
}
_TERM_PATTERN = r"\s*(\d+(?:\.\d+)?)\s*([a-z]+)\s*"


def parse_duration(text: Any) -> float:
    """Return the seconds in a text such as "15min", "1h 30min" or "20ms"."""
    hint = 'write a length of time with its unit, such as "15min" (units: ms, s, min, h, d, w)'
    if not isinstance(text, str) or not re.fullmatch(f"(?:{_TERM_PATTERN})+", text.lower()):
        raise ValueError(hint)
    seconds = 0.0
    for number, word in re.findall(_TERM_PATTERN, text.lower()):
        unit = word if word in _SECONDS_PER_UNIT else word.removesuffix("s")
        unit = _UNIT_ALIASES.get(unit, unit)
        if unit not in _SECONDS_PER_UNIT:
            raise ValueError(hint)
        seconds += float(number) * _SECONDS_PER_UNIT[unit]
    if not 0.001 <= seconds <= 100 * 366 * 86400:
        raise ValueError("must be between 1 ms and 100 years")
    return round(seconds, 6)


def format_duration(seconds: float) -> str:
    """Return the shortest text that `parse_duration` reads back as `seconds`."""
    for unit in ("d", "h", "min", "s"):
        if seconds % _SECONDS_PER_UNIT[unit] == 0 and (unit != "d" or seconds > 86400):
            return f"{int(seconds // _SECONDS_PER_UNIT[unit])}{unit}"
    return f"{seconds * 1000:.3f}".rstrip("0").rstrip(".") + "ms"


Duration = Annotated[float, BeforeValidator(parse_duration), PlainSerializer(format_duration)]
"""Text in a scenario, seconds in the code."""


Zone = Annotated[str, AfterValidator(check_zone)]
