"""No command replaces an input, or a file in an output folder that gridbed did not write."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import gridbed
from sim.results.manifest import MANIFEST
from tests.lab import write_toml
from tests.scenarios import BATTERY, LOAD, document, scenario

FORMATS = Path(__file__).parents[1] / "formats"
SITE = {"house": LOAD, "battery": BATTERY}
RUN = "run site.toml --out out"
SWEEP = "sweep sweep/study.toml --out out --workers 0"
SIZE = "size sizing/study.toml --out out"
TEST = "test site.toml --out out"
LOAD_CSV = "time,power (kW)\n2025-01-15 00:00,1\n2025-01-15 12:00,3\n"


@pytest.fixture
def project(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    write_toml(tmp_path / "site.toml", document(SITE, {"controller.type": "rule", "time.duration": "2h"}))
    shutil.copytree(FORMATS / "sweep-1", tmp_path / "sweep")
    shutil.copytree(FORMATS / "sizing-1", tmp_path / "sizing")
    return lambda line: cli(*line.split())


def write(name, text="mine\n"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text, encoding="utf-8")
    return Path(name)


@pytest.mark.parametrize("force", ["", " --force"])
@pytest.mark.parametrize(
    ("command", "name"),
    [
        *(
            (RUN, name)
            for name in ("events.csv", "run.json", "report.html", "journal.sqlite", "running.lock")
        ),
        ("hil site.toml --out out --port 0 --speed 1e5", "kpis.json"),
        ("hil site.toml --out out --port 0 --speed 1e5", "report.html"),
        (f"replay {FORMATS / 'run-1' / 'paced'} --out out", "timeseries.parquet"),
        *((SWEEP, name) for name in ("results.csv", "sweep.json", "report.html")),
        *(
            (SIZE, name)
            for name in ("design.toml", "suite.toml", "results.csv", "proof/events.csv", "report.html")
        ),
        *((TEST, name) for name in ("report.html", "junit.xml")),
        *(("demo --out out", name) for name in ("report.html", "offline/events.csv", "realtime/report.html")),
    ],
)
def test_a_users_file_in_the_output_folder_stops_the_command(project, command, name, force):
    mine = write(f"out/{name}")
    done = project(command + force)
    assert (done.status, mine.read_text(encoding="utf-8")) == (2, "mine\n")
    assert f"{mine} was not written by gridbed" in done.err


@pytest.mark.parametrize(
    ("command", "names"),
    [
        (RUN, ["notes.txt", "explain.html"]),
        (SWEEP, ["events.csv", f"finished/{'a' * 32}.json"]),
        (SIZE, ["designs/1.toml", "designs/77.toml", "sweep.json", "kpis.json"]),
        (TEST, ["results.csv"]),
    ],
)
def test_force_replaces_gridbeds_files_and_leaves_the_others(project, command, names):
    files = [write(f"out/{name}") for name in names]
    for _ in range(2):
        done = project(f"{command} --force")
        assert done.status == 0, done.err
    assert [file.read_text(encoding="utf-8") for file in files] == ["mine\n"] * len(files)


@pytest.mark.parametrize("command", [RUN, SWEEP, pytest.param(SIZE, marks=pytest.mark.slow), TEST])
def test_force_works_on_a_folder_without_a_manifest(project, command):
    assert project(command).status == 0
    for manifest in list(Path("out").rglob(MANIFEST)):
        manifest.unlink()
    before = sorted(Path("out").rglob("*.*"))
    done = project(f"{command} --force")
    assert done.status == 0, done.err
    assert [path for path in sorted(Path("out").rglob("*.*")) if path.name != MANIFEST] == before


@pytest.mark.parametrize("name", ["offline", "paced", "killed"])
def test_force_works_on_a_released_run_folder(project, name):
    shutil.copytree(FORMATS / "run-1" / name, "out")
    assert project(RUN).status == 2
    assert project(f"{RUN} --force").status == 0
    assert not Path("out/journal.sqlite").exists()


def test_an_edited_output_becomes_the_users(project):
    assert project(SIZE).status == 0
    design = Path("out/design.toml")
    design.write_text(design.read_text(encoding="utf-8") + "# my note\n", encoding="utf-8")
    assert project(f"{SIZE} --force").status == 2
    assert design.read_text(encoding="utf-8").endswith("# my note\n") and Path("out/results.csv").exists()


def test_a_page_in_a_run_folder_does_not_replace_the_users(project):
    assert project(f"{RUN} --no-report").status == 0
    mine = write("out/report.html")
    assert (project("report out").status, mine.read_text(encoding="utf-8")) == (2, "mine\n")
    assert project("report out --out out/report.html").status == 0


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("test site.toml --junit site.toml", "site.toml"),
        ("test site.toml --junit link.xml", "site.toml"),
        ("test site.toml --controller idle.py:Idle --junit idle.py", "idle.py"),
        ("test site.toml --set devices.house.power_kw.file=load.csv --junit load.csv", "load.csv"),
        (
            "run site.toml --out out --force --set devices.house.power_kw.file=out/timeseries.parquet"
            " --set devices.house.power_kw.column=house.power_kw",
            "out/timeseries.parquet",
        ),
    ],
)
def test_an_input_is_never_an_output(project, command, name):
    write("load.csv", LOAD_CSV)
    write("idle.py", "class Idle:\n    def decide(self, observation): ...\n")
    os.link("site.toml", "link.xml")
    project(f"{RUN} --no-report")
    before = Path(name).read_bytes()
    done = project(command)
    assert (done.status, Path(name).read_bytes()) == (2, before)
    assert "is an input of this command" in done.err


def test_a_named_output_is_replaced(project):
    mine = write("verdict.xml")
    assert project("test site.toml --junit verdict.xml --no-report").status == 0
    assert "<testsuite" in mine.read_text(encoding="utf-8")


def test_a_run_is_complete_although_a_spreadsheet_locks_its_events(tmp_path, monkeypatch):
    replace = Path.replace

    def as_on_windows(source, target):
        if target.name == "events.csv" and target.exists():
            raise PermissionError(errno.EACCES, "in use")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    faults = [{"type": "trip", "device": "battery", "start": "1h", "duration": "1h"}]
    run = gridbed.run(scenario(SITE, {"controller.type": "rule", "faults": faults}), out=tmp_path)
    opened = gridbed.open_run(tmp_path)
    assert opened.status == "complete" and len(run.events) == 2
    assert opened.events["message"].tolist() == run.events["message"].tolist()


def test_a_full_disk_is_named_and_exits_3(project, monkeypatch):
    project(f"{RUN} --no-report")

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(pd.DataFrame, "to_parquet", full)
    monkeypatch.setattr("pyarrow.parquet.ParquetWriter.write_table", full)
    monkeypatch.setattr(Path, "write_text", full)
    monkeypatch.setattr(Path, "write_bytes", full)
    for command in ("export out a.parquet", "report out", "init townhouse", "run site.toml --out other"):
        done = project(command)
        assert done.status == 3 and "disk is full" in done.err, command


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", ["test site.toml --no-report", "hil site.toml --out out --port 0 --speed 1e5"]
)
def test_a_closed_standard_output_does_not_change_the_status(project, command):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [sys.executable, "-m", "gridbed", *command.split()], stdout=writer, stderr=subprocess.PIPE, text=True
    )
    os.close(writer)
    assert done.returncode == 0 and "Traceback" not in done.stderr and "Broken" not in done.stderr
