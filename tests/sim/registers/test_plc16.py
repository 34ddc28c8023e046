"""`plc16`, as a PLC uses it: one block read and one block write in each scan."""

import json
import struct

import pytest

from gridbed.studies.suite.loader import load_suite
from tests.lab import register_rows, served, wait_until, write_toml
from tests.scenarios import BATTERY, LOAD, document, scenario

SITE = {"house": LOAD, "battery": BATTERY}


def blocks(rows):
    """Return the rows of the readings and of the commands, by name."""
    rows = [row for row in rows if row["unit_id"] == 1]
    return [{row["name"]: row for row in rows if row["access"] == access} for access in ("r", "rw")]


def read_block(client, readings):
    words = struct.unpack(f">{len(readings)}h", client.read_bytes(0, len(readings)))
    return {name: word * row["scale"] for (name, row), word in zip(readings.items(), words, strict=True)}


def test_a_plc_closes_the_loop_with_one_read_and_one_write():
    case = scenario(SITE, {"modbus.map": "plc16", "grid.import_limit_kw": 4.2})
    readings, commands = blocks(register_rows(case))
    with served(case) as plant:
        seen = read_block(plant.client, readings)
        assert (seen["grid.import_price"], seen["grid.export_price"]) == pytest.approx((0.2, 0.05))
        assert (seen["grid.import_limit_kw"], seen["grid.export_limit_kw"]) == pytest.approx((4.2, 327.67))
        words = dict(zip(commands, plant.client.read_words(100, len(commands)), strict=True))
        words |= {"battery.setpoint_kw": -250, "clock.ack": int(seen["clock.decision"])}
        plant.client.write_words(100, list(words.values()))
        wait_until(lambda: plant.client["clock.decision"] == 2)
        seen = read_block(plant.client, readings)
        assert plant.events == []
    assert (seen["battery.power_kw"], seen["grid.power_kw"]) == pytest.approx((-2.5, 3.5))
    assert seen["battery.soc"] == pytest.approx(0.5 + 2.5 * 0.95 / 4 / 10, abs=0.0005)


@pytest.mark.parametrize("name", ["community", "hybrid-campus", "off-grid"])
def test_every_signal_is_in_one_of_two_blocks_without_gaps(cli, name):
    rows = json.loads(cli("registers", name, "--map", "plc16", "--json").out)
    native = {row["name"] for row in rows if row["unit_id"] == 247 and not row["name"].startswith("clock.")}
    readings, commands = blocks(rows)
    assert native < readings.keys() | commands.keys()
    for block in (readings, commands):
        addresses = [row["address"] for row in block.values()]
        assert addresses == list(range(addresses[0], addresses[0] + len(block)))
        assert {row["type"] for row in block.values()} <= {"int16", "uint16"}


def test_scales_grow_with_the_site_and_its_currency():
    case = scenario({"plant": LOAD | {"power_kw": 2500.0}}, {"modbus.map": "plc16", "grid.import_price": 31})
    with served(case) as plant:
        seen = read_block(plant.client, blocks(register_rows(case))[0])
    assert (seen["grid.power_kw"], seen["grid.import_price"]) == pytest.approx((2500, 31))


def test_a_months_import_fits():
    tiers = {"grid.import_tiers": [{"above_kwh": 300, "surcharge": 0.05}], "modbus.map": "plc16"}
    registers = scenario({"plant": LOAD | {"power_kw": 300.0}}, tiers).user_map.read_registers()
    assert registers["grid.month_import_kwh"].quantise(300 * 744) == pytest.approx(300 * 744)


def test_a_suites_cases_share_one_layout(tmp_path):
    changes = [{}, {"devices.house.power_kw": 900}, {"devices.second": BATTERY}]
    suite = {
        "scenario": document(SITE),
        "checks": [{"type": "range", "signal": "battery.soc", "min": 0}],
        "cases": [{"name": f"case {index}", "set": change} for index, change in enumerate(changes)],
    }
    cases = load_suite(str(write_toml(tmp_path / "suite.toml", suite)), [("modbus.map", "plc16")]).cases
    layouts = [
        [(r.address, r.type, r.scale, r.writable) for r in c.scenario.user_map.registers] for c in cases
    ]
    assert layouts[0] == layouts[1] == layouts[2]
    address = cases[2].scenario.user_map.read_registers()["second.soc"].address
    with served(cases[0].scenario) as plant:
        assert plant.client.read_words(address, 1) == [0x8000]


def test_init_lists_it_and_a_misspelling_is_corrected(cli):
    assert "plc16" in cli("init").out
    assert 'Did you mean "plc16"?' in cli("check", "townhouse", "--map", "plc61").err
