import csv

import numpy as np
import pytest
from scipy import stats

from gridbed.studies.sweep import runner
from gridbed.studies.sweep.seed_statistics import estimate_mean
from gridbed.studies.sweep.summary import RunSummary
from tests.gridbed.studies.helpers import read_results
from tests.gridbed.studies.sweep.helpers import write_study

NOISY_MPC = {"controller.forecast": "noisy", "controller.forecast_error": 1.5, "controller.horizon": "4h"}
NOISY_MPC |= {"devices.battery.soc_initial": 0.1, "grid.export_price": 0, "controller.type": "mpc"}


def test_the_interval_covers_the_true_mean_95_times_in_100():
    samples = np.random.default_rng(0).normal(3.0, 2.0, size=(2000, 4))
    intervals = [estimate_mean(sample.tolist()).interval for sample in samples]
    assert np.mean([low < 3.0 < high for low, high in intervals]) == pytest.approx(0.95, abs=0.015)
    assert estimate_mean([1.5]) == (1.5, None, 1)


def test_the_headline_is_the_mean_of_paired_savings_and_not_the_best_seed(serial_sweep, tmp_path):
    vary = {"controller.type": ["none", "mpc"], "seed": [1, 2, 3, 4]}
    settings = {key: value for key, value in NOISY_MPC.items() if key not in vary}
    done = serial_sweep(write_study(tmp_path, vary=vary, set=settings), "--out", "out")
    costs = np.array([float(row["cost"]) for row in read_results(tmp_path / "out")]).reshape(2, 4)
    savings = costs[0] - costs[1]
    low, high = stats.ttest_rel(*costs).confidence_interval()

    assert savings.max() - savings.mean() > 0.005
    assert f"mean saving in the bill is {savings.mean():.2f} (95 % confidence interval" in done.out
    with (tmp_path / "out" / "seeds.csv").open(encoding="utf-8") as file:
        _, mpc = csv.DictReader(file)
    assert (mpc["controller.type"], mpc["seeds"]) == ("mpc", "4")
    figures = [float(mpc[name]) for name in ("saving", "saving_ci_low", "saving_ci_high")]
    assert figures == pytest.approx([savings.mean(), low, high])
    assert "Over the seeds" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_with_only_seeds_no_seed_is_called_a_saving(serial_sweep, tmp_path):
    study = write_study(tmp_path, vary={"seed": [1, 2, 3]}, set=NOISY_MPC)
    done = serial_sweep(study, "--out", "out", "--no-report")
    assert "The mean bill is" in done.out and "largest" not in done.out

    serial_sweep(study, "--out", "out", "--no-report", "--set", "vary.seed=[1]")
    assert not (tmp_path / "out" / "seeds.csv").exists()


def test_solver_failures_beyond_those_listed_are_counted(serial_sweep, tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "run_job", lambda job: RunSummary({"cost": 1.0}, {"solver_fallback": 1}))
    study = write_study(tmp_path, vary={"seed": {"from": 1, "to": 12}})
    done = serial_sweep(study, "--out", "out", "--no-report")
    assert "The solver failed in run 1, 2, 3, 4, 5, 6, 7, 8, 9, 10 and 2 more" in done.out
