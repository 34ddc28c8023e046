"""What a user's map can say beyond scaled numbers, checked on the wire."""

import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.client import ModbusTcpClient

from hil.modbus.endpoint import TcpEndpoint
from hil.modbus.register_bank import MapBank
from sim.config.diagnostics import Diagnostics
from sim.errors import InputError
from sim.registers.map_validation import MapRow, validate_map
from sim.results.journal import read_writes
from tests.lab import ExceptionResponse, rtu_frame, served
from tests.scenarios import BATTERY, LOAD, scenario, townhouse

SITE = {"house": LOAD, "battery": BATTERY}
SETPOINT = "battery.setpoint_kw"


def with_map(*entries, settings=None):
    return scenario(SITE, {"modbus.map": list(entries)} | (settings or {}))


def word(address, **keys):
    return {"address": address, "type": "uint16"} | keys


def refusal(call, *arguments):
    with pytest.raises(ExceptionResponse) as error:
        call(*arguments)
    return error.value.code


def test_coils_and_discrete_inputs_with_a_foreign_client():
    spare = [{"address": n, "type": "bool", "value": 0, "access": "rw"} for n in range(1, 11)]
    mode = {"address": 0, "type": "bool", "signal": "battery.mode"}
    connected = {"address": 10005, "addressing": "4xxxx", "type": "bool", "signal": "grid.connected"}
    pattern = [True, False, False, True, True, False, False, False, True, False, True]
    with (
        served(with_map(mode, *spare, connected)) as plant,
        ModbusTcpClient("127.0.0.1", port=plant.port) as plc,
    ):
        assert not plc.write_coils(0, list(pattern)).isError()
        assert plc.read_coils(0, count=11).bits[:11] == pattern
        assert plant.client.request(struct.pack(">BHH", 1, 0, 11)) == bytes([1, 2, 0b00011001, 0b101])
        assert plc.read_discrete_inputs(4).bits[0] is True
        plant.client.advance()
        assert plant.client["battery.power_kw"] == 1
        assert not plc.write_coil(0, False).isError()
        assert plant.client["battery.mode"] == 0

        for request, code in [
            (struct.pack(">BHH", 1, 0, 12), 2),
            (struct.pack(">BHH", 1, 0, 2001), 3),
            (struct.pack(">BHH", 5, 0, 1), 3),
            (struct.pack(">BHH", 5, 11, 0), 2),
            (struct.pack(">BHHBB", 15, 0, 9, 1, 0), 3),
            (b"\x0f", 3),
            (struct.pack(">BHH", 3, 0, 1), 2),
        ]:
            assert refusal(plant.client.request, request) == code


def test_a_coil_is_written_by_an_rtu_broadcast():
    case = with_map({"address": 3, "type": "bool", "signal": "battery.mode"})
    with served(case, endpoint=TcpEndpoint(port=0, rtu=True)) as plant:
        line = plant.connect()
        line.socket.sendall(rtu_frame(0, struct.pack(">BHH", 5, 3, 0xFF00)))
        line.socket.sendall(rtu_frame(1, struct.pack(">BHH", 1, 3, 1)))
        assert line.receive(6) == rtu_frame(1, b"\1\1\1")


def test_enums_translate_both_ways_and_refuse_other_codes():
    codes = word(0, signal="battery.mode", enum={"802": 0, "0x323": 1, "804": 1})
    texts = {
        "address": 1,
        "type": "string",
        "length": 3,
        "signal": "battery.mode",
        "enum": {"REMOTE": 0, "OWN": 1},
    }
    with served(with_map(codes, texts)) as plant:
        client = plant.client
        assert client.read_bytes(0, 4) == struct.pack(">H6s", 802, b"REMOTE")
        client.write_words(0, [804])
        assert (client.read_bytes(0, 4), client["battery.mode"]) == (struct.pack(">H6s", 803, b"OWN"), 1)
        assert refusal(client.write_words, 0, [1]) == refusal(client.write_bytes, 1, b"OFF\0\0\0") == 3
        assert "write 802 or 803 or 804" in plant.events[0].message
        client.write_bytes(1, b"REMOTE")
        assert client["battery.mode"] == 0


def test_a_control_word_holds_several_commands():
    fields = [word(0, signal="battery.mode", bit=15), word(0, signal=SETPOINT, bit=4, bit_count=6, scale=0.1)]
    with served(with_map(*fields)) as plant:
        client = plant.client
        client.write_words(0, [0x8000 | 25 << 4])
        assert (client["battery.mode"], client[SETPOINT]) == (1, 2.5)
        assert refusal(client.write_words, 0, [1]) == 3
        assert client.read_words(0, 1) == [0x8000 | 25 << 4]


@pytest.fixture(scope="module")
def site():
    return scenario(SITE).plant


@given(st.lists(st.integers(1, 8), min_size=1, max_size=4), st.booleans(), st.data())
def test_bit_fields_are_packed_as_shifts_say_and_read_back(site, widths, is_low_first, data):
    entries = []
    numbers = {}
    packed = 0
    for index, width in enumerate(widths):
        bit = sum(widths[:index])
        number = numbers[f"unit 1: field{index}"] = data.draw(st.integers(0, 2**width - 1))
        packed |= number << bit
        keys = {"type": "uint32", "word_order": "low_first" if is_low_first else "high_first"}
        entries.append(word(7, **keys, bit=bit, bit_count=width, setting=f"field{index}", value=0))
    user_map = validate_map([MapRow("", "", entry) for entry in entries], site, Diagnostics())
    bank = MapBank(user_map, 1, site, lambda *event: None)
    words = list(divmod(packed, 0x10000))[:: -1 if is_low_first else 1]
    assert bank.write(7, words, {}, 0) == numbers
    assert bank.read("holding", 7, 2, numbers) == words


def test_a_command_in_two_parts_is_their_difference():
    parts = [
        word(n, signal=SETPOINT, part=part, held_in="W") for n, part in enumerate(["positive", "negative"])
    ]
    with served(with_map(*parts)) as plant:
        client = plant.client
        client.write_words(1, [3000])
        client.write_words(0, [0])
        assert (client[SETPOINT], client.read_words(0, 2)) == (-3, [0, 3000])
        client.write_words(0, [1500, 0])
        assert client[SETPOINT] == 1.5


def test_a_setup_register_keeps_and_records_every_write(tmp_path):
    with served(
        with_map(word(0, value=7, access="rw"), word(1, value=0, access="rw", max=5)), out=tmp_path
    ) as plant:
        client = plant.client
        assert client.read_words(0, 1) == [7]
        for number in (9, 0xFFFF, 10):
            client.write_words(0, [number])
            assert client.read_words(0, 1) == [number]
        assert refusal(client.write_words, 0, [11, 6]) == 3
        client.advance()
        assert client.read_words(0, 2) == [10, 0]
        assert [event.kind for event in plant.events] == ["stored_write", "refused_write"]
    kept = [entry.values for entry in read_writes(tmp_path / "journal.sqlite") if entry.action == "setting"]
    assert kept == [{"unit 1: holding 0": value} for value in (9, None, 10)]


def test_a_heartbeat_keeps_the_watchdog_from_tripping():
    entries = [word(0, signal=SETPOINT), word(1, value=0, heartbeat=True)]
    with served(with_map(*entries, settings={"modbus.watchdog": "20min"})) as plant:
        client = plant.client
        client.write_words(0, [2])
        for beat in range(4):
            client.advance()
            client.write_words(1, [beat])
        assert (client["battery.power_kw"], plant.events) == (2, [])
        for _ in range(3):
            client.advance()
        assert (client["battery.power_kw"], [event.kind for event in plant.events]) == (0, ["watchdog"])


def test_a_refused_command_leaves_its_settings_unchanged():
    command = {"signal": "battery.mode", "cases": [{"value": "mode"}]}
    with served(with_map(word(0, setting="mode", value=0), command)) as plant:
        assert (
            refusal(plant.client.write_words, 0, [7]) == refusal(plant.client.write_words, 0, [0xFFFF]) == 3
        )
        assert plant.client.read_words(0, 1) == [0]


def test_a_spreadsheet_has_the_same_keys_and_the_listing_reads_back(cli, tmp_path):
    (tmp_path / "m.csv").write_text(
        "signal,address,type,table,value,length,enum,bit,part,choices,setting,heartbeat\n"
        ",0,STRING,,007,2\n"
        "battery.mode,2,U16,,,,802=0|803=1\n"
        "grid.connected,3,bit,input,,,,4\n"
        "grid.power_kw,4,U32,both,,,,,negative\n"
        ",6,U16,,2,,,,,1|2,profile,yes\n"
        "battery.mode,0,bool\n"
    )
    (tmp_path / "listed.csv").write_text(
        cli("registers", "townhouse", "--map=m.csv:unit=5", "--csv").out, encoding="utf-8"
    )
    registers = [
        [r for r in townhouse({"modbus.map": str(tmp_path / name)}).user_map.registers if r.unit_id == 5]
        for name in ("m.csv:unit=5", "listed.csv")
    ]
    assert registers[1] == registers[0]
    assert registers[0][0].encode(0) == struct.unpack(">2H", b"007\0")


@pytest.mark.parametrize(
    ("entries", "fix"),
    [
        ([word(0, cases=[{"value": "__import__('os')"}])], "is no setting of unit 1, no signal"),
        ([word(0, cases=[{"when": {"battery.soc": 1}, "value": 1}])], "add a last case"),
        ([word(0, cases=[{"when": {"battery.soc": "> 1"}, "value": 1}, {"value": 0}])], "or a range such as"),
        ([word(0, value="battery.capacity_kw")], 'Did you mean "battery.capacity_kwh"?'),
        ([word(0, value=1, bit=2, bit_count=2), word(0, value=1, bit=3)], "overlaps"),
        ([word(0, value=1, bit=2), word(0, value=1, bit=3, access="rw")], "same address, type"),
        ([word(0, value=1, bit=15, bit_count=2)], "passes bit 15"),
        ([word(0, value=1, table="coil")], 'have type = "bool"'),
        ([word(0, value="SH10RT", type="string", length=2)], "too short"),
        ([word(0, signal="battery.soc", type="string", length=2)], "add an enum"),
        ([word(0, signal="battery.mode", enum={"on": 1})], "must be a whole number"),
        ([word(0, signal=SETPOINT, part="magnitude", access="rw")], "cannot be written"),
        ([word(0, setting="a", value=0), word(1, setting="a", value=1)], "give both the same"),
        ([word(0, signal=SETPOINT), {"signal": SETPOINT, "cases": [{"value": 1}]}], "also written by"),
        ([{"signal": SETPOINT, "cases": [{"value": "house.power_kw"}]}], "is a signal, but a command"),
        ([{"signal": "battery.soc", "cases": [{"value": 1}]}], "is no command"),
        ([word(0, value=1), {"signal": SETPOINT, "cases": [{"value": 1}]}], "would never be sent"),
    ],
)
def test_a_mistake_gets_one_error_with_its_fix(entries, fix):
    with pytest.raises(InputError) as error:
        with_map(*entries)
    assert [fix in problem for problem in error.value.problems] == [True]


def test_a_resumed_run_still_has_its_settings(tmp_path):
    command = {"signal": SETPOINT, "cases": [{"value": "power_kw", "times": "direction"}]}
    case = with_map(word(0, setting="power_kw", value=0), word(1, setting="direction", value=0), command)
    with served(case, out=tmp_path) as plant:
        plant.client.write_words(0, [3])
        plant.client.advance()
    with served(case, out=tmp_path, resume=True) as plant:
        plant.client.write_words(1, [1])
        assert (plant.client.read_words(0, 2), plant.client[SETPOINT]) == ([3, 1], 3)
