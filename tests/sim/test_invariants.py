"""Invariants of every scenario, checked on random ones."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sim.runner import run_offline
from sim.scenario.loader import build_scenario
from tests.controllers.cases import daily
from tests.scenarios import BUILDING


def numbers(low, high):
    return st.integers(round(100 * low), round(100 * high)).map(lambda hundredths: hundredths / 100)


def profiles(low, high):
    return st.lists(numbers(low, high), min_size=1, max_size=4).map(daily)


def tables(required, **optional):
    fixed = {key: v if isinstance(v, st.SearchStrategy) else st.just(v) for key, v in required.items()}
    return st.fixed_dictionaries(fixed, optional=optional)


def one_of(*choices):
    return st.sampled_from(choices)


BATTERIES = tables(
    {
        "type": "battery",
        "model": one_of("ideal", "thevenin"),
        "capacity_kwh": numbers(1, 20),
        "max_charge_kw": numbers(0, 8),
        "max_discharge_kw": numbers(0, 8),
    },
    soc_initial=numbers(0, 1),
    soc_final=numbers(0, 0.9),
    wear_cost_per_kwh=numbers(0, 0.05),
    charge_from_grid=st.booleans(),
    discharge_to_grid=st.booleans(),
    fallback=one_of("idle", "auto"),
)
ELECTRICAL = tables(
    {
        "house": tables({"type": "load", "power_kw": profiles(-1, 12)}, dc_share=numbers(0, 1)),
        "first": BATTERIES,
    },
    second=BATTERIES,
    roof=tables({"type": "pv", "peak_kw": 8, "available_kw": profiles(0, 8)}),
)
HEATING = tables(
    {
        "building": tables(BUILDING, air_temp_initial_c=numbers(12, 30), comfort_min_c=profiles(16, 23)),
        "heater": tables({"type": "heater", "heats": "building", "max_power_kw": numbers(0, 9)}),
    }
)
SCENARIOS = tables(
    {
        "seed": st.integers(0, 9),
        "time": tables(
            {
                "start": one_of("2025-03-30", "2025-10-26", "2025-01-31 22:30"),
                "duration": one_of("210min", "4h"),
                "step": one_of("10min", "15min"),
            }
        ),
        "site": tables(
            {"timezone": one_of("Europe/London", "Asia/Kolkata"), "outdoor_temp_c": profiles(-25, 30)}
        ),
        "network": tables({"topology": one_of("ac", "dc"), "losses": one_of("physical", "linear", "none")}),
        "devices": st.builds(lambda wired, heat: wired | heat, ELECTRICAL, st.just({}) | HEATING),
        "controller": tables(
            {
                "type": one_of("mpc", "plan", "rule"),
                "interval": one_of("30min", "1h"),
                "horizon": one_of("3h", "30min"),
                "forecast": one_of("persistence", "perfect", "noisy"),
            }
        ),
    },
    grid=tables(
        {"import_price": profiles(-0.3, 0.6), "export_price": profiles(-0.3, 0.3)},
        import_limit_kw=numbers(0, 10),
        export_limit_kw=numbers(0, 5),
        demand_charge_per_kw=numbers(0, 50),
    ),
)


def within(values, low, high):
    return bool(np.all((values >= low - 1e-6) & (values <= high + 1e-6)))


def check_limits_and_power_balance(document):
    result = run_offline(build_scenario(document, "random", Path()))
    table = result.timeseries

    assert result.status == "complete"
    assert "solver_fallback" not in set(result.events["kind"])
    assert np.isfinite(table.drop(columns="time").to_numpy()).all()

    def total(*names):
        return sum(table.get(name, 0.0) for name in names)

    sources = total(
        "grid.power_kw", "roof.power_kw", "first.power_kw", "second.power_kw", "network.unserved_kw"
    )
    consumers = total("house.power_kw", "heater.power_kw", "network.spilled_kw", "network.loss_kw")
    assert np.abs(sources - consumers).max() < 1e-6
    assert within(table["network.loss_kw"], 0, np.inf)

    for name, device in document["devices"].items():
        power = table.get(f"{name}.power_kw")
        if device["type"] == "battery":
            soc = device.get("soc_initial", 0.5)
            assert within(power, -device["max_charge_kw"], device["max_discharge_kw"])
            assert within(table[f"{name}.soc"], min(soc, 0.1), max(soc, 0.9))
        elif device["type"] == "heater":
            assert within(power, 0, device["max_power_kw"])
        elif device["type"] == "pv":
            assert within(power, 0, table["roof.available_kw"])


def check_block_size_invariance(document):
    case = build_scenario(document, "random", Path())
    in_blocks, by_step = run_offline(case), run_offline(case, block_steps=1)
    pd.testing.assert_frame_equal(in_blocks.timeseries, by_step.timeseries, check_exact=True)
    assert in_blocks.kpis == by_step.kpis


@pytest.mark.parametrize(
    ("check", "examples"),
    [
        (check_limits_and_power_balance, 5),
        (check_block_size_invariance, 2),
        pytest.param(check_limits_and_power_balance, 200, marks=pytest.mark.slow),
        pytest.param(check_block_size_invariance, 30, marks=pytest.mark.slow),
    ],
)
def test_a_random_run(check, examples):
    settings(max_examples=examples)(given(SCENARIOS)(check))()
