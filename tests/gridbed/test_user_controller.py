"""A user's controller loads from any package, and may do what ordinary Python code does."""

import asyncio
import sys

import pytest

import gridbed
from gridbed.user_controller import load_controller, parse_arguments
from tests.lab import write_toml
from tests.scenarios import BATTERY, LOAD, document, scenario

SITE = {"house": LOAD, "battery": BATTERY}


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for package in gridbed.SIBLING_PACKAGES:
        module = __import__(package)
        monkeypatch.setattr(module, "__path__", list(module.__path__))
    monkeypatch.chdir(tmp_path)
    before = set(sys.modules)
    yield tmp_path
    # From Python 3.12, the repr of a namespace package needs its parent, so none is removed before all are found.
    for name in [name for name in set(sys.modules) - before if tmp_path.name in repr(sys.modules[name])]:
        del sys.modules[name]


@pytest.mark.parametrize("has_init", [False, True])
@pytest.mark.parametrize(
    ("folder", "helper", "statement"),
    [
        ("ctl", "ctl/helper.py", "from .helper import KW"),
        ("ctl", "ctl/helper.py", "from ctl.helper import KW"),
        ("ctl", "ctl/helper.py", "from helper import KW"),
        ("ctl/deep", "ctl/helper.py", "from ..helper import KW"),
        ("controllers", "controllers/base.py", "from controllers.base import KW"),
        ("controllers", "controllers/registry.py", "from .registry import KW"),
        ("json", "json/decoder.py", "from .decoder import KW"),
        ("my controllers v1.2", "my controllers v1.2/helper.py", "from .helper import KW"),
        (".", "helper.py", "from .helper import KW"),
    ],
)
def test_a_controller_imports_its_neighbours(project, folder, helper, statement, has_init):
    (project / folder).mkdir(parents=True, exist_ok=True)
    (project / helper).write_text("KW = 1.25\n")
    (project / folder / "mine.py").write_text(
        f"{statement}\nclass Mine:\n    def decide(self, observation):\n        return {{'kw': KW}}\n"
    )
    if has_init:
        for package in (project / folder, (project / helper).parent):
            (package / "__init__.py").touch()
    assert load_controller(f"{folder}/mine.py:Mine").decide(None) == {"kw": 1.25}


def test_a_controller_may_run_its_own_event_loop():
    class Asynchronous:
        def decide(self, observation):
            return asyncio.run(asyncio.sleep(0.001, {"battery.setpoint_kw": -0.5}))

    run = gridbed.run(scenario(SITE, {"time.duration": "1h"}), Asynchronous())
    assert run.status == "complete" and (run.timeseries["battery.setpoint_kw"] == -0.5).all()


def test_a_number_too_large_for_a_float_is_a_refused_write():
    class Huge:
        def decide(self, observation):
            return {"battery.setpoint_kw": -0.5 if observation.decision == 1 else 10**5000}

    run = gridbed.run(scenario(SITE, {"time.duration": "1h"}), Huge())
    assert set(run.events["kind"]) == {"refused_write"}
    assert (run.timeseries["battery.setpoint_kw"] == -0.5).all()


TUNABLE = """
class Tunable:
    def __init__(self, power_kw, devices=("battery",), label=""):
        self.writes = {f"{device}.setpoint_kw": power_kw for device in devices}

    def decide(self, observation):
        return self.writes

instance = Tunable(0.0)
"""
TUNED = ("--controller", "tunable.py:Tunable", "--controller-arg", "power_kw=-0.5")


@pytest.fixture
def tunable(project):
    (project / "tunable.py").write_text(TUNABLE, encoding="utf-8")
    write_toml(project / "site.toml", document(SITE, {"time.duration": "1h"}))


def test_arguments_are_read_as_set_reads_values():
    assignments = ["a=1", "b=0.5", "c=true", "d=some text", "e=[1, 2]", "f={ g = 'h=i' }", "a=2"]
    expected = {"a": 2, "b": 0.5, "c": True, "d": "some text", "e": [1, 2], "f": {"g": "h=i"}}
    assert parse_arguments("mine.py:Mine", assignments) == expected


@pytest.mark.usefixtures("tunable")
def test_run_passes_and_records_arguments_and_explain_reuses_them(cli):
    assert cli("run", "site.toml", "--out", "a", "--no-report", *TUNED).status == 0
    run = gridbed.open_run("a")
    assert (run.timeseries["battery.setpoint_kw"] == -0.5).all()
    assert run.meta["controller_args"] == ["power_kw=-0.5"]
    recorded = cli("explain", "a", "--json", "--controller", "tunable.py:Tunable")
    assert recorded.status == 0, recorded.err
    assert recorded.out == cli("explain", "a", "--json", *TUNED).out


@pytest.mark.usefixtures("tunable")
def test_a_suite_passes_arguments(cli, project):
    done = cli("test", "site.toml", "--out", "runs", "--no-report", "--set", "grid.import_limit_kw=9", *TUNED)
    assert done.status == 0, done.err
    (folder,) = project.glob("runs/*/run.json")
    assert (gridbed.open_run(folder.parent).timeseries["battery.setpoint_kw"] == -0.5).all()


@pytest.mark.slow
@pytest.mark.usefixtures("tunable")
def test_the_emulator_gets_the_arguments(cli):
    done = cli("hil", "site.toml", "--out", "a", "--no-report", "--lockstep", "--emulate", "--port=0", *TUNED)
    assert done.status == 0, done.err
    assert (gridbed.open_run("a").timeseries["battery.setpoint_kw"] == -0.5).all()


@pytest.mark.usefixtures("tunable")
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--controller-arg power_kw=1", "add --controller FILE.py:Class"),
        ("--controller tunable.py:Tunable", "add --controller-arg power_kw=VALUE"),
        ("--controller tunable.py:Tunable --controller-arg power=1", 'Did you mean "power_kw"'),
        ("--controller tunable.py:Tunable --controller-arg power_kw", "write KEY=VALUE"),
        ("--controller tunable.py:Tunable --controller-arg a.b=1", "write KEY=VALUE"),
        ("--controller tunable.py:Tunable --controller-arg power_kw=[1", "--controller-arg power_kw=[1: not"),
        ("--controller tunable.py:Tunable --controller-arg power_kw=1 --controller-arg devices=2", "line 4"),
        ("--controller tunable.py:instance --controller-arg power_kw=1", "takes no arguments"),
    ],
)
def test_a_wrong_argument_is_bad_input(cli, flags, message):
    done = cli("run", "site.toml", "--out", "a", *flags.split())
    assert done.status == 2 and message in done.err
