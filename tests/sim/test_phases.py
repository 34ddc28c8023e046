"""Phases and fuses, against hand calculations. A 25 A fuse carries 5.75 kW at 230 V."""

import numpy as np
import pytest

from gridbed.studies.site_limits import site_limit_checks
from sim.errors import InputError
from tests.controllers.cases import HOURLY, daily, load, pv
from tests.scenarios import BATTERY, LOAD, run, scenario

POWERS = [f"grid.l{phase}_power_kw" for phase in (1, 2, 3)]
CURRENTS = [f"grid.l{phase}_current_a" for phase in (1, 2, 3)]
FUSED = HOURLY | {"grid.fuse_a": 25}
UNBALANCED = {
    "house": load(3.0),
    "sauna": load(6.0) | {"phases": ["L1"]},
    "roof": pv(5.0) | {"phases": ["L2", "L3"]},
}


def test_each_phase_carries_its_devices():
    result = run(UNBALANCED, FUSED | {"grid.excess_cost_per_kwh": 2})
    first = result.timeseries.iloc[0]
    assert list(first[POWERS]) == pytest.approx([7, -1.5, -1.5])
    assert list(first[CURRENTS]) == pytest.approx([7000 / 230, 1500 / 230, 1500 / 230])
    assert result.kpis["limit_excess_kwh"] == pytest.approx(24 * 1.25)
    assert result.kpis["excess_cost"] == pytest.approx(60)
    assert "limit_excess_kwh" in [check["kpi"] for check in site_limit_checks(result.scenario)]


@pytest.mark.parametrize("topology", ["ac", "hybrid", "dc"])
def test_the_phases_add_up_to_the_meter_with_losses_and_in_an_outage(topology):
    keys = {"network": {"topology": topology}, "faults": [{"type": "grid_outage", "start": "22:00"}]}
    table = run(UNBALANCED, HOURLY | keys).timeseries
    assert np.allclose(table[POWERS].sum(axis=1), table["grid.power_kw"])
    assert not table[CURRENTS].iloc[-1].any()
    # Behind a DC bus, the grid converter spreads the load.
    assert (np.ptp(table[POWERS].iloc[0]) == 0) == (topology == "dc")


def test_energy_beyond_a_limit_and_the_fuses_counts_once():
    kpis = run({"house": load(20.0)}, FUSED | {"grid.import_limit_kw": 17}).kpis
    assert kpis["limit_excess_kwh"] == pytest.approx(24 * 3)


@pytest.mark.parametrize("controller", ["mpc", "plan"])
@pytest.mark.parametrize(("phase", "charge_kw"), [("L1", 0.75), ("L2", 4.75)])
def test_optimisers_charge_only_as_fast_as_the_phase_allows(controller, phase, charge_kw):
    devices = {
        "house": load(3.0),
        "sauna": load(4.0) | {"phases": ["L1"]},
        "battery": BATTERY | {"soc_initial": 0.1, "phases": [phase]},
    }
    result = run(devices, FUSED | {"grid.import_price": daily([0.01, 0.5]), "controller.type": controller})
    assert result.timeseries["battery.power_kw"][0] == pytest.approx(-charge_kw, abs=1e-5)
    assert result.kpis["limit_excess_kwh"] < 1e-5


def test_the_mpc_curtails_an_array_that_would_overload_its_phase():
    result = run(
        {"roof": pv(8.0, 8) | {"phases": ["L3"]}}, FUSED | {"controller.type": "mpc", "time.duration": "2h"}
    )
    assert list(result.timeseries["grid.l3_current_a"]) == pytest.approx([25, 25])


def test_a_site_that_names_no_phase_has_no_such_signals():
    assert POWERS[0] not in scenario({"house": LOAD}).plant.signals


@pytest.mark.parametrize("phases", [[], ["L1", "L1"], ["L4"], "L1"])
def test_wrong_phases_are_refused(phases):
    with pytest.raises(InputError, match=r"devices\.house\.phases"):
        scenario({"house": LOAD | {"phases": phases}})
