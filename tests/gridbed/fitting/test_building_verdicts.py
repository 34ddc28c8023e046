"""`gridbed fit building` with neighbours, and what it says of bad and ambiguous fits."""

import tomllib

import numpy as np
import pytest
from typer.testing import CliRunner

from gridbed.cli.fit import app
from gridbed.fitting.building.fit import fit_building
from gridbed.fitting.building.log import read_building_log
from gridbed.fitting.measurements import ReadOptions
from sim.errors import InputError
from tests import scenarios
from tests.gridbed.fitting.synthetic_data import HOUSE, house_log, save_csv

QUICK = {"hold_out": 0, "label": "start"}
SHORT = house_log(days=6, step_s=3600)


def log_with_a_garage():
    """A wall of 150 W/K to a garage is the same as 150 W/K more to outdoors, and a heat for the difference."""
    log = house_log(HOUSE | {"h_air_outdoor_w_per_k": 70 + 150}, days=8, step_s=3600)
    garage_c = 10 + 12 * np.sin(log.time_s / 70000)
    return log.assign(garage_temp_c=garage_c, heat_w=log.heat_w - 150 * (garage_c - log.outdoor_temp_c))


def run_command(log, out, *flags):
    arguments = ["building", log, "--out", out, "--label", "start", *flags]
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_a_neighbour_is_recovered_and_its_file_runs_in_a_scenario(tmp_path):
    log = save_csv(tmp_path, "log.csv", log_with_a_garage())
    result = run_command(log, tmp_path / "house.toml", "--neighbour", "garage", "--hold-out", 0)
    assert result.exit_code == 0
    table = tomllib.loads((tmp_path / "house.toml").read_text(encoding="utf-8"))["building"]
    (garage,) = table.pop("neighbours")
    assert garage == pytest.approx(
        {"h_w_per_k": 150, "temp_c": log_with_a_garage().garage_temp_c.mean()}, rel=0.02
    )
    assert table == pytest.approx(HOUSE, rel=0.03)
    house = {"type": "building", "building": "house.toml", "solar_aperture_m2": 0}
    case = scenarios.scenario({"house": house}, folder=tmp_path)
    assert case.inputs.plant["house.neighbour_1_temp_c"].values == pytest.approx(garage["temp_c"])


def test_a_large_held_out_error_exits_with_1_and_keeps_the_earlier_fit(tmp_path):
    out = tmp_path / "house.toml"
    out.write_text("[building]\n")
    later = save_csv(tmp_path, "later.csv", SHORT.assign(heat_w=SHORT.heat_w / 2, attic_temp_c=12))
    result = run_command(save_csv(tmp_path, "log.csv", SHORT), out, "--validate", later, "--hold-out", 0)
    assert result.exit_code == 1
    assert "rejected: The held-out error is" in result.stderr
    assert "too cold" in result.stderr
    assert '--neighbour "attic_temp_c"' in result.stderr
    assert out.read_text(encoding="utf-8") == "[building]\n"
    assert "Rejected" in (tmp_path / "house.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_force_writes_a_rejected_fit_with_its_cause(tmp_path):
    log = save_csv(tmp_path, "log.csv", house_log(days=3, step_s=3600, heat_w=0))
    assert run_command(log, tmp_path / "house.toml", "--force", "--hold-out", 0).exit_code == 1
    assert "# Rejected: With no heat" in (tmp_path / "house.toml").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("heat_factor", [1, 2])
def test_files_that_contradict_each_other_are_rejected(tmp_path, heat_factor):
    other = house_log(days=6, step_s=3600, seed=1)
    files = [
        save_csv(tmp_path, "first.csv", SHORT),
        save_csv(tmp_path, "second.csv", other.assign(heat_w=other.heat_w * heat_factor)),
    ]
    causes = fit_building(files, **QUICK).rejections
    assert len(causes) == heat_factor - 1
    assert all("contradict" in cause and "first.csv" in cause and "second.csv" in cause for cause in causes)


@pytest.mark.slow
def test_a_label_that_the_data_cannot_decide_is_named(tmp_path):
    log = save_csv(tmp_path, "log.csv", house_log(days=3, step_s=3600, heat_w=2500, noise_k=0.3))
    warnings = fit_building([log], hold_out=0).messages.warnings
    assert any("--label end fits" in warning for warning in warnings), warnings


@pytest.mark.parametrize(
    ("log", "expected"),
    [
        (SHORT.rename(columns={"heat_w": "heat"}), "In kW it would fit about as well"),
        (SHORT.assign(time_s=SHORT.time_s // 60).rename(columns={"time_s": "time"}), "--unit time=min"),
        (SHORT.rename(columns={"room_temp_c": "room (°F)", "outdoor_temp_c": "outdoor"}), "--unit outdoor=F"),
    ],
)
def test_a_unit_that_the_data_cannot_decide_is_named(tmp_path, log, expected):
    warnings = read_building_log(save_csv(tmp_path, "log.csv", log), ReadOptions()).file.messages.warnings
    assert any(expected in warning for warning in warnings), warnings


@pytest.mark.parametrize(
    ("neighbours", "message"),
    [
        (["cellar"], 'no column "cellar" for --neighbour'),
        (["garage", "garage"], "given twice"),
        (["garage", "garage_temp_c"], "cannot be both"),
        (["heat_w"], "does not suit"),
    ],
)
def test_a_bad_neighbour_column_is_refused(tmp_path, neighbours, message):
    with pytest.raises(InputError, match=message):
        fit_building([save_csv(tmp_path, "log.csv", log_with_a_garage())], neighbours=neighbours, **QUICK)


@pytest.mark.slow
def test_the_twin_house_is_fitted_with_its_north_zone(real_data):
    log = real_data / "validation/twin_house_south.csv"
    fit = fit_building([log], label="end", neighbours=["north_zone_temp_c"])
    assert not fit.rejections
    # The figures in the manual.
    assert [simulation.rmse for simulation in fit.simulations] == pytest.approx([0.91, 0.24], abs=0.01)
