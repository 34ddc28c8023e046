"""What a run has produced so far: its signals, events and journal entries."""

import threading
from collections import Counter, deque
from collections.abc import Callable, Mapping
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from controllers.plan_messages import PLAN_EVENT
from plant_models.series import Array
from sim.scenario.operator_actions import OperatorAction
from sim.scenario.scenario import Scenario

MAX_EVENTS_PER_KIND = 100_000
_MAX_PREALLOCATED_BYTES = 200e6
_LINK_EVENTS = ("fault", "watchdog")


class Event(NamedTuple):
    """One row of a run's event log."""

    time_ns: int
    kind: str
    message: str


class Action(StrEnum):
    """What a journal entry records. The values are stored in the journal, and must not change."""

    WRITE = "write"
    """A controller's commands. They pass through the link's faults, and feed the watchdog."""
    DIRECT_WRITE = "hold"
    """Commands that take effect directly, as when a device's revert timer runs out."""
    MEASUREMENT = "reading"
    """Measurements from hardware in the loop."""
    REPEAT = "repeat"
    """`clock.repeat`: whether the link repeats the latest writes to keep the watchdog fed."""
    WATCHDOG = "watchdog"
    """A trip of the real-time watchdog."""

    # These are for analysis, and do not affect the plant.
    CLIENT_READ = "read"
    """The plant step whose signals a client read last before it acknowledged."""
    ACK = "ack"
    """`clock.ack`: a client has finished a decision."""
    SETTING = "setting"
    """What a register map keeps of a write, beside any commands that follow from it."""
    REFUSED = "refused"
    """A write that was answered with an exception."""
    SENT = "sent"
    """A setpoint that was written to hardware in the loop."""


class JournalEntry(NamedTuple):
    """One input to the link, with all that a replay needs of it."""

    step: int
    """The plant step at which it takes effect."""
    unix_s: float
    """When it was received, in real time."""
    client: str
    action: str
    """An `Action`, or its value as read from a journal."""
    values: dict[str, float]


class Recorder:
    """Collects a run's results. It only grows, so another thread may read the table up to `steps`."""

    def __init__(
        self, scenario: Scenario, paced: bool = False, on_event: Callable[[Event], None] | None = None
    ) -> None:
        self.timeline = scenario.timeline
        self.is_paced = paced
        self.names = list(scenario.plant.signals)
        """The signals, in the order of the table's rows."""
        self.table = np.empty((len(self.names), self.timeline.steps))
        """A row per signal, and a column per plant step."""
        if paced and self.table.nbytes < _MAX_PREALLOCATED_BYTES:
            # Touch every page now, so that memory neither runs out nor delays a step later.
            self.table.fill(0.0)
        self.steps = 0
        """How many plant steps are recorded, which is also the index of the step that is starting."""
        self.events: list[Event] = []
        self.plans: list[str] = []
        """With `controller.store_plans`: the controller's plans, as the messages that brought them."""
        self.event_counts: Counter[str] = Counter()
        self.lateness_s = np.zeros(self.timeline.steps) if paced else None
        """How long after its deadline each step of a paced run began."""
        self.responses: list[tuple[int, float]] = []
        """For each acknowledged decision: its first plant step, and the response time in real seconds."""
        self.restored_settings: dict[str, float] = {}
        """In a resumed run: what the register map's settings held when it was interrupted."""
        self.journal_queue: deque[JournalEntry] | None = None
        """The entries that the journal has yet to store. None if the run has no journal."""
        self.operator_actions: list[OperatorAction] = []
        self.journalled_actions = 0
        """How many of the operator's actions the journal has stored."""
        self.live_status: Callable[[], dict[str, Any]] | None = None
        """Returns the registers' values and the clients, while the plant is served."""
        self.on_start_moved: Callable[[Scenario], None] | None = None
        """Receives the scenario of each `move_start`."""
        self._on_event = on_event
        self._lock = threading.Lock()
        self._restored_events: set[Event] = set()

    def restore_events(self, events: list[Event]) -> None:
        """Start from an earlier process's events. Those that recur while its steps are replayed are not added again."""
        self.events = events
        self.event_counts = Counter(event.kind for event in events)
        self._restored_events = {event for event in events if event.kind in _LINK_EVENTS}

    def move_start(self, scenario: Scenario) -> None:
        """Record a scenario that starts later instead, before the first step. The events so far move with it."""
        assert not self.steps
        self.timeline = scenario.timeline
        for index, event in enumerate(self.events):
            self.events[index] = event._replace(time_ns=self.timeline.start_ns)
        if self.on_start_moved:
            self.on_start_moved(scenario)

    def add_journal_entry(self, entry: JournalEntry) -> None:
        """Queue an entry for the journal, if the run has one."""
        if self.journal_queue is not None:
            self.journal_queue.append(entry)

    def append(self, columns: Mapping[str, Array], count: int) -> None:
        """Record every signal over the next `count` plant steps."""
        self.table[:, self.steps : self.steps + count] = [columns[name] for name in self.names]
        self.steps += count

    def log(self, kind: str, message: str, step: int | None = None) -> None:
        """Record an event; by default, at the step that is starting. Any thread may call it."""
        if kind == PLAN_EVENT:
            self.plans.append(message)
            return
        event = Event(self.timeline.step_start_ns(self.steps if step is None else step), kind, message)
        if event in self._restored_events:
            return
        with self._lock:
            self.event_counts[kind] += 1
            count = self.event_counts[kind]
        if count > MAX_EVENTS_PER_KIND:
            return
        if count == MAX_EVENTS_PER_KIND:
            suffix = " (further events of this kind are only counted, in run.json)"
            event = event._replace(message=message + suffix)
        self.events.append(event)
        if self._on_event:
            self._on_event(event)
