import math

import numpy as np
import pytest

from gridbed.studies.sizing.reliability.adequacy import AdequacyModel
from gridbed.studies.sizing.reliability.indices import reliability_indices
from gridbed.studies.sizing.schema import ReliabilityParams
from tests.scenarios import BATTERY, LOAD, run

SUN = {"type": "pv", "peak_kw": 4, "available_kw": {"daily": {"00:00": 0, "09:00": 3, "15:00": 0}}}
GENERATOR = {"type": "generator", "rated_kw": 1.5, "fuel_price": 1}
EVENINGS = {"type": "load", "dc_share": 0.4, "power_kw": {"daily": {"00:00": 1, "17:00": 3}}}


def reliability_params(components, **keys):
    rates = {
        name: {"failures_per_year": rate, "repair": repair} for name, (rate, repair) in components.items()
    }
    return ReliabilityParams(components=rates, **{"years": 10} | keys)


def unavailability(failures_per_year, repair_h):
    return repair_h / (8760 / failures_per_year + repair_h)


def test_components_in_series_and_in_parallel():
    params = reliability_params({"grid": (2, "10h"), "diesel": (5, "100h"), "bus": (0.1, "20h")})
    indices = reliability_indices(run({"house": LOAD, "diesel": GENERATOR}), params)

    unavailable = 1 - (1 - unavailability(0.1, 20)) * (1 - unavailability(2, 10) * unavailability(5, 100))
    assert indices["asui"] == pytest.approx(unavailable)
    assert indices["eens_kwh"] == pytest.approx(8760 * unavailable)


def test_a_site_that_cannot_island_loses_everything_with_its_grid():
    indices = reliability_indices(
        run({"house": LOAD, "diesel": GENERATOR}), reliability_params({"grid": (2, "10h")}, islanding=False)
    )
    assert indices["asui"] == pytest.approx(unavailability(2, 10))


@pytest.mark.parametrize("repair_h", [0.5, 4, 30])
def test_a_battery_bridges_the_outages_that_are_shorter_than_its_charge(repair_h):
    params = reliability_params({"grid": (3, f"{repair_h}h")}, years=2000)
    battery = BATTERY | {"capacity_kwh": repair_h * 2.5}
    indices = reliability_indices(run({"house": LOAD, "battery": battery}), params)

    lasts_h = repair_h * 2.5 * (0.5 - 0.1) * 0.95
    expected_kwh = 8760 * unavailability(3, repair_h) * math.exp(-lasts_h / repair_h)
    assert indices["eens_kwh"] == pytest.approx(expected_kwh, rel=2e-3)
    assert (
        abs(indices["sampled_eens_kwh"] - expected_kwh)
        < 3 * indices["sampled_eens_error_kwh"]
        < 0.1 * expected_kwh
    )


def test_a_failed_interlink_or_rectifier_takes_the_dc_share():
    house = {"house": LOAD | {"dc_share": 0.4, "low_voltage_share": 0}}
    for topology, component in (("hybrid", "interlink"), ("ac", "*_rectifier")):
        indices = reliability_indices(
            run(house, {"network.topology": topology}), reliability_params({component: (1, "50h")})
        )
        assert indices["asui"] == pytest.approx(0.4 * unavailability(1, 50))
        assert indices["eens_kwh"] == pytest.approx(0.4 * 8760 * unavailability(1, 50))


@pytest.mark.parametrize("topology", ["ac", "dc", "hybrid"])
def test_an_outage_sheds_what_it_does_in_a_run_of_the_plant(topology):
    devices = {"house": EVENINGS, "roof": SUN, "battery": BATTERY | {"max_discharge_kw": 2}}
    settings = {"controller.type": "rule", "network.topology": topology, "network.losses": "linear"}
    outage = [{"type": "grid_outage", "start": "6h"}]
    model = AdequacyModel(run(devices, settings), islanding=True)

    stored_kwh = model.recorded_kwh([24])
    unserved_kwh = 0.0
    for step in np.arange(24, 96)[:, None]:
        unserved_kwh += (
            0.25 * model.advance(model.system_state({"grid": True}, step), step, stored_kwh, 0.25)[0, 0]
        )
    # The plant books the shortfall at the bus, before the loads' own converters.
    in_the_plant = run(devices, settings | {"faults": outage}).kpis["unserved_kwh"]
    assert 5 < 0.92 * in_the_plant < unserved_kwh <= in_the_plant


@pytest.mark.parametrize("topology", ["ac", pytest.param("hybrid", marks=pytest.mark.slow)])
def test_the_monte_carlo_agrees_with_state_enumeration(topology):
    devices = {"house": EVENINGS, "roof": SUN, "battery": BATTERY, "diesel": GENERATOR}
    settings = {"controller.type": "rule", "network.topology": topology, "network.losses": "physical"}
    components = {"grid": (6, "5h"), "diesel": (4, "30h"), "roof": (1, "40h"), "battery": (1, "24h")}
    params = reliability_params(
        components | {"interlink": (0.5, "10h"), "*_inverter": (0.3, "24h")}, years=1500
    )
    finished = run(devices, settings)
    indices = reliability_indices(finished, params)

    assert abs(indices["eens_kwh"] - indices["sampled_eens_kwh"]) < 3 * indices["sampled_eens_error_kwh"]
    assert abs(indices["asui"] - indices["sampled_asui"]) < 3 * indices["sampled_asui_error"]
    assert 0 < indices["sampled_eens_error_kwh"] < 0.03 * indices["eens_kwh"]
    assert indices["uncounted_probability"] < 1e-8


def test_the_monte_carlo_follows_its_seed():
    finished = run({"house": LOAD})
    first, again, other = (
        reliability_indices(finished, reliability_params({"grid": (3, "4h")}, seed=seed))
        for seed in (1, 1, 2)
    )
    assert first == again
    assert other["sampled_eens_kwh"] != first["sampled_eens_kwh"]
