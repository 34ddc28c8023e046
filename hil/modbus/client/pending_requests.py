"""Tracks the requests that an RTU device has not answered, so that a late reply cannot pass for another's.

An RTU reply has no transaction ID, and a read's reply no address. It shows only its function and its length. But a
device answers in order, so a reply proves that every request before its own has been answered or lost.
"""

import itertools
import time
from typing import NamedTuple


class Signature(NamedTuple):
    """What a reply shows of its request."""

    function: int
    detail: int | None
    """A read's register count, or a write's address. None for an exception response."""


class _Request(NamedTuple):
    signature: Signature
    sent_at: float


class PendingRequests:
    """The requests to one unit that may still get a reply, oldest first. After `max_age_s` one counts as lost."""

    def __init__(self, max_age_s: float) -> None:
        self._max_age_s = max_age_s
        self._requests: list[_Request] = []

    def add(self, signature: Signature) -> None:
        """Record a request that is about to be sent."""
        self._requests.append(_Request(signature, time.monotonic()))

    def acknowledge(self, reply: Signature) -> None:
        """Forget the oldest request that a reply can belong to, and all before it."""
        for index, (signature, _) in enumerate(self._requests):
            if signature.function == reply.function and reply.detail in (None, signature.detail):
                del self._requests[: index + 1]
                return

    def resynchronising_count(self, read: Signature) -> int | None:
        """Return the length of a throwaway read to send before `read`, or None if its reply is unambiguous.

        A reply of that length can only come after those that could be mistaken for the read's.
        """
        oldest = time.monotonic() - self._max_age_s
        self._requests = [request for request in self._requests if request.sent_at >= oldest]
        earlier = [request.signature for request in self._requests]
        while earlier and earlier[-1] != read:
            earlier.pop()
        if not earlier:
            return None
        return next(count for count in itertools.count(1) if Signature(read.function, count) not in earlier)
