"""Auto mode, fallbacks and the sharing of a deficit among stores."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from plant_models.stages import build_stages
from plant_models.stages.actuator import ActuatorFault
from plant_models.stages.base import StageInputs
from tests.scenarios import BATTERY, BUILDING, HEATER, LOAD, run, scenario

AUTO = BATTERY | {"fallback": "auto"}
SMALL = AUTO | {"max_charge_kw": 2.5, "max_discharge_kw": 2.5}
HOUR = {"time.duration": "1h"}
POWER = st.floats(-8, 8)
COLUMNS = ("load_kw", "mode", "setpoint_kw", "charge_limit_kw", "discharge_limit_kw")


def powers(devices, overrides=None):
    row = run(devices, HOUR | (overrides or {})).timeseries.iloc[0]
    return {name: row[f"{name}.power_kw"] for name in ["grid", *devices] if name not in ("house", "building")}


def schedule(setpoints):
    return {"controller.type": "schedule", "controller.setpoints": setpoints}


@pytest.mark.parametrize("load_kw", [3.0, -3.0])
def test_batteries_share_by_rating(load_kw):
    devices = {"house": LOAD | {"power_kw": load_kw}, "big": AUTO, "small": SMALL}
    assert powers(devices) == pytest.approx({"grid": 0, "big": load_kw * 2 / 3, "small": load_kw / 3})


def test_a_saturated_batterys_share_passes_to_the_other_and_then_to_the_grid():
    devices = {"house": LOAD | {"power_kw": 3.0}, "big": AUTO | {"soc_initial": 0.12}, "small": SMALL}
    assert powers(devices) == pytest.approx({"grid": 0, "big": 0.76, "small": 2.24})
    assert powers(devices, {"devices.house.power_kw": 6}) == pytest.approx(
        {"grid": 2.74, "big": 0.76, "small": 2.5}
    )


def test_a_battery_in_auto_covers_one_that_follows_a_setpoint():
    devices = {"house": LOAD, "auto": AUTO, "manual": BATTERY}
    assert powers(devices, schedule({"manual.setpoint_kw": -2.0})) == pytest.approx(
        {"grid": 0, "auto": 3, "manual": -2}
    )


@pytest.mark.parametrize("topology", ["ac", "dc"])
@pytest.mark.parametrize("converter", ["default", {"load": [0.1, 1], "efficiency": [0.9, 0.96]}])
def test_auto_covers_the_losses_too(topology, converter):
    profile = {"daily": {"00:00": 0.01, "00:15": 3.0, "00:30": -2.0, "00:45": -0.02}}
    devices = {
        "house": LOAD | {"power_kw": profile, "dc_share": 0.5},
        "big": AUTO | {"model": "thevenin", "converter": converter},
        "small": SMALL,
    }
    table = run(devices, HOUR | {"network.losses": "physical", "network.topology": topology}).timeseries
    np.testing.assert_allclose(table["grid.power_kw"], 0, atol=1e-9)
    assert (table["network.loss_kw"] > 0).all()


@pytest.mark.parametrize(
    ("key", "load_kw", "setpoint_kw"), [("charge_from_grid", -1.0, -4.0), ("discharge_to_grid", 1.0, 4.0)]
)
def test_a_battery_barred_from_the_grid_stops_at_a_balanced_meter(key, load_kw, setpoint_kw):
    devices = {"house": LOAD | {"power_kw": load_kw}, "battery": BATTERY | {key: False}}
    delivered = powers(devices, schedule({"battery.setpoint_kw": setpoint_kw}))
    assert delivered == pytest.approx({"grid": 0, "battery": load_kw})


def test_with_no_write_each_device_follows_its_fallback():
    cold = BUILDING | {"air_temp_initial_c": 10}
    roof = {"type": "pv", "available_kw": 2.0}
    idle = {"house": LOAD, "roof": roof, "battery": BATTERY, "building": cold, "heater": HEATER}
    assert powers(idle) == {"grid": -1, "roof": 2, "battery": 0, "heater": 0}
    auto = idle | {"battery": AUTO, "heater": HEATER | {"fallback": "auto"}}
    assert powers(auto) == {"grid": 2, "roof": 2, "battery": 5, "heater": 8}


def test_the_first_write_ends_the_fallback():
    class WritesLate:
        def decide(self, observation):
            return {"battery.setpoint_kw": -2.0} if observation.time.minute == 30 else {}

    table = run({"house": LOAD, "battery": AUTO}, HOUR, WritesLate()).timeseries
    assert list(table["battery.power_kw"]) == [1, 1, -2, -2]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    model=st.sampled_from(["ideal", "thevenin"]),
    rows=st.lists(
        st.tuples(POWER, st.sampled_from([0.0, 1.0]), POWER, POWER, POWER), min_size=4, max_size=12
    ),
)
def test_the_single_store_fast_path_equals_the_general_loop(model, rows):
    battery = BATTERY | {"model": model, "max_charge_kw": 3.3, "max_discharge_kw": 3.3}
    plant = scenario({"house": LOAD, "battery": battery}, {"network.losses": "physical"}).plant
    commands = dict(zip(COLUMNS, np.array(rows).T, strict=True))
    upstream_kw = {"house": commands.pop("load_kw")}

    def simulate(actuator_faults):
        stage = build_stages(plant, 900)["storage"]
        assert stage.has_single_store
        return stage.simulate(StageInputs(len(rows), {"battery": commands}, upstream_kw, actuator_faults))

    # Any fault selects the general loop, even one that is never active.
    np.testing.assert_equal(simulate({}), simulate({"battery": ActuatorFault.inactive(len(rows))}))


def band(name, min_kw, max_kw, setpoint_kw=0.0):
    commands = {"mode": 1, "meter_min_kw": min_kw, "meter_max_kw": max_kw, "setpoint_kw": setpoint_kw}
    return {f"{name}.{signal}": value for signal, value in commands.items()}


@pytest.mark.parametrize(
    ("load_kw", "commands", "battery_kw"),
    [
        (2, band("battery", 0, 4), 0),
        (6, band("battery", 0, 4), 2),
        (-1, band("battery", 0, 4), -1),
        (12, band("battery", 0, 4), 5),
        (1, band("battery", 0, 4, setpoint_kw=-2), -2),
        (3, band("battery", 0, 4, setpoint_kw=-2), -1),
        (1, band("battery", -2, 0, setpoint_kw=5), 3),
        (3, band("battery", 0, 0, setpoint_kw=-2), 3),
        (3, band("battery", 1, 1), 2),
        (3, band("battery", 2, 1), 2),
        (3, band("battery", -1e9, 1e9, setpoint_kw=1), 1),
        (6, band("battery", 0, 4) | {"battery.discharge_limit_kw": 0.5}, 0.5),
        (6, band("battery", 0, 4) | {"battery.mode": 0}, 0),
    ],
)
def test_a_battery_follows_its_setpoint_inside_the_meter_band_and_holds_its_edges(
    load_kw, commands, battery_kw
):
    delivered = powers({"house": LOAD | {"power_kw": load_kw}, "battery": BATTERY}, schedule(commands))
    assert delivered == pytest.approx({"grid": load_kw - battery_kw, "battery": battery_kw})


@pytest.mark.parametrize("topology", ["ac", "dc", "hybrid"])
def test_the_band_holds_at_the_meter_through_every_loss(topology):
    profile = {"daily": {"00:00": 6.0, "00:15": -4.0, "00:30": 1.0, "00:45": 5.0}}
    devices = {"house": LOAD | {"power_kw": profile}, "big": BATTERY | {"model": "thevenin"}, "small": SMALL}
    commands = schedule(band("big", -1, 3) | band("small", -1, 3))
    table = run(
        devices, HOUR | commands | {"network.losses": "physical", "network.topology": topology}
    ).timeseries
    np.testing.assert_allclose(table["grid.power_kw"][[0, 1, 3]], [3, -1, 3], atol=1e-9)
    assert table["big.power_kw"][2] == table["small.power_kw"][2] == 0


def test_batteries_share_a_correction_by_rating_and_a_wider_band_backs_up_a_narrower_one():
    devices = {"house": LOAD | {"power_kw": 7.0}, "big": AUTO, "small": SMALL}
    shared = schedule(band("big", 0, 3, setpoint_kw=1) | band("small", 0, 3))
    assert powers(devices, shared) == pytest.approx({"grid": 3, "big": 3, "small": 1})
    nearly_empty = shared | {"devices.big.soc_initial": 0.14}
    assert powers(devices, nearly_empty) == pytest.approx({"grid": 3, "big": 1.52, "small": 2.48})
    backed_up = schedule(band("big", 0, 3) | band("small", 0, 0))
    assert powers(devices, backed_up) == pytest.approx({"grid": 3, "big": 1.5, "small": 2.5})


def test_a_band_neither_lifts_a_grid_restriction_nor_holds_in_an_outage():
    devices = {"house": LOAD, "battery": BATTERY | {"charge_from_grid": False}}
    commands = schedule(band("battery", 3, 4))
    assert powers(devices, commands) == pytest.approx({"grid": 1, "battery": 0})
    outage = {"faults": [{"type": "grid_outage"}]}
    assert powers(devices, commands | outage) == pytest.approx({"grid": 0, "battery": 1})


def test_in_a_community_the_band_is_that_of_the_batterys_house():
    devices = {
        "house": LOAD | {"power_kw": 4.0, "house": "north"},
        "battery": BATTERY | {"house": "north"},
        "other": LOAD | {"house": "south"},
    }
    assert powers(devices, schedule(band("battery", 0, 3)))["battery"] == pytest.approx(1)
