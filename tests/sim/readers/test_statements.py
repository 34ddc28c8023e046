"""What a file says about its own units, clock, place and intervals, and the check of its clock by the sun."""

import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from pvlib.location import Location

from plant_models.schema.profiles import WeatherProfile
from sim.errors import InputError
from sim.readers import read_weather, unit_in_name

HOURS = pd.date_range("2024-07-15", periods=12, freq="h")
ROWS = "".join(f"{time:%F %R},{10 + 10 * (time.hour % 2)}\n" for time in HOURS)


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("Active energy Wh (C)", "Wh"),
        ("Power (A)", None),
        ("Current (A)", "A"),
        ("Temperature (C)", "°C"),
        ("priceEurPerMWh", "EUR/MWh"),
        ("Usage(Real energy in kilowatt-hours)", "kWh"),
    ],
)
def test_the_unit_in_a_name(name, unit):
    found = unit_in_name(name)
    assert (found and found.name) == unit


@pytest.mark.parametrize(
    "head", ["time,T (0.1 °C)", "time = local\nT = air, in tenths of a degree Celsius\ntime,T"]
)
@pytest.mark.parametrize("keys", [{}, {"unit": "°C"}, {"scale": 0.1}, {"unit": "°C", "scale": 0.1}])
def test_a_stated_multiplier_is_applied_once(load, head, keys):
    series = load(f"{head}\n{ROWS}", HOURS[0], HOURS[2], "°C", **keys).series
    assert series.values[:2] == pytest.approx([1, 2])


def test_a_general_unit_is_not_applied_to_a_column_that_names_cents(read):
    assert read(f"Prices in EUR/MWh\ntime,price\n{ROWS}").attrs["unit"] == "EUR/MWh"
    assert read(f"Prices in EUR/MWh\ntime,price_cents\n{ROWS}").attrs["unit"] is None


@pytest.mark.parametrize(
    ("head", "first"),
    [
        ("Timestamps mark the end of each interval\ntime,kW", "2024-07-14 21:00"),
        ("Averaging Method: Middle of Period\ntime,kW", "2024-07-14 21:30"),
        ("Billing period ending 2024-07-31\ntime,kW", "2024-07-14 22:00"),
        ("Billing period ending July 31\ntime,kW", "2024-07-14 22:00"),
        ("Meter,Period start,Period end\nA,July 1,July 31\n\ntime,load (kW)", "2024-07-14 22:00"),
        ("Method: End of Period / Copyright 2010-2020\ntime,kW", "2024-07-14 21:00"),
        ("# Time reference: Universal time (UT)\ntime,kW", "2024-07-15 00:00"),
        ("Values are hour ending\nInterval start,kW", "2024-07-14 22:00"),
        ("Times are local standard time\ntime,kW", "2024-07-14 23:00"),
        ("Mean solar time at Latitude 50 Longitude 7.5 W\ntime,kW", "2024-07-15 00:30"),
    ],
)
def test_a_stated_time_convention(read, head, first):
    assert read(f"{head}\n{ROWS}", "Europe/Berlin").index[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("head", "message", "keys"),
    [
        ("time,power_kw\n,W", "both kW and W", {"unit": "W"}),
        ("Units: power_kw in W\ntime,power_kw", "both W and kW", {"unit": "W"}),
        (
            "Hour ending\nAt the start of the interval\ntime,kW",
            '"Hour ending" and "start of',
            {"label": "end"},
        ),
        ("Times in UTC\nTime zone: Asia/Tokyo\ntime,kW", "Asia/Tokyo.* and .*UTC", {"timezone": "UTC"}),
    ],
)
def test_statements_that_conflict_are_refused_until_a_key_decides(read, head, message, keys):
    with pytest.raises(InputError, match=message):
        read(f"{head}\n{ROWS}")
    assert read(f"{head}\n{ROWS}", **keys).mean() == 15


def test_hourly_energy_in_a_table_of_quarters_is_not_multiplied_by_filling(load):
    times = pd.date_range(HOURS[0], periods=24, freq="15min")
    text = "time,kWh\n" + "".join(f"{time:%F %R},{'' if time.minute else 2}\n" for time in times)
    with pytest.raises(InputError, match='Add step = "1h"'):
        load(text, HOURS[0], HOURS[5], fill="linear")
    assert set(load(text, HOURS[0], HOURS[5], step="1h").series.values) == {2}


def test_a_stated_interval_length_serves_a_file_without_times(read):
    assert read("Interval: 15 min\nload (kW)\n1\n3\n2\n", start="2024-07-15").attrs["minutes"] == [15] * 3


@pytest.fixture(scope="module")
def sky():
    """Return ten days of hourly means at 52° N, 13° E, with random clouds and overcast afternoons."""
    times = pd.date_range("2024-04-10 00:05", periods=1440, freq="10min", tz="UTC")
    clear = Location(52, 13).get_clearsky(times, linke_turbidity=3).resample("h").mean()
    clouds = np.random.default_rng(0).uniform(0.3, 1, len(clear)) * np.where(clear.index.hour > 11, 0.5, 1)
    return clear.mul(clouds, axis=0)


@pytest.fixture
def weather(save, window):
    def weather(text, **keys):
        path = save(text)
        run = window("2024-04-14", "2024-04-15")
        return read_weather(WeatherProfile(file=path.name, **keys), path.parent, "Europe/Berlin", run, 13, 52)

    return weather


@pytest.mark.parametrize(
    ("offset_h", "fix"), [(1, 'timezone = "UTC+01:00"'), (0, 'timezone = "UTC"'), (3, 'label = "end"')]
)
def test_a_clock_error_is_found_with_the_key_that_removes_it(weather, sky, offset_h, fix):
    def text(offset_h):
        return sky.ghi.set_axis(sky.index.tz_localize(None) + pd.Timedelta(hours=offset_h))[3:].to_csv(
            header=["ghi (W/m2)"]
        )

    assert not weather(text(2)).warnings
    (warning,) = weather(text(offset_h)).warnings
    assert fix in warning
    for key, value in re.findall(r'(\w+) = "(.*?)"', warning):
        corrected = weather(text(offset_h), **{key: value})
        assert not corrected.warnings
        np.testing.assert_array_equal(corrected.weather.ghi.values, weather(text(2)).weather.ghi.values)


def test_global_irradiance_from_named_direct_and_diffuse_columns(weather, sky):
    text = pd.DataFrame({"a": sky.dni / 1000, "b": sky.dhi * 10}).to_csv(float_format="%.4f")
    keys = {"dni": {"column": "a", "unit": "kW/m2"}, "dhi": {"column": "b", "unit": "W/m2", "scale": 0.1}}
    ghi = weather(text, **keys).weather.ghi
    assert ghi.values.sum() == pytest.approx(sky.ghi["2024-04-13":"2024-04-15"].sum(), rel=0.01)


def test_weather_in_long_format(weather, sky):
    rows = "".join(f"{time},tl,59,°F\n{time},glo,{ghi:.1f},W/m2\n" for time, ghi in sky.ghi.items())
    loaded = weather(f"time,parameter,value,unit\n{rows}", temp_air="tl", ghi="glo").weather
    np.testing.assert_allclose(loaded.air_temp_c.values, 15)
    np.testing.assert_allclose(loaded.ghi.values, sky.ghi["2024-04-13":"2024-04-15"], atol=0.06)


def test_a_weather_column_without_a_unit_gives_a_warning(weather, sky):
    text = pd.DataFrame({"temp (°C)": 15, "wind_speed": 18}, sky.index).to_csv()
    assert 'wind_speed = { column = "wind_speed", unit = "m/s" }' in weather(text).warnings[0]
    loaded = weather(text, wind_speed={"column": "wind_speed", "unit": "km/h"})
    np.testing.assert_allclose(loaded.weather.wind_m_per_s.values, 5)
    assert not loaded.warnings


HOURLY_ENERGY = "time,energy (kWh)\n" + "".join(
    f"2025-01-01 {hour:02}:00,{1 + hour % 2}\n" for hour in range(6)
)


def test_a_preambles_interval_that_contradicts_the_rows_is_refused_with_both(read):
    text = "Interval length,15 min\n\n" + HOURLY_ENERGY
    with pytest.raises(InputError, match="states an interval of 15min, but has a row every 1h"):
        read(text)
    assert read(text, step="1h").attrs["minutes"] == [60] * 6
    assert read(text, step="15min").attrs["minutes"][:2] == [15, 45]
    assert read(text.replace("15 min", "60 min")).attrs["minutes"] == [60] * 6


def test_a_preambles_interval_gives_a_single_row_its_length(read):
    assert read("Interval length,15 min\n\ntime,energy (kWh)\n2025-01-01 00:00,1\n").attrs["minutes"] == [15]


def test_a_suggested_series_suits_the_key(load):
    rows = (f"2025-01-01 0{hour}:00,{name}\n" for hour in range(4) for name in ("a,21,°C", "b,2,kW"))
    text = "time,sensor,value,unit\n" + "".join(rows)
    with pytest.raises(InputError, match='column = "b"'):
        load(text, "2025-01-01", "2025-01-01 04:00")


def test_a_suggested_member_of_an_archive_can_be_read(load):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as files:
        files.writestr("stations.csv", "id,height\n" + "1,200\n" * 100)
        files.writestr("meter.csv", HOURLY_ENERGY.replace("kWh", "°C"))
        files.writestr("m.csv", HOURLY_ENERGY.replace("energy ", "e"))
    with pytest.raises(InputError, match=r'sheet = "m\.csv"'):
        load(archive.getvalue(), "2025-01-01", "2025-01-01 04:00")
    with pytest.raises(InputError, match="Choose one with the key sheet"):
        load(archive.getvalue(), "2025-01-01", "2025-01-01 04:00", key_unit="price")


def test_a_list_of_units_may_be_in_capitals(read):
    series = read(
        "# UNITS: TIME IN UTC, LOAD IN KW\ntime,load\n2025-01-01 00:00,1\n2025-01-01 01:00,2\n", "Asia/Tokyo"
    )
    assert (series.attrs["unit"].lower(), series.index[0]) == ("kw", pd.Timestamp("2025-01-01"))
