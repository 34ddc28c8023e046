"""Our framing, fed random bytes in random chunks."""

import struct
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.modbus.framing import RtuFraming, TcpFraming
from hil.modbus.requests import CloseConnection
from tests.lab import rtu_frame, served
from tests.scenarios import BATTERY, LOAD, scenario

word = st.integers(0, 65535)
requests = st.one_of(
    st.builds(struct.pack, st.just(">BHH"), st.sampled_from([1, 3, 4, 6]), word, word),
    st.builds(
        lambda address, words: struct.pack(
            f">BHHB{len(words)}H", 16, address, len(words), 2 * len(words), *words
        ),
        word,
        st.lists(word, min_size=1, max_size=123),
    ),
)
sizes = st.lists(st.integers(1, 300), min_size=1)


def parse_frames(framing, stream, chunk_sizes):
    found = []
    turn = 0
    while stream:
        size = chunk_sizes[turn % len(chunk_sizes)]
        framing.feed(stream[:size])
        stream = stream[size:]
        turn += 1
        while frame := framing.next_frame():
            found.append((frame.unit_id, frame.pdu))
    return found


@given(st.lists(st.tuples(st.integers(0, 255), st.binary(min_size=1, max_size=253))), sizes)
def test_tcp_frames_survive_any_fragmentation(sent, chunk_sizes):
    stream = b"".join(struct.pack(">HHHB", 9, 0, len(request) + 1, unit) + request for unit, request in sent)
    assert parse_frames(TcpFraming(), stream, chunk_sizes) == sent


@given(st.lists(st.tuples(st.integers(0, 247), requests), max_size=5), sizes)
def test_rtu_frames_survive_any_fragmentation(sent, chunk_sizes):
    assert parse_frames(RtuFraming(), b"".join(rtu_frame(*each) for each in sent), chunk_sizes) == sent


@given(st.binary(max_size=600), requests, st.integers(1, 250), requests)
def test_rtu_finds_the_first_poll_after_noise_and_a_cut_frame(noise, cut, kept, poll):
    framing = RtuFraming()
    parse_frames(framing, noise, [64])
    parse_frames(framing, rtu_frame(1, cut)[:-2][:kept], [300])
    assert parse_frames(framing, rtu_frame(1, poll), [300]) == [(1, poll)]


def test_rtu_data_that_looks_like_a_frame_is_data():
    inner = rtu_frame(1, struct.pack(">BHH", 6, 1152, 1))
    outer = struct.pack(">BHHB", 16, 0, 10, 20) + inner + bytes(12)
    assert parse_frames(RtuFraming(), rtu_frame(2, outer), [20]) == [(2, outer)]


@pytest.mark.parametrize("framing_type", [TcpFraming, RtuFraming])
@given(st.binary(max_size=2000), sizes)
def test_random_bytes_give_only_frames_that_were_there(framing_type, noise, chunk_sizes):
    with suppress(CloseConnection):
        for unit, request in parse_frames(framing_type(), noise, chunk_sizes):
            assert (
                rtu_frame(unit, request) if framing_type is RtuFraming else bytes([unit]) + request
            ) in noise


def test_any_request_gets_a_well_formed_answer():
    with served(scenario({"house": LOAD, "battery": BATTERY})) as plant:
        near_mapped = st.builds(
            lambda function, address, rest: struct.pack(">BH", function, address) + rest,
            st.sampled_from([3, 4, 6, 16, 23]),
            st.integers(1145, 1160),
            st.binary(max_size=16),
        )

        @given(st.lists(st.binary(min_size=1, max_size=253) | requests | near_mapped, max_size=20))
        def check(batch):
            for request in batch:
                reply = plant.server.handler.answer(1, request, "test")
                is_exception = len(reply) == 2 and reply[0] == request[0] | 0x80 and reply[1] in (1, 2, 3)
                assert is_exception or (reply[0] == request[0] and reply[0] in (3, 4, 6, 16, 23))

        check()
