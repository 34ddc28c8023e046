"""With no grid, `plan` allows for the network losses that its linear model omits."""

import numpy as np

import gridbed


def test_an_off_grid_plan_does_not_run_its_battery_empty_early():
    settings = {"time.start": "2024-07-15", "time.duration": "5d", "time.step": "30min"}
    settings |= {"controller.type": "plan", "controller.store_plans": True}
    run = gridbed.run(gridbed.load("off-grid", settings))
    is_planned_on = run.plans["diesel.power_kw"].to_numpy() > 0.01
    planned_starts = np.count_nonzero(np.diff(is_planned_on.astype(int), prepend=0) > 0)
    assert run.kpis["generator_starts"] <= planned_starts + 1
    # Without the correction, the battery falls behind its plan by about a fifth of its capacity.
    assert (run.plans["battery.soc"] - run.timeseries["battery.soc"]).max() < 0.02
