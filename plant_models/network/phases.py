"""The three phases of the grid connection: the power and the current on each."""

from collections.abc import Mapping

import numpy as np

from plant_models.network.buses import DC
from plant_models.network.network import Network
from plant_models.network.path import PHASES
from plant_models.schema.signals import Signal
from plant_models.series import Array

PHASE_POWERS = tuple(f"{phase.lower()}_power_kw" for phase in PHASES)
PHASE_CURRENTS = tuple(f"{phase.lower()}_current_a" for phase in PHASES)
PHASE_SIGNALS = (
    *(
        Signal(name, "kW", 24 + 2 * index, f"Power on phase {PHASES[index]}; positive on import")
        for index, name in enumerate(PHASE_POWERS)
    ),
    *(
        Signal(name, "A", 30 + 2 * index, f"RMS current on phase {PHASES[index]}")
        for index, name in enumerate(PHASE_CURRENTS)
    ),
)
"""The grid's signals on a site that has a fuse, or a device that names its phases."""


def unbalanced_shares(network: Network) -> dict[tuple[str, str], Array]:
    """Return, by (device, AC bus), the share of the device's power on each phase less the balanced third.

    Devices on all three phases are left out, and so is whatever reaches the grid through a DC bus.
    """
    if network.params.topology == "dc":
        return {}
    shares = {}
    for name, port in network.ports.items():
        if port.phases is None or len(port.phases) == len(PHASES):
            continue
        for bus in network.paths_by_bus[name]:
            if not (network.params.topology == "hybrid" and bus == DC):
                shares[name, bus] = np.isin(PHASES, port.phases) / len(port.phases) - 1 / len(PHASES)
    return shares


class PhaseMeter:
    """Divides the power at the meter among the phases, at unity power factor.

    phase_kw = meter_kw / 3 + Σ_devices (share on the phase − 1/3) · power drawn from the bus
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._shares = unbalanced_shares(network)

    def read(self, meter_kw: Array, powers: Mapping[str, Array], connected: Array) -> dict[str, Array]:
        """Return the phases' signals over a block of steps, from the meter's power and each device's."""
        network = self._network
        phase_kw = np.tile(meter_kw / len(PHASES), (len(PHASES), 1))
        for (name, bus), shares in self._shares.items():
            supply_kw, _ = network.paths_by_bus[name][bus].flow(network.ports[name].sign * powers[name])
            drawn_kw = network.standby_kw.get(name, 0.0) - supply_kw
            phase_kw += np.outer(shares, drawn_kw * connected)
        current_a = 1000 * np.abs(phase_kw) / network.params.ac_voltage_v
        return dict(zip((*PHASE_POWERS, *PHASE_CURRENTS), (*phase_kw, *current_a), strict=True))
