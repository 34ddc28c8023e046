"""The schema and loader of `[outside.NAME]`: real devices that replace simulated ones in a paced run."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, model_validator

from plant_models.device import Device
from plant_models.electrical.battery import Battery
from plant_models.electrical.grid import Grid
from plant_models.electrical.load import Load
from plant_models.electrical.pv import Pv
from plant_models.plant import Plant
from plant_models.schema.params import Duration, Params
from plant_models.schema.spelling import suggestion
from sim.config.diagnostics import Diagnostics
from sim.errors import Diagnostic
from sim.registers.map_loader import load_map
from sim.registers.plc16 import ServedSite
from sim.registers.register import Register
from sim.registers.signals import COUNTERS, servable_signals
from sim.registers.user_map import UserMap


class HardwareType(NamedTuple):
    """What gridbed does with a real device of one type."""

    command: str | None = None
    """The signal that may be written to it, by its short name."""
    is_unidirectional: bool = False
    """Whether the command cannot be negative."""
    max_plausible_per_unit: float = 0
    """The multiple of its rating above which a power reading draws a hint; 0 if it has no rating."""


HARDWARE_TYPES: dict[type, HardwareType] = {
    Pv: HardwareType("limit_kw", is_unidirectional=True, max_plausible_per_unit=3),
    Battery: HardwareType("setpoint_kw", max_plausible_per_unit=3),
    # A load's rating is often left at its default.
    Load: HardwareType(max_plausible_per_unit=50),
    Grid: HardwareType(),
}
"""The types of part that can be real."""

_SIMULATED = "hardware_simulated"
_LIMIT_KEYS = ("min_kw", "max_kw", "safe_kw")
_Kw = Annotated[float, Field(ge=-1e6, le=1e6)]


def _is_serial_port(text: str) -> bool:
    return bool(re.fullmatch(r"[/.\\].+|COM\d+", text, re.IGNORECASE))


def is_endpoint(text: str) -> bool:
    """Return whether a text has the form of `HOST:PORT`, or of a serial port's name."""
    return _is_serial_port(text) or bool(re.fullmatch(r"\S+:\d{1,5}", text))


def _validate_endpoint(text: str) -> str:
    if not is_endpoint(text):
        raise ValueError('write HOST:PORT, as in "192.168.1.20:502", or a serial port, as in "/dev/ttyUSB0"')
    return text


class HardwareParams(Params):
    """A real Modbus device in the place of a PV array, a battery, a load or the grid's meter."""

    connect: Annotated[str, AfterValidator(_validate_endpoint)]
    """The device's address, as `HOST:PORT` or a serial port."""
    rtu: bool = False
    """Whether to use RTU framing over TCP, as a transparent gateway needs."""
    baud: Annotated[int, Field(ge=300, le=4_000_000)] = 19200
    """The baud rate of a serial port."""
    parity: Literal["none", "even", "odd"] = "none"
    """The parity of a serial port."""
    stop_bits: Literal[1, 2] = 1
    """The number of stop bits of a serial port."""
    unit: Annotated[int, Field(ge=0, le=255)] | None = None
    """The Modbus unit (slave) number; 0 only over Modbus TCP. Default: the map's, or 1."""
    write_function: Literal[6, 16] = 16
    """The Modbus function that writes: 6 for a device that takes only single registers."""
    max_read_count: Annotated[int, Field(ge=4, le=125)] = 125
    """The most registers that one request reads, for a device that refuses long blocks."""
    request_gap: Duration | None = None
    """The pause between a reply and the next request. Default: none, or RTU's silent interval."""
    connect_delay: Duration | None = None
    """The pause between connecting and the first request. Default: none."""
    map: str | list[dict[str, Any]] | None = None
    """The device's register map: a TOML or CSV file, or a list of its registers. Default: SunSpec, by discovery."""
    sign: Literal[1, -1] = 1
    """The sign of the power that is read: -1 for a device that counts the other way. It does not apply to writes."""
    poll: Duration = 1.0
    """The time between readings. A write goes out with the next one."""
    timeout: Duration = 1.0
    """The longest wait for one reply."""
    stale_after: Duration | None = None
    """The age at which readings are marked stale. Default: three polls, two timeouts and ten request gaps."""
    start_timeout: Duration = 10.0
    """The longest wait for the device's first readings."""
    allow_writes: bool | None = None
    """Whether to write a PV's limit or a battery's setpoint, given `min_kw`, `max_kw` and `safe_kw`. Default: no."""
    min_kw: _Kw | None = None
    """The minimum power that is written; for a battery, below 0 to allow charging."""
    max_kw: _Kw | None = None
    """The maximum power that is written."""
    safe_kw: _Kw | None = None
    """The power written at a pause, at the run's end and while readings are stale; not if gridbed is killed."""
    rewrite_every: Duration = 10.0
    """The time after which an unchanged value is written again, for the device's own watchdog."""
    revert_after: Duration | None = None
    """A revert time to set on a SunSpec device, in case gridbed is killed or cut off. Default: left as it is."""
    rewrite_enable: bool = False
    """Whether every command rewrites SunSpec's enable switch, as a Fronius needs. It may wear other makers' flash."""
    rate_base: Literal["WChaMax", "direction"] | None = None
    """What 100 % of SunSpec discharge is: `WChaMax`, or the rating in that direction. Default: the larger."""

    @property
    def sunspec_unit_id(self) -> int:
        """`unit`, or its default for a device without a map."""
        return 1 if self.unit is None else self.unit

    @property
    def stale_after_s(self) -> float:
        """`stale_after`, or its default."""
        return self.stale_after or 3 * self.poll + 2 * self.timeout + 10 * (self.request_gap or 0)

    @property
    def has_limits(self) -> bool:
        """Whether `min_kw`, `max_kw` and `safe_kw` are all given."""
        return all(getattr(self, key) is not None for key in _LIMIT_KEYS)

    @property
    def limits_kw(self) -> tuple[float, float]:
        """`min_kw` and `max_kw`, which every device that allows writes has."""
        assert self.min_kw is not None and self.max_kw is not None
        return self.min_kw, self.max_kw

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        errors = [*self._link_errors(), *self._timing_errors(), *self._limit_errors()]
        if errors:
            raise ValueError("\n".join(errors))
        return self

    def _link_errors(self) -> Iterator[str]:
        if self.unit == 0 and (self.rtu or _is_serial_port(self.connect)):
            yield "unit 0 is the broadcast address of an RTU line, where every device obeys; give this one's own"
        if self.map is not None and (self.rewrite_enable or self.rate_base):
            yield "rewrite_enable and rate_base are for SunSpec; remove them, or the map"
        if self.connect_delay and self.connect_delay >= self.start_timeout:
            yield "start_timeout must be longer than connect_delay"

    def _timing_errors(self) -> Iterator[str]:
        if self.stale_after_s <= self.poll:
            yield "stale_after must be longer than poll"
        if self.revert_after is None:
            return
        if self.map is not None:
            yield "revert_after is for SunSpec; with a map, set the device's own watchdog instead"
        elif self.revert_after % 1 or not self.rewrite_every + self.poll < self.revert_after <= 65534:
            yield "revert_after must be whole seconds, longer than rewrite_every plus poll, and at most 18h"

    def _limit_errors(self) -> Iterator[str]:
        missing = [key for key in _LIMIT_KEYS if getattr(self, key) is None]
        if self.allow_writes and missing:
            yield f"allow_writes needs min_kw, max_kw and safe_kw; add {', '.join(missing)}"
        if self.allow_writes is None and len(missing) < len(_LIMIT_KEYS):
            yield "limits are given, but not allow_writes. Add allow_writes = true, or false to stay read-only"
        if self.min_kw is None or self.max_kw is None or self.safe_kw is None:
            return
        if not self.min_kw <= self.safe_kw <= self.max_kw:
            yield f"safe_kw = {self.safe_kw:g} must lie from min_kw = {self.min_kw:g} to max_kw = {self.max_kw:g}"


@dataclass(frozen=True)
class HardwareSpec:
    """One validated `[outside.NAME]` table, with its register map."""

    name: str
    params: HardwareParams
    command: str | None
    """The signal that is written to it, by its short name; None while it is read-only."""
    user_map: UserMap
    """Empty for SunSpec. It may hold other parts' signals too, as a hybrid inverter's does."""
    reads: Mapping[str, Register]
    """The map's registers for this device's readings, by short name."""

    @cached_property
    def writes(self) -> Mapping[str, Register]:
        """The map's registers for its command and its mode, by short name."""
        writable = _device_registers(self.name, self.params.unit, self.user_map.write_registers())
        written = (self.command, "mode") if self.command else ()
        return {quantity: register for quantity, register in writable.items() if quantity in written}

    def dump(self) -> dict[str, Any]:
        """Return its TOML table with every default filled in, and the map inline."""
        table = self.params.model_dump(mode="json", exclude_none=True)
        if self.user_map.entries:
            table["map"] = self.user_map.dump_entries()
        return table


def paced_run_warnings(warnings: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Return a scenario's warnings without those which say that its real devices are only simulated."""
    return [warning for warning in warnings if warning.code != _SIMULATED]


def hardware_names(tables: Any, parts: Mapping[str, Device[Any]]) -> list[str]:
    """Return the parts that the unvalidated `[outside]` tables name, and that can be real."""
    if not isinstance(tables, dict):
        return []
    return [name for name, part in parts.items() if name in tables and type(part) in HARDWARE_TYPES]


def load_hardware(
    tables: Any, plant: Plant, folder: Path, diagnostics: Diagnostics
) -> tuple[HardwareSpec, ...]:
    """Validate the `[outside]` tables and read their maps. Errors go to `diagnostics`."""
    if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
        diagnostics.add(["outside"], "give each real device a table of its own, such as [outside.grid]")
        return ()
    eligible = [name for name, part in plant.parts.items() if type(part) in HARDWARE_TYPES]
    specs = []
    for name, table in tables.items():
        key = ["outside", name]
        errors_before = len(diagnostics.errors)
        params = diagnostics.validate(HardwareParams, table, key)
        if name not in eligible:
            fix = suggestion(name, eligible) or f" Here, those are: {', '.join(eligible) or 'none'}."
            diagnostics.add(key, f"must name the grid, or a PV array, battery or load.{fix}")
        elif params and len(diagnostics.errors) == errors_before:
            specs.append(_load_spec(name, params, plant, folder, diagnostics))
            text = (
                "is simulated offline and in lock-step; only a paced `gridbed hil` talks to the real device"
            )
            diagnostics.warn(key, text, code=_SIMULATED)
    return tuple(specs)


def _load_spec(
    name: str, params: HardwareParams, plant: Plant, folder: Path, diagnostics: Diagnostics
) -> HardwareSpec:
    key = ["outside", name]
    part = plant.parts[name]
    hardware_type = HARDWARE_TYPES[type(part)]
    command = hardware_type.command if params.allow_writes else None
    if params.allow_writes and not command:
        diagnostics.add([*key, "allow_writes"], f"a {part.kind} is only read; remove it and the limits", True)
    if command and hardware_type.is_unidirectional and (params.min_kw or 0) < 0:
        diagnostics.add([*key, "min_kw"], "must not be below 0 for a PV array", params.min_kw)

    errors_before = len(diagnostics.errors)
    signals = servable_signals(plant)
    user_map = load_map(params.map, [*key, "map"], ServedSite(plant, {}), folder, diagnostics)
    readable = _device_registers(name, params.unit, user_map.read_registers())
    reads = {
        quantity: register
        for quantity, register in readable.items()
        if register.name in signals and signals[register.name].kind in ("mean", "state")
    }

    spec = HardwareSpec(name, params, command, user_map, reads)
    if params.map is not None and len(diagnostics.errors) == errors_before:
        _check_map(spec, diagnostics)
    return spec


def _device_registers(
    name: str, unit_id: int | None, registers: Mapping[str, Register]
) -> dict[str, Register]:
    """Return one device's registers by short name, moved to `unit_id` if there is one."""
    selected = {}
    for signal, register in registers.items():
        part, _, quantity = signal.partition(".")
        if part == name and quantity != "stale":
            selected[quantity] = register if unit_id is None else replace(register, unit_id=unit_id)
    return selected


def _check_map(spec: HardwareSpec, diagnostics: Diagnostics) -> None:
    name = spec.name
    key = ["outside", name]
    if "power_kw" not in spec.reads and any(r.name == f"{name}.power_kw" for r in spec.user_map.registers):
        text = f"holds {name}.power_kw only in parts or codes; a real device needs it in one signed register"
        diagnostics.add([*key, "map"], text)
    elif not spec.reads.keys() & {"power_kw", *COUNTERS}:
        diagnostics.add([*key, "map"], f"has no register for {name}.power_kw or {name}.energy_kwh; add one")
    unit_ids = {r.unit_id for r in spec.user_map.registers if r.name.startswith(f"{name}.")}
    if spec.params.unit is not None and len(unit_ids) > 1:
        diagnostics.add([*key, "unit"], f"the map has {name} on several units; leave unit out")

    if not spec.command:
        return
    register = spec.writes.get(spec.command)
    if register is None:
        text = f"has no writable register for {name}.{spec.command}; add one, or remove allow_writes"
        diagnostics.add([*key, "map"], text)
        return
    for limit_key in _LIMIT_KEYS:
        if register.saturates(getattr(spec.params, limit_key)):
            text = f"does not fit the {register.type} at {register.address}; check its type and scale"
            diagnostics.add([*key, limit_key], text)
    min_kw, max_kw = spec.params.limits_kw
    middle_kw = (min_kw + max_kw) / 2
    error_kw = abs(register.quantise(middle_kw) - middle_kw)
    is_rounded = not register.is_float and not register.saturates(middle_kw)
    if is_rounded and error_kw > (max_kw - min_kw) / 2 + 1e-6 * abs(register.scale):
        text = f"the register at {register.address} holds no value from min_kw to max_kw; widen those limits"
        diagnostics.add([*key, "max_kw"], text)
    if spec.params.write_function == 6 and register.size > 1:
        text = (
            f"would write the {register.type} at {register.address} one word at a time, with an arbitrary power "
            "in between. Use function 16, or a 16-bit register"
        )
        diagnostics.add([*key, "write_function"], text, 6)
