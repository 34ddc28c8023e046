"""Random heat systems, under every controller."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sim.runner import run_offline
from tests.controllers.cases import daily
from tests.heat import COLLECTOR, DEMAND, DISTRICT, EXCHANGER, PUMP, TANK, TANK_HEATER
from tests.scenarios import BUILDING, scenario

SINKS = ("tank", "second", "building", "tap")


def random_site(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def profile(low, high):
        return daily(random.uniform(low, high, 6))

    def tank():
        sizes = {"capacity_kwh": pick(0, 0.5, 10), "loss_per_h": pick(0, 0.2)}
        return TANK | sizes | {"soc_initial": pick(0, 0.4, 1), "soc_min": pick(0, 0.3, 1)}

    pumped = pick(*SINKS)
    devices = {
        "tank": tank(),
        "second": tank(),
        "building": BUILDING | {"air_temp_initial_c": pick(15, 20, 28)},
        "tap": DEMAND | {"store": pick("tank", "second", None), "heat_kw": profile(-1, 9)},
        "pipe": EXCHANGER | {"heats": "second", "max_heat_kw": pick(0, 3, 20)},
        "radiators": EXCHANGER | {"store": pick("tank", "second"), "heats": pick("building", "tap")},
        "heater": TANK_HEATER | {"heats": pick(*SINKS), "max_power_kw": pick(0, 2, 9)},
        "pump": PUMP | {"heats": pumped, "min_power_kw": pick(0, 0.7, 2), "can_cool": pumped == "building"},
        "city": DISTRICT | {"heats": pick(*SINKS), "max_heat_kw": pick(0, 3), "price": profile(0, 0.2)},
        "sun": COLLECTOR | {"heats": pick(*SINKS), "irradiance_w_per_m2": profile(0, 1100)},
    }
    if seed % 2:
        devices["tank"] |= {"layers": pick(2, 5)}
        devices["attic"] = BUILDING | {"neighbours": [{"building": "building", "h_w_per_k": pick(0, 2000)}]}
        devices["building"] |= {"thermostat": pick("ideal", "pi", "on-off")}
        devices["pump"] |= {
            "heats": random.permutation(["building", pick("tank", "second", "tap")]).tolist(),
            "min_on_time": pick(None, "40min"),
            "emitter_time_constant": pick(None, "20min"),
        }
    faults = [
        {"type": "actuator_lag", "device": "pump", "time_constant": "10min"},
        {"type": "actuator_derate", "device": "heater", "share": 0.3, "start": "1h"},
    ]
    changes = {
        "time.duration": "4h",
        "controller": {"interval": "1h", "horizon": "3h", "forecast": pick("perfect", "noisy")},
        "controller.type": pick("mpc", "plan", "gvna", "rule"),
        "grid.import_price": profile(-0.1, 0.5),
        "site.outdoor_temp_c": profile(-30, 35),
        "faults": faults[: pick(0, 0, 2)],
    }
    return scenario({name: devices[name] for name in random.permutation(list(devices)).tolist()}, changes)


def balances_at_any_block_size(seed):
    case = random_site(seed)
    result = run_offline(case)
    table = result.timeseries
    heat = case.plant.heat
    assert "solver_fallback" not in set(result.events["kind"])
    assert table.equals(run_offline(case, block_steps=1).timeseries)
    assert np.isfinite(table.drop(columns="time").to_numpy()).all()

    def heat_kw(name):
        return table[f"{name}.power_kw" if name == "heater" else f"{name}.heat_kw"]

    def received_kw(sink):
        sources = [name for name in heat.sources_by_sink[sink] if name != sink]
        return sum(table.get(f"{name}.{sink}_heat_kw", heat_kw(name)) for name in sources)

    assert table["pump.power_kw"].max() <= PUMP["max_power_kw"] + 1e-9
    if len(layers_c := table.filter(like="tank.layer_").to_numpy().T):
        assert np.abs(layers_c.mean(axis=0) - (40 + 30 * table["tank.soc"])).max() < 1e-9
        assert np.diff(layers_c, axis=0).max() < 1e-9
        assert 40 <= layers_c.min() <= layers_c.max() < 70 + 1e-9

    tapped_kw = table["tap.heat_kw"] - received_kw("tap")
    needed_kw = np.maximum(case.inputs.plant["tap.heat_kw"].means(case.timeline.step_edges()), 0)
    assert np.abs(table["tap.heat_kw"] + table["tap.unmet_heat_kw"] - needed_kw).max() < 1e-9
    assert tapped_kw.min() > -1e-9
    assert heat.sources["tap"].store or tapped_kw.max() < 1e-9
    for name in ("tank", "second"):
        store = case.plant.devices[name].params
        soc = table[f"{name}.soc"]
        drawn_kw = sum(
            tapped_kw if n == "tap" else heat_kw(n) for n, s in heat.sources.items() if s.store == name
        )
        gained_kwh = np.diff(soc, prepend=store.soc_initial) * store.capacity_kwh
        net_kw = received_kw(name) - drawn_kw - table[f"{name}.standing_loss_kw"]
        assert np.abs(gained_kwh - net_kw / 4).max() < 1e-9
        assert soc.between(0, 1).all()


@pytest.mark.parametrize("examples", [3, pytest.param(100, marks=pytest.mark.slow)])
def test_a_random_heat_system(examples):
    settings(max_examples=examples)(given(st.integers(0, 10**6))(balances_at_any_block_size))()
