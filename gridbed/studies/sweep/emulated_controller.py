"""The process that runs a job's controller as a Modbus client: `python -m ... JOB_FILE HOST:PORT`."""

import pickle
import sys
from contextlib import nullcontext
from pathlib import Path

from hil.emulator import forward_event
from sim.engine.child_process import exit_with_parent

# The plant may be slow to answer on a machine that is full of runs, and this process ends with it anyway.
_TIMEOUT_S = 3600.0


def main(job_file: Path, address: str) -> None:
    """Control the plant that is served at `address` until its run ends."""
    # Before the slow imports, so that this process never outlives the plant.
    exit_with_parent()

    from hil.modbus.client.control_loop import ClientOptions, run_control_loop
    from hil.modbus.endpoint import TcpEndpoint

    job = pickle.loads(job_file.read_bytes())
    host, _, port = address.rpartition(":")
    with job.controller.imported() if job.controller else nullcontext() as make_controller:
        controller = make_controller() if make_controller else None
        options = ClientOptions(log=forward_event, controller=controller, timeout_s=_TIMEOUT_S)
        run_control_loop(job.scenario(), TcpEndpoint(host, int(port)), options)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
