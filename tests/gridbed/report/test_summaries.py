import pytest

from gridbed.report.formatting import format_kpi, format_kpi_difference
from gridbed.report.summaries import comparison_summary, format_signal_difference, run_summary
from sim.results.comparison import compare_runs
from tests.gridbed.report.runs import house, rebuild_run
from tests.scenarios import BATTERY, LOAD, run


@pytest.fixture(scope="module")
def flat():
    return house(devices={"house": LOAD})


@pytest.mark.parametrize(
    ("name", "value", "text"),
    [
        ("cost", 0.0017, "0.0017"),
        ("cost", 1234.567, "1,234.57"),
        ("cost", -1e-12, "0.00"),
        ("import_kwh", 12345.6, "12,346 kWh"),
        ("peak_import_kw", 3.456, "3.46 kW"),
        ("oef", 0.3807, "38.1 %"),
        ("emissions_kg", None, "n/a"),
    ],
)
def test_kpis_carry_their_unit(name, value, text):
    assert format_kpi(name, value) == text


def test_a_small_difference_is_not_rounded_away():
    assert [format_kpi_difference("cost", d) for d in (0.00042, -1.5, 1e-14)] == ["+0.00042", "-1.50", "0"]
    assert format_kpi_difference("oef", 0.05) == "+5.00 points"


def test_a_run_in_a_sentence(flat):
    assert run_summary(flat) == "Over 24 h the bill is 4.80, with 24.00 kWh imported and 0.00 kWh exported."


def test_what_went_wrong_is_in_the_summary(flat):
    cut = rebuild_run(flat, 48, events=[("watchdog", "tripped", 3)] * 2)
    assert run_summary(cut).startswith("Interrupted after 48 of 96 steps: stopped by Ctrl-C. Over 12 h")
    assert run_summary(cut).endswith("Events: 2 watchdog.")
    assert run_summary(rebuild_run(flat, 0)) == "Interrupted after 0 of 96 steps: stopped by Ctrl-C."
    assert "12.00 kWh exceeded" in run_summary(house({"grid.import_limit_kw": 0.5}, {"house": LOAD}))


def test_a_comparison_says_when_and_by_how_much(flat):
    later = house(devices={"house": LOAD | {"power_kw": {"daily": {"00:00": 1, "18:00": 3}}}})
    assert comparison_summary(compare_runs(flat, later, {"grid.power_kw": 1, "cost": 5})) == (
        "Fail: 1 of 2 checks not within tolerance (grid.power_kw). "
        "Adjusted cost is 4.80 in A and 7.20 in B (+2.40, +50 %). "
        "The runs first diverge at 2025-01-15 18:00 EET, in 3 signals. "
        "grid.power_kw differs by 1 kW RMS, and by 2 kW at most."
    )


def test_a_broken_import_limit_is_said_before_the_lower_cost():
    devices = {
        "house": LOAD | {"power_kw": {"daily": {"00:00": 1, "18:00": 7, "19:00": 1}}},
        "battery": BATTERY,
    }
    settings = {"grid.import_limit_kw": 5, "devices.battery.wear_cost_per_kwh": 0.2}
    keeps, ignores = (run(devices, settings | {"controller.type": kind}) for kind in ("plan", "none"))
    assert ignores.kpis["adjusted_cost"] < keeps.kpis["adjusted_cost"]
    summary = comparison_summary(compare_runs(keeps, ignores))
    assert summary.startswith("B has 2.00 kWh beyond the grid's limits. Adjusted cost is")


def test_only_complete_equal_runs_are_called_identical(flat):
    def summary(a, b):
        return comparison_summary(compare_runs(a, b, {"grid.power_kw": 0}))

    assert (
        summary(flat, flat) == "Pass: 1 of 1 check within tolerance. The two runs are identical, bit for bit."
    )
    half = summary(flat, rebuild_run(flat, 48))
    assert half.startswith("Fail: a run that did not reach its end cannot pass. B is interrupted.")
    assert "identical" not in half and "their costs do not compare." in half
    assert "no step in common" in summary(rebuild_run(flat, 0), rebuild_run(flat, 0))


def test_a_limit_that_one_run_lacks_is_not_shown_as_a_huge_difference():
    unlimited, five, seven = (
        run({"house": LOAD}, {"time.duration": "1h"} | limit)
        for limit in ({}, {"grid.import_limit_kw": 5}, {"grid.import_limit_kw": 7})
    )

    def cells(a, b):
        return format_signal_difference(compare_runs(a, b).signals["grid.import_limit_kw"])

    assert cells(five, seven) == ("2 kW", "2 kW")
    assert cells(five, unlimited) == ("n/a", "no limit in one run")
