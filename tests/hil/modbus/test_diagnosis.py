"""A plant that waits for its controller logs what went wrong on the wire."""

import os
import socket
import struct

import pytest

from hil.modbus.endpoint import SerialEndpoint, TcpEndpoint
from tests.lab import ExceptionResponse, pty_pair, rtu_frame, served, wait_until
from tests.scenarios import LOAD, scenario

READ = struct.pack(">BHH", 3, 1000, 2)
OVER_TCP = struct.pack(">HHHB", 1, 0, 6, 1) + READ


def waiting_plant(case, **options):
    """Serve in lock-step, with the reminder logged at every poll."""
    return served(case, grace_period_s=0, reminder_interval_s=0, **options)


def logs(plant, expected):
    return wait_until(lambda: plant.messages and expected in plant.messages[-1])


@pytest.mark.parametrize(
    ("rtu", "sent", "expected"),
    [
        (False, rtu_frame(1, READ), "add --rtu"),
        (True, OVER_TCP, "leave out --rtu"),
        (True, rtu_frame(9, READ), "for unit 9, but the units here are 1"),
    ],
)
def test_a_client_of_another_framing_or_unit(rtu, sent, expected):
    with (
        waiting_plant(scenario({"house": LOAD}), endpoint=TcpEndpoint(port=0, rtu=rtu)) as plant,
        socket.create_connection(("127.0.0.1", plant.port)) as client,
    ):
        client.sendall(sent)
        assert logs(plant, expected)


def test_noise_on_a_serial_line_is_forgotten_once_a_request_arrives():
    with (
        pty_pair() as (server_port, client_port),
        waiting_plant(scenario({"house": LOAD}), endpoint=SerialEndpoint(server_port)) as plant,
    ):
        line = os.open(client_port, os.O_RDWR | os.O_NOCTTY)
        os.write(line, b"\xf8\x80\x00\xfe")
        assert logs(plant, "check --baud")
        os.write(line, rtu_frame(1, READ))
        assert logs(plant, "is connected.")
        os.close(line)


def test_a_clock_that_a_map_has_moved():
    registers = [{"signal": "house.power_kw", "address": 50, "type": "int16"}]
    with waiting_plant(scenario({"house": LOAD}, {"modbus.map": registers})) as plant:
        with pytest.raises(ExceptionResponse):
            plant.client.read_words(4, 2)
        assert logs(plant, "to unit 1 got exception 2")
        assert "clock.ack = 1 on unit 247" in plant.messages[-1]
        plant.client.advance()
        assert logs(plant, "clock.ack = 2")
        assert "exception" not in plant.messages[-1]


@pytest.mark.parametrize("fault", ["exception_reply", "no_reply", "dropped_connection"])
def test_a_fault_that_retrying_cannot_outlast(fault):
    with waiting_plant(scenario({"house": LOAD}, {"faults": [{"type": fault}]})) as plant:
        plant.client.socket.sendall(OVER_TCP)
        assert logs(plant, f"met the fault {fault}")


@pytest.mark.parametrize(
    ("has_sunspec", "unit_id", "expected"),
    [
        (False, 1, "add --set modbus.sunspec=true"),
        (False, 2, "add --set modbus.sunspec=true"),
        (True, 1, "the SunSpec units are 2 (grid)"),
        (True, 126, "the SunSpec units are 2 (grid)"),
    ],
)
def test_a_sunspec_client_that_finds_no_marker(has_sunspec, unit_id, expected):
    with waiting_plant(scenario({"house": LOAD}, {"modbus.sunspec": has_sunspec})) as plant:
        plant.client.socket.sendall(struct.pack(">HHHBBHH", 1, 0, 6, unit_id, 3, 40000, 2))
        assert logs(plant, expected)


def test_a_fault_is_not_blamed_once_the_clock_has_moved_on():
    case = scenario({"house": LOAD}, {"faults": [{"type": "no_reply", "duration": "15min"}]})
    with served(case, speed=900, wait=True, grace_period_s=0, reminder_interval_s=0) as plant:
        plant.client.socket.sendall(OVER_TCP)
        assert logs(plant, "met the fault no_reply")
        plant.client.advance()
        plant.client.socket.close()
        wait_until(lambda: any(event.kind == "no_controller" for event in plant.events))
        assert not any("met the fault" in event.message for event in plant.events)
