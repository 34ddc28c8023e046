"""FMUs as devices, and an FMU or a user's simulator as the building."""

import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import mosaik_api_v3
import numpy as np
import psutil
import pytest

import gridbed
from sim.errors import InputError
from tests.lab import write_toml
from tests.sim.cosim import fmu_models

SLAVE = """
from pythonfmu{suffix} import Fmi{version}Causality, Fmi{version}Slave, Fmi{version}Variability, {real}
from fmu_models import Room as Equations

class Room(Fmi{version}Slave):
    advance = Equations.advance

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        if {version} == 3:
            self.time = 0.0
            self.declare_real("time", "independent")
        Equations.declare(self, self.declare_real)

    def declare_real(self, name, causality):
        variability = Fmi{version}Variability["fixed" if causality == "parameter" else "continuous"]
        self.register_variable({real}(name, causality=Fmi{version}Causality[causality], variability=variability))

    def do_step(self, current_time, step_size):
        return self.advance(current_time, step_size)
"""
KELVIN = {"offset": -273.15}
WATTS = {"scale": 0.001}
HOUSE = {
    "role": "building",
    "params": {"UA": 200},
    "thermostat": "pi",
    "thermostat_gain_kw_per_k": 2,
    "comfort_min_c": 21,
    "signals": {
        "air_temp_c": {"attribute": "T", "initial": 20, **KELVIN},
        "heat_kw": {"attribute": "Q", **WATTS},
        "outdoor_temp_c": {"attribute": "T_out", **KELVIN},
    },
}
# The same equation in our own model, whose mass is left unconnected.
RC_HOUSE = {
    "type": "building",
    "c_air_kwh_per_k": 1,
    "c_mass_kwh_per_k": 1,
    "h_air_outdoor_w_per_k": 200,
    "h_air_mass_w_per_k": 0,
    "h_mass_outdoor_w_per_k": 0,
    "air_temp_initial_c": 20,
}
HEATER = {"type": "heater", "heats": "house", "max_power_kw": 8}
HEAT_PUMP = {"type": "heat_pump", "heats": "house", "max_power_kw": 3, "source": "air"}
BOILER = {
    "role": "consumes",
    "rated_kw": 3,
    "wire_ohm": 0,
    "signals": {
        "power_kw": {"attribute": "P", **WATTS},
        "setpoint_kw": {"attribute": "Q", "kind": "command", "initial": 2, **WATTS},
        "temp_c": {"attribute": "T", "kind": "state", "initial": 20, **KELVIN},
        "clock": {},
        "pid": {"kind": "state"},
    },
}


@pytest.fixture(scope="module")
def fmus(tmp_path_factory):
    """The file of the room's FMU, by FMI version."""
    files = {}
    for version, suffix, real in ((2, "", "Real"), (3, "3", "Float64")):
        folder = tmp_path_factory.mktemp(f"fmi{version}")
        (folder / "room.py").write_text(
            SLAVE.format(version=version, suffix=suffix, real=real), encoding="utf-8"
        )
        (folder / "fmu_models.py").write_text(
            Path(fmu_models.__file__).read_text(encoding="utf-8"), encoding="utf-8"
        )
        build = [sys.executable, "-m", f"pythonfmu{suffix}", "build", "-f", "room.py", "fmu_models.py"]
        subprocess.run(build, cwd=folder, check=True)
        files[version] = str(folder / "Room.fmu")
    return files


def site(folder, devices, controller=None, name="site.toml"):
    tables = {
        "time": {"start": "2025-01-15", "duration": "3h", "step": "5min"},
        "site": {"outdoor_temp_c": {"daily": {"00:00": 0, "02:00": -5}}},
        "grid": {"import_price": {"daily": {"00:00": 0.1, "01:30": 0.5}}},
        "controller": {"type": "rule", "horizon": "3h"} | (controller or {}),
        "devices": devices,
    }
    return write_toml(folder / name, tables)


def fmu(file, table, **keys):
    return {"type": "fmu", "file": file} | table | keys


class RoomSimulator(mosaik_api_v3.Simulator, fmu_models.Room):
    def __init__(self):
        super().__init__(
            {"models": {"Room": {"public": True, "params": ["UA"], "attrs": ["T", "Q", "T_out"]}}}
        )
        self.declare(lambda *_: None)

    def create(self, num, model, UA):
        self.UA = UA
        return [{"eid": "room", "type": model}]

    def step(self, time, inputs, max_advance):
        for name, sources in inputs["room"].items():
            setattr(self, name, sum(sources.values()))
        self.advance(time, 300)
        return time + 300

    def get_data(self, outputs):
        return {"room": {"T": self.T}}


@pytest.mark.parametrize("version", [2, 3])
def test_an_fmu_follows_its_closed_form_and_counts_in_the_bill(fmus, tmp_path, version):
    boiler = fmu(
        fmus[version],
        BOILER,
        time_resolution="100s",
        sim_params={"start_time": 1000},
        inputs={"T_out": {"signal": "grid.import_price", "scale": 0, "offset": 283.15}},
    )
    run = gridbed.run(site(tmp_path, {"boiler": boiler}), allow_fmu=True)
    table = run.timeseries
    hours = np.arange(1, 37) / 12
    assert table["boiler.temp_c"].tolist() == pytest.approx(30 - 10 * np.exp(-hours / 10))
    # The mean of the three samples in each step.
    assert table["boiler.clock"].tolist() == pytest.approx(1000 + 3600 * hours - 100)
    assert run.kpis["cost"] == pytest.approx(2 * 1.5 * (0.1 + 0.5))
    assert not psutil.pid_exists(int(table["boiler.pid"].iloc[0]))


@pytest.mark.parametrize("source", [HEATER, HEAT_PUMP])
@pytest.mark.parametrize("thermostat", ["pi", "on-off"])
def test_an_external_building_equals_our_own_with_the_same_equation(tmp_path, source, thermostat):
    settings = {"thermostat": thermostat, "thermostat_gain_kw_per_k": 2, "comfort_min_c": 21}
    offset = {
        "faults": [{"type": "sensor_drift", "signal": "house.air_temp_c", "per_hour": 1, "start": "1h"}]
    }
    external = site(tmp_path, {"house": {"type": "simulator"} | HOUSE | settings, "source": source})
    own = RC_HOUSE | settings | {"thermostat_integral_time": "1h"}
    expected = gridbed.run(
        gridbed.load(site(tmp_path, {"house": own, "source": source}, name="rc.toml"), offset)
    )
    run = gridbed.run(gridbed.load(external, offset), simulators={"house": RoomSimulator})
    for name in ("house.air_temp_c", "source.power_kw"):
        assert run.timeseries[name].tolist() == pytest.approx(expected.timeseries[name].tolist())
    assert run.kpis["discomfort_kh"] == pytest.approx(expected.kpis["discomfort_kh"])
    assert run.kpis["discomfort_kh"] > 1


@pytest.mark.parametrize(("is_fmu", "offset"), [(True, 0), (False, 0), (False, -2 * 273.15)])
def test_an_air_temperature_in_the_wrong_unit_ends_the_run(fmus, tmp_path, is_fmu, offset):
    house = fmu(fmus[2], HOUSE) if is_fmu else {"type": "simulator"} | HOUSE
    path = site(tmp_path, {"house": house, "heater": HEATER})
    scenario = gridbed.load(path, {"devices.house.signals.air_temp_c.offset": offset})
    with pytest.raises(gridbed.RunAborted, match=r"house.*air temperature of -?2\d\d.*kelvin"):
        gridbed.run(scenario, simulators=None if is_fmu else {"house": RoomSimulator}, allow_fmu=True)


def test_the_mpc_controls_an_fmu_building_and_the_run_folder_stands_alone(fmus, cli, tmp_path):
    (tmp_path / "house.fmu").write_bytes(Path(fmus[2]).read_bytes())
    devices = {"house": fmu("house.fmu", HOUSE), "heater": HEATER}
    site(tmp_path, devices, {"type": "mpc", "forecast": "perfect", "model": {"devices": {"house": RC_HOUSE}}})
    assert cli("run", "site.toml", "--out", "real", "--no-report", "--allow-fmu").status == 0
    assert cli("run", "site.toml", "--out", "nominal", "--no-report", "--nominal").status == 0
    (tmp_path / "house.fmu").unlink()

    real = gridbed.open_run("real").timeseries["house.air_temp_c"]
    assert real.max() > 24, "it preheats before the price rises"
    nominal = gridbed.open_run("nominal").timeseries["house.air_temp_c"]
    assert real.iloc[:18].tolist() == pytest.approx(nominal.iloc[:18].tolist(), abs=0.5)
    assert cli("replay", "real", "--out", "again").status == 0
    assert "--allow-fmu" in cli("explain", "real").err


@pytest.mark.slow
def test_every_command_takes_the_flag_and_refuses_without_it(fmus, cli, tmp_path):
    devices = {"house": fmu(fmus[3], HOUSE), "heater": HEATER}
    site(tmp_path, devices, {"model": {"devices": {"house": RC_HOUSE | {"h_air_outdoor_w_per_k": 150}}}})
    write_toml(
        tmp_path / "sweep.toml", {"scenario": "site.toml", "vary": {"devices.house.params.UA": [100, 200]}}
    )
    commands = [
        ("run", "site.toml", "--out", "run"),
        ("hil", "site.toml", "--out", "hil", "--lockstep", "--emulate", "--port", 0),
        ("test", "site.toml", "--out", "test"),
        ("sweep", "sweep.toml", "--out", "sweep", "--workers", 0),
        ("explain", "run", "--json"),
    ]
    for command in commands:
        refused = cli(*command)
        assert refused.status == 2, command
        assert "--allow-fmu" in refused.err
        allowed = cli(*command, "--allow-fmu")
        assert allowed.status in (0, 1 if command[0] == "test" else 0), allowed.err
    assert gridbed.open_run("hil").timeseries.equals(gridbed.open_run("run").timeseries)
    causes = {cause["name"]: cause["cost"] for cause in json.loads(allowed.out)["causes"]}
    assert causes["plant"] > 0.1, "the real house loses a third more heat than the nominal one"
    assert causes["unexplained"] == 0


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (1, "crashed"),
        pytest.param(2, "did not return within", marks=pytest.mark.slow),
        (3, 'gave nan for "T"'),
        (4, "failed"),
    ],
)
def test_a_failing_fmu_ends_the_run_with_its_record_intact(fmus, cli, tmp_path, failure, message):
    timeout = "5s" if failure == 2 else "60s"
    boiler = fmu(fmus[2], BOILER, params={"fail_time": 3600, "failure": failure}, timeout=timeout)
    result = cli("run", site(tmp_path, {"boiler": boiler}), "--out", "run", "--no-report", "--allow-fmu")
    assert result.status == 3
    assert f'the FMU of "boiler" {message}' in result.err
    run = gridbed.open_run("run")
    assert run.meta["status"] == "interrupted"
    assert "01:00" in run.meta["reason"]
    assert run.timeseries["boiler.power_kw"].tolist() == [2.0] * 12
    assert not psutil.pid_exists(int(run.timeseries["boiler.pid"].iloc[0]))


def test_no_native_code_runs_without_permission(fmus, tmp_path):
    scenario = gridbed.load(site(tmp_path, {"boiler": fmu(fmus[2], BOILER)}))
    with pytest.raises(InputError, match="allow_fmu=True"):
        gridbed.run(scenario, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def with_description(file, old, new):
    archive = io.BytesIO()
    with zipfile.ZipFile(file) as original, zipfile.ZipFile(archive, "w") as changed:
        changed.writestr("modelDescription.xml", original.read("modelDescription.xml").replace(old, new))
    return archive.getvalue()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"file": "absent.fmu"}, "absent.fmu cannot be read"),
        ({"file": "site.toml.fmu"}, "is no valid FMU"),
        ({"file": "exchange.fmu"}, "has no co-simulation interface"),
        ({"params": {"ua": 1}}, 'no scalar parameter or start value "ua"'),
        ({"params": {"UA": "high"}}, "must be a number"),
        ({"inputs": {"T": "grid.power_kw"}}, 'no numeric scalar input "T"'),
        ({"sim_params": {"starttime": 1}}, "start_time"),
        ({"model": "Kettle"}, 'the FMU\'s model is "Room"'),
        ({"comfort_min_c": 19}, 'add role = "building"'),
        ({"role": "building", "rated_kw": None, "signals": {}}, "signals.air_temp_c"),
    ],
)
def test_a_wrong_declaration_is_refused_by_check(fmus, cli, tmp_path, keys, message):
    (tmp_path / "site.toml.fmu").write_text("not a zip")
    (tmp_path / "exchange.fmu").write_bytes(with_description(fmus[2], b"CoSimulation", b"ModelExchange"))
    boiler = {key: value for key, value in (fmu(fmus[2], BOILER) | keys).items() if value is not None}
    result = cli("check", site(tmp_path, {"boiler": boiler}))
    assert result.status == 2
    assert "devices.boiler" in result.err
    assert message in result.err


def test_the_mpc_asks_for_a_model_of_an_external_building(tmp_path):
    path = site(tmp_path, {"house": {"type": "simulator"} | HOUSE, "heater": HEATER}, {"type": "mpc"})
    with pytest.raises(InputError, match=r"\[controller.model.devices.house\]"):
        gridbed.load(path)
