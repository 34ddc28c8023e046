"""The forecast methods, their causality, and the correction of persistence."""

import numpy as np
import pandas as pd
import pytest

from controllers.interface import Observation
from sim.engine.controller_runner import create_forecaster
from tests.controllers.cases import HOURLY, RecordingController, daily, from_file, load, pv, sunny_day
from tests.scenarios import BATTERY, BUILDING, HEATER, LOAD, run, scenario

PERSISTENCE = HOURLY | {"controller.forecast": "persistence"}
NOISY = HOURLY | {"controller.forecast": "noisy"}
LOAD_KW = "house.power_kw"


def build_forecaster(devices, settings):
    return create_forecaster(scenario(devices, settings))


def ramp_profile(folder, hours=96, start="2025-01-15"):
    return from_file(folder, "ramp_profile", 1 + np.arange(hours) / 100, "kW", start)


def test_the_forecast_covers_the_horizon_in_the_sites_time_zone():
    recorder = RecordingController()
    settings = HOURLY | {
        "site.timezone": "Europe/Helsinki",
        "time.duration": "3h",
        "controller.horizon": "4h",
    }
    run({"house": load(daily(range(24)))}, settings, recorder)
    last = recorder.observations[-1]
    assert last.time == last.forecast.index[0] == pd.Timestamp("2025-01-15 02:00+02:00")
    assert list(last.forecast) == ["grid.import_price", "grid.export_price", LOAD_KW]
    assert list(last.forecast[LOAD_KW]) == [2, 3, 4, 5]
    assert last.signals[LOAD_KW] == 1


def test_persistence_repeats_the_latest_day_and_before_that_the_latest_value(tmp_path):
    forecaster = build_forecaster(
        {"house": load(ramp_profile(tmp_path))},
        PERSISTENCE | {"time.duration": "48h", "controller.horizon": "48h"},
    )

    def forecast_hours(index):
        return list(np.round((Observation(index + 1, {}, forecaster).forecast[LOAD_KW] - 1) * 100))

    assert forecast_hours(30) == list(range(6, 30)) * 2
    assert forecast_hours(3) == ([2] * 21 + [0, 1, 2]) * 2


def write_weather(path, air_c, ghi, start):
    times = pd.date_range(start, periods=len(ghi), freq="1h", tz="UTC")
    pd.DataFrame({"time": times, "temperature (°C)": air_c, "GHI (W/m²)": ghi}).to_csv(path, index=False)
    return str(path)


@pytest.mark.parametrize(
    ("days_before", "moment"), [(0, 1), (0, 10), (1, 10), pytest.param(0, 34, marks=pytest.mark.slow)]
)
def test_persistence_is_causal(tmp_path, days_before, moment):
    start = pd.Timestamp("2025-04-15") - pd.Timedelta(days=days_before)

    def decisions(change):
        rng = np.random.default_rng(0)
        later = 1 + change * (np.arange(96) >= moment + 24 * days_before)
        air_c = rng.uniform(2, 6, 96) * later
        ghi = np.tile(sunny_day(300), 4) * later
        demand = from_file(tmp_path, "load", rng.uniform(0.3, 2, 96) * later, "kW", start)
        devices = {
            "house": load(demand),
            "roof": {"type": "pv", "peak_kw": 6},
            "shed": pv(from_file(tmp_path, "shed", ghi / 300, "kW", start)),
            "battery": BATTERY | {"model": "thevenin"},
            "building": BUILDING | {"solar_aperture_m2": 4, "internal_gain_kw": demand | {"scale": 0.5}},
            "heater": HEATER,
        }
        site = {
            "weather": write_weather(tmp_path / "w.csv", air_c, ghi, start),
            "latitude": 50,
            "longitude": 0,
        }
        settings = PERSISTENCE | {
            "site": site,
            "time.start": "2025-04-15",
            "time.duration": f"{moment + 4}h",
            "network": {"topology": "dc"},
            "grid.import_price": daily(rng.uniform(0.1, 0.4, 24)),
            "grid.export_limit_kw": 2,
            "grid.demand_charge_per_kw": 3,
            "controller.type": "mpc",
        }
        return run(devices, settings).timeseries.filter(regex="setpoint|mode|limit")

    before = decisions(0)
    after = decisions(2)
    pd.testing.assert_frame_equal(before[: moment + 1], after[: moment + 1], check_exact=True)
    assert not before.equals(after)


def test_a_rating_derived_from_a_profile_does_not_affect_earlier_decisions(tmp_path):
    def setpoints(afternoon):
        sun = sunny_day(3) * np.where(np.arange(24) >= 12, afternoon, 1)
        roof = {"type": "pv", "available_kw": from_file(tmp_path, "sun", sun, "kW")}
        settings = PERSISTENCE | {"controller.type": "mpc", "grid.import_price": daily([0.1] * 7 + [0.3])}
        table = run({"house": LOAD, "roof": roof, "battery": BATTERY}, settings).timeseries
        return table[["battery.setpoint_kw", "battery.mode"]][:13]

    pd.testing.assert_frame_equal(setpoints(1), setpoints(4), check_exact=True)


def test_the_correction_leaves_a_repeating_day_exactly_as_it_is():
    devices = {"house": load(daily(np.arange(24) % 5)), "roof": pv(daily(sunny_day(5)))}
    forecaster = build_forecaster(devices, PERSISTENCE | {"time.duration": "9d", "controller.horizon": "30h"})
    for index in range(0, 216, 7):
        corrected, rmse = forecaster.corrected_forecast(index)
        np.testing.assert_equal(corrected, forecaster.forecast_arrays(index))
        assert rmse == {LOAD_KW: 0, "roof.available_kw": 0}


def test_the_latest_forecast_error_is_added_and_decays(tmp_path):
    devices = {"house": load(from_file(tmp_path, "load", [1.0] * 29 + [3.0] * 19, "kW", "2025-01-14"))}
    corrected, rmse = build_forecaster(devices, PERSISTENCE).corrected_forecast(6)
    np.testing.assert_allclose(corrected[LOAD_KW][:3], 1 + 2 * np.exp([-0.5, -1.5, -2.5]))
    assert rmse[LOAD_KW] == pytest.approx(2 / np.sqrt(6))

    plain = build_forecaster(devices, PERSISTENCE | {"controller.correct_forecast": False})
    np.testing.assert_equal(plain.corrected_forecast(6), (plain.forecast_arrays(6), {}))


@pytest.mark.slow
def test_the_correction_reduces_the_error_on_real_weather():
    devices = {"roof": {"type": "pv", "peak_kw": 6}, "building": BUILDING}
    settings = {"site": {"weather": "builtin"}, "time.start": "2025-04-01", "time.duration": "40d"}
    forecaster, perfect = (build_forecaster(devices, kind | settings) for kind in (PERSISTENCE, HOURLY))
    for key in ("roof.available_kw", "site.outdoor_temp_c"):
        errors = [
            [
                forecast[key] - perfect.forecast_arrays(index)[key]
                for forecast in (
                    forecaster.corrected_forecast(index).values,
                    forecaster.forecast_arrays(index),
                )
            ]
            for index in range(0, 960, 5)
        ]
        corrected, plain = np.sqrt(np.square(errors).mean(axis=(0, 2)))
        assert corrected < 0.9 * plain


def test_noisy_errors_are_unbiased_correlated_and_grow_with_the_lead():
    forecaster = build_forecaster({"house": LOAD, "building": BUILDING}, NOISY | {"time.duration": "400d"})
    forecasts = [forecaster.forecast_arrays(index) for index in range(0, 9600, 4)]
    ratios = np.array([forecast[LOAD_KW] for forecast in forecasts])
    kelvin = np.array([forecast["site.outdoor_temp_c"] for forecast in forecasts]) + 5

    assert ratios.mean() == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(np.log(ratios).std(axis=0)[[5, 23]], [0.1, 0.2], rtol=0.1)
    np.testing.assert_allclose(kelvin.std(axis=0)[[5, 23]], [1, 2], rtol=0.1)
    assert np.corrcoef(kelvin[:, 10], kelvin[:, 14])[0, 1] == pytest.approx(np.exp(-1), abs=0.08)
    assert (forecasts[7]["grid.import_price"] == 0.2).all()


def test_noisy_depends_only_on_the_seed():
    def last_forecast(seed, devices, indices):
        forecaster = build_forecaster(devices, NOISY | {"seed": seed})
        return [forecaster.forecast_arrays(index)[LOAD_KW] for index in indices][-1]

    first = last_forecast(1, {"house": LOAD}, [5])
    np.testing.assert_array_equal(first, last_forecast(1, {"shed": LOAD, "house": LOAD}, [9, 2, 5]))
    assert (first != last_forecast(2, {"house": LOAD}, [5])).all()


@pytest.mark.parametrize("kind", ["perfect", "persistence", "noisy"])
def test_a_user_forecast_replaces_only_its_input_and_is_not_corrected(kind):
    overrides = {
        "controller.forecasts": {LOAD_KW: 2.5, "grid.import_price": 0.7},
        "controller.forecast": kind,
    }
    forecast, _ = build_forecaster({"house": LOAD}, HOURLY | overrides).corrected_forecast(3)
    assert {key: set(forecast[key]) for key in (LOAD_KW, "grid.import_price", "grid.export_price")} == {
        LOAD_KW: {2.5},
        "grid.import_price": {0.7},
        "grid.export_price": {0.05},
    }


def test_the_mpc_plans_on_a_users_forecast_and_pays_the_true_price():
    settings = {"controller.type": "mpc", "controller.forecasts": {"grid.import_price": daily([0.1, 0.5])}}
    result = run({"house": LOAD, "battery": BATTERY | {"soc_initial": 0.1}}, HOURLY | settings)
    assert result.timeseries["battery.power_kw"][0] == pytest.approx(-5)
    assert result.kpis["cost"] == pytest.approx(0.2 * result.kpis["import_kwh"])


def test_tomorrows_prices_are_estimated_until_the_hour_at_which_they_are_known(tmp_path):
    prices = 0.1 + np.arange(96) / 1000
    settings = HOURLY | {
        "site.timezone": "Europe/Helsinki",
        "grid.import_price": from_file(tmp_path, "spot", prices, "EUR/kWh", "2025-01-14 22:00"),
        "controller.prices_known_at": "14:00",
        "controller.horizon": "36h",
    }
    forecaster = build_forecaster({"house": LOAD}, settings)
    np.testing.assert_allclose(
        forecaster.forecast_arrays(13)["grid.import_price"], prices[np.arange(13, 49) % 24]
    )
    np.testing.assert_allclose(
        forecaster.forecast_arrays(14)["grid.import_price"], prices[[*range(14, 48), 24, 25]]
    )


def test_unpublished_prices_affect_no_decision(tmp_path):
    def setpoints(tomorrow):
        today = np.random.default_rng(0).uniform(0.1, 0.3, 24)
        price = from_file(tmp_path, "spot", [*today, *[tomorrow] * 24], "EUR/kWh")
        settings = {
            "grid.import_price": price,
            "controller.type": "mpc",
            "controller.prices_known_at": "14:00",
        }
        return run({"house": LOAD, "battery": BATTERY}, HOURLY | settings).timeseries["battery.setpoint_kw"]

    cheap = setpoints(0.01)
    expensive = setpoints(2.0)
    np.testing.assert_allclose(cheap[:14], expensive[:14], atol=1e-6)
    assert (cheap[14:] - expensive[14:]).sum() > 5


def test_a_corrected_forecast_does_not_depend_on_the_order_of_requests(tmp_path):
    demand = from_file(tmp_path, "load", np.random.default_rng(0).uniform(0.3, 2, 120), "kW", "2025-01-15")
    case = scenario({"house": load(demand)}, PERSISTENCE | {"time.duration": "70h"})
    forecaster = create_forecaster(case)
    in_order = [forecaster.corrected_forecast(index) for index in range(70)]
    for index in (69, 0, 33, 31, 64, 32):
        np.testing.assert_equal(forecaster.corrected_forecast(index), in_order[index])
        np.testing.assert_equal(create_forecaster(case).corrected_forecast(index), in_order[index])
