"""Test benches, which run a case against its controller: in this process, or over a transport such as Modbus."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from controllers.interface import Controller
from hil.options import ServerOptions, SuitePosition
from hil.session import EXTERNAL_CONTROLLER, serve
from hil.transport import Transport
from sim.results.run import Run
from sim.runner import RunOptions, run_offline
from sim.scenario.scenario import Scenario


class CaseSchedule(NamedTuple):
    """When a case runs, which only an external controller can notice."""

    position: SuitePosition
    load_at: Callable[[int], Scenario] | None = None
    """Returns the case's scenario from another Unix time, if it is to start at the present."""


class Bench(Protocol):
    """Connects each case's plant to the controller under test."""

    @property
    def mode(self) -> str:
        """Return how the cases are run, for the report."""

    @property
    def connection(self) -> dict[str, str]:
        """Return how the controller has been connected so far, as rows of the report's set-up."""

    def controller_name(self, scenario: Scenario) -> str:
        """Return the name of the controller that a scenario runs under."""

    def run(self, scenario: Scenario, options: RunOptions, schedule: CaseSchedule) -> Run:
        """Run one case. Raise `RunAborted` if the run cannot be evaluated."""


@dataclass(frozen=True)
class OfflineBench:
    """Runs the cases offline, under a built-in or a Python controller."""

    make_controller: Callable[[], Controller] | None = None
    """Creates a new controller for each case. Without it, each scenario's built-in controller is used."""
    name: str | None = None
    mode = "offline"

    @property
    def connection(self) -> dict[str, str]:
        """Return no rows, since the controller is in this process."""
        return {}

    def controller_name(self, scenario: Scenario) -> str:
        """Return `name`, or else the type of the scenario's controller."""
        return self.name or scenario.settings.controller.type

    def run(self, scenario: Scenario, options: RunOptions, schedule: CaseSchedule) -> Run:
        """Run one case offline."""
        controller = self.make_controller() if self.make_controller else None
        return run_offline(scenario, controller, options)


class ServerBench:
    """Serves every case from one server, so that an external controller's connections stay open.

    `options.on_ready` is called for the first case only.
    """

    def __init__(self, transport: Transport, options: ServerOptions) -> None:
        self._transport = transport
        # The devices' fallbacks alone could pass a check.
        self._options = replace(options, require_controller=True)

    @property
    def mode(self) -> str:
        """Return "lock-step", or the speed of a paced run."""
        if self._options.speed is None:
            return "lock-step"
        return f"paced at {self._options.speed:,.10g}× real time"

    @property
    def connection(self) -> dict[str, str]:
        """Return the plant's address, and those of the latest clients."""
        status = self._transport.status
        clients = [*status.disconnected.copy(), *status.connected]
        hosts = dict.fromkeys(client.name.rpartition(":")[0] or client.name for client in clients)
        return {"Plant's address": status.address, "Clients": ", ".join(hosts) or "none"}

    def controller_name(self, scenario: Scenario) -> str:
        """Return the name that stands for any external controller."""
        return EXTERNAL_CONTROLLER

    def run(self, scenario: Scenario, options: RunOptions, schedule: CaseSchedule) -> Run:
        """Serve one case. Raise `RunAborted` if no controller took part in it."""
        server_options = replace(
            self._options,
            suite_position=schedule.position,
            load_at=schedule.load_at,
            starts_now=schedule.load_at is not None,
        )
        if self._transport.status.runs:
            server_options = replace(server_options, on_ready=lambda: None)
        return serve(scenario, self._transport, server_options, options)
