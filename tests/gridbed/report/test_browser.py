"""Every test here also fails if its page makes a request or logs an error."""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from gridbed.report.comparison_page import write_comparison
from gridbed.report.run_page import write_report
from sim.engine.recorder import Recorder
from sim.results.comparison import compare_runs
from sim.results.run import build_run, run_metadata
from tests.browser import browse
from tests.gridbed.report.runs import house, rebuild_run, with_columns
from tests.scenarios import BATTERY, LOAD, run, townhouse

PLOTS = "[data-panel] .js-plotly-plot"
MARKUP = ["<img src=x onerror=alert(1)>", "</script><!--<script>", "<a href='x'>a</a> &lt; %{y} $x$"]


def unix_ms(time):
    return pd.Timestamp(time).value / 1e6


def wait_for_plots(page, action="plots.drawQueue", value=None):
    page.evaluate(
        f"value => {{ const plots = document.querySelector('[data-plot=time]').timePlots; return {action}; }}",
        value,
    )


def ranges(page):
    wait_for_plots(page)
    return page.eval_on_selector_all(PLOTS, "plots => plots.map(plot => plot.layout.xaxis.range)")


def first_plot(page):
    # In one call, since a redraw replaces the element.
    wait_for_plots(page)
    box = page.evaluate(
        """selector => {
            const area = document.querySelector(selector);
            area.scrollIntoView({ block: "center", behavior: "instant" });
            return area.getBoundingClientRect().toJSON();
        }""",
        f"{PLOTS} .nsewdrag",
    )
    return lambda share: (box["x"] + share * box["width"], box["y"] + box["height"] / 2)


def ticks(page):
    return page.locator(PLOTS).first.locator(".xtick text").all_text_contents()


@pytest.mark.slow
def test_zoom_is_linked_and_the_pointer_reads_values(day, tmp_path):
    write_report(rebuild_run(day, paced=True), tmp_path / "page.html")
    whole = [unix_ms("2025-01-15T00:00+02"), unix_ms("2025-01-16T00:00+02")]
    with browse(tmp_path / "page.html") as page:
        assert page.locator("[data-panel] b:visible").all_inner_texts() == [
            *("Power", "Price", "State of charge", "Room temperature", "Temperature", "Losses"),
            *("Step lateness", "Controller response"),
        ]
        at = first_plot(page)
        page.mouse.move(*at(18.1 / 24))
        readout = page.inner_text(".readout")
        assert "15 Jan 2025, 18:00 EET" in readout and "house.power_kw\n3 kW" in readout

        page.mouse.move(*at(0.25))
        page.mouse.down()
        page.mouse.move(*at(0.5), steps=3)
        page.mouse.up()
        zoomed = ranges(page)
        assert zoomed == 8 * zoomed[:1]
        assert zoomed[0] == pytest.approx(
            [unix_ms("2025-01-15T06:00+02"), unix_ms("2025-01-15T12:00+02")], abs=3e5
        )

        page.get_by_text("More signals").click()
        page.locator(f"details {PLOTS}").first.wait_for()
        assert ranges(page) == page.locator("[data-panel]").count() * zoomed[:1]

        page.get_by_text("More signals").click()
        page.mouse.dblclick(*first_plot(page)(0.5))
        page.wait_for_function(
            "end => document.querySelector('[data-plot=time]').timePlots.range[1] == end", arg=whole[1]
        )
        assert ranges(page)[:8] == 8 * [whole]

        with page.expect_download() as download:
            page.locator(".modebar-btn[data-title^=Download]").first.click()
        assert "house.power_kw" in download.value.path().read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_axis_follows_the_sites_clock_through_both_changes(tmp_path):
    year = house({"time.start": "2025-03-01", "time.duration": "245d", "time.step": "24h"}, {"house": LOAD})
    write_report(year, tmp_path / "page.html")
    with browse(tmp_path / "page.html") as page:
        assert ticks(page) == ["Mar2025", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov"]
        wait_for_plots(
            page, "plots.zoom(value)", [unix_ms("2025-03-29T22:30Z"), unix_ms("2025-03-30T05:30Z")]
        )
        assert ticks(page)[:4] == ["01:0030 Mar EET", "02:00", "04:0030 Mar EEST", "05:00"]
        wait_for_plots(
            page, "plots.zoom(value)", [unix_ms("2025-10-25T22:30Z"), unix_ms("2025-10-26T05:30Z")]
        )
        assert ticks(page)[:4] == ["02:0026 Oct EEST", "03:00", "03:0026 Oct EET", "04:00"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows allows no angle bracket in a file name")
def test_users_text_stays_text(tmp_path):
    file = "<img src=x onerror=alert(2)>&amp;.csv"
    (tmp_path / file).write_text("time,<i>power</i> (kW)\n2025-01-15T00:00Z,1\n2025-01-15T12:00Z,2\n")
    devices = dict.fromkeys(MARKUP, LOAD) | {"metered": LOAD | {"power_kw": {"file": file}}}
    devices |= {f"<u>{n}": BATTERY | {"soc_initial": 0.2 + n / 20} for n in range(11)}
    a = run(devices, folder=tmp_path)
    a = replace(a, scenario=replace(a.scenario, name=f"</title>{MARKUP[0]}"))
    b = rebuild_run(
        with_columns(a, {f"{name}.power_kw": 2.0 for name in MARKUP}), events=[("fault", MARKUP[1], 1)]
    )
    write_comparison(compare_runs(a, b, {f"{MARKUP[0]}.power_kw": 0}), tmp_path / "page.html")
    with browse(tmp_path / "page.html") as page:
        assert page.title().startswith(f"</title>{MARKUP[0]}")
        assert {f"{name}.power_kw" for name in MARKUP} <= set(page.locator(".legendtext").all_text_contents())
        assert {file, MARKUP[1]} <= set(page.locator("td").all_text_contents())

        page.select_option("select", label="<u>4.soc")
        wait_for_plots(page)
        picked = page.locator("figure:has(select)")
        picked.locator(".nsewdrag").hover()
        assert "<u>4.soc A and B\n0.4" in page.inner_text(".readout")
        assert page.locator("main :is(img, a, u, td i)").count() == 0


@pytest.mark.slow
def test_a_year_of_noise_is_under_15_mb_and_keeps_its_peaks(tmp_path):
    scenario = townhouse({"time.duration": "365d"})
    record = Recorder(scenario, paced=True)
    record.table[:] = np.random.default_rng(0).normal(size=record.table.shape)
    record.steps = scenario.timeline.steps
    year = build_run(record, scenario, run_metadata(scenario, "paced", "none") | {"status": "complete"}, None)
    write_report(year, tmp_path / "page.html")
    assert (tmp_path / "page.html").stat().st_size < 15e6
    with browse(tmp_path / "page.html") as page:
        drawn = page.locator(PLOTS).first.evaluate(
            "p => p.data.map(d => [d.name, Math.min(...d.y), Math.max(...d.y)])"
        )
    assert len(drawn) == 5
    for name, *extremes in drawn:
        assert extremes == pytest.approx([year.timeseries[name].min(), year.timeseries[name].max()])
