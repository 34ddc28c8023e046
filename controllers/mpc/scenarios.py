"""Scenarios of a site's net load, made from past forecast errors, and what storage needs in order to cap them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from plant_models.series import Array

_MIN_SCENARIOS = 56
_SHIFT_H = 1.0
_PEAK_DURATIONS = 8
"""The number of durations for which the lowest possible peak is checked."""


class Storage(NamedTuple):
    """All of a site's batteries, as the bus sees them."""

    energy_kwh: float
    """What they deliver between their SOC limits."""
    max_charge_kw: float
    max_discharge_kw: float
    round_trip_efficiency: float


def total_errors(errors: Sequence[Array], steps: int) -> Array:
    """Return the sum of several inputs' errors, with a row per past day. A shorter history counts as no error."""
    total = np.zeros((max(map(len, errors), default=0), steps))
    for rows in errors:
        total[: len(rows)] += rows
    return total


def error_scenarios(load_errors: Array, generation_errors: Array, step_h: float) -> Array:
    """Return scenarios of the net load's error, with a row each.

    A load may peak at another hour than it did before, so each day is also used with its load shifted in time: by
    an hour if there are four weeks of days, and by up to half a day if there are few.
    """
    days, steps = load_errors.shape
    reach = -(-_MIN_SCENARIOS // (2 * max(days, 1)))
    shifts = np.unique(np.round(np.arange(-reach, reach + 1) * _SHIFT_H / step_h).astype(int) % steps)
    columns = (np.arange(steps) + shifts[:, np.newaxis]) % steps
    days = max(days, len(generation_errors))
    errors = np.zeros((days, len(shifts), steps))
    errors[: len(load_errors)] = load_errors[:, columns]
    errors[: len(generation_errors)] -= generation_errors[:, np.newaxis]
    return errors.reshape(-1, steps)


def required_energy_kwh(excess_kw: Array, storage: Storage, step_h: float) -> Array:
    """Return the energy that storage must hold at the end of each step to cover the later excess in every scenario.

    `excess_kw` has a row per scenario: the net load less the cap on import. Where it is negative, storage recharges.

        required[t] = max(0, required[t+1] + Δt · discharge[t+1])
    """
    discharge_kw = np.clip(excess_kw, -storage.max_charge_kw, storage.max_discharge_kw)
    discharge_kw = np.maximum(discharge_kw, storage.round_trip_efficiency * discharge_kw)
    delivered_kwh = step_h * np.cumsum(discharge_kw, axis=1)
    later_maximum_kwh = np.maximum.accumulate(delivered_kwh[:, ::-1], axis=1)[:, ::-1]
    return np.minimum((later_maximum_kwh - delivered_kwh).max(axis=0), storage.energy_kwh)


def lowest_peaks_kw(net_load_kw: Array, storage: Storage, step_h: float, window_steps: int) -> Array:
    """Return, for each scenario, a lower bound on the peak demand that full storage and perfect foresight leave."""
    steps = net_load_kw.shape[1]
    totals_kw = np.pad(np.cumsum(net_load_kw, axis=1), ((0, 0), (1, 0)))
    peaks_kw = np.zeros(len(net_load_kw))
    for count in np.unique(
        np.geomspace(min(window_steps, steps), steps, _PEAK_DURATIONS).round().astype(int)
    ):
        mean_kw = (totals_kw[:, count:] - totals_kw[:, :-count]).max(axis=1) / count
        relief_kw = min(storage.max_discharge_kw, storage.energy_kwh / (count * step_h))
        peaks_kw = np.maximum(peaks_kw, mean_kw - relief_kw)
    return peaks_kw
