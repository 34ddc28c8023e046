"""Inverter clipping, and inverters that hold the export limit, against hand calculations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridbed
from tests.controllers.cases import HOURLY, daily, load, pv
from tests.scenarios import BATTERY, run, scenario

CASES = Path(__file__).parents[1] / "cases" / "sites"
HOLDS = {"holds_export_limit": True}


@pytest.mark.parametrize("controller", ["none", "mpc", "plan"])
def test_an_inverter_clips_at_its_output(controller):
    keys = {"devices.roof.ac_limit_kw": 5, "controller.type": controller, "controller.interval": "1h"}
    kpis = gridbed.run(gridbed.load(CASES / "pv-clipping.toml", keys)).kpis
    assert kpis["export_kwh"] == pytest.approx(20)
    assert kpis["curtailed_kwh"] == pytest.approx(4 * (7 - 5 / 0.97))


def test_clipping_allows_for_the_losses_of_physical_converters():
    roof = pv(9.0, 9) | {"ac_limit_kw": 5, "wire_ohm": 0}
    assert run({"roof": roof}, HOURLY | {"network.losses": "physical"}).kpis[
        "peak_export_kw"
    ] == pytest.approx(5)


def test_the_mpc_does_not_count_on_clipped_power():
    devices = {"house": load(6.0), "roof": pv(8.0, 8) | {"ac_limit_kw": 5}, "battery": BATTERY}
    keys = {
        "grid.import_limit_kw": 0,
        "time.duration": "2h",
        "controller.horizon": "2h",
        "controller.type": "mpc",
    }
    assert list(run(devices, HOURLY | keys).timeseries["battery.power_kw"]) == pytest.approx([1, 1])


def test_an_inverter_holds_the_feed_in_cap_once_the_battery_is_full():
    keys = {"devices.roof.holds_export_limit": True, "controller.type": "rule"}
    site = gridbed.load(CASES / "feed-in-cap.toml", keys)
    result = gridbed.run(site)
    assert (result.kpis["export_kwh"], result.kpis["cost"]) == pytest.approx((32.5, -1.40))
    assert (result.kpis["curtailed_kwh"], result.kpis["limit_excess_kwh"]) == pytest.approx(
        (7.5, 0), abs=1e-8
    )

    simulation = gridbed.Simulation(site)
    controller = gridbed.make_controller(site)
    observation = simulation.reset()
    while not simulation.done:
        observation = simulation.step(controller.decide(observation))
    pd.testing.assert_frame_equal(simulation.finish().timeseries, result.timeseries, check_exact=True)


def test_only_the_arrays_that_hold_the_limit_curtail_and_they_follow_its_profile():
    devices = {"east": pv(4.0) | HOLDS, "west": pv(2.0) | HOLDS, "old": pv(3.0)}
    keys = {"grid.export_limit_kw": daily([10, 6, 1]), "time.duration": "3h"}
    table = run(devices, HOURLY | keys).timeseries
    assert np.allclose(
        table[["east.power_kw", "west.power_kw", "old.power_kw"]], [[4, 2, 3], [2, 1, 3], [0, 0, 3]]
    )


@settings(max_examples=12)
@given(
    st.lists(st.floats(0, 9), min_size=6, max_size=6),
    st.floats(0, 4),
    st.sampled_from(["ac", "dc", "hybrid"]),
)
def test_with_losses_the_export_is_the_limit_whenever_the_array_curtails(powers_kw, limit_kw, topology):
    devices = {"house": load(0.5), "roof": pv(daily(powers_kw), 9) | HOLDS}
    keys = {"network": {"topology": topology}, "grid.export_limit_kw": limit_kw, "time.duration": "6h"}
    result = run(devices, HOURLY | keys)
    table = result.timeseries
    curtailed = table[table["roof.power_kw"] < table["roof.available_kw"]]
    assert np.allclose(curtailed["grid.power_kw"], -limit_kw, atol=1e-8)
    assert result.kpis["limit_excess_kwh"] + result.kpis["balance_error_kwh"] < 1e-8


def test_holding_no_limit_draws_a_warning():
    (warning,) = scenario({"roof": pv(1.0) | HOLDS}).provenance.warnings
    assert "add grid.export_limit_kw" in warning
