"""A Thevenin equivalent-circuit cell: open-circuit voltage, series resistance and RC pairs, as functions of SOC.

    V = OCV − R0·I − Σ v_j        τ_j·v_j' = R_j·I − v_j        SOC' = −I / capacity

SOC follows from coulomb counting, and current is positive on discharge. A step is divided into substeps of
constant current, over which the RC pairs are integrated exactly. Tables at several temperatures are
interpolated by `cell_at_temperature`. Left out: self-heating, ageing, hysteresis and self-discharge.
"""

import copy
import math
from bisect import bisect_right
from itertools import pairwise
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from plant_models.schema.params import Fraction, NonNegative, Params, Positive, raise_if_any

_MAX_SOC_PER_SUBSTEP = 0.01
_MAX_SUBSTEPS = 1000
_MAX_HALVINGS = 6
_MAX_EXTRAPOLATION_K = 15
# A substep is halved while the change of current within it causes a voltage error above this tolerance.
# The tolerance is tighter at a limit, where that change also decides the energy delivered.
_DRIFT_TOLERANCE_V = 0.003
_LIMITED_DRIFT_TOLERANCE_V = 0.001
# Indices into the result of `Cell._circuit_at`.
_OCV = 0
_R0 = 1


def _table_tag(value: Any) -> str:
    return "<list>" if isinstance(value, list) else "<number>"


Ohms = Annotated[
    Annotated[NonNegative, Tag("<number>")] | Annotated[list[NonNegative], Tag("<list>")],
    Discriminator(_table_tag),
]
Seconds = Annotated[
    Annotated[Positive, Tag("<number>")] | Annotated[list[Positive], Tag("<list>")], Discriminator(_table_tag)
]


class RcPair(Params):
    """One RC pair of the equivalent circuit."""

    r_ohm: Ohms
    """Resistance of the pair: a number, or one per `soc`."""
    tau_s: Seconds
    """Time constant of the pair: a number, or one per `soc`."""


CellTemperature = Annotated[float, Field(ge=-60, le=100)]


class TemperatureTables(Params):
    """A cell's tables at one more temperature, on the same SOC breakpoints and with as many RC pairs."""

    temp_c: CellTemperature
    """Cell temperature at which these tables hold."""
    ocv_v: list[Positive] | None = None
    """Open-circuit voltage, one per `soc`. Default: the cell's main table."""
    r0_ohm: Ohms
    """Series resistance: a number, or one per `soc`."""
    rc: list[RcPair] = []
    """The RC pairs, in the order of the cell's main tables."""


class CellParams(Params):
    """The equivalent circuit of one cell. Tables are interpolated linearly in SOC, and constant beyond their ends."""

    capacity_ah: Positive
    """Charge capacity between SOC 0 and 1."""
    soc: Annotated[list[Fraction], Field(min_length=2)]
    """SOC breakpoints of the tables, in increasing order."""
    ocv_v: list[Positive]
    """Open-circuit voltage, one per `soc`."""
    r0_ohm: Ohms
    """Series resistance: a number, or one per `soc`."""
    rc: list[RcPair] = []
    """The RC pairs of the equivalent circuit; there may be any number."""
    min_voltage_v: NonNegative = 0.0
    """Lower voltage limit. Discharge power is reduced to stay above it."""
    max_voltage_v: Positive | None = None
    """Upper voltage limit. Charge power is reduced to stay below it."""
    temp_c: CellTemperature | None = None
    """Cell temperature at which the main tables hold. It is needed with `temperatures`."""
    temperatures: list[TemperatureTables] = []
    """The tables at other temperatures. The battery's `temp_c` chooses among them."""

    @model_validator(mode="after")
    def _check_tables(self) -> Self:
        sets: dict[str, CellParams | TemperatureTables] = {"": self}
        sets |= {f"temperatures[{index}].": other for index, other in enumerate(self.temperatures)}
        tables: dict[str, object] = {}
        for prefix, values in sets.items():
            tables |= {f"{prefix}ocv_v": values.ocv_v, f"{prefix}r0_ohm": values.r0_ohm}
            for index, pair in enumerate(values.rc):
                tables |= {f"{prefix}rc[{index}].r_ohm": pair.r_ohm, f"{prefix}rc[{index}].tau_s": pair.tau_s}
        errors = [
            f"{name} has {len(table)} values but soc has {len(self.soc)}; give one per soc"
            for name, table in tables.items()
            if isinstance(table, list) and len(table) != len(self.soc)
        ]
        errors += [
            f"{prefix}rc has {len(values.rc)} pairs but rc has {len(self.rc)}; give as many"
            for prefix, values in sets.items()
            if len(values.rc) != len(self.rc)
        ]
        if self.temperatures and self.temp_c is None:
            errors.append("add temp_c, the temperature at which the main tables hold")
        if len({values.temp_c for values in sets.values()}) < len(sets):
            errors.append("two sets of tables have the same temp_c; keep one")
        if any(low >= high for low, high in pairwise(self.soc)):
            errors.append(f"soc = {self.soc} must rise from each value to the next; sort the tables by it")
        if self.max_voltage_v is not None and self.min_voltage_v >= self.max_voltage_v:
            errors.append("min_voltage_v must be below max_voltage_v")
        elif self.ocv_v and not (
            self.min_voltage_v < max(self.ocv_v) and min(self.ocv_v) < (self.max_voltage_v or math.inf)
        ):
            errors.append("ocv_v lies entirely outside min_voltage_v to max_voltage_v; give all for one cell")
        raise_if_any(errors)
        return self


# Panasonic NCR18650PF at 25 °C. Our least-squares fit to the rests and 1C pulses of the HPPC test in
# Phillip Kollmeyer, "Panasonic 18650PF Li-ion Battery Data", University of Wisconsin-Madison.
BUILTIN_CELL = CellParams(
    capacity_ah=2.9,
    soc=[0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0],
    ocv_v=[3.237, 3.345, 3.391, 3.458, 3.55, 3.603, 3.663, 3.768, 3.862, 3.947, 4.059, 4.175],
    r0_ohm=[0.029, 0.049, 0.04, 0.033, 0.029, 0.028, 0.027, 0.029, 0.028, 0.028, 0.029, 0.035],
    rc=[
        RcPair(
            r_ohm=[0.117, 0.037, 0.01, 0.006, 0.004, 0.004, 0.005, 0.002, 0.006, 0.007, 0.008, 0.007], tau_s=2
        ),
        RcPair(
            r_ohm=[0.069, 0.042, 0.026, 0.026, 0.029, 0.024, 0.022, 0.047, 0.037, 0.031, 0.024, 0.023],
            tau_s=40,
        ),
    ],
    min_voltage_v=2.5,
    max_voltage_v=4.2,
)


def cell_at_temperature(params: CellParams, temp_c: float) -> CellParams:
    """Return a cell's tables at one temperature.

    The mean total resistance follows Arrhenius's law, ln R linear in 1/T, through the two nearest sets of tables,
    and up to 15 K beyond the outermost. Its shares by SOC and pair, the time constants and the OCV are interpolated
    linearly in 1/T, and not extrapolated.
    """
    if not params.temperatures:
        return params
    sets: list[Any] = sorted([params, *params.temperatures], key=lambda tables: tables.temp_c or 0.0)
    temp_c = min(max(temp_c, sets[0].temp_c - _MAX_EXTRAPOLATION_K), sets[-1].temp_c + _MAX_EXTRAPOLATION_K)
    upper = min(max(bisect_right([tables.temp_c for tables in sets], temp_c), 1), len(sets) - 1)
    cold, warm = sets[upper - 1 : upper + 1]
    at_cold, at_warm, here = (1 / (value + 273.15) for value in (cold.temp_c, warm.temp_c, temp_c))
    weight = (here - at_cold) / (at_warm - at_cold)
    clipped_weight = min(max(weight, 0.0), 1.0)

    def blend(at_cold: Any, at_warm: Any) -> list[float]:
        values = (1 - clipped_weight) * np.asarray(at_cold) + clipped_weight * np.asarray(at_warm)
        return np.broadcast_to(values, len(params.soc)).tolist()

    cold_ohm, warm_ohm = (
        max(np.mean(tables.r0_ohm) + sum(np.mean(pair.r_ohm) for pair in tables.rc), 1e-12)
        for tables in (cold, warm)
    )
    total_ohm = cold_ohm ** (1 - weight) * warm_ohm**weight

    def resistance(at_cold: Any, at_warm: Any) -> list[float]:
        return blend(np.multiply(at_cold, total_ohm / cold_ohm), np.multiply(at_warm, total_ohm / warm_ohm))

    pairs = [
        RcPair(r_ohm=resistance(first.r_ohm, second.r_ohm), tau_s=blend(first.tau_s, second.tau_s))
        for first, second in zip(cold.rc, warm.rc, strict=True)
    ]
    return params.model_copy(
        update={
            "ocv_v": blend(cold.ocv_v or params.ocv_v, warm.ocv_v or params.ocv_v),
            "r0_ohm": resistance(cold.r0_ohm, warm.r0_ohm),
            "rc": pairs,
            "temp_c": temp_c,
            "temperatures": [],
        }
    )


class CellsByTemperature:
    """The models of one cell by temperature, which is rounded to 0.1 K so that few are built."""

    def __init__(self, params: CellParams, soc_min: float = 0.0, soc_max: float = 1.0) -> None:
        self._params = params
        self._soc_limits = (soc_min, soc_max)
        self._cells: dict[float, Cell] = {}

    def at(self, temp_c: float) -> "Cell":
        """Return the cell's model at a temperature."""
        temp_c = round(temp_c, 1)
        if temp_c not in self._cells:
            self._cells[temp_c] = Cell(cell_at_temperature(self._params, temp_c), *self._soc_limits)
        return self._cells[temp_c]


class CellState(NamedTuple):
    """The state of a cell at one instant."""

    soc: float
    rc_v: tuple[float, ...]
    """The voltage across each RC pair."""
    voltage_v: float
    """The terminal voltage."""


class SteadyState(NamedTuple):
    """The circuit at one SOC once its RC pairs have settled: a voltage source behind one resistance."""

    ocv_v: float
    total_ohm: float
    """R0 plus the resistance of all pairs."""


class CurrentStep(NamedTuple):
    """The result of a constant current, which stops early if it reaches the SOC limit."""

    active_s: float
    """How long the current flowed."""
    soc: float
    rc_v: tuple[float, ...]
    source_v: float
    """The final voltage behind R0: the OCV less the voltages of the RC pairs."""
    r0_ohm: float
    """The final series resistance."""
    total_ohm: float
    """The steady-state resistance: R0 plus that of all pairs."""
    mean_v: float
    """The mean terminal voltage."""
    mean_ocv_v: float


def _mean_decay(time_constants: float) -> float:
    """Return the mean of exp(−t/τ) over a duration of this many time constants."""
    return -math.expm1(-time_constants) / time_constants if time_constants else 1.0


def _solve_current(source_v: float, ohm: float, power_w: float) -> tuple[float, bool]:
    """Return the current that draws `power_w` from a source behind a resistance, and whether that is feasible.

    If it is not, the current is that of the maximum power point.
    """
    source_v = max(source_v, 1e-9)
    discriminant = source_v * source_v - 4 * ohm * power_w
    if discriminant < 0:
        return source_v / (2 * ohm), False
    return 2 * power_w / (source_v + math.sqrt(discriminant)), True


class Cell:
    """Simulates one cell under a power request, within its SOC and voltage limits."""

    def __init__(self, params: CellParams, soc_min: float = 0.0, soc_max: float = 1.0) -> None:
        self.params = params
        self._soc_min = soc_min
        self._soc_max = soc_max
        self._capacity_as = params.capacity_ah * 3600
        self._min_v = params.min_voltage_v
        self._max_v = params.max_voltage_v or math.inf
        self._relaxed_rc_v = (0.0,) * len(params.rc)
        self._knots = params.soc

        tables = [params.ocv_v, params.r0_ohm]
        for pair in params.rc:
            tables += [pair.r_ohm, pair.tau_s]
        rows = np.column_stack([np.broadcast_to(table, len(params.soc)) for table in tables])
        flat = np.zeros((1, len(tables)))
        slopes = np.vstack([flat, np.diff(rows, axis=0) / np.diff(params.soc)[:, None], flat])
        # Per SOC segment: its start, and each table's (value, slope). Plain lists are faster than NumPy here.
        self._segments = [
            (start, list(zip(row.tolist(), slope.tolist(), strict=True)))
            for start, row, slope in zip([0.0, *params.soc], [rows[0], *rows], slopes, strict=True)
        ]

    def with_soc_min(self, soc_min: float) -> "Cell":
        """Return the same cell with another lower SOC limit."""
        cell = copy.copy(self)
        cell._soc_min = soc_min
        return cell

    def steady_state(self, soc: float) -> SteadyState:
        """Return the circuit that a long constant current sees at an SOC."""
        ocv_v, r0_ohm, *pair_values = self._circuit_at(soc)
        return SteadyState(ocv_v, r0_ohm + sum(pair_values[::2]))

    def at_rest(self, soc: float) -> CellState:
        """Return the fully relaxed state at an SOC."""
        start, lines = self._segments[bisect_right(self._knots, soc)]
        ocv_v, slope = lines[_OCV]
        return CellState(soc, self._relaxed_rc_v, ocv_v + slope * (soc - start))

    def energy_wh(self) -> float:
        """Return the energy stored between SOC 0 and 1, at the open-circuit voltage."""
        points = [0.0, *self._knots, 1.0]
        mean_v = sum(
            (high - low) * self.steady_state((low + high) / 2).ocv_v for low, high in pairwise(points)
        )
        return mean_v * self.params.capacity_ah

    def step(self, state: CellState, power_w: float, step_s: float) -> tuple[CellState, float, float]:
        """Simulate one step, and return the next state, the mean power delivered and the mean loss, in W."""
        if power_w == 0 or self._soc_headroom(state.soc, power_w) <= 0:
            return self._relax(state, step_s), 0.0, 0.0
        soc_change = abs(power_w) * step_s / (max(state.voltage_v, 0.5) * self._capacity_as)
        if soc_change <= _MAX_SOC_PER_SUBSTEP:
            return self._substep(state, power_w, step_s, _MAX_HALVINGS)
        substeps = min(math.ceil(soc_change / _MAX_SOC_PER_SUBSTEP), _MAX_SUBSTEPS)
        return self._subdivide(state, power_w, step_s, substeps, _MAX_HALVINGS)

    def integrate_constant_current(
        self, state: CellState, current_a: float, duration_s: float
    ) -> CurrentStep:
        """Integrate the circuit under a constant current, for `duration_s` or until the SOC limit."""
        soc = state.soc - current_a * duration_s / self._capacity_as
        if current_a and self._soc_headroom(soc, current_a) < 0:
            soc = self._soc_min if current_a > 0 else self._soc_max
            duration_s = min((state.soc - soc) * self._capacity_as / current_a, duration_s)
        midpoint = self._circuit_at((state.soc + soc) / 2)
        end = self._circuit_at(soc)
        mean_ocv_v = midpoint[_OCV]
        total_ohm = midpoint[_R0]
        mean_v = mean_ocv_v - total_ohm * current_a
        source_v = end[_OCV]
        end_rc_v = []
        for pair, rc_v in enumerate(state.rc_v, 1):
            # Exact for a resistance that changes linearly over the duration.
            ohm = midpoint[2 * pair]
            time_constants = duration_s / midpoint[2 * pair + 1]
            decay = _mean_decay(time_constants)
            half_ramp_v = (end[2 * pair] - ohm) * current_a
            transient_v = rc_v - ohm * current_a + half_ramp_v
            next_rc_v = rc_v - transient_v * decay * time_constants + 2 * half_ramp_v * (1 - decay)
            end_rc_v.append(next_rc_v)
            mean_v -= ohm * current_a + (rc_v - ohm * current_a) * decay
            source_v -= next_rc_v
            total_ohm += ohm
        r0_ohm = end[_R0]
        return CurrentStep(duration_s, soc, tuple(end_rc_v), source_v, r0_ohm, total_ohm, mean_v, mean_ocv_v)

    def _circuit_at(self, soc: float) -> list[float]:
        """Return the circuit's values at an SOC: OCV, R0, then R and τ of each pair.

        Counting pairs from 1, pair j has R at index 2j and τ at index 2j + 1. It is a flat list for speed, since
        every substep reads it three times or more.
        """
        start, lines = self._segments[bisect_right(self._knots, soc)]
        offset = soc - start
        return [value + slope * offset for value, slope in lines]

    def _soc_headroom(self, soc: float, direction: float) -> float:
        """Return the SOC left before the limit, for a power or current with the sign of `direction`."""
        return soc - self._soc_min if direction > 0 else self._soc_max - soc

    def _subdivide(
        self, state: CellState, power_w: float, duration_s: float, substeps: int, halvings_left: int
    ) -> tuple[CellState, float, float]:
        """Simulate equal substeps, and return what `step` returns."""
        total_w = 0.0
        total_loss_w = 0.0
        request_met = True
        for _ in range(substeps):
            state, delivered_w, loss_w = self._substep(state, power_w, duration_s / substeps, halvings_left)
            request_met &= delivered_w == power_w
            total_w += delivered_w
            total_loss_w += loss_w
        # Callers compare the result with the request, so the mean must add no rounding error.
        mean_w = power_w if request_met else total_w / substeps
        return state, mean_w, total_loss_w / substeps

    def _substep(
        self, state: CellState, power_w: float, duration_s: float, halvings_left: int
    ) -> tuple[CellState, float, float]:
        """Simulate a constant current, halving the duration if that is too coarse. Return what `step` returns."""
        headroom = self._soc_headroom(state.soc, power_w)
        if headroom <= 0:
            return self._relax(state, duration_s), 0.0, 0.0
        current_a, request_met = self._current_for_power(state, power_w, duration_s, headroom)
        if abs(current_a) * duration_s > headroom * self._capacity_as:
            until_limit_s = headroom * self._capacity_as / abs(current_a)
            current_a, request_met = self._current_for_power(state, power_w, until_limit_s, headroom)
        end = self.integrate_constant_current(state, current_a, duration_s)
        if self._voltage_violation(end, power_w) > 0:
            current_a = self._voltage_limited_current(state, current_a, duration_s)
            request_met = False
            end = self.integrate_constant_current(state, current_a, duration_s)

        end_current_a, end_v = self._operating_point(end.source_v, end.r0_ohm, power_w)
        drift_v = abs(end_current_a - current_a) * end.total_ohm
        tolerance_v = _DRIFT_TOLERANCE_V if request_met else _LIMITED_DRIFT_TOLERANCE_V
        # With R0 = 0, the instantaneous current at the voltage limit is undefined, and so is the drift.
        if halvings_left and (request_met or end.r0_ohm) and drift_v > tolerance_v:
            return self._subdivide(state, power_w, duration_s, 2, halvings_left - 1)

        state = CellState(end.soc, end.rc_v, end_v)
        if end.active_s < duration_s:
            state = self._relax(state, duration_s - end.active_s)
            request_met = False
        mean_current_a = current_a * end.active_s / duration_s
        delivered_w = end.mean_v * mean_current_a
        if request_met or abs(delivered_w) > abs(power_w):
            delivered_w = power_w
        return state, delivered_w, end.mean_ocv_v * mean_current_a - delivered_w

    def _current_for_power(
        self, state: CellState, power_w: float, duration_s: float, headroom: float
    ) -> tuple[float, bool]:
        """Return the constant current whose mean power is `power_w`, and whether that is feasible."""
        soc_change = power_w * duration_s / (max(state.voltage_v, 0.5) * self._capacity_as)
        circuit = self._circuit_at(state.soc - max(min(soc_change, headroom), -headroom) / 2)
        source_v = circuit[_OCV]
        ohm = circuit[_R0]
        for pair, rc_v in enumerate(state.rc_v, 1):
            decay = _mean_decay(duration_s / circuit[2 * pair + 1])
            source_v -= rc_v * decay
            ohm += circuit[2 * pair] * (1 - decay)
        return _solve_current(source_v, ohm, power_w)

    def _relax(self, state: CellState, duration_s: float) -> CellState:
        """Return the state after `duration_s` with no current."""
        circuit = self._circuit_at(state.soc)
        rc_v = tuple(
            voltage_v * math.exp(-duration_s / circuit[2 * pair + 1])
            for pair, voltage_v in enumerate(state.rc_v, 1)
        )
        return CellState(state.soc, rc_v, circuit[_OCV] - sum(rc_v))

    def _operating_point(self, source_v: float, ohm: float, power_w: float) -> tuple[float, float]:
        """Return the instantaneous current and terminal voltage, within the voltage limits."""
        current_a, _ = _solve_current(source_v, ohm, power_w)
        voltage_v = source_v - ohm * current_a
        limited_v = min(max(voltage_v, min(self._min_v, source_v)), max(self._max_v, source_v))
        if limited_v != voltage_v:
            current_a = (source_v - limited_v) / ohm
        return current_a, limited_v

    def _voltage_violation(self, end: CurrentStep, direction: float) -> float:
        """Return by how much the mean voltage, or the final voltage behind R0, exceeds the voltage limit."""
        if direction > 0:
            return self._min_v - min(end.mean_v, end.source_v)
        return max(end.mean_v, end.source_v) - self._max_v

    def _voltage_limited_current(self, state: CellState, current_a: float, duration_s: float) -> float:
        """Return the part of `current_a` that just reaches the voltage limit."""
        from scipy.optimize import brentq

        def violation(fraction: float) -> float:
            return self._voltage_violation(
                self.integrate_constant_current(state, fraction * current_a, duration_s), current_a
            )

        if violation(0.0) >= 0:
            return 0.0
        return current_a * float(brentq(violation, 0.0, 1.0, xtol=1e-13))
