"""The grey-box fit: from a building's logs to its RC parameters, their validation, and identifiability warnings."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from gridbed.fitting.building.estimation import (
    INTERNAL_GAIN,
    MIN_NOISE_K,
    Estimate,
    estimate_parameters,
    heat_loss_w_per_k,
)
from gridbed.fitting.building.log import IRRADIANCE, QUANTITIES, read_building_log
from gridbed.fitting.building.periods import Period, build_periods
from gridbed.fitting.building.rc_model import RcModel, neighbour_key, scenario_keys
from gridbed.fitting.building.rejection import find_contradiction, rejection_reasons
from gridbed.fitting.measurements import ReadOptions
from gridbed.fitting.result import (
    MAX_RELATIVE_STANDARD_ERROR,
    FitResult,
    OutputFormat,
    SimulatedLog,
    format_estimate,
    round_significant,
)
from sim.errors import InputError
from sim.formatting import quote
from sim.readers import MessageLog

_OUTPUT = OutputFormat(label="Room", unit="°C", error_unit="K", error_factor=1, decimals=2)
_MIN_ROWS = 24
_SIMILAR_RMSE_RATIO = 1.15
"""A label whose error is less than this many times the chosen one's fits about as well."""
# The start of a period only initialises the mass temperature, and is not scored.
_VALIDATION_WARM_UP_S = 24 * 3600
_TRAINING_WARM_UP_S = 3 * 3600
# The data that would identify each parameter.
_REQUIRED_EXCITATION = {
    "c_air_kwh_per_k": "steps of heat, logged every few minutes",
    "c_mass_kwh_per_k": "days in which the room warms and cools by several kelvin",
    "h_air_mass_w_per_k": "steps of heat, logged every few minutes",
    "h_air_outdoor_w_per_k": "more days, with swings of the outdoor temperature",
    "h_mass_outdoor_w_per_k": "more days, with swings of the outdoor temperature",
    "h_air_ground_w_per_k": "mild and cold weeks",
    "solar_aperture_m2": "sunny and overcast days",
    INTERNAL_GAIN: "mild and cold weeks",
}
_NEIGHBOUR_EXCITATION = "days in which that temperature varies, and not together with the others"
_ENVELOPE_CONDUCTANCES = ("h_air_outdoor_w_per_k", "h_mass_outdoor_w_per_k", "h_air_ground_w_per_k")


def fit_building(
    files: Sequence[Path],
    validate: Sequence[Path] = (),
    options: ReadOptions | None = None,
    hold_out: float = 0.3,
    label: str | None = None,
    ground_temp_c: float | None = None,
    neighbours: Sequence[str] = (),
) -> FitResult:
    """Fit a two-node RC model to logs of room and outdoor temperature, heat and irradiance.

    The parameters are fitted to all of `files`. For hold-out validation, a second fit omits the last fraction
    `hold_out` of the rows and is scored on a free run over those. The `validate` files are only simulated.
    `label` says whether times mark the `"start"` or the `"end"` of intervals; None tries both. With
    `ground_temp_c`, a conductance to the ground is fitted too, and so is one to each column in `neighbours`.
    """
    options = options or ReadOptions()
    options.check_units(QUANTITIES)
    fit = FitResult("building", _OUTPUT)
    for column in neighbours:
        if neighbours.count(column) > 1:
            raise InputError(f"--neighbour {quote(column)}: is given twice. Name each column once.")
    logs = [read_building_log(path, options, neighbours) for path in files]
    validation_logs = [read_building_log(path, options, neighbours) for path in validate]
    for log in logs + validation_logs:
        fit.add_file_messages(log.file.path, log.file.messages)

    labels = [label] if label else ["start", "end"]
    periods_by_label = {candidate: build_periods(logs, candidate, MessageLog()) for candidate in labels}
    rows = sum(map(len, periods_by_label[labels[0]]))
    if rows < _MIN_ROWS:
        raise InputError(f"{files[0]}: has {rows} usable rows; a fit needs {_MIN_ROWS} or more.")
    estimates_by_label = _fit_each_label(periods_by_label, ground_temp_c)
    label = _best_label(estimates_by_label)
    estimate = estimates_by_label[label]
    # Built again, to record the warnings of the chosen label only.
    periods = build_periods(logs, label, fit.messages)
    hold = "until the next row" if label == "start" else "since the row before"
    fit.messages.note(f"Heat, irradiance and outdoor temperature hold {hold} (--label {label}).")
    _report_ambiguous_label(label, estimates_by_label, fit.messages)
    params = {key: round_significant(value) for key, value in estimate.params.items()}
    fit.params = scenario_keys(params, _mean_neighbour_temps_c(periods, neighbours, fit.messages))
    model = RcModel(params)

    simulations = []
    if hold_out and _MIN_ROWS <= rows * (1 - hold_out) <= rows - 3:
        simulations.append(_hold_out_validation(periods_by_label, hold_out, ground_temp_c))
    if validation_logs:
        validation_periods = build_periods(validation_logs, label, fit.messages)
        starts = [_warm_up_rows(period, _VALIDATION_WARM_UP_S) for period in validation_periods]
        title = f"Not fitted to: {', '.join(path.name for path in validate)}, free run after a warm-up"
        simulations.append(
            _free_run(title, model, validation_periods, starts, estimate.rmse_k, is_validation=True)
        )
    starts = [_warm_up_rows(period, _TRAINING_WARM_UP_S) for period in periods]
    title = f"Fitted to: {', '.join(path.name for path in files)}, free run"
    simulations.append(_free_run(title, model, periods, starts, estimate.rmse_k, is_validation=False))
    fit.set_simulations(simulations)

    fit.estimates = _format_estimates(params, estimate, model)
    has_irradiance = any(IRRADIANCE.flag in log.readings for log in logs)
    for warning in _identifiability_warnings(estimate, periods, model, has_irradiance):
        fit.messages.warn(warning)
    if cause := find_contradiction(estimate, periods, lambda some: estimate_parameters(some, ground_temp_c)):
        fit.reject(cause)
    else:
        for cause in rejection_reasons(fit.simulations, periods, logs + validation_logs):
            fit.reject(cause)
    return fit


def _mean_neighbour_temps_c(
    periods: Sequence[Period], columns: Sequence[str], messages: MessageLog
) -> list[float]:
    """Return each neighbour's mean temperature, which the parameter file holds in place of the log."""
    means_c = np.nanmean(np.hstack([period.neighbours_c for period in periods]), axis=1).round(2).tolist()
    for index, (column, mean_c) in enumerate(zip(columns, means_c, strict=True)):
        messages.note(
            f"neighbours[{index}] is {quote(column)}. Its temp_c is written as the log's mean, {mean_c:g} °C; "
            "a profile or a building can take its place."
        )
    return means_c


def _fit_each_label(
    periods_by_label: Mapping[str, list[Period]], ground_temp_c: float | None
) -> dict[str, Estimate]:
    return {label: estimate_parameters(periods, ground_temp_c) for label, periods in periods_by_label.items()}


def _best_label(estimates: Mapping[str, Estimate]) -> str:
    """Return the label to use. Of the two, `"end"` is chosen only if it fits far better."""
    if len(estimates) == 1:
        return next(iter(estimates))
    max_ratio = 0.95 if estimates["end"].has_white_residuals else 0.5
    return "end" if estimates["end"].rmse_k < max_ratio * estimates["start"].rmse_k else "start"


def _report_ambiguous_label(label: str, estimates: Mapping[str, Estimate], messages: MessageLog) -> None:
    """Warn if the label was a guess, and the other one fits about as well or better."""
    chosen = estimates[label]
    for other_label, other in estimates.items():
        if other_label == label or other.rmse_k > _SIMILAR_RMSE_RATIO * chosen.rmse_k:
            continue
        comparison = "better" if other.rmse_k < 0.95 * chosen.rmse_k else "about as well"
        messages.warn(
            f"Times are taken to mark the {label} of their interval, but --label {other_label} fits {comparison}: "
            f"{other.rmse_k:.3f} against {chosen.rmse_k:.3f} K RMS, with c_air_kwh_per_k "
            f"{other.params['c_air_kwh_per_k']:.3g} against {chosen.params['c_air_kwh_per_k']:.3g}. "
            "Give --label as the logger does it."
        )


def _warm_up_rows(period: Period, warm_up_s: float) -> int:
    return min(round(warm_up_s / period.step_s), len(period) // 5)


def _training_lengths(periods: Sequence[Period], hold_out: float) -> list[int]:
    """Return how many rows of each period come before the held-out fraction at the end of all periods."""
    lengths = np.array([len(period) for period in periods])
    preceding_rows = np.cumsum(lengths) - lengths
    return np.clip(int(lengths.sum() * (1 - hold_out)) - preceding_rows, 0, lengths).tolist()


def _hold_out_validation(
    periods_by_label: Mapping[str, list[Period]], hold_out: float, ground_temp_c: float | None
) -> SimulatedLog:
    """Fit again without the last fraction of the rows, and simulate those."""
    training = {}
    for label, periods in periods_by_label.items():
        lengths = _training_lengths(periods, hold_out)
        training[label] = [
            period[:length] for period, length in zip(periods, lengths, strict=True) if length > 3
        ]
    estimates = _fit_each_label(training, ground_temp_c)
    label = _best_label(estimates)
    estimate = estimates[label]
    periods = periods_by_label[label]
    starts = [
        length or _warm_up_rows(period, _VALIDATION_WARM_UP_S)
        for period, length in zip(periods, _training_lengths(periods, hold_out), strict=True)
    ]
    title = f"Held out: the last {100 * hold_out:g} %, free run"
    return _free_run(title, RcModel(estimate.params), periods, starts, estimate.rmse_k, is_validation=True)


def _free_run(
    title: str,
    model: RcModel,
    periods: Sequence[Period],
    starts: Sequence[int],
    noise_k: float,
    is_validation: bool,
) -> SimulatedLog:
    """Simulate each period from its first room reading at or after its start row, with NaN between periods."""
    segments = []
    for period, start in zip(periods, starts, strict=True):
        readings = np.flatnonzero(~np.isnan(period.room_c[start:]))
        if len(readings):
            room_c = model.free_run(period, start + int(readings[0]), max(noise_k, MIN_NOISE_K))
        else:
            room_c = np.full(len(period), np.nan)
        segments.append(np.array([period.time_s, period.room_c, room_c]))
        segments.append(np.array([[period.time_s[-1]], [np.nan], [np.nan]]))
    time_s, measured_c, modelled_c = np.hstack(segments)
    # The first row of a free run is the measurement itself, so it is not scored.
    scored = ~np.isnan(modelled_c + np.roll(modelled_c, 1))
    return SimulatedLog(title, time_s - time_s.min(), measured_c, modelled_c, scored, is_validation)


def _format_estimates(params: Mapping[str, float], estimate: Estimate, model: RcModel) -> dict[str, str]:
    estimates = {key: format_estimate(params[key], error) for key, error in estimate.standard_errors.items()}
    estimates["heat loss coefficient, W/K"] = format_estimate(
        heat_loss_w_per_k(params), estimate.heat_loss_error_w_per_k
    )
    estimates["time constants, h"] = " and ".join(
        f"{round_significant(hours, 3):g}" for hours in model.time_constants_h()
    )
    return estimates


def _identifiability_warnings(
    estimate: Estimate, periods: Sequence[Period], model: RcModel, has_irradiance: bool
) -> Iterator[str]:
    """Yield a warning for each parameter that the data leave uncertain, and for a poor fit."""
    params = estimate.params
    if not any(period.has_heat for period in periods):
        yield (
            "The heat is always 0, so the data cannot identify any parameter, only their ratios. "
            "Give days with heating."
        )
        return
    if not has_irradiance:
        yield "No column gives the irradiance, so the data cannot identify solar_aperture_m2. Name one with --sun."
    elif "solar_aperture_m2" not in params:
        yield "The irradiance is always 0, so the data cannot identify solar_aperture_m2. Give sunny days."

    # A parameter near 0 counts as identified if its error would hardly change the room temperature.
    loss_w_per_k = heat_loss_w_per_k(params)
    mean_ghi_w_per_m2 = float(np.nanmean(np.concatenate([period.ghi_w_per_m2 for period in periods])))
    neighbour_keys = [neighbour_key(index) for index in range(len(periods[0].neighbours_c))]
    excitations = _REQUIRED_EXCITATION | dict.fromkeys(neighbour_keys, _NEIGHBOUR_EXCITATION)
    min_scales = dict.fromkeys([*_ENVELOPE_CONDUCTANCES, *neighbour_keys], loss_w_per_k / 4)
    min_scales["solar_aperture_m2"] = 0.5 * loss_w_per_k / max(mean_ghi_w_per_m2, 1.0)
    for key, excitation in excitations.items():
        if key not in params:
            continue
        error = estimate.standard_errors[key]
        if error > MAX_RELATIVE_STANDARD_ERROR * max(abs(params[key]), min_scales.get(key, 0)):
            yield f"The data cannot identify {key}: {format_estimate(params[key], error)}. Give {excitation}."

    slow_time_constant_h = model.time_constants_h()[-1]
    covered_h = sum(len(period) * period.step_s for period in periods) / 3600
    if covered_h < slow_time_constant_h:
        yield (
            f"The data cover {covered_h:.0f} h, less than the slow time constant of {slow_time_constant_h:.0f} h. "
            "Give more days."
        )
    room_c = np.concatenate([period.room_c for period in periods])
    if estimate.rmse_k > max(0.7 * np.nanstd(room_c), 0.5):
        yield (
            f"The model explains little of the room temperature: its error is {estimate.rmse_k:.2g} K RMS. "
            "Check that the heat is all that warms the room, and the columns and their units."
        )
