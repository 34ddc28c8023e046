"""The register codec: how one value is held in 16-bit Modbus words."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

RegisterType = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
RegisterTable = Literal["holding", "input", "coil", "discrete_input"]
BIT_TABLES = ("coil", "discrete_input")

FLOAT32_MAX: float = struct.unpack(">f", b"\x7f\x7f\xff\xff")[0]

_STRUCT_FORMATS = {
    "int16": ">h",
    "uint16": ">H",
    "int32": ">i",
    "uint32": ">I",
    "int64": ">q",
    "uint64": ">Q",
    "float32": ">f",
    "float64": ">d",
}


class IllegalAddress(Exception):
    """A request covers an address that is unmapped, read-only or only part of a value. It changes nothing."""


class IllegalValue(Exception):
    """A request carries a value that is not allowed. It changes nothing."""


class _RawRange(NamedTuple):
    min: float
    max: float
    no_value: float
    """The raw number that stands for NaN."""


@dataclass(frozen=True)
class Register:
    """One value in one or more consecutive words. The signal's value is raw × `scale` + `offset`.

    The lowest signed and the highest unsigned integer mean "no value" to most equipment. They are never
    produced from a number, and are read as NaN.
    """

    name: str
    address: int
    type: RegisterType
    writable: bool = False
    unit_id: int = 1
    table: RegisterTable = "holding"
    low_word_first: bool = False
    scale: float = 1.0
    offset: float = 0.0
    constant: float | None = None
    """Its fixed value, if it carries no signal."""

    @cached_property
    def size(self) -> int:
        """The number of words that it takes."""
        return struct.calcsize(_STRUCT_FORMATS[self.type]) // 2

    @property
    def end(self) -> int:
        """The address after its last word."""
        return self.address + self.size

    @cached_property
    def is_float(self) -> bool:
        """Whether its type is a floating-point one."""
        return self.type in ("float32", "float64")

    @cached_property
    def _raw_range(self) -> _RawRange:
        if self.is_float:
            limit = FLOAT32_MAX if self.type == "float32" else 1e308
            return _RawRange(-limit, limit, math.nan)
        span = 2 ** (16 * self.size)
        if self.type.startswith("uint"):
            return _RawRange(0, span - 2, span - 1)
        return _RawRange(1 - span // 2, span // 2 - 1, -span // 2)

    def _to_raw(self, value: float) -> float:
        raw = (value - self.offset) / self.scale
        if self.is_float or not math.isfinite(raw):
            return raw
        return round(raw)

    def saturates(self, value: float) -> bool:
        """Return whether a value lies outside the range that the register can hold."""
        raw = self._to_raw(value)
        return raw < self._raw_range.min or raw > self._raw_range.max

    def saturation_message(self, value: float) -> str:
        """Return the event message for a value that saturates the register."""
        return (
            f"{self.name} = {value:g} does not fit the {self.type} at address {self.address} "
            f"of unit {self.unit_id}, which holds {self.quantise(value):g} in its place"
        )

    def encode(self, value: float) -> tuple[int, ...]:
        """Return the words for a value. It is rounded, and saturates instead of wrapping."""
        limits = self._raw_range
        raw = limits.no_value if math.isnan(value) else min(max(self._to_raw(value), limits.min), limits.max)
        words = struct.unpack(f">{self.size}H", struct.pack(_STRUCT_FORMATS[self.type], raw))
        return words[::-1] if self.low_word_first else words

    def decode(self, words: Sequence[int]) -> float:
        """Return the value that the words hold, or NaN for "no value"."""
        high_first = words[::-1] if self.low_word_first else words
        (raw,) = struct.unpack(_STRUCT_FORMATS[self.type], struct.pack(f">{self.size}H", *high_first))
        if raw == self._raw_range.no_value:
            return math.nan
        return float(raw * self.scale + self.offset)

    def quantise(self, value: float) -> float:
        """Return a value as the other side receives it, after encoding and decoding."""
        return self.decode(self.encode(value))

    def word_swapped(self) -> "Register":
        """Return the same register with the opposite word order."""
        return replace(self, low_word_first=not self.low_word_first)
