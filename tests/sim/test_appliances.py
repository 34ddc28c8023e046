"""Shiftable appliances, against hand calculations and against a search through every start."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sim.errors import InputError
from tests.controllers.cases import HOURLY, daily, load, pv
from tests.scenarios import BATTERY, run, scenario


def appliance(duration="150min", earliest="08:00", finish_by="20:00", power_kw=2, **window):
    windows = [{"earliest": earliest, "finish_by": finish_by, **window}]
    return {"type": "appliance", "power_kw": power_kw, "duration": duration, "windows": windows}


def running(result, name="dryer"):
    """The power in each step in which the appliance runs."""
    power_kw = result.timeseries[f"{name}.power_kw"]
    return power_kw[power_kw > 0].round(9).to_dict()


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"controller.type": "rule"}, {8: 2, 9: 2, 10: 1}),
        ({"controller.type": "none"}, {17: 1, 18: 2, 19: 2}),
        (
            {
                "controller.type": "rule",
                "faults": [{"type": "grid_outage", "start": "07:00", "end": "10:00"}],
            },
            {10: 2, 11: 2, 12: 1},
        ),
        (
            # A start before the window, one that is withdrawn, and one after the cycle.
            {
                "controller.type": "schedule",
                "controller.setpoints": {"dryer.start": daily([1] * 7 + [0] * 5 + [1, 0, 0, 0, 1])},
            },
            {12: 2, 13: 2, 14: 1},
        ),
    ],
)
def test_it_runs_once_in_its_window_without_a_break(keys, expected):
    assert running(run({"dryer": appliance()}, HOURLY | keys)) == expected


def test_windows_follow_the_local_clock_and_the_days_of_the_week():
    # From Friday over a clock change to Monday, with a window that closes as the next opens.
    devices = {"dryer": appliance("1h", "22:00", "22:00", days=["fri", "sat", "sun"])}
    keys = {"time.start": "2025-03-28", "time.duration": "4d", "site.timezone": "Europe/Oslo"}
    assert list(running(run(devices, HOURLY | keys | {"controller.type": "rule"}))) == [22, 46, 69]


def test_a_window_that_is_too_far_gone_at_the_start_is_skipped():
    result = run(
        {"dryer": appliance()}, HOURLY | {"time.start": "2025-01-15 18:00", "controller.type": "rule"}
    )
    assert list(running(result)) == [14, 15, 16]


def test_a_battery_in_auto_mode_covers_it():
    devices = {"dryer": appliance("1h"), "battery": BATTERY}
    assert run(devices, HOURLY | {"controller.type": "rule"}).kpis["import_kwh"] == 0


@pytest.mark.parametrize("controller", ["mpc", "plan"])
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        # The cheapest single hours, at 9 and 11, are no use to a cycle with no break.
        (
            {"grid.import_price": daily([0.3] * 9 + [0.01, 0.9, 0.01, 0.9, 0.3, 0.1, 0.1, 0.2, 0.3])},
            [14, 15, 16],
        ),
        ({}, [8, 9, 10]),
        # Spread over the day it would fit anywhere, but at full power only from 15:00.
        ({"grid.import_limit_kw": daily([1.5] * 15 + [2, 2, 1.5])}, [15, 16, 17]),
    ],
)
def test_optimisers_choose_the_best_start(controller, keys, expected):
    result = run({"dryer": appliance()}, HOURLY | keys | {"controller.type": controller})
    assert running(result) == dict(zip(expected, [2, 2, 1], strict=True))
    assert result.events.empty


def test_the_mpc_plans_around_a_cycle_that_fits_no_interval():
    devices = {"dryer": appliance("1h", "08:30", "09:30"), "battery": BATTERY | {"wear_cost_per_kwh": 1}}
    keys = {
        "grid.import_limit_kw": 0,
        "controller.type": "mpc",
        "time.duration": "12h",
        "controller.horizon": "6h",
    }
    result = run(devices, HOURLY | keys)
    assert running(result) == {8: 1, 9: 1}
    assert result.kpis["limit_excess_kwh"] < 1e-5


@pytest.mark.slow
@settings(max_examples=10)
@given(st.lists(st.integers(0, 8), min_size=16, max_size=16))
def test_a_plan_for_two_appliances_is_the_best_pair_of_starts(values):
    prices = 0.1 + np.array(values[:8]) / 20
    sun_kw = np.array(values[8:]) / 2
    devices = {
        "dryer": appliance("3h", "00:00", "08:00"),
        "washer": appliance("2h", "01:00", "07:00", power_kw=1.5),
        "roof": pv(daily(sun_kw)),
        "house": load(0.5),
    }

    def cost(dryer, washer):
        net_kw = 0.5 - sun_kw
        net_kw[dryer : dryer + 3] += 2
        net_kw[washer : washer + 2] += 1.5
        return np.where(net_kw > 0, prices, 0.05) @ net_kw

    keys = {"grid.import_price": daily(prices), "time.duration": "8h", "controller.type": "plan"}
    best = min(cost(*starts) for starts in product(range(6), range(1, 6)))
    assert run(devices, HOURLY | keys).kpis["cost"] == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("duration", ["9h", "14h", "19h"])
def test_a_cycle_costs_the_same_on_either_side_of_the_runs_end(duration):
    keys = HOURLY | {"time.duration": duration}
    costs = [
        run({"dryer": appliance()}, keys | {"controller.type": c}).kpis for c in ("rule", "none", "plan")
    ]
    assert [kpis["adjusted_cost"] for kpis in costs] == pytest.approx([costs[0]["adjusted_cost"]] * 3)


@pytest.mark.parametrize(
    ("windows", "fix"),
    [
        ([("08:00", "10:00")], "shorter than the duration"),
        ([("08:00", "20:00"), ("19:00", "23:00")], "overlap"),
        ([("22:00", "06:00"), ("2025-07-01 05:00", "2025-07-01 12:00")], "overlap"),
        ([], "windows"),
    ],
)
def test_wrong_windows_are_refused(windows, fix):
    tables = [{"earliest": earliest, "finish_by": finish_by} for earliest, finish_by in windows]
    with pytest.raises(InputError, match=fix):
        scenario({"dryer": appliance() | {"windows": tables}})
