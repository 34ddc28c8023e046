"""What the MPC learns from weeks of history, that it learns from nothing else, and that a run folder keeps it."""

import numpy as np
import pandas as pd
import pytest

import gridbed
from sim.engine.controller_runner import create_forecaster
from tests.controllers.cases import HOURLY, daily, from_file, load, pv, sunny_day
from tests.scenarios import BATTERY, BUILDING, run, scenario

PERSISTENCE = HOURLY | {"controller.forecast": "persistence"}
LOAD_KW = "house.power_kw"
DAYS_BEFORE = 42
FIRST_DAY = pd.Timestamp("2025-01-15") - pd.Timedelta(days=DAYS_BEFORE)
"""The default run starts on a Wednesday."""
HOURS = pd.date_range(FIRST_DAY, periods=24 * (DAYS_BEFORE + 9), freq="1h")
START = 24 * DAYS_BEFORE


def load_forecaster(folder, values, settings=None):
    profile = from_file(folder, "load", values, "kW", FIRST_DAY)
    return create_forecaster(
        scenario({"house": load(profile)}, PERSISTENCE | {"time.duration": "7d"} | (settings or {}))
    )


def test_an_offices_weekend_and_monday_are_foreseen(tmp_path):
    office_kw = np.where((HOURS.day_of_week < 5) & (HOURS.hour >= 8) & (HOURS.hour < 17), 10.0, 2.0)
    forecaster = load_forecaster(tmp_path, office_kw)
    for saturday_or_monday in (72, 120):
        actual = office_kw[START + saturday_or_monday :][:24]
        assert np.abs(forecaster.forecast_arrays(saturday_or_monday)[LOAD_KW] - actual).max() == 8
        np.testing.assert_allclose(
            forecaster.corrected_forecast(saturday_or_monday).values[LOAD_KW], actual, atol=0.5
        )


def test_white_noise_is_averaged_out_and_becomes_the_spread(tmp_path):
    forecaster = load_forecaster(tmp_path, 3 + np.random.default_rng(0).normal(0, 0.5, len(HOURS)))
    assert np.std(forecaster.corrected_forecast(0).values[LOAD_KW] - 3) < 0.15
    errors = forecaster.past_errors(0)[LOAD_KW]
    assert errors.shape == (28, 24)
    assert errors.std() == pytest.approx(0.5, rel=0.1)


def test_past_errors_can_be_limited_to_some_inputs(tmp_path):
    forecaster = load_forecaster(tmp_path, 3 + np.random.default_rng(0).normal(0, 0.5, len(HOURS)))
    np.testing.assert_equal(forecaster.past_errors(0, frozenset([LOAD_KW])), forecaster.past_errors(0))
    assert forecaster.past_errors(0, frozenset(["roof.available_kw"])) == {}


def test_the_decay_of_an_error_is_that_of_the_process(tmp_path):
    noise = np.random.default_rng(1).normal(0, 0.2, len(HOURS))
    process = np.zeros(len(HOURS))
    for hour in range(1, len(HOURS)):
        process[hour] = 0.9 * process[hour - 1] + noise[hour]
    bumped = process + (np.arange(len(HOURS)) == START + 4)
    plain, raised = (
        load_forecaster(tmp_path, 5 + values).corrected_forecast(5).values[LOAD_KW]
        for values in (process, bumped)
    )
    # The default gains, with a time constant of 1 h, would give 0.61 and 0.22.
    np.testing.assert_allclose((raised - plain)[:2], [0.9, 0.81], atol=0.15)


def test_a_cloudy_morning_scales_the_clear_sky_shape_and_leaves_the_night_dark(tmp_path):
    clearness = np.random.default_rng(2).uniform(0.3, 1, len(HOURS) // 24)
    clearness[DAYS_BEFORE] = 0.3
    sun = from_file(tmp_path, "sun", np.outer(clearness, sunny_day(5)).ravel(), "kW", FIRST_DAY)
    forecaster = create_forecaster(scenario({"roof": pv(sun)}, PERSISTENCE))
    forecast = forecaster.corrected_forecast(10).values["roof.available_kw"]
    np.testing.assert_allclose(forecast[:5] / sunny_day(5)[10:15], 0.3, atol=0.1)
    assert not forecast[9:19].any()


def test_a_daily_load_follows_the_wall_clock_across_a_clock_change():
    settings = HOURLY | {
        "site.timezone": "Europe/Helsinki",
        "time.start": "2025-03-29",
        "time.duration": "3d",
    }
    learned, perfect = (
        create_forecaster(
            scenario({"house": load(daily(range(24)))}, settings | {"controller.forecast": kind})
        )
        for kind in ("persistence", "perfect")
    )
    for index in (12, 30, 50):
        np.testing.assert_equal(learned.corrected_forecast(index).values, perfect.forecast_arrays(index))


@pytest.mark.parametrize(("step", "interval"), [("1min", "7min"), ("10s", "10s"), ("1h", "2d")])
def test_a_constant_load_is_learned_at_any_control_interval(step, interval):
    horizon = "4d" if interval == "2d" else "1h"
    settings = {
        "time.step": step,
        "time.duration": horizon,
        "controller.interval": interval,
        "controller.horizon": horizon,
    }
    forecaster = create_forecaster(scenario({"house": load(2.0)}, PERSISTENCE | settings))
    assert set(forecaster.corrected_forecast(1).values[LOAD_KW]) == {2}
    assert not forecaster.past_errors(1)[LOAD_KW].any()


def test_history_reaches_across_a_gap_and_leaves_the_plain_forecast_alone(tmp_path):
    values = np.where(np.arange(len(HOURS)) < START - 24, 3.0, 1.0)
    values[START - 60 : START - 30] = np.nan
    with_history = load_forecaster(tmp_path, values, {"controller.horizon": "48h"})
    assert with_history.corrected_forecast(0).values[LOAD_KW][-1] > 1.5
    assert len(with_history.past_errors(0)[LOAD_KW]) == 28
    assert set(with_history.forecast_arrays(0)[LOAD_KW]) == {1}


def test_the_history_of_pv_and_air_equals_an_earlier_runs_inputs():
    devices = {"roof": {"type": "pv", "peak_kw": 6}, "building": BUILDING}
    settings = PERSISTENCE | {"site": {"weather": "builtin"}}
    history = scenario(devices, settings).inputs.history
    earlier = scenario(devices, settings | {"time.start": "2024-12-31", "time.duration": "2d"})
    edges = earlier.timeline.step_edges()
    for key in ("roof.available_kw", "site.outdoor_temp_c"):
        np.testing.assert_allclose(
            history[key].means(edges), earlier.inputs.plant[key].means(edges), atol=1e-9
        )


def test_a_controllers_model_learns_from_its_own_history():
    case = scenario({"house": load(1.0)}, PERSISTENCE | {"controller.model": {"devices.house.power_kw": 3.0}})
    for variant, expected_kw in ((case, 3), (case.nominal(), 3), (case.with_exact_model(), 1)):
        assert set(variant.controller_history[LOAD_KW].values) == {expected_kw}


def test_a_users_forecast_gets_its_spread_from_the_run_so_far():
    settings = HOURLY | {"time.duration": "3d", "controller.forecasts": {LOAD_KW: 0.25}}
    forecaster = create_forecaster(scenario({"house": load(1.0)}, settings))
    assert forecaster.past_errors(23)[LOAD_KW].shape == (0, 24)
    np.testing.assert_equal(forecaster.past_errors(50)[LOAD_KW], np.full((2, 24), 0.75))


def uncertain_site(folder, from_hour=0, factor=1.0):
    """Return a site with every margin, whose inputs are scaled from an hour of the run on."""
    rng = np.random.default_rng(3)
    scale = np.where(np.arange(len(HOURS)) >= START + from_hour, factor, 1.0)
    sun_kw = np.outer(rng.uniform(0.2, 1, len(HOURS) // 24), sunny_day(2)).ravel()
    devices = {
        "house": load(from_file(folder, "load", rng.lognormal(0, 0.6, len(HOURS)) * scale, "kW", FIRST_DAY)),
        "roof": pv(from_file(folder, "sun", sun_kw * scale, "kW", FIRST_DAY)),
        "battery": BATTERY,
    }
    grid = {
        "import_price": daily([0.1] * 6 + [0.3]),
        "import_limit_kw": 4,
        "export_limit_kw": 0,
        "demand_charge_per_kw": 50,
    }
    return devices, PERSISTENCE | {"grid": grid, "controller.type": "mpc", "time.duration": "28h"}


@pytest.mark.parametrize("moment", [9, 24])
def test_no_future_leaks_into_the_learned_forecast_or_its_margins(tmp_path, moment):
    before, after = (
        run(*uncertain_site(tmp_path, moment, factor)).timeseries.filter(regex="setpoint|mode|limit_kw|meter")
        for factor in (1, 2)
    )
    pd.testing.assert_frame_equal(before[: moment + 1], after[: moment + 1], check_exact=True)
    assert not before.equals(after)


def test_a_run_folder_keeps_the_history_so_that_the_mpc_repeats_without_the_files(tmp_path):
    original = gridbed.run(scenario(*uncertain_site(tmp_path)), out=tmp_path / "run")
    for path in tmp_path.glob("*.csv"):
        path.unlink()
    stored = gridbed.open_run(tmp_path / "run").scenario
    assert stored.inputs.history.keys() == {LOAD_KW, "roof.available_kw"}
    pd.testing.assert_frame_equal(gridbed.run(stored).timeseries, original.timeseries, check_exact=True)
