"""Each type of check, on runs whose every value is known."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridbed.studies.suite.checks import CHECK_TYPES
from gridbed.studies.suite.checks.base import CheckContext
from gridbed.studies.suite.checks.oscillation import find_reversals
from sim.config.diagnostics import Diagnostics
from sim.errors import InputError
from sim.runner import RunOptions, run_offline
from tests.gridbed.studies.suite.helpers import HOUSE, LOSSLESS, METER
from tests.scenarios import scenario

FAULTS = [
    {"type": "sensor_noise", "signal": "house.power_kw", "std": 0, "start": start, "duration": "5min"}
    for start in ("00:20", "00:40")
]
RESPONSE = {"type": "response", "signal": "grid.power_kw", "max": 2}


def hour(overrides=None):
    keys = {"time.duration": "1h", "time.step": "1min", "controller.interval": "10min", "faults": FAULTS}
    return scenario({"house": HOUSE, "battery": LOSSLESS}, keys | (overrides or {}))


@pytest.fixture(scope="module")
def idle():
    return run_offline(hour())


@pytest.fixture(scope="module")
def charging():
    """At 3 kW into 10 kWh, SOC rises from 0.5 by 0.005 a minute."""
    return run_offline(
        hour({"controller.type": "schedule", "controller.setpoints": {"battery.setpoint_kw": -3}})
    )


def evaluate(run, table, folder=Path()):
    diagnostics = Diagnostics("suite")
    check_type = CHECK_TYPES[table["type"]]
    params = diagnostics.validate(check_type.Params, table, [])
    diagnostics.raise_errors()
    check = check_type(
        params,
        CheckContext(run.scenario, lambda kind: hour({"controller.type": kind}), folder, [], diagnostics),
    )
    diagnostics.raise_errors()
    return check.evaluate(run)


def marked_minutes(finding):
    return [pd.Timestamp(ns).minute for ns in finding.marks.values()]


@pytest.mark.parametrize(
    ("keys", "status"),
    [
        ({"kpi": "peak_import_kw", "max": 6}, "pass"),
        ({"kpi": "peak_import_kw", "max": 5.999}, "fail"),
        ({"kpi": "import_kwh", "min": 2.08, "max": 2.09}, "pass"),  # (47 + 13 × 6) / 60
        ({"kpi": "import_kwh", "min": 2.09}, "fail"),
        ({"kpi": "oem", "min": 0}, "error"),  # nothing is generated
    ],
)
def test_a_kpi(idle, keys, status):
    assert evaluate(idle, {"type": "kpi"} | keys).status == status


@pytest.mark.parametrize(
    ("keys", "status", "at"),
    [
        ({"min": 1, "max": 6}, "pass", []),
        ({"max": 5.99}, "fail", [20]),
        ({"max": 5.5, "tolerance": 0.5}, "pass", []),
        ({"min": 1.01}, "fail", [0]),
        ({"max": 2, "grace": "10min"}, "pass", []),
        ({"max": 2, "grace": "599s"}, "fail", [20]),
        ({"max": 2, "end": "00:20"}, "pass", []),
        ({"max": 2, "end": "00:20:01"}, "fail", [20]),
        ({"max": 2, "start": "30min", "duration": "10min"}, "pass", []),
        ({"max": 2, "start": "30min"}, "fail", [40]),
        ({"min": "house.power_kw", "max": "house.power_kw"}, "pass", []),
        ({"max": "battery.power_kw", "tolerance": 1}, "fail", [20]),
        ({"min": 6, "when": {"signal": "house.power_kw", "min": 2}}, "pass", []),
        ({"min": 7, "when": {"signal": "house.power_kw", "min": 2}}, "fail", [20]),
        ({"max": 2, "unless": {"signal": "house.power_kw", "min": 2}}, "pass", []),
        ({"max": 99, "when": {"signal": "house.power_kw", "min": 7}}, "error", []),
        ({"max": 99, "end": "00:20", "when": {"signal": "house.power_kw", "min": 2}}, "error", []),
    ],
)
def test_a_range(idle, keys, status, at):
    finding = evaluate(idle, METER | keys)
    assert (finding.status, marked_minutes(finding)) == (status, at)


def test_a_failure_says_when_how_long_and_how_far(idle):
    assert evaluate(idle, METER | {"max": 2}).detail == (
        "grid.power_kw is outside for 10min from 2025-01-15 00:20 UTC, and reaches 6 kW "
        "(allowed: at most 2); it fails 1 more time"
    )


def test_a_state_is_evaluated_at_its_steps_end_and_selects_at_its_start(charging):
    assert marked_minutes(evaluate(charging, {"type": "range", "signal": "battery.soc", "max": 0.552})) == [
        11
    ]
    first_step_only = {"max": 4, "when": {"signal": "battery.soc", "max": 0.5}}
    assert evaluate(charging, METER | first_step_only).detail == "4 to 4 kW in 1 step"


def test_a_setpoint_is_not_failed_for_its_registers_rounding():
    run = run_offline(
        hour({"controller.type": "schedule", "controller.setpoints": {"battery.setpoint_kw": 0.1}})
    )
    assert run.timeseries["battery.setpoint_kw"].max() > 0.1
    check = {"type": "range", "signal": "battery.setpoint_kw"}
    assert [evaluate(run, check | {"max": bound}).status for bound in (0.1, 0.09999)] == ["pass", "fail"]


@pytest.mark.parametrize(
    ("keys", "status", "message"),
    [
        ({"after": {"time": "00:22"}, "within": "8min"}, "pass", "8min at most, after 1 trigger"),
        ({"after": {"time": "00:22"}, "within": "479s"}, "fail", "takes 8min"),
        ({"after": {"time": "00:21:30"}, "within": "9min"}, "pass", "510s"),
        ({"after": {"fault_start": "sensor_noise"}, "within": "10min"}, "pass", "10min at most, after 2"),
        ({"after": {"fault_start": "sensor_noise"}, "within": "3min"}, "fail", "1 of 2 are late"),
        ({"after": {"fault_start": "sensor_noise"}, "within": "3min", "start": "00:30"}, "pass", "3min"),
        ({"after": {"fault_end": "sensor_noise"}, "within": "5min"}, "pass", "5min"),
        ({"after": {"event": "fault"}, "within": "10min"}, "pass", "after 4 triggers"),
        ({"after": {"signal": "house.power_kw", "min": 5}, "within": "9min"}, "fail", "00:20 UTC"),
        ({"after": {"time": "00:22"}, "within": "8min", "hold": "10min"}, "pass", "8min"),
        ({"after": {"time": "00:22"}, "within": "8min", "hold": "11min"}, "fail", "for only 10min; 11min"),
        ({"after": {"time": "00:22"}, "within": "7min", "hold": "11min"}, "fail", "takes 21min"),
        (
            {"after": {"time": "00:15"}, "within": "1min", "hold": "6min"},
            "fail",
            "0s, but holds for only 5min",
        ),
        ({"after": {"time": "00:22"}, "within": "5min", "max": 0}, "fail", "does not come"),
        ({"after": {"time": "00:50"}, "within": "11min", "max": 0}, "error", "the run ends before"),
        ({"after": {"time": "00:50"}, "within": "1min", "hold": "11min"}, "error", "the run ends before"),
        ({"after": {"event": "watchdog"}, "within": "1h"}, "error", "never came"),
        ({"after": {"signal": "house.power_kw", "min": 7}, "within": "1h"}, "error", "never came"),
    ],
)
def test_a_response(idle, keys, status, message):
    finding = evaluate(idle, RESPONSE | keys)
    assert finding.status == status
    assert message in finding.detail


def test_a_state_responds_at_its_steps_end(charging):
    check = {"type": "response", "after": {"time": "0s"}, "signal": "battery.soc", "min": 0.6}
    assert [evaluate(charging, check | {"within": t}).status for t in ("20min", "1199s")] == ["pass", "fail"]


def with_meter(run, values):
    return replace(run, table=run.timeseries.assign(**{"grid.power_kw": np.array(values, dtype=float)}))


@given(st.lists(st.sampled_from([0, 0, 9]), min_size=60, max_size=60), st.integers(1, 5), st.integers(1, 9))
def test_range_and_response_agree_with_a_substring_search(idle, values, short, long):
    run = with_meter(idle, values)
    text = "".join(map(str, values))
    in_range = evaluate(run, METER | {"max": 2, "grace": f"{short}min"})
    assert (in_range.status == "fail") == ("9" * (short + 1) in text)
    response = evaluate(
        run, RESPONSE | {"after": {"time": "10min"}, "within": f"{long}min", "hold": f"{short}min"}
    )
    assert (response.status == "pass") == ("0" * short in text[10 : 10 + long + short])


def test_a_value_of_nan_is_never_in_range(idle):
    assert evaluate(with_meter(idle, [np.nan] + [1] * 59), METER | {"max": 2}).status == "fail"


@pytest.mark.parametrize(
    ("keys", "status"),
    [
        ({"signal": "grid.power_kw", "tolerance": 3}, "pass"),
        ({"signal": "grid.power_kw", "tolerance": 2.99}, "fail"),
        ({"signal": "grid.power_kw", "tolerance": 0, "only": "below"}, "pass"),
        ({"signal": "battery.soc", "tolerance": 0.051, "end": "10min"}, "pass"),
        ({"signal": "battery.soc", "tolerance": 0.051, "end": "11min"}, "fail"),
        # 0.005 × √(61 × 121 / 6) is 0.1754
        ({"signal": "battery.soc", "tolerance": 0.176, "measure": "rms"}, "pass"),
        ({"signal": "battery.soc", "tolerance": 0.175, "measure": "rms"}, "fail"),
        ({"kpi": "import_kwh", "tolerance": 3.01}, "pass"),
        ({"kpi": "import_kwh", "tolerance": 2.99, "only": "above"}, "fail"),
        ({"kpi": "oem", "tolerance": 9}, "error"),
    ],
)
def test_a_reference_controller(charging, keys, status):
    assert evaluate(charging, {"type": "reference", "controller": "none"} | keys).status == status


def test_a_stored_reference_may_have_another_step_but_must_cover_the_window(charging, tmp_path):
    run_offline(hour({"time.step": "10min", "time.duration": "30min"}), options=RunOptions(tmp_path / "old"))
    check = {"type": "reference", "run": "old", "signal": "grid.power_kw", "tolerance": 1}
    assert "differs by 3 kW at most" in evaluate(charging, check | {"end": "30min"}, tmp_path).detail
    assert evaluate(charging, check | {"start": "1min", "end": "5min"}, tmp_path).status == "error"
    for uncovered in (check, {"type": "reference", "run": "old", "kpi": "cost", "tolerance": 1}):
        with pytest.raises(InputError, match="covers 2025-01-15 00:00 UTC to 2025-01-15 00:30 UTC"):
            evaluate(charging, uncovered, tmp_path)


# The meter is 4 kW above 2 kW for 10 minutes from 00:20, and for 3 from 00:40: 52 / 60 kWh.
@pytest.mark.parametrize(
    ("keys", "status", "at"),
    [
        ({"max_time_outside": "13min"}, "pass", []),
        ({"max_time_outside": "779s"}, "fail", [42]),
        ({"max_time_outside": "13min", "grace": "9min"}, "fail", [20]),
        ({"max_time_outside": "12min", "grace": "10min"}, "fail", [42]),
        ({"max_energy_outside_kwh": 52 / 60}, "pass", []),
        ({"max_energy_outside_kwh": 0.86}, "fail", [42]),
        ({"max_energy_outside_kwh": 0.65, "tolerance": 1}, "pass", []),
        ({"max_energy_outside_kwh": 0.21, "start": "30min"}, "pass", []),
        ({"max_energy_outside_kwh": 1.6, "min": 2}, "fail", [57]),
        ({"max_excursions": 2}, "pass", []),
        ({"max_excursions": 1}, "fail", [40]),
        ({"max_excursions": 0}, "fail", [20]),
    ],
)
def test_a_ranges_totals(idle, keys, status, at):
    finding = evaluate(idle, METER | {"max": 2} | keys)
    assert (finding.status, marked_minutes(finding)) == (status, at)


@given(st.lists(st.sampled_from([0, 0, 8]), min_size=60, max_size=60), st.integers(1, 25))
def test_totals_agree_with_counting(idle, values, limit):
    run = with_meter(idle, values)
    excursions = "".join(map(str, values)).replace("0", " ").split()
    for keys, figure in (
        ({"max_time_outside": f"{limit}min"}, values.count(8)),
        ({"max_energy_outside_kwh": limit / 10}, values.count(8)),
        ({"max_excursions": limit}, len(excursions)),
    ):
        assert evaluate(run, METER | {"max": 2} | keys).status == ("pass" if figure <= limit else "fail")


def test_no_energy_allowance_covers_nan(idle):
    check = METER | {"max": 2, "max_energy_outside_kwh": 5}
    assert evaluate(with_meter(idle, [np.nan] + [1] * 59), check).status == "fail"


PEAKS = {"signal": "house.power_kw", "min": 2}


@pytest.mark.parametrize(
    ("keys", "status"),
    [
        ({"when": PEAKS, "grace": "10min"}, "error"),
        ({"when": PEAKS, "grace": "9min"}, "pass"),
        ({"when": PEAKS, "grace": "10min", "max_time_outside": "12min"}, "pass"),
        ({"when": PEAKS, "max_time_outside": "13min"}, "error"),
        ({"when": PEAKS, "max_excursions": 7}, "error"),
        ({"when": PEAKS, "unless": PEAKS}, "error"),
        ({"when": PEAKS, "grace": "10min", "allow_vacuous": True}, "pass"),
    ],
)
def test_a_range_that_had_too_few_steps_to_fail_is_an_error(idle, keys, status):
    assert evaluate(idle, METER | {"max": 7} | keys).status == status


def test_auto_mode_meets_a_requirement_on_the_setpoint_and_no_other():
    run = run_offline(hour({"controller.type": "rule"}))
    check = {"type": "range", "max": 0, "unless": {"signal": "battery.mode", "min": 1}}
    assert evaluate(run, check | {"signal": "battery.setpoint_kw"}).status == "pass"
    assert evaluate(run, check | {"signal": "battery.power_kw"}).status == "error"


@pytest.mark.parametrize(
    ("keys", "status", "message"),
    [
        ({"settling_time": "21min"}, "pass", "settles in 21min at most"),
        ({"settling_time": "20min", "within": "8min"}, "fail", "settles in 21min; 20min is allowed"),
        ({"settling_time": "8min", "end": "00:40"}, "pass", "settles in 8min"),
        ({"settling_time": "8min", "end": "00:42"}, "fail", "has not settled by 2025-01-15 00:42"),
        ({"settling_time": "18min", "end": "00:40"}, "error", "too few steps"),
        ({"settling_time": "8min", "end": "00:30"}, "error", "too few steps"),
        ({"settling_time": "10min", "after": PEAKS}, "pass", "settles in 10min at most, after 2 triggers"),
    ],
)
def test_a_settling_time_runs_to_the_last_excursion(idle, keys, status, message):
    finding = evaluate(idle, RESPONSE | {"after": {"time": "00:22"}} | keys)
    assert finding.status == status
    assert message in finding.detail


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("damping", [0.3, 0.5, 0.8])
def test_overshoot_agrees_with_the_second_order_closed_form(idle, damping, sign):
    # The first peak comes 5 minutes after the step, at 1 + exp(−ζπ / √(1 − ζ²)).
    phase = np.pi * np.maximum(np.arange(60) - 10, 0) / 5
    ratio = damping / np.sqrt(1 - damping**2)
    run = with_meter(idle, sign * 5 * (1 - np.exp(-ratio * phase) * (np.cos(phase) + ratio * np.sin(phase))))
    expected = 5 * np.exp(-ratio * np.pi) - 0.05
    check = RESPONSE | {"min": sign * 5, "max": sign * 5, "tolerance": 0.05, "settling_time": "40min"}
    check["after"] = {"time": "10min"}
    assert evaluate(run, check | {"max_overshoot": expected + 1e-4}).status == "pass"
    finding = evaluate(run, check | {"max_overshoot": expected - 1e-4})
    assert (finding.status, marked_minutes(finding)) == ("fail", [10, 15])


def test_a_jump_across_the_whole_band_is_an_overshoot(idle):
    check = RESPONSE | {"min": 2, "max": 3, "after": {"time": "10min"}, "within": "5min", "max_overshoot": 1}
    assert "overshoots by 4 kW" in evaluate(with_meter(idle, [0] * 10 + [7] + [3] * 49), check).detail


OSCILLATION = {"type": "oscillation", "signal": "grid.power_kw"}


@pytest.mark.parametrize(
    ("keys", "status", "at"),
    [
        ({"swing": 5, "max_reversals": 3}, "pass", []),
        ({"swing": 5, "max_reversals": 2}, "fail", [40]),
        ({"swing": 5.01, "max_reversals": 0}, "pass", []),
        ({"swing": 1, "max_reversals": 0, "end": "25min"}, "pass", []),
        ({"swing": 1, "max_reversals": 58}, "error", []),
    ],
)
def test_an_oscillation(idle, keys, status, at):
    finding = evaluate(idle, OSCILLATION | keys)
    assert (finding.status, marked_minutes(finding)) == (status, at)


@given(st.lists(st.integers(0, 6), min_size=1, max_size=25), st.integers(1, 4))
def test_reversals_agree_with_the_longest_alternating_subsequence(values, swing):
    rises = [0] * len(values)
    falls = [0] * len(values)
    for later, value in enumerate(values):
        for earlier in range(later):
            if value - values[earlier] >= swing:
                rises[later] = max(rises[later], falls[earlier] + 1)
            if values[earlier] - value >= swing:
                falls[later] = max(falls[later], rises[earlier] + 1)
    assert len(find_reversals(np.array(values), swing)) == max(*rises, *falls, 1) - 1
