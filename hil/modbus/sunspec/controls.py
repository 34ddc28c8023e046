"""SunSpec's control points: their values, the writes to the plant that follow, and their ramp and revert times."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

from controllers.interface import EventLog
from plant_models.electrical.battery import Battery
from plant_models.electrical.pv import Pv
from plant_models.schema.signals import AUTO, FOLLOW
from sim.registers.register import IllegalValue

# The bits of `StorCtl_Mod`.
CHARGE_LIMITED = 1
DISCHARGE_LIMITED = 2
# The values of `SetOp`.
CONNECT = 1
DISCONNECT = 2
# The values of `WSetMod`.
WSET_PERCENT = 0
WSET_WATTS = 1

_RAMP_TICK_S = 0.02


class PointRange(NamedTuple):
    """A control point's default and its limits."""

    default: float
    min: float
    max: float


_TIME_RANGE = PointRange(0, 0, 65534)
_LONG_TIME_RANGE = PointRange(0, 0, 2**32 - 2)
_SWITCH_RANGE = PointRange(0, 0, 1)

# Model 704's points carry its number, since model 123 has a `WMaxLimPct` too.
_DER_LIMIT_GROUP = {"704.WMaxLimPct": ("704.WMaxLimPctEna", "704.WMaxLimPct")}
_DER_LIMIT_RANGES = {
    **dict.fromkeys(("704.WMaxLimPctEna", "704.WMaxLimPctEnaRvrt"), _SWITCH_RANGE),
    **dict.fromkeys(("704.WMaxLimPct", "704.WMaxLimPctRvrt"), PointRange(100, 0, 100)),
    "704.WMaxLimPctRvrtTms": _LONG_TIME_RANGE,
}


class _Ramp(NamedTuple):
    started_at_s: float
    duration_s: float
    start_values: dict[str, float]


class Controls(ABC):
    """The control points of one device. They implement the process image's `DeviceControls`.

    A command is named without its device, as in `limit_kw`; a write has the full signal name.
    """

    timed_groups: ClassVar[Mapping[str, tuple[str, ...]]]
    """By the prefix of their `RvrtTms` and `RmpTms`: the points that revert together, the enable point first."""

    def __init__(self, name: str, ranges: Mapping[str, PointRange], log: EventLog) -> None:
        self.ranges = dict(ranges)
        self.points = {point: limits.default for point, limits in ranges.items()}
        """Each control point's present value."""
        self._name = name
        self._log = log
        self._revert_at_s: dict[str, float] = {}
        self._ramp: _Ramp | None = None
        self._updated_at_s = 0.0
        self._now_s = 0.0
        self._has_control = False

    def write(
        self, points: Mapping[str, float], values: Mapping[str, float], now_s: float
    ) -> dict[str, float]:
        """Set control points, start their timers, and return the writes to the plant."""
        self._validate(points)
        self._now_s = now_s
        previous_commands = self._commands() if self._has_control else None
        self.points |= points
        self._has_control = True

        ramp_s = 0.0
        for prefix, group in self.timed_groups.items():
            if any(point in group or point.startswith(prefix) for point in points):
                ramp_s = max(ramp_s, self.points.get(f"{prefix}RmpTms", 0))
                self._restart_revert_timer(prefix, now_s)

        # An EMS repeats its command, which must not restart the ramp.
        commands = self._commands()
        if commands != previous_commands:
            start_values = {key: values[f"{self._name}.{key}"] for key in commands if key.endswith("_kw")}
            self._ramp = _Ramp(now_s, ramp_s, start_values) if ramp_s else None
        return self._writes_at(now_s)

    def run_timers(self, now_s: float) -> dict[str, float]:
        """Revert the points whose time has run out, advance the ramp, and return any writes that follow."""
        self._now_s = now_s
        expired = [prefix for prefix, at_s in self._revert_at_s.items() if now_s >= at_s - 1e-9]
        for prefix in expired:
            del self._revert_at_s[prefix]
            self._ramp = None
            group = self.timed_groups[prefix]
            for point in group:
                # Model 704 has a reversion value for each point.
                self.points[point] = self.points.get(f"{point}Rvrt", self.ranges[point].default)
            revert_s = self.points[f"{prefix}RvrtTms"]
            self._log("revert", f"{self._name}: no write for {revert_s:g} s, so {', '.join(group)} reverted")
        if expired or (self._ramp and now_s - self._updated_at_s >= _RAMP_TICK_S):
            return self._writes_at(now_s)
        return {}

    def revert_remaining_s(self, prefix: str) -> float:
        """Return the time until a group reverts, or 0 if its timer is not running."""
        return max(self._revert_at_s.get(prefix, 0.0) - self._now_s, 0.0)

    def release_control(self, writes: Mapping[str, float]) -> dict[str, float]:
        """Reset the points if another unit writes to this device. Return the writes that undo their effect."""
        if not self._has_control or all(name.partition(".")[0] != self._name for name in writes):
            return {}
        self.reset()
        return self._as_writes(self._release_commands(writes))

    def reset(self) -> None:
        """Return the points to their defaults. Times and reversion values stay: an EMS may set them only once."""
        for point, limits in self.ranges.items():
            if not point.endswith(("Tms", "Rvrt")):
                self.points[point] = limits.default
        self._revert_at_s = {}
        self._ramp = None
        self._has_control = False

    @abstractmethod
    def _commands(self) -> dict[str, float]:
        """Return the commands that the points stand for, without any ramp."""

    def _der_limit_fraction(self) -> float:
        """Return model 704's limit as a fraction of the rating, which is 1 while it is disabled."""
        return self.points["704.WMaxLimPct"] / 100 if self.points["704.WMaxLimPctEna"] else 1.0

    def _release_commands(self, writes: Mapping[str, float]) -> dict[str, float]:
        """Return the commands that must accompany another unit's writes, once the points are reset."""
        return self._commands()

    def _validate(self, points: Mapping[str, float]) -> None:
        for point, value in points.items():
            limits = self.ranges[point]
            if not limits.min <= value <= limits.max:
                raise IllegalValue(f"{point} = {value:g} must be from {limits.min:g} to {limits.max:g}")

    def _restart_revert_timer(self, prefix: str, now_s: float) -> None:
        self._revert_at_s.pop(prefix, None)
        enable_point = self.timed_groups[prefix][0]
        revert_s = self.points[f"{prefix}RvrtTms"]
        if revert_s and self.points[enable_point] != self.ranges[enable_point].default:
            self._revert_at_s[prefix] = now_s + revert_s

    def _writes_at(self, now_s: float) -> dict[str, float]:
        self._updated_at_s = now_s
        commands = self._commands()
        if self._ramp:
            progress = (now_s - self._ramp.started_at_s) / self._ramp.duration_s
            if progress < 1:
                for key, start in self._ramp.start_values.items():
                    commands[key] = start + progress * (commands[key] - start)
            else:
                self._ramp = None
        return self._as_writes(commands)

    def _as_writes(self, commands: Mapping[str, float]) -> dict[str, float]:
        # Adding 0.0 turns -0.0 into 0.0.
        return {f"{self._name}.{key}": value + 0.0 for key, value in commands.items()}


class PvControls(Controls):
    """Models 123 and 704, the lower of whose limits is a PV array's `limit_kw`."""

    timed_groups = {"WMaxLimPct_": ("WMaxLim_Ena", "WMaxLimPct"), "Conn_": ("Conn",), **_DER_LIMIT_GROUP}

    def __init__(self, name: str, pv: Pv, log: EventLog) -> None:
        ranges = {
            "Conn": PointRange(1, 0, 1),
            "WMaxLimPct": PointRange(100, 0, 100),
            "WMaxLim_Ena": PointRange(0, 0, 1),
            "Conn_WinTms": _TIME_RANGE,
            "Conn_RvrtTms": _TIME_RANGE,
            "WMaxLimPct_WinTms": _TIME_RANGE,
            "WMaxLimPct_RvrtTms": _TIME_RANGE,
            "WMaxLimPct_RmpTms": _TIME_RANGE,
            **_DER_LIMIT_RANGES,
        }
        super().__init__(name, ranges, log)
        self._peak_kw = pv.peak_kw
        self._has_hinted = False

    def write(
        self, points: Mapping[str, float], values: Mapping[str, float], now_s: float
    ) -> dict[str, float]:
        """Set control points, and log a hint if a limit is written twice without being enabled."""
        had_disabled_limit = self.points["WMaxLimPct"] < 100 and not self.points["WMaxLim_Ena"]
        writes = super().write(points, values, now_s)
        sets_disabled_limit = points.get("WMaxLimPct", 100) < 100 and not self.points["WMaxLim_Ena"]
        if had_disabled_limit and sets_disabled_limit and not self._has_hinted:
            self._has_hinted = True
            self._log("hint", f"{self._name}: WMaxLimPct limits nothing until WMaxLim_Ena is written as 1")
        return writes

    def _commands(self) -> dict[str, float]:
        percent = self.points["WMaxLimPct"] if self.points["WMaxLim_Ena"] else 100
        fraction = min(percent / 100, self._der_limit_fraction())
        return {"limit_kw": self.points["Conn"] * self._peak_kw * fraction}


class BatteryControls(Controls):
    """Models 124 and 704, and `SetOp` and `SoCRsvMin` of 802. They put a battery in auto mode, and bound it."""

    timed_groups = {
        "InOutWRte_": ("StorCtl_Mod", "InWRte", "OutWRte"),
        "704.WSet": ("704.WSetEna", "704.WSet", "704.WSetPct"),
        **_DER_LIMIT_GROUP,
    }

    def __init__(self, name: str, battery: Battery, log: EventLog) -> None:
        self._params = battery.params
        self._rated_kw = battery.port.rated_kw
        rated_w = 1000 * self._rated_kw
        max_charge_w = 1000 * battery.params.max_charge_kw
        ranges = {
            "WChaMax": PointRange(max_charge_w, 0, max_charge_w),
            "StorCtl_Mod": PointRange(0, 0, CHARGE_LIMITED | DISCHARGE_LIMITED),
            "OutWRte": PointRange(100, -100, 100),
            "InWRte": PointRange(100, -100, 100),
            "ChaGriSet": PointRange(int(battery.params.charge_from_grid), 0, 1),
            "SetOp": PointRange(CONNECT, CONNECT, DISCONNECT),
            "SoCRsvMin": PointRange(100 * battery.params.soc_reserve, 0, 100),
            "InOutWRte_WinTms": _TIME_RANGE,
            "InOutWRte_RvrtTms": _TIME_RANGE,
            "InOutWRte_RmpTms": _TIME_RANGE,
            **_DER_LIMIT_RANGES,
            **dict.fromkeys(("704.WSetEna", "704.WSetEnaRvrt"), _SWITCH_RANGE),
            "704.WSetMod": PointRange(WSET_PERCENT, WSET_PERCENT, WSET_WATTS),
            **dict.fromkeys(("704.WSet", "704.WSetRvrt"), PointRange(0, -rated_w, rated_w)),
            **dict.fromkeys(("704.WSetPct", "704.WSetPctRvrt"), PointRange(0, -100, 100)),
            "704.WSetRvrtTms": _LONG_TIME_RANGE,
        }
        super().__init__(name, ranges, log)
        self._sets_reserve = False
        self._has_hinted = False

    def write(
        self, points: Mapping[str, float], values: Mapping[str, float], now_s: float
    ) -> dict[str, float]:
        """Set control points. The battery's reserve is left alone until a client first writes `SoCRsvMin`."""
        self._validate(points)
        self._sets_reserve |= "SoCRsvMin" in points
        self._hint_at_disabled_rate(points)
        return super().write(points, values, now_s)

    def _hint_at_disabled_rate(self, points: Mapping[str, float]) -> None:
        """Log a hint if a rate is written twice without being enabled. Auto mode would hide that mistake."""
        mode_bits = int(self.points["StorCtl_Mod"]) | int(points.get("StorCtl_Mod", 0))
        for rate, bit in (("OutWRte", DISCHARGE_LIMITED), ("InWRte", CHARGE_LIMITED)):
            is_repeated = self.points[rate] < 100 and points.get(rate, 100) < 100
            if is_repeated and not mode_bits & bit and not self._has_hinted:
                self._has_hinted = True
                self._log(
                    "hint", f"{self._name}: {rate} has no effect until StorCtl_Mod is written as {bit} or 3"
                )

    def _validate(self, points: Mapping[str, float]) -> None:
        super()._validate(points)
        if points.get("ChaGriSet") and not self._params.charge_from_grid:
            raise IllegalValue(f"ChaGriSet must be 0, as {self._name} has charge_from_grid = false")

    def _commands(self) -> dict[str, float]:
        points = self.points
        charge_kw, discharge_kw = self._storage_limits_kw()
        if points["704.WMaxLimPctEna"]:
            limit_kw = self._rated_kw * self._der_limit_fraction()
            discharge_kw = min(discharge_kw, limit_kw)
            charge_kw = max(charge_kw, -limit_kw)
        if points["704.WSetEna"]:
            if points["704.WSetMod"] == WSET_WATTS:
                setpoint_kw = points["704.WSet"] / 1000
            else:
                setpoint_kw = self._rated_kw * points["704.WSetPct"] / 100
            # The limits still bound the setpoint, but no longer force a power themselves.
            setpoint_kw = min(max(setpoint_kw, -max(charge_kw, 0.0)), max(discharge_kw, 0.0))
            charge_kw = -setpoint_kw
            discharge_kw = setpoint_kw if points["ChaGriSet"] else max(setpoint_kw, 0.0)
        commands = {"mode": AUTO, "charge_limit_kw": charge_kw, "discharge_limit_kw": discharge_kw}
        if self._sets_reserve:
            commands["soc_reserve"] = points["SoCRsvMin"] / 100
        return commands

    def _storage_limits_kw(self) -> tuple[float, float]:
        """Return the charge limit and the discharge limit that models 124 and 802 stand for."""
        # The rates are fractions of the rating. A negative one forces power in the opposite direction.
        points = self.points
        mode_bits = int(points["StorCtl_Mod"])
        in_rate = points["InWRte"] / 100 if mode_bits & CHARGE_LIMITED else 1.0
        out_rate = points["OutWRte"] / 100 if mode_bits & DISCHARGE_LIMITED else 1.0
        if points["SetOp"] == DISCONNECT:
            in_rate = out_rate = 0.0
        if not points["ChaGriSet"]:
            out_rate = max(out_rate, 0.0)

        # Points are written one at a time, so they may disagree for a while. A limit then beats a forced power.
        charge_rate = max(in_rate, -max(out_rate, 0.0))
        discharge_rate = max(out_rate, -max(in_rate, 0.0))
        max_charge_kw = points["WChaMax"] / 1000
        max_discharge_kw = self._params.max_discharge_kw
        return (
            charge_rate * (max_charge_kw if charge_rate >= 0 else max_discharge_kw),
            discharge_rate * (max_discharge_kw if discharge_rate >= 0 else max_charge_kw),
        )

    def _release_commands(self, writes: Mapping[str, float]) -> dict[str, float]:
        mode = FOLLOW if f"{self._name}.setpoint_kw" in writes else AUTO
        return self._commands() | {"mode": mode}
