"""Turns signals into the words of a unit's registers, and written words into signals.

It knows no requests and no sockets, so a client that mirrors a map into another server can use it too.
"""

import math
from collections import ChainMap, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from operator import or_

from controllers.interface import EventLog
from plant_models.plant import Plant
from sim.engine.link import validation_error
from sim.engine.quantisation import SaturationLogger
from sim.registers.map_register import MapRegister, setting_key
from sim.registers.map_values import MapValues
from sim.registers.phases import PhaseQuantities, mappable_signals
from sim.registers.register import BIT_TABLES, IllegalAddress, IllegalValue, Register, RegisterTable
from sim.registers.signals import CLOCK
from sim.registers.user_map import UserMap

_TABLE_NAMES = {
    "holding": "holding registers",
    "input": "input registers",
    "coil": "coils",
    "discrete_input": "discrete inputs",
}


class RegisterBank:
    """A `ModbusUnit` that serves plain registers, as the native map has them.

    Words are encoded when they are read, so a plant step costs nothing here. Gaps read as 0.
    """

    controls = None

    def __init__(
        self,
        tables: Mapping[RegisterTable, Iterable[Register]],
        plant: Plant,
        log: EventLog,
        address_ranges: Sequence[range] = (),
    ) -> None:
        """Index each table's registers. It can be read from its first to its last, or else in `address_ranges`."""
        self._ratings_kw = _setpoint_ratings_kw(plant)
        self._log = log
        self._saturation = SaturationLogger(log)
        self._hinted: set[Register] = set()
        self._by_address = {
            table: {
                word: register for register in registers for word in range(register.address, register.end)
            }
            for table, registers in tables.items()
        }
        self._readable = {
            table: address_ranges or [range(min(mapped), max(mapped) + 1)]
            for table, mapped in self._by_address.items()
        }

    @property
    def has_bits(self) -> bool:
        """Whether it has coils or discrete inputs."""
        return any(table in self._by_address for table in BIT_TABLES)

    def read(self, table: RegisterTable, address: int, count: int, values: Mapping[str, float]) -> list[int]:
        """Return `count` words, or bits, from `address`. A read may start or end inside a value."""
        last = address + count - 1
        if not any(address in readable and last in readable for readable in self._readable.get(table, ())):
            raise IllegalAddress(f"{_TABLE_NAMES[table]} {address} to {last} are not all mapped")
        words: list[int] = []
        while address <= last:
            register = self._by_address[table].get(address)
            if register is None:
                words.append(0)
                address += 1
            else:
                words += self._encode(register, values)[address - register.address :]
                address = register.end
        return words[:count]

    def write(
        self,
        address: int,
        words: Sequence[int],
        values: Mapping[str, float],
        now_s: float,
        table: RegisterTable = "holding",
    ) -> dict[str, float]:
        """Return the writes that the words, or bits, stand for. They must cover whole, writable registers."""
        written = {
            register: words[register.address - address : register.end - address]
            for register in self._writable_registers(table, address, address + len(words))
        }
        return self._decode(written, values)

    def holds_only_clock(self, address: int, count: int) -> bool:
        """Return whether these addresses hold `clock.*`, and nothing else in any table."""
        names = [
            mapped[word].name
            for mapped in self._by_address.values()
            for word in range(address, address + count)
            if word in mapped
        ]
        return bool(names) and all(name in CLOCK for name in names)

    def _encode(self, register: Register, values: Mapping[str, float]) -> tuple[int, ...]:
        self._saturation.check(register, values[register.name])
        return register.encode(values[register.name])

    def _decode(
        self, written: Mapping[Register, Sequence[int]], values: Mapping[str, float]
    ) -> dict[str, float]:
        writes = {}
        for register, words in written.items():
            writes[register.name] = register.decode(words)
            self._hint_if_word_swapped(register, writes[register.name], words)
        return writes

    def _writable_registers(self, table: RegisterTable, address: int, end: int) -> list[Register]:
        registers = []
        while address < end:
            register = self._by_address.get(table, {}).get(address)
            if register is None:
                raise IllegalAddress(f"address {address} is not mapped")
            if not register.writable:
                raise IllegalAddress(f"{register.name} is read-only")
            if address != register.address or register.end > end:
                raise IllegalAddress(
                    f"it is only part of {register.name}; "
                    f"write all {register.size} registers from address {register.address} in one request"
                )
            registers.append(register)
            address = register.end
        return registers

    def _hint_if_word_swapped(self, register: Register, value: float, words: Sequence[int]) -> None:
        """Log a hint, once for each register, if a value is plausible only in the opposite word order."""
        if register.size == 1 or register in self._hinted:
            return
        swapped = register.word_swapped().decode(words)
        if register.name == "clock.ack":
            is_likely = value >= 65536 > swapped > 0
        else:
            is_likely = _is_swapped_power(value, swapped, self._ratings_kw.get(register.name))
        if is_likely:
            self._hinted.add(register)
            first = "low" if register.low_word_first else "high"
            self._log(
                "hint",
                f"{register.name} = {value:g} would be {swapped:g} with its words swapped. "
                f"This map has the {first} word first; change the client's word order, or state it in a map",
            )


class MapBank(RegisterBank):
    """One unit of a user's map.

    The values of its settings are kept with the signals: `write` returns them, and `read` looks for them in `values`.
    """

    def __init__(self, user_map: UserMap, unit_id: int, plant: Plant, log: EventLog) -> None:
        tables: dict[RegisterTable, list[MapRegister]] = defaultdict(list)
        self._fields: dict[tuple[RegisterTable, int], list[MapRegister]] = defaultdict(list)
        """The values at each address, of which only bit fields can be several."""
        for register in user_map.registers:
            if register.unit_id == unit_id:
                self._fields[register.table, register.address].append(register)
                for table in register.tables:
                    tables[table].append(register)
        super().__init__(tables, plant, log)
        self._signals = mappable_signals(plant)
        self._phases = PhaseQuantities(plant)
        self._initial_settings = user_map.initial_settings()
        self._commands = [command for command in user_map.commands if command.unit_id == unit_id]
        self._commanding_settings = {name for command in self._commands for name in command.cases.names}
        self._repeated: dict[str, str] = {}
        """On a unit with a heartbeat: for each command, the name under which its latest value is kept."""
        registers = [field for fields in self._fields.values() for field in fields]
        if any(register.is_heartbeat for register in registers):
            names = [r.name for r in registers if r.writable and not r.setting and r.name not in CLOCK]
            names += [command.signal for command in self._commands]
            self._repeated = {name: setting_key(unit_id, f"latest {name}") for name in names}
        self._noted_settings: set[str] = set()

    def _encode(self, register: Register, values: Mapping[str, float]) -> tuple[int, ...]:
        state = MapValues(values, self._initial_settings, self._phases)
        encoded = []
        for field in self._fields[register.table, register.address]:
            value = field.value(state)
            self._saturation.check(field, value)
            encoded.append(field.encode(value))
        return tuple(reduce(or_, words) for words in zip(*encoded, strict=True))

    def _decode(
        self, written: Mapping[Register, Sequence[int]], values: Mapping[str, float]
    ) -> dict[str, float]:
        decoded: dict[MapRegister, float] = {}
        for register, words in written.items():
            decoded |= self._decode_fields(self._fields[register.table, register.address], words)
        settings = {field.setting: value for field, value in decoded.items() if field.setting}
        commands = {field.name: value for field, value in decoded.items() if not field.setting}
        commands |= self._computed_commands(settings, commands, values)
        settings |= {key: commands[name] for name, key in self._repeated.items() if name in commands}
        if any(field.is_heartbeat for field in decoded):
            commands = {name: values[key] for name, key in self._repeated.items() if key in values} | commands
        for name, value in commands.items():
            if error := validation_error(self._signals[name], value):
                raise IllegalValue(f"{name} = {value:g} {error}")

        for field, value in decoded.items():
            self._note_if_without_effect(field, value)
        return settings | commands | self._phases.pending_switches(commands, values)

    def _decode_fields(self, fields: Sequence[MapRegister], words: Sequence[int]) -> dict[MapRegister, float]:
        """Return the values in the words of one address, or raise `IllegalValue`."""
        first = fields[0]
        mapped_bits = reduce(or_, (field.bit_mask for field in fields))
        unmapped_bits = first.as_integer(words) & ~mapped_bits
        if unmapped_bits:
            raise IllegalValue(
                f"the map has no field for bit {unmapped_bits.bit_length() - 1} at {first.address}"
            )
        decoded = {}
        for field in fields:
            value = field.decode(words)
            error = field.write_error(value)
            if field.setting in self._commanding_settings and not math.isfinite(value):
                error = "is not a number"
            if error:
                raise IllegalValue(f"{field.name} = {value:g} {error}")
            if field.is_plain:
                self._hint_if_word_swapped(field, value, words)
            decoded[field] = value
        return decoded

    def _computed_commands(
        self, settings: dict[str, float], commands: Mapping[str, float], values: Mapping[str, float]
    ) -> dict[str, float]:
        """Return all computed commands of each device that a write concerns, so that they stay consistent."""
        devices = {name.partition(".")[0] for name in commands}
        devices |= {command.device for command in self._commands if command.cases.names & settings.keys()}
        state = ChainMap(settings, MapValues(values, self._initial_settings, self._phases))
        return {c.signal: c.cases.evaluate(state) for c in self._commands if c.device in devices}

    def _note_if_without_effect(self, field: MapRegister, value: float) -> None:
        """Log the first write to a setting that no command uses. The journal has every one."""
        setting = field.setting
        if not setting or field.is_heartbeat or setting in self._commanding_settings | self._noted_settings:
            return
        self._noted_settings.add(setting)
        label = f" ({field.description})" if field.description else ""
        self._log("stored_write", f"{setting}{label} = {value:g} is kept, but has no effect on the plant")


def _is_swapped_power(power_kw: float, swapped_kw: float, rated_kw: float | None) -> bool:
    """Return whether a power is plausible only with its two words swapped.

    A float32 in the wrong word order is usually far above the rating, or all but zero. A tiny value counts only if
    it swaps to a round number, since a controller may well ask for almost nothing.
    """
    if not rated_kw:
        return False
    is_round = math.isclose(swapped_kw, float(f"{swapped_kw:.4g}"), rel_tol=1e-7)
    is_implausible = not abs(power_kw) < 5 * rated_kw or (0 < abs(power_kw) < 1e-4 and is_round)
    return is_implausible and 0 < abs(swapped_kw) <= 2 * rated_kw and (abs(swapped_kw) > 1e-3 or is_round)


def _setpoint_ratings_kw(plant: Plant) -> dict[str, float]:
    """Return the device's rating for each writable power signal."""
    ratings_kw = {}
    for name, signal in plant.signals.items():
        port = plant.network.ports.get(name.partition(".")[0])
        if port is not None and signal.writable and signal.unit == "kW":
            ratings_kw[name] = port.rated_kw
    return ratings_kw
