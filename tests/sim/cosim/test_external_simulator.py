"""A user's own mosaik simulator as a device of a run."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import gridbed
from sim.cosim import external_simulator
from sim.engine.stop_token import RunAborted
from tests.lab import TIMEOUT_S, RawModbusClient, write_toml
from tests.scenarios import BATTERY, BUILDING, LOAD, document, scenario
from tests.sim.cosim import mosaik_simulators
from tests.sim.cosim.mosaik_simulators import KWH_PER_K, Boiler, Switch

POWER = {"attribute": "P", "scale": 0.001}
SETPOINT = {"attribute": "P_set", "unit": "kW", "scale": 0.001, "kind": "command"}
TEMP = {"attribute": "T", "unit": "°C", "kind": "state", "initial": 50}
BOILER = {"type": "simulator", "role": "consumes", "rated_kw": 3}
BOILER["signals"] = {"temp_c": TEMP, "power_kw": POWER, "setpoint_kw": SETPOINT}
SITE = {"house": LOAD, "battery": BATTERY, "boiler": BOILER}
SHORT = {"time.duration": "2h", "controller.horizon": "2h"}
SUBPROCESS = {
    "cmd": "%(python)s mosaik_simulators.py %(addr)s",
    "cwd": os.path.dirname(mosaik_simulators.__file__),
    "connect_timeout": TIMEOUT_S,
}
DRAWN_KW = [2.0] * 5 + [0.0] * 3


def setpoint_at(temp_c):
    return 2.0 if temp_c < 59.5 else 0.0


class Thermostat:
    def decide(self, observation):
        return {"boiler.setpoint_kw": setpoint_at(observation.signals["boiler.temp_c"])}


def run(overrides=None, simulator=Boiler, controller=Thermostat, out=None, site=SITE):
    return gridbed.run(
        scenario(site, SHORT | (overrides or {})), controller, out, simulators={"boiler": simulator}
    )


def test_it_is_controlled_and_counts_in_the_balance_like_a_load_of_that_power():
    boiler = Boiler()
    overrides = {"network": {"topology": "dc"}, "devices.battery.fallback": "auto"}
    result = run(overrides, boiler)
    assert result.timeseries["boiler.temp_c"].tolist() == pytest.approx(
        50 + np.cumsum(DRAWN_KW) / 4 / KWH_PER_K
    )
    load = {"type": "load", "rated_kw": 3, "power_kw": {"daily": {"00:00": 2.0, "01:15": 0.0}}}
    plain = gridbed.run(scenario(SITE | {"boiler": load}, SHORT | overrides))
    assert result.kpis == pytest.approx(plain.kpis)
    assert result.timeseries["battery.power_kw"].tolist() == pytest.approx(
        plain.timeseries["battery.power_kw"]
    )
    assert boiler.is_finalized


@pytest.mark.parametrize(
    ("resolution", "every", "means"),
    [
        ("1s", 300, [300, 1200, 2100, 3000]),
        ("1s", 1800, [0, 0, 1800, 1800]),
        ("1min", 10, [10 / 3, 50 / 3, 100 / 3, 140 / 3]),
        ("15min", 1, [0, 1, 2, 3]),
    ],
)
def test_it_keeps_its_own_clock_and_its_outputs_are_averaged(resolution, every, means):
    device = {
        "type": "simulator",
        "signals": {"echo": {}},
        "time_resolution": resolution,
        "sim_params": {"every": every},
    }
    table = run({"time.duration": "1h", "devices.boiler": device}, controller=None).timeseries
    assert table["boiler.echo"].tolist() == pytest.approx(means)


@pytest.mark.parametrize("source", ["building.air_temp_c", "grid.import_price"])
def test_an_input_is_what_a_controller_would_read_at_the_steps_start(source):
    overrides = {"devices.boiler.inputs": {"T_in": source}, "devices.boiler.signals.echo": {"kind": "state"}}
    overrides |= {"site.outdoor_temp_c": -20, "grid.import_price": {"daily": {"00:00": 0.1, "00:30": 0.3}}}
    table = run(overrides, controller=None, site=SITE | {"building": BUILDING}).timeseries
    expected = table[source] if "price" in source else table[source].shift(fill_value=21.0)
    assert table["boiler.echo"].tolist() == expected.tolist() and expected.nunique() > 1


def test_an_event_based_simulator_is_triggered_and_its_output_holds():
    overrides = {
        "devices.boiler.signals": {"power_kw": POWER, "setpoint_kw": SETPOINT},
        "controller.type": "schedule",
    }
    overrides["controller.setpoints"] = {"boiler.setpoint_kw": {"daily": {"00:00": 2.0, "01:15": 0.0}}}
    assert run(overrides, Switch, None).timeseries["boiler.power_kw"].tolist() == DRAWN_KW


@pytest.mark.parametrize(("role", "sign"), [("consumes", 1), ("generates", -1), ("stores", -1)])
def test_the_mpc_plans_around_its_latest_power(role, sign):
    """Only a battery that takes up its power keeps the grid's limits."""
    overrides = {"controller.type": "mpc", "devices.boiler.role": role, "devices.house.power_kw": 0.0}
    overrides |= {
        "devices.boiler.signals.setpoint_kw.initial": 2.0,
        "devices.boiler.signals.power_kw.initial": 2.0,
    }
    overrides |= {
        "grid.import_limit_kw": 0.5,
        "grid.export_limit_kw": 0.5,
        "devices.battery.capacity_kwh": 40,
    }
    result = run(overrides, controller=None)
    assert result.kpis["limit_excess_kwh"] == pytest.approx(0, abs=1e-5)
    assert (sign * result.timeseries["battery.setpoint_kw"] > 1.49).all()


@pytest.mark.parametrize("controller_type", ["plan", "rule", "soc-bands", "sharing", "gvna"])
def test_every_controller_runs_beside_it_and_beside_one_with_no_power(controller_type):
    gauge = {"type": "simulator", "signals": {"echo": {}}}
    case = scenario(
        SITE | {"gauge": gauge}, SHORT | {"controller.type": controller_type, "network.topology": "hybrid"}
    )
    result = gridbed.run(
        case, simulators={"boiler": Boiler, "gauge": {"python": "tests.sim.cosim.mosaik_simulators:Boiler"}}
    )
    assert result.status == "complete" and result.kpis["balance_error_kwh"] < 1e-9


def test_its_run_folder_is_usable_without_its_code(cli, tmp_path):
    faults = {"faults": [{"type": "delay", "signal": "boiler.setpoint_kw", "delay": "15min"}]}
    delayed = run(faults, out="delayed")
    result = run(out="run")
    assert delayed.timeseries["boiler.power_kw"].tolist()[:2] == [0, 2]
    opened = gridbed.open_run("run")
    assert opened.kpis == result.kpis and gridbed.compare(opened, result).identical
    assert cli("report", "run").status == 0
    assert "boiler.temp_c" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert cli("compare", "run", "delayed", "--html", "both.html").status == 0
    assert "bit for bit" in cli("replay", "delayed", "--out", "again", "--no-report").out
    explained = cli("explain", "run")
    assert explained.status == 2 and "your own simulator (boiler)" in explained.err
    with pytest.raises(gridbed.InputError, match=r'simulators=\{"boiler": ...\}'):
        gridbed.run(opened.scenario)
    assert gridbed.run(opened.scenario, Thermostat, simulators={"boiler": Boiler}).kpis == result.kpis


def test_the_command_line_lists_its_registers_and_refuses_to_run_it(cli, tmp_path):
    write_toml(tmp_path / "site.toml", document(SITE))
    rows = [row for row in json.loads(cli("registers", "site.toml", "--json").out) if "boiler" in row["name"]]
    assert [(row["name"], row["address"], row["access"], row["unit"]) for row in rows] == [
        ("boiler.power_kw", 1200, "r", "kW"),
        ("boiler.temp_c", 1202, "r", "°C"),
        ("boiler.setpoint_kw", 1250, "rw", "kW"),
    ]
    refused = cli("run", "site.toml", "--out", "run")
    assert refused.status == 2 and "from Python" in refused.err and not (tmp_path / "run").exists()


def test_a_lock_step_run_over_modbus_equals_the_offline_one():
    def control(port, registers):
        client = RawModbusClient(port, registers)
        with client.socket:
            while True:
                client["boiler.setpoint_kw"] = setpoint_at(client["boiler.temp_c"])
                if not client.advance():
                    return

    with ThreadPoolExecutor(1) as pool:
        served = gridbed.serve(
            scenario(SITE, SHORT),
            simulators={"boiler": Boiler},
            on_ready=lambda *ready: pool.submit(control, *ready),
            lockstep=True,
            port=0,
            timeout=f"{TIMEOUT_S}s",
        )
    assert served.timeseries.equals(run().timeseries) and served.timeseries["boiler.power_kw"].any()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"sped": 2}, 'Did you mean "speed"'),
        ({"speed": 2, "lockstep": True}, "keep one"),
        ({"port": -1}, "port = -1"),
    ],
)
def test_invalid_flags_for_serving(flags, message):
    with pytest.raises(gridbed.InputError, match=message):
        gridbed.serve(scenario({"house": LOAD}), **flags)


@pytest.mark.parametrize(
    ("simulator", "failure", "error", "message"),
    [
        (
            Boiler,
            "raises",
            ZeroDivisionError,
            r"failed in step\(\) at its time 3000: .*boiled dry \(.*mosaik_simulators.py",
        ),
        (Boiler, "nan", RunAborted, 'gave nan for "T" at its time 3000'),
        (Boiler, "text", RunAborted, "gave 'hot' for \"T\""),
        (Boiler, "silent", RunAborted, 'gave nothing for "T"'),
        (Boiler, "stalls", RunAborted, "return a later time"),
        (Boiler, "init", OSError, r"failed in init\(\): OSError: no licence"),
        (SUBPROCESS, "raises", RunAborted, r"step\(\) at its time 3000: ZeroDivisionError: boiled dry"),
        (SUBPROCESS, "dies", RunAborted, r"closed its connection in step\(\)"),
    ],
)
def test_a_failing_simulator_is_named_and_the_folder_keeps_the_steps_before(
    simulator, failure, error, message, tmp_path
):
    with pytest.raises(error, match=f'the simulator of "boiler" .*{message}'):
        run({"devices.boiler.sim_params": {"failure": failure, "fails_at": 3000}}, simulator, None, tmp_path)
    saved = gridbed.open_run(tmp_path)
    assert (saved.status, len(saved.timeseries)) == ("interrupted", 0 if failure == "init" else 3)
    assert "boiler" in saved.meta["reason"]


@pytest.mark.parametrize("python", ["%(python)s", '"%(python)s"'])
def test_a_windows_command_keeps_its_backslashes_and_spaces(python, monkeypatch):
    executable = r"C:\Users\Pat O'Brien\100%\python.exe"
    commands = []

    def record(command, **_):
        commands.append(command)
        raise OSError("not started")

    site = scenario(SITE, SHORT)
    command = python + r""" "D:\my models\boiler.py" \\server\it's#1 %(addr)s"""
    with monkeypatch.context() as patch:
        patch.setattr(external_simulator, "sys", SimpleNamespace(platform="win32", executable=executable))
        patch.setattr(subprocess, "Popen", record)
        with pytest.raises(RunAborted, match="not started"):
            gridbed.run(site, simulators={"boiler": {"cmd": command}})
    *words, address = commands[-1]
    assert words == [executable, r"D:\my models\boiler.py", r"\\server\it's#1"]
    assert address.startswith("127.0.0.1:")


def test_ctrl_c_does_not_wait_for_a_simulator_that_hangs():
    class Hanging(Boiler):
        def step(self, *args, **kwargs):
            signal.raise_signal(signal.SIGINT)
            raise AssertionError("it was waited for")

    boiler = Hanging()
    with pytest.raises(KeyboardInterrupt) as interrupt:
        run(simulator=boiler)
    assert boiler.is_finalized and "Ctrl-C" in str(interrupt.value) and "waited" not in str(interrupt.value)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"signals.temp_c.attribute": "Temp"}, 'signals.temp_c: the model Boiler has no attribute "Temp"'),
        ({"inputs": {"T_inn": "battery.soc"}}, 'no attribute "T_inn". Did you mean "T_in"'),
        ({"inputs": {"T_in": "battery.sok"}}, 'names no signal. Did you mean "battery.soc"'),
        ({"inputs": {"P_set": "battery.soc"}}, 'feed the attribute "P_set" twice'),
        ({"model": "Boyler"}, 'Did you mean "Boiler"'),
        ({"params": {"tmp": 1}}, "params.tmp: the model Boiler has no such parameter"),
        ({"params": {"temp": object()}}, "may hold only finite numbers"),
        ({"python": "os:system"}, "python = .*: unknown key"),
        ({"time_resolution": "7s"}, "must divide time.step"),
        ({"signals.power_kw.unit": "W"}, "give it scale = 0.001"),
        ({"signals": {"P[MW]": {}}}, "is no plain word"),
        ({"signals": {f"s{n}": {} for n in range(25)}}, "at most 25 readings"),
    ],
)
def test_an_invalid_declaration(overrides, message):
    with pytest.raises(gridbed.InputError, match=message):
        run({f"devices.boiler.{key}": value for key, value in overrides.items()})


@pytest.mark.parametrize(
    ("simulators", "message"),
    [
        ({"boyler": Boiler}, 'Did you mean "boiler"'),
        ({"boiler": Thermostat}, "is no mosaik simulator"),
        ({"boiler": {"python": "no_such_module:Boiler"}}, "cannot be started.*no_such_module"),
        (Boiler, "must map a device's name"),
    ],
)
def test_an_invalid_simulators_argument(simulators, message):
    with pytest.raises(gridbed.InputError, match=message):
        gridbed.run(scenario(SITE), simulators=simulators)


def test_a_fault_inside_it_is_refused():
    with pytest.raises(gridbed.InputError, match="names no simulated device that this fault fits"):
        scenario(SITE, {"faults": [{"type": "trip", "device": "boiler"}]})


@pytest.mark.slow
def test_another_process_gives_the_same_run_whether_started_or_connected_to():
    in_process = run().timeseries
    assert run(simulator=SUBPROCESS).timeseries.equals(in_process)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with subprocess.Popen([sys.executable, mosaik_simulators.__file__, "--remote", address]) as process:
        try:
            for _ in range(10 * TIMEOUT_S):
                try:
                    assert run(simulator={"connect": address}).timeseries.equals(in_process)
                    return
                except RunAborted as error:
                    assert "failed in its start" in str(error)
                    time.sleep(0.1)
            pytest.fail("it never listened")
        finally:
            process.kill()


def test_a_power_that_no_solver_can_take_is_reported_and_the_mpc_recovers():
    class Glitching(Boiler):
        def get_data(self, outputs):
            data = super().get_data(outputs)
            data["b0"]["P"] = 1e30 if self.out["echo"] == 1800 else 0.0
            return data

    result = run({"controller.type": "mpc"}, Glitching, None)
    assert result.events["kind"].tolist() == ["solver_fallback"]


@pytest.mark.parametrize("controller_type", ["rule", "plan", "mpc"])
@pytest.mark.parametrize(
    "faults",
    [
        [],
        [
            {"type": "grid_outage", "start": "20min", "duration": "20min"},
            {"type": "actuator_lag", "device": "battery", "time_constant": "10min"},
            {"type": "link_outage", "start": "50min", "duration": "25min"},
        ],
    ],
)
def test_a_passive_simulator_changes_nothing_although_blocks_shrink_to_a_step(controller_type, faults):
    site = {"house": LOAD, "battery": BATTERY}
    overrides = SHORT | {"time.step": "5min", "controller.type": controller_type, "modbus.watchdog": "10min"}
    overrides |= {"grid.import_price": {"daily": {"00:00": 0.1, "00:45": 0.4}}, "faults": faults}
    alone = gridbed.run(scenario(site, overrides))
    gauge = {"type": "simulator", "signals": {"echo": {}}}
    with_gauge = run(overrides, controller=None, site=site | {"boiler": gauge})
    assert with_gauge.timeseries.drop(columns="boiler.echo").equals(alone.timeseries)
    assert with_gauge.events.equals(alone.events) and alone.timeseries["battery.power_kw"].any()
