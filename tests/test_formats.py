"""What users stored with a release opens whole. The samples in formats/ are never made again."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import gridbed
from gridbed.studies.suite.benches import OfflineBench
from gridbed.studies.suite.loader import load_suite
from gridbed.studies.suite.runner import run_suite
from gridbed.studies.sweep.results import read_summary
from tests.gridbed.studies.helpers import read_results

SAMPLES = Path(__file__).parent / "formats"
RUNS = {"offline": "complete", "paced": "complete", "killed": "interrupted"}


@pytest.mark.parametrize("user_map", ["map.toml", "map.csv"])
def test_a_scenario_and_its_maps(user_map):
    scenario = gridbed.load(SAMPLES / "scenario-1" / "site.toml", {"modbus.map": user_map})
    assert [
        (r.name, r.unit_id, r.table, r.address, r.type, r.scale) for r in scenario.user_map.registers
    ] == [
        ("grid.power_kw", 7, "input", 774, "int32", -0.001),
        ("battery.setpoint_kw", 7, "holding", 148, "int16", 0.01),
    ]
    stored = pd.read_parquet(SAMPLES / "run-1" / "offline" / "timeseries.parquet")
    pd.testing.assert_frame_equal(gridbed.run(scenario).timeseries[stored.columns], stored, atol=1e-4)


@pytest.mark.parametrize("name", RUNS)
def test_every_command_opens_a_run_folder(name, cli, tmp_path):
    shutil.copytree(SAMPLES / "run-1" / name, tmp_path / "old")
    run = gridbed.open_run("old")
    assert run.status == RUNS[name]
    assert run.timeseries["house.power_kw"][:2].tolist() == [1.2, 1.2]
    assert run.kpis["import_kwh"] == pytest.approx(run.timeseries["grid.power_kw"].clip(0).sum() / 12)
    assert "fault" in set(run.events["kind"])
    # Another machine may round the last bit otherwise, which `replay` reports with status 1.
    assert cli("replay", "old", "--out", "new", "--no-report").status in (0, 1)
    for command in (
        ("report", "old"),
        ("export", "old", "old.csv"),
        ("compare", "old", "new"),
    ):
        assert cli(*command).status == 0
    assert max(signal.max for signal in gridbed.compare("old", "new").signals.values()) < 1e-6


def test_a_later_format_is_refused_by_name(tmp_path):
    shutil.copytree(SAMPLES / "run-1" / "offline", tmp_path / "run")
    meta = tmp_path / "run" / "run.json"
    meta.write_text(
        meta.read_text(encoding="utf-8").replace('"format": 1', '"format": 2', 1), encoding="utf-8"
    )
    with pytest.raises(gridbed.InputError, match="from a later gridbed"):
        gridbed.open_run(tmp_path / "run")


def test_a_suite_keeps_its_verdicts(tmp_path):
    sample = shutil.copytree(SAMPLES / "suite-1", tmp_path / "moved")
    verdict = run_suite(load_suite(str(sample / "suite.toml")), OfflineBench())
    assert [[finding.status for finding in case.findings] for case in verdict.cases] == [
        ["pass", "fail", "pass", "pass"],
        ["pass", "pass", "fail", "error", "pass", "pass", "fail"],
    ]


def test_a_sweep_gives_what_arithmetic_gives(cli):
    assert (
        cli("sweep", SAMPLES / "sweep-1" / "study.toml", "--out", "out", "--no-report", "--workers", 0).status
        == 0
    )
    bare, _, cheap, expensive = rows = read_results("out")
    assert [(row["roof"], row["grid.import_price"]) for row in rows] == [
        (roof, price) for roof in ("bare", "pv") for price in ("0.1", "0.2")
    ]
    factor, saving = sum(1.1**-year for year in range(1, 11)), 0.5 * 0.2 * 8760 - 60
    expected = {
        "baseline_run": 2,
        "cost": 0.2,
        "saving_share": 0.5,
        "investment": 5000,
        "upkeep_per_year": 60,
        "annuity": 5000 / factor,
        "total_cost_per_year": 5000 / factor + 60 + 876,
        "present_worth": saving * factor,
        "net_present_worth": saving * factor - 5000,
        "simple_payback_years": 5000 / saving,
    }
    assert {name: float(expensive[name]) for name in expected} == pytest.approx(expected)
    assert 9 < float(expensive["payback_years"]) < 10
    assert (cheap["payback_years"], bare["payback_years"]) == ("never", "")


def test_a_sweeps_folder_is_resumed(cli, tmp_path):
    folder = shutil.copytree(SAMPLES / "sweep-1", tmp_path / "moved") / "folder"
    stored = pd.read_csv(folder / "results.csv")
    summaries = [read_summary(path) for path in (folder / "finished").iterdir()]
    assert sorted(summary.kpis["cost"] for summary in summaries) == pytest.approx([0.1, 0.2, 0.2, 0.4])
    # Another version makes the runs again, but must know the folder as this study's.
    assert cli("sweep", "moved/study.toml", "--out", folder, "--no-report", "--workers", 0).status == 0
    pd.testing.assert_frame_equal(pd.read_csv(folder / "results.csv")[stored.columns], stored)


def test_a_sizing_study(cli):
    assert cli("size", SAMPLES / "sizing-1" / "study.toml", "--out", "out", "--no-report").status == 0
    results = pd.read_csv("out/results.csv").query("design == 'chosen'")
    assert results[["choices.topology", "sizes.pv"]].to_numpy().tolist() == [["ac", 1], ["ac", 2]]
    assert results["eens_kwh"].iloc[1] == pytest.approx(2 * 20 / 24 * 4, rel=1e-3)
