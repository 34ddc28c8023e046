"""Executes one job of a sweep on a worker: offline, or over Modbus against an emulated controller."""

import pickle
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from gridbed.studies.jobs import Job
from gridbed.studies.sweep.summary import RunSummary, summarise_run
from sim.results.run import Run
from sim.runner import RunOptions, run_offline

# A controller is slow to start on a machine that is full of runs, and a sweep has no --timeout.
_START_TIMEOUT_S = 600.0


def run_job(job: Job) -> RunSummary:
    """Run a job in its mode, and return the summary of the run."""
    explain = job.run_params.explain
    with ExitStack() as stack:
        make_controller = stack.enter_context(job.controller.imported()) if job.controller else None
        if job.run_params.mode == "offline":
            run = run_offline(job.scenario(), make_controller() if make_controller else None)
        else:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="gridbed-"))
            run = _run_over_modbus(job, Path(folder))
        return summarise_run(run, explain, make_controller)


def _run_over_modbus(job: Job, folder: Path) -> Run:
    from hil.modbus.endpoint import TcpEndpoint
    from hil.modbus.server import open_server
    from hil.options import EmulatedController, ServerOptions
    from hil.session import serve

    scenario = job.scenario()
    job_file = folder / "job.pickle"
    job_file.write_bytes(pickle.dumps(job))
    # An explanation reads the recorded writes from the run's folder.
    run_options = RunOptions(folder / "run" if job.run_params.explain else None)
    with open_server(TcpEndpoint(port=0)) as server:
        module = f"{__package__}.emulated_controller"
        # -P keeps the user's files in the working directory off the import path.
        command = [sys.executable, "-P", "-m", module, str(job_file), str(server.endpoint)]
        name = job.controller.name if job.controller else scenario.settings.controller.type
        emulator = EmulatedController(name, command)
        options = ServerOptions(
            job.run_params.speed, linger_s=0, emulator=emulator, emulator_start_timeout_s=_START_TIMEOUT_S
        )
        return serve(scenario, server, options, run_options)
