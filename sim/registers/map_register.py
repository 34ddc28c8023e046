"""A register of a user's map: the codec, extended by bit fields, enums, strings, settings and decision tables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from sim.registers.decision_table import DecisionTable, is_among
from sim.registers.register import BIT_TABLES, IllegalValue, Register, RegisterTable


def setting_key(unit_id: int, name: str) -> str:
    """Return a setting's name in the process image and the journal."""
    return f"unit {unit_id}: {name}"


@dataclass(frozen=True)
class MapRegister(Register):
    """A value in a user's map. A coil or a discrete input is bit 0 of a word in its own table."""

    is_mirrored: bool = False
    """Whether it is an input register as well as a holding register."""
    length: int = 0
    """The number of words of a string; 0 for a number."""
    bit: int | None = None
    bit_count: int = 1
    part: Literal["positive", "negative", "magnitude"] | None = None
    enum: tuple[tuple[float | str, float], ...] = ()
    """Each code or text with the value that it stands for. Of several for one value, the first is read."""
    cases: DecisionTable | None = None
    setting: str | None = None
    """The name under which it keeps what is written. It starts at `constant`."""
    choices: tuple[float, ...] = ()
    limits: tuple[float, float] = (-math.inf, math.inf)
    is_heartbeat: bool = False
    description: str = field(default="", compare=False)

    @cached_property
    def size(self) -> int:
        """The number of words that it takes."""
        return self.length or super().size

    @property
    def tables(self) -> tuple[RegisterTable, ...]:
        """The tables in which it can be read."""
        return ("holding", "input") if self.is_mirrored else (self.table,)

    @property
    def type_name(self) -> str:
        """Its type, as a map states it."""
        if self.table in BIT_TABLES:
            return "bool"
        return "string" if self.length else self.type

    @property
    def is_plain(self) -> bool:
        """Whether it holds a whole signal as a scaled number, so that a client needs only the codec."""
        is_encoded = self.bit is not None or self.part or self.enum
        return self.constant is None and self.cases is None and not is_encoded

    @property
    def is_restricted(self) -> bool:
        """Whether it has choices or limits for what is written."""
        return bool(self.choices) or any(map(math.isfinite, self.limits))

    @property
    def bit_mask(self) -> int:
        """The bits that it takes in the integer at its address."""
        return -1 if self.bit is None else (2**self.bit_count - 1) << self.bit

    def value(self, values: Mapping[str, float]) -> float:
        """Return the value that it shows."""
        if self.setting:
            return values[self.setting]
        if self.constant is not None:
            return self.constant
        if self.cases:
            return self.cases.evaluate(values)
        value = values[self.name]
        if self.part == "magnitude":
            return abs(value)
        if self.part:
            # Adding 0.0 turns -0.0 into 0.0.
            return max(value if self.part == "positive" else -value, 0.0) + 0.0
        return value

    def saturates(self, value: float) -> bool:
        """Return whether the register cannot hold a value."""
        if self.enum:
            return not math.isnan(value) and self.code(value) is None
        if self.bit is None:
            return super().saturates(value)
        raw = self._to_raw(value)
        return raw < 0 or raw >= 2**self.bit_count

    def saturation_message(self, value: float) -> str:
        """Return the event message for a value that the register cannot hold."""
        if not self.enum:
            return super().saturation_message(value)
        return f"{self.name} = {value:g} has no code in the enum at address {self.address} of unit {self.unit_id}"

    def encode(self, value: float) -> tuple[int, ...]:
        """Return the words for a value. A bit field leaves the other bits 0."""
        code = self.code(value) if self.enum else value
        if self.length:
            return _to_words(str(code or "").encode().ljust(2 * self.length, b"\0"))
        number = math.nan if code is None else float(code)
        if self.bit is None:
            return super().encode(number)
        raw = 0 if math.isnan(number) else int(min(max(self._to_raw(number), 0), 2**self.bit_count - 1))
        words = _to_words((raw << self.bit).to_bytes(2 * self.size, "big"))
        return words[::-1] if self.low_word_first else words

    def decode(self, words: Sequence[int]) -> float:
        """Return the value that the words hold. Raise `IllegalValue` for a code that its enum lacks."""
        code: float | str
        if self.length:
            code = _to_bytes(words).rstrip(b"\0 ").decode(errors="replace")
        elif self.bit is None:
            code = super().decode(words)
        else:
            code = ((self.as_integer(words) & self.bit_mask) >> self.bit) * self.scale + self.offset
        if not self.enum:
            return float(code)
        values = dict(self.enum)
        if code not in values:
            expected = " or ".join(map(_format_code, values))
            raise IllegalValue(f"{self.name} has no code {_format_code(code)}; write {expected}")
        return values[code]

    def as_integer(self, words: Sequence[int]) -> int:
        """Return its words as one unsigned integer."""
        return int.from_bytes(_to_bytes(words[::-1] if self.low_word_first else words), "big")

    def write_error(self, value: float) -> str | None:
        """Return why its `choices` or its limits refuse a value, or None if they allow it."""
        lower, upper = self.limits
        if self.choices and not is_among(value, self.choices):
            return f"must be {' or '.join(map(_format_code, self.choices))}"
        if is_among(value, self.limits):
            return None
        if value < lower:
            return f"must not be below {lower:g}"
        return f"must not be above {upper:g}" if value > upper else None

    def code(self, value: float) -> float | str | None:
        """Return the first code or text that its enum has for a value, if any."""
        # A signal has been rounded to float32.
        return next((code for code, meant in self.enum if math.isclose(value, meant, rel_tol=1e-6)), None)


def _format_code(code: float | str) -> str:
    return repr(code) if isinstance(code, str) else f"{code:.10g}"


def _to_words(data: bytes) -> tuple[int, ...]:
    return tuple(int.from_bytes(data[start : start + 2], "big") for start in range(0, len(data), 2))


def _to_bytes(words: Sequence[int]) -> bytes:
    return b"".join(word.to_bytes(2, "big") for word in words)
