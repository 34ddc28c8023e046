"""The Thevenin cell, against its ODE, closed forms and a measured drive cycle."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat

from plant_models.electrical.cell import BUILTIN_CELL, Cell, CellParams, RcPair
from tests.plant_models.ode import OdeCell

# Initial SOC, the SOC limits, and a sequence of (watts, seconds).
POWER_PROFILES = {
    "within its limits": (0.5, 0.1, 0.9, [(5, 900), (-5, 900), (0, 900), (10, 900)]),
    "to the minimum SOC": (0.2, 0.1, 0.9, [(5, 900), (-5, 900)]),
    "to the maximum SOC": (0.85, 0.1, 0.9, [(-5, 900), (5, 900)]),
    "to the maximum voltage": (0.9, 0.0, 1.0, [(-10, 1800), (3, 900)]),
    "to the minimum voltage": (0.2, 0.0, 1.0, [(15, 1800), (-10, 900)]),
    "beyond its maximum power": (0.8, 0.0, 1.0, [(100, 900), (-100, 900)]),
}


def small_cell(pairs=0, **changes):
    rc = [RcPair(r_ohm=[0.02, 0.01, 0.015], tau_s=[0.5 * 6**n, 6**n, 2 * 6**n]) for n in range(pairs)]
    tables = {"soc": [0.0, 0.5, 1.0], "ocv_v": [3.0, 3.7, 4.2], "r0_ohm": 0.03, "rc": rc}
    return CellParams(**{"capacity_ah": 2.9, "min_voltage_v": 2.5, "max_voltage_v": 4.25} | tables | changes)


def ode_solution(params, soc, soc_min, soc_max, profile):
    """Return SOC, voltage, and energy delivered and lost at the end of each second."""
    ode = OdeCell(params, soc, soc_min, soc_max)
    return np.concatenate(
        [ode.simulate(power_w, np.arange(1, duration_s + 1)) for power_w, duration_s in profile]
    )


def errors(params, soc, soc_min, soc_max, profile, step_s, solution=None):
    """Return the maximum errors of SOC, voltage, and energy delivered and lost, relative to the capacity."""
    if solution is None:
        solution = ode_solution(params, soc, soc_min, soc_max, profile)
    cell = Cell(params, soc_min, soc_max)
    state = cell.at_rest(soc)
    delivered_j = 0.0
    lost_j = 0.0
    stepped = []
    for power_w, duration_s in profile:
        for _ in range(duration_s // step_s):
            state, delivered_w, lost_w = cell.step(state, power_w, step_s)
            delivered_j = delivered_j + delivered_w * step_s
            lost_j = lost_j + lost_w * step_s
            stepped.append([state.soc, state.voltage_v, delivered_j, lost_j])
    capacity_j = 3600 * cell.energy_wh()
    return np.abs(solution[step_s - 1 :: step_s] - stepped).max(axis=0) / [1, 1, capacity_j, capacity_j]


@pytest.mark.parametrize("name", POWER_PROFILES)
def test_the_built_in_cell_follows_the_ode(name):
    solution = ode_solution(BUILTIN_CELL, *POWER_PROFILES[name])
    for step_s, tolerance_v in [(1, 0.001), (60, 0.002), (900, 0.002)]:
        soc, voltage_v, delivered, lost = errors(BUILTIN_CELL, *POWER_PROFILES[name], step_s, solution)
        assert voltage_v < tolerance_v, step_s
        assert max(soc, delivered, lost) < 1e-4, step_s


@pytest.mark.parametrize("pairs", [0, 1, 2, 5])
def test_any_number_of_pairs_follows_the_ode_through_random_pulses(pairs):
    random = np.random.default_rng(pairs)
    profile = list(zip(random.uniform(-20, 20, 20), random.integers(1, 30, 20), strict=True))
    assert errors(small_cell(pairs), 0.5, 0.1, 0.9, profile, 1)[1] < 0.001


def test_pulses_on_the_steep_end_of_the_tables_follow_the_ode():
    assert errors(BUILTIN_CELL, 0.08, 0.0, 1.0, [(10, 5), (-10, 5)] * 10, 1)[1] < 0.001


def test_a_flat_cell_gives_the_current_of_the_quadratic():
    cell = Cell(small_cell(ocv_v=[4.0] * 3, r0_ohm=0.1))
    state, delivered_w, lost_w = cell.step(cell.at_rest(0.5), 7.6, 522)  # 2 A at 3.8 V
    assert (state.soc, state.voltage_v, delivered_w, lost_w) == pytest.approx((0.4, 3.8, 7.6, 0.4))


def test_with_no_voltage_limit_it_stops_at_the_maximum_power_point():
    cell = Cell(small_cell(ocv_v=[4.0] * 3, r0_ohm=0.1, min_voltage_v=0))
    state, delivered_w, _ = cell.step(cell.at_rest(0.5), 1000, 1)
    assert (state.voltage_v, delivered_w) == pytest.approx((2.0, 40.0))


def test_charge_at_the_voltage_limit_decays_as_the_closed_form():
    cell = Cell(small_cell(ocv_v=[3.0, 3.6, 4.2], max_voltage_v=4.08))
    state = cell.step(cell.at_rest(0.85), -100, 300)[0]
    tau_s = 0.03 * 2.9 * 3600 / 1.2
    assert state.voltage_v == 4.08
    assert state.soc == pytest.approx(0.9 - 0.05 * np.exp(-300 / tau_s), abs=1e-4)


@given(
    params=st.sampled_from(
        [
            BUILTIN_CELL,
            small_cell(3),
            small_cell(r0_ohm=0, min_voltage_v=3.2, max_voltage_v=4.0),
            small_cell(2, r0_ohm=0, min_voltage_v=3.2, max_voltage_v=4.0),
        ]
    ),
    limits=st.sampled_from([(0.0, 1.0), (0.1, 0.9)]),
    steps=st.lists(
        st.tuples(st.floats(-60, 60), st.sampled_from([0.001, 1, 60, 900, 14400])), min_size=1, max_size=5
    ),
)
def test_it_keeps_its_limits_at_any_step(params, limits, steps):
    cell = Cell(params, *limits)
    state = cell.at_rest(0.5)
    for power_w, step_s in steps:
        state, delivered_w, lost_w = cell.step(state, power_w, step_s)
        assert limits[0] <= state.soc <= limits[1]
        assert params.min_voltage_v - 1e-9 <= state.voltage_v <= params.max_voltage_v + 1e-9
        assert min(power_w, 0) <= delivered_w <= max(power_w, 0)
        assert np.isfinite(lost_w)


@pytest.mark.parametrize("power_w", [-20, 20])
def test_one_step_of_a_day_ends_at_rest_on_the_soc_limit(power_w):
    cell = Cell(BUILTIN_CELL, 0.1, 0.9)
    state = cell.step(cell.at_rest(0.5), power_w, 86400)[0]
    assert (state.soc, state.voltage_v) == pytest.approx((0.1, 3.345) if power_w > 0 else (0.9, 4.059))


@pytest.mark.slow
def test_the_built_in_cell_predicts_a_drive_cycle_that_it_was_not_fitted_to(real_data):
    (path,) = real_data.rglob("pan18650pf_25c_us06*.mat")
    measured = loadmat(path, simplify_cells=True)["meas"]
    cell = Cell(BUILTIN_CELL.model_copy(update={"min_voltage_v": 0.0, "max_voltage_v": None}))
    state = cell.at_rest(1.0)
    errors_v = []
    for step_s, current, voltage_v in zip(
        np.diff(measured["Time"]).tolist(),
        measured["Current"][1:].tolist(),
        measured["Voltage"][1:].tolist(),
        strict=True,
    ):
        if step_s > 0 and state.soc > 0.1:
            state = cell.step(state, -current * voltage_v, step_s)[0]
            errors_v.append(state.voltage_v - voltage_v)
    rms_v = np.sqrt(np.mean(np.square(errors_v)))
    print(f"US06: {1000 * rms_v:.1f} mV RMS over {len(errors_v)} samples")
    assert rms_v < 0.04
