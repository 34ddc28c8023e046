"""The HPPC fit: from a cell's test logs to its parameters, their standard errors, and identifiability warnings."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gridbed.fitting.battery.log import QUANTITIES, CellLog, read_cell_log
from gridbed.fitting.battery.regression import OCV_KNOTS, RESISTANCE_KNOTS, CellRegression, Solution
from gridbed.fitting.battery.samples import Samples, build_samples
from gridbed.fitting.battery.soc_alignment import (
    AlignedTests,
    HppcTest,
    align_tests,
    check_same_cell,
    find_slow_discharge,
    step_resistance_ohm,
)
from gridbed.fitting.battery.validation import (
    select_hold_out,
    simulate_hold_out,
    simulate_training_data,
    simulate_validation_log,
)
from gridbed.fitting.measurements import ReadOptions
from gridbed.fitting.result import (
    MAX_RELATIVE_STANDARD_ERROR,
    FitResult,
    OutputFormat,
    SimulatedLog,
    format_estimate,
    round_significant,
)
from plant_models.electrical.cell import CellParams, RcPair, TemperatureTables

_OUTPUT = OutputFormat(label="Voltage", unit="V", error_unit="mV", error_factor=1000, decimals=1)
_TEMPERATURE_KEYS = {"temp_c", "temperatures"}
_SAME_TEMPERATURE_K = 4
_MAX_RELATIVE_RMSE = 0.01
"""A larger error on the training data, as a fraction of the mean OCV, gets a warning."""
_REJECTED_RELATIVE_RMSE = 0.03
_MAX_RESISTANCE_RATIO = 3


def fit_battery(
    files: Sequence[Path],
    validate: Sequence[Path] = (),
    options: ReadOptions | None = None,
    hold_out: float = 0.3,
    pairs: int | None = None,
    capacity_ah: float | None = None,
) -> FitResult:
    """Fit a Thevenin cell to the logs of a slow discharge and an HPPC pulse test.

    The parameters are fitted to all of `files`. For hold-out validation, a second fit omits the fraction
    `hold_out` of the pulses and is scored on those. The `validate` files are only simulated. `pairs`, the
    number of RC pairs, and `capacity_ah` are estimated unless they are specified. Pulse tests at several
    temperatures give a set of tables for each.
    """
    options = options or ReadOptions()
    options.check_units(QUANTITIES)
    logs = [read_cell_log(path, options) for path in files]
    # A canonical order makes the result independent of the order of the arguments.
    logs.sort(key=lambda log: (len(log), log.time_s[-1]))
    validation_logs = [read_cell_log(path, options) for path in validate]
    all_logs = logs + validation_logs
    check_same_cell(all_logs)
    logs, *other_temperatures = _group_by_temperature(logs)
    tests = align_tests(logs, capacity_ah)

    regression = CellRegression(build_samples(tests), tests.step_resistance_ohm)
    solution = regression.fit(pairs)
    cell = _cell_params(solution, tests.capacity_ah, logs)

    training = list(simulate_training_data(cell, tests))
    if other_temperatures:
        tables = []
        for group in other_temperatures:
            other = _fit_other_temperature(group, tests, solution)
            tables.append(other.tables)
            training += other.simulations
        temp_c = _mean_temp_c([test.log for test in tests.hppc_tests] or logs)
        cell = cell.model_copy(update={"temp_c": temp_c, "temperatures": tables})

    fit = FitResult(
        "cell", _OUTPUT, cell.model_dump(exclude=None if cell.temperatures else _TEMPERATURE_KEYS)
    )
    for log in all_logs:
        fit.add_file_messages(log.path, log.messages)
    fit.set_simulations(
        [
            *_hold_out_validation(tests, solution, hold_out, logs),
            *(simulate_validation_log(cell, log) for log in validation_logs),
            *training,
        ]
    )
    for simulation in fit.simulations:
        if not simulation.is_validation and simulation.rmse > _MAX_RELATIVE_RMSE * np.mean(cell.ocv_v):
            fit.messages.warn(
                f"The model's error is {_OUTPUT.format_error(simulation.rmse)} RMS even on the data of the fit. "
                "Check the columns and their units, and that all tests are of one cell. Tests at several "
                "temperatures need a temperature column."
            )
    _reject_if_inaccurate(fit, cell, logs)
    _add_estimates(fit, cell, solution, regression)
    for warning in _coverage_warnings(tests, solution, regression.samples, capacity_ah is not None):
        fit.messages.warn(warning)
    return fit


def _reject_if_inaccurate(fit: FitResult, cell: CellParams, logs: Sequence[CellLog]) -> None:
    """Reject a fit whose error is large on any log, and name the files that contradict each other, if any do."""
    worst = max(fit.simulations, key=lambda simulation: simulation.rmse, default=None)
    if worst is None or worst.rmse <= _REJECTED_RELATIVE_RMSE * np.mean(cell.ocv_v):
        return
    milliohms = {log.path.name: 1000 * ohm for log in logs if (ohm := step_resistance_ohm(log))}
    cause = (
        "Check the columns and their units, and that all files are of one cell. "
        "For another temperature, add a pulse test at it, with a temperature column."
    )
    if milliohms:
        low = min(milliohms, key=milliohms.__getitem__)
        high = max(milliohms, key=milliohms.__getitem__)
        if milliohms[high] > _MAX_RESISTANCE_RATIO * milliohms[low]:
            cause = (
                f"The files contradict each other: at a current step, {high} shows {milliohms[high]:.3g} mΩ and "
                f"{low} {milliohms[low]:.3g} mΩ. One may include the leads' resistance, or be of another cell or "
                "temperature. Fit without it."
            )
    fit.reject(f'The error is {_OUTPUT.format_error(worst.rmse)} RMS in "{worst.title}". {cause}')


def _group_by_temperature(logs: list[CellLog]) -> list[list[CellLog]]:
    """Return the logs by temperature. The first group has the slow discharge, or else is nearest 25 °C."""
    slow = find_slow_discharge(logs)
    pulse_logs = [log for log in logs if not slow or log is not slow.log]
    if len(pulse_logs) < 2 or any(log.temp_c is None for log in pulse_logs):
        return [logs]
    groups: list[list[CellLog]] = []
    for log in sorted(pulse_logs, key=lambda log: _mean_temp_c([log])):
        if not groups or _mean_temp_c([log]) > _mean_temp_c(groups[-1]) + _SAME_TEMPERATURE_K:
            groups.append([])
        groups[-1].append(log)
    main_temp_c = _mean_temp_c([slow.log]) if slow and slow.log.temp_c is not None else 25.0
    main = min(groups, key=lambda group: abs(_mean_temp_c(group) - main_temp_c))
    others = [group for group in groups if group is not main]
    return [[log for log in logs if not any(log in group for group in others)], *others]


def _mean_temp_c(logs: Sequence[CellLog]) -> float:
    """Return the cell's mean temperature under load, to 0.1 K."""
    temps_c = np.concatenate([log.temp_c[~log.resting] for log in logs if log.temp_c is not None])
    return round(float(temps_c.mean()), 1)


class _TemperatureFit(NamedTuple):
    tables: TemperatureTables
    simulations: list[SimulatedLog]


def _fit_other_temperature(
    logs: list[CellLog], main: AlignedTests, main_solution: Solution
) -> _TemperatureFit:
    """Fit the pulse tests at another temperature, with the main fit's capacity and time constants.

    Shared time constants make each pair the same process at every temperature, so that it can be interpolated.
    """
    slow = main.slow_discharge
    # The slow discharge gives the shape of the OCV between the rests, unless it has pulses of its own.
    shared = [slow.log] if slow and all(test.log is not slow.log for test in main.hppc_tests) else []
    tests = align_tests([*shared, *logs], main.capacity_ah)
    regression = CellRegression(build_samples(tests), tests.step_resistance_ohm)
    cell = _cell_params(regression.fit_resistances(main_solution.tau_s), tests.capacity_ah, [*shared, *logs])
    tables = TemperatureTables(temp_c=_mean_temp_c(logs), ocv_v=cell.ocv_v, r0_ohm=cell.r0_ohm, rc=cell.rc)
    # The slow discharge comes last, and is scored with the main fit.
    pulse_simulations = islice(simulate_training_data(cell, tests), len(tests.hppc_tests))
    return _TemperatureFit(tables, list(pulse_simulations))


def _cell_params(solution: Solution, capacity_ah: float, logs: Sequence[CellLog]) -> CellParams:
    """Return a solution as rounded tables on one SOC grid, with the voltage limits that the logs show."""
    r0_ohm, *pair_resistances_ohm = (
        [round_significant(max(ohm, 0.0)) for ohm in np.interp(OCV_KNOTS, RESISTANCE_KNOTS, table)]
        for table in solution.resistance_ohm
    )
    lowest_v = min(log.voltage_v.min() for log in logs)
    highest_v = max(log.voltage_v.max() for log in logs)
    # Below the tested SOC the curve is extrapolated linearly, which must not take it to zero.
    ocv_v = [round_significant(max(voltage_v, 0.9 * lowest_v), 5) for voltage_v in solution.ocv_v]
    return CellParams(
        capacity_ah=round_significant(capacity_ah, 5),
        soc=[round_significant(soc) for soc in OCV_KNOTS],
        ocv_v=ocv_v,
        r0_ohm=r0_ohm,
        rc=[
            RcPair(r_ohm=r_ohm, tau_s=round_significant(tau_s))
            for r_ohm, tau_s in zip(pair_resistances_ohm, solution.tau_s, strict=True)
        ],
        # Rounded outward to 10 mV, and at least 0.5 % either side of the full cell's OCV, so never equal.
        min_voltage_v=float(np.floor(min(lowest_v, 0.995 * ocv_v[-1]) * 100 + 0.1) / 100),
        # A cell that was only discharged in the tests must still be able to charge fully.
        max_voltage_v=float(np.ceil(max(highest_v, 1.005 * ocv_v[-1]) * 100) / 100),
    )


def _hold_out_validation(
    tests: AlignedTests, solution: Solution, fraction: float, logs: Sequence[CellLog]
) -> list[SimulatedLog]:
    """Fit again without a fraction of the pulses, and simulate those."""
    held_out = [select_hold_out(test, fraction) for test in tests.hppc_tests]
    if not any(mask.any() for mask in held_out):
        return []
    regression = CellRegression(build_samples(tests, held_out), tests.step_resistance_ohm)
    cell = _cell_params(regression.fit_from(solution.tau_s), tests.capacity_ah, logs)
    return list(simulate_hold_out(cell, tests, held_out))


def _add_estimates(fit: FitResult, cell: CellParams, solution: Solution, regression: CellRegression) -> None:
    """Add each parameter with its standard error, and a warning for those that are poorly identified."""
    fit.estimates["capacity_ah"] = f"{cell.capacity_ah:g}"
    fit.estimates["ocv_v"] = f"{cell.ocv_v[0]:.3f} to {cell.ocv_v[-1]:.3f}"
    fit.estimates["min_voltage_v, max_voltage_v"] = f"{cell.min_voltage_v:g}, {cell.max_voltage_v:g}"

    if cell.temperatures:
        others = ", ".join(f"{tables.temp_c:g}" for tables in cell.temperatures)
        fit.estimates["temp_c"] = f"{cell.temp_c:g}, for the values here; more tables at {others}"

    errors = regression.standard_errors(solution)
    r0_ohm, *pair_resistances_ohm = regression.mean_resistances_ohm(solution)
    r0_error_ohm, *pair_errors_ohm = errors.resistance_ohm
    remedy = "Give a pulse test with longer pulses and rests"
    fit.estimates["r0_ohm"] = f"{format_estimate(r0_ohm, r0_error_ohm)}, mean over SOC"
    if r0_error_ohm > MAX_RELATIVE_STANDARD_ERROR * r0_ohm:
        fit.messages.warn(f"The data cannot identify r0_ohm. {remedy}.")

    pairs = zip(pair_resistances_ohm, pair_errors_ohm, solution.tau_s, errors.log_tau, strict=True)
    for index, (r_ohm, r_error_ohm, tau_s, tau_relative_error) in enumerate(pairs):
        r_key = f"rc[{index}].r_ohm"
        tau_key = f"rc[{index}].tau_s"
        fit.estimates[r_key] = f"{format_estimate(r_ohm, r_error_ohm)}, mean over SOC"
        fit.estimates[tau_key] = format_estimate(tau_s, tau_s * tau_relative_error)
        uncertain = []
        if r_error_ohm > MAX_RELATIVE_STANDARD_ERROR * r_ohm:
            uncertain.append(r_key)
        if tau_relative_error > MAX_RELATIVE_STANDARD_ERROR or tau_s > 0.95 * regression.max_tau_s:
            uncertain.append(tau_key)
        if uncertain:
            fit.messages.warn(
                f"The data cannot identify {' or '.join(uncertain)}. {remedy}, or fewer --pairs."
            )


def _coverage_warnings(
    tests: AlignedTests, solution: Solution, samples: Samples, is_capacity_known: bool
) -> Iterator[str]:
    """Yield a warning for each test that is missing or incomplete, and for tests that disagree."""
    if not tests.slow_discharge:
        capacity = (
            "" if is_capacity_known else "capacity_ah, which is only the charge that the tests drew, or "
        )
        yield (
            f"With no slow discharge, the data cannot identify {capacity}ocv_v between the rests. "
            "Add a discharge from full to empty that takes 3 h or more."
        )
    min_soc = samples.soc.min()
    if min_soc > 0.1:
        yield f"No test goes below SOC {min_soc:.2f}, so the data cannot identify ocv_v there. Discharge further."
    if not tests.hppc_tests:
        yield "With no pulse test, the data cannot identify r0_ohm or rc, and ocv_v is too low. Add one."
        return
    yield from _hppc_warnings(tests.hppc_tests)

    if abs(tests.capacity_ah / tests.slow_capacity_ah - 1) > 0.01:
        yield (
            f"The slow discharge drew {tests.slow_capacity_ah:.4g} Ah, but the rests of the pulse test fit a cell "
            f"of {tests.capacity_ah:.4g} Ah, which is written. Add --capacity-ah to choose."
        )
    offsets_v = np.abs(solution.slow_offset_v)
    if offsets_v.max() > 0.01 * solution.ocv_v.mean():
        yield (
            f"The slow discharge and the pulse test differ by {1000 * offsets_v.max():.0f} mV near SOC "
            f"{RESISTANCE_KNOTS[offsets_v.argmax()]:g}, as from ageing or hysteresis. "
            "ocv_v follows the pulse test's rests."
        )


def _hppc_warnings(tests: Sequence[HppcTest]) -> Iterator[str]:
    """Yield warnings about the SOC range and the logging rate of the pulses."""
    soc = np.concatenate([test.soc[test.included & ~test.log.resting] for test in tests])
    if not len(soc):
        return
    soc_range = f"{soc.min():.2f} to {soc.max():.2f}"
    if soc.min() > 0.2 or soc.max() < 0.8:
        yield (
            f"The pulses cover SOC {soc_range}. Beyond that the data cannot identify "
            "r0_ohm or rc, which are held constant. Add pulses there."
        )
    if soc.min() < -0.05 or soc.max() > 1.05:
        yield f"The pulses run from SOC {soc_range}. Check the currents and their units."
    intervals_s = np.concatenate([test.log.interval_s[test.included & ~test.log.resting] for test in tests])
    resolution_s = np.quantile(intervals_s, 0.1)
    if resolution_s > 5:
        yield (
            f"The pulses are logged every {resolution_s:.0f} s, so the data cannot identify r0_ohm: "
            "it includes all faster dynamics. Log every second or less."
        )
