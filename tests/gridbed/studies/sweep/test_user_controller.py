"""A user's controller in a sweep, with its arguments as swept keys."""

import pickle
import shutil
import sys

import pytest

from gridbed.studies.jobs import JobStore
from gridbed.studies.sweep.loader import load_sweep
from gridbed.studies.sweep.worker import run_job
from tests.gridbed.studies.helpers import read_results
from tests.gridbed.studies.sweep.helpers import write_study

CHARGER = """
from .limits import LIMIT_KW

class Charger:
    def __init__(self, power_kw, factor=1, weights=None):
        self.power_kw = min(power_kw * factor, LIMIT_KW)

    def decide(self, observation):
        import charger_sign
        return {"battery.setpoint_kw": charger_sign.SIGN * self.power_kw}
"""
SPEC = "ems/charger.py:Charger"
POWERS = {"controller_args.power_kw": [0.125, 0.25]}
SWEEP = ("sweep", "study.toml", "--out", "out", "--workers", 0, "--no-report")


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ems").mkdir()
    (tmp_path / "ems" / "charger.py").write_text(CHARGER, encoding="utf-8")
    (tmp_path / "ems" / "limits.py").write_text("LIMIT_KW = 1\n")
    (tmp_path / "ems" / "charger_sign.py").write_text("SIGN = -1\n")
    yield
    for name in [name for name in sys.modules if name.partition(".")[0] == "ems"]:
        del sys.modules[name]


def charged_kwh():
    """Return the energy that each run imported beyond the house's 1 kW for 4 h."""
    return [float(row["import_kwh"]) - 4 for row in read_results("out")]


def load_jobs(study):
    with JobStore() as jobs:
        return {run.digest: jobs.get(run.digest) for run in load_sweep(study, (), jobs, SPEC).runs}


def test_arguments_are_swept_and_set(cli, tmp_path):
    write_study(tmp_path, vary=POWERS)
    done = cli(*SWEEP, "--controller", SPEC, "--controller-arg", "factor=2")
    assert done.status == 0, done.err
    assert charged_kwh() == pytest.approx([1, 2])


def test_a_varied_controller_type_selects_the_built_in_controller_or_the_users(cli, tmp_path):
    write_study(tmp_path, vary={"controller.type": ["none", "Charger"]} | POWERS)
    done = cli(*SWEEP, "--controller", SPEC)
    assert "1 the same as another" in done.err
    assert charged_kwh() == pytest.approx([0, 0, 0.5, 1])


@pytest.mark.parametrize(
    ("vary", "flags", "message"),
    [
        (POWERS, [], "add --controller"),
        ({"controller_args.power": [1, 2]}, ["--controller", SPEC], 'Did you mean "power_kw"'),
        ({"seed": [1, 2]}, ["--controller", SPEC], "add --controller-arg power_kw=VALUE"),
        (
            POWERS,
            ["--controller", SPEC, "--controller-arg", "power_kw=1"],
            "--controller-arg power_kw would undo",
        ),
        ({"controller.type": ["none", "rule"]}, ["--controller", SPEC], 'Add "Charger"'),
    ],
)
def test_mistakes_are_reported_before_anything_runs(cli, tmp_path, vary, flags, message):
    write_study(tmp_path, vary=vary)
    done = cli(*SWEEP, *flags)
    assert done.status == 2 and message in done.err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("changed", ["ems/charger.py", "ems/limits.py", "ems/charger_sign.py", "weights.txt"])
def test_a_change_of_code_or_of_a_named_file_repeats_the_runs(tmp_path, changed):
    (tmp_path / "weights.txt").write_text("1")
    study = write_study(tmp_path, vary=POWERS, controller_args={"weights": "weights.txt"})
    before = load_jobs(study).keys()
    (tmp_path / "ems" / "unrelated.py").touch()
    assert load_jobs(study).keys() == before
    with (tmp_path / changed).open("a", encoding="utf-8") as file:
        file.write("\n# edited\n")
    assert not load_jobs(study).keys() & before


def test_a_worker_needs_none_of_the_users_files_and_keeps_no_stale_module(tmp_path):
    study = write_study(tmp_path, vary={"controller_args.power_kw": [0.25]})
    (first,) = load_jobs(study).values()
    (tmp_path / "ems" / "charger_sign.py").write_text("SIGN = -2\n")
    (second,) = load_jobs(study).values()
    shutil.rmtree(tmp_path / "ems")
    imports = [run_job(pickle.loads(pickle.dumps(job))).kpis["import_kwh"] for job in (first, second)]
    assert imports == pytest.approx([5, 6])


@pytest.mark.slow
@pytest.mark.usefixtures("dask")
def test_dask_workers_run_it_offline_and_over_modbus(cli, tmp_path):
    write_study(tmp_path, vary={"mode": ["offline", "lockstep"]}, controller_args={"power_kw": 0.25})
    done = cli("sweep", "study.toml", "--out", "out", "--workers", 1, "--no-report", "--controller", SPEC)
    assert done.status == 0, done.err
    assert charged_kwh() == pytest.approx([1, 1])
