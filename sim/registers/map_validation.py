"""Validates a map's rows against a plant, and builds its registers and commands."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from plant_models.plant import Plant
from plant_models.schema.signals import Signal
from plant_models.schema.spelling import suggestion
from sim.config.diagnostics import Diagnostics
from sim.registers.decision_table import Case, DecisionTable, Operand
from sim.registers.map_register import MapRegister, setting_key
from sim.registers.map_schema import NO_VALUE, CaseEntry, CommandEntry, MapEntry
from sim.registers.phases import mappable_signals, phase_count
from sim.registers.register import RegisterTable
from sim.registers.roles import Binding, bind_entry
from sim.registers.user_map import Command, UserMap

# For each unit of a signal: the other units in which a register may hold it, and their conversion factors.
_UNIT_FACTORS = {
    "kW": {"W": 1e-3, "MW": 1e3},
    "kWh": {"Wh": 1e-3, "MWh": 1e3},
    "V": {"mV": 1e-3},
    "A": {"mA": 1e-3},
    "°C": {"C": 1.0, "degC": 1.0},
    "": {"%": 0.01, "-": 1.0},
}


class MapRow(NamedTuple):
    """A register or a command of a map before validation."""

    source: str
    """The file or the scenario that holds it."""
    location: str
    """Where it stands in its file, such as "row 3"."""
    fields: Any
    is_command: bool = False
    binding: Binding | None = None
    """The devices that take its map's roles."""

    @classmethod
    def inline(cls, source: str, location: str, fields: Any) -> "MapRow":
        """Return a row of a list that mixes registers and commands."""
        is_command = "signal" in fields and "cases" in fields and "address" not in fields
        return cls(source, location, fields, is_command)

    def __str__(self) -> str:
        return f"{self.source}, {self.location}"


def validate_map(rows: Sequence[MapRow], plant: Plant, diagnostics: Diagnostics) -> UserMap:
    """Return the map that the valid rows make up, and record the errors of the others."""
    errors_before = len(diagnostics.errors)
    parsed = []
    for row in rows:
        row_diagnostics = Diagnostics(str(row))
        entry = _parse_row(row, row_diagnostics)
        diagnostics.extend(row_diagnostics.errors)
        if entry and not row_diagnostics.errors:
            parsed.append((row, entry))
    names = _Namespace(plant, rows)

    registers: list[tuple[MapRow, MapRegister]] = []
    commands: list[tuple[MapRow, Command]] = []
    for row, entry in parsed:
        row_diagnostics = Diagnostics(str(row))
        if isinstance(entry, CommandEntry):
            command = _build_command(entry, names, row_diagnostics)
            if not row_diagnostics.errors:
                commands.append((row, command))
        elif (register := _build_register(entry, names, row_diagnostics)) and not row_diagnostics.errors:
            registers.append((row, register))
        diagnostics.extend(row_diagnostics.errors)
    commands += _commands_from_parts(registers)
    diagnostics.extend([*_overlap_errors(registers), *_conflict_errors(registers, commands)])
    if len(diagnostics.errors) == errors_before:
        diagnostics.extend(_unsent_command_errors(registers, commands))
    return UserMap(
        tuple(entry for _, entry in parsed),
        tuple(register for _, register in registers),
        tuple(command for _, command in commands),
    )


def _parse_row(row: MapRow, diagnostics: Diagnostics) -> MapEntry | CommandEntry | None:
    entry: MapEntry | CommandEntry | None
    if row.is_command:
        entry = diagnostics.validate(CommandEntry, row.fields, [])
    else:
        entry = diagnostics.validate(MapEntry, row.fields, [])
    return bind_entry(entry, row.binding) if entry and row.binding else entry


class _Namespace:
    """What a map can refer to by name: signals, the scenario's numeric keys, and its own settings."""

    def __init__(self, plant: Plant, rows: Sequence[MapRow]) -> None:
        self.signals = mappable_signals(plant)
        self.parameters = {"network.ac_voltage_v": plant.network.params.ac_voltage_v, NO_VALUE: math.nan}
        for name, part in plant.parts.items():
            for key, stated in part.params:
                # A device may derive the key, as the capacity of a pack or the rating of a fleet.
                value = getattr(part, key, stated)
                if isinstance(value, int | float):
                    self.parameters[f"{name}.{key}"] = float(value)
        self.parameters |= {f"{name}.phase_count": phase_count(plant, name) for name in plant.network.ports}
        # Taken from invalid rows too, so that one error does not cause others.
        self._settings: dict[str, list[str]] = defaultdict(list)
        for row in rows:
            if "setting" in row.fields:
                self._settings[str(row.fields.get("unit", 1))].append(str(row.fields["setting"]))

    def signal(self, name: str, diagnostics: Diagnostics) -> Signal | None:
        """Return the signal that an entry names, or record an error."""
        if name not in self.signals:
            fix = suggestion(name, self.signals) or " `gridbed registers SCENARIO` lists them."
            diagnostics.add(["signal"], f"is no signal of this plant.{fix}", name)
        return self.signals.get(name)

    def decision_table(
        self, cases: Sequence[CaseEntry], unit_id: int, diagnostics: Diagnostics, allows_signals: bool
    ) -> DecisionTable:
        """Return the cases with each key replaced by its value, and each setting by its full name."""
        settings = self._settings[str(unit_id)]

        def resolve(operand: Operand) -> Operand:
            if not isinstance(operand, str):
                return operand
            if operand in settings:
                return setting_key(unit_id, operand)
            if operand not in self.signals and operand in self.parameters:
                return self.parameters[operand]
            if operand in self.signals:
                if allows_signals:
                    return operand
                text = "is a signal, but a command follows from settings and the scenario's keys alone"
            else:
                hint = suggestion(operand, [*settings, *self.signals, *self.parameters])
                text = f"is no setting of unit {unit_id}, no signal and no numeric key of the scenario.{hint}"
            diagnostics.add(["cases"], f'"{operand}" {text}')
            return math.nan

        return DecisionTable(tuple(Case.from_entry(case, resolve) for case in cases))


def _build_command(entry: CommandEntry, names: _Namespace, diagnostics: Diagnostics) -> Command:
    signal = names.signal(entry.signal, diagnostics)
    if signal and (not signal.writable or entry.signal.startswith("clock.")):
        diagnostics.add(["signal"], "is no command of a device; name one, such as a setpoint", entry.signal)
    table = names.decision_table(entry.cases, entry.unit, diagnostics, allows_signals=False)
    return Command(entry.unit, entry.signal, table)


def _build_register(entry: MapEntry, names: _Namespace, diagnostics: Diagnostics) -> MapRegister | None:
    signal = None
    if entry.signal is not None and not (signal := names.signal(entry.signal, diagnostics)):
        return None
    table, address = _wire_address(entry, diagnostics)
    unit_factor = _unit_factor(entry, signal, diagnostics) if signal else 1.0
    kind = "reading" if entry.cases else "constant"
    register = MapRegister(
        entry.signal or entry.setting or f"{kind} at {entry.address}",
        address,
        "uint16" if entry.type == "bool" or entry.type == "string" else entry.type,
        writable=_is_writable(entry, signal, table, diagnostics),
        unit_id=entry.unit,
        table=table,
        low_word_first=entry.word_order == "low_first",
        scale=entry.scale * entry.sign * unit_factor,
        offset=entry.offset * unit_factor,
        is_mirrored=entry.table == "both",
        length=entry.length or 0,
        bit=0 if entry.is_single_bit else entry.bit,
        bit_count=entry.bit_count,
        part=entry.part,
        choices=tuple(choice * unit_factor for choice in entry.choices or ()),
        limits=(
            -math.inf if entry.min is None else entry.min * unit_factor,
            math.inf if entry.max is None else entry.max * unit_factor,
        ),
        is_heartbeat=entry.heartbeat,
        description=entry.description,
    )
    if entry.type == "string" and not entry.enum:
        register = _with_texts(register, entry, names, diagnostics)
    else:
        register = _with_source(register, entry, names, diagnostics)
    if register.writable and (entry.value is not None or entry.part):
        register = _as_setting(register, entry)
    _check_fit(register, entry, diagnostics)
    return register


def _is_writable(
    entry: MapEntry, signal: Signal | None, table: RegisterTable, diagnostics: Diagnostics
) -> bool:
    is_read_only_table = table in ("input", "discrete_input")
    if entry.setting or entry.heartbeat:
        if is_read_only_table or entry.access == "r":
            diagnostics.add([], 'a setting or a heartbeat must be a holding register or a coil, and "rw"')
        return True
    is_command = signal is not None and signal.writable
    if entry.access == "rw" and is_read_only_table:
        name = "an input register" if table == "input" else "a discrete input"
        other = "holding register" if table == "input" else "coil"
        diagnostics.add(["access"], f'{name} cannot be written; make it "r", or a {other}', entry.access)
    elif entry.access == "rw" and signal and not is_command:
        diagnostics.add(["access"], f'{entry.signal} is a reading; make it "r"', entry.access)
    if entry.access:
        return entry.access == "rw"
    return is_command and not is_read_only_table and entry.part != "magnitude"


def _with_source(
    register: MapRegister, entry: MapEntry, names: _Namespace, diagnostics: Diagnostics
) -> MapRegister:
    """Return the register with its constant or its cases, and with its enum."""
    constant = entry.value
    if isinstance(constant, str):
        if constant not in names.parameters:
            hint = suggestion(constant, names.parameters)
            diagnostics.add(["value"], f"must be a number, or a numeric key of the scenario.{hint}", constant)
        constant = names.parameters.get(constant, 0.0)
    cases = (
        names.decision_table(entry.cases, entry.unit, diagnostics, allows_signals=True)
        if entry.cases
        else None
    )

    enum: list[tuple[float | str, float]] = []
    for code, value in (entry.enum or {}).items():
        if register.length:
            enum.append((code, value))
        elif re.fullmatch(r"0x[0-9a-fA-F]{1,13}|-?\d{1,15}", code):
            enum.append((int(code, 16 if code.startswith("0x") else 10), value))
        else:
            diagnostics.add(["enum", code], "a code must be a whole number, such as 802 or 0xAA")
    return replace(register, constant=constant, cases=cases, enum=tuple(enum))


def _with_texts(
    register: MapRegister, entry: MapEntry, names: _Namespace, diagnostics: Diagnostics
) -> MapRegister:
    """Return a string register with its texts numbered, as an enum."""
    if not entry.cases:
        return replace(register, constant=0.0, enum=((str(entry.value), 0.0),))
    numbered = [case.model_copy(update={"value": [float(index)]}) for index, case in enumerate(entry.cases)]
    return replace(
        register,
        cases=names.decision_table(numbered, entry.unit, diagnostics, allows_signals=True),
        enum=tuple((str(case.value[0]), float(index)) for index, case in enumerate(entry.cases)),
    )


def _as_setting(register: MapRegister, entry: MapEntry) -> MapRegister:
    """Return a writable constant, or a writable part of a signal, as a register that keeps what is written."""
    location = f"{register.table} {register.address}"
    if entry.bit is not None:
        location += f" bit {entry.bit}"
    register = replace(register, setting=setting_key(entry.unit, entry.setting or location))
    if not entry.part:
        return register
    lower, upper = register.limits
    return replace(register, constant=0.0, limits=(max(lower, 0.0), upper))


def _check_fit(register: MapRegister, entry: MapEntry, diagnostics: Diagnostics) -> None:
    if register.end > 65536:
        text = 'lies past the last register, 65535. For 4xxxxx, add addressing = "4xxxx"'
        diagnostics.add(["address"], text, entry.address)
    if register.bit is not None and register.bit + register.bit_count > 16 * register.size:
        diagnostics.add(
            ["bit"], f"the field passes bit {16 * register.size - 1}; choose a wider type", entry.bit
        )
    if register.is_restricted and not register.writable:
        diagnostics.add([], 'choices, min and max limit what is written; remove them, or make it "rw"')
    for code, _ in register.enum:
        if isinstance(code, str) and len(code.encode()) > 2 * register.length:
            diagnostics.add(["length"], f'is too short for "{code}", at two bytes a register', entry.length)
        elif not isinstance(code, str) and replace(register, enum=()).saturates(code):
            diagnostics.add(["enum"], f"the code {code} does not fit; choose a wider type")
    # A rating that is too large for a vendor's register saturates it, like a reading.
    if isinstance(entry.value, float) and register.saturates(entry.value):
        fix = (
            "is not among the enum's values"
            if entry.enum
            else f"does not fit {entry.type}; choose a wider type"
        )
        diagnostics.add(["value"], fix, entry.value)


def _unit_factor(entry: MapEntry, signal: Signal, diagnostics: Diagnostics) -> float:
    """Return the factor that converts from `held_in` to the signal's unit."""
    if not entry.held_in:
        return 1.0
    factors = {signal.unit: 1.0} | _UNIT_FACTORS.get(signal.unit, {})
    if entry.held_in not in factors:
        choices = " or ".join(filter(None, factors))
        diagnostics.add(["held_in"], f"must be {choices} for {entry.signal}", entry.held_in)
    return factors.get(entry.held_in, 1.0)


def _wire_address(entry: MapEntry, diagnostics: Diagnostics) -> tuple[RegisterTable, int]:
    """Return the table and the 0-based address."""
    modicon = _modicon_address(entry)
    stated = "holding" if entry.table == "both" else entry.table
    default: RegisterTable = "coil" if entry.is_single_bit else "holding"

    if entry.addressing == "4xxxx":
        if not modicon:
            text = "must start at 40001 or 400001 (holding), or 30001 or 300001 (input)"
            if entry.is_single_bit:
                text = "must be 1 to 9999 (coil), or start at 10001 or 100001 (discrete input)"
            diagnostics.add(["address"], text, entry.address)
            return default, 0
        table, address = modicon
        if entry.table not in (None, "both", table):
            text = f"the address {entry.address} is in the {table} table; correct one of them"
            diagnostics.add(["table"], text, entry.table)
        return stated or table, address

    address = entry.address
    if entry.addressing is None and modicon and modicon[0] != "coil":
        choices = f'"4xxxx" if it is {modicon[1]} on the wire, or "0-based" or "1-based"'
        diagnostics.add(["address"], f"can be read in two ways. Give addressing: {choices}", address)
    elif entry.addressing == "1-based":
        if address == 0:
            diagnostics.add(
                ["address"], 'does not exist in 1-based addressing; is the map "0-based"?', address
            )
        address = max(address - 1, 0)
    return stated or default, address


def _modicon_address(entry: MapEntry) -> tuple[RegisterTable, int] | None:
    """Return the table and the 0-based address, if the entry's address can be read in Modicon notation."""
    digits = str(entry.address)
    tables: dict[str, RegisterTable] = {"3": "input", "4": "holding"}
    if entry.is_single_bit:
        if 0 < entry.address < 10_000:
            return "coil", entry.address - 1
        tables = {"1": "discrete_input"}
    if len(digits) in (5, 6) and digits[0] in tables and int(digits[1:]) > 0:
        return tables[digits[0]], int(digits[1:]) - 1
    return None


def _commands_from_parts(registers: Sequence[tuple[MapRow, MapRegister]]) -> list[tuple[MapRow, Command]]:
    """Return a command for each signal that is written in parts: the positive part less the negative one."""
    parts: dict[tuple[int, str], list[tuple[MapRow, MapRegister]]] = defaultdict(list)
    for row, register in registers:
        if register.part and register.writable:
            parts[register.unit_id, register.name].append((row, register))
    commands = []
    for (unit_id, signal), located in parts.items():
        added = tuple(str(r.setting) for _, r in located if r.part == "positive")
        subtracted = tuple(str(r.setting) for _, r in located if r.part == "negative")
        table = DecisionTable((Case((), added, subtracted_terms=subtracted),))
        commands.append((located[0][0], Command(unit_id, signal, table)))
    return commands


def _overlap_errors(located: Sequence[tuple[MapRow, MapRegister]]) -> Iterator[str]:
    occupied: dict[tuple[int, str, int], list[tuple[MapRow, MapRegister]]] = defaultdict(list)
    for row, register in located:
        addresses = range(register.address, register.end)
        words = [(register.unit_id, table, address) for table in register.tables for address in addresses]
        clashes = (pair for word in words for pair in occupied[word] if not _can_share(register, pair[1]))
        if clash := next(clashes, None):
            other_row, other = clash
            where = other_row.location if other_row.source == row.source else other_row
            yield f"{row}: {register.name} overlaps {other.name} ({where}).{_overlap_fix(register, other)}"
        else:
            for word in words:
                occupied[word].append((row, register))


def _word_format(register: MapRegister) -> tuple[object, ...]:
    return register.address, register.type, register.low_word_first, register.tables, register.writable


def _can_share(one: MapRegister, other: MapRegister) -> bool:
    """Return whether two registers are separate bit fields of one integer."""
    return not one.bit_mask & other.bit_mask and _word_format(one) == _word_format(other)


def _overlap_fix(one: MapRegister, other: MapRegister) -> str:
    if not one.bit_mask & other.bit_mask:
        return " Give the fields of one register the same address, type, table, word order and access"
    wider = max(one, other, key=lambda register: register.size)
    hint = f" A {wider.type_name} takes {wider.size} registers." if wider.size > 1 else ""
    return f"{hint} Move one of them"


def _conflict_errors(
    registers: Sequence[tuple[MapRow, MapRegister]], commands: Sequence[tuple[MapRow, Command]]
) -> Iterator[str]:
    """Yield an error for a setting that starts at two values, and a signal that one unit commands in two ways."""
    initial_values: dict[str, str] = {}
    for row, register in registers:
        # As text, so that "n/a" equals itself.
        initial = str(register.constant)
        if register.setting and initial_values.setdefault(register.setting, initial) != initial:
            yield f"{row}: the setting {register.name} has another value in an earlier register; give both the same"

    writers = {(r.unit_id, r.name): row for row, r in registers if r.writable and not r.setting}
    for row, command in commands:
        other = writers.setdefault((command.unit_id, command.signal), row)
        if other is not row:
            yield f"{row}: {command.signal} is also written by {other.location}; keep one of them"


def _unsent_command_errors(
    registers: Sequence[tuple[MapRow, MapRegister]], commands: Sequence[tuple[MapRow, Command]]
) -> Iterator[str]:
    """Yield an error for each command to a device that no write to its unit concerns."""
    written = {(r.unit_id, r.name.partition(".")[0]) for _, r in registers if r.writable and not r.setting}
    written |= {(command.unit_id, command.device) for _, command in commands if command.cases.names}
    for row, command in commands:
        if (command.unit_id, command.device) not in written:
            yield f"{row}: {command.signal} would never be sent; make it depend on a setting of unit {command.unit_id}"
