"""`gridbed.ControlLoop`: the controller on a plant that the caller runs."""

import math

import numpy as np
import pandas as pd
import pytest

import gridbed
from tests.controllers.cases import daily, from_file, load, pv, sunny_day
from tests.scenarios import BATTERY, BUILDING, HEATER, scenario

START = pd.Timestamp("2025-01-15", tz="UTC")
HOUR = pd.Timedelta(hours=1)
MPC = {
    "time.step": "1h",
    "time.duration": "72h",
    "controller.type": "mpc",
    "controller.forecast": "persistence",
    "grid.import_price": daily([0.1] * 7 + [0.3]),
}
MEASURED = {"battery.soc": 0.5, "house.power_kw": 1.0, "roof.available_kw": 0.0}


def house(settings=None):
    return scenario({"house": load(1.0), "roof": pv(0.0), "battery": BATTERY}, MPC | (settings or {}))


class Spy:
    def decide(self, observation):
        self.observation = observation


def test_it_decides_as_in_a_run_from_measurements_alone(tmp_path):
    """The loop's scenario has placeholders, where the run's has the true load and sun."""
    rng = np.random.default_rng(0)
    load_kw = rng.uniform(0.2, 3, 73)
    sun_kw = np.resize(np.roll(sunny_day(4), 1), 73) * rng.uniform(0.3, 1, 73)
    tariff = {"grid.demand_charge_per_kw": 3}
    devices = {
        "house": load(from_file(tmp_path, "load", load_kw, "kW", START - HOUR)),
        "roof": pv(from_file(tmp_path, "sun", sun_kw, "kW", START - HOUR)),
        "battery": BATTERY,
    }
    true = scenario(devices, MPC | tariff)
    simulation = gridbed.Simulation(true)
    controller = gridbed.make_controller(true)
    loop = gridbed.ControlLoop(house(tariff))

    observation = simulation.reset()
    setpoints_kw = []
    for hour in range(72):
        measurements = {name: observation.signals[name] for name in ("battery.soc", "grid.power_kw")}
        measurements |= {"house.power_kw": load_kw[hour], "roof.available_kw": sun_kw[hour]}
        writes = controller.decide(observation)
        assert loop.step(observation.time, measurements) == pytest.approx(writes, abs=1e-4), hour
        setpoints_kw.append(writes["battery.setpoint_kw"])
        observation = simulation.step(writes)
    assert min(setpoints_kw) < -1 and max(setpoints_kw) > 1


def test_a_supplied_price_forecast_is_planned_on():
    prices = [0.05, 1.0] + [0.3] * 22
    writes = gridbed.ControlLoop(house()).step(
        START, MEASURED | {"battery.soc": 0.1}, {"grid.import_price": prices}
    )
    assert writes["battery.setpoint_kw"] == pytest.approx(-5)
    writes = gridbed.ControlLoop(house()).step(START, MEASURED, {"grid.import_price": [*prices[1:], 0.3]})
    assert writes["battery.setpoint_kw"] == pytest.approx(1)


def test_dropouts_and_skipped_intervals_leave_finite_forecasts():
    spy = Spy()
    loop = gridbed.ControlLoop(house(), spy)
    for hour, load_kw in [(0, 2.0), (1, math.nan), (5, None), (30, 2.0), (31, math.nan)]:
        loop.step((START + hour * HOUR).timestamp() + 1, MEASURED | {"house.power_kw": load_kw})
        assert spy.observation.time == START + hour * HOUR
        assert spy.observation.forecast["house.power_kw"].tolist() == [2.0] * 24
        assert spy.observation.corrected_forecast().values["house.power_kw"] == pytest.approx([2.0] * 24)


def test_the_state_estimator_uses_the_measured_weather():
    """With the fabric's temperature unmeasured, the scenario's placeholder for the weather changes nothing."""
    decisions = []
    for placeholder_c in (-20, 15):
        settings = {"site.outdoor_temp_c": placeholder_c, "controller.unmeasured": ["building.mass_temp_c"]}
        loop = gridbed.ControlLoop(scenario({"building": BUILDING, "heater": HEATER}, MPC | settings))
        measured = {"building.air_temp_c": 20.5, "site.outdoor_temp_c": 0, "building.internal_gain_kw": 0}
        decisions.append([loop.step(START + k * HOUR, measured)["heater.setpoint_kw"] for k in range(8)])
    assert decisions[0] == pytest.approx(decisions[1])
    assert max(decisions[0]) > 1


@pytest.mark.parametrize(
    ("time", "changes", "forecasts", "message"),
    [
        ("2025-01-15 01:00", {}, {}, "has no time zone"),
        ("soon", {}, {}, "cannot be read"),
        (None, {}, {}, "cannot be read"),
        (1, {}, {}, "outside the scenario.*Set time.start and time.duration"),
        (START + 72 * HOUR, {}, {}, "outside the scenario"),
        (START + 1.5 * HOUR, {}, {}, "not the start of a control interval.*01:00 UTC and .*02:00 UTC"),
        (START, {}, {}, "not after the last step's"),
        (START + HOUR, {"battery.soc": math.nan}, {}, "battery.soc is missing"),
        (START + HOUR, {"battery.soc": 55}, {}, "Give a fraction"),
        (START + HOUR, {"battery.soc": "0.5"}, {}, "battery.soc is a str"),
        (START + HOUR, {"batery.soc": 0.5}, {}, 'Did you mean "battery.soc"'),
        (START + HOUR, {"house.power_kw": math.inf}, {}, "not finite"),
        (START + HOUR, {"roof.available_kw": 3000}, {}, "far above the rated 6 kW"),
        (START + HOUR, {"grid.connected": 2}, {}, "must be 0 or 1"),
        (START + HOUR, {}, {"grid.import_price": [0.1] * 23}, "needs 24 finite numbers"),
        (START + HOUR, {}, {"price": [0.1] * 24}, "price is no input"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(time, changes, forecasts, message):
    spy = Spy()
    loop = gridbed.ControlLoop(house(), spy)
    loop.step(START, MEASURED)
    with pytest.raises(gridbed.InputError, match=message):
        loop.step(time, MEASURED | changes, forecasts)
    loop.step("2025-01-15T03:00+02:00", MEASURED)
    assert spy.observation.decision == 2


def test_all_missing_measurements_are_named_at_once():
    with pytest.raises(gridbed.InputError) as error:
        gridbed.ControlLoop(house({"grid.demand_charge_per_kw": 3}), Spy()).step(START, {})
    assert {problem.split()[0] for problem in error.value.problems} == {*MEASURED, "grid.power_kw"}


def test_a_minimum_on_time_needs_the_heat_to_be_measured():
    pump = {
        "type": "heat_pump",
        "source": "air",
        "heats": "building",
        "max_power_kw": 3,
        "min_power_kw": 1,
        "min_on_time": "2h",
    }
    with pytest.raises(gridbed.InputError, match=r"pump\.heat_kw is missing"):
        gridbed.ControlLoop(scenario({"building": BUILDING, "pump": pump}, MPC), Spy()).step(START, {})


def test_a_measured_price_that_plans_ignore_is_warned_of(caplog):
    gridbed.ControlLoop(house(), Spy()).step(START, MEASURED | {"grid.import_price": 0.7})
    assert "grid.import_price is measured as 0.7, but its forecast is 0.1" in caplog.text
