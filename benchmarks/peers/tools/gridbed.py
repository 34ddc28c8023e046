"""gridbed on the shared house. All of `gridbed.run` is timed: compiling, mosaik, forecasts, plant, record, KPIs."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyomo.environ as pyo
import tomli_w

import gridbed
from benchmarks.peers import house
from sim.results.run import Run
from sim.scenario.scenario import Scenario

MPC_DAYS = 7


def scenario(step_min: int, settings: dict[str, Any]) -> Scenario:
    """The peers' model of the house: an ideal battery, and no loss in converters or wires."""
    given = house.profiles(step_min)
    times = pd.date_range(house.START, periods=len(given.pv_kw), freq=f"{step_min}min", tz="UTC", name="time")

    def column(name: str, unit: str) -> dict[str, str]:
        return {"file": "house.parquet", "column": name, "unit": unit}

    document = {
        "format": 1,
        "time": {"start": house.START, "duration": "24h", "step": f"{step_min}min"},
        "site": {"timezone": "UTC"},
        "network": {"losses": "none"},
        "grid": {
            "import_price": column("import_price", "EUR/kWh"),
            "export_price": column("export_price", "EUR/kWh"),
            "import_limit_kw": house.GRID_KW,
            "export_limit_kw": house.GRID_KW,
        },
        "devices": {
            "house": {"type": "load", "power_kw": column("load_kw", "kW")},
            "roof": {"type": "pv", "peak_kw": house.PV_KW, "available_kw": column("pv_kw", "kW")},
            "battery": {
                "type": "battery",
                "model": "ideal",
                "capacity_kwh": house.BATTERY_KWH,
                "max_charge_kw": house.BATTERY_KW,
                "max_discharge_kw": house.BATTERY_KW,
                "charge_efficiency": house.EFFICIENCY,
                "discharge_efficiency": house.EFFICIENCY,
                "soc_min": house.SOC_MIN,
                "soc_max": house.SOC_MAX,
                "soc_initial": house.SOC_INITIAL,
                "soc_final": house.SOC_MIN,
            },
        },
        "controller": {"type": "mpc", "interval": f"{house.INTERVAL_MIN}min", "forecast": "perfect"},
    }
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(given._asdict(), times).reset_index().to_parquet(Path(folder, "house.parquet"))
        (path := Path(folder, "house.toml")).write_text(tomli_w.dumps(document), encoding="utf-8")
        return gridbed.load(path, settings)


def timed(case: Scenario) -> tuple[float, Run]:
    began = time.process_time()
    run = gridbed.run(case)
    return time.process_time() - began, run


class EmptyAtHorizonEnd(gridbed.Mpc):
    """The MPC with the peers' terminal condition: they give stored energy no value, so their plans end empty."""

    def extend(self, model: Any, variables: Any) -> None:
        final_kwh = variables["battery.stored_kwh"][-1]
        model.ends_empty = pyo.Constraint(expr=final_kwh <= house.SOC_MIN * house.BATTERY_KWH)


def _checks(settings: dict[str, Any]) -> dict[str, list[float]]:
    """Return each interval's cost in the MPC's first plan, and in two days of the closed loop."""
    settings = settings | {"time.duration": "2d", "controller.store_plans": True}
    run = gridbed.run(scenario(house.INTERVAL_MIN, settings))
    one_decision = scenario(house.INTERVAL_MIN, settings | {"time.duration": f"{house.INTERVAL_MIN}min"})
    first_plan = gridbed.run(one_decision, controller=EmptyAtHorizonEnd()).plans
    costs = {}
    for name, table in zip(house.CHECKS, (first_plan, run.timeseries), strict=True):
        grid_kw = table["grid.power_kw"]
        prices = run.timeseries[: len(table)]
        price = prices["grid.import_price"].where(grid_kw > 0, prices["grid.export_price"])
        costs[name] = (grid_kw * price * house.INTERVAL_H).tolist()
    return costs


def decisions() -> Iterator[house.Round]:
    unpaid = _checks({"grid.export_price": 0.0})
    checks = _checks({}) | {f"{name}, export unpaid": costs for name, costs in unpaid.items()}
    week = scenario(house.INTERVAL_MIN, {"time.duration": f"{MPC_DAYS}d"})
    while True:
        yield house.Round(timed(week)[0] / week.timeline.decisions, checks)


def plant() -> Iterator[house.Round]:
    """As vessim has it: the battery loses nothing, and may fill up."""
    lossless = {
        f"devices.battery.{key}": 1.0 for key in ("charge_efficiency", "discharge_efficiency", "soc_max")
    }
    return _plant_rounds(lossless)


def physical_plant() -> Iterator[house.Round]:
    """As gridbed has it by default, which is more than vessim computes."""
    return _plant_rounds({"devices.battery.model": "thevenin", "network.losses": "physical"})


def _plant_rounds(settings: dict[str, Any]) -> Iterator[house.Round]:
    case = scenario(1, {"time.duration": f"{house.PLANT_DAYS}d", "controller.type": "rule", **settings})
    gridbed.run(case)  # imports what a run needs
    while True:
        seconds, run = timed(case)
        yield house.Round(seconds / case.timeline.steps, {"SOC": run.timeseries["battery.soc"].tolist()})
