"""An FMU as a device of our run: starts its child process, steps it, and ends the run if it fails."""

import os
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from multiprocessing.connection import Client
from pathlib import Path
from statistics import fmean
from typing import Any

from plant_models.calendar import format_local_time
from plant_models.fmu import FmuParams
from plant_models.schema.params import format_duration
from sim.config.spans import to_whole_ns
from sim.cosim import fmu_process
from sim.cosim.external_simulator import SimulatorError, describe_implausible_air
from sim.engine.child_process import kill_child, start_child
from sim.engine.stop_token import RunAborted, StopToken
from sim.errors import InputError
from sim.registers.register import FLOAT32_MAX
from sim.scenario.fmu_files import FMPY_HINT
from sim.scenario.scenario import Scenario

_STOP_POLL_INTERVAL_S = 0.1
_EXIT_WAIT_S = 2.0


class FmuAdapter:
    """The `ExternalSimulator` for a device of type `fmu`.

    Inputs are held over a plant step. Outputs are sampled at the end of each communication step: a `mean` signal is
    the mean of the plant step's samples, and a `state` is the last.
    """

    def __init__(self, scenario: Scenario, name: str, params: FmuParams, stop: StopToken) -> None:
        if not find_spec("fmpy"):
            raise InputError(f"{scenario.name}: devices.{name} {FMPY_HINT}")
        if params.file not in scenario.inputs.fmus.archives:
            raise InputError(
                f"{scenario.name}: the run folder lacks its copy of {params.file}. Copy the whole folder"
            )
        self._name = name
        self._params = params
        self._archive = scenario.inputs.fmus.archives[params.file]
        self._timeline = scenario.timeline
        self._stop = stop
        self._communication_step_s = params.time_resolution or self._timeline.step_s
        self._substeps = self._timeline.step_ns // to_whole_ns(self._communication_step_s)
        self._readings = params.read_signals
        self._written = params.written_signals
        self._outputs = [signal.attribute or key for key, signal in self._readings.items()]
        self._cleanup = ExitStack()
        self._is_running = False

        # Known once it has started.
        self._child: subprocess.Popen[str]
        self._connection: Any = None

    async def start(self, world: Any) -> None:
        """Start the child process, and initialise the FMU with the initial values of its commands."""
        folder = tempfile.TemporaryDirectory(prefix="gridbed-fmu-", ignore_cleanup_errors=True)
        path = Path(self._cleanup.enter_context(folder)) / "model.fmu"
        path.write_bytes(self._archive)
        authkey = secrets.token_bytes()
        # -P keeps the user's files in the working directory off the import path.
        self._child = start_child(
            [sys.executable, "-P", "-m", fmu_process.__name__],
            os.environ | {fmu_process.AUTHKEY_VARIABLE: authkey.hex()},
        )
        assert self._child.stdout
        self._cleanup.enter_context(self._child.stdout)
        self._cleanup.callback(kill_child, self._child)
        try:
            address = self._child.stdout.readline().strip()
            self._connection = self._cleanup.enter_context(Client(address, authkey=authkey))
        except (OSError, EOFError):
            raise self._error(f"could not be started ({self._exit_status()})") from None

        commands = {key: signal.initial for key, signal in self._written.items() if signal.kind == "command"}
        arguments = (path, self._params.params, self._attributes(commands), self._params.sim_params)
        self._call("initialise", arguments, "in its initialisation")
        self._is_running = True

    async def advance(
        self, step: int, commands: Mapping[str, float], inputs: Mapping[str, float]
    ) -> Mapping[str, float]:
        """Make the communication steps of one plant step, and return the readings."""
        timeline = self._timeline
        when = f"in the step from {format_local_time(timeline.step_start_ns(step), timeline.timezone)}"
        values = self._attributes(commands) | dict(inputs)
        arguments = (step * self._substeps, self._substeps, self._communication_step_s, values, self._outputs)
        samples = self._call("advance", arguments, when)

        readings = {}
        for (key, signal), column in zip(self._readings.items(), zip(*samples, strict=True), strict=True):
            if invalid := [value for value in column if not abs(value) <= FLOAT32_MAX]:
                raise self._error(f'gave {invalid[0]} for "{signal.attribute or key}" {when}')
            readings[key] = signal.from_attribute(fmean(column) if signal.kind == "mean" else column[-1])
        if problem := describe_implausible_air(self._params, readings, when):
            raise self._error(problem)
        return readings

    async def stop(self) -> None:
        """Terminate the FMU if it is sound, and end its process. The results are complete, so a failure is ignored."""
        with self._cleanup, suppress(RunAborted):
            if self._is_running:
                self._call("terminate", (), "in its termination")

    def _attributes(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return the values of signals as those of the FMU's variables."""
        return {
            self._written[key].attribute or key: self._written[key].to_attribute(value)
            for key, value in values.items()
        }

    def _call(self, method: str, arguments: tuple[Any, ...], when: str) -> Any:
        """Return the result of a method of the child's `FmuInstance`. A stop request does not wait for it."""
        deadline = time.perf_counter() + self._params.timeout
        try:
            self._connection.send((method, arguments))
            while not self._connection.poll(_STOP_POLL_INTERVAL_S):
                if self._stop.reason:
                    self._is_running = False
                    self._stop.check()
                if time.perf_counter() > deadline:
                    raise self._error(
                        f"did not return within {format_duration(self._params.timeout)} {when}, and was ended. "
                        f"If it is only slow, raise devices.{self._name}.timeout"
                    )
            error, result = self._connection.recv()
        except (OSError, EOFError):
            raise self._error(f"crashed {when} ({self._exit_status()})") from None
        if error is not None:
            raise self._error(f"failed {when}: {error}")
        return result

    def _exit_status(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self._child.wait(_EXIT_WAIT_S)
        status = self._child.returncode
        if status is None:
            return "its process closed the connection"
        return f"signal {-status}" if status < 0 else f"exit status {status}"

    def _error(self, text: str) -> SimulatorError:
        """Mark the FMU as failed, and return the error to raise. `text` says what it did."""
        self._is_running = False
        return SimulatorError(f'the FMU of "{self._name}" {text}')
