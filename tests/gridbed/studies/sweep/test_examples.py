"""The shipped sweeps, shortened, show the effects that they are meant to."""

import re
import tomllib
from pathlib import Path

import pytest

from tests.gridbed.studies.helpers import read_results
from tests.gridbed.studies.sweep.helpers import ROOT, load_with_jobs, write_study


def is_decreasing(rows, column):
    values = [float(row[column]) for row in rows]
    return values == sorted(set(values), reverse=True)


@pytest.mark.slow
def test_ac_vs_dc(serial_sweep):
    fewer = "--set", "time.duration=1d", "--set", "vary.network.switching_frequency_hz=[4000, 15000]"
    assert serial_sweep("ac-vs-dc", "--out", "out", "--no-report", *fewer).status == 0
    rows = read_results("out")
    assert len(rows) == 24
    for first in range(0, 24, 2):
        assert is_decreasing(rows[first : first + 2], "efficiency")
    assert all((float(row["throughput_kwh"]) > 0) == (row["battery"] == "7 kWh") for row in rows)


@pytest.mark.slow
def test_battery_sizing(serial_sweep):
    june = "time.start=2024-06-01", "time.duration=4d", "economics.scale_to_year=true"
    assert (
        serial_sweep("battery-sizing", "--out", "out", "--no-report", *(f"--set={s}" for s in june)).status
        == 0
    )
    rows = read_results("out")
    assert [float(row["investment"]) for row in rows] == [0, 4150, 8300, 12450] * 4
    assert [row["baseline_run"] for row in rows[3::4]] == ["1", "5", "9", "13"]
    assert is_decreasing(rows[::4], "cost") and is_decreasing(rows[:2], "cost")


def sweep_rows(serial_sweep, name, *overrides):
    assert serial_sweep(name, "--out", "out", "--no-report", *(f"--set={s}" for s in overrides)).status == 0
    return read_results("out")


@pytest.mark.slow
def test_heat_store(serial_sweep):
    """With one step in the price, a store that loses nothing saves that step on all but its reserve."""
    tariff = 'grid.import_price={ daily = { "00:00" = 0.03, "06:00" = 0.08 } }'
    ideal = "devices.tank.loss_per_h=0", "controller.forecast=perfect"
    rows = sweep_rows(serial_sweep, "heat-store", "time.duration=1d", tariff, *ideal)
    assert [row["controller"] for row in rows[::5]] == ["GVNA", "LP", "MPC"]
    for none, *stores in (rows[:5], rows[5:10], rows[10:]):
        savings = [float(none["adjusted_cost"]) - float(row["adjusted_cost"]) for row in stores]
        assert savings[:3] == pytest.approx([0.9 * kwh * 0.05 for kwh in (8.5, 21.25, 42.5)], rel=1e-3)
        assert savings[3] > savings[2]
    assert max(float(row["discomfort_kh"]) + float(row["unmet_heat_kwh"]) for row in rows) < 1e-3


@pytest.mark.slow
def test_shared_heat_store(serial_sweep):
    """One store of 80 kWh can do whatever eight of 10 kWh can, and every case delivers the same heat."""
    one_day = "time.duration=1d", 'cases.season={ April.set.time.start = "2024-04-15" }'
    rows = sweep_rows(
        serial_sweep, "shared-heat-store", *one_day, "cases.store.whole.set.devices.tank.capacity_kwh=80"
    )
    *shared, apart, whole = rows
    assert (apart["store"], len(shared)) == ("apart", 5) and is_decreasing([*shared, whole], "adjusted_cost")
    assert (
        float(whole["adjusted_cost"]) - 1e-3
        < float(apart["adjusted_cost"])
        < float(shared[0]["adjusted_cost"])
    )
    assert max(float(row["discomfort_kh"]) + float(row["unmet_heat_kwh"]) for row in rows) < 1e-3


@pytest.mark.slow
def test_sharing_at_the_price_ratio_costs_what_a_meter_in_each_house_does(serial_sweep, tmp_path):
    study = tomllib.loads(Path(ROOT, "configs/sweeps/shared-heat-store.toml").read_text(encoding="utf-8"))
    apart = study["cases"]["store"]["apart"]
    devices = study["scenario"]["devices"] | apart["set"]["devices"]
    meters = {
        house: {"remove": [f"devices.{name}" for name in devices if not name.endswith(house)]}
        for house in "12345678"
    }
    meters["all"] = {"set": {"network.sharing_efficiency": 1 / 3}}
    study |= {"cases": {"store": {"apart": apart}, "meters": meters}, "baseline": {}}
    *alone, together = sweep_rows(
        serial_sweep, write_study(tmp_path, **study), "time.start=2024-07-15", "time.duration=1d"
    )
    assert float(together["shared_kwh"]) > 1
    assert float(together["adjusted_cost"]) == pytest.approx(
        sum(float(row["adjusted_cost"]) for row in alone), abs=0.01
    )


@pytest.mark.slow
def test_comfort_hil(serial_sweep):
    pytest.importorskip("pythermalcomfort")
    assert [job.run_params.mode for job in load_with_jobs("comfort-hil")[1]] == ["offline", "paced"] * 4
    morning = "time.duration=10h", "time.step=30min", "controller.horizon=10h", 'vary.mode=["offline"]'
    assert serial_sweep("comfort-hil", "--out", "out", *(f"--set={s}" for s in morning)).status == 0
    rows = read_results("out")
    # Heat that is bought at night is worth more after 07:00, and a larger store holds more of it.
    assert is_decreasing(rows, "ideal_cost")
    for row in rows:
        assert float(row["cause_horizon"]) > -1e-4
        assert float(row["cause_timing"]) == float(row["cause_unexplained"]) == 0
        assert 5 < float(row["mean_ppd"]) < 10


@pytest.mark.slow
def test_ev_year(serial_sweep):
    monday = "time.start=2024-02-12", "time.duration=2d", "economics.scale_to_year=true"
    rows = sweep_rows(serial_sweep, "ev-year", *monday)
    assert [float(row["investment"]) for row in rows] == [0, 3000, 3905, 5905] * 2
    assert [float(row["ev_discharged_kwh"]) > 0 for row in rows] == [False, True] * 4
    for neither, v2h, battery, both in (rows[:4], rows[4:]):
        assert is_decreasing([neither, v2h, both], "adjusted_cost")
        assert is_decreasing([neither, battery, both], "adjusted_cost")
    for district, pump in zip(rows[:4], rows[4:], strict=True):
        assert float(pump["import_kwh"]) > float(district["import_kwh"])
    assert all(float(row[name]) < 1e-3 for row in rows for name in ("ev_shortfall_kwh", "limit_excess_kwh"))


@pytest.mark.slow
def test_the_manuals_study_opens(tmp_path):
    manual = Path(ROOT, "docs", "sweeps.md").read_text(encoding="utf-8")
    text = re.search(r"# payback.toml\n(.*?)```", manual, re.DOTALL)[1]
    (tmp_path / "my.toml").write_text(text, encoding="utf-8")
    study, _ = load_with_jobs(tmp_path / "my.toml")
    assert [run.investment for run in study.runs] == [0] * 9 + [1000 + 14 * 415] * 9
