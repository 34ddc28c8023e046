import numpy as np
import pandas as pd
import pytest

from gridbed.fitting.building.fit import fit_building
from gridbed.fitting.building.log import read_building_log
from gridbed.fitting.building.periods import build_periods
from gridbed.fitting.measurements import ReadOptions
from sim.errors import InputError
from sim.readers import MessageLog
from tests.gridbed.fitting.synthetic_data import HOUSE, house_log, save_csv

LOG = house_log()


def fit_log(folder, log, **options):
    return fit_building([save_csv(folder, "house.csv", log)], **{"hold_out": 0, "label": "start"} | options)


def test_a_known_house_is_recovered_and_runs_free_to_the_noise(tmp_path):
    later = save_csv(tmp_path, "later.csv", house_log(seed=1))
    fit = fit_log(tmp_path, LOG, hold_out=0.3, validate=[later])
    assert fit.params == pytest.approx(HOUSE, rel=0.02)
    held_out, validation, _ = fit.simulations
    assert len(held_out.residuals) == pytest.approx(0.3 * len(LOG), abs=1)
    assert max(held_out.rmse, validation.rmse) < 0.03
    assert not fit.messages.warnings
    assert not fit.rejections


@pytest.mark.parametrize(
    "keys",
    [
        {key: 80 * value for key, value in HOUSE.items()},
        HOUSE | {"internal_gain_kw": 0.5},
        HOUSE | {"h_air_ground_w_per_k": 30, "ground_temp_c": 8},
    ],
    ids=["office block", "steady gain", "ground"],
)
@pytest.mark.slow
def test_other_buildings_are_recovered(tmp_path, keys):
    fit = fit_log(tmp_path, house_log(keys), ground_temp_c=keys.get("ground_temp_c"))
    assert fit.params == pytest.approx(keys, rel=0.03)


@pytest.mark.slow
def test_a_house_with_unlogged_disturbances_is_recovered_roughly(tmp_path):
    log = house_log(days=20)
    unlogged_w = np.random.default_rng(2).normal(0, 200, len(log) // 8).repeat(8)
    fit = fit_log(tmp_path, log.assign(heat_w=log.heat_w + unlogged_w))
    assert fit.params == pytest.approx(HOUSE, rel=0.25)


@pytest.mark.slow
def test_times_that_mark_the_end_of_their_interval_are_noticed(tmp_path):
    fit = fit_log(tmp_path, LOG.assign(room_temp_c=LOG.room_temp_c.shift(-1)), label=None)
    assert fit.params == pytest.approx(HOUSE, rel=0.02)
    assert "--label end" in fit.messages.notes[-1]


@pytest.mark.slow
def test_gaps_and_dropouts_are_left_out(tmp_path):
    log = LOG.copy()
    log.loc[50:70, "room_temp_c"] = np.nan
    log.loc[100, "room_temp_c"] = 0
    log.loc[400, "room_temp_c"] = -999
    fit = fit_log(tmp_path, log.drop(range(200, 260)))
    assert fit.params == pytest.approx(HOUSE, rel=0.03)
    assert "2 periods" in " ".join(fit.messages.warnings)


@pytest.mark.slow
def test_held_out_readings_do_not_leak_into_the_free_run(tmp_path):
    log = LOG.assign(room_temp_c=LOG.room_temp_c + 1.0 * (LOG.index > 0.7 * len(LOG) + 1))
    assert fit_log(tmp_path, log, hold_out=0.3).simulations[0].rmse == pytest.approx(1, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log", "expected"),
    [
        (house_log(days=4, heat_w=0), "heat is always 0"),
        (house_log(days=2), "less than the slow time constant"),
        (house_log(days=4, heat_w=2500, noise_k=0.3), "cannot identify c_air_kwh_per_k"),
        (LOG.head(150).drop(columns="ghi_w_m2"), "cannot identify solar_aperture_m2"),
    ],
)
def test_an_unidentifiable_parameter_gets_a_warning(tmp_path, log, expected):
    warnings = fit_log(tmp_path, log).messages.warnings
    assert any(expected in warning for warning in warnings), warnings


@pytest.mark.slow
def test_a_held_out_part_without_readings_gives_no_error_figure(tmp_path):
    log = LOG.head(144).copy()
    log.loc[90:142, "room_temp_c"] = np.nan
    fit = fit_log(tmp_path, log, hold_out=0.3)
    assert [simulation.is_validation for simulation in fit.simulations] == [False]
    assert "No data was held out" in " ".join(fit.messages.warnings)


def periods(paths, options=None):
    return build_periods(
        [read_building_log(path, options or ReadOptions()) for path in paths], "start", MessageLog()
    )


def with_timestamps(log, start="2024-01-13", zone=None):
    stamps = (pd.Timestamp(start, tz=zone) + pd.to_timedelta(log.time_s, "s")).dt.tz_localize(None)
    return log.drop(columns="time_s").assign(timestamp=stamps)


def in_other_units(folder):
    log = (LOG * [1 / 3600, 1.8, 1.8, 0.0005, 1] + [0, 32, 32, 0, 0]).round(6)
    names = ["Time (h)", "Indoor temperature (°F)", "Outside temp (°F)", "Heating (kWh)", "Solar radiation"]
    return [save_csv(folder, "a.csv", log.set_axis(names, axis=1), sep=";", decimal=",")], None


def with_a_meter(folder):
    meter = 5000 + LOG.heat_w.cumsum().shift(fill_value=0) / 2000
    return [
        save_csv(folder, "a.csv", with_timestamps(LOG.drop(columns="heat_w").assign(heat_kwh=meter)))
    ], None


def with_short_names(folder):
    return [save_csv(folder, "a.csv", LOG.set_axis(["t", "Ti", "Ta", "Ph", "Is"], axis=1))], None


def over_a_clock_change(folder):
    log = with_timestamps(LOG, "2024-10-20", "Europe/Helsinki")
    return [save_csv(folder, "a.csv", log)], ReadOptions(timezone="Europe/Helsinki")


def with_a_separate_weather_file(folder):
    log = with_timestamps(LOG)
    weather = ["outdoor_temp_c", "ghi_w_m2"]
    return [
        save_csv(folder, "w.csv", log[["timestamp", *weather]]),
        save_csv(folder, "a.csv", log.drop(columns=weather)),
    ], None


def by_flags(folder):
    columns = {"time": "a", "room": "b", "outdoor": "c", "heat": "d", "sun": "e"}
    log = (LOG * [1 / 60, 1, 1, 0.001, 1]).set_axis(columns.values(), axis=1)
    return [save_csv(folder, "a.csv", log)], ReadOptions(columns, {"time": "min", "heat": "kW"})


@pytest.mark.parametrize(
    "write",
    [
        in_other_units,
        with_a_meter,
        with_short_names,
        over_a_clock_change,
        with_a_separate_weather_file,
        by_flags,
    ],
)
def test_a_log_reads_the_same_however_it_was_saved(tmp_path, write):
    (period,) = periods(*write(tmp_path))
    read = np.column_stack([period.room_c, period.outdoor_c, 1000 * period.heat_kw, period.ghi_w_per_m2])
    assert period.step_s == 1800
    assert read[:-1] == pytest.approx(LOG.to_numpy()[:-1, 1:], abs=1e-3)


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (LOG.drop(columns="heat_w"), "no column known as the heat. Name it with --heat"),
        (LOG.drop(columns="room_temp_c"), "Name it with --room"),
        (LOG.assign(T_int=20.0), "could be .* Add --room"),
        (LOG.assign(time_s=LOG.time_s / 3600).rename(columns={"time_s": "time"}), "--unit time=h"),
        (LOG.drop(columns="room_temp_c").assign(Ti=70.0), "--unit room=F"),
        (with_timestamps(LOG, "2024-10-20", "Europe/Helsinki"), "same time.*--timezone"),
    ],
)
def test_a_log_that_cannot_be_used_is_refused_with_the_fix(tmp_path, log, message):
    with pytest.raises(InputError, match=f"a.csv: .*{message}"):
        periods([save_csv(tmp_path, "a.csv", log)])


@pytest.mark.slow
def test_a_real_building_runs_free_over_its_last_days(real_data):
    held_out = fit_building([real_data / "validation/armadillo_h2.csv"]).simulations[0]
    assert len(held_out.residuals) == 69
    # The figure in the README and the manual.
    assert held_out.rmse == pytest.approx(0.33, abs=0.005)


@pytest.mark.parametrize("code", [-999, -9900, -999999])
def test_a_missing_value_code_is_not_a_reading(tmp_path, code):
    log = LOG.copy()
    log.loc[30, "ghi_w_m2"] = code
    sun = read_building_log(save_csv(tmp_path, "a.csv", log), ReadOptions()).readings["sun"]
    assert sun.values == pytest.approx(LOG.ghi_w_m2.drop(30).to_numpy(), abs=0.01)
