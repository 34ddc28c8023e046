"""A user's register map: the schema of its entries, and their validation against a plant."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from plant_models.schema.params import Params
from plant_models.schema.signals import Signal
from plant_models.schema.spelling import suggestion
from sim.config.diagnostics import Diagnostics
from sim.registers.register import Register, RegisterTable, RegisterType

# The terms that vendors' manuals use, in lower case and without separators.
_ALIASES = {
    **{f"{prefix}{bits}": f"int{bits}" for prefix in ("i", "s", "sint") for bits in (16, 32, 64)},
    **{f"u{bits}": f"uint{bits}" for bits in (16, 32, 64)},
    **dict.fromkeys(("f32", "float", "real"), "float32"),
    **dict.fromkeys(("f64", "double"), "float64"),
    **dict.fromkeys(("ro", "read", "readonly"), "r"),
    **dict.fromkeys(("w", "wo", "write", "readwrite"), "rw"),
    **dict.fromkeys(("holdingregister", "holdingregisters", "hr"), "holding"),
    **dict.fromkeys(("inputregister", "inputregisters", "ir"), "input"),
    **dict.fromkeys(("highfirst", "highwordfirst", "big", "abcd"), "high_first"),
    **dict.fromkeys(("lowfirst", "lowwordfirst", "little", "cdab"), "low_first"),
    "0based": "0-based",
    "1based": "1-based",
    "modicon": "4xxxx",
}
# For each unit of a signal: the other units in which a register may hold it, and their conversion factors.
_UNIT_FACTORS = {
    "kW": {"W": 1e-3, "MW": 1e3},
    "kWh": {"Wh": 1e-3, "MWh": 1e3},
    "V": {"mV": 1e-3},
    "°C": {"C": 1.0, "degC": 1.0},
    "": {"%": 0.01, "-": 1.0},
}


def _resolve_alias(term: Any) -> Any:
    if not isinstance(term, str):
        return term
    normalised = re.sub(r"[\s_/-]", "", term.lower())
    return _ALIASES.get(normalised, normalised)


_WithAliases = BeforeValidator(_resolve_alias)


class MapDefaults(Params):
    """Keys that may also stand at the top of a TOML map, for all its registers."""

    unit: Annotated[int, Field(ge=1, le=247)] = 1
    """The Modbus unit (slave) number."""
    table: Annotated[RegisterTable | None, _WithAliases] = None
    """The register table. Default: holding, or what a 3xxxx address says."""
    addressing: Annotated[Literal["0-based", "1-based", "4xxxx"] | None, _WithAliases] = None
    """Default: 0-based, as on the wire. It must be stated where an address looks like 3xxxx or 4xxxx."""
    word_order: Annotated[Literal["high_first", "low_first"], _WithAliases] = "high_first"
    """The order of the words in 32 and 64-bit values."""


class MapEntry(MapDefaults):
    """A register. Its signal is raw × `scale` × `sign` + `offset`, in `held_in`."""

    signal: str | None = None
    """The name of the signal that it carries."""
    value: float | Literal["n/a"] | None = None
    """In place of `signal`: a constant, such as a model number, or `"n/a"` for the type's "no value"."""
    address: Annotated[int, Field(ge=0, le=465536)]
    """The address of its first word."""
    type: Annotated[RegisterType, _WithAliases]
    """The data type."""
    scale: Annotated[float, Field(ge=-1e12, le=1e12)] = 1.0
    """The value of one count."""
    sign: Literal[1, -1] = 1
    """-1 where the device's direction is the opposite of the signal's."""
    offset: Annotated[float, Field(ge=-1e12, le=1e12)] = 0.0
    """The offset that is added after scaling."""
    held_in: str | None = None
    """The register's unit of measurement, such as `"W"` or `"%"`. Default: the signal's unit."""
    access: Annotated[Literal["r", "rw"] | None, _WithAliases] = None
    """Whether it may be written. Default: `"rw"` for a writable signal in a holding register."""
    description: str = ""
    """Free text, which gridbed ignores."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if (self.signal is None) == (self.value is None):
            raise ValueError("give signal, or value for a constant, and not both")
        if abs(self.scale) < 1e-12:
            raise ValueError("scale must not be 0. It is the value of one count: for 10^0, write 1")
        return self

    def to_register(self, signal: Signal | None, diagnostics: Diagnostics) -> Register:
        """Return the entry's register, and record any errors. `signal` is None for a constant."""
        table, address = self._wire_address(diagnostics)
        unit_factor = self._unit_factor(signal, diagnostics) if signal else 1.0
        is_command = signal is not None and signal.writable
        if self.access == "rw" and table == "input":
            text = 'an input register cannot be written; make it "r", or a holding register'
            diagnostics.add(["access"], text, self.access)
        elif self.access == "rw" and signal and not is_command:
            diagnostics.add(["access"], f'{self.signal} is a reading; make it "r"', self.access)

        register = Register(
            self.signal or f"constant at {self.address}",
            address,
            self.type,
            writable=self.access == "rw" or (self.access is None and is_command and table == "holding"),
            unit_id=self.unit,
            table=table,
            low_word_first=self.word_order == "low_first",
            scale=self.scale * self.sign * unit_factor,
            offset=self.offset * unit_factor,
            constant=math.nan if self.value == "n/a" else self.value,
        )
        if register.end > 65536:
            text = 'lies past the last register, 65535. For 4xxxxx, add addressing = "4xxxx"'
            diagnostics.add(["address"], text, self.address)
        if register.constant is not None and register.saturates(register.constant):
            diagnostics.add(["value"], f"does not fit {self.type}; choose a wider type", self.value)
        return register

    def _unit_factor(self, signal: Signal, diagnostics: Diagnostics) -> float:
        """Return the factor that converts from `held_in` to the signal's unit."""
        if not self.held_in:
            return 1.0
        factors = {signal.unit: 1.0} | _UNIT_FACTORS.get(signal.unit, {})
        if self.held_in not in factors:
            choices = " or ".join(filter(None, factors))
            diagnostics.add(["held_in"], f"must be {choices} for {self.signal}", self.held_in)
        return factors.get(self.held_in, 1.0)

    def _wire_address(self, diagnostics: Diagnostics) -> tuple[RegisterTable, int]:
        """Return the register table and the 0-based address."""
        digits = str(self.address)
        looks_modicon = len(digits) in (5, 6) and digits[0] in "34" and int(digits[1:]) > 0
        modicon_offset = int(digits[1:]) - 1 if looks_modicon else 0

        if self.addressing == "4xxxx":
            table: RegisterTable = "input" if digits[0] == "3" else "holding"
            if not looks_modicon:
                text = "must start at 40001 or 400001 (holding), or 30001 or 300001 (input)"
                diagnostics.add(["address"], text, self.address)
            elif self.table not in (None, table):
                text = f"the address {self.address} is in the {table} table; correct one of them"
                diagnostics.add(["table"], text, self.table)
            return table, modicon_offset

        address = self.address
        if self.addressing is None and looks_modicon:
            choices = f'"4xxxx" if it is {modicon_offset} on the wire, or "0-based" or "1-based"'
            diagnostics.add(["address"], f"can be read in two ways. Give addressing: {choices}", address)
        elif self.addressing == "1-based":
            if address == 0:
                text = 'does not exist in 1-based addressing; is the map "0-based"?'
                diagnostics.add(["address"], text, address)
            address = max(address - 1, 0)
        return self.table or "holding", address


class MapRow(NamedTuple):
    """An entry of a map before validation."""

    source: str
    """The file or the scenario that holds it."""
    location: str
    """Where it stands in its file, such as "row 3"."""
    fields: Any


@dataclass(frozen=True)
class UserMap:
    """A validated register map."""

    entries: tuple[MapEntry, ...] = ()
    registers: tuple[Register, ...] = ()
    plc16_unit_id: int | None = field(default=None, compare=False)
    """The unit of its generated `plc16`, if it has one."""

    @property
    def unit_ids(self) -> set[int]:
        """The Modbus units that the map uses."""
        return {register.unit_id for register in self.registers}

    def dump_entries(self) -> list[dict[str, Any]]:
        """Return the entries in the form that a scenario holds inline."""
        return [entry.model_dump(mode="json", exclude_defaults=True) for entry in self.entries]

    def read_registers(self) -> dict[str, Register]:
        """Return the register that each signal is read from. If a signal has several, the first counts."""
        return {r.name: r for r in reversed(self.registers) if r.constant is None}

    def write_registers(self) -> dict[str, Register]:
        """Return the register that each signal is written to. If a signal has several, the first counts."""
        return {r.name: r for r in reversed(self.registers) if r.constant is None and r.writable}


def validate_map(rows: Sequence[MapRow], signals: Mapping[str, Signal], diagnostics: Diagnostics) -> UserMap:
    """Return the map that the valid rows make up, and record the errors of the others."""
    entries = []
    located = []
    for row in rows:
        row_diagnostics = Diagnostics(f"{row.source}, {row.location}")
        entry = row_diagnostics.validate(MapEntry, row.fields, [])
        if entry and entry.signal is not None and entry.signal not in signals:
            fix = suggestion(entry.signal, signals) or " `gridbed registers SCENARIO` lists them."
            row_diagnostics.add(["signal"], f"is no signal of this plant.{fix}", entry.signal)
        elif entry:
            register = entry.to_register(signals.get(entry.signal or ""), row_diagnostics)
            entries.append(entry)
            if not row_diagnostics.errors:
                located.append((row, register))
        diagnostics.extend(row_diagnostics.errors)
    diagnostics.extend(_overlap_errors(located))
    return UserMap(tuple(entries), tuple(register for _, register in located))


def _overlap_errors(located: Sequence[tuple[MapRow, Register]]) -> Iterator[str]:
    occupied: dict[tuple[int, str, int], tuple[MapRow, Register]] = {}
    for row, register in located:
        addresses = range(register.address, register.end)
        words = [(register.unit_id, register.table, address) for address in addresses]
        clashes = [occupied[word] for word in words if word in occupied]
        if clashes:
            other_row, other = clashes[0]
            wider = max(register, other, key=lambda r: r.size)
            hint = f" A {wider.type} takes {wider.size} registers." if wider.size > 1 else ""
            where = other_row.location
            if other_row.source != row.source:
                where = f"{other_row.source}, {where}"
            yield (
                f"{row.source}, {row.location}: {register.name} overlaps {other.name} ({where}).{hint} Move one of them"
            )
        occupied |= dict.fromkeys(words, (row, register))
