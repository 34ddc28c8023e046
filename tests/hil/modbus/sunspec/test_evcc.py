"""The points that evcc's generic drivers `sunspec-hybrid` and `sunspec-battery-control` use, through pysunspec2."""

import pytest

from tests.hil.modbus.sunspec.conftest import ROOF
from tests.hil.modbus.sunspec.ems import read_points, write_points
from tests.scenarios import BATTERY, LOAD


def mppt_modules(device, point):
    model = device.models[160][0]
    model.read()
    return [getattr(module, point).cvalue for module in model.module]


def test_the_hybrid_driver_finds_the_arrays_in_the_first_batterys_model_160(site):
    barn = {"type": "pv", "peak_kw": 30, "available_kw": 20}
    idle = BATTERY | {"fallback": "idle"}
    plant = site({"roof": ROOF, "barn": barn, "shed": barn, "battery": BATTERY, "spare": idle})
    battery, spare = plant.scan(6), plant.scan(7)
    charge_w = -1000 * plant.read_next("battery.power_kw")
    assert charge_w > 0
    assert mppt_modules(battery, "DCW") == [4000, 40_000, charge_w, 0]
    assert mppt_modules(battery, "DCWH")[:2] == pytest.approx([4000 / 60, 40_000 / 60], abs=2)
    assert mppt_modules(spare, "DCW") == [0, 0, 0, 0]


def test_the_battery_driver_holds_and_releases_the_battery_through_its_reserve(site):
    plant = site({"house": LOAD, "battery": BATTERY})
    battery = plant.scan(3)
    assert read_points(battery, 802, "SoCRsvMin") == 0
    load_kw = plant.read_next("house.power_kw")
    assert read_points(battery, 802, "W") == 1000 * load_kw

    # To hold the battery, evcc writes its present SOC; for normal operation, the user's minimum.
    held_percent = read_points(battery, 802, "SoC") + 0.01
    write_points(battery, 802, SoCRsvMin=held_percent)
    assert plant.read_next("battery.power_kw") == 0
    assert read_points(battery, 802, "SoCRsvMin") == pytest.approx(held_percent)
    write_points(battery, 802, SoCRsvMin=20)
    assert plant.read_next("battery.power_kw") == load_kw
    assert plant.client["battery.soc_reserve"] == pytest.approx(0.2)
    assert not plant.logged("refused_write")
