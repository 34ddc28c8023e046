"""Modbus endpoints: a TCP address, or a serial port."""

import ipaddress
import re
from dataclasses import dataclass, replace

from hil.modbus.protocol import MAX_RTU_FRAME_BYTES, RTU_BITS_PER_CHARACTER
from sim.errors import InputError

_LOOPBACK_FOR_WILDCARD = {"0.0.0.0": "127.0.0.1", "::": "::1"}


@dataclass(frozen=True)
class TcpEndpoint:
    """A host and a port."""

    host: str = "127.0.0.1"
    port: int = 5020
    rtu: bool = False
    """Whether RTU framing takes the place of Modbus TCP's MBAP header."""

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        """Whether the host, which must be numeric, can be reached only from this machine."""
        return ipaddress.ip_address(self.host).is_loopback

    def for_local_client(self) -> "TcpEndpoint":
        """Return the endpoint at which a client on this machine reaches a server that is bound here."""
        return replace(self, host=_LOOPBACK_FOR_WILDCARD.get(self.host, self.host))


@dataclass(frozen=True)
class SerialEndpoint:
    """A serial port and its line settings."""

    device: str
    baud: int = 19200
    parity: str = "none"
    """`none`, `even` or `odd`."""
    stop_bits: int = 1

    def __str__(self) -> str:
        return self.device

    @property
    def parity_letter(self) -> str:
        """The parity as pyserial takes it."""
        return self.parity[0].upper()

    @property
    def frame_gap_s(self) -> float:
        """The silence between two frames: 3.5 characters, and a fixed time above 19,200 baud."""
        return max(3.5 * RTU_BITS_PER_CHARACTER / self.baud, 0.00175)

    @property
    def max_frame_s(self) -> float:
        """The time that the longest frame takes to send."""
        return MAX_RTU_FRAME_BYTES * RTU_BITS_PER_CHARACTER / self.baud


Endpoint = TcpEndpoint | SerialEndpoint


def parse_endpoint(
    text: str, rtu: bool = False, baud: int = 19200, parity: str = "none", stop_bits: int = 1
) -> Endpoint:
    """Return the endpoint for `HOST:PORT` or a serial port's name, or raise `InputError`."""
    if re.match(r"[/.\\]|COM\d+$", text, re.IGNORECASE):
        return SerialEndpoint(text, baud, parity, stop_bits)
    match = re.fullmatch(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<host>[^:\s]+)):(?P<port>[0-9]{1,5})", text)
    if not match or not 0 < int(match["port"]) < 65536:
        raise InputError(
            f'"{text}" is not an address. Write HOST:PORT, as in 127.0.0.1:5020, or a serial port'
        )
    return TcpEndpoint(match["ipv6"] or match["host"], int(match["port"]), rtu)
