"""Comparisons of runs, against hand calculations."""

import pytest

from sim.errors import InputError
from sim.results.comparison import compare_runs
from tests.scenarios import BATTERY, LOAD, run

SITE = {"house": LOAD, "battery": BATTERY}
SCHEDULE = {"controller.type": "schedule", "controller.setpoints": {"battery.setpoint_kw": 0.125}}


def test_size_and_time_of_a_difference():
    stepped = {"daily": {"00:00": 1, "18:00": 3}}
    comparison = compare_runs(run(SITE), run(SITE, {"devices.house.power_kw": stepped}))
    difference = comparison.signals["grid.power_kw"]
    assert (difference.rms, difference.max) == (1, 2)
    assert comparison.first_apart == "2025-01-15T18:00:00+00:00"
    assert comparison.signals["battery.soc"].first_apart is None
    assert comparison.kpis["import_kwh"] == {"a": 24, "b": 36, "difference": 12}
    assert all(key.startswith("devices.house.power_kw") for key in comparison.scenario_differences)
    assert comparison.passed is None


def test_a_controllers_model_is_listed_only_where_the_two_controllers_believe_different_things():
    believed = {"controller.model": {"devices.battery.capacity_kwh": 12}}
    real = run(SITE, believed)
    assert compare_runs(run(SITE), real).scenario_differences == {
        "controller.model.devices.battery.capacity_kwh": {"a": 10, "b": 12}
    }
    assert compare_runs(real, run(SITE, believed | {"nominal": True})).scenario_differences == {
        "devices.battery.capacity_kwh": {"a": 10, "b": 12},
        "nominal": {"a": False, "b": True},
    }


@pytest.mark.parametrize("step", ["1min", "10min", "1h"])
def test_runs_at_different_steps_line_up(step):
    comparison = compare_runs(
        run(SITE, SCHEDULE), run(SITE, SCHEDULE | {"time.step": step}), {"battery.*": 1e-9}
    )
    assert comparison.passed and not comparison.identical


def test_only_the_time_that_both_cover_is_compared():
    load = {"devices.house.power_kw": {"daily": {"00:00": 1, "12:00": 2}}}
    later = run({"house": LOAD}, load | {"time.start": "2025-01-15 13:00+01:00"})
    comparison = compare_runs(run({"house": LOAD}, load), later, {"house.power_kw": 0})
    assert comparison.passed and len(comparison.edges) == 49
    with pytest.raises(InputError, match="share no step"):
        compare_runs(later, run(SITE, {"time.start": "2025-02-01"}))


def test_a_tolerance_that_matches_nothing_is_rejected():
    with pytest.raises(InputError, match=r'Did you mean "battery\.soc"'):
        compare_runs(run(SITE), run(SITE), {"batery.soc": 1})
