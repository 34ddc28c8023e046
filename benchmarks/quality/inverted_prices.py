"""An export price above the import price all day: the MPC's saving against that of dynamic programming.

A battery then earns by importing and exporting in turn, which makes the problem non-convex. The dynamic programme
below uses NumPy alone. It knows the whole run, and ends with the energy that the MPC's battery ends with. The MPC has
perfect forecasts, so that only its solver is measured.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.quality import Row
from sim.runner import run_offline
from sim.scenario.loader import build_scenario

MIN_SHARE = 0.95
ENERGY_LEVELS = 1001
HOURS = np.arange(24)
LOAD_KW = 0.4 + 0.9 * np.isin(HOURS, (6, 7)) + 1.8 * ((HOURS >= 17) & (HOURS < 22))
SUN = np.maximum(np.sin((HOURS - 5.5) / 12 * np.pi), 0.0)


class Site(NamedTuple):
    """A house with PV and a battery that starts half full."""

    capacity_kwh: float
    power_kw: float
    efficiency: float
    pv_peak_kw: float
    import_price: float
    export_price: float
    step_minutes: int


SITES = (
    Site(7, 3.3, 0.95, pv_peak_kw=5, import_price=0.06, export_price=0.15, step_minutes=15),
    Site(10, 5, 0.95, pv_peak_kw=0, import_price=0.10, export_price=0.15, step_minutes=30),
    Site(13.5, 2.5, 0.92, pv_peak_kw=7, import_price=0.20, export_price=0.35, step_minutes=60),
)


def bill(site: Site, import_kw: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the cost of one step at each power, which is negative on export."""
    return import_kw * np.where(import_kw > 0, site.import_price, site.export_price) * site.step_minutes / 60


def optimal_bill(site: Site, net_load_kw: NDArray[np.float64], final_soc: float) -> float:
    """Return the lowest bill on a lattice of stored energy, by forward recursion. Curtailing never pays here."""
    level_kwh = site.capacity_kwh / (ENERGY_LEVELS - 1)
    moves = np.arange(1 - ENERGY_LEVELS, ENERGY_LEVELS)
    charge_kw = moves * level_kwh * 60 / site.step_minutes
    charge_kw *= np.where(moves > 0, 1 / site.efficiency, site.efficiency)
    is_allowed = np.abs(charge_kw) <= site.power_kw
    sources = np.arange(ENERGY_LEVELS)[:, np.newaxis] - moves[is_allowed]
    # The element after the last stands for every level that does not exist.
    sources[(sources < 0) | (sources >= ENERGY_LEVELS)] = ENERGY_LEVELS
    costs = np.full(ENERGY_LEVELS + 1, np.inf)
    costs[ENERGY_LEVELS // 2] = 0.0
    for load_kw in net_load_kw:
        costs[:-1] = (costs[sources] + bill(site, load_kw + charge_kw[is_allowed])).min(axis=1)
    return float(costs[round(final_soc * (ENERGY_LEVELS - 1))])


def share_of_saving(site: Site, days: int) -> float:
    """Run the MPC, and return its saving over the site with no battery, as a share of the optimal saving."""

    def daily(values: NDArray[np.float64]) -> dict[str, dict[str, float]]:
        return {"daily": {f"{hour:02}:00": float(value) for hour, value in enumerate(values)}}

    battery = {
        "type": "battery",
        "model": "ideal",
        "capacity_kwh": site.capacity_kwh,
        "max_charge_kw": site.power_kw,
        "max_discharge_kw": site.power_kw,
        "charge_efficiency": site.efficiency,
        "discharge_efficiency": site.efficiency,
        "soc_min": 0,
        "soc_max": 1,
    }
    document = {
        "time": {"start": "2025-06-02", "duration": f"{days}d", "step": f"{site.step_minutes}min"},
        "grid": {"import_price": site.import_price, "export_price": site.export_price},
        "network": {"losses": "none"},
        "devices": {
            "house": {"type": "load", "power_kw": daily(LOAD_KW)},
            "roof": {"type": "pv", "peak_kw": 7, "available_kw": daily(site.pv_peak_kw * SUN)},
            "battery": battery,
        },
        "controller": {"type": "mpc", "forecast": "perfect"},
    }
    table = run_offline(build_scenario(document, "inverted prices", Path())).timeseries
    net_load_kw = np.tile(np.repeat(LOAD_KW - site.pv_peak_kw * SUN, 60 // site.step_minutes), days)
    without_battery = bill(site, net_load_kw).sum()
    achieved = bill(site, table["grid.power_kw"].to_numpy()).sum()
    optimal = optimal_bill(site, net_load_kw, table["battery.soc"].iloc[-1])
    return float((without_battery - achieved) / (without_battery - optimal))


def measure() -> Row:
    """Print each site's share over three days, and return the lowest."""
    shares = []
    for site in SITES:
        shares.append(share_of_saving(site, days=3))
        print(f"{site}: {shares[-1]:.1%} of the optimal saving")
    return Row(
        "Export price above the import price all day, against dynamic programming",
        f"{100 * min(shares):.0f} % of the saving, on the worst of {len(SITES)} sites",
        "95 %",
        min(shares) >= MIN_SHARE,
    )
