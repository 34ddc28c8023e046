"""PMV and PPD, and the plan's trade-off between them and cost."""

import json
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

from plant_models.thermal.comfort import Comfort, ComfortParams
from sim.errors import InputError
from sim.runner import run_offline
from tests.scenarios import BUILDING, HEATER, run, scenario

pytestmark = [
    # The library compiles itself for most of a minute when it is first imported.
    pytest.mark.slow,
    pytest.mark.skipif(not find_spec("pythermalcomfort"), reason="the comfort extra is not installed"),
]


def test_the_cases_of_iso_7730(real_data):
    reference = json.loads((real_data / "validation" / "pmv_ppd_reference.json").read_text(encoding="utf-8"))
    cases = [case for case in reference["data"] if case.get("source", "").startswith("ISO 7730")]
    assert len(cases) == 12
    for case in cases:
        inputs = case["inputs"]
        keys = {
            "clothing_clo": "clo",
            "activity_met": "met",
            "humidity_percent": "rh",
            "air_speed_m_per_s": "vr",
        }
        # So heavy that it keeps its temperatures.
        building = BUILDING | {"c_air_kwh_per_k": 1e9, "c_mass_kwh_per_k": 1e9}
        building |= {"air_temp_initial_c": inputs["tdb"], "mass_temp_initial_c": inputs["tr"]}
        building |= {"comfort": {key: inputs[name] for key, name in keys.items()}}
        kpis = run({"building": building}, {"time.duration": "15min"}).kpis
        assert kpis["mean_pmv"] == pytest.approx(case["outputs"]["pmv"], abs=reference["tolerance"]["pmv"])
        assert kpis["mean_ppd"] == pytest.approx(case["outputs"]["ppd"], abs=reference["tolerance"]["ppd"])


def fanger_pmv(air_c, radiant_c, speed, humidity_percent, met, clo):
    """PMV from the heat balance of ISO 7730, clause 4.1, with a root finder for the clothing's temperature."""
    metabolism = 58.15 * met
    insulation = 0.155 * clo
    area_factor = 1 + 1.29 * insulation if insulation <= 0.078 else 1.05 + 0.645 * insulation
    vapour_pa = 10 * humidity_percent * np.exp(16.6536 - 4030.183 / (air_c + 235))

    def dry_loss(clothing_c):
        convection = max(2.38 * abs(clothing_c - air_c) ** 0.25, 12.1 * speed**0.5)
        radiation = 3.96e-8 * ((clothing_c + 273) ** 4 - (radiant_c + 273) ** 4)
        return area_factor * (radiation + convection * (clothing_c - air_c))

    clothing_c = brentq(lambda t: 35.7 - 0.028 * metabolism - insulation * dry_loss(t) - t, 0, 50)
    skin_loss = 3.05e-3 * (5733 - 6.99 * metabolism - vapour_pa) + 0.42 * (metabolism - 58.15)
    breath_loss = 1.7e-5 * metabolism * (5867 - vapour_pa) + 0.0014 * metabolism * (34 - air_c)
    load = metabolism - skin_loss - breath_loss - dry_loss(clothing_c)
    return (0.303 * np.exp(-0.036 * metabolism) + 0.028) * load


@pytest.mark.parametrize(
    ("air_c", "radiant_c", "speed", "humidity_percent", "met", "clo"),
    [(20, 18, 0.1, 35, 1.1, 1.1), (26, 28, 0.25, 65, 1.2, 0.45), (18, 21, 0.15, 50, 1.7, 0.9)],
)
def test_pmv_and_ppd_follow_the_equations_of_iso_7730(air_c, radiant_c, speed, humidity_percent, met, clo):
    building = BUILDING | {"c_air_kwh_per_k": 1e9, "c_mass_kwh_per_k": 1e9}
    building |= {"air_temp_initial_c": air_c, "mass_temp_initial_c": radiant_c}
    building["comfort"] = {
        "clothing_clo": clo,
        "activity_met": met,
        "humidity_percent": humidity_percent,
        "air_speed_m_per_s": speed,
    }
    kpis = run({"building": building}, {"time.duration": "15min"}).kpis
    pmv = fanger_pmv(air_c, radiant_c, speed, humidity_percent, met, clo)
    assert kpis["mean_pmv"] == pytest.approx(pmv, abs=0.02)
    assert kpis["mean_ppd"] == pytest.approx(100 - 95 * np.exp(-0.03353 * pmv**4 - 0.2179 * pmv**2), abs=0.5)


@pytest.mark.parametrize("clothing_clo", [0.5, 1.0])
def test_the_linear_model_is_close_where_people_are_comfortable(clothing_clo):
    air_c = np.linspace(14, 32, 400)
    (pmv, ppd), (linear_pmv, linear_ppd) = (
        Comfort(ComfortParams(clothing_clo=clothing_clo, model=model)).pmv_ppd(air_c, air_c - 1)
        for model in ("iso7730", "linear")
    )
    near = np.abs(pmv) <= 1
    assert np.abs(linear_pmv - pmv)[near].max() < 0.03
    assert np.abs(linear_ppd - ppd)[near].max() < 1.3


def test_a_frozen_house_has_the_same_pmv_at_any_block_size():
    cold = {
        "site.outdoor_temp_c": -60,
        "time.duration": "20d",
        "time.step": "12h",
        "controller.interval": "4d",
    }
    case = scenario({"building": BUILDING | {"comfort": {}}}, cold | {"controller.horizon": "4d"})
    in_blocks = run_offline(case)
    assert in_blocks.kpis["worst_ppd"] == pytest.approx(100)
    assert np.isfinite(in_blocks.timeseries["building.pmv"]).all()
    assert in_blocks.timeseries.equals(run_offline(case, block_steps=1).timeseries)


@pytest.mark.parametrize("cost_per_ppd_h", [0.012, 0.1])
def test_the_plan_settles_at_the_optimal_temperature(cost_per_ppd_h):
    comfort = {"cost_per_ppd_h": cost_per_ppd_h}
    devices = {"building": BUILDING | {"comfort_min_c": 10, "comfort": comfort}, "heater": HEATER}
    table = run(devices, {"controller.type": "plan", "time.step": "2h", "time.duration": "6d"}).timeseries

    def cost_per_h(air_c):
        mass_c = (1.2 * air_c - 0.07 * 5) / 1.27
        ppd = Comfort(ComfortParams()).pmv_ppd(np.array([air_c]), np.array([mass_c]))[1][0]
        return 0.2 * (0.06 * (air_c + 5) + 0.07 * (mass_c + 5)) + cost_per_ppd_h * ppd

    best_c = minimize_scalar(cost_per_h, bounds=(16, 24)).x
    assert table["building.air_temp_c"][30:40].mean() == pytest.approx(best_c, abs=0.3)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pythermalcomfort", None)
    with pytest.raises(InputError, match=r'pip install "\.\[comfort\]"'):
        scenario({"building": BUILDING | {"comfort": {}}})


@pytest.mark.slow
def test_the_extra_is_imported_only_for_comfort():
    code = "import sys, gridbed; gridbed.run(gridbed.load('solar-tank')); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "pythermalcomfort" not in modules.split()
