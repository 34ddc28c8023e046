"""The shipped flows in a real Node-RED, on their own clock, against accelerated cases of `ems-realtime`."""

from contextlib import ExitStack

import pytest

from tests.lab import TIMEOUT_S, listening_port, process
from tests.node_red import find_node_red, running_flows

SPEED = 10


@pytest.mark.slow
def test_the_good_flow_passes_and_the_oscillating_one_fails(cli, tmp_path):
    modules = find_node_red()
    cases = {"node-red-ems": ["load-steps", "full-battery"], "node-red-oscillating": ["load-steps"]}
    test = f"test ems-realtime --start now --speed {SPEED} --wait --timeout {TIMEOUT_S} --port 0 --no-report"
    with ExitStack() as stack:
        plants = {}
        for flow, names in cases.items():
            assert cli("init", flow).status == 0
            selection = [f"--case={name}" for name in names]
            plants[flow] = stack.enter_context(process(*test.split(), *selection, cwd=tmp_path))
        ports = {tmp_path / f"{flow}.json": listening_port(plant) for flow, plant in plants.items()}
        log = stack.enter_context(running_flows(modules, ports, tmp_path / "node-red", SPEED))
        good, oscillating = ("".join(plant.communicate(timeout=3 * TIMEOUT_S)) for plant in plants.values())

    assert "Running in headless mode" in log.read_text(encoding="utf-8")
    assert "Pass: 7 of 7 checks in 2 cases." in good, good
    assert [plant.returncode for plant in plants.values()] == [0, 1]
    (row,) = [line for line in oscillating.splitlines() if "the grid power does not oscillate" in line]
    assert row.split()[0] == "FAIL"
