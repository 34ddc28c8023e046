"""The warning for a client whose cycle is much faster than the plant's step."""

import time

import pytest

from hil.modbus.cycle_monitor import CycleMonitor
from tests.lab import served, wait_until
from tests.scenarios import BATTERY, LOAD, scenario


@pytest.mark.parametrize(
    ("step_s", "speed", "cycle_s", "is_too_fast"),
    [
        (60, 1, 1, True),
        (10, 1, 1, True),
        (1, 1, 1, False),
        (1, 1, 0.5, False),
        (60, 60, 1, False),
        (60, 60, 0.1, True),
    ],
)
def test_the_cycle_is_compared_with_the_step_in_real_time(step_s, speed, cycle_s, is_too_fast):
    events = []
    monitor = CycleMonitor(step_s, speed, lambda kind, message: events.append(message))
    for cycle in range(50):
        for request in range(8):
            monitor.note_request(request, "ems", cycle * cycle_s + request / 1000)
    assert len(events) == is_too_fast
    assert all(f"a cycle of about {cycle_s} s" in message for message in events)


def test_a_burst_of_requests_is_no_cycle():
    events = []
    monitor = CycleMonitor(1, 1, lambda *event: events.append(event))
    for second in range(20):
        for retry in range(3):
            monitor.note_request("read", "ems", second + retry / 100)
    assert events == []


def test_a_served_plant_warns_of_a_fast_ems_but_not_of_one_that_polls_the_clock():
    with served(scenario({"house": LOAD, "battery": BATTERY}), speed=1) as plant:
        deadline = time.monotonic() + 0.7
        while time.monotonic() < deadline:
            assert plant.client["clock.decision"] == 1
            time.sleep(0.02)
        assert plant.events == []

        def cycle():
            plant.client["battery.setpoint_kw"] = plant.client["grid.power_kw"]
            time.sleep(0.02)
            return plant.events

        (event,) = wait_until(cycle)
    assert event.kind == "fast_client"
    assert "the plant's step of 15min" in event.message
