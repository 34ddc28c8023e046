"""The electrical quantities that a map can serve beside the plant's signals: volts, amps and power by phase.

The plant has powers, not waveforms. So each phase is at the nominal voltage and a power factor of 1, and a device's
power is divided equally among its phases.
"""

from collections.abc import Callable, Mapping
from functools import partial

from plant_models.network.buses import DC
from plant_models.network.path import PHASES
from plant_models.plant import Plant
from plant_models.schema.signals import Signal
from sim.registers.signals import servable_signals

Values = Mapping[str, float]

_ACTIVE_PHASES = Signal(
    "active_phases",
    "",
    None,
    "How many of its phases it uses, as a wallbox switches them",
    "command",
    (1, 2, 3),
)
_PACK_CURRENT = Signal("current_a", "A", None, "The pack's current; positive on discharge")


def mappable_signals(plant: Plant) -> dict[str, Signal]:
    """Return every signal that a register map may name."""
    return PhaseQuantities(plant).signals | servable_signals(plant)


def phase_count(plant: Plant, device: str) -> int:
    """Return the number of phases to which a device is wired."""
    return len(plant.network.ports[device].phases or PHASES)


class PhaseQuantities:
    """Derives volts, amps and power by phase from the values of the plant's signals."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._voltage_v = plant.network.params.ac_voltage_v
        self.signals: dict[str, Signal] = {}
        self._getters: dict[str, Callable[[Values], float]] = {}
        for part in plant.parts:
            if part != "grid" and part not in plant.network.ports:
                continue
            for phase in PHASES:
                self._add_phase(part, phase)
            if part != "grid":
                self._add(part, _ACTIVE_PHASES, partial(self._commanded_phases, part))
            if f"{part}.voltage_v" in plant.signals and f"{part}.current_a" not in plant.signals:
                self._add(part, _PACK_CURRENT, partial(_pack_current_a, part))

    def value(self, name: str, values: Values) -> float:
        """Return the present value of one of its `signals`."""
        return self._getters[name](values)

    def pending_switches(self, writes: Values, values: Values) -> dict[str, float]:
        """Return the state to keep for each write that changes `active_phases`.

        A reading is of the last plant step, so it must keep the earlier phases until a step has run with the new ones.
        """
        state = {}
        for name, count in writes.items():
            device, _, quantity = name.partition(".")
            if quantity == _ACTIVE_PHASES.name and count != self._commanded_phases(device, values):
                # In a paced run the present step has already begun.
                delay_steps = 2 if values["clock.speed"] else 1
                state[f"{device}: earlier phases"] = self._metered_phases(device, values)
                state[f"{device}: phases metered from step"] = values["clock.step"] + delay_steps
        return state

    def _add(self, part: str, signal: Signal, getter: Callable[[Values], float]) -> None:
        self.signals[f"{part}.{signal.name}"] = signal
        self._getters[f"{part}.{signal.name}"] = getter

    def _add_phase(self, part: str, phase: str) -> None:
        prefix = phase.lower()
        power = Signal(
            f"{prefix}_power_kw", "kW", None, f"Power on phase {phase}, with the sign of `power_kw`"
        )
        current = Signal(f"{prefix}_current_a", "A", None, f"RMS current on phase {phase}")
        voltage = Signal(f"{prefix}_voltage_v", "V", None, f"Voltage from phase {phase} to neutral")
        self._add(part, power, partial(self._power_kw, part, phase))
        self._add(part, current, partial(self._current_a, part, phase))
        self._add(part, voltage, partial(self._phase_voltage_v, part))

    def _phase_voltage_v(self, part: str, values: Values) -> float:
        return self._voltage_v * values["grid.connected"] if part == "grid" else self._voltage_v

    def _current_a(self, part: str, phase: str, values: Values) -> float:
        metered = f"{part}.{phase.lower()}_current_a"
        if metered in values and not self._switched_kw(phase, values):
            return values[metered]
        return 1000 * abs(self._power_kw(part, phase, values)) / self._voltage_v

    def _power_kw(self, part: str, phase: str, values: Values) -> float:
        if part != "grid":
            return values[f"{part}.power_kw"] * self._share(part, phase, self._metered_phases(part, values))
        power_kw = values.get(f"grid.{phase.lower()}_power_kw", values["grid.power_kw"] / len(PHASES))
        return power_kw + self._switched_kw(phase, values)

    def _switched_kw(self, phase: str, values: Values) -> float:
        """Return the import that `active_phases` moves onto a phase of the grid. The plant does not know of it."""
        network = self._plant.network
        if network.params.topology == "dc":
            return 0.0
        moved_kw = 0.0
        for device, port in network.ports.items():
            is_on_dc_bus = network.params.topology == "hybrid" and DC in network.paths_by_bus[device]
            if f"{device}.{_ACTIVE_PHASES.name}" in values and not is_on_dc_bus:
                share = self._share(device, phase, self._metered_phases(device, values))
                wired_share = self._share(device, phase, len(PHASES))
                moved_kw -= port.sign * values[f"{device}.power_kw"] * (share - wired_share)
        return moved_kw * values.get("grid.connected", 0.0)

    def _share(self, device: str, phase: str, count: float) -> float:
        """Return the share of a device's power on a phase, while it uses the first `count` of its phases."""
        active = (self._plant.network.ports[device].phases or PHASES)[: int(count)]
        return 1 / len(active) if phase in active else 0.0

    def _commanded_phases(self, device: str, values: Values) -> float:
        return values.get(f"{device}.{_ACTIVE_PHASES.name}", phase_count(self._plant, device))

    def _metered_phases(self, device: str, values: Values) -> float:
        if values["clock.step"] < values.get(f"{device}: phases metered from step", 0):
            return values[f"{device}: earlier phases"]
        return self._commanded_phases(device, values)


def _pack_current_a(device: str, values: Values) -> float:
    voltage_v = values[f"{device}.voltage_v"]
    return 1000 * values[f"{device}.power_kw"] / voltage_v if voltage_v else 0.0
