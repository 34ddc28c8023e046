"""Coulomb counting: the charge that passed between the rows of a tester's log, its sign, and gaps in the log.

Arrays have one value for each row. `interval_s` is the time since the row before.
"""

import numpy as np

from plant_models.series import Array
from sim.errors import InputError
from sim.readers import MessageLog, RowIndices

_MIN_GAP_S = 300


def current_threshold(current: Array) -> float:
    """Return the smallest current that counts as a load: above the sensor's noise, and 1 % of the peak."""
    peak = np.abs(current).max()
    noise = 6 * np.median(np.abs(np.diff(current)))
    return float(max(0.01 * peak, min(noise, 0.2 * peak)))


def find_current_steps(current: Array) -> RowIndices:
    """Return the first row after each step change of the current."""
    return np.flatnonzero(np.abs(np.diff(current)) > current_threshold(current)) + 1


def detect_discharge_sign(current: Array, voltage: Array, messages: MessageLog) -> float:
    """Return the sign, 1 or -1, of the current that pulls the voltage down."""
    if not current.any():
        raise InputError("its current is always 0. Name another column with --current.")
    peak = np.abs(current).max()
    steps = find_current_steps(current)
    steps = steps[np.abs(current[steps] - current[steps - 1]) > 0.3 * peak]
    # A row further on, since many testers read the voltage a moment before the current.
    after = np.minimum(steps + 1, len(current) - 1)
    correlations = (current[after] - current[steps - 1]) * (voltage[after] - voltage[steps - 1])
    if len(correlations) < 4:
        # With few steps, the voltage's drift under load decides.
        loaded = np.abs(current[1:] + current[:-1]) > peak / 10
        correlations = np.array([np.sum((current[1:] * np.diff(voltage))[loaded])])
    total = correlations.sum()
    if abs(total) <= 0.5 * np.abs(correlations).sum():
        raise InputError(
            "its voltage does not follow its current, so discharge cannot be told from charge. "
            "Give the two opposite signs, or name other columns with --current and --voltage."
        )
    messages.note(f"Discharge is {'negative' if total > 0 else 'positive'}.")
    return -float(np.sign(total))


def mean_current(interval_s: Array, current: Array, end_weight: float = 0.5) -> Array:
    """Return the mean current in the interval that ends at each row.

    `end_weight` is 1 if a row's current has flowed since the row before, 0 if it flows until the next row,
    and 0.5 for the trapezoidal rule.
    """
    previous = np.concatenate([current[:1], current[:-1]])
    weights = np.full(len(interval_s), end_weight)
    # Testers log densely around a step, so the step lies at the end of a long interval where the rows are dense.
    rows = np.flatnonzero(interval_s > 0)
    longer_than_previous = interval_s[rows] > 3 * np.roll(interval_s[rows], 1)
    longer_than_next = interval_s[rows] > 3 * np.roll(interval_s[rows], -1)
    weights[rows[longer_than_previous]] = 1.0
    weights[rows[longer_than_next]] = 0.0
    # A single long interval is most likely a rest, so it takes the smaller current.
    isolated = rows[longer_than_previous & longer_than_next]
    weights[isolated] = np.abs(current[isolated]) < np.abs(previous[isolated])
    return previous + weights * (current - previous)


def estimate_end_weight(interval_s: Array, current: Array, counter_ah: Array | None) -> float:
    """Return the `end_weight` for `mean_current`: 0, 0.5 or 1.

    It follows from the counter's increments at current steps or, without a counter, from the side of the
    steps on which the logging rate changes.
    """
    steps = find_current_steps(current)
    steps = steps[(steps > 1) & (steps < len(interval_s) - 1)]
    steps = steps[interval_s[steps] > 0]
    if counter_ah is not None and len(steps):
        counted_a = counter_ah[steps] * 3600 / interval_s[steps]
        weights = (counted_a - current[steps - 1]) / (current[steps] - current[steps - 1])
        return float(np.clip(np.round(2 * np.mean(np.clip(weights, -2, 3))) / 2, 0, 1))
    like_next = np.isclose(interval_s[steps], interval_s[steps + 1], rtol=0.2)
    like_previous = np.isclose(interval_s[steps], interval_s[steps - 1], rtol=0.2)
    end_votes = np.sum(like_next & ~like_previous)
    start_votes = np.sum(like_previous & ~like_next)
    if max(end_votes, start_votes) < max(3, 5 * min(end_votes, start_votes)):
        return 0.5
    return float(end_votes > start_votes)


def counter_increments_ah(
    counter: Array, interval_s: Array, current_a: Array, messages: MessageLog
) -> Array | None:
    """Return the charge drawn in each interval by the tester's counter, or None if it contradicts the current.

    The counter's sign and unit are those that agree with the integral of the current.
    """
    known = ~np.isnan(counter)
    last_known_rows = np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))
    counter = counter[last_known_rows]
    increments = np.diff(counter, prepend=counter[0])
    integrated_ah = mean_current(interval_s, current_a) * interval_s / 3600
    # Some counters reset at each step of the test.
    is_reset = np.abs(counter) < 0.1 * np.abs(increments)
    discharging = (integrated_ah > 0) & (np.abs(current_a) > current_threshold(current_a)) & ~is_reset
    discharging &= np.roll(discharging, 1)
    if not discharging.any():
        return None
    ratio = increments[discharging].sum() / integrated_ah[discharging].sum()
    for scale in (1, -1, 1000, -1000):
        if abs(ratio / scale - 1) < 0.1:
            return np.where(is_reset, integrated_ah, increments / scale)
    messages.warn(
        f"The counter is not used: it moves {abs(ratio):.3g} times as fast as the integral of the current. "
        "Check the units of the current and the time."
    )
    return None


def find_gaps_by_counter(counter_ah: Array, interval_s: Array, current_a: Array) -> RowIndices:
    """Return the rows at which the counter has moved by more than the current on either side can explain."""
    max_ah = np.maximum(np.abs(current_a), np.abs(np.roll(current_a, 1))) * interval_s / 3600
    resolution_ah = np.abs(counter_ah[counter_ah != 0]).min()
    range_ah = np.ptp(np.cumsum(counter_ah))
    tolerance_ah = max(0.002 * range_ah, min(2 * resolution_ah, 0.02 * range_ah))
    return np.flatnonzero(np.abs(counter_ah) > 1.5 * max_ah + tolerance_ah)


def find_gaps_by_time(interval_s: Array, current_a: Array) -> RowIndices:
    """Return the rows that follow a long break in the log with a rest on at least one side."""
    resting = np.abs(current_a) <= current_threshold(current_a)
    is_long = (
        (interval_s > _MIN_GAP_S)
        & (interval_s > 10 * np.roll(interval_s, 1))
        & (interval_s > 10 * np.median(interval_s))
    )
    return np.flatnonzero(is_long & (resting | np.roll(resting, 1)))
