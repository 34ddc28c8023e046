"""The shipped flows in a real Node-RED, on their own clock, against accelerated cases of `ems-realtime`."""

from contextlib import ExitStack
from xml.etree import ElementTree

import pytest

from tests.lab import TIMEOUT_S, listening_port, process
from tests.node_red import find_node_red, running_flows

GOOD = "node-red-ems"
OSCILLATING = "node-red-oscillating"


def run_flows(modules, folder, cases_by_flow, speed):
    """Test each flow against a plant of its own. Return, by flow and case, what each failed check found."""
    test = f"test ems-realtime --start now --speed {speed} --wait --timeout {TIMEOUT_S} --port 0 --no-report"
    with ExitStack() as stack:
        plants = {}
        for flow, cases in cases_by_flow.items():
            arguments = [*test.split(), f"--junit={flow}-{speed}.xml", *(f"--case={name}" for name in cases)]
            plants[flow] = stack.enter_context(process(*arguments, cwd=folder))
        ports = {folder / f"{flow}.json": listening_port(plant) for flow, plant in plants.items()}
        log = stack.enter_context(running_flows(modules, ports, folder / f"node-red-{speed}", speed))
        for plant in plants.values():
            _, err = plant.communicate(timeout=3 * TIMEOUT_S)
            assert plant.returncode in (0, 1), err
    assert "Running in headless mode" in log.read_text(encoding="utf-8")
    return {flow: failed_checks(folder / f"{flow}-{speed}.xml") for flow in cases_by_flow}


def failed_checks(junit_path):
    return {
        case.get("name").removeprefix("ems-realtime."): {
            check.get("name"): check[0].get("message")
            for check in case.iter("testcase")
            if check[0].tag != "system-out"
        }
        for case in ElementTree.parse(junit_path).iter("testsuite")
    }


@pytest.mark.slow
def test_the_good_flow_passes_and_the_oscillating_one_fails(cli, tmp_path):
    modules = find_node_red()
    for flow in (GOOD, OSCILLATING):
        assert cli("init", flow).status == 0
    cases = {GOOD: ["load-steps", "full-battery"], OSCILLATING: ["load-steps"]}
    failed = run_flows(modules, tmp_path, cases, speed=10)
    assert (
        "reversals of 1 kW or more" in failed[OSCILLATING]["load-steps"]["the grid power does not oscillate"]
    )

    # At ten times real time, a busy machine that stalls Node-RED for 2 s uses up the whole response time.
    if repeated := [name for name, checks in failed[GOOD].items() if checks]:
        failed[GOOD] |= run_flows(modules, tmp_path, {GOOD: repeated}, speed=3)[GOOD]
    assert failed[GOOD] == {"load-steps": {}, "full-battery": {}}
