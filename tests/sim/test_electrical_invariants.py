"""Invariants of random sites with cars, wind, generators, appliances and several buses."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controllers.mpc.controller import WholeRunPlanner
from plant_models.series import true_runs
from sim.runner import run_offline
from sim.scenario.loader import build_scenario
from tests.mean_price import planning_at_mean_price, valued_at_mean_price
from tests.sim.test_invariants import check_block_size_invariance, numbers, one_of, profiles, tables, within

LOCATION = {"bus": one_of("ac", "dc"), "house": one_of("a", "b")}
CAR = {
    "type": "ev",
    "capacity_kwh": numbers(4, 30),
    "max_charge_kw": numbers(2, 7),
    "v2h": st.booleans(),
    "discharge_price": profiles(0, 0.2),
}
CAR_OPTIONS = LOCATION | {
    "min_charge_kw": numbers(0, 2),
    "count": one_of(2),
    "discharge_to_grid": st.booleans(),
    "charge_price": numbers(0, 0.2),
    "discharge_tiers": st.just([{"below_soc": 0.7, "factor": 1.5}, {"below_soc": 0.4, "factor": 2}]),
    "soc_target": numbers(0, 1),
    "wear_cost_per_kwh": numbers(0, 0.05),
}
TRIPS = tables(
    {"leave": one_of("01:00", "02:10"), "back": one_of("03:00", "03:40"), "energy_kwh": numbers(0, 9)}
)
VISITOR = {"stays": [{"arrive": "00:30", "leave": "04:00"}], "soc_arrival": numbers(0.2, 1)}
DEVICES = tables(
    {
        "flat": tables({"type": "load", "power_kw": profiles(0, 6)}, dc_share=numbers(0, 1), **LOCATION),
        "car": tables(CAR | {"trips": TRIPS.map(lambda trip: [trip])}, **CAR_OPTIONS)
        | tables(CAR | VISITOR, **CAR_OPTIONS),
        "turbine": tables({"type": "wind", "peak_kw": 8, "wind_m_per_s": profiles(0, 14)}, **LOCATION),
        "diesel": tables(
            {"type": "generator", "rated_kw": numbers(0, 8), "fuel_price": numbers(0.1, 2)},
            min_load=numbers(0, 1),
            start_cost=numbers(0, 1),
            ramp_kw_per_h=numbers(0.5, 4),
            **LOCATION,
        ),
    },
    battery=tables(
        {"type": "battery", "capacity_kwh": 8, "max_charge_kw": 3, "max_discharge_kw": 3}, **LOCATION
    ),
    dryer=tables(
        {
            "type": "appliance",
            "power_kw": numbers(0.5, 3),
            "duration": one_of("1h", "2h"),
            "windows": [{"earliest": "01:00", "finish_by": "04:00"}],
        },
        **LOCATION,
    ),
)
FAULTS = [
    {"type": "grid_outage", "start": "80min", "duration": "1h"},
    {"type": "actuator_lag", "device": "car", "time_constant": "20min"},
    {"type": "actuator_derate", "device": "diesel", "share": 0.6, "start": "2h"},
    {"type": "trip", "device": "turbine", "start": "3h"},
]


def make_consistent(document):
    if document["network"]["topology"] == "hybrid":
        devices = document["devices"].items()
        document["devices"] = {
            name: {k: v for k, v in table.items() if k != "house"} for name, table in devices
        }
    faults = document.get("faults", [])
    if "grid" not in document:
        faults = [fault for fault in faults if fault["type"] != "grid_outage"]
    return document | {"faults": faults}


SITES = tables(
    {
        "time": {"start": "2025-01-15", "duration": "5h", "step": "20min"},
        "network": tables(
            {"topology": one_of("hybrid", "ac", "dc"), "sharing_efficiency": numbers(0.7, 1)},
            interlink_kw=numbers(0, 8),
        ),
        "devices": DEVICES,
        "controller": tables(
            {"type": one_of("mpc", "plan", "rule", "soc-bands", "sharing"), "interval": "1h", "horizon": "3h"}
        ),
    },
    grid=tables({"import_price": profiles(-0.1, 0.6), "export_price": profiles(-0.1, 0.3)}),
    faults=st.just(FAULTS),
).map(make_consistent)


def completes_within_limits_and_balances(document):
    result = run_offline(build_scenario(document, "random", Path()))
    table = result.timeseries
    car = document["devices"]["car"]
    diesel = document["devices"]["diesel"]
    assert "solver_fallback" not in set(result.events["kind"])
    assert np.isfinite(table.drop(columns="time").to_numpy()).all()

    sources = sum(table.get(f"{name}.power_kw", 0) for name in ("grid", "turbine", "diesel", "battery"))
    consumers = table["flat.power_kw"] + table["car.power_kw"] + table["network.loss_kw"]
    if dryer := document["devices"].get("dryer"):
        consumers += table["dryer.power_kw"]
        ((start, end),) = true_runs(table["dryer.power_kw"].to_numpy() > 0)
        assert 3 <= start < end <= 12
        assert table["dryer.power_kw"][start:end].tolist() == pytest.approx(
            [dryer["power_kw"]] * 3 * int(dryer["duration"][0])
        )
    assert (
        np.abs(sources + table["network.unserved_kw"] - consumers - table["network.spilled_kw"]).max() < 1e-6
    )

    max_kw = car["max_charge_kw"] * car.get("count", 1) * (table["car.plugged_in"] == 1)
    assert within(table["car.power_kw"], -max_kw * car["v2h"], max_kw)
    assert within(table["car.soc"], 0.2, 1)
    running_kw = table["diesel.power_kw"][table["diesel.power_kw"] != 0]
    assert within(running_kw, 0.99999 * diesel.get("min_load", 0.3) * diesel["rated_kw"], diesel["rated_kw"])
    if "network.interlink_kw" in table:
        assert within(table["network.interlink_kw"].abs(), 0, document["network"].get("interlink_kw", np.inf))


def the_linear_plant_follows_the_plan(document):
    document = document | {"faults": [], "network": document["network"] | {"losses": "linear"}}
    document["devices"] = {
        name: table | {"model": "ideal"} if name in ("battery", "diesel") else table
        for name, table in document["devices"].items()
    }
    case = build_scenario(document, "random", Path())
    with planning_at_mean_price():
        planner = WholeRunPlanner(
            case.plant, case.timeline, case.max_abs_price, case.inputs.plant, lambda *_: None
        )
    result = valued_at_mean_price(run_offline(case, planner))
    plan = planner.plan
    table = result.timeseries
    dispatch = plan.dispatch
    hourly = table.drop(columns="time").groupby(np.arange(15) // 3).mean()
    car = dispatch.blocks["car"]
    stored_kwh = table["car.soc"][2::3].to_numpy() * car.device.capacity_kwh
    # A plan may count a trip's shortfall in any of its hours; the plant does so once the car is empty.
    is_comparable = (table["car.plugged_in"][2::3].to_numpy() == 1) | (not result.kpis["ev_shortfall_kwh"])
    assert stored_kwh[is_comparable] == pytest.approx(plan.planned(car.block.stored)[is_comparable], abs=1e-4)
    assert hourly["diesel.power_kw"].tolist() == pytest.approx(
        plan.planned(dispatch.blocks["diesel"].block.power), abs=1e-4
    )
    if dispatch.builder.execution.uses_partial_steps:
        # The power may then change direction within an hour, which the plan's losses and prices do not see.
        return
    if case.plant.grid:
        planned_kw = [dispatch.grid.meter_kw(plan.planned, hour) for hour in range(5)]
        assert hourly["grid.power_kw"].tolist() == pytest.approx(planned_kw, abs=1e-4)

    # Spilled and unserved energy on a DC bus have another price in the plan.
    is_overloaded = "interlink_kw" in document["network"] and result.kpis["unserved_kwh"] > 0
    if not is_overloaded:
        energy_price = table["grid.import_price"].mean() if case.plant.grid else case.plant.off_grid_price
        stores = (device for name, device in case.plant.devices.items() if name in ("car", "battery"))
        at_start = energy_price * sum(store.initial_signals()["soc"] * store.capacity_kwh for store in stores)
        tie_break_tolerance = 0.005 * (1 if case.plant.grid else 10)
        assert result.kpis["adjusted_cost"] == pytest.approx(
            plan.objective + at_start, abs=tie_break_tolerance, rel=1e-4
        )


@pytest.mark.parametrize(
    ("check", "examples"),
    [
        (completes_within_limits_and_balances, 6),
        (the_linear_plant_follows_the_plan, 4),
        (check_block_size_invariance, 2),
        pytest.param(completes_within_limits_and_balances, 150, marks=pytest.mark.slow),
        pytest.param(the_linear_plant_follows_the_plan, 100, marks=pytest.mark.slow),
        pytest.param(check_block_size_invariance, 30, marks=pytest.mark.slow),
    ],
)
def test_a_random_site(check, examples):
    settings(max_examples=examples)(given(SITES)(check))()
