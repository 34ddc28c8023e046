"""The interface between a served plant and a wire protocol."""

import time
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from hil.process_image import ProcessImage
from sim.scenario.scenario import Scenario


@dataclass(eq=False)
class ClientStats:
    """One client's traffic. The field names are keys of the live view's data."""

    name: str
    connected: bool = True
    requests: int = 0
    writes: int = 0
    exceptions: int = 0
    last_unix_s: float = field(default_factory=time.time)


@dataclass
class TransportStatus:
    """The state of a transport's connections. It outlives a run, and is read from the plant's thread."""

    address: str
    """Where clients reach the plant, as shown to the user."""
    runs: int = 0
    """The number of runs served so far, which the plant counts for `clock.run`."""
    connected: list[ClientStats] = field(default_factory=list)
    disconnected: deque[ClientStats] = field(default_factory=lambda: deque(maxlen=10))
    last_request_at: float | None = None
    """On the monotonic clock."""
    failure: str | None = None
    """Why the transport cannot be reached at present."""
    fatal_error: str | None = None
    """Why the transport cannot answer any more. It ends the run."""


class TransportProperties(NamedTuple):
    """What a transport declares about the way in which it serves one scenario."""

    has_timers: bool = False
    """Whether its `DeviceControls` write between decisions. A lock-step plant then advances in single steps."""
    serves_energy_counters: bool = False
    """Whether the process image must hold `energy_kwh` and `reverse_energy_kwh`."""
    clock_location: str = ""
    """Where a controller finds `clock.ack`, such as "on unit 247", if that is not the default."""


class Transport(Protocol):
    """Connects clients to the process image. It may serve several runs, one after the other."""

    status: TransportStatus

    def properties(self, scenario: Scenario) -> TransportProperties:
        """Return what the plant must know before it serves a scenario."""

    def attach(self, scenario: Scenario, image: ProcessImage) -> None:
        """Answer requests from this image from now on, in another thread than the caller's.

        It is called again with the same image if the run's start moves. What clients have written must then stay.
        """

    def diagnosis(self) -> str | None:
        """Return the likely cause if data has arrived, but never a valid request."""
