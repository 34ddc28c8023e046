"""Parses the options that the commands which serve a plant have in common."""

import sys
from collections.abc import Sequence
from pathlib import Path

from gridbed.cli.options import Parity
from gridbed.scenario_source import ScenarioSource
from hil.modbus.endpoint import Endpoint, SerialEndpoint, TcpEndpoint, parse_endpoint
from hil.modbus.server import ModbusServer
from sim.errors import InputError
from sim.results.run import RunMetadata


def speed_to_serve(speed: float | None, lockstep: bool) -> float | None:
    """Return the speed that --speed and --lockstep ask for; None for lock-step."""
    if lockstep and speed:
        raise InputError("--speed and --lockstep are both given; keep one")
    if lockstep:
        return None
    return speed or 1.0


def speed_to_resume(speed: float | None, lockstep: bool, meta: RunMetadata, folder: Path) -> float | None:
    """Return the speed at which a run continues, by default its own. It cannot change between paced and lock-step."""
    if meta["mode"] == "lockstep":
        if speed:
            raise InputError(f"{folder} was run in lock-step, and so it must continue; leave out --speed")
        return None
    if lockstep:
        raise InputError(f"{folder} was paced, and so it must continue; leave out --lockstep")
    return speed or meta["speed"]


def endpoint_to_serve(
    host: str, port: int, rtu: bool, serial: str | None, baud: int, parity: Parity, stop_bits: int
) -> Endpoint:
    """Return the TCP or serial endpoint that the options describe. Raise `InputError` if they mix the two."""
    if not serial:
        if _has_line_settings(baud, parity, stop_bits):
            raise InputError("--baud, --parity and --stop-bits are for a serial port; add --serial DEVICE")
        if not host.strip():
            raise InputError("--host is empty. Give an address, or 0.0.0.0 for every interface")
        return TcpEndpoint(host.strip("[]"), port, rtu)
    if TcpEndpoint(host, port) != TcpEndpoint():
        raise InputError("--serial takes the place of --host and --port; give one or the other")
    return SerialEndpoint(serial, baud, parity.value, stop_bits)


def endpoint_to_connect(
    connect: str, is_also_served: bool, rtu: bool, baud: int, parity: Parity, stop_bits: int
) -> Endpoint:
    """Return the controller's endpoint for --connect. `is_also_served` says that an option for serving is given too."""
    if is_also_served:
        raise InputError(
            "with --connect the plant is a client; leave out --host, --port, --serial and --emulate"
        )
    endpoint = parse_endpoint(connect, rtu, baud, parity.value, stop_bits)
    if isinstance(endpoint, TcpEndpoint) and _has_line_settings(baud, parity, stop_bits):
        raise InputError("--baud, --parity and --stop-bits are for a serial port, and --connect names none")
    return endpoint


def _has_line_settings(baud: int, parity: Parity, stop_bits: int) -> bool:
    """Return whether any setting of a serial line differs from its default."""
    return SerialEndpoint("", baud, parity.value, stop_bits) != SerialEndpoint("")


def emulator_command(
    source: ScenarioSource, server: ModbusServer, controller: str | None, controller_args: Sequence[str] = ()
) -> list[str]:
    """Return the `gridbed control` command that connects to a server, with the same scenario."""
    assert isinstance(server.endpoint, TcpEndpoint)
    # -P keeps the working folder off the path, where a user's sim.py would hide ours.
    command = [sys.executable, "-P", "-m", "gridbed", "control", "--for-plant", "--timeout=1h"]
    command.append(f"--connect={server.endpoint.for_local_client()}")
    if server.endpoint.rtu:
        command.append("--rtu")
    if controller:
        command.append(f"--controller={controller}")
    command += [f"--controller-arg={assignment}" for assignment in controller_args]
    return [*command, *source.as_arguments()]
