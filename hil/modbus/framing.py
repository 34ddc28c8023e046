"""Cuts a stream of bytes into Modbus TCP or RTU request frames, and frames the replies.

pymodbus's framers build the replies. They are not used for reading: one swallows what follows a bad header, and
the other never recovers from a truncated frame.
"""

import struct
import time
from typing import NamedTuple

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from hil.modbus import protocol
from hil.modbus.requests import CloseConnection

_RTU_DISCARD_AFTER_S = 1.0


class Frame(NamedTuple):
    """One request, without its framing."""

    unit_id: int
    pdu: bytes
    transaction_id: int = 0


class TcpFraming:
    """Cuts a byte stream into frames by their MBAP headers."""

    is_rtu = False

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._framer = FramerSocket(DecodePDU(is_server=True))

    def feed(self, data: bytes) -> None:
        """Add received bytes."""
        self._buffer += data

    def next_frame(self) -> Frame | None:
        """Return the next complete frame, if any. Raise `CloseConnection` for an impossible length."""
        while len(self._buffer) >= 6:
            transaction_id, protocol_id, length = struct.unpack_from(">3H", self._buffer)
            if not 2 <= length <= 254:
                raise CloseConnection
            if len(self._buffer) < 6 + length:
                break
            frame = Frame(self._buffer[6], bytes(self._buffer[7 : 6 + length]), transaction_id)
            del self._buffer[: 6 + length]
            # The specification says to discard another protocol's frame.
            if protocol_id == 0:
                return frame
        return None

    def frame_response(self, request: Frame, pdu: bytes) -> bytes:
        """Return a response PDU with the header that matches the request."""
        return self._framer.encode(pdu, request.unit_id, request.transaction_id)


class _RtuLayout(NamedTuple):
    fixed_size: int
    """The frame's length without its counted bytes."""
    byte_count_offset: int | None = None


_RTU_LAYOUTS = {
    **dict.fromkeys(range(1, protocol.WRITE_SINGLE_REGISTER + 1), _RtuLayout(8)),
    protocol.WRITE_MULTIPLE_COILS: _RtuLayout(9, byte_count_offset=6),
    protocol.WRITE_MULTIPLE_REGISTERS: _RtuLayout(9, byte_count_offset=6),
    protocol.MASK_WRITE_REGISTER: _RtuLayout(10),
    protocol.READ_WRITE_REGISTERS: _RtuLayout(13, byte_count_offset=10),
}


class RtuFraming:
    """Finds RTU frames by their length and CRC, since USB adapters and TCP blur the silence between them."""

    is_rtu = True

    def __init__(self) -> None:
        self._buffer = b""
        self._framer = FramerRTU(DecodePDU(is_server=True))
        self._chunk_starts = [0]
        """Where the first and the latest few received chunks begin in the buffer."""
        self._received_at = 0.0

    def feed(self, data: bytes) -> None:
        """Add received bytes. Old ones that never became a frame are discarded."""
        now = time.monotonic()
        kept = 0 if now - self._received_at > _RTU_DISCARD_AFTER_S else protocol.MAX_RTU_FRAME_BYTES
        self._discard(max(len(self._buffer) - kept, 0))
        self._chunk_starts = list(dict.fromkeys([0, *self._chunk_starts[-7:], len(self._buffer)]))
        self._buffer += data
        self._received_at = now

    def next_frame(self) -> Frame | None:
        """Return the next frame with a valid CRC, if any, and discard what precedes it."""
        buffer = self._buffer
        inside_incomplete_frame = False
        for start in range(len(buffer) - 3):
            end = self._frame_end(start)
            if end is None:
                continue
            starts_chunk = start in self._chunk_starts
            if end > len(buffer):
                inside_incomplete_frame = inside_incomplete_frame or starts_chunk
            # What lies inside a frame that is still arriving is data, unless it was sent by itself.
            elif end == len(buffer) or starts_chunk or not inside_incomplete_frame:
                body = buffer[start : end - 2]
                crc = int.from_bytes(buffer[end - 2 : end], "big")
                if FramerRTU.check_CRC(body, crc):
                    self._discard(end)
                    return Frame(unit_id=body[0], pdu=body[1:])
        return None

    def frame_response(self, request: Frame, pdu: bytes) -> bytes:
        """Return a response PDU with the request's unit ID and a CRC."""
        return self._framer.encode(pdu, request.unit_id, 0)

    def _frame_end(self, start: int) -> int | None:
        """Return where a frame that begins at `start` would end, or None if none can begin there."""
        buffer = self._buffer
        function = buffer[start + 1]
        layout = _RTU_LAYOUTS.get(function)
        if layout is None:
            # The length of an unknown function's frame is unknown, so it must consist of whole chunks.
            is_possible = (
                start in self._chunk_starts
                and 0 < function < protocol.EXCEPTION_FLAG
                and len(buffer) - start <= protocol.MAX_RTU_FRAME_BYTES
            )
            return len(buffer) if is_possible else None
        end = start + layout.fixed_size
        if layout.byte_count_offset is not None and start + layout.byte_count_offset < len(buffer):
            end += buffer[start + layout.byte_count_offset]
        return end

    def _discard(self, count: int) -> None:
        self._buffer = self._buffer[count:]
        self._chunk_starts = [0, *(start - count for start in self._chunk_starts if start > count)]


Framing = TcpFraming | RtuFraming
