import numpy as np
import pandas as pd
import pytest

from gridbed.report.run_page import write_report
from gridbed.studies.sweep.summary import duration_curve
from plant_models.electrical.load import Load
from plant_models.registry import DEVICE_TYPES
from plant_models.schema.signals import Signal
from sim.errors import InputError
from sim.runner import run_offline
from sim.scenario.loader import build_scenario
from tests.gridbed.report.page_parser import write_and_parse
from tests.gridbed.report.runs import house, rebuild_run
from tests.scenarios import BATTERY, BUILDING, LOAD, document, run

START_MS = pd.Timestamp("2025-01-15", tz="Europe/Helsinki").value / 1e6
HOUR_MS = 3.6e6


def test_summary_and_kpis_come_first(day, tmp_path):
    page = write_and_parse(write_report, day, tmp_path)
    assert page.headings == ["KPIs", "Plots", "Events", "Bill", "Inputs"]
    assert page.text.index("the bill is") < page.text.index("KPIs")
    assert page.row("import_kwh")[0] == f"{day.kpis['import_kwh']:.2f} kWh"


def test_every_signal_is_plotted(day, tmp_path):
    page = write_and_parse(write_report, day, tmp_path)
    drawn = {line["name"] for lines in page.panels.values() for line in lines}
    assert set(day.timeseries) - drawn == {"time", "building.comfort_min_c", "building.comfort_max_c"}
    low, high = page.panels["Room temperature"][:2]
    assert (low["style"], high["style"]) == ("band_low", "band_high")
    assert set(page.points("Room temperature", "comfort band")[1]) == {
        day.timeseries["building.comfort_min_c"][0]
    }


def test_a_power_holds_over_its_step_and_a_state_is_at_its_end(day, tmp_path):
    page = write_and_parse(write_report, day, tmp_path)
    hours = [START_MS + hour * HOUR_MS for hour in (0, 17, 19, 24)]
    assert page.points("Power", "house.power_kw") == (hours, [0.5, 3, 0.5, 0.5])
    times, soc = page.points("State of charge", "battery.soc")
    assert times[:2] == [START_MS, START_MS + HOUR_MS / 4]
    assert soc[:2] == pytest.approx([0.5, day.timeseries["battery.soc"][0]])


def test_a_new_device_is_plotted_by_what_it_declares(monkeypatch, tmp_path):
    class Novel(Load):
        signals = (
            *Load.signals,
            Signal("heat_kw", "kW", 2, "Delivered"),
            Signal("top_temp_c", "°C", 4, "Of the water"),
            Signal("pmv", "", 6, "Predicted mean vote"),
            Signal("fuel_l", "l", 8, "Burnt"),
        )

        def run(self, inputs):
            return {signal.name: inputs["power_kw"] * n for n, signal in enumerate(self.signals, 1)}

    monkeypatch.setitem(DEVICE_TYPES, "load", Novel)
    page = write_and_parse(write_report, run({"x": LOAD}), tmp_path)
    signals_by_panel = {
        "Power": "power_kw",
        "Heat": "heat_kw",
        "Temperature": "top_temp_c",
        "pmv": "pmv",
        "fuel_l": "fuel_l",
    }
    assert [page.points(title, f"x.{name}")[1][0] for title, name in signals_by_panel.items()] == [
        1,
        2,
        3,
        4,
        5,
    ]


def test_many_devices_are_aggregated_and_each_can_be_selected(tmp_path):
    devices = {f"load {n}": LOAD | {"power_kw": n / 100} for n in range(200)}
    devices |= {f"battery {n}": BATTERY | {"soc_initial": 0.2 + n / 50} for n in range(21)}
    devices |= {f"flat {n}": BUILDING | {"comfort_min_c": 15 + n} for n in range(6)}
    large_site = run(devices, {"time.duration": "1h"})
    page = write_and_parse(write_report, large_site, tmp_path)
    assert page.names("Power") == ["grid.power_kw", "sum of 200 consumers", "sum of 21 stores"]
    assert page.points("Power", "sum of 200 consumers")[1][0] == pytest.approx(199)
    assert page.points("State of charge", "mean of 21 × battery soc")[1][0] == pytest.approx(0.4)
    assert page.points("Room temperature", "widest comfort band")[1][0] == 15
    assert max(map(len, page.panels.values())) <= 10
    assert set(large_site.timeseries) - {
        line["name"] for lines in page.panels.values() for line in lines
    } == {"time"}


def test_each_of_a_few_rooms_has_a_separate_band(tmp_path):
    page = write_and_parse(
        write_report, run({"up": BUILDING | {"comfort_min_c": 17}, "down": BUILDING}), tmp_path
    )
    assert page.points("Room temperature: up", "comfort band")[1][0] == 17
    assert page.names("Room temperature: down")[2:] == ["down.air_temp_c", "down.mass_temp_c"]


def test_the_bill_by_part_and_month_of_the_site(tmp_path):
    tariff = {"grid.demand_charge_per_kw": 31, "grid.fixed_charge_per_day": 0.5}
    two_days = house(
        {"time.start": "2025-07-31", "time.duration": "48h"} | tariff, {"house": LOAD | {"power_kw": 2}}
    )
    page = write_and_parse(write_report, two_days, tmp_path)
    assert page.row("2025-07") == page.row("2025-08") == ["9.60", "0.00", "2.00", "0.50", "12.10", "2.00 kW"]
    assert page.row("Total") == ["19.20", "0.00", "4.00", "1.00", "24.20", "2.00 kW"]
    assert page.chart("Bill by month")["Demand charge"]["y"] == pytest.approx([2, 2])


def test_the_parts_of_the_bill_add_up(tmp_path):
    exporting = house(devices={"roof": {"type": "pv", "peak_kw": 2, "available_kw": 2}})
    page = write_and_parse(write_report, exporting, tmp_path)
    assert page.chart("Bill by part")["Amount"]["y"] == pytest.approx([0, -2.4, 0, 0, -2.4])


def test_duration_curve_counts_the_hours_at_or_above_each_power():
    power_kw = np.random.default_rng(0).normal(size=5000)
    curve = duration_curve(power_kw, 0.25)
    assert (curve["y"][0], curve["y"][-1]) == (power_kw.max(), power_kw.min())
    assert curve["x"][1:] == [0.25 * (power_kw >= level).sum() for level in curve["y"][1:]]


def test_what_was_filled_is_counted(tmp_path):
    rows = [f"2025-01-15T{hour:02}:00Z,{'' if hour in (5, 6, 9) else 4000}" for hour in range(24)]
    (tmp_path / "meter.csv").write_text("\n".join(["time,power_kw", *rows]), encoding="utf-8")
    load = LOAD | {"power_kw": {"file": "meter.csv", "fill": "linear"}}
    page = write_and_parse(write_report, run({"house": load}, folder=tmp_path), tmp_path)
    assert page.row("devices.house.power_kw")[-1] == "3"
    assert "filled: 3 intervals" in page.text and "Warning" in page.text and "4,000 kW" in page.text


def test_a_paced_run_shows_its_timing_and_a_flood_hides_no_event(day, tmp_path):
    events = [("missed_deadline", "late", 1)] * 500 + [("watchdog", "tripped", 8)]
    page = write_and_parse(write_report, rebuild_run(day, paced=True, events=events), tmp_path)
    assert max(page.points("Step lateness", "lateness")[1]) == 250
    assert page.points("Controller response", "response") == (
        [START_MS + n * HOUR_MS for n in range(24)],
        [20] * 24,
    )
    assert page.row("Step lateness")[-1] == "250 ms" and "lasts 500 ms" in page.text
    assert page.row("2025-01-15 02:00 EET") == ["watchdog", "tripped"]
    assert page.points("Events", "watchdog") == ([START_MS + 2 * HOUR_MS], [1])
    assert "500 missed_deadline" in page.text and len(page.rows) < 200


@pytest.mark.parametrize("steps", [0, 1, 50])
def test_an_interrupted_run_is_drawn_as_far_as_it_got(day, steps, tmp_path):
    page = write_and_parse(write_report, rebuild_run(day, steps, paced=True), tmp_path)
    assert f"Interrupted after {steps} of 96 steps" in page.text
    ends = [spec["range"][1] for spec in page.specs if "range" in spec]
    assert ends == ([START_MS + steps * HOUR_MS / 4] if steps else [])


def test_off_grid_shows_what_went_unserved_and_no_bill(tmp_path):
    tables = document({"house": LOAD})
    del tables["grid"]
    page = write_and_parse(write_report, run_offline(build_scenario(tables, "island", tmp_path)), tmp_path)
    assert "24.00 kWh of demand went unserved" in page.text and "Bill" not in page.headings
    assert page.points("Power", "network.unserved_kw")[1][0] == 1
    assert page.chart("Duration curve")["unserved"]["x"][-1] == 24


def test_a_page_does_not_replace_a_file_of_a_run(day, tmp_path):
    (tmp_path / "run.json").write_text("{}")
    with pytest.raises(InputError, match="own files"):
        write_report(day, tmp_path / "run.json")
    assert (tmp_path / "run.json").read_text(encoding="utf-8") == "{}"
