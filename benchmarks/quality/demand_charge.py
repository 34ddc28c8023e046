"""A month with a demand charge, on three measured loads: the MPC against no battery and a peak-shaving rule.

    python -m benchmarks.quality.demand_charge [LOAD:MONTH ...]        for example: finland:2025-04

The loads are from Fingrid's Datahub, Ausgrid (Ratnam et al.) and PG&E's Green Button. Each has a battery that suits
its size, and a charge of 10 per kW on the month's highest hour. The rule runs with several starting caps, and its
best result counts. Costs are `adjusted_cost`.
"""

import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from benchmarks.quality import Row, data_folder
from controllers.interface import Controller, Observation
from sim.runner import run_offline
from sim.scenario.loader import build_scenario
from sim.scenario.profiles import files_read_once

SPOT = {"file": "prices/entsoe_fi_2025_15min.csv"}
TIME_OF_USE = {"import_price": {"daily": {"00:00": 0.12, "07:00": 0.20, "22:00": 0.12}}}
STARTING_CAPS = (0.35, 0.5, 0.65)
"""As fractions of the month's peak with no battery, which the rule is given in hindsight."""


class Load(NamedTuple):
    """A measured load, with its site."""

    profile: dict[str, Any]
    step: str
    timezone: str
    prices: dict[str, Any]
    battery_kwh: float
    month: str


LOADS = {
    "finland": Load(
        {"file": "load/fingrid_datahub_2025_15min_consumption.csv"},
        "15min",
        "Europe/Helsinki",
        {"import_price": SPOT | {"scale": 1.255, "offset": 0.06}, "export_price": SPOT},
        battery_kwh=10,
        month="2025-02",
    ),
    "sydney": Load(
        {"file": "load/ausgrid_customer12_2011_2012.csv", "column": "GC", "unit": "kW", "fill": "linear"},
        "30min",
        "Australia/Sydney",
        TIME_OF_USE,
        battery_kwh=5,
        month="2012-02",
    ),
    "california": Load(
        {"file": "load/greenbutton_pge_2024.csv", "timezone": "America/Los_Angeles", "fill": "linear"},
        "1h",
        "America/Los_Angeles",
        TIME_OF_USE,
        battery_kwh=5,
        month="2024-02",
    ),
}


class Result(NamedTuple):
    """One controller's month."""

    cost: float
    peak_kw: float

    def __str__(self) -> str:
        return f"{self.cost:.1f} at {self.peak_kw:.2f} kW"


class PeakShaving:
    """Holds import at a cap that follows the month's peak: it discharges above the cap, and recharges below it."""

    def __init__(self, starting_cap_kw: float) -> None:
        self._starting_cap_kw = starting_cap_kw

    def decide(self, observation: Observation) -> Mapping[str, float]:
        """Return the setpoint that would have met the cap in the last step, with a margin for losses."""
        cap_kw = max(self._starting_cap_kw, 0.97 * observation.signals["grid.month_peak_kw"])
        return {"battery.setpoint_kw": 1.06 * (observation.signals["house.power_kw"] - cap_kw) + 0.1}


def run_month(load: Load, controller_type: str, controller: Controller | None = None) -> Result:
    """Return the cost and the peak of one month."""
    month = pd.Period(load.month)
    power_kw = load.battery_kwh / 2
    tables = {
        "time": {"start": f"{month}-01", "end": f"{month + 1}-01", "step": load.step},
        "site": {"timezone": load.timezone},
        "grid": load.prices | {"demand_charge_per_kw": 10},
        "devices": {
            "house": {"type": "load", "power_kw": load.profile},
            "battery": {
                "type": "battery",
                "capacity_kwh": load.battery_kwh,
                "max_charge_kw": power_kw,
                "max_discharge_kw": power_kw,
                "wear_cost_per_kwh": 0.01,
            },
        },
        "controller": {"type": controller_type},
    }
    run = run_offline(build_scenario(tables, "demand charge", data_folder()), controller)
    return Result(run.kpis["adjusted_cost"], run.timeseries["grid.month_peak_kw"].max())


def measure(loads: list[tuple[str, Load]] | None = None) -> Row:
    """Run each load with no battery, under the rule and under the MPC."""
    results = []
    meets_target = True
    with files_read_once():
        for name, load in loads or LOADS.items():
            idle = run_month(load, "none")
            rule = min(run_month(load, "none", PeakShaving(cap * idle.peak_kw)) for cap in STARTING_CAPS)
            mpc = run_month(load, "mpc")
            print(f"{name}, {load.month}: no battery {idle}; rule {rule}; MPC {mpc}")
            results.append(f"{mpc.peak_kw:.1f} kW ({idle.peak_kw:.1f}) and {mpc.cost:.1f} ({rule.cost:.1f})")
            meets_target &= bool(mpc.peak_kw <= idle.peak_kw and mpc.cost <= rule.cost)
    return Row(
        "A month with a demand charge, on three measured loads",
        "; ".join(results),
        "Peak at most that with no battery, and cost at most a peak-shaving rule's (both in brackets)",
        meets_target,
    )


if __name__ == "__main__":
    choices = [argument.split(":") for argument in sys.argv[1:]]
    measure([(name, LOADS[name]._replace(month=month)) for name, month in choices])
