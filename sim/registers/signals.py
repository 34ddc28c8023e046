"""The signals that are served beside the plant's: the clock, and the energy counters."""

import numpy as np

from plant_models.plant import Plant
from plant_models.schema.signals import Signal
from plant_models.series import Array

# The values of `clock.state`.
WAITING = 0
RUNNING = 1
FINISHED = 2

CLOCK = {
    f"clock.{signal.name}": signal
    for signal in (
        Signal(
            "state",
            "",
            0,
            "State of the run: 0 waiting, 1 running, 2 finished",
            "state",
            (WAITING, RUNNING, FINISHED),
        ),
        Signal("unix_s", "s", 2, "Simulated time, as Unix time", "state"),
        Signal("decision", "", 4, "Number of the current control interval, from 1", "state"),
        Signal("ack", "", 6, "Write the decision's number here, after its setpoints", "command"),
        Signal("step", "", 8, "Plant steps done; read it before and after several reads", "state"),
        Signal("start_unix_s", "s", 10, "Simulated time at the run's start", "state"),
        Signal("speed", "", 12, "Simulated seconds per second; 0 in lock-step", "state"),
        Signal("watchdog_s", "s", 14, "The watchdog's time; 0 if it is off", "state"),
        Signal("layout", "", 16, "Checksum of this map and the control interval", "state"),
        Signal("run", "", 18, "Counts the runs on this port, such as a suite's cases", "state"),
        Signal("repeat", "", 20, "In lock-step, 1 repeats your writes for the watchdog", "command", (0, 1)),
        Signal(
            "case", "", 22, "The case's position in its suite file; 0 with no suite", "state", in_layout=False
        ),
        Signal("cases_left", "", 24, "Cases that will follow this one", "state", in_layout=False),
    )
}

_COUNTER_SIGNALS = (
    Signal("energy_kwh", "kWh", None, "Counts `power_kw` while it is positive", "state"),
    Signal("reverse_energy_kwh", "kWh", None, "Counts `power_kw` while it is negative", "state"),
)
COUNTERS = tuple(signal.name for signal in _COUNTER_SIGNALS)


def servable_signals(plant: Plant) -> dict[str, Signal]:
    """Return the plant's signals that have a register, with the energy counters and the clock."""
    counters = {
        f"{part}.{signal.name}": signal for part in _metered_parts(plant) for signal in _COUNTER_SIGNALS
    }
    plant_signals = {name: signal for name, signal in plant.signals.items() if signal.offset is not None}
    return counters | plant_signals | CLOCK


def _metered_parts(plant: Plant) -> list[str]:
    return [name for name in plant.parts if f"{name}.power_kw" in plant.signals]


class EnergyCounters:
    """Integrates each part's power in both directions, as meters and inverters do."""

    def __init__(self, plant: Plant, step_s: float) -> None:
        parts = _metered_parts(plant)
        signal_names = list(plant.signals)
        self._power_rows = [signal_names.index(f"{part}.power_kw") for part in parts]
        self._names = [f"{part}.{counter}" for counter in COUNTERS for part in parts]
        self._step_h = step_s / 3600
        self._counted_steps = 0
        self._energy_kwh = np.zeros(len(self._names))

    def read(self, results: Array, steps: int) -> dict[str, float]:
        """Return the counters in kWh after `steps` steps. `results` has a row for each signal of the plant."""
        power_kw = results[self._power_rows, self._counted_steps : steps]
        self._energy_kwh += np.maximum(np.vstack([power_kw, -power_kw]), 0).sum(axis=1) * self._step_h
        self._counted_steps = steps
        return dict(zip(self._names, self._energy_kwh.tolist(), strict=True))
