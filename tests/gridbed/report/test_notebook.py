"""A run and a comparison in a notebook."""

from dataclasses import replace

import pandas as pd
import pytest
from plotly.graph_objects import Figure

import gridbed
from tests.scenarios import BATTERY, BUILDING, HEATER, LOAD, run

SITE = {"house": LOAD, "battery": BATTERY, "building": BUILDING, "heater": HEATER}
SETTINGS = {"time.duration": "2h", "site.timezone": "Europe/Helsinki"}


@pytest.fixture(scope="module")
def idle():
    return run(SITE, SETTINGS)


@pytest.fixture(scope="module")
def comparison(idle):
    return gridbed.compare(idle, run(SITE, SETTINGS | {"controller.type": "rule"}))


def test_a_run_displays_its_kpis_and_keeps_the_users_text_as_text(idle):
    html = replace(idle, scenario=replace(idle.scenario, name="<script>"))._repr_html_()
    assert "the bill is 0.40" in html and "2.00 kWh" in html
    assert "<script>" not in html and len(html) < 3000


def test_a_comparison_displays_both_runs(comparison):
    html = comparison._repr_html_()
    assert "controller none" in html and "controller rule" in html
    assert f"{comparison.kpis['adjusted_cost']['b']:.2f}" in html


def test_a_runs_plot_holds_its_signals_on_the_sites_clock(idle):
    figure = idle.plot()
    assert isinstance(figure, Figure)
    traces = {trace.name: trace for trace in figure.data}
    assert {"grid.power_kw", "battery.soc", "grid.import_price", "comfort band"} <= traces.keys()
    room = traces["building.air_temp_c"]
    assert list(room.y[1:]) == idle.timeseries["building.air_temp_c"].tolist()
    assert list(room.x) == list(pd.date_range("2025-01-15", periods=9, freq="15min"))


def test_named_signals_share_a_panel_by_unit(idle):
    figure = idle.plot("h*.power_kw", "battery.soc")
    axes = {trace.name: trace.yaxis for trace in figure.data}
    assert axes == {"house.power_kw": "y", "heater.power_kw": "y", "battery.soc": "y2"}
    with pytest.raises(gridbed.InputError, match=r'Did you mean "battery\.soc"'):
        idle.plot("battery.SOC_")


def test_a_comparisons_plot_overlays_the_runs(comparison):
    a, b = comparison.plot("battery.power_kw").data
    assert (a.name, b.name) == ("A: none", "B: rule")
    assert list(b.y[:-1]) == comparison.b.timeseries["battery.power_kw"].tolist() != list(a.y[:-1])
    assert "battery.soc" in [title.text for title in comparison.plot().layout.annotations]


def test_a_long_run_is_downsampled_and_keeps_its_peak():
    spike = {"daily": {"00:00": 1, "05:00:01": 9, "05:00:02": 1}}
    long = run({"house": LOAD | {"power_kw": spike}}, {"time.step": "1s", "time.duration": "12h"})
    (trace,) = long.plot("house.power_kw").data
    assert len(trace.y) <= 20_001 and max(trace.y) == 9
