"""Our plant in a user's own mosaik world."""

import csv
import math
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import mosaik
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mosaik_api_v3.connection import RemoteException

import gridbed
from plant_models.registry import DEVICE_TYPES
from tests.lab import TIMEOUT_S, write_toml
from tests.scenarios import BATTERY, BUILDING, HEATER, document, run
from tests.test_docs import blocks

IN_PROCESS = {"python": "gridbed.cosim:Simulator"}
SUBPROCESS = {"cmd": "%(python)s -P -m gridbed.cosim %(addr)s", "posix": False}
both_starters = pytest.mark.parametrize(
    "entry", [IN_PROCESS, pytest.param(SUBPROCESS, marks=pytest.mark.slow)], ids=["in_process", "subprocess"]
)
START = {"start": "2025-01-15", "step": "15min"}
PACK = {"capacity_kwh": 7, "max_charge_kw": 3, "max_discharge_kw": 3}
HOURLY = {
    "load": [0.5, 2.0, 4.25],
    "sun": [0.0, 5.0, 1.5],
    "cold": [-12.0, -3.0, 4.0],
    "limit": [6.0, 2.5, 6.0],
}


@contextmanager
def world_with(entry=IN_PROCESS, resolution=1.0):
    helpers = {
        name: {"python": f"tests.sim.cosim.mosaik_simulators:{name}"} for name in ("Player", "Collector")
    }
    config = {"gridbed": entry, **helpers}
    mosaik_config = {"start_timeout": TIMEOUT_S}
    with mosaik.World(
        config, mosaik_config, resolution, skip_greetings=True, configure_logging=False
    ) as world:
        yield world


def collect(world, sources):
    """Return a table that fills as the world runs. `sources` holds (entity, attribute) by column."""
    table = {}
    collector = world.start("Collector").Table(into=table)
    for column, (entity, attribute) in sources.items():
        world.connect(entity, collector, (attribute, column))
    return table


def without_type(table):
    return {key: value for key, value in table.items() if key != "type"}


def daily(name):
    return {"daily": {f"{hour:02}:00": value for hour, value in enumerate(HOURLY[name])}}


@both_starters
def test_devices_fed_by_other_simulators_give_the_numbers_of_a_run(entry):
    pack = PACK | {"fallback": "auto"}
    heater = HEATER | {"fallback": "auto"}
    devices = {
        "load": {"type": "load", "power_kw": daily("load")},
        "pv": {"type": "pv", "peak_kw": 6, "available_kw": daily("sun")},
        "battery": {"type": "battery", **pack},
        "building": BUILDING,
        "heater": heater,
    }
    overrides = {"time.duration": "3h", "site.outdoor_temp_c": daily("cold"), "network": {"topology": "dc"}}
    overrides |= {"controller.type": "schedule", "controller.setpoints": {"pv.limit_kw": daily("limit")}}
    expected = run(devices, overrides).timeseries

    with world_with(entry, resolution=60.0) as world:
        site = world.start("gridbed", **START)
        created = [
            site.Load(),
            site.Pv(peak_kw=6),
            site.Battery(model="thevenin", **pack),
            site.Building(**without_type(BUILDING)),
        ]
        created += [
            site.Heater(**without_type(heater)),
            site.Network(topology="dc"),
            site.Grid(import_price=0.2, export_price=0.05),
        ]
        entities = {entity.eid: entity for entity in created}
        rows = world.start("Player", columns=HOURLY, every=60).Rows()
        world.connect(rows, entities["load"], ("load", "power_kw"))
        world.connect(rows, entities["pv"], ("sun", "available_kw"), ("limit", "limit_kw"))
        world.connect(rows, entities["building"], ("cold", "outdoor_temp_c"))
        outputs = {
            f"{name}.{key}": (entity, key)
            for name, entity in entities.items()
            for key in site.meta["models"][entity.type]["attrs"]
            if f"{name}.{key}" in expected
        }
        table = collect(world, outputs)
        world.run(until=180, print_progress=False)
    assert len(table) > 25 and min(table["network.loss_kw"]) > 0 and max(table["heater.power_kw"]) > 0
    assert table == expected[list(table)].to_dict("list")


@both_starters
def test_a_whole_plant_given_the_mpcs_commands_repeats_its_run(entry, tmp_path):
    devices = {"house": {"type": "load", "power_kw": daily("load")}, "battery": BATTERY, "building": BUILDING}
    overrides = {
        "time.duration": "3h",
        "time.step": "5min",
        "controller.horizon": "3h",
        "controller.type": "mpc",
    }
    overrides |= {"grid.import_price": daily("sun"), "network.losses": "physical"}
    overrides["faults"] = [{"type": "trip", "device": "battery", "start": "1h", "duration": "20min"}]
    path = write_toml(tmp_path / "site.toml", document(devices | {"heater": HEATER}, overrides))
    reference = gridbed.run(path)
    expected = reference.timeseries.drop(columns="time").to_dict("list")
    commands = {
        name: expected[name] for name, signal in reference.scenario.plant.signals.items() if signal.writable
    }

    with world_with(entry) as world:
        plant = world.start("gridbed", scenario=str(path)).Plant()
        world.connect(world.start("Player", columns=commands, every=300).Rows(), plant, *commands)
        table = collect(world, {name: (plant, name) for name in expected})
        world.run(until=3 * 3600, print_progress=False)
    assert table == expected and any(table["battery.power_kw"])
    assert (plant.extra_info["initial"]["battery.soc"], plant.extra_info["units"]["grid.power_kw"]) == (
        0.5,
        "kW",
    )


@settings(max_examples=10)
@given(st.lists(st.floats(-8, 8) | st.none(), min_size=1, max_size=12), st.sampled_from([0.1, 1.0, 900.0]))
def test_a_battery_alone_follows_its_closed_form_and_holds_a_setpoint(setpoints, resolution):
    every = round(900 / resolution)
    with world_with(resolution=resolution) as world:
        battery = world.start("gridbed", **START).Battery(**without_type(BATTERY))
        world.connect(
            world.start("Player", columns={"kw": setpoints}, every=every).Rows(),
            battery,
            ("kw", "setpoint_kw"),
        )
        table = collect(world, {"soc": (battery, "soc")})
        world.run(until=len(setpoints) * every, print_progress=False)
    soc = 0.5
    kw = 0.0
    for setpoint, actual in zip(setpoints, table["soc"], strict=True):
        kw = kw if setpoint is None else min(max(setpoint, -5), 5)
        soc = min(max(soc - (kw / 0.95 if kw > 0 else kw * 0.95) / 4 / 10, 0.1), 0.9)
        assert actual == pytest.approx(soc)


def test_the_network_alone_carries_other_simulators_powers_and_adds_them():
    with world_with() as world:
        site = world.start("gridbed", **START)
        port = site.Port(role="generates", rated_kw=5, wire_ohm=0.2)
        network = site.Network()
        grid = site.Grid()
        for kw in (1.0, 1.3):
            world.connect(
                world.start("Player", columns={"power_kw": [kw]}, every=900).Rows(), port, "power_kw"
            )
        table = collect(world, {"loss": (network, "loss_kw"), "grid": (grid, "power_kw")})
        world.run(until=900, print_progress=False)
    loss_kw = (2300 / 230) ** 2 * 0.2 / 1000
    assert table == {
        "loss": [pytest.approx(loss_kw, rel=0.02)],
        "grid": [pytest.approx(table["loss"][0] - 2.3)],
    }


def test_connected_weather_feeds_one_building_and_no_other():
    def air_temps(*connected):
        with world_with() as world:
            site = world.start("gridbed", **START)
            houses = site.Building.create(2, name="house", solar_aperture_m2=10, **without_type(BUILDING))
            rows = world.start(
                "Player", columns={"air": [21.0], "dark": [0.0], "sun": [500.0]}, every=900
            ).Rows()
            for house, sky in zip(houses, connected, strict=False):
                world.connect(rows, house, ("air", "outdoor_temp_c"), (sky, "ghi_w_per_m2"))
            world.run(until=900, print_progress=False)
            return [data["air_temp_c"] for data in world.get_data(houses, "air_temp_c").values()]

    dark, sunny = air_temps("dark", "sun")
    assert sunny > 22 and dark == pytest.approx(21, abs=0.1)
    with pytest.raises(gridbed.InputError, match=r"devices.house_1: needs the sun"):
        air_temps("dark")


def test_every_model_takes_every_one_of_its_inputs_from_a_connection():
    params = {
        "Pv": {"peak_kw": 5},
        "Wind": {"peak_kw": 5},
        "Battery": PACK,
        "Ev": {"capacity_kwh": 50, "max_charge_kw": 7},
        "Generator": {"rated_kw": 5, "fuel_price": 1.5},
        "Building": without_type(BUILDING),
        "Heater": {"heats": "heat_demand", "max_power_kw": 3, "fallback": "auto"},
        "HeatStore": {"capacity_kwh": 20},
        "HeatExchanger": {"heats": "building", "store": "heat_store", "max_heat_kw": 5},
        "HeatPump": {"heats": "building", "max_power_kw": 3, "source": "air"},
        "SolarCollector": {"heats": "heat_store", "area_m2": 5},
        "DistrictHeat": {"heats": "building", "max_heat_kw": 5},
        "Load": {},
        "Appliance": {
            "power_kw": 2,
            "duration": "1h",
            "windows": [{"earliest": "08:00", "finish_by": "20:00"}],
        },
        "HeatDemand": {},
    }
    with world_with() as world:
        site = world.start("gridbed", **START)
        assert {*params, "Port", "Grid", "Network"} == set(site.meta["models"])
        rows = world.start("Player", columns={"one": [1.0]}, every=900).Rows()
        sources = {}
        for model, model_params in params.items():
            entity = getattr(site, model)(**model_params)
            device = DEVICE_TYPES[entity.eid]
            connected_inputs = {declared.name for declared in device.inputs if not declared.internal}
            world.connect(rows, entity, *(("one", name) for name in connected_inputs))
            sources |= {
                f"{entity.eid}.{s.name}": (entity, s.name)
                for s in device.signals
                if s.name in connected_inputs
            }
        table = collect(world, sources)
        world.run(until=900, print_progress=False)
    assert len(sources) > 5 and table == {name: [1.0] for name in sources}


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"step": "15min"}, "start: is missing"),
        (START | {"step": 900}, "step = 900: write a length of time"),
        (START | {"step": "1500ms"}, "not a multiple of the world's time_resolution"),
        (START | {"stpe": "1h"}, 'Did you mean "step"'),
        (START | {"site": {"timezone": "Europe/Helsinky"}}, "Europe/Helsinki"),
        (START | {"scenario": "townhouse"}, "Give scenario and settings, or else"),
    ],
)
def test_invalid_simulator_parameters(params, message):
    with world_with() as world, pytest.raises(gridbed.InputError, match=message):
        world.start("gridbed", **params)


@pytest.mark.parametrize(
    ("model", "params", "connected_inputs", "message"),
    [
        ("Battery", PACK | {"soc_min": 20}, {}, r"devices.battery.soc_min = 20: .* write 0.2 for 20 %"),
        ("Pv", {}, {"available_kw": 1.0}, "add peak_kw"),
        ("Network", {"topology": "DC"}, {}, 'network.topology = "DC": must be'),
        ("Load", {}, {}, "power_kw: is missing; give it as a parameter, or connect it"),
        ("Load", {}, {"power_kw": None}, "power_kw: is missing"),
        ("Port", {"role": "stores", "rated_kw": 1}, {}, "port.power_kw has no value at time 0"),
        ("Heater", without_type(HEATER), {}, "names no building"),
        ("Load", {}, {"power_kw": math.nan}, "load.power_kw = nan, fed at time 0, is not a finite"),
        ("Load", {}, {"power_kw": "1,5"}, "is not a number"),
        ("Battery", PACK, {"mode": 2}, "must be 0 or 1"),
        ("Battery", PACK, {"soc": 0.2}, "battery.soc is an output. What can be fed: battery.setpoint_kw"),
    ],
)
def test_invalid_models_and_inputs(model, params, connected_inputs, message):
    with world_with() as world, pytest.raises(gridbed.InputError, match=message):
        entity = getattr(world.start("gridbed", **START), model)(**params)
        if connected_inputs:
            rows = world.start(
                "Player", columns={key: [value] for key, value in connected_inputs.items()}, every=900
            ).Rows()
            world.connect(rows, entity, *connected_inputs)
        world.run(until=900, print_progress=False)


def test_a_warning_about_a_profile_is_dropped_if_a_connection_replaces_it():
    def warnings_with(connected):
        with warnings.catch_warnings(record=True) as caught, world_with() as world:
            warnings.simplefilter("always", UserWarning)
            roof = world.start("gridbed", **START).Pv(peak_kw=1, available_kw=50.0)
            if connected:
                world.connect(
                    world.start("Player", columns={"available_kw": [1.0]}, every=900).Rows(),
                    roof,
                    "available_kw",
                )
            world.run(until=900, print_progress=False)
        return [str(warning.message) for warning in caught if "devices.pv" in str(warning.message)]

    assert warnings_with(connected=False)
    assert not warnings_with(connected=True)


def test_a_scenario_says_what_it_cannot_do_in_another_world(tmp_path):
    path = write_toml(tmp_path / "site.toml", document({"battery": BATTERY}))
    with world_with() as world:
        with pytest.warns(UserWarning, match=r"do nothing: modbus.watchdog"):
            world.start("gridbed", scenario=path, settings={"modbus.watchdog": "1h"}).Plant()
        with pytest.raises(gridbed.InputError, match="runs for 97 plant steps, but site has 96"):
            world.run(until=86401, print_progress=False)


@pytest.mark.slow
def test_an_input_error_comes_back_from_another_process(capfd):
    with (
        world_with(SUBPROCESS) as world,
        pytest.raises(RemoteException, match="capacity_kwh = -1: must be greater"),
    ):
        world.start("gridbed", **START).Battery(**PACK | {"capacity_kwh": -1})
    with pytest.raises((SystemExit, Exception), match="init"), world_with(SUBPROCESS) as world:
        world.start("gridbed", start="soon")
    assert 'error: gridbed-0: start = "soon"' in capfd.readouterr().err


@pytest.mark.slow
def test_the_manuals_examples_run(tmp_path):
    code = "\n".join(text for _, text in blocks(Path(__file__).parents[3] / "docs" / "mosaik.md", "python"))
    process = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    with (tmp_path / "result.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    powers = [[float(row[f"gridbed-0.{name}-power_kw"]) for row in rows] for name in ("battery", "grid")]
    assert powers == [pytest.approx([-3] * 4 + [3] * 4), pytest.approx([0] * 4 + [1.5] * 4)]
