"""`[controller.model]`, `controller.unmeasured` and `nominal`, from the scenario's keys to the run folder."""

import math

import pytest
import tomli_w

import gridbed
from gridbed.studies.jobs import JobStore
from gridbed.studies.suite.loader import load_suite
from gridbed.studies.sweep.loader import load_sweep
from sim.errors import InputError
from sim.runner import RunOptions, run_offline
from tests.lab import control, served
from tests.scenarios import BATTERY, BUILDING, HEATER, LOAD, document, run, scenario

HOUSE = {"house": LOAD, "battery": BATTERY, "building": BUILDING, "heater": HEATER}
MPC = {"controller.type": "mpc", "controller.horizon": "4h", "time.duration": "3h"}
BELIEFS = {
    "devices.building.h_air_outdoor_w_per_k": 40,
    "devices.house.power_kw": 2.0,
    "network.losses": "linear",
}
MISMATCH = MPC | {"controller.model": BELIEFS, "controller.unmeasured": ["building.mass_temp_c"]}


def test_a_nominal_run_is_the_run_with_the_beliefs_set_on_the_plant():
    faults = {"faults": [{"type": "trip", "device": "battery", "start": "1h"}]}
    nominal = run(HOUSE, MISMATCH | faults | {"nominal": True})
    assert nominal.timeseries.equals(run(HOUSE, MPC | faults | BELIEFS).timeseries)


def test_a_model_leaves_the_plant_alone():
    rule = {"controller.type": "rule"}
    assert run(HOUSE, MISMATCH | rule).timeseries.equals(run(HOUSE, MPC | rule).timeseries)


def test_a_run_folder_restores_the_model_and_its_variants(tmp_path):
    original = run_offline(scenario(HOUSE, MISMATCH), options=RunOptions(tmp_path))
    restored = gridbed.open_run(tmp_path).scenario
    assert run_offline(restored).timeseries.equals(original.timeseries)
    assert run_offline(restored.nominal()).timeseries.equals(run(HOUSE, MPC | BELIEFS).timeseries)
    exact = run_offline(restored.with_exact_model().fully_measured())
    assert exact.timeseries.equals(run(HOUSE, MPC).timeseries)
    assert not exact.timeseries.equals(original.timeseries)


def test_a_controller_reads_nan_and_gets_its_models_forecasts():
    simulation = gridbed.Simulation(scenario(HOUSE, MISMATCH))
    simulation.reset()
    observation = simulation.step({})
    assert math.isnan(observation.signals["building.mass_temp_c"])
    assert observation.signals["house.power_kw"] == 1
    assert (observation.forecast["house.power_kw"] == 2).all()
    assert simulation.finish().timeseries["building.mass_temp_c"].notna().all()


@pytest.mark.parametrize(
    "model",
    [
        {"devices.battery.capacity_kwh": 7},
        {"devices": {"battery": {"capacity_kwh": 7}}},
        {"devices.battery": {"capacity_kwh": 7}},
    ],
)
def test_keys_may_be_quoted_or_nested(model):
    believed = scenario(HOUSE, {"controller.model": model}).model.devices["battery"].params
    assert (believed.capacity_kwh, believed.model) == (7, "ideal")


def test_a_table_with_a_type_replaces_the_device():
    table = {"type": "battery", "capacity_kwh": 7, "max_charge_kw": 1, "max_discharge_kw": 1}
    loaded = scenario(HOUSE, {"controller.model.devices.battery": table})
    assert (
        loaded.model.devices["battery"].params == scenario({"battery": table}).plant.devices["battery"].params
    )


def test_a_model_that_equals_the_plant_is_no_model():
    assert scenario(HOUSE, {"controller.model": {"devices.battery.capacity_kwh": 10}}).model is None


def test_a_fitted_file_can_be_the_model_or_the_plant(tmp_path):
    keys = {key: value for key, value in BUILDING.items() if key != "type"} | {"c_air_kwh_per_k": 2.5}
    (tmp_path / "fit.toml").write_text(
        "[building]\n" + "".join(f"{k} = {v}\n" for k, v in keys.items()), encoding="utf-8"
    )
    model = {"devices.building.c_mass_kwh_per_k": 9, "devices.building.building": "fit.toml"}
    as_model = scenario(HOUSE, {"controller.model": model}, tmp_path)
    believed = as_model.model.devices["building"].params
    assert (believed.c_air_kwh_per_k, believed.c_mass_kwh_per_k) == (2.5, 9)
    assert "fit.toml" in as_model.provenance.sha256

    fitted = HOUSE | {"building": {"type": "building", "building": "fit.toml"}}
    as_plant = scenario(fitted, {"controller.model": {"devices.building.c_mass_kwh_per_k": 9}}, tmp_path)
    assert as_plant.plant.devices["building"].params.c_mass_kwh_per_k == 12
    assert as_plant.model.devices["building"].params == believed


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": {"devices.batery.capacity_kwh": 1}}, r"controller.model.devices.batery: .*battery"),
        (
            {"model": {"devices.battery.capacity": 1}},
            r"controller.model.devices.battery.capacity .*capacity_kwh",
        ),
        (
            {"model": {"devices.battery.capacity_kwh": -1}},
            r"controller.model.devices.battery.capacity_kwh = -1",
        ),
        ({"model": {"devices.battery.capacity_kwh.x": 1}}, r"controller.model.devices.battery.*not a table"),
        (
            {"model": {"devices.battery": {"type": "battery"}}},
            r"controller.model.devices.battery.* is missing",
        ),
        ({"model": {"devices.battery": 3}}, r"controller.model.devices.battery: is no key"),
        ({"model": {"grid.import_price": 1}}, r"controller.model.grid.import_price: is no key"),
        (
            {"model": {"devices.building.building": "none.toml"}},
            r"controller.model.devices.building.building",
        ),
        ({"unmeasured": ["building.mass_temp"]}, r"controller.unmeasured\[0\].*building.mass_temp_c"),
        ({"unmeasured": ["battery.mode"]}, r"It is a command"),
    ],
)
def test_bad_input_names_its_key(settings, message):
    with pytest.raises(InputError, match=message):
        scenario(HOUSE, {f"controller.{key}": value for key, value in settings.items()})


def test_a_lock_step_run_with_missing_sensors_equals_the_offline_run():
    unmeasured = ["building.mass_temp_c", "battery.soc", "battery.power_kw", "grid.power_kw"]
    user_map = [{"unit": 9, "signal": "battery.soc", "address": 7, "type": "uint16", "held_in": "%"}]
    modbus = {"modbus.sunspec": True, "modbus.map": user_map, "controller.unmeasured": unmeasured}
    loaded = scenario(HOUSE, MISMATCH | modbus)
    with served(loaded) as plant:
        control(loaded, plant.server.endpoint)
        assert plant.result().timeseries.equals(run_offline(loaded).timeseries)


def test_the_command_line_suites_and_sweeps_run_the_nominal_plant(cli, tmp_path):
    # The house draws 1 kW for 3 h, and is believed to draw 2 kW.
    tables = document(
        {"house": LOAD}, {"time.duration": "3h", "controller.model": {"devices.house.power_kw": 2}}
    )
    (tmp_path / "site.toml").write_text(tomli_w.dumps(tables), encoding="utf-8")
    assert cli("run", "site.toml", "--nominal", "--out", "run", "--no-report").status == 0
    assert gridbed.open_run("run").kpis["import_kwh"] == pytest.approx(6)

    checks = [{"type": "range", "signal": "house.power_kw", "max": 1.5}]
    cases = [{"name": "a", "checks": checks}, {"name": "b", "nominal": False, "checks": checks}]
    (tmp_path / "suite.toml").write_text(
        tomli_w.dumps({"scenario": "site.toml", "nominal": True, "cases": cases}), encoding="utf-8"
    )
    powers_kw = [
        case.scenario.plant.devices["house"].params.power_kw for case in load_suite("suite.toml").cases
    ]
    assert powers_kw == [2, 1]

    for keys, import_kwh in (
        ({"nominal": True, "vary": {"seed": [0]}}, [6]),
        ({"vary": {"nominal": [True, False]}}, [6, 3]),
    ):
        (tmp_path / "study.toml").write_text(
            tomli_w.dumps({"scenario": "site.toml"} | keys), encoding="utf-8"
        )
        with JobStore() as jobs:
            loaded = [
                jobs.get(planned.digest).scenario() for planned in load_sweep("study.toml", (), jobs).runs
            ]
        assert [run_offline(each).kpis["import_kwh"] for each in loaded] == pytest.approx(import_kwh)
