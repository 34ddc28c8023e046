"""The stage of shiftable appliances, whose cycles start on command or at their deadlines."""

from collections import deque
from collections.abc import Mapping

import numpy as np

from plant_models.calendar import unix_s_to_ns
from plant_models.electrical.appliance import Appliance, StartWindow
from plant_models.schema.signals import AUTO
from plant_models.series import DAY_NS, HOUR_NS, SECOND_NS
from plant_models.stages.actuator import Actuator
from plant_models.stages.base import Signals, Stage, StageInputs, faulted_power_kw


class _CycleTimer:
    """One appliance's progress through its windows. A cycle may start and end within a step."""

    def __init__(self, appliance: Appliance, start_ns: int) -> None:
        self._appliance = appliance
        self._now_ns = start_ns
        self._cycle_end_ns = start_ns
        self._window_end_ns = start_ns
        self._pending = deque(appliance.start_windows(start_ns, start_ns + DAY_NS))
        self._listed_until_ns = start_ns + DAY_NS

    def advance(self, step_ns: int, is_requested: bool) -> tuple[float, float, float]:
        """Simulate one step, and return `power_kw`, `remaining_h` and `started`."""
        begin_ns = self._now_ns
        end_ns = self._now_ns = begin_ns + step_ns
        running_ns = min(max(self._cycle_end_ns - begin_ns, 0), step_ns)
        while window := self._next_window(end_ns):
            start_ns = max(window.earliest_start, begin_ns) if is_requested else window.latest_start
            start_ns = max(start_ns, self._cycle_end_ns)
            if start_ns >= end_ns:
                break
            self._pending.popleft()
            self._cycle_end_ns = start_ns + self._appliance.duration_ns
            self._window_end_ns = window.end
            running_ns += min(self._cycle_end_ns, end_ns) - start_ns
        power_kw = self._appliance.params.power_kw * (running_ns / step_ns)
        return power_kw, max(self._cycle_end_ns - end_ns, 0) / HOUR_NS, float(end_ns < self._window_end_ns)

    def _next_window(self, until_ns: int) -> StartWindow | None:
        """Return the first window whose cycle has not started, if any is known. All before `until_ns` are."""
        if until_ns > self._listed_until_ns:
            windows = self._appliance.start_windows(self._listed_until_ns, until_ns + DAY_NS)
            self._pending.extend(
                window for window in windows if window.earliest_start >= self._listed_until_ns
            )
            self._listed_until_ns = until_ns + DAY_NS
        return self._pending[0] if self._pending else None


class ApplianceStage(Stage):
    """Runs the appliances' cycles. In auto mode, one starts as soon as its window is open and the grid is up."""

    def __init__(self, appliances: Mapping[str, Appliance], step_s: float) -> None:
        self.members = list(appliances)
        self._appliances = appliances
        self._step_ns = round(step_s * SECOND_NS)
        self._timers: dict[str, _CycleTimer] = {}
        self._actuators = {
            name: Actuator(device.port.rated_kw, step_s) for name, device in appliances.items()
        }

    def simulate(self, inputs: StageInputs) -> Signals:
        """Step every appliance through the block."""
        connected = 1.0 if inputs.grid_connected is None else inputs.grid_connected
        signals: Signals = {}
        for name, appliance in self._appliances.items():
            columns = inputs.columns[name]
            if name not in self._timers:
                self._timers[name] = _CycleTimer(appliance, unix_s_to_ns(columns["run_start_s"].item(0)))
            requests = np.where(columns["mode"] == AUTO, connected, columns["start"]).tolist()
            rows = [self._timers[name].advance(self._step_ns, bool(request)) for request in requests]
            signals[name] = dict(zip(("power_kw", "remaining_h", "started"), np.array(rows).T, strict=True))
        for name, fault in inputs.actuator_faults.items():
            signals[name]["power_kw"] = faulted_power_kw(self._actuators[name], signals[name], fault)
        return signals
