"""`plan` against a MILP that shares no code with it."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import Bounds, LinearConstraint, milp

from controllers.mpc.controller import WholeRunPlanner
from sim.runner import run_offline
from tests.controllers.cases import HOURLY, daily, load, pv, sunny_day
from tests.mean_price import run_at_mean_price
from tests.scenarios import BATTERY, BUILDING, HEATER, scenario

HOURS = 24
WEAR = 0.005
BIG_M = 30.0
NAMES = ("buy", "sell", "sun", "charge", "discharge", "heat", "buying", "charging")


def optimal_cost(demand, sun, buy, sell, heated=False, from_grid=True, to_grid=True, per_peak_kw=0.0):
    """Return the minimum `adjusted_cost` of a day, with a binary for every choice and no state variables."""
    rows = np.eye(len(NAMES) * HOURS + 1)
    x = {name: rows[n * HOURS : (n + 1) * HOURS] for n, name in enumerate(NAMES)}
    peak = rows[-1]
    terminal_value = buy.mean()
    gained = np.cumsum(0.95 * x["charge"] - x["discharge"] / 0.95, axis=0)
    supply = x["buy"] - x["sell"] + x["sun"] + x["discharge"] - x["charge"] - x["heat"]
    limits = [
        (supply, demand, demand),
        (gained, -4, 4),
        (x["sun"], 0, sun),
        (x["heat"], 0, 8 * heated),
        (x["buying"], 0, 1),
        (x["charging"], 0, 1),
        (x["charge"] - 5 * x["charging"], -np.inf, 0),
        (x["discharge"] + 5 * x["charging"], -np.inf, 5),
        (x["buy"] - BIG_M * x["buying"], -np.inf, 0),
        (x["sell"] + BIG_M * x["buying"], -np.inf, BIG_M),
        (x["buy"] - peak, -np.inf, 0),
    ]
    if not from_grid:
        limits.append((x["charge"] + 5 * x["buying"], -np.inf, 5))
    if not to_grid:
        limits.append((x["sell"] - BIG_M * x["charging"], -np.inf, 0))
    cost = buy @ x["buy"] - sell @ x["sell"] + WEAR * (x["charge"] + x["discharge"]).sum(axis=0)
    cost += per_peak_kw * peak - terminal_value * gained[-1]
    fixed = 0.0
    if heated:
        # Above the outdoor -5 °C, both nodes start at 26 K.
        rates = np.array([[-1.26 / 0.8, 1.2 / 0.8], [1.2 / 12, -1.27 / 12]])
        state_matrix = expm(rates)
        input_vector = np.linalg.solve(rates, state_matrix - np.eye(2)) @ [1 / 0.8, 0]
        free = np.array([26.0, 26.0])
        forced = np.zeros((2, len(rows)))
        for hour in range(HOURS):
            free = state_matrix @ free
            forced = state_matrix @ forced + np.outer(input_vector, x["heat"][hour])
            limits.append((forced[0], 25 - free[0], 30 - free[0]))
        cost = cost - terminal_value * 12 * forced[1]
        fixed = -terminal_value * 12 * (free[1] - 26)
    best = milp(
        cost,
        constraints=[LinearConstraint(*limit) for limit in limits],
        integrality=(x["buying"] + x["charging"]).sum(axis=0),
        bounds=Bounds(0, np.inf),
        options={"mip_rel_gap": 1e-8},
    )
    assert best.success
    return best.fun + fixed


def prices(kind, rng):
    spot = rng.uniform(0.02, 0.4, HOURS)
    hour = np.arange(HOURS)
    if kind == "negative":
        spot[9:15] = rng.uniform(-0.2, -0.02, 6)
    if kind == "export higher":
        return np.where(hour < 8, 0.06, spot), np.where(hour < 8, 0.15, spot - 0.05)
    return spot, spot - 0.05


@pytest.mark.parametrize("kind", ["plain", "negative", "export higher"])
@pytest.mark.parametrize(
    "options",
    [{}, {"heated": True}, {"from_grid": False}, {"to_grid": False}, {"per_peak_kw": 0.3}],
    ids=lambda options: "".join(options),
)
def test_plan_costs_what_an_independent_milp_finds(kind, options):
    rng = np.random.default_rng(len(kind) + len(str(options)))
    demand = rng.uniform(0.2, 3, HOURS)
    sun = sunny_day(5)
    buy, sell = prices(kind, rng)
    battery = BATTERY | {
        "wear_cost_per_kwh": WEAR,
        "charge_from_grid": options.get("from_grid", True),
        "discharge_to_grid": options.get("to_grid", True),
    }
    devices = {"house": load(daily(demand)), "roof": pv(daily(sun)), "battery": battery}
    if options.get("heated"):
        devices |= {"building": BUILDING, "heater": HEATER}
    grid = {"import_price": daily(buy), "export_price": daily(sell)}
    grid["demand_charge_per_kw"] = 31 * options.get("per_peak_kw", 0.0)

    result = run_at_mean_price(scenario(devices, HOURLY | {"grid": grid, "controller.type": "plan"}))

    assert result.kpis["adjusted_cost"] == pytest.approx(
        optimal_cost(demand, sun, buy, sell, **options), abs=1e-4
    )
    assert result.events.empty


@pytest.mark.parametrize("days", [2, pytest.param(45, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("soc", "first_price", "first_kwh"), [(1.0, 0.5, -9.0), (0.0, 0.1, 9.0)])
def test_a_battery_that_starts_beyond_a_limit_is_not_planned_back_there(soc, first_price, first_kwh, days):
    """Its first half day takes it to the other limit. Each later one moves the 8 kWh between the limits."""
    battery = BATTERY | {"soc_initial": soc, "soc_min": 0.1, "soc_max": 0.9}
    prices = {"daily": {"00:00": first_price, "12:00": 0.6 - first_price}}
    settings = {"controller.type": "plan", "time.duration": f"{days}d", "grid.import_price": prices}
    case = scenario({"house": load(1.0), "battery": battery}, HOURLY | settings)
    planner = WholeRunPlanner(
        case.plant, case.timeline, case.max_abs_price, case.inputs.plant, lambda *_: None
    )
    result = run_offline(case, planner)

    planned = planner.plan.planned(planner.plan.dispatch.blocks["battery"].block.stored)
    np.testing.assert_allclose(10 * result.timeseries["battery.soc"], planned, atol=1e-5)
    moved = np.diff([10 * soc, *planned[11::12]])
    np.testing.assert_allclose([moved[0], *abs(moved[1:])], [first_kwh, *[8] * (2 * days - 1)], atol=1e-5)
