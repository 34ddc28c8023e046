"""A battery's backup reserve and a tank's scheduled minimum, against hand calculations."""

from pathlib import Path

import pytest

import gridbed
from sim.errors import InputError
from sim.registers.native_map import native_registers
from sim.scenario.loader import build_scenario
from tests.controllers.cases import HOURLY, daily
from tests.scenarios import BATTERY, LOAD, document, run, scenario

CASES = Path(__file__).parents[1] / "cases" / "sites"
LOSSLESS = BATTERY | {"charge_efficiency": 1.0, "discharge_efficiency": 1.0, "soc_min": 0.0, "soc_max": 1.0}
RESERVED = {"house": LOAD, "battery": LOSSLESS | {"soc_reserve": 0.3}}


@pytest.mark.parametrize(("controller", "final_soc"), [("rule", 0.0), ("mpc", 0.3)])
def test_an_outage_uses_the_reserve_and_the_mpc_refills_it(controller, final_soc):
    keys = {"devices.battery.soc_min": 0, "devices.battery.soc_reserve": 0.3, "controller.type": controller}
    result = gridbed.run(gridbed.load(CASES / "backup-reserve.toml", keys))
    assert result.kpis["unserved_kwh"] == pytest.approx(1, abs=1e-5)
    assert result.timeseries["battery.soc"].iloc[-1] == pytest.approx(final_soc, abs=1e-6)


@pytest.mark.parametrize("battery", [{"model": "ideal"}, {"model": "thevenin"}, {"settling_time": "10min"}])
def test_the_plant_keeps_the_reserve_that_was_last_written(battery):
    setpoints = {"battery.setpoint_kw": 5, "battery.soc_reserve": daily([0.4, 0.4, 0.25])}
    keys = {"controller.type": "schedule", "controller.setpoints": setpoints, "time.duration": "4h"}
    soc = run({"battery": LOSSLESS | battery}, HOURLY | keys).timeseries["battery.soc"]
    assert list(soc) == pytest.approx([0.4, 0.4, 0.25, 0.25])


@pytest.mark.parametrize("controller", ["mpc", "plan"])
def test_optimisers_save_what_lies_above_the_reserve_for_the_most_expensive_hours(controller):
    battery = RESERVED["battery"] | {"charge_from_grid": False}
    keys = {
        "grid.import_price": daily([0.3, 0.3, 0.5, 0.5, 0.1]),
        "time.duration": "4h",
        "controller.type": controller,
    }
    result = run(RESERVED | {"battery": battery}, HOURLY | keys | {"controller.horizon": "4h"})
    assert list(result.timeseries["battery.power_kw"]) == pytest.approx([0, 0, 1, 1], abs=1e-6)


def test_a_reserve_that_an_outage_used_up_is_debited():
    keys = {"controller.type": "rule", "faults": [{"type": "grid_outage", "start": "20:00"}]}
    assert run(RESERVED, HOURLY | keys).kpis["stored_value"] == pytest.approx(-5 * 0.2)


def test_a_site_with_no_grid_keeps_no_reserve():
    tables = document(RESERVED, HOURLY | {"controller.type": "rule"})
    del tables["grid"]
    assert gridbed.run(build_scenario(tables, "case", Path())).kpis["unserved_kwh"] == pytest.approx(24 - 5)


def test_every_battery_has_the_register():
    site = scenario({"battery": BATTERY})
    register = native_registers(site.plant, site.user_map)["battery.soc_reserve"]
    assert (register.address, register.writable) == (1062, True)


LEGIONELLA = {"daily": {"00:00": 0.2, "13:00": 0.9, "14:00": 0.2}}
TANK = {
    "tank": {
        "type": "heat_store",
        "capacity_kwh": 10,
        "soc_initial": 0.2,
        "loss_per_h": 0,
        "soc_min": LEGIONELLA,
    },
    "heater": {"type": "heater", "heats": "tank", "max_power_kw": 4},
}


def test_a_thermostat_heats_the_tank_while_its_minimum_is_raised():
    table = run(TANK, HOURLY | {"controller.type": "rule"}).timeseries
    assert list(table["heater.power_kw"][12:15]) == pytest.approx([0, 4, 0])
    assert list(table["tank.soc_min"][12:15]) == [0.2, 0.9, 0.2]


@pytest.mark.parametrize("controller", ["mpc", "plan", "gvna"])
def test_optimisers_have_the_tank_hot_when_its_minimum_rises(controller):
    prices = daily([0.3] * 9 + [0.1, 0.15, 0.3])
    keys = {"grid.import_price": prices, "controller.type": controller, "time.duration": "14h"}
    result = run(TANK | {"tank": TANK["tank"] | {"loss_per_h": 1e-4}}, HOURLY | keys)
    assert result.timeseries["tank.soc"][12:].min() >= 0.9 - 1e-6
    assert result.timeseries["heater.power_kw"][9:11].sum() >= 7
    assert result.timeseries["heater.power_kw"][11:].sum() < 0.01


@pytest.mark.parametrize(
    ("key", "value", "fix"),
    [
        ("tank.soc_min", {"daily": {"00:00": 0.2, "13:00": 90}}, "from 0 to 1"),
        ("battery.soc_reserve", 0.95, "above soc_max"),
    ],
)
def test_a_wrong_reserve_is_refused(key, value, fix):
    with pytest.raises(InputError, match=fix):
        scenario(TANK | {"battery": BATTERY}, {f"devices.{key}": value})
