"""The MPC block of a shiftable appliance."""

import math
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo

from controllers.mpc.blocks.base import AutoModeContext, BlockInputs, DeviceBlock, ParameterValues, PowerRange
from controllers.mpc.heat_balance import PlannedValues
from plant_models.calendar import unix_s_to_ns
from plant_models.electrical.appliance import Appliance
from plant_models.schema.signals import FOLLOW
from plant_models.series import HOUR_NS, Array


class _Timetable(NamedTuple):
    """An appliance's windows and its measured state, on the steps of a horizon."""

    may_wait: Array
    """1 in each step in which a cycle may start, and could also start in the next."""
    is_due: Array
    """1 in the last step in which a window's cycle may start."""
    has_started: float
    """1 if the cycle of a window that is open in the first step has started already."""
    fixed_share: Array
    """The share of each step taken by the running cycle, and by those whose window holds no start of a step."""


class ApplianceBlock(DeviceBlock[Appliance]):
    """A cycle that starts with one of the steps of each window. `shape[k]` is its share of the k-th step from then.

    Variables:
        start[t] ≥ 0
        started[t] ≤ may_wait[t], a binary: the window's cycle has started, and need not have yet
        remaining_h[t]: the time left of the planned cycles
    Constraints:
        start[t] = started[t] − started[t−1] + is_due[t]
        power[t] = power_kw · (Σ_k shape[k] · start[t−k] + fixed_share[t])
        remaining_h[t] = remaining_h[t−1] + duration · start[t] − Δt · Σ_k shape[k] · start[t−k]
    Costs:
        import_price · power_kw · (remaining_h[N−1] − duration · started[N−1]), for what the horizon leaves undone
        a reward on started[t], so that of two equal plans the earlier one is chosen
    """

    def build(self) -> None:
        """Declare the starts, and the power that follows from them."""
        b = self.block
        builder = self.builder
        power_kw = self.device.params.power_kw
        duration_h = self.device.params.duration / 3600
        self._step_ns = round(builder.step_h * HOUR_NS)
        shape = self._shares(0, self.device.duration_ns)
        shape = shape[shape > 0].tolist()

        b.may_wait = builder.series_param()
        b.is_due = builder.series_param()
        b.fixed_share = builder.series_param()
        b.initial_started = builder.scalar_param()
        b.terminal_price = builder.scalar_param()
        b.start = builder.nonneg_var()
        b.started = builder.nonneg_var(b.may_wait)
        b.remaining_h = pyo.Var(builder.steps)
        b.power = builder.nonneg_var()
        b.cycles = pyo.ConstraintList()
        # After a whole run, the cycle that it leaves unfinished is a variable. It is spread like a whole one.
        carried_cycles = builder.previous_state(b.remaining_h, 0, 0.0) / duration_h
        for t in builder.steps:
            previous = builder.previous_state(b.started, t, b.initial_started)
            b.cycles.add(b.start[t] == b.started[t] - previous + b.is_due[t])
            running = sum(share * b.start[t - lag] for lag, share in enumerate(shape[: t + 1]))
            carried = shape[t] * carried_cycles if t < len(shape) else 0.0
            b.cycles.add(b.power[t] == power_kw * (running + carried + b.fixed_share[t]))
            previous_h = b.remaining_h[t - 1] if t else 0.0
            b.cycles.add(b.remaining_h[t] == previous_h + duration_h * b.start[t] - builder.step_h * running)
        builder.binaries.append(b.started)
        self.add_consumption(b.power)
        builder.add_kpi_term("demand_kwh", b.power)

        undone_h = b.remaining_h[builder.last] - duration_h * b.started[builder.last]
        builder.costs.append(b.terminal_price * power_kw * undone_h)
        # Twice what the grid's regularisation gives for using the cycle's energy a step later.
        reward = 2 * builder.tie_break_cost * power_kw * duration_h / len(builder.steps)
        builder.add_cost(b.started, regularisation=-reward / builder.step_h)

    def consumption_range(self, inputs: BlockInputs) -> PowerRange:
        """Return the range from off to running. In the relaxation, a cycle that is carried over may overlap another."""
        return PowerRange(0.0, 2 * self.gain_in * self.device.params.power_kw)

    def parameter_values(self, inputs: BlockInputs, net_load: PowerRange) -> ParameterValues:
        """Return the windows, the measured state and the price of what is left undone."""
        b = self.block
        timetable = self._timetable(inputs)
        return [
            (b.may_wait, timetable.may_wait),
            (b.is_due, timetable.is_due),
            (b.fixed_share, timetable.fixed_share),
            (b.initial_started, timetable.has_started),
            (b.terminal_price, inputs.terminal_value.import_price * self.gain_in),
        ]

    def commands(
        self, planned: PlannedValues, inputs: BlockInputs, step: int, context: AutoModeContext | None
    ) -> dict[str, float]:
        """Return whether to start in this step."""
        return {"start": float(planned(self.block.start)[step] > 0.5), "mode": FOLLOW}

    def _shares(self, start_ns: int, end_ns: int) -> Array:
        """Return the share of each step that a period takes. Times count from the start of the horizon."""
        edges = self._step_ns * np.arange(len(self.builder.steps) + 1)
        return np.diff(np.clip(edges, start_ns, end_ns).astype(float)) / self._step_ns

    def _timetable(self, inputs: BlockInputs) -> _Timetable:
        steps = len(self.builder.steps)
        now_ns = unix_s_to_ns(inputs.unix_s)
        may_wait = np.zeros(steps)
        is_due = np.zeros(steps)
        has_started = 0.0
        fixed_share = self._shares(0, round(max(inputs.signals["remaining_h"], 0.0) * HOUR_NS))
        for window in self.device.start_windows(now_ns, now_ns + steps * self._step_ns):
            first = max(math.ceil((window.earliest_start - now_ns) / self._step_ns), 0)
            latest_ns = window.latest_start - now_ns
            last = latest_ns // self._step_ns
            if window.earliest_start <= now_ns:
                has_started = float(inputs.signals["started"] > 0.5)
            if first > last:
                fixed_share += self._shares(latest_ns, latest_ns + self.device.duration_ns)
                continue
            may_wait[first:last] = 1.0
            is_due[last : last + 1] = 1.0
        return _Timetable(may_wait, is_due, has_started, fixed_share)
