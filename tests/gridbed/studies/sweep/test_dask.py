"""`gridbed sweep` with real Dask, real workers and real signals."""

import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

import gridbed
from gridbed.studies.executor import make_executor
from sim.errors import InputError
from tests.gridbed.studies.helpers import has_exited, read_results
from tests.gridbed.studies.sweep.helpers import write_study
from tests.lab import posix_signals, process, wait_until

psutil = pytest.importorskip("psutil")
pytestmark = pytest.mark.usefixtures("dask")
MANY = {"devices.house.power_kw": {"from": 1, "to": 40}}
LONG = {"time.duration": "10d"}


def finished_count(folder):
    return len(list(Path(folder).glob("finished/[!.]*.json")))


@contextmanager
def cluster(folder):
    """Start a scheduler and two workers in a new folder. Yield the scheduler's address and the processes."""
    import distributed

    folder.mkdir()
    with ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, "--host=127.0.0.1", "--no-dashboard"]
            command.append("--dashboard-address=127.0.0.1:0")
            started = stack.enter_context(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))
            stack.callback(started.kill)
            return started

        scheduler = start("scheduler", "--port=0", "--scheduler-file=address.json")
        workers = [
            start("worker", "--scheduler-file=address.json", f"--nthreads={threads}", "--no-nanny")
            for threads in (1, 2)
        ]
        with distributed.Client(scheduler_file=folder / "address.json", timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address
        yield address, scheduler, workers


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_bytes(cli, tmp_path, monkeypatch):
    meter = tmp_path / "meter.csv"
    meter.write_text(
        "time,kW\n" + "".join(f"2025-01-{day} 00:00,0.{day}\n" for day in range(14, 28)), encoding="utf-8"
    )
    shed = {"devices.shed": {"type": "load", "power_kw": {"file": "meter.csv"}}}
    study = write_study(tmp_path, vary=MANY, set=LONG | shed)
    assert cli("sweep", study, "--out", "local", "--workers", 2, "--no-report").status == 0

    with cluster(tmp_path / "cluster") as (address, scheduler, workers):
        with process("sweep", study, "--out", "remote", "--scheduler", address, cwd=tmp_path) as sweep:
            wait_until(lambda: (tmp_path / "remote" / "sweep.json").exists())
            meter.unlink()
            wait_until(lambda: finished_count("remote"))
            workers[0].kill()
            assert finished_count("remote") < 40
            stderr = sweep.communicate()[1]
            assert sweep.returncode == 0, stderr
        assert stderr.count("--nworkers N --nthreads 1") == 1
        assert Path("remote/results.csv").read_bytes() == Path("local/results.csv").read_bytes()
        assert not psutil.Process(workers[1].pid).children()

        with monkeypatch.context() as patch:
            patch.setattr(gridbed, "__version__", "0.0.1")
            with (
                pytest.raises(InputError, match=r"install gridbed 0\.0\.1 there"),
                make_executor(scheduler=address),
            ):
                pass

        study = write_study(tmp_path, "second", vary=MANY, set=LONG)
        with process("sweep", study, "--out", "lost", "--scheduler", address, cwd=tmp_path) as sweep:
            wait_until(lambda: finished_count("lost"))
            scheduler.kill()
            stderr = sweep.communicate()[1]
            assert sweep.returncode == 3 and "scheduler was lost" in stderr and "Traceback" not in stderr, (
                stderr
            )


@pytest.mark.slow
@pytest.mark.parametrize("stop_signal", [signal.SIGINT, 9], ids=["SIGINT", "SIGKILL"])
@posix_signals
def test_a_stopped_sweep_leaves_no_process_and_resumes(serial_sweep, spy, tmp_path, stop_signal):
    study = write_study(tmp_path, vary=MANY, set=LONG)
    with process("sweep", study, "--out", "out", "--workers", 2, cwd=tmp_path) as sweep:
        wait_until(lambda: finished_count("out"))
        children = psutil.Process(sweep.pid).children(recursive=True)
        if stop_signal == signal.SIGINT:
            # A terminal sends Ctrl-C to the workers too.
            for child in children:
                child.send_signal(stop_signal)
        sweep.send_signal(stop_signal)
        stderr = sweep.communicate()[1]
    assert sweep.returncode == (3 if stop_signal == signal.SIGINT else -9) and "Traceback" not in stderr, (
        stderr
    )
    assert children and wait_until(lambda: all(has_exited(child.pid) for child in children))
    done = finished_count("out")
    assert serial_sweep(study, "--out", "out", "--no-report").status == 0
    assert 0 < len(spy.jobs) == 40 - done
    assert [float(row["demand_kwh"]) for row in read_results("out")] == [240 * kw for kw in range(1, 41)]


@pytest.mark.slow
def test_over_modbus(cli, tmp_path):
    vary = {"mode": ["offline", "lockstep", "paced"]}
    overrides = {"controller.type": "plan", "time.step": "5min", "controller.interval": "1h"}
    study = write_study(
        tmp_path, vary=vary, set=overrides, speed=7200, explain=True, savings_in="adjusted_cost"
    )
    done = cli("sweep", study, "--out", "out", "--workers", 1, "--no-report")
    assert done.status == 0, done.err
    offline, lockstep, paced = read_results("out")
    assert {column for column in offline if offline[column] != lockstep[column]} <= {"run", "mode", "events"}
    assert float(paced["throughput_kwh"]) > 0
    assert float(paced["cause_timing"]) == pytest.approx(-float(paced["saving"]), abs=1e-9)
