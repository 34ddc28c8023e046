"""The regression's samples: log rows, downsampled and weighted so that the logging rate does not bias the fit."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from gridbed.fitting.battery.log import CellLog
from gridbed.fitting.battery.soc_alignment import AlignedTests, HppcTest, SlowDischarge
from plant_models.series import Array

_SAMPLES_PER_E_FOLD = 5
"""Samples taken while the time since a current step grows by a factor of e."""
_MAX_SOC_PER_SAMPLE = 0.002
_SLOW_WEIGHT_FRACTION = 0.1
"""The slow discharge's total weight, relative to that of the pulse tests."""
_MIN_SLOW_WEIGHT = 50
_NO_PULSE = -1


@dataclass(frozen=True, eq=False)
class Samples:
    """Arrays with one value for each sample."""

    interval_s: Array
    """The time since the sample before; infinite where the cell starts at rest."""
    current_a: Array
    mean_current_a: Array
    """Over the interval since the sample before."""
    voltage_v: Array
    soc: Array
    weight: Array
    """The effective number of independent readings."""
    scale_a: Array
    """The current that divides the residual, so that small pulses count as much as large ones."""
    since_step_s: Array
    """The time since the last current step."""
    pulse: np.ndarray
    """The pulse's number within its log, or -1 in the slow discharge."""

    @property
    def is_slow(self) -> np.ndarray:
        """Return a mask of the samples from the slow discharge."""
        return self.pulse == _NO_PULSE

    @classmethod
    def concatenate(cls, parts: Sequence["Samples"]) -> "Samples":
        """Return the samples of all parts, in order."""
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


def build_samples(tests: AlignedTests, held_out: Sequence[np.ndarray] = ()) -> Samples:
    """Return the samples of all tests. `held_out` has a mask for each pulse test, of rows that get no weight."""
    masks = held_out or [np.zeros_like(test.included) for test in tests.hppc_tests]
    parts = [_hppc_samples(test, mask) for test, mask in zip(tests.hppc_tests, masks, strict=True)]
    if tests.slow_discharge:
        pulses = Samples.concatenate(parts) if parts else None
        parts.append(_slow_samples(tests.slow_discharge, tests.slow_capacity_ah, pulses))
    return Samples.concatenate(parts)


def _hppc_samples(test: HppcTest, held_out: np.ndarray) -> Samples:
    """Sample a pulse test evenly in the logarithm of the time since a step, so fast and slow RC pairs both show."""
    log = test.log
    included = test.included & ~held_out
    steps = np.union1d(log.current_steps, log.segment_starts)
    step_index = np.searchsorted(steps, np.arange(len(log)), side="right") - 1
    adjacent_interval_s = np.minimum(log.interval_s, np.roll(log.interval_s, -1))[steps]
    first_interval_s = np.maximum(adjacent_interval_s, _resolution_s(log))[step_index]
    since_step_s = log.time_s - log.time_s[steps][step_index] + first_interval_s
    log_time = np.log(since_step_s / first_interval_s)
    weight = np.clip(np.diff(log_time, prepend=0.0), 0, 1)
    weight[steps] = 0.5

    step_size_a = np.abs(np.diff(log.current_a, prepend=0.0))[steps]
    load_steps = steps[~log.resting[steps]]
    typical_a = (
        np.median(np.abs(log.current_a[load_steps])) if len(load_steps) else np.abs(log.current_a).max()
    )
    return _downsample(
        log,
        test.soc,
        bins=[step_index, np.floor(log_time * _SAMPLES_PER_E_FOLD), included],
        weight=weight * included * log.has_known_history,
        scale_a=np.maximum(np.maximum(step_size_a[step_index], np.abs(log.current_a)), typical_a / 2),
        since_step_s=since_step_s,
        pulse=log.pulse_numbers,
    )


def _slow_samples(slow: SlowDischarge, capacity_ah: float, pulses: Samples | None) -> Samples:
    """Sample the slow discharge with equal weight on each part of the SOC range."""
    log = slow.log
    soc = slow.soc(capacity_ah)
    included = np.zeros(len(log), dtype=bool)
    included[slow.rows] = True
    if pulses:
        total_weight = max(_SLOW_WEIGHT_FRACTION * pulses.weight.sum(), _MIN_SLOW_WEIGHT)
        scale_a = np.median(pulses.scale_a)
    else:
        total_weight = _MIN_SLOW_WEIGHT
        scale_a = log.current_a[slow.rows].max()
    return _downsample(
        log,
        soc,
        bins=[included, log.resting],
        weight=total_weight * included * np.maximum(np.abs(np.diff(soc, prepend=soc[0])), 1e-3 * log.resting),
        scale_a=np.full(len(log), scale_a),
        since_step_s=np.maximum(log.time_s - log.time_s[slow.first_row], _resolution_s(log)),
        pulse=np.full(len(log), _NO_PULSE),
    )


def _resolution_s(log: CellLog) -> float:
    """Return the log's shortest regular interval."""
    return float(np.quantile(log.interval_s[log.interval_s > 0], 0.05))


def _downsample(
    log: CellLog,
    soc: Array,
    bins: list[np.ndarray],
    weight: Array,
    scale_a: Array,
    since_step_s: Array,
    pulse: np.ndarray,
) -> Samples:
    """Merge consecutive rows that share all their bins into the last of them, conserving charge and weight."""
    keep = np.zeros(len(log), dtype=bool)
    for values in (*bins, np.floor(soc / _MAX_SOC_PER_SAMPLE)):
        keep[:-1] |= values[1:] != values[:-1]
    keep[log.segment_starts] = True
    # For the first segment, this keeps the log's last row.
    keep[log.segment_starts - 1] = True
    rows = np.flatnonzero(keep)
    group_starts = np.concatenate([[0], rows[:-1] + 1])
    interval_s = np.add.reduceat(log.interval_s, group_starts)
    charge_as = np.add.reduceat(log.mean_current_a * log.interval_s, group_starts)
    mean_current_a = charge_as / np.maximum(interval_s, 1e-12)
    interval_s[np.isin(rows, log.segment_starts)] = np.inf
    return Samples(
        interval_s=interval_s,
        current_a=log.current_a[rows],
        mean_current_a=mean_current_a,
        voltage_v=log.voltage_v[rows],
        soc=soc[rows],
        weight=np.add.reduceat(weight, group_starts),
        scale_a=scale_a[rows],
        since_step_s=since_step_s[rows],
        pulse=pulse[rows],
    )
