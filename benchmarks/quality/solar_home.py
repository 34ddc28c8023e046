"""Pierre Haessig's solar home control bench: 30 days of Ausgrid's customer 12, with 4 kWp and an 8 kWh battery.

    python -m benchmarks.quality.solar_home [START ...]

Haessig publishes, in EUR a day: 0.5633 for self-consumption, 0.5121 for a tuned rule, 0.5086 for the best causal
MPC and 0.3537 for perfect foresight. Other start dates show whether the result carries over.

The table's MPC limits the PV once in each interval, from its forecast of the load. It also runs with an inverter that
curtails exactly the surplus.
"""

import sys
from typing import Any

from benchmarks.quality import Row, data_folder
from sim.runner import run_offline
from sim.scenario.loader import build_scenario
from sim.scenario.profiles import files_read_once

START = "2011-11-29"
DAYS = 30
TARGET = 0.512


def daily_cost(start: str, controller: dict[str, Any], holds_export_limit: bool = False) -> float:
    """Return the mean bill per day from `start`."""
    readings = {"file": "load/ausgrid_customer12_2011_2012.csv", "unit": "kW", "fill": "linear"}
    tables = {
        "time": {"start": start, "duration": f"{DAYS}d", "step": "30min"},
        "site": {"timezone": "Australia/Sydney"},
        "network": {"losses": "none"},
        "grid": {
            "import_price": {"daily": {"00:00": 0.10, "06:00": 0.20}},
            "import_limit_kw": 3,
            "export_limit_kw": 0,
        },
        "devices": {
            "house": {"type": "load", "power_kw": readings | {"column": "GC"}},
            "roof": {
                "type": "pv",
                "peak_kw": 4,
                "holds_export_limit": holds_export_limit,
                "available_kw": readings | {"column": "GG", "scale": 4 / 1.04},
            },
            "battery": {
                "type": "battery",
                "model": "ideal",
                "capacity_kwh": 8,
                "max_charge_kw": 20,
                "max_discharge_kw": 20,
                "soc_min": 0,
                "soc_max": 1,
                "charge_efficiency": 1,
                "discharge_efficiency": 1,
            },
        },
        "controller": controller,
    }
    return run_offline(build_scenario(tables, "solar home", data_folder())).kpis["cost"] / DAYS


def measure(start: str = START) -> Row:
    """Run the MPC, with `rule` and `plan` for scale."""
    with files_read_once():
        costs = {kind: daily_cost(start, {"type": kind}) for kind in ("rule", "mpc", "plan")}
        costs["mpc with holds_export_limit"] = daily_cost(start, {"type": "mpc"}, holds_export_limit=True)
    print(f"Solar home from {start}:", ", ".join(f"{kind} {cost:.4f}" for kind, cost in costs.items()))
    cost = costs["mpc"]
    return Row("Haessig's solar home bench, EUR a day", f"{cost:.4f}", f"At most {TARGET}", cost <= TARGET)


if __name__ == "__main__":
    for first_day in sys.argv[1:] or [START]:
        measure(first_day)
