import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

from gridbed.cli.fit import app
from sim.errors import InputError
from tests import scenarios
from tests.gridbed.fitting.synthetic_data import SLOW_DISCHARGE, TrueCell, house_log, hppc_test, save_csv


def fit(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


# Windows allows no angle bracket in a file name.
MARKUP = "a&amp;b" if sys.platform == "win32" else "<img src=x>"


def test_a_fitted_cell_runs_in_a_scenario(tmp_path):
    cell = TrueCell(rc=((0.01, 30.0),))
    files = [
        save_csv(tmp_path, "slow.csv", cell.run(SLOW_DISCHARGE)),
        save_csv(tmp_path, f"{MARKUP}.csv", cell.run(hppc_test())),
    ]
    result = fit("battery", *files, "--out", tmp_path / "cell.toml")
    assert result.exit_code == 0
    assert "Held out" in result.stdout
    assert "Discharge is positive" in result.stderr
    page = (tmp_path / "cell.html").read_text(encoding="utf-8")
    assert "Modelled" in page
    assert MARKUP not in page

    pack = {
        "type": "battery",
        "cell": "cell.toml",
        "series": 10,
        "parallel": 1,
        "max_charge_kw": 1,
        "max_discharge_kw": 1,
    }
    run = scenarios.run({"pack": pack}, {"time.duration": "1h"}, folder=tmp_path)
    assert run.timeseries["pack.voltage_v"].iloc[-1] == pytest.approx(10 * cell.ocv(0.5), abs=0.01)


def test_a_fitted_building_needs_the_true_heat_in_a_scenario(tmp_path):
    out = tmp_path / "house.toml"
    out.write_text("[building]\n")
    log = save_csv(tmp_path, "log.csv", house_log())
    result = fit("building", log, "--out", out, "--hold-out", 0, "--label", "start")
    assert "warning: No data was held out" in result.stderr

    mass_c = (900 * 20 + 90 * -5) / 990
    house = {"type": "building", "building": "house.toml", "solar_aperture_m2": 0}
    house |= {"air_temp_initial_c": 20, "mass_temp_initial_c": mass_c}
    run = scenarios.run(
        {"building": house, "heater": scenarios.HEATER}, {"controller.type": "rule"}, folder=tmp_path
    )
    steady_kw = (70 + 1 / (1 / 900 + 1 / 90)) * 25 / 1000
    assert np.mean(run.timeseries["heater.power_kw"]) == pytest.approx(steady_kw, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "log.csv"], "ends in .toml"),
        (["--out", "nowhere/house.toml"], "no folder"),
        (["--out", "scenario.toml"], "is not a fitted building"),
        (["--out", "a.toml", "--validate", "log.csv"], "named twice"),
        (["--out", "a.toml", "--validate", "other.csv"], "other.csv: no such file"),
        (["--out", "a.toml", "--unit", "kW"], "write NAME=UNIT"),
        (["--out", "a.toml", "--unit", "heat=V"], "use one of kW, W"),
        (["--out", "a.toml", "--sun", "ghi_x"], 'no column "ghi_x" for --sun'),
        (["--out", "a.toml", "--gains", "heat_w", "--heat", "heat_w"], "cannot be both"),
        (["--out", "a.toml", "--sheet", "A"], "Remove --sheet"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    save_csv(tmp_path, "log.csv", house_log(days=2))
    (tmp_path / "scenario.toml").write_text("format = 1")
    with pytest.raises(InputError, match=message):
        fit("building", "log.csv", *arguments)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log.csv", "scenario.toml"]


def test_the_command_loads_no_heavy_library():
    code = "import sys, gridbed.cli.fit; print({'numpy', 'pandas', 'scipy'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
