"""The command line, with good input and bad."""

import json
import socket
import sys
from types import SimpleNamespace

import pandas as pd
import pytest

from gridbed.examples import examples
from gridbed.scenario_source import ScenarioSource
from gridbed.serving import announce
from gridbed.stderr_log import logging_to_stderr
from hil.modbus.endpoint import TcpEndpoint
from sim.config.overrides import parse_override
from tests.lab import write_toml
from tests.scenarios import BATTERY, LOAD, document

USER_CONTROLLER = """
from dataclasses import dataclass
from neighbour import KW

@dataclass
class Steady:
    kw: float = KW

    def decide(self, observation):
        assert observation.forecast["house.power_kw"].iloc[0] == observation.signals["house.power_kw"]
        return {"battery.setpoint_kw": self.kw}

class Misspelt:
    def decide(self, observation):
        return {"battery.setpoint": 1}

class Misread:
    def decide(self, observation):
        return {"battery.setpoint_kw": observation.signals["battery.SOC"]}
"""


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    (tmp_path / "controllers.py").write_text(USER_CONTROLLER, encoding="utf-8")
    (tmp_path / "neighbour.py").write_text("KW = 0.125")
    return write_toml(tmp_path / "site.toml", document({"house": LOAD, "battery": BATTERY}))


def test_a_run_writes_the_folder_and_never_overwrites_one(cli, tmp_path):
    done = cli("run", "site.toml", "--out", "a")
    assert done.status == 0 and "4.80" in done.out
    expected = {"run.json", "timeseries.parquet", "kpis.json", "events.csv", "report.html", "inputs.parquet"}
    assert {path.name for path in (tmp_path / "a").iterdir()} == expected | {".gridbed-manifest"}
    table = pd.read_parquet(tmp_path / "a" / "timeseries.parquet")
    assert str(table["time"][0]) == "2025-01-15 00:00:00+00:00"
    assert set(map(str, table.dtypes[1:])) == {"float64"}

    (tmp_path / "a" / "notes.txt").write_text("mine")
    again = ("run", "site.toml", "--out", "a", "--set", "grid.import_price=1", "--no-report")
    assert cli(*again).status == 2
    assert cli(*again, "--force").status == 0
    assert json.loads((tmp_path / "a" / "kpis.json").read_text(encoding="utf-8"))["cost"] == pytest.approx(24)
    assert (tmp_path / "a" / "notes.txt").exists() and not (tmp_path / "a" / "report.html").exists()


def test_compare_passes_and_fails_by_its_tolerance(cli, tmp_path):
    cli("run", "site.toml", "--out", "a", "--no-report")
    own = cli("run", "site.toml", "--out", "b", "--no-report", "--controller", "controllers.py:Steady")
    assert own.status == 0, own.err
    assert (
        cli(
            "compare", "a", "b", "--tolerance", "grid.power_kw=0.2", "emissions_kg=0", "--html", "ab.html"
        ).status
        == 0
    )
    assert (tmp_path / "ab.html").exists()
    failed = cli("compare", "a", "b", "--tolerance", "*.power_kw=0.1", "--json")
    result = json.loads(failed.out)
    assert failed.status == 1 and result["passed"] is False
    assert result["signals"]["grid.power_kw"]["rms"] == 0.125
    assert result["scenario_differences"] == {"controller.type": {"a": "none", "b": "Steady"}}


def test_an_error_in_a_controller_aborts_the_run(cli):
    done = cli("run", "site.toml", "--out", "a", "--no-report", "--controller", "controllers.py:Misspelt")
    assert done.status == 3 and 'Did you mean "battery.setpoint_kw"?' in done.err


def test_a_controller_from_an_entry_point(cli, tmp_path, monkeypatch):
    (tmp_path / "plug-1.dist-info").mkdir()
    (tmp_path / "plug-1.dist-info" / "METADATA").write_text("Name: plug\nVersion: 1\n")
    (tmp_path / "plug-1.dist-info" / "entry_points.txt").write_text(
        "[gridbed.controllers]\nsteady = plug:Steady\n"
    )
    (tmp_path / "plug.py").write_text(USER_CONTROLLER, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    assert (
        "21.00 kWh imported"
        in cli("run", "site.toml", "--out", "a", "--no-report", "--controller", "steady").out
    )


@pytest.mark.parametrize("name", [name for name, example in examples().items() if example.kind == "scenario"])
def test_every_example_can_be_written_out_and_is_valid(cli, name):
    assert name in cli("init").out
    assert (cli("init", name).status, cli("init", name).status) == (0, 2)
    checked = cli("check", f"{name}.toml")
    assert (checked.status, checked.err) == (0, "")


def test_the_sunspec_points_are_listed_on_request(cli):
    rows = {row["name"]: row for row in json.loads(cli("registers", "site.toml", "--sunspec", "--json").out)}
    assert (rows["battery.124.StorCtl_Mod"]["unit_id"], rows["battery.124.StorCtl_Mod"]["access"]) == (
        3,
        "rw",
    )


def test_addresses_stay_where_they_are(cli):
    rows = {row["name"]: row for row in json.loads(cli("registers", "site.toml", "--json").out)}
    wanted = {
        "clock.state": (0, "uint16", "r"),
        "clock.unix_s": (2, "uint32", "r"),
        "clock.decision": (4, "uint32", "r"),
        "clock.ack": (6, "uint32", "rw"),
        "grid.power_kw": (100, "float32", "r"),
        "network.loss_kw": (200, "float32", "r"),
        "house.power_kw": (1000, "float32", "r"),
        "battery.soc": (1102, "float32", "r"),
        "battery.setpoint_kw": (1150, "float32", "rw"),
        "battery.mode": (1152, "uint16", "rw"),
    }
    assert {
        name: (rows[name]["address"], rows[name]["type"], rows[name]["access"]) for name in wanted
    } == wanted
    longer = cli("registers", "site.toml", "--json", "--set", 'devices.aaa={type="pv", available_kw=1}')
    assert json.loads(longer.out)[: len(rows)] == list(rows.values())


@pytest.mark.parametrize(
    ("arguments", "fix"),
    [
        ("check townhous", 'Did you mean "townhouse"?'),
        ("check sit.toml", "site.toml"),
        ("check . ", "is a folder"),
        ("check site.toml --set nonsense", "KEY=VALUE"),
        ("check site.toml --set devices.battery.soc_min=10", "write 0.1 for 10 %"),
        ("check site.toml --set devices.batery.soc_min=0", 'Did you mean "battery"?'),
        ("check townhouse --set devices.house.power_kw.scale=2", "does not go with"),
        ("check site.toml --set devices.time.type=load", "are taken"),
        ("init castle", "There are: townhouse"),
        ("run site.toml --out site.toml", "is a file"),
        ("run site.toml --out site.toml/x", "cannot be written"),
        ("run site.toml --out a --controller controllers.py", "add the class's name"),
        ("run site.toml --out a --controller controllers.py:Nope", "Steady, Misspelt"),
        ("run site.toml --out a --controller none.py:X", "there is no file"),
        ("run site.toml --out a --controller site.toml:X", "cannot be loaded"),
        ("run site.toml --out a --controller rule", "--set controller.type=rule"),
        ("hil site.toml --out a --speed 0", "above 0"),
        ("hil site.toml --out a --speed nan", "above 0"),
        ("hil site.toml --out a --speed 2 --lockstep", "keep one"),
        ("hil site.toml --out a --controller controllers.py:Steady", "Add --emulate"),
        ("hil site.toml --out a --start soon", "write a real date"),
        ("hil site.toml --out a --timeout long", "with its unit"),
        ("hil site.toml --out a --serial ./no-such-port", "cannot open"),
        ("hil site.toml --out a --map none.csv", "none.csv"),
        ("control site.toml --connect 5020", "HOST:PORT"),
        ("report .", "not a run folder"),
        ("export nowhere x.csv", "not a run folder"),
        ("replay nowhere --out a", "not a run folder"),
        ("compare a b --tolerance 3", "SIGNAL=NUMBER"),
    ],
)
def test_bad_input_gets_its_fix_and_leaves_nothing(cli, tmp_path, arguments, fix):
    done = cli(*arguments.split())
    assert (done.status, done.out) == (2, "")
    assert fix in done.err
    assert not (tmp_path / "a").exists()


@pytest.mark.parametrize(("host", "warned"), [("127.0.0.1", False), ("::1", False), ("0.0.0.0", True)])
def test_an_address_beyond_loopback_draws_a_warning(capsys, host, warned):
    with logging_to_stderr():
        announce(SimpleNamespace(endpoint=TcpEndpoint(host, 5020)))
    assert ("no authentication" in capsys.readouterr().err) == warned


def test_settings_reach_a_second_process_unchanged():
    settings = {"a": 'say "no"\n\\', "b": {"x y": [1, 2.5, {"z": True}]}, "c": "12", "d": 1e-7}
    *flags, _, name = ScenarioSource("townhouse", tuple(settings.items())).as_arguments()
    assert dict(parse_override(flag.removeprefix("--set=")) for flag in flags) == settings
    assert name == "townhouse"


@pytest.mark.parametrize("command", [["check"], ["report"], ["run", "site.toml", "--out"]])
def test_a_path_that_the_system_refuses_is_bad_input(cli, command):
    result = cli(*command, "x" * 300)
    assert result.status == 2
    assert result.err.startswith(f"error: {'x' * 300}")


def test_control_shows_what_a_controller_says_while_it_is_built(cli):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        result = cli(
            "control", "site.toml", "--set=controller.type=gvna", "--connect", address, "--timeout=1ms"
        )
    assert result.status == 3
    assert "hint: gvna found no heat store" in result.err


def test_a_signal_read_by_a_wrong_name_gets_the_nearest_one(cli):
    result = cli("run", "site.toml", "--out", "a", "--controller", "controllers.py:Misread", "--no-report")
    assert result.status == 3 and 'Did you mean "battery.soc"?' in result.err


def test_neither_a_page_nor_a_table_replaces_an_input_named_by_mistake(cli, tmp_path, site):
    meter = tmp_path / "meter.csv"
    times = pd.date_range("2025-01-13", periods=120, freq="h")
    pd.DataFrame({"time": times, "load (kW)": 1.0}).to_csv(meter, index=False)
    before = meter.read_bytes(), site.read_bytes()
    own = 'devices.house.power_kw={file="meter.csv"}'
    assert cli("run", "site.toml", "--out", "a", "--set", own, "--set", "controller.type=rule").status == 0
    for slip in ("export a meter.csv", "report a --out meter.csv", "compare a a --html site.toml"):
        assert cli(*slip.split()).status == 2
    assert (meter.read_bytes(), site.read_bytes()) == before
    assert [cli("export", "a", "table.csv").status for _ in range(2)] == [0, 0]


def test_inspect_says_that_the_skipped_spring_hour_needs_no_fill(cli, tmp_path):
    times = pd.date_range("2025-03-29", periods=72, freq="h", tz="Europe/Helsinki").tz_localize(None)
    pd.DataFrame({"time": times, "load (kW)": 1.0}).to_csv(tmp_path / "meter.csv", index=False)
    assert "skip in spring" in cli("inspect", "meter.csv").out
    assert "missing  0" in cli("inspect", "meter.csv", "--timezone", "Europe/Helsinki").out


def test_weather_without_sun_is_pointed_to_the_key_for_temperatures(cli):
    roof = 'devices.roof={type="pv", peak_kw=5}'
    assert (
        "go in outdoor_temp_c"
        in cli("check", "site.toml", "--set", roof, "--set", "site.outdoor_temp_c=5").err
    )
