import copy
import hashlib

import pytest
import tomli_w

from sim.config.diagnostics import Diagnostics
from sim.errors import InputError
from sim.scenario.device_files import inline_parameter_files
from sim.scenario.loader import build_scenario
from tests.scenarios import BATTERY, BUILDING, document

CELL = {"capacity_ah": 50.0, "soc": [0.0, 1.0], "ocv_v": [3.0, 3.4], "r0_ohm": 0.001}
FABRIC = {key: value for key, value in BUILDING.items() if key != "type"}


def test_files_become_tables_and_the_devices_own_keys_win(tmp_path):
    (tmp_path / "cell.toml").write_text(tomli_w.dumps({"cell": CELL}), encoding="utf-8")
    (tmp_path / "house.toml").write_text(tomli_w.dumps({"building": FABRIC}), encoding="utf-16")
    house = {"type": "building", "c_air_kwh_per_k": 2, "building": "house.toml"}
    given = document({"pack": BATTERY | {"cell": "cell.toml"}, "house": house})
    untouched = copy.deepcopy(given)

    merged, hashes = inline_parameter_files(given, tmp_path, Diagnostics("case"))

    devices = build_scenario(merged, "case", tmp_path).plant.devices
    assert devices["pack"].params.cell.capacity_ah == 50
    assert (devices["house"].params.c_air_kwh_per_k, devices["house"].params.c_mass_kwh_per_k) == (2, 12)
    assert hashes == {f.name: hashlib.sha256(f.read_bytes()).hexdigest() for f in tmp_path.iterdir()}
    assert given == untouched


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "no such file"),
        ("", "It is empty"),
        ("[cell", "not valid TOML"),
        ("[building]", r'has no \[cell\] table. It holds "building"'),
        ("r0_ohm = 1\n[cell]", r'"r0_ohm" outside \[cell\]'),
    ],
)
def test_a_file_that_cannot_be_used_is_named_with_its_key(tmp_path, text, message):
    if text is not None:
        (tmp_path / "cell.toml").write_text(text, encoding="utf-8")
    given = document({"pack": BATTERY | {"cell": "cell.toml"}})
    with pytest.raises(InputError, match=f'case: devices.pack.cell = "cell.toml": .*{message}'):
        inline_parameter_files(given, tmp_path, Diagnostics("case"))


@pytest.mark.parametrize("given", [{}, {"devices": 3}, {"devices": {"a": 3, "b": BATTERY}}])
def test_anything_else_is_left_for_validation(tmp_path, given):
    assert inline_parameter_files(given, tmp_path, Diagnostics("case")) == (given, {})
