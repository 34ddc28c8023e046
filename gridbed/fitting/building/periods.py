"""Resamples a building's logs to a regular step, and splits them into periods at long gaps in the inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridbed.fitting.building.log import (
    GAINS,
    HEAT,
    INPUTS,
    IRRADIANCE,
    MAX_STEP_S,
    OUTDOOR,
    ROOM,
    BuildingLog,
    Readings,
)
from gridbed.fitting.measurements import file_errors
from plant_models.series import Array, true_runs
from sim.errors import InputError
from sim.formatting import format_count
from sim.readers import MessageLog

_MIN_STEP_S = 60
_MAX_ROWS_WITH_DATA = 20_000
_MAX_ROWS_WITH_GAPS = 5e6
_MAX_FILLED_GAP_S = 2 * 3600
_MIN_PERIOD_READINGS = 12


@dataclass(frozen=True, eq=False)
class Period:
    """Regularly spaced rows. Each input is the mean from its row's time until the next."""

    time_s: Array
    step_s: float
    room_c: Array
    """The reading at each row's time, or NaN."""
    outdoor_c: Array
    heat_kw: Array
    """Including internal gains."""
    ghi_w_per_m2: Array
    neighbours_c: Array
    """With a row for each neighbour."""
    file: str
    """The path of the file that has the room temperature."""

    @property
    def has_heat(self) -> bool:
        """Whether the heat is ever other than 0."""
        return bool(np.nan_to_num(self.heat_kw).any())

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice) -> "Period":
        return Period(
            self.time_s[rows],
            self.step_s,
            self.room_c[rows],
            self.outdoor_c[rows],
            self.heat_kw[rows],
            self.ghi_w_per_m2[rows],
            self.neighbours_c[:, rows],
            self.file,
        )


def build_periods(logs: Sequence[BuildingLog], label: str, messages: MessageLog) -> list[Period]:
    """Return the periods of each log that has a room temperature, in time order.

    Inputs that such a log lacks come from the logs without one. `label` says whether a row's time marks
    the `"start"` or the `"end"` of its interval.
    """
    room_logs = [log for log in logs if ROOM.flag in log.readings]
    input_logs = [log for log in logs if ROOM.flag not in log.readings]
    if not room_logs:
        with file_errors(logs[0].file.path):
            raise logs[0].file.missing_column_error(ROOM)
    periods = []
    for log in sorted(room_logs, key=lambda log: log.readings[ROOM.flag].time_s[0]):
        file_messages = MessageLog()
        with file_errors(log.file.path):
            resampled = _resample(log, _merge_inputs(log, input_logs), label, file_messages)
            periods += _split_at_gaps(resampled, file_messages)
        for warning in file_messages.warnings:
            messages.warn(f"{log.file.path.name}: {warning}")
    return periods


def _merge_inputs(log: BuildingLog, input_logs: Sequence[BuildingLog]) -> dict[str, Readings]:
    """Return a log's readings, with the inputs that it lacks taken from other logs."""
    readings = dict(log.readings)
    for quantity in (*INPUTS, *log.neighbours):
        if quantity.key in readings:
            continue
        parts = [other.readings[quantity.key] for other in input_logs if quantity.key in other.readings]
        if parts:
            time_s, rows = np.unique(np.concatenate([part.time_s for part in parts]), return_index=True)
            if len(time_s) < 0.9 * sum(len(part.time_s) for part in parts):
                raise InputError(
                    f"two other files give the {quantity.description} for the same times. Leave one out."
                )
            readings[quantity.key] = Readings(time_s, np.concatenate([part.values for part in parts])[rows])
        elif quantity in (OUTDOOR, HEAT) or log.file.options.requested_column(quantity):
            raise log.file.missing_column_error(quantity)
    return readings


def _resample(log: BuildingLog, readings: dict[str, Readings], label: str, messages: MessageLog) -> Period:
    """Put all readings on one grid, whose step is a multiple of the room temperature's. Gaps are NaN."""
    room = readings[ROOM.flag]
    duration_s = room.time_s[-1] - room.time_s[0]
    log_step_s = _median_step_s(room)
    if duration_s < 6 * 3600:
        raise InputError(
            f"covers {duration_s / 3600:.2g} h, and a building needs days. "
            "If its time is not in seconds, add --unit time=h, or the right unit."
        )
    if log_step_s > MAX_STEP_S:
        raise InputError(f"has a row every {log_step_s / 3600:.3g} h. Give readings every hour or so.")
    covered_s = np.minimum(np.diff(room.time_s), max(_MAX_FILLED_GAP_S, log_step_s)).sum()
    min_step_s = max(_MIN_STEP_S, covered_s / _MAX_ROWS_WITH_DATA, duration_s / _MAX_ROWS_WITH_GAPS)
    step_s = log_step_s * np.ceil(min_step_s / log_step_s)
    edges_s = room.time_s[0] + step_s * np.arange(round(duration_s / step_s) + 2)
    time_s = edges_s[:-1]

    inputs = {}
    for quantity in (*INPUTS, *log.neighbours):
        if quantity.key in readings:
            inputs[quantity.key] = _interval_means(
                readings[quantity.key], edges_s, label, quantity.description, messages
            )
        else:
            inputs[quantity.key] = np.zeros(len(time_s))

    following = np.clip(np.searchsorted(room.time_s, time_s), 1, len(room.time_s) - 1)
    distance_s = np.minimum(
        np.abs(room.time_s[following] - time_s), np.abs(room.time_s[following - 1] - time_s)
    )
    return Period(
        time_s=time_s,
        step_s=step_s,
        room_c=np.where(distance_s <= 0.6 * log_step_s, np.interp(time_s, room.time_s, room.values), np.nan),
        outdoor_c=inputs[OUTDOOR.flag],
        heat_kw=inputs[HEAT.flag] + inputs[GAINS.flag],
        ghi_w_per_m2=inputs[IRRADIANCE.flag],
        neighbours_c=np.array([inputs[quantity.key] for quantity in log.neighbours]).reshape(-1, len(time_s)),
        file=str(log.file.path),
    )


def _split_at_gaps(resampled: Period, messages: MessageLog) -> list[Period]:
    """Return the parts in which every input is known. Each starts and ends with a room reading."""
    has_inputs = ~np.isnan(resampled.outdoor_c + resampled.heat_kw + resampled.ghi_w_per_m2)
    has_inputs &= ~np.isnan(resampled.neighbours_c).any(axis=0)
    has_reading = ~np.isnan(resampled.room_c)
    periods = []
    for start, stop in true_runs(has_inputs):
        rows = start + np.flatnonzero(has_reading[start : stop + 1])
        if len(rows) >= _MIN_PERIOD_READINGS:
            periods.append(resampled[rows[0] : rows[-1] + 1])
    if not periods:
        raise InputError(
            f"has no {_MIN_PERIOD_READINGS} consecutive rows with the room, the outdoor temperature and the heat. "
            "Fill its gaps, and check that all files use the same time base."
        )
    used = sum(np.count_nonzero(~np.isnan(period.room_c)) for period in periods)
    unused = int(np.count_nonzero(has_reading) - used)
    if len(periods) > 1 or unused:
        warning = (
            f"Gaps in the inputs leave {format_count(len(periods), 'period')}, each simulated separately"
        )
        if unused:
            warning += f", and {format_count(unused, 'room reading')} unused"
        messages.warn(f"{warning}.")
    return [replace(period, room_c=_remove_spikes(period.room_c, messages)) for period in periods]


def _median_step_s(readings: Readings) -> float:
    step_s = float(np.median(np.diff(readings.time_s)))
    return float(round(step_s)) if step_s > 30 else step_s


def _interval_means(
    readings: Readings, edges_s: Array, label: str, description: str, messages: MessageLog
) -> Array:
    """Return the mean between each pair of edges under a zero-order hold, or NaN in a long gap."""
    step_s = _median_step_s(readings)
    if label == "start":
        source_edges_s = np.append(readings.time_s, readings.time_s[-1] + step_s)
    else:
        source_edges_s = np.insert(readings.time_s, 0, readings.time_s[0] - step_s)
    lengths_s = np.diff(source_edges_s)
    is_long_gap = lengths_s > max(_MAX_FILLED_GAP_S, 2 * step_s) + step_s
    short_gaps = int(np.count_nonzero((lengths_s > 1.5 * step_s) & ~is_long_gap))
    if short_gaps:
        messages.warn(f"The {description} is held over {format_count(short_gaps, 'short gap')}.")

    def mean(values: Array) -> Array:
        integral = np.append(0, np.cumsum(values * lengths_s))
        return np.diff(np.interp(edges_s, source_edges_s, integral)) / np.diff(edges_s)

    coverage = mean((~is_long_gap).astype(float))
    return np.where(coverage > 0.5, mean(readings.values * ~is_long_gap) / np.maximum(coverage, 0.5), np.nan)


def _remove_spikes(room_c: Array, messages: MessageLog) -> Array:
    """Replace with NaN each single reading that jumps away and back, as when a sensor drops out."""
    changes_k = np.diff(room_c)
    threshold_k = max(3.0, 5 * float(np.quantile(np.abs(np.nan_to_num(changes_k)), 0.95)))
    is_large = np.minimum(np.abs(changes_k[:-1]), np.abs(changes_k[1:])) > threshold_k
    reverses = changes_k[:-1] * changes_k[1:] < 0
    spikes = np.flatnonzero(is_large & reverses) + 1
    if len(spikes):
        messages.warn(f"Left out spikes in the room temperature, such as {room_c[spikes[0]]:g} °C.")
        room_c = room_c.copy()
        room_c[spikes] = np.nan
    return room_c
