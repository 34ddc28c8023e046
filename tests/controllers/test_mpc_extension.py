"""`gridbed.Mpc`: users' constraints and cost terms in the MPC's model."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import gridbed
from controllers.mpc.solver.compiler import ModelChanged
from sim.engine.controller_runner import create_controller
from tests.controllers.cases import daily, load, pv, sunny_day
from tests.scenarios import BATTERY, BUILDING, HEATER, scenario

LOSSLESS = BATTERY | {"charge_efficiency": 1, "discharge_efficiency": 1, "soc_min": 0, "soc_initial": 0}
MPC = {"time.step": "1h", "controller.type": "mpc", "grid.import_price": daily([0.1] * 12 + [0.3])}


def house(changes=None):
    return scenario({"house": load(1.0), "battery": LOSSLESS}, MPC | (changes or {}))


def extended(extend=None, update=None):
    methods = {"extend": extend, "update": update}
    return type("Mine", (gridbed.Mpc,), {k: staticmethod(f) for k, f in methods.items() if f})()


def first_decision(controller, site=None):
    return controller.decide(gridbed.Simulation(site or house({"controller.horizon": "4h"})).reset())


class DailyThroughput(gridbed.Mpc):
    def __init__(self, limit_kwh):
        self.limit_kwh = limit_kwh

    def extend(self, model, variables):
        flows = zip(variables["battery.charge_kw"], variables["battery.discharge_kw"], strict=True)
        kwh = [model.step_h * (charge + discharge) for charge, discharge in flows]
        model.is_today = pyo.Param(model.steps, mutable=True)
        model.left_kwh = pyo.Param(mutable=True)
        model.today_kwh = pyo.Expression(expr=sum(model.is_today[t] * kwh[t] for t in model.steps))
        model.today = pyo.Constraint(expr=model.today_kwh <= model.left_kwh)
        model.tomorrow = pyo.Constraint(expr=sum(kwh) - model.today_kwh <= self.limit_kwh)

    def update(self, model, observation):
        if observation.time.hour == 0:
            self.used_kwh = 0.0
        else:
            self.used_kwh += abs(observation.signals["battery.setpoint_kw"]) * model.step_h
        model.left_kwh = max(self.limit_kwh - self.used_kwh, 0)
        for t in model.steps:
            model.is_today[t] = int(observation.time.hour + t < 24)


def test_a_daily_throughput_limit_gives_the_cost_worked_by_hand():
    """Each day 2 kWh move from 0.1 to 0.3. The battery must end empty, so the limit of 4 kWh is just reached."""
    controller = DailyThroughput(4)
    # The scenario's own type does not matter.
    run = gridbed.run(house({"time.duration": "48h", "controller.type": "rule"}), controller)
    power_kw = run.timeseries["battery.power_kw"].to_numpy().reshape(2, 24)
    assert np.abs(power_kw).sum(axis=1) == pytest.approx([4, 4], abs=1e-5)
    assert run.kpis["cost"] == pytest.approx(2 * (12 * 0.1 + 12 * 0.3 - 2 * 0.2), abs=1e-5)
    assert not run.timeseries["battery.mode"].any()

    # The same object starts afresh in another run.
    simulation = gridbed.Simulation(house())
    observation = simulation.reset()
    while not simulation.done:
        observation = simulation.step(controller.decide(observation))
    assert simulation.finish().timeseries["battery.power_kw"].tolist() == power_kw[0].tolist()


@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_the_first_step_is_that_of_an_lp_written_apart(seed):
    """An import cap that varies, a toll on charging, and a price on the peak of the discharge."""
    rng = np.random.default_rng(seed)
    prices, caps_kw, toll = rng.uniform(0.1, 0.5, 4), rng.uniform(1, 4, 4), rng.uniform(0, 0.05)

    def extend(model, variables):
        imported, discharge = variables["grid.import_kw"], variables["battery.discharge_kw"]
        model.cap_kw = pyo.Param(model.steps, mutable=True)
        model.cap = pyo.Constraint(model.steps, rule=lambda m, t: imported[t] <= m.cap_kw[t])
        model.peak_kw = pyo.Var(within=pyo.NonNegativeReals)
        model.peak = pyo.Constraint(model.steps, rule=lambda m, t: discharge[t] <= m.peak_kw)
        model.toll = pyo.Objective(expr=toll * sum(variables["battery.charge_kw"]))
        model.reward = pyo.Objective(expr=-0.03 * model.peak_kw, sense=pyo.maximize)
        model.empty = pyo.Constraint(expr=variables["battery.stored_kwh"][-1] == np.int64(0))

    def update(model, observation):
        model.cap_kw.store_values(dict(enumerate(caps_kw)))

    site = house({"controller.horizon": "4h", "grid.import_price": daily(prices), "grid.export_price": 0})
    setpoint_kw = first_decision(extended(extend, update), site)["battery.setpoint_kw"]

    # The columns are the charge and the discharge in each step, and the peak. Discharge covers at most the load.
    net = np.hstack([np.eye(4), -np.eye(4), np.zeros((4, 1))])
    stored = np.cumsum(net, axis=0)
    peak = np.hstack([np.zeros((4, 4)), np.eye(4), -np.ones((4, 1))])
    best = linprog(
        [*(prices + toll), *-prices, 0.03],
        np.vstack([net, -stored, peak]),
        [*(caps_kw - 1), *[0] * 8],
        stored[-1:],
        [0],
        [(0, 5)] * 4 + [(0, 1)] * 4 + [(0, None)],
    )
    assert setpoint_kw == pytest.approx(-best.x[0], abs=1e-5)


def test_forecasts_are_terms_too():
    def extend(model, variables):
        power, available = variables["roof.power_kw"], variables["roof.available_kw"]
        model.half = pyo.Constraint(model.steps, rule=lambda _, t: power[t] <= available[t] / 2)

    site = scenario({"roof": pv(daily(sunny_day(4)))}, MPC)
    assert gridbed.run(site, extended(extend)).timeseries["roof.power_kw"].tolist() == pytest.approx(
        sunny_day(2)
    )


def test_the_documented_names_exist_and_no_extension_changes_nothing():
    names = []
    devices = {"battery": BATTERY, "building": BUILDING, "heater": HEATER, "roof": pv(1.0)}
    site = scenario(devices, MPC | {"controller.unmeasured": ["building.mass_temp_c"]})
    writes = first_decision(extended(lambda _, variables: names.extend(variables)), site)
    assert writes == first_decision(gridbed.make_controller(site), site)
    assert set(names) >= {
        *("grid.import_kw", "grid.export_kw", "grid.import_price", "roof.power_kw", "heater.power_kw"),
        *("battery.charge_kw", "battery.discharge_kw", "battery.stored_kwh"),
        *("building.air_temp_c", "building.mass_temp_c", "site.outdoor_temp_c"),
    }


def add(make):
    """Return an `extend` that adds one component as `model.x`, made from the model and the battery's charge."""

    def extend(model, variables):
        model.p = pyo.Param(mutable=True, initialize=1.0)
        model.x = make(model, variables["battery.charge_kw"])

    return extend


def unbounded(model, variables):
    model.x = pyo.Var()
    model.cost = pyo.Objective(expr=model.x)


def both_ways(model, variables):
    model.charge = pyo.Constraint(expr=variables["battery.charge_kw"][0] >= 2)
    model.discharge = pyo.Constraint(expr=variables["battery.discharge_kw"][0] >= 1)


def then(extend, change):
    def both(model, variables):
        extend(model, variables)
        change(model)

    return both


CAP = add(lambda m, c: pyo.Constraint(expr=c[0] <= m.p))
VARIABLE = add(lambda m, c: pyo.Var())


@pytest.mark.parametrize(
    ("extend", "update", "message"),
    [
        (add(lambda m, c: pyo.Constraint(expr=c[0] * c[1] <= 1)), None, "model.x: .* not linear"),
        (add(lambda m, c: pyo.Objective(expr=abs(c[0]))), None, "model.x: .* not linear"),
        (add(lambda m, c: pyo.Objective(expr=c[0] / m.p)), None, "Compute other functions of Params"),
        (add(lambda m, c: pyo.Var(within=pyo.Binary)), None, "model.x is an integer variable"),
        (add(lambda m, c: pyo.BooleanVar()), None, "model.x is a BooleanVar"),
        (add(lambda m, c: pyo.Param(mutable=True)), None, "model.x has no value"),
        (add(lambda m, c: c[0] <= 1), None, "model.x holds a plain relation"),
        (add(lambda m, c: [kw <= 1 for kw in c]), None, "model.x holds a plain relation"),
        (add(lambda m, c: 0.1 * sum(c)), None, "model.x is a plain expression"),
        (add(lambda m, c: pyo.Expression(expr=sum(c))), None, "model.x is an Expression that no"),
        (add(lambda m, c: [pyo.Constraint(expr=c[0] <= 1)]), None, "model.x holds .* not on the model"),
        (add(lambda m, c: {0: pyo.Objective(expr=c[0])}), None, "model.x holds .* not on the model"),
        (then(VARIABLE, lambda m: m.x.fix(1)), None, "model.x is fixed"),
        (then(CAP, lambda m: m.x.deactivate()), None, "model.x is deactivated"),
        (then(CAP, lambda m: m.deactivate()), None, "model is deactivated"),
        (lambda m, v: v["battery.charge_kw"][0].fix(1), None, r"extend\(\) changed battery.charge_kw"),
        (lambda m, v: v["battery.charge_kw"][0].setub(1), None, r"extend\(\) changed battery.charge_kw"),
        (lambda m, v: m.model().grid.power_balance.deactivate(), None, "changed grid.power_balance"),
        (lambda m, v: v["batery.charge_kw"], None, 'Did you mean "battery.charge_kw".*extension.py, line'),
        (lambda m, v: v["house.power_kw"][0].set_value(2), None, "is the MPC's forecast"),
        (lambda m, v: v["battery.charge_kw"][0] <= 1, None, "returned a value"),
        (
            CAP,
            lambda m, _: m.add_component("y", pyo.Constraint(expr=m.x.body <= 0)),
            "added or removed after",
        ),
        (CAP, lambda m, _: m.x.deactivate(), "model.x was changed after"),
        (CAP, lambda m, _: m.x.set_value(m.x.body <= 0), "model.x was changed after"),
        (CAP, lambda m, _: m.x.body.fix(0), "battery.charge_kw was changed after"),
        (CAP, lambda m, _: m.del_component("x"), "x was changed after"),
        (CAP, lambda m, _: setattr(m, "p", pyo.Param(initialize=2)), "p was changed after"),
        (CAP, lambda m, _: m.p.set_value(np.nan), "model.p is nan"),
        (add(lambda m, c: pyo.Constraint(expr=c[0] >= 7)), None, "infeasible.* violates model.x by 2\\."),
        (unbounded, None, "unbounded below"),
        (both_ways, None, "charges and discharges at once"),
    ],
)
def test_a_change_that_cannot_take_effect_is_an_error(extend, update, message):
    with pytest.raises(gridbed.InputError, match=f"^Mine: .*{message}"):
        first_decision(extended(extend, update))


def test_a_constraint_assigned_to_the_controller_is_an_error():
    class Mine(gridbed.Mpc):
        def extend(self, model, variables):
            self.cap = pyo.Constraint(expr=variables["battery.charge_kw"][0] <= 1)

    with pytest.raises(gridbed.InputError, match=r"Mine: self\.cap holds .* not on the model"):
        first_decision(Mine())


def test_helpers_that_a_constraint_uses_may_be_kept_on_the_model(caplog):
    def extend(model, variables):
        model.doubled = [2 * kw for kw in variables["battery.charge_kw"]]
        model.inner = pyo.Expression(model.steps, rule=lambda m, t: m.doubled[t])
        model.outer = pyo.Expression(expr=model.inner[0] + 1)
        model.relation = model.outer == 4
        model.charge = pyo.Constraint(expr=model.relation)

    assert first_decision(extended(extend))["battery.setpoint_kw"] == pytest.approx(-1.5)
    assert not caplog.text


def test_a_subclass_that_adds_nothing_is_warned_of(caplog):
    class Misspelt(gridbed.Mpc):
        def extends(self, model, variables):
            raise AssertionError

    first_decision(gridbed.Mpc())
    assert not caplog.text
    first_decision(Misspelt())
    assert "Misspelt adds no Constraint and no Objective" in caplog.text


def test_an_infeasible_constraint_ends_the_command_plainly(cli, tmp_path):
    (tmp_path / "cap.py").write_text(
        "import gridbed\n"
        "import pyomo.environ as pyo\n"
        "class Cap(gridbed.Mpc):\n"
        "    def extend(self, model, variables):\n"
        "        model.cap = pyo.Constraint(expr=variables['battery.charge_kw'][0] >= 4)\n"
    )
    result = cli(
        "run", "townhouse", "--controller", "cap.py:Cap", "--set", "controller.horizon=1h", "--out", "o"
    )
    assert result.status == 3
    assert "decision 1: Cap: the constraints are infeasible" in result.err
    assert "Traceback" not in result.err


def test_a_constraint_added_to_the_compiled_built_in_model_is_an_error():
    site = house({"controller.horizon": "4h"})
    controller = create_controller(site, print)
    model = controller.dispatch.model
    model.late = pyo.Constraint(expr=model.devices["battery"].charge[0] <= 1)
    with pytest.raises(ModelChanged):
        first_decision(controller, site)
