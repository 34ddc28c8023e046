import csv
import errno
import sys
import zipfile
from dataclasses import replace
from datetime import datetime

import openpyxl
import pandas as pd
import pytest

from gridbed.report.export.excel import SheetLimits, write_excel
from gridbed.report.export.run_table import export_table
from sim.engine.stop_token import RunAborted
from sim.errors import InputError
from sim.runner import RunOptions, run_offline
from tests.scenarios import BATTERY, LOAD, run, scenario

FORMULAS = ["=1+1", "+1", "-1", "@SUM(A1)", " =2", "a;=3", 'b,"=4', "#N/A"]


@pytest.fixture(scope="module")
def autumn():
    """Across the hour that happens twice."""
    settings = {"site.timezone": "Europe/Helsinki", "time.start": "2025-10-26", "controller.type": "rule"}
    return run(
        {"kylpyhuone ä": LOAD | {"power_kw": 1 / 3}, "battery": BATTERY}, settings | {"time.duration": "6h"}
    )


@pytest.fixture(scope="module")
def formulas():
    return run(dict.fromkeys(FORMULAS, LOAD), {"time.duration": "1h"})


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    table = pd.DataFrame([[time, *map(float, values)] for time, *values in rows], columns=header)
    return table.assign(time=pd.to_datetime(table["time"]).dt.as_unit("ns"))


@pytest.mark.parametrize(("name", "read"), [("t.CSV", read_csv), ("t.parquet", pd.read_parquet)])
def test_the_table_reads_back_exactly(autumn, name, read, tmp_path):
    export_table(autumn, tmp_path / name)
    pd.testing.assert_frame_equal(
        read(tmp_path / name), autumn.timeseries, check_exact=True, check_dtype=False
    )


def test_steps_under_a_second_keep_their_times(tmp_path):
    fast = run({"house": LOAD}, {"time.duration": "2s", "time.step": "250ms"})
    export_table(fast, tmp_path / "t.csv")
    assert list(read_csv(tmp_path / "t.csv")["time"]) == list(fast.timeseries["time"])
    export_table(fast, tmp_path / "t.xlsx")
    assert list(pd.read_excel(tmp_path / "t.xlsx")["time"].dt.tz_localize("UTC")) == list(
        fast.timeseries["time"]
    )
    assert (tmp_path / "t.csv").read_bytes().startswith(b"time,")


def test_excel_has_both_clocks_and_the_kpis(autumn, tmp_path):
    export_table(autumn, tmp_path / "t.xlsx")
    sheets = pd.read_excel(tmp_path / "t.xlsx", sheet_name=None)
    steps = sheets["timeseries"]
    assert list(steps["time"].dt.tz_localize("UTC")) == list(autumn.timeseries["time"])
    assert list(steps["local_time"]).count(datetime(2025, 10, 26, 3, 30)) == 2
    assert dict(sheets["kpis"][["kpi", "value"]].to_numpy())["cost"] == pytest.approx(autumn.kpis["cost"])
    assert list(sheets["columns"]["column"]) == list(steps)


def test_a_table_beyond_excels_limits_continues_in_further_sheets(autumn, tmp_path):
    write_excel(autumn, tmp_path / "t.xlsx", limits=SheetLimits(rows=11, columns=8, cells_per_chunk=30))
    sheets = [
        t for name, t in pd.read_excel(tmp_path / "t.xlsx", sheet_name=None).items() if "timeseries" in name
    ]
    assert max(len(sheet) + 1 for sheet in sheets) == 11 and max(sheet.shape[1] for sheet in sheets) == 8
    whole = pd.concat(sheets).groupby("time").first().drop(columns="local_time").reset_index(drop=True)
    pd.testing.assert_frame_equal(whole, autumn.timeseries.iloc[:, 1:], check_dtype=False, check_exact=True)


@pytest.mark.parametrize("separator", ",;")
def test_no_name_starts_a_formula_in_csv(formulas, separator, tmp_path):
    export_table(formulas, tmp_path / "t.csv")
    header = next(
        csv.reader((tmp_path / "t.csv").read_text(encoding="utf-8").splitlines(), delimiter=separator)
    )
    assert not [cell for cell in header if cell.strip(' "').startswith(tuple("=+-@"))]
    assert "'=1+1.power_kw" in "".join(header)


def test_names_are_text_in_excel(formulas, tmp_path):
    export_table(formulas, tmp_path / "t.xlsx")
    header = openpyxl.load_workbook(tmp_path / "t.xlsx")["timeseries"][1]
    assert [cell.value for cell in header[2:]] == list(formulas.timeseries)[1:]
    with zipfile.ZipFile(tmp_path / "t.xlsx") as book:
        assert not [name for name in book.namelist() if b"<f>" in book.read(name)]


@pytest.mark.parametrize(("name", "read"), [("t.csv", pd.read_csv), ("t.xlsx", pd.read_excel)])
def test_a_run_with_no_steps_gives_its_header(autumn, name, read, tmp_path):
    export_table(replace(autumn, table=autumn.timeseries[:0]), tmp_path / name)
    table = read(tmp_path / name)
    assert table.empty and "kylpyhuone ä.power_kw" in table


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("t.xls", r"\.csv, \.xlsx or \.parquet"),
        ("table", r"\.csv, \.xlsx or \.parquet"),
        ("missing/t.csv", "no folder"),
        ("folder.csv", "is a folder"),
        (f"{'x' * 300}.xlsx", "cannot be written"),
    ],
)
def test_a_bad_path_is_refused_by_name(autumn, name, message, tmp_path):
    (tmp_path / "folder.csv").mkdir()
    with pytest.raises(InputError, match=message) as error:
        export_table(autumn, tmp_path / name)
    assert str(tmp_path / name) in str(error.value) and [path.name for path in tmp_path.iterdir()] == [
        "folder.csv"
    ]


def test_a_full_disk_leaves_the_earlier_file(autumn, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "t.parquet").write_text("earlier")
    # By then the writer has begun its file.
    monkeypatch.setattr("pyarrow.parquet.ParquetWriter.write_table", fail)
    with pytest.raises(RunAborted, match="No space left"):
        export_table(autumn, tmp_path / "t.parquet")
    assert [path.read_text(encoding="utf-8") for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.skipif(sys.platform == "win32", reason="a symbolic link needs a privilege on Windows")
def test_the_files_of_any_run_folder_are_safe(autumn, tmp_path):
    folder = tmp_path / "run"
    run_offline(scenario({"house": LOAD}), options=RunOptions(out=folder))
    (tmp_path / "link").symlink_to(folder)
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    for name in (
        "run/events.csv",
        "run/Inputs.parquet",
        "link/timeseries.parquet",
        "run/../run/timing.parquet",
    ):
        with pytest.raises(InputError, match="own files"):
            export_table(autumn, tmp_path / name)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before
    export_table(autumn, folder / "timeseries.csv")
    assert len(read_csv(folder / "timeseries.csv")) == 24
