"""Roles: a map names its devices `battery` or `meter`, and each is bound to a device of the scenario."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from plant_models.plant import Plant
from plant_models.schema.spelling import nearest_or_all
from sim.config.diagnostics import Diagnostics
from sim.config.keys import Key
from sim.registers.decision_table import Condition, Operand
from sim.registers.map_schema import CaseEntry, CommandEntry, MapEntry, Role


class Binding(NamedTuple):
    """What a map's roles stand for in one scenario."""

    devices: dict[str, str]
    """The device in each role."""
    absent: dict[str, Operand]
    """For each role that no device takes: what its signals read."""

    def is_absent(self, name: str) -> bool:
        """Return whether a name belongs to a role that no device takes."""
        role, dot, _ = name.partition(".")
        return bool(dot) and role in self.absent

    def bind(self, operand: Operand) -> Operand:
        """Return an operand with its role replaced by the device, or by the value for an absent one."""
        if not isinstance(operand, str) or "." not in operand:
            return operand
        role, _, quantity = operand.partition(".")
        if role in self.absent:
            return self.absent[role]
        return f"{self.devices.get(role, role)}.{quantity}"


def bind_roles(
    map_name: str,
    roles: Mapping[str, Role],
    chosen: Mapping[str, str],
    plant: Plant,
    key: Key,
    diagnostics: Diagnostics,
) -> Binding:
    """Give each role the device that is `chosen` for it, or else the scenario's first of its type."""
    binding = Binding({}, {})
    for name in sorted(chosen.keys() - roles.keys()):
        options = ", ".join(["unit", *roles])
        diagnostics.add(key, f'{map_name} has no option "{name}". Its options are {options}')
    for name, role in roles.items():
        candidates = [device for device, part in plant.parts.items() if part.kind == role.type]
        if name in chosen:
            if chosen[name] not in plant.parts:
                hint = nearest_or_all(chosen[name], plant.parts)
                diagnostics.add(key, f"{map_name}: {name}={chosen[name]} names no device.{hint}")
            binding.devices[name] = chosen[name]
        elif candidates:
            binding.devices[name] = candidates[0]
            if len(candidates) > 1:
                fix = f"To choose, write {map_name}:{name}={candidates[1]}"
                diagnostics.warn(key, f"{map_name} serves {candidates[0]}, the first of several. {fix}")
        elif role.absent is not None:
            binding.absent[name] = role.absent
        else:
            needed = "[grid]" if role.type == "grid" else f'a device of type "{role.type}"'
            diagnostics.add(
                key, f"{map_name} needs {needed}. Add it, or name another: {map_name}:{name}=DEVICE"
            )
    return binding


def bind_entry(entry: MapEntry | CommandEntry, binding: Binding) -> MapEntry | CommandEntry | None:
    """Return an entry in the scenario's names, or None for a command to an absent device."""
    changes: dict[str, Any] = {}
    holds_text = isinstance(entry, MapEntry) and entry.type == "string" and not entry.enum
    if entry.signal is not None and binding.is_absent(entry.signal):
        if isinstance(entry, CommandEntry):
            return None
        changes = {"signal": None, "part": None, "value": binding.bind(entry.signal)}
    elif entry.signal is not None:
        changes["signal"] = binding.bind(entry.signal)
    elif isinstance(entry, MapEntry) and entry.value is not None and not holds_text:
        changes["value"] = binding.bind(entry.value)

    if entry.cases:
        changes["cases"] = []
        for case in filter(None, (_bind_case(case, binding, holds_text) for case in entry.cases)):
            changes["cases"].append(case)
            if not case.when:
                break
    return entry.model_copy(update=changes)


def _bind_case(case: CaseEntry, binding: Binding, holds_text: bool) -> CaseEntry | None:
    """Return a case in the scenario's names, or None if a condition on an absent device rules it out."""
    when = {}
    for name, test in case.when.items():
        operand = binding.bind(name)
        if not binding.is_absent(name):
            when[operand] = test
        elif isinstance(operand, str) or not Condition.from_entry(operand, test).holds(operand):
            return None
    keys = () if holds_text else ("value", "times", "min", "max")
    operands = {key: [binding.bind(operand) for operand in getattr(case, key)] for key in keys}
    return case.model_copy(update={"when": when, **operands})
