"""Grid limits that change with time, against hand calculations."""

import shutil
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridbed
from gridbed.report.panels import device_colours, signal_panels
from plant_models.series import Series
from sim.errors import InputError
from sim.registers.native_map import layout_checksum, native_registers
from tests.scenarios import BATTERY, LOAD, run, scenario

LOSSLESS = BATTERY | {"charge_efficiency": 1.0, "discharge_efficiency": 1.0, "soc_min": 0.0, "soc_max": 1.0}
HOUSE = {"house": LOAD | {"power_kw": 6.0}}
DIMMED = {"daily": {"00:00": 17, "17:00": 4.2, "19:00": 17}}


class Observer:
    def __init__(self):
        self.observations = []

    def decide(self, observation):
        self.observations.append(observation)


def test_the_excess_and_its_cost_follow_both_limits():
    roof = {"type": "pv", "available_kw": {"daily": {"10:00": 10, "14:00": 0}}}
    grid = {
        "grid.import_limit_kw": DIMMED,
        "grid.export_limit_kw": {"daily": {"00:00": 5, "13:00": 1}},
        "grid.excess_cost_per_kwh": 2,
    }
    kpis = run(HOUSE | {"roof": roof}, grid).kpis
    assert kpis["limit_excess_kwh"] == pytest.approx(2 * 1.8 + 1 * 3)
    assert kpis["adjusted_cost"] - kpis["cost"] == pytest.approx(2 * 6.6)


@pytest.mark.parametrize("controller", ["mpc", "plan"])
@pytest.mark.parametrize("start", ["17:00", "17:20"])
def test_optimisers_keep_a_limit_even_if_it_begins_within_an_interval(controller, start):
    settings = {
        "controller.type": controller,
        "controller.interval": "1h",
        "time.step": "10min",
        "grid.import_limit_kw": {"daily": {"00:00": 17, start: 4.2, "19:00": 17}},
    }
    battery = LOSSLESS | {"soc_initial": 0.0, "wear_cost_per_kwh": 0.01}
    kpis = run(HOUSE | {"battery": battery}, settings).kpis
    assert kpis["limit_excess_kwh"] < 1e-5
    assert kpis["throughput_kwh"] == pytest.approx(2 * 2 * 1.8, abs=1e-4)


def test_the_mpc_keeps_a_limit_that_was_not_forecast():
    settings = {
        "controller.type": "mpc",
        "controller.interval": "1h",
        "controller.forecasts": {"grid.import_limit_kw": 17},
        "grid.import_limit_kw": DIMMED,
        "grid.import_price": {"daily": {"00:00": 0.1, "20:00": 0.5}},
    }
    assert run(HOUSE | {"battery": LOSSLESS | {"soc_initial": 1.0}}, settings).kpis["limit_excess_kwh"] < 1e-5


def test_a_controller_reads_the_limit_of_the_step_that_starts_and_its_forecast():
    observer = Observer()
    run(HOUSE, {"grid.import_limit_kw": DIMMED, "controller.interval": "1h"}, observer)
    readings = [observation.signals["grid.import_limit_kw"] for observation in observer.observations]
    assert readings[16:20] == pytest.approx([17, 4.2, 4.2, 17])
    forecast = observer.observations[0].forecast
    assert forecast["grid.import_limit_kw"].tolist()[16:20] == [17, 4.2, 4.2, 17]
    assert "grid.export_limit_kw" not in forecast


def test_no_limit_reads_as_the_largest_value_of_a_register_without_an_event():
    row = {"signal": "grid.import_limit_kw", "address": 0, "type": "int16", "scale": 0.01}
    observer = Observer()
    result = run(HOUSE, {"modbus.map": [row], "time.duration": "15min"}, observer)
    (observation,) = observer.observations
    assert observation.signals["grid.export_limit_kw"] == 1e9
    assert observation.signals["grid.import_limit_kw"] == pytest.approx(327.67)
    assert result.events.empty


def test_limits_have_registers_and_leave_the_layout_alone():
    plain, limited = scenario(HOUSE), scenario(HOUSE, {"grid.import_limit_kw": DIMMED})
    registers = native_registers(plain.plant, plain.user_map)
    assert [registers[f"grid.{way}_limit_kw"].address for way in ("import", "export")] == [112, 114]
    assert layout_checksum(plain.plant, 1) == layout_checksum(limited.plant, 1)


@pytest.mark.parametrize("limit", [-1, {"daily": {"00:00": 5, "12:00": -1}}])
def test_a_negative_limit_is_refused(limit):
    with pytest.raises(InputError, match=r"grid\.export_limit_kw.*at least 0"):
        scenario(HOUSE, {"grid.export_limit_kw": limit})


def test_the_report_plots_only_the_limits_that_are_set():
    def plotted(settings):
        result = run(HOUSE, settings)
        panels, _ = signal_panels(result, device_colours(result))
        lines = [line for panel in panels for line in panel.lines if "limit" in line.name]
        return {line.name: line.values[0] for line in lines if np.isfinite(line.values).any()}

    assert plotted({}) == {}
    assert plotted({"grid.export_limit_kw": 3}) == {"grid.export_limit_kw": -3}


@pytest.mark.parametrize("name", ["offline", "killed"])
def test_a_run_of_the_first_release_gains_its_limits(name, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "formats" / "run-1" / name, tmp_path / "old")
    old = gridbed.open_run(folder)
    assert set(old.timeseries["grid.export_limit_kw"]) == {
        old.scenario.plant.grid.params.export_limit_kw or 1e9
    }


@given(st.lists(st.integers(0, 9), min_size=12, max_size=12), st.sampled_from([1, 2, 3, 5]))
def test_the_reduced_series_has_the_minimum_of_each_interval(values, length):
    series = Series(np.arange(13) * 10, np.array(values, dtype=float))
    edges = np.arange(15, 120, 10 * length)
    expected = [min(values[start // 10 : end // 10 + 1]) for start, end in pairwise(edges)]
    assert series.reduced(edges, np.minimum).means(edges).tolist() == expected
