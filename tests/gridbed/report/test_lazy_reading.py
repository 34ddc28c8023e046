"""The commands that read a run's table in pieces write the same bytes as from the whole table."""

import shutil
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridbed.report.comparison_page import write_comparison
from gridbed.report.export import run_table
from gridbed.report.export.excel import SheetLimits, write_excel
from gridbed.report.run_page import write_report
from sim.errors import InputError
from sim.results.comparison import compare_runs
from sim.results.reader import open_run
from sim.results.run import Run
from sim.results.table import select_rows
from sim.runner import RunOptions, run_offline
from tests.gridbed.report.runs import DEVICES
from tests.scenarios import scenario

RELEASED = Path(__file__).parents[2] / "formats" / "run-1" / "offline"


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """A run of the present code and one of the release, which lacks some signals, both in small row groups."""
    root = tmp_path_factory.mktemp("runs")
    run_offline(scenario(DEVICES, {"controller.type": "rule"}), None, RunOptions(out=root / "present"))
    shutil.copytree(RELEASED, root / "released")
    for path in root.glob("*/timeseries.parquet"):
        table = pd.read_parquet(path)
        table.to_parquet(path, index=False, row_group_size=len(table) // 4 + 1)
    return {"present": root / "present", "released": root / "released"}


@pytest.fixture(params=["present", "released"])
def folder(folders, request):
    return folders[request.param]


def forbid_whole_table(monkeypatch):
    monkeypatch.setattr(Run, "timeseries", property(lambda run: pytest.fail("the whole table was read")))


@pytest.fixture(scope="module")
def whole_and_stored(folders):
    return open_run(folders["released"]).timeseries, open_run(folders["released"], lazy=True).table


@settings(max_examples=10, derandomize=True, deadline=None)
@given(start_share=st.floats(0, 1), rows=st.integers(0, 120))
def test_any_range_of_rows_equals_that_of_the_whole_table(whole_and_stored, start_share, rows):
    whole, stored = whole_and_stored
    start = int(start_share * len(whole))
    part = select_rows(stored, start, start + rows)
    pd.testing.assert_frame_equal(part, whole.iloc[start : start + rows], check_exact=True)


def test_timeseries_of_a_lazy_run_is_the_whole_data_frame(folder):
    lazy = open_run(folder, lazy=True).timeseries
    pd.testing.assert_frame_equal(lazy, open_run(folder).timeseries, check_exact=True)


@pytest.mark.slow
def test_report(folder, cli, tmp_path, monkeypatch):
    write_report(open_run(folder), tmp_path / "whole.html")
    forbid_whole_table(monkeypatch)
    cli("report", folder, "--out", "lazy.html")
    assert (tmp_path / "lazy.html").read_bytes() == (tmp_path / "whole.html").read_bytes()


@pytest.mark.slow
def test_comparison(folder, cli, tmp_path, monkeypatch):
    changed = shutil.copytree(folder, tmp_path / "changed")
    table = pd.read_parquet(changed / "timeseries.parquet")
    table.loc[2:, "grid.power_kw"] += 1
    table.to_parquet(changed / "timeseries.parquet", index=False)
    write_comparison(compare_runs(open_run(folder), open_run(changed)), tmp_path / "whole.html")
    forbid_whole_table(monkeypatch)
    cli("compare", folder, changed, "--html", "lazy.html", "--no-explain")
    assert (tmp_path / "lazy.html").read_bytes() == (tmp_path / "whole.html").read_bytes()


def test_csv_and_parquet(folder, cli, tmp_path, monkeypatch):
    whole = open_run(folder)
    group_rows = len(whole.timeseries) // 2 + 1
    run_table.export_table(whole, tmp_path / "whole.csv")
    whole.timeseries.to_parquet(tmp_path / "whole.parquet", index=False, row_group_size=group_rows)
    forbid_whole_table(monkeypatch)
    monkeypatch.setattr(run_table, "CSV_CHUNK_ROWS", group_rows)
    monkeypatch.setattr(run_table, "PARQUET_GROUP_ROWS", group_rows)
    for suffix in ("csv", "parquet"):
        cli("export", folder, f"lazy.{suffix}")
        assert (tmp_path / f"lazy.{suffix}").read_bytes() == (tmp_path / f"whole.{suffix}").read_bytes()


def test_excel(folder, tmp_path, monkeypatch):
    def sheets(lazy):
        run = open_run(folder, lazy)
        write_excel(run, tmp_path / "t.xlsx", limits=SheetLimits(rows=len(run.table) // 2 + 2))
        with zipfile.ZipFile(tmp_path / "t.xlsx") as book:
            return [book.read(name) for name in book.namelist() if "worksheets" in name]

    forbid_whole_table(monkeypatch)
    whole = sheets(lazy=False)
    assert len(whole) == 4
    assert sheets(lazy=True) == whole


def test_damage_that_shows_only_when_a_column_is_read_is_reported(folders, tmp_path):
    damaged = shutil.copytree(folders["present"], tmp_path / "damaged")
    with (damaged / "timeseries.parquet").open("r+b") as file:
        file.seek(4)
        file.write(bytes(200))
    run = open_run(damaged, lazy=True)
    with pytest.raises(InputError, match="damaged or incomplete"):
        run_table.export_table(run, tmp_path / "t.csv")
    assert not (tmp_path / "t.csv").exists()
