"""The options of a served run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from sim.scenario.scenario import Scenario


class EmulatedController(NamedTuple):
    """A controller that the plant starts as a child process, and that connects like any other client."""

    name: str
    """The controller's name in `run.json`."""
    command: Sequence[str]


class SuitePosition(NamedTuple):
    """A run's place in a suite, as `clock.case` and `clock.cases_left` show it."""

    case: int = 0
    """The case's position in the suite file, from 1; 0 for a run outside a suite."""
    cases_left: int = 0


@dataclass(frozen=True)
class ServerOptions:
    """How a plant is served."""

    speed: float | None = 1.0
    """Simulated seconds per second; None for lock-step."""
    wait: bool = False
    """Whether a paced clock is held until the first write."""
    timeout_s: float | None = None
    """The longest wait for a controller."""
    starts_now: bool = False
    """Whether the simulated clock is meant to show the present."""
    load_at: Callable[[int], Scenario] | None = None
    """Returns the scenario from another Unix time. With it, a run whose clock was held starts at the present."""
    suite_position: SuitePosition = field(default_factory=SuitePosition)
    linger_s: float = 1.2
    """How long the finished state is served before the run returns."""
    on_ready: Callable[[], None] = lambda: None
    """Is called once clients can read the first step."""
    emulator: EmulatedController | None = None
    require_controller: bool = False
    """Whether the run fails if no request arrived, or if every command was refused."""
    grace_period_s: float = 3.0
    """How long an external controller may be absent before that is reported."""
    reminder_interval_s: float = 30.0
    """How often a plant that waits for its controller says so."""
    emulator_start_timeout_s: float = 120.0
    """The longest wait for an emulated controller's first request, unless `timeout_s` is given."""
