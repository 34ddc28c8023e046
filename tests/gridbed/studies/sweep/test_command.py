"""`gridbed sweep`, with the serial executor."""

import json
import shutil
from pathlib import Path

import pytest

from gridbed.studies.jobs import JobStore
from gridbed.studies.sweep.loader import load_sweep
from gridbed.studies.sweep.results import SweepFolder
from gridbed.studies.sweep.runner import run_sweep
from sim.engine.stop_token import RunAborted
from sim.errors import InputError
from tests.browser import browse
from tests.gridbed.studies.helpers import ReversingExecutor, read_results
from tests.gridbed.studies.sweep.helpers import LOADS, SITE, write_study
from tests.scenarios import BATTERY, run


def house_load_kw(job):
    return job.tables["devices"]["house"]["power_kw"]


def test_a_row_has_the_kpis_of_a_standalone_run(serial_sweep, tmp_path):
    serial_sweep(write_study(tmp_path, vary=LOADS), "--out", "out", "--no-report")
    overrides = {key: SITE[key] for key in ("time", "grid", "controller")}
    standalone = run({"house": {"type": "load", "power_kw": 3}, "battery": BATTERY}, overrides).kpis
    row = read_results("out")[2]
    assert {name: float(row[name]) if row[name] else None for name in standalone} == standalone


def test_only_missing_or_changed_runs_are_repeated(serial_sweep, spy, tmp_path):
    def runs_executed(*more):
        spy.jobs.clear()
        assert serial_sweep("study.toml", "--out", "out", "--no-report", *more).status == 0
        return len(spy.jobs)

    def write_meter(kw):
        Path("meter.csv").write_text(
            "time,kW\n" + "".join(f"2025-01-15 0{h}:00,{kw}\n" for h in range(6)), encoding="utf-8"
        )

    write_meter(5)
    write_study(tmp_path, vary={"devices.house.power_kw": [1, 2, {"file": "meter.csv"}]})
    assert runs_executed() == 3
    first = Path("out/results.csv").read_bytes()
    assert runs_executed() == 0
    next(Path("out/finished").iterdir()).write_text('{"kpis": {"co')
    assert runs_executed() == 1
    assert Path("out/results.csv").read_bytes() == first
    write_meter(6)
    assert runs_executed() == 1
    assert float(read_results("out")[2]["demand_kwh"]) == 24
    assert runs_executed("--set", "grid.export_price=0") == 3
    assert runs_executed("--force") == 3


def test_a_failed_run_is_a_row_and_is_retried(serial_sweep, spy, tmp_path):
    def fail_first(job):
        if house_load_kw(job) == 1:
            raise InputError("it broke")

    spy.before_run = fail_first
    command = write_study(tmp_path, vary=LOADS), "--out", "out"
    assert serial_sweep(*command).status == 1
    assert [
        (row["status"], row["reason"], row["saving"], bool(row["cost"])) for row in read_results("out")
    ] == [
        ("failed", "it broke", "", False),
        *[("complete", "", "", True)] * 2,
    ]
    assert "it broke" in Path("out/report.html").read_text(encoding="utf-8")
    spy.before_run = lambda job: None
    assert serial_sweep(*command).status == 0
    assert list(map(house_load_kw, spy.jobs)) == [1, 2, 3, 1]


def test_an_aborted_sweep_writes_its_partial_results(serial_sweep, spy, tmp_path):
    def stop(job):
        if house_load_kw(job) == 2:
            raise RunAborted("the scheduler was lost")

    spy.before_run = stop
    aborted = serial_sweep(write_study(tmp_path, vary=LOADS), "--out", "out")
    assert aborted.status == 3 and "to resume" in aborted.err
    assert [row["status"] for row in read_results("out")] == ["complete", "not run", "not run"]


def test_results_do_not_depend_on_the_order_of_completion(serial_sweep, tmp_path):
    path = write_study(tmp_path, vary=LOADS)
    serial_sweep(path, "--out", "in-order", "--no-report")
    executor = ReversingExecutor()
    with JobStore() as jobs:
        sweep = load_sweep(path, (), jobs)
        run_sweep(sweep, jobs, executor, SweepFolder(Path("reversed"), sweep))
    assert list(map(house_load_kw, executor.items)) == [3, 2, 1]
    assert Path("reversed/results.csv").read_bytes() == Path("in-order/results.csv").read_bytes()


def test_a_folder_is_only_resumed_by_the_same_study(serial_sweep, tmp_path):
    options = "--out", "out", "--no-report"
    serial_sweep(write_study(tmp_path, vary=LOADS), *options)
    before = Path("out/results.csv").read_bytes()
    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()
    for other in (write_study(tmp_path, "other", vary=LOADS), write_study(elsewhere, vary={"seed": [4]})):
        rejected = serial_sweep(other, *options)
        assert rejected.status == 2 and "holds another study (../study.toml)" in rejected.err
    assert Path("out/results.csv").read_bytes() == before
    assert serial_sweep(shutil.move("study.toml", elsewhere / "study.toml"), *options).status == 0
    assert serial_sweep("other.toml", *options, "--force").status == 0
    assert json.loads(Path("out/sweep.json").read_text(encoding="utf-8"))["study"] == "other"
    Path("out/sweep.json").unlink()
    assert "already holds results.csv" in serial_sweep("other.toml", *options).err


def test_without_dask_the_message_has_the_install_command(cli, monkeypatch):
    monkeypatch.setattr("gridbed.studies.executor.find_spec", lambda name: None)
    rejected = cli("sweep", "ac-vs-dc", "--out", "out")
    assert rejected.status == 2 and 'pip install ".[sweep]"' in rejected.err


@pytest.mark.slow
def test_the_page_shows_explained_runs_and_escapes_names(serial_sweep, tmp_path):
    name = "=1+1, <img src=x> ä"
    cases = {"<b>kind": {name: {"about": "<i>"}, "plan": {"set": {"controller.type": "plan"}}}}
    month_end = {"time.start": "2025-01-31 12:00", "time.duration": "24h"}
    economics = {"lifetime_years": 5, "discount_rate": 0, "scale_to_year": True}
    path = write_study(
        tmp_path, cases=cases, vary={"seed": [1, 2]}, set=month_end, explain=True, economics=economics
    )
    assert serial_sweep(path, "--out", "out").status == 0
    rule, _, plan, _ = read_results("out")
    assert rule["<b>kind"] == f"'{name}"
    causes = sum(float(value) for column, value in rule.items() if column.startswith("cause_"))
    assert float(rule["ideal_cost"]) + causes == pytest.approx(float(rule["adjusted_cost"]))
    assert float(rule["cause_controller"]) > 0.1 > abs(float(plan["cause_controller"]))
    with browse("out/report.html") as page:
        assert page.locator("h2").all_inner_texts() == [
            "Against the baseline",
            "Economics",
            "Monthly bills",
            "Duration curves",
            "Distance from the ideal",
            "Notes",
        ]
        assert page.locator("main img, main i").count() == 0
        assert name in page.locator(".legendtext").all_text_contents()
        assert page.locator(".waterfalllayer").count() == 4
