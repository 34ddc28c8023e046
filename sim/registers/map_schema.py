"""The keys of a register map: its registers, its commands, and its roles."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from plant_models.schema.params import Params, raise_if_any
from sim.registers.register import RegisterTable, RegisterType

MAX_UNIT_ID = 247
NO_VALUE = "n/a"
"""Stands for the code that a type reserves for "no value"."""

# The terms that vendors' manuals use, in lower case and without separators.
_ALIASES = {
    **{f"{prefix}{bits}": f"int{bits}" for prefix in ("i", "s", "sint") for bits in (16, 32, 64)},
    **{f"u{bits}": f"uint{bits}" for bits in (16, 32, 64)},
    **dict.fromkeys(("f32", "float", "real"), "float32"),
    **dict.fromkeys(("f64", "double"), "float64"),
    **dict.fromkeys(("bit", "boolean"), "bool"),
    **dict.fromkeys(("str", "text", "ascii", "utf8"), "string"),
    **dict.fromkeys(("ro", "read", "readonly"), "r"),
    **dict.fromkeys(("w", "wo", "write", "readwrite"), "rw"),
    **dict.fromkeys(("holdingregister", "holdingregisters", "hr"), "holding"),
    **dict.fromkeys(("inputregister", "inputregisters", "ir"), "input"),
    **dict.fromkeys(("discrete", "discreteinput", "discreteinputs", "di"), "discrete_input"),
    **dict.fromkeys(("highfirst", "highwordfirst", "big", "abcd"), "high_first"),
    **dict.fromkeys(("lowfirst", "lowwordfirst", "little", "cdab"), "low_first"),
    "coils": "coil",
    "0based": "0-based",
    "1based": "1-based",
    "modicon": "4xxxx",
}


def resolve_alias(term: Any) -> Any:
    """Return our term for one from a vendor's manual, such as `uint16` for U16."""
    if not isinstance(term, str):
        return term
    normalised = re.sub(r"[\s_/-]", "", term.lower())
    return _ALIASES.get(normalised, normalised)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e308


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _check_operand(value: Any) -> Any:
    if not (value is None or _is_number(value) or isinstance(value, str)):
        raise ValueError("must be a finite number, or text in quotes")
    return value


def _check_operands(value: Any) -> list[Any]:
    if not all(_is_number(item) or isinstance(item, str) for item in _as_list(value)):
        raise ValueError("must be a number, a name in quotes, or a list of these")
    return _as_list(value)


def _check_condition(value: Any) -> Any:
    is_range = isinstance(value, dict) and value.keys() <= {"above", "below"}
    numbers = list(value.values()) if is_range else _as_list(value)
    if not numbers or not all(map(_is_number, numbers)):
        raise ValueError("must be a number, a list of numbers, or a range such as { above = 0, below = 6 }")
    return value if is_range else numbers


_WithAliases = BeforeValidator(resolve_alias)
_Operand = Annotated[float | str | None, BeforeValidator(_check_operand)]
_Operands = Annotated[list[float | str], BeforeValidator(_check_operands)]
_Condition = Annotated[list[float] | dict[str, float], BeforeValidator(_check_condition)]
_UnitId = Annotated[int, Field(ge=1, le=MAX_UNIT_ID)]


class CaseEntry(Params):
    """A row of a decision table. A name is that of a setting, a signal, or a key such as `battery.max_charge_kw`."""

    when: dict[str, _Condition] = {}
    """Conditions by name, which must all hold: a number, a list of numbers, or `{ above = 0, below = 6 }`."""
    value: Annotated[_Operands, Field(min_length=1)]
    """The case's result: a number, a name, or a list of these, which are added. In a string register, the text."""
    min: _Operands = []
    """Numbers or names to which a lower value is raised."""
    max: _Operands = []
    """Numbers or names at which the value is capped."""
    times: _Operands = []
    """Numbers or names by which the value is multiplied, after `min` and `max`."""


def _check_cases(cases: list[CaseEntry]) -> list[str]:
    if cases[-1].when:
        return ["add a last case without `when`, for when no other applies"]
    if not all(case.when for case in cases[:-1]):
        return ["a case without `when` always applies, so it must be the last"]
    return []


class CommandEntry(Params):
    """A command that follows from several settings. It is sent whenever one of them is written."""

    unit: _UnitId = 1
    """The Modbus unit that holds the settings."""
    signal: str
    """The writable signal that the command sets."""
    cases: Annotated[list[CaseEntry], Field(min_length=1)]
    """The command's decision table, in which the first case that applies gives the value."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        raise_if_any(_check_cases(self.cases))
        return self


class Role(Params):
    """A name that a map uses for a device, so that it suits any scenario."""

    type: str
    """The type of device that takes the role, or `"grid"`."""
    absent: _Operand = None
    """What its signals read if the scenario has no such device: a number or `"n/a"`. Default: that is an error."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if isinstance(self.absent, str) and self.absent != NO_VALUE:
            raise ValueError(f'absent must be a number or "{NO_VALUE}"')
        return self


class MapDefaults(Params):
    """Keys that may also stand at the top of a TOML map, for all its registers."""

    unit: _UnitId = 1
    """The Modbus unit (slave) number."""
    table: Annotated[Literal[RegisterTable, "both"] | None, _WithAliases] = None
    """The Modbus table; `"both"` is holding and input. Default: holding, coil for a `bool`, or input for 3xxxx."""
    addressing: Annotated[Literal["0-based", "1-based", "4xxxx"] | None, _WithAliases] = None
    """The numbering of addresses; required where one looks like 3xxxx or 4xxxx. Default: 0-based, as on the wire."""
    word_order: Annotated[Literal["high_first", "low_first"], _WithAliases] = "high_first"
    """The order of the words in 32 and 64-bit values."""


class MapHeader(MapDefaults):
    """The top level of a TOML map."""

    roles: dict[str, Role] = {}


class MapEntry(MapDefaults):
    """A register. Its signal is raw × `scale` × `sign` + `offset`, in `held_in`."""

    signal: str | None = None
    """The name of the signal that the register carries."""
    value: _Operand = None
    """A constant in place of `signal`: a number, text, a key such as `"battery.capacity_kwh"`, or `"n/a"`."""
    cases: Annotated[list[CaseEntry], Field(min_length=1)] | None = None
    """In place of `signal`: a decision table, in which the first case that applies gives the reading."""
    address: Annotated[int, Field(ge=0, le=465536)]
    """The address of the register's first word."""
    type: Annotated[Literal[RegisterType, "bool", "string"], _WithAliases]
    """The register's data type."""
    length: Annotated[int, Field(ge=1, le=123)] | None = None
    """The number of registers of a string, with two bytes in each."""
    bit: Annotated[int, Field(ge=0, le=63)] | None = None
    """The lowest bit of a bit field, from 0. Fields of one type may share an address."""
    bit_count: Annotated[int, Field(ge=1, le=32)] = 1
    """The width of a bit field."""
    scale: Annotated[float, Field(ge=-1e12, le=1e12)] = 1.0
    """The value of one count."""
    sign: Literal[1, -1] = 1
    """The register's sign: -1 where the device's direction is the opposite of the signal's."""
    offset: Annotated[float, Field(ge=-1e12, le=1e12)] = 0.0
    """The offset that is added after scaling."""
    held_in: str | None = None
    """The register's unit of measurement, such as `"W"` or `"%"`. Default: the signal's unit."""
    part: Annotated[Literal["positive", "negative", "magnitude"] | None, _WithAliases] = None
    """The part of the signal that it holds, without a sign. A command is its positive less its negative part."""
    enum: Annotated[dict[str, float], Field(min_length=1)] | None = None
    """The value that each code or text stands for, as in `{ 802 = 0, 803 = 1 }`. Other codes are refused."""
    access: Annotated[Literal["r", "rw"] | None, _WithAliases] = None
    """The register's access. Default: `"rw"` for a setting, and for a writable signal where the table allows."""
    setting: Annotated[str, Field(pattern=r"^\w+$")] | None = None
    """The name by which cases refer to a register that keeps what is written. It starts at `value`."""
    choices: Annotated[list[float], Field(min_length=1)] | None = None
    """The only values that may be written."""
    min: float | None = None
    """The lowest value that may be written, after scaling."""
    max: float | None = None
    """The highest value that may be written, after scaling."""
    heartbeat: bool = False
    """Whether a write to the register repeats the unit's commands, which resets the watchdog."""
    description: str = ""
    """Free text, which `gridbed registers` shows for a register that has no signal."""

    @property
    def is_single_bit(self) -> bool:
        """Whether it is a coil or a discrete input."""
        return self.type == "bool" and self.bit is None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        errors = [*self._source_errors(), *self._type_errors()]
        if abs(self.scale) < 1e-12:
            errors.append("scale must not be 0. It is the value of one count: for 10^0, write 1")
        raise_if_any(errors)
        return self

    def _source_errors(self) -> list[str]:
        if [self.signal, self.value, self.cases].count(None) != 2:
            return ["give signal, or value for a constant, or cases, and only one of them"]
        errors = _check_cases(self.cases) if self.cases else []
        if self.part and (self.signal is None or self.enum):
            errors.append("part needs a signal, and no enum")
        if self.value is None and (self.setting or self.heartbeat):
            errors.append("a setting or a heartbeat needs a value to start at, in place of signal or cases")
        if self.access == "rw" and (self.cases or self.part == "magnitude"):
            errors.append(
                'cases and a magnitude cannot be written; make it "r", and add a setting and a command'
            )
        return errors

    def _type_errors(self) -> list[str]:
        errors = []
        if (self.type == "string") != (self.length is not None):
            errors.append("a string needs a length in registers, and no other type takes one")
        if self.type == "string" and not self.enum:
            texts = [self.value] if self.cases is None else [t for case in self.cases for t in case.value]
            is_writable = self.access == "rw" or self.setting or self.heartbeat
            if is_writable or not all(isinstance(text, str) for text in texts):
                errors.append("a string holds fixed text in quotes; for a signal or a setting, add an enum")
            if any(len(case.value) > 1 or case.times or case.min or case.max for case in self.cases or ()):
                errors.append("a string's cases take only `when`, and one text as their value")
        if self.bit is None and self.bit_count > 1:
            errors.append("bit_count needs bit")
        if self.bit is not None and not (self.type == "bool" or self.type.startswith("uint")):
            errors.append("a bit field needs an unsigned type, such as uint16")
        if self.table is not None and self.is_single_bit != (self.table in ("coil", "discrete_input")):
            errors.append(
                'coils and discrete inputs have type = "bool" and no bit; in a register, give its bit'
            )
        is_scaled = (self.scale, self.sign, self.offset) != (1, 1, 0) or self.held_in
        if self.enum and is_scaled:
            errors.append("enum gives the values themselves; remove scale, sign, offset and held_in")
        return errors
