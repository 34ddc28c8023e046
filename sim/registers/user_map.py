"""A validated register map: its registers, and the commands that follow from its settings."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sim.registers.decision_table import DecisionTable
from sim.registers.map_register import MapRegister
from sim.registers.map_schema import CommandEntry, MapEntry
from sim.registers.register import Register


class Command(NamedTuple):
    """A writable signal that is computed from the settings of one unit."""

    unit_id: int
    signal: str
    cases: DecisionTable

    @property
    def device(self) -> str:
        """The name of the device that it commands."""
        return self.signal.partition(".")[0]


@dataclass(frozen=True)
class UserMap:
    """All the maps that a scenario names, as one."""

    entries: tuple[MapEntry | CommandEntry, ...] = ()
    registers: tuple[MapRegister, ...] = ()
    commands: tuple[Command, ...] = ()
    plc16_unit_id: int | None = field(default=None, compare=False)
    """The unit of its generated `plc16`, if it has one."""

    @property
    def unit_ids(self) -> set[int]:
        """The Modbus units that the map uses."""
        return {register.unit_id for register in self.registers}

    def dump_entries(self) -> list[dict[str, Any]]:
        """Return the entries in the form that a scenario holds inline."""
        return [entry.model_dump(mode="json", exclude_defaults=True) for entry in self.entries]

    def initial_settings(self) -> dict[str, float]:
        """Return the value of each setting before the first write."""
        return {r.setting: r.constant for r in self.registers if r.setting and r.constant is not None}

    def read_registers(self) -> dict[str, Register]:
        """Return the plain register that each signal is read from. If a signal has several, the first counts."""
        return {register.name: register for register in reversed(self.registers) if register.is_plain}

    def write_registers(self) -> dict[str, Register]:
        """Return the plain register that each signal is written to. If a signal has several, the first counts.

        A register is left out if a write to it may be refused, or sends computed commands too.
        """
        computed = {(command.unit_id, command.device) for command in self.commands}
        return {
            register.name: register
            for register in reversed(self.registers)
            if register.is_plain
            and register.writable
            and not register.is_restricted
            and (register.unit_id, register.name.partition(".")[0]) not in computed
        }
