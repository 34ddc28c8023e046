"""Made-up files in the layouts of real downloads, which are kept in `downloads/`."""

import json
from pathlib import Path

import pandas as pd
import pytest

import gridbed
from gridbed.cli.inspect import inspect_file
from plant_models.schema.profiles import FileProfile, WeatherProfile
from plant_models.series import DAY_NS, Window
from sim.errors import InputError
from sim.readers import read_profile, read_weather
from sim.registers.map_file import read_map_file

FOLDER = Path(__file__).parent / "downloads"


def run_window(start, days, zone="UTC"):
    start = pd.Timestamp(start, tz=zone).value
    return Window(start, start, start + days * DAY_NS, start + days * DAY_NS)


def mean(series):
    return series.mean(series.start, series.end)


@pytest.mark.parametrize(
    ("file", "keys", "expected"),
    [
        (
            "cents-json/prices.json",
            {"column": "marketpriceEurocentPerKWh"},
            {"unit": "eurocent/kWh", "mean": 10},
        ),
        ("cents-json/prices.json", {"column": "marketprice"}, {"unit": "EUR/MWh", "mean": 100}),
        ("solaranywhere/weather.csv", {}, {"first": "2025-06-01T05:00:00+00:00"}),
        ("renewables-ninja/pv.csv", {}, {"first": "2025-01-01T00:00:00+00:00", "unit": "kW"}),
        (
            "nem12/meter.csv",
            {"column": "E1"},
            {"first": "2025-01-12T14:00:00+00:00", "rows": 192, "step_s": 1800, "mean": 0.25, "unit": "kWh"},
        ),
        *(
            (file, {}, {"first": "2025-01-12T23:00:00+00:00", "rows": 24, "mean": 50, "unit": "EUR/MWh"})
            for file in ("xml-and-zip/prices.xml", "xml-and-zip/prices.zip", "omie/omie.txt")
        ),
        ("omie/omie.txt", {"column": "Precio PT"}, {"mean": 51}),
        ("knmi/uurgeg.txt", {}, {"first": "2025-06-01T00:00:00+00:00", "mean": 15, "unit": "°C"}),
        ("nested-json/data.json", {"column": "consumption power"}, {"rows": 48, "mean": 500}),
        ("nested-json/data.json", {"column": "arrays 2 power"}, {"rows": 48, "mean": 200.5}),
        ("green-button-blocks/usage.csv", {"column": "second"}, {"rows": 24, "mean": 1.5, "unit": "kWh"}),
        ("green-button-blocks/usage.csv", {"column": "block 1"}, {"rows": 24, "mean": -0.1}),
        ("shelly/em.csv", {"column": "Active energy"}, {"mean": 50, "unit": "Wh"}),
        ("e-redes/meter.xlsx", {}, {"first": "2025-01-13T00:00:00+00:00", "mean": 1.5, "unit": "kW"}),
        ("sma/sma.csv", {"column": "GridMs.TotW"}, {"mean": 1200, "unit": "W"}),
        ("mixed-intervals/meter.csv", {"column": "Usage"}, {"step_s": 3600, "mean": 2, "missing": 0}),
        ("mixed-intervals/meter.csv", {"column": "6"}, {"step_s": 900, "mean": 0.5, "missing": 0}),
        ("fluvius/meter.csv", {"column": "Offtake"}, {"rows": 672, "mean": 0.25, "missing": 0}),
    ],
)
def test_inspect_reads_a_download(file, keys, expected):
    found = json.loads(inspect_file(FOLDER / file, as_json=True, **keys))
    assert {key: found[key] for key in expected} == pytest.approx(expected)
    assert not found["warnings"]


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("nem12/meter.csv", '"E1", "B1". Add column = "E1"'),
        ("green-button-blocks/usage.csv", r'Add column = "block 1 \(Type of readings: Electricity, first\)"'),
        ("fluvius/meter.csv", 'Add column = "Offtake"'),
        ("nested-json/data.json", "power.consumption.power"),
        ("small-variants/comment-line.json", "not valid JSON at line 1"),
    ],
)
def test_a_refusal_names_its_cause(file, message):
    with pytest.raises(InputError, match=message):
        inspect_file(FOLDER / file)


@pytest.mark.parametrize(
    ("scenario", "kpi", "expected"),
    [
        ("cents-json/site.toml", "import_cost", 24 * 0.10),
        ("mixed-intervals/site.toml", "demand_kwh", 48),
        ("fluvius/site.toml", "demand_kwh", 168),
        ("solaranywhere/site.toml", "generation_kwh", 38.96),
    ],
)
def test_a_run_on_a_download(scenario, kpi, expected):
    assert gridbed.run(FOLDER / scenario).kpis[kpi] == pytest.approx(expected, rel=0.002)


@pytest.mark.parametrize(
    ("scenario", "file", "expected_kwh"),
    [("berlin.toml", "berlin.csv", 37.7), ("site.toml", "paris.csv", 38.2)],
)
def test_nasa_power_is_in_solar_time(tmp_path, scenario, file, expected_kwh):
    # The expected yields are those of global irradiance alone, so the column of DNI is hidden.
    folder = FOLDER / "nasa-power"
    (tmp_path / file).write_text(
        (folder / file).read_text(encoding="utf-8").replace("SW_DNI", "OTHER"), encoding="utf-8"
    )
    (tmp_path / scenario).write_text((folder / scenario).read_text(encoding="utf-8"), encoding="utf-8")
    assert gridbed.run(tmp_path / scenario).kpis["generation_kwh"] == pytest.approx(expected_kwh, abs=0.05)


def test_bright_sky_wind_is_in_km_per_h():
    spec = WeatherProfile(file="bright-sky/weather.json")
    loaded = read_weather(spec, FOLDER, "UTC", run_window("2025-01-06", 1), None)
    assert mean(loaded.weather.wind_m_per_s) == pytest.approx(5)
    assert not loaded.warnings


def test_nasa_power_gives_its_own_place_and_components():
    spec = WeatherProfile(file="nasa-power/berlin.csv")
    loaded = read_weather(spec, FOLDER, "Europe/Berlin", run_window("2025-06-02", 7), None)
    assert (loaded.weather.latitude, loaded.weather.longitude) == (52.5, 13.4)
    assert loaded.weather.dni.values.max() > 700 > 100 > loaded.weather.dhi.values.max()
    assert not loaded.warnings


BY_POSITION = {"start": "2025-06-01 00:00", "step": "1h"}
NINJA = {"bhi": "irradiance_direct", "dhi": "irradiance_diffuse"}


@pytest.mark.parametrize(
    ("file", "keys"),
    [
        ("knmi/uurgeg.txt", {}),
        ("knmi/uurgeg.txt", {"timezone": "UTC", "column": "T", "unit": "°C", "scale": 0.1}),
        ("knmi/uurgeg.txt", {"temp_air": {"column": "T", "unit": "°C", "scale": 0.1}, "ghi": "Q"}),
        ("dwd-try/try.dat", BY_POSITION | {"column": "6", "unit": "°C"}),
        ("dwd-try/try.dat", {}),
        ("irradiance-columns/midc.csv", {}),
        ("irradiance-columns/pvwatts.csv", BY_POSITION),
        ("irradiance-columns/pvwatts.csv", {}),
        ("irradiance-columns/ninja.csv", NINJA),
    ],
)
def test_weather_from_any_table(file, keys):
    is_in_mez = file.startswith("dwd") and not keys
    window = run_window("2025-06-01", 3, "Etc/GMT-1" if is_in_mez else "UTC")
    weather = read_weather(WeatherProfile(file=file, **keys), FOLDER, "UTC", window, 5, 52).weather
    assert mean(weather.air_temp_c) == pytest.approx(15)
    # The sample's DNI, projected on the horizontal, is 2 % above its GHI less its DHI.
    tolerance = 0.02 if "pvwatts" in file else 0.002
    assert mean(weather.ghi) * 72 / 1000 == pytest.approx(19.85, rel=tolerance)


def test_irradiance_on_an_arrays_plane_is_not_taken_for_horizontal():
    spec = WeatherProfile(file="irradiance-columns/ninja.csv")
    assert read_weather(spec, FOLDER, "UTC", run_window("2025-06-01", 3), 5, 52).weather.ghi is None


def test_a_register_that_takes_turns_is_not_interpolated_on_our_advice():
    spec = FileProfile(file="fluvius/meter.csv", column="Offtake Day")
    with pytest.raises(InputError, match='column = "Offtake" for their sum, or fill = "zero"'):
        read_profile(spec, FOLDER, "kW", "UTC", run_window("2025-01-13", 7, "Europe/Brussels"))


@pytest.mark.parametrize("name", ["thousands-commas", "thousands-points", "thousands-spaces", "units-row"])
def test_a_register_map_from_a_spreadsheet(name):
    rows = read_map_file(FOLDER / "small-variants" / f"map-{name}.csv").rows
    assert [row.fields["address"] for row in rows] == [846, 149, 1020, 2040, 3100]
