"""The grid block's limits on the current of each phase."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from controllers.mpc.heat_balance import PlannedValues
from controllers.mpc.model_builder import ModelBuilder
from plant_models.network.path import PHASES
from plant_models.network.phases import unbalanced_shares


def _device_of(flow: Any) -> str | None:
    """Return the name of the device whose block holds a flow, or None for the grid's and the buses' flows."""
    block = flow.parent_block()
    while block is not None and block.parent_component().local_name != "devices":
        block = block.parent_block()
    return None if block is None else str(block.index())


class FuseLimits:
    """A soft limit on each phase's power, in both directions. Here fuse_kw = fuse_a · ac_voltage_v.

    Constraints, for each phase:
        power[t] = (import[t] − export[t]) / 3 + Σ_devices (share on the phase − 1/3) · power drawn[t]
        −fuse_kw − overload[t] ≤ power[t] ≤ fuse_kw + overload[t]
    and, so that energy which is beyond the meter's limit too counts once:
        excess[t] ≥ Σ_phases overload[t] − the meter's excess[t]

    The grid block prices `excess` as it does its own.
    """

    def __init__(
        self,
        fuse_a: float,
        block: pyo.Block,
        builder: ModelBuilder,
        imports: Sequence[Any],
        exports: Sequence[Any],
    ) -> None:
        """`imports` and `exports` each hold the flow within the meter's limit, and then any flow beyond it."""
        self.fuse_kw = fuse_a * builder.network.params.ac_voltage_v / 1000
        shares = unbalanced_shares(builder.network)
        self._is_balanced = not shares
        unbalanced = []
        for bus, injections in builder.injections.items():
            for flow, gain in injections:
                device = _device_of(flow)
                if device is not None and (device, bus) in shares:
                    unbalanced.append((flow, -gain * shares[device, bus]))
        block.fuse_excess_kw = builder.nonneg_var()
        self.excess = block.fuse_excess_kw
        block.phases = pyo.Block(PHASES)
        self._phases = list(block.phases.values())
        for phase in self._phases:
            phase.power_kw = pyo.Var(builder.steps)
            phase.overload_kw = builder.nonneg_var()
        block.fuse_limits = pyo.ConstraintList()
        for t in builder.steps:
            meter_kw = sum(flow[t] for flow in imports) - sum(flow[t] for flow in exports)
            for index, phase in enumerate(self._phases):
                unbalance_kw = sum(float(factors[index]) * flow[t] for flow, factors in unbalanced)
                block.fuse_limits.add(phase.power_kw[t] == meter_kw / len(PHASES) + unbalance_kw)
                block.fuse_limits.add(phase.power_kw[t] - phase.overload_kw[t] <= self.fuse_kw)
                block.fuse_limits.add(phase.power_kw[t] + phase.overload_kw[t] >= -self.fuse_kw)
            meter_excess_kw = sum(flow[t] for flow in (*imports[1:], *exports[1:]))
            overload_kw = sum(phase.overload_kw[t] for phase in self._phases)
            block.fuse_limits.add(self.excess[t] + meter_excess_kw >= overload_kw)

    def headroom_kw(self, planned: PlannedValues, step: int, sign: float) -> float:
        """Return how much more any device could draw (`sign` 1) or supply (−1) before a phase reaches its fuse."""
        powers_kw = np.array([planned(phase.power_kw)[step] for phase in self._phases])
        spare_kw = max(self.fuse_kw - float((sign * powers_kw).max()), 0.0)
        return spare_kw * len(PHASES) if self._is_balanced else spare_kw
