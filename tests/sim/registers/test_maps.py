"""Users' maps, from their files to the wire."""

import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.modbus.client.connection import Connection, group_registers
from hil.modbus.endpoint import TcpEndpoint
from hil.modbus.requests import build_units
from sim.errors import InputError
from sim.results.reader import open_run
from sim.runner import RunOptions, run_offline
from tests.lab import ExceptionResponse, served, write_toml
from tests.scenarios import BATTERY, LOAD, document, scenario

SITE = {"house": LOAD, "battery": BATTERY}
TOML = """
unit = 3
addressing = "4xxxx"
word_order = "low_first"
registers = [
  { signal = "grid.power_kw", address = 30775, type = "int32", held_in = "W", sign = -1 },
  { signal = "battery.soc", address = 30845, type = "uint16", held_in = "%", scale = 0.1 },
  { value = 9300, address = 30773, type = "uint16" },
  { signal = "battery.setpoint_kw", address = 40149, type = "int32", held_in = "W" },
]
"""
CSV = """Acme storage inverter;;
Slave ID;Name;Signal;Register;Addressing;Data type;Unit;Scale;Sign;Word order;R/W;Comment
3;Pac;grid.power_kw;30775;4xxxx;S32;W;1;-;CDAB;RO;"feed-in; positive"

3;SOC;battery.soc;30845,0;4xxxx;U16;%;0,1;;low first;RO;
3;Model;;30773;4xxxx;U16;;;;low first;RO;;
3;Pset;battery.setpoint_kw;40149;4xxxx;S32;W;;;low first;R/W;
""".replace("R/W;Comment", "R/W;Comment;Value").replace("RO;;\n", "RO;;9300\n")


def with_map(folder, name, text, encoding="utf-8"):
    (folder / name).write_text(text, encoding=encoding)
    return scenario(SITE, {"modbus.map": name, "time.duration": "1h"}, folder)


def test_a_spreadsheet_gives_the_same_map_as_toml(tmp_path):
    expected = with_map(tmp_path, "m.toml", TOML).user_map.registers
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        assert with_map(tmp_path, "m.csv", CSV, encoding).user_map.registers == expected


def test_the_plant_emulates_a_vendors_device(tmp_path):
    with served(with_map(tmp_path, "m.toml", TOML)) as plant:
        client = plant.client
        assert client.read_words(772, 4, unit=3, function=4) == [9300, 0, 0xFC18, 0xFFFF]
        assert client.read_words(844, 1, unit=3, function=4) == [500]
        with pytest.raises(ExceptionResponse, match="2"):
            client.read_words(774, 2, unit=3)
        client.write_words(148, [-2500, -1], unit=3)
        client.advance()
        assert client["battery.power_kw"] == -2.5


def test_a_map_on_unit_1_moves_the_native_one_and_saturation_is_logged_once():
    registers = [
        {"signal": "grid.power_kw", "address": 1, "addressing": "1-based", "type": "int16", "held_in": "W"},
        {"signal": "grid.energy_kwh", "address": 1, "type": "uint32", "held_in": "Wh"},
    ]
    with served(scenario({"house": LOAD | {"power_kw": 40.0}}, {"modbus.map": registers})) as plant:
        assert plant.client.rows["clock.ack"]["unit_id"] == 247
        assert struct.unpack(">hI", plant.client.read_bytes(0, 3)) == (32767, 0)
        plant.client.advance()
        assert struct.unpack(">hI", plant.client.read_bytes(0, 3)) == (32767, 10_000)
        assert [event.kind for event in plant.events] == ["saturated"]


def test_a_run_folder_keeps_its_map(tmp_path):
    case = with_map(tmp_path, "m.csv", CSV)
    run_offline(case, options=RunOptions(tmp_path / "run"))
    (tmp_path / "m.csv").unlink()
    assert open_run(tmp_path / "run").scenario.user_map == case.user_map


def test_the_printed_map_can_be_read_back(cli, tmp_path):
    (tmp_path / "m.csv").write_text(cli("registers", "townhouse", "--csv").out, encoding="utf-8")
    assert cli("check", "townhouse", "--map", "m.csv").status == 0


def test_all_errors_come_at_once_with_their_rows(tmp_path):
    rows = {
        "battery.soc,0,float32,r,": None,
        "house.power_kw,1,int16,r,": "overlaps battery.soc (row 2)",
        "batery.mode,5,uint16,rw,": 'Did you mean "battery.mode"?',
        "grid.power_kw,6,int16,rw,": "is a reading",
        "grid.power_kw,40001,int16,r,": "can be read in two ways",
        "grid.power_kw,8,int12,r,": 'must be "int16"',
        'grid.power_kw,9,int16,r,"1,000"': "must be a number",
        "grid.power_kw,65535,int32,r,": "past the last register",
    }
    with pytest.raises(InputError) as error:
        with_map(tmp_path, "m.csv", "\n".join(["signal,address,type,access,scale", *rows]))
    assert len(error.value.problems) == len(rows) - 1
    for number, expected in enumerate(rows.values(), 2):
        assert not expected or any(
            f"m.csv, row {number}:" in p and expected in p for p in error.value.problems
        )


@pytest.mark.parametrize(
    ("text", "fix"),
    [
        ("signal,address,type,gain\nbattery.soc,0,uint16,10", 'unknown column "gain"'),
        ("signal,address,type,scale\nbattery.soc,0,uint16,0,1", "under no column"),
        ("a,b\n1,2", "no header row"),
        ("signal,address,type\n", "has 0 registers"),
        ("signal,address,type,unit\nbattery.soc,0,uint16,W", "held_in"),
    ],
)
def test_an_ambiguous_or_empty_sheet_is_refused(tmp_path, text, fix):
    with pytest.raises(InputError, match=fix):
        with_map(tmp_path, "m.csv", text)


entries = st.fixed_dictionaries(
    {
        "unit": st.integers(2, 3),
        "table": st.sampled_from(["holding", "input"]),
        "address": st.integers(0, 20) | st.integers(0, 300),
        "type": st.sampled_from(["int16", "int32", "int64", "float32", "float64"]),
        "word_order": st.sampled_from(["high_first", "low_first"]),
        "scale": st.sampled_from([0.001, 0.01]),
        "sign": st.sampled_from([1, -1]),
    }
)


@given(st.lists(entries, min_size=1, max_size=4))
def test_a_random_map_overlaps_or_serves_every_value(drawn):
    values = dict(
        zip(
            ["grid.power_kw", "house.power_kw", "battery.soc", "battery.power_kw"],
            [-7.25, 1.5, 0.25, 3],
            strict=True,
        )
    )
    tables = [entry | {"signal": name} for entry, name in zip(drawn, values, strict=False)]
    words = [
        (t["unit"], t["table"], t["address"] + n) for t in tables for n in range(int(t["type"][-2:]) // 16)
    ]
    if len(set(words)) < len(words):
        with pytest.raises(InputError, match="overlaps"):
            scenario(SITE, {"modbus.map": tables})
        return
    case = scenario(SITE, {"modbus.map": tables})
    units = build_units(case, print)

    class InMemoryConnection(Connection):
        def read(self, unit, table, address, count):
            return units[unit].read(table, address, count, values)

    read = InMemoryConnection(TcpEndpoint(port=0)).read_values(group_registers(case.user_map.registers))
    assert read == pytest.approx({table["signal"]: values[table["signal"]] for table in tables})


def test_control_on_its_own_clock_uses_the_map_alone(cli, tmp_path):
    (tmp_path / "m.toml").write_text(TOML, encoding="utf-8")
    (tmp_path / "mine.py").write_text(
        "class Mine:\n    def decide(self, observation):\n"
        "        return {'battery.setpoint_kw': observation.signals[SOURCE]}\n"
        "SOURCE = open('source').read()\n"
    )
    write_toml(
        tmp_path / "site.toml",
        document(SITE, {"time.step": "1s", "time.duration": "2s", "controller.interval": "2s"}),
    )
    with served(with_map(tmp_path, "m.toml", TOML)) as plant:
        arguments = ["control", "site.toml", "--map=m.toml", "--own-clock", "--controller=mine.py:Mine"]
        for source, status in (("house.power_kw", 3), ("battery.soc", 0)):
            (tmp_path / "source").write_text(source, encoding="utf-8")
            done = cli(*arguments, f"--connect=127.0.0.1:{plant.port}")
            assert (done.status, "no register" in done.err) == (status, status == 3)
        assert (plant.client["battery.setpoint_kw"], plant.client["clock.ack"]) == (0.5, 0)


@pytest.mark.parametrize(("name", "written"), [("~$m.csv", "~$m.csv"), ("maps/m.csv", r"maps\m.csv")])
def test_a_map_is_found_as_a_data_file_is(tmp_path, name, written):
    (tmp_path / "maps").mkdir()
    (tmp_path / name).write_text(CSV, encoding="utf-8")
    assert len(scenario(SITE, {"modbus.map": written}, tmp_path).user_map.registers) == 4


@pytest.mark.parametrize(("version", "fix"), [(2, "from a later gridbed"), ('"1"', "must be 1")])
def test_a_map_of_another_format_is_refused(tmp_path, version, fix):
    with pytest.raises(InputError, match=fix):
        with_map(tmp_path, "m.toml", f"format = {version}{TOML}")
