"""A program written against release 0.1.0 keeps working, and the released plants give the same numbers."""

import json
import threading
from pathlib import Path

import pytest
from pymodbus.client import ModbusTcpClient

import gridbed
from tests.manual.pages import blocks_of
from tests.manual.reader import Reader
from tests.release import surface

RELEASE = Path(__file__).parent / "0.1.0"
INTERFACE = json.loads((RELEASE / "interface.json").read_text(encoding="utf-8"))
each_example = pytest.mark.parametrize(
    "sample", sorted((RELEASE / "examples").glob("*.json")), ids=lambda path: path.stem
)


def registers_of(cli, example, *flags):
    done = cli("registers", example, "--json", *flags)
    assert done.status == 0, done.err
    return json.loads(done.out)


def test_public_names_remain():
    assert set(INTERFACE["names"]) <= set(gridbed.__all__)


@pytest.mark.parametrize("name", INTERFACE["functions"])
def test_functions_keep_their_parameters_and_positions(name):
    released = INTERFACE["functions"][name]
    current = surface.function_parameters(name)
    assert set(released) <= set(current)
    positional = [parameter for parameter in released if "POSITIONAL" in parameter]
    assert current[: len(positional)] == positional


@pytest.mark.parametrize("command", INTERFACE["commands"])
def test_commands_keep_their_arguments_and_flags(command):
    released = INTERFACE["commands"][command]
    current = surface.command_flags()[command]
    assert current["arguments"] == released["arguments"]
    assert set(released["flags"].split()) <= set(current["flags"].split())


@each_example
def test_registers_keep_their_addresses(cli, sample):
    released = json.loads(sample.read_text(encoding="utf-8"))["registers"]
    current = surface.register_addresses(registers_of(cli, sample.stem))
    assert {name: current.get(name) for name in released} == released


def test_sunspec_points_keep_their_addresses(cli):
    current = surface.sunspec_addresses(registers_of(cli, "townhouse", "--sunspec"))
    for unit, points in INTERFACE["townhouse_sunspec"].items():
        assert set(points.split()) <= set(current[unit].split())


def test_the_layout_checksum_is_unchanged():
    checksums = []

    def read_checksum(port):
        with ModbusTcpClient("127.0.0.1", port=port) as client:
            words = client.read_holding_registers(16, count=2).registers
            checksums.append(client.convert_from_registers(words, client.DATATYPE.UINT32))

    def on_ready(port, _rows):
        reader = threading.Thread(target=read_checksum, args=(port,))
        reader.start()
        reader.join()

    scenario = gridbed.load("townhouse", {"time.duration": "15min"})
    gridbed.serve(scenario, port=0, speed=90_000, on_ready=on_ready)
    assert checksums == [956_364_448]


@each_example
def test_plants_respond_to_fixed_setpoints_as_released(cli, sample):
    released = json.loads(sample.read_text(encoding="utf-8"))
    registers = [row for row in registers_of(cli, sample.stem) if row["name"] in released["registers"]]
    current = surface.plant_response(sample.stem, registers)
    assert current["steps"] == released["steps"]
    assert set(released["kpis"].split()) <= set(current["kpis"].split())
    for part in ("signals", "forecast"):
        values = {name: current[part].get(name) for name in released[part]}
        # The last bits of exp and sin differ between processors.
        assert values == pytest.approx(released[part], rel=1e-9, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted((RELEASE / "manual").glob("*.md")), ids=lambda path: path.stem)
def test_the_python_of_the_released_manual_runs(cli, page):
    with Reader(cli, None) as reader:
        for block in blocks_of(page):
            reader.follow(block)
        reader.finish()
