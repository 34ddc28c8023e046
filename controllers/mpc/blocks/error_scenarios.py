"""Scenarios of a site's net load, made from past forecast errors, and what storage needs in order to cap them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from controllers.mpc.blocks.base import BlockInputs
from plant_models.series import Array

_MIN_SCENARIOS = 56
_SHIFT_H = 1.0
_DURATION_RATIO = 1.6
"""From one duration for which the lowest possible peak is checked to the next."""


class BusStorage(NamedTuple):
    """One battery, or several combined, as the bus sees it."""

    energy_kwh: float
    """What it delivers between its SOC limits."""
    max_charge_kw: float
    max_discharge_kw: float
    round_trip_efficiency: float

    @classmethod
    def combined(cls, parts: Sequence["BusStorage"]) -> "BusStorage":
        """Return several batteries as one, with the lowest of their efficiencies."""
        return cls(
            sum(part.energy_kwh for part in parts),
            sum(part.max_charge_kw for part in parts),
            sum(part.max_discharge_kw for part in parts),
            min((part.round_trip_efficiency for part in parts), default=1.0),
        )


class NetLoadErrors(NamedTuple):
    """Past forecast errors in kW, with a row per day and a column per step. A positive one raises the net load."""

    load: Array
    total: Array
    """Of load less generation."""

    def one_step_rmse(self) -> Array:
        """Return, for each step, the root mean square of the part of the error that the step before does not show."""
        changes = np.diff(self.total, axis=1, prepend=0.0)
        return np.sqrt((changes**2).sum(axis=0) / max(len(changes), 1))

    def scenario_bound_kw(self) -> float:
        """Return a value that no error in `error_scenarios` exceeds."""
        return float(np.abs(self.total).max(initial=0.0) + 2 * np.abs(self.load).max(initial=0.0))


def net_load_inputs(devices: Iterable[str]) -> frozenset[str]:
    """Return the full names of the inputs whose errors `past_net_load_errors` sums, if the devices have them."""
    return frozenset(f"{name}.{key}" for name in devices for key in ("power_kw", "available_kw"))


def past_net_load_errors(inputs: Mapping[str, BlockInputs], steps: int) -> NetLoadErrors:
    """Return the sum of the loads' and generators' past errors. A shorter history counts as no error."""
    loads = [block.past_errors["power_kw"] for block in inputs.values() if "power_kw" in block.past_errors]
    sources = [
        block.past_errors["available_kw"] for block in inputs.values() if "available_kw" in block.past_errors
    ]
    total = np.zeros((max(map(len, loads + sources), default=0), steps))
    for errors in loads:
        total[: len(errors)] += errors
    load = total[: max(map(len, loads), default=0)].copy()
    for errors in sources:
        total[: len(errors)] -= errors
    return NetLoadErrors(load, total)


def error_scenarios(errors: NetLoadErrors, step_h: float) -> Array:
    """Return scenarios of the net load's error, with a row each.

    A load may peak at another hour than it did before, so each day is also used with its load shifted in time: by
    an hour if there are four weeks of days, and by more if there are fewer.
    """
    days, steps = errors.load.shape
    if not days:
        return errors.total
    max_shift = -(-_MIN_SCENARIOS // (2 * days))
    shifts = np.unique(np.round(np.arange(-max_shift, max_shift + 1) * _SHIFT_H / step_h).astype(int) % steps)
    shifted_load = errors.load[:, (np.arange(steps) + shifts[:, np.newaxis]) % steps]
    scenarios = shifted_load + (errors.total[:days] - errors.load)[:, np.newaxis]
    return np.vstack([scenarios.reshape(-1, steps), errors.total[days:]])


def required_energy_kwh(excess_kw: Array, storage: BusStorage, step_h: float) -> Array:
    """Return the energy that storage must hold at the end of each step to cover the later excess in every scenario.

    `excess_kw` has a row per scenario: the net load less the cap on import. Where it is negative, storage recharges.

        required[t] = max(0, required[t+1] + Δt · discharge[t+1])
    """
    discharge_kw = np.clip(excess_kw, -storage.max_charge_kw, storage.max_discharge_kw)
    discharge_kw = np.maximum(discharge_kw, storage.round_trip_efficiency * discharge_kw)
    delivered_kwh = step_h * np.cumsum(discharge_kw, axis=1)
    later_maximum_kwh = np.maximum.accumulate(delivered_kwh[:, ::-1], axis=1)[:, ::-1]
    return np.minimum((later_maximum_kwh - delivered_kwh).max(axis=0), storage.energy_kwh)


def lowest_peaks_kw(net_load_kw: Array, storage: BusStorage, step_h: float, window_steps: int) -> Array:
    """Return, for each scenario, a lower bound on the peak demand that full storage and perfect foresight leave."""
    steps = net_load_kw.shape[1]
    totals_kw = np.zeros((len(net_load_kw), steps + 1))
    totals_kw[:, 1:] = np.cumsum(net_load_kw, axis=1)
    peaks_kw = np.zeros(len(net_load_kw))
    count = min(window_steps, steps)
    while count <= steps:
        mean_kw = (totals_kw[:, count:] - totals_kw[:, :-count]).max(axis=1) / count
        relief_kw = min(storage.max_discharge_kw, storage.energy_kwh / (count * step_h))
        peaks_kw = np.maximum(peaks_kw, mean_kw - relief_kw)
        count = math.ceil(_DURATION_RATIO * count)
    return peaks_kw
