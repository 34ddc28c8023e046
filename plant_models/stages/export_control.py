"""The stage of a site whose inverters hold the grid's export limit by themselves."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from plant_models.network.network import Network
from plant_models.series import Array
from plant_models.stages.base import Signals, Stage, StageInputs

_TOLERANCE_KW = 1e-10
_MAX_ITERATIONS = 60


class ExportControlStage(Stage):
    """Joins the arrays that hold the export limit, the storage stage and the network stage.

    Such an inverter's fast loop reads the meter, so it acts last within a step: storage sees the uncurtailed
    surplus, and the arrays then give up, each in proportion to its power, what would still exceed the limit.
    """

    def __init__(self, arrays: Stage, storage: Stage | None, metering: Stage, network: Network) -> None:
        self._arrays = arrays
        self._storage = storage
        self._metering = metering
        self._network = network
        self.members = [*arrays.members, *(storage.members if storage else ()), *metering.members]
        self.upstream = [name for name in network.ports if name not in self.members]

    def simulate(self, inputs: StageInputs) -> Signals:
        """Simulate the arrays and the storage, curtail the arrays, and meter the result."""
        powers = dict(inputs.upstream_kw)
        signals: Signals = {}
        for stage in filter(None, (self._arrays, self._storage)):
            signals |= stage.simulate(_inputs_of(stage, inputs, powers))
            powers |= {name: signals[name]["power_kw"] for name in stage.members}

        limit_kw = inputs.columns["grid"]["export_limit_kw"]
        grid_kw, _ = self._network.balance(powers, inputs.steps, inputs.grid_connected)
        steps = np.flatnonzero(-grid_kw - limit_kw > _TOLERANCE_KW)
        if len(steps):
            fractions = np.ones(inputs.steps)
            in_steps = {name: power_kw[steps] for name, power_kw in powers.items()}
            fractions[steps] = self._fractions_at_limit(in_steps, -grid_kw[steps], limit_kw[steps])
            for name in self._arrays.members:
                signals[name]["power_kw"] = powers[name] = fractions * powers[name]
        return signals | self._metering.simulate(_inputs_of(self._metering, inputs, powers))

    def _fractions_at_limit(self, powers: Mapping[str, Array], export_kw: Array, limit_kw: Array) -> Array:
        """Return the fraction of the arrays' power at which the export equals the limit; 0 if it stays above it.

        The losses are nonlinear, so the root is found by the Illinois variant of regula falsi. Each step stops at
        its own tolerance, so that its result does not depend on the rest of the block.
        """

        def excess_kw(fractions: Array) -> Array:
            curtailed = {name: fractions * powers[name] for name in self._arrays.members}
            grid_kw, _ = self._network.balance({**powers, **curtailed}, len(fractions))
            return -grid_kw - limit_kw

        # The root lies between the latest estimate and the opposite one.
        latest = np.zeros(len(limit_kw))
        latest_excess_kw = excess_kw(latest)
        opposite = np.ones(len(limit_kw))
        opposite_excess_kw = export_kw - limit_kw
        is_open = latest_excess_kw < -_TOLERANCE_KW
        for _ in range(_MAX_ITERATIONS):
            if not is_open.any():
                break
            rise_kw = np.where(is_open, latest_excess_kw - opposite_excess_kw, np.inf)
            estimate = latest - latest_excess_kw * (latest - opposite) / rise_kw
            estimate_excess_kw = excess_kw(estimate)
            has_crossed = estimate_excess_kw * latest_excess_kw < 0
            opposite = np.where(has_crossed, latest, opposite)
            opposite_excess_kw = np.where(has_crossed, latest_excess_kw, opposite_excess_kw / 2)
            latest = estimate
            latest_excess_kw = estimate_excess_kw
            is_open &= np.abs(latest_excess_kw) > _TOLERANCE_KW
        return latest


def _inputs_of(stage: Stage, inputs: StageInputs, powers: Mapping[str, Array]) -> StageInputs:
    """Return the part of the joint inputs that belongs to one of the joined stages."""
    return replace(
        inputs,
        upstream_kw={name: powers[name] for name in stage.upstream},
        actuator_faults={name: f for name, f in inputs.actuator_faults.items() if name in stage.members},
        measured_kw={name: kw for name, kw in inputs.measured_kw.items() if name in stage.members},
    )
