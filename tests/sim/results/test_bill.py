"""Bills, against hand calculations."""

import pytest

from sim.results.bill import monthly_bill
from tests.controllers.cases import HOURLY, from_file, load, pv
from tests.scenarios import LOAD, run


def run_bill(result):
    return monthly_bill(result.timeseries, result.scenario)


def test_time_of_use_follows_weekday_weekend_and_season():
    winter = {"first_day": "11-01", "last_day": "03-31"}
    price = {
        "daily": {"00:00": 0.10},
        "periods": [
            {"days": "weekdays", "daily": {"07:00": 0.30, "22:00": 0.10}} | winter,
            {"days": "weekend", "daily": {"00:00": 0.05}},
        ],
    }
    # From a summer Friday, over the weekend, to the first Monday of winter.
    settings = {"time.start": "2025-10-31", "time.duration": "4d", "controller.interval": "24h"}
    result = run({"house": LOAD}, settings | {"site.timezone": "Europe/Helsinki", "grid.import_price": price})
    assert dict(run_bill(result)["cost"]) == pytest.approx(
        {"2025-10": 24 * 0.10, "2025-11": 48 * 0.05 + 15 * 0.30 + 9 * 0.10}
    )


def test_spot_prices_take_tax_and_margin(tmp_path):
    spot = from_file(tmp_path, "spot", [100.0, -20.0, 40.0], "EUR/MWh")
    grid = {
        "import_price": spot | {"scale": 1.255, "offset": 0.06},
        "export_price": spot | {"offset": -0.005},
    }
    devices = {"house": LOAD, "roof": pv({"daily": {"00:00": 0.0, "01:00": 3.0}})}
    kpis = run(devices, HOURLY | {"grid": grid, "time.duration": "3h"}).kpis
    assert kpis["import_cost"] == pytest.approx(0.1855)
    assert kpis["export_revenue"] == pytest.approx(2 * -0.025 + 2 * 0.035)
    assert kpis["cost"] == pytest.approx(0.1655)


def test_fixed_and_demand_charges_are_pro_rata_for_each_month():
    # The 9 kW straddle 18:00, so the highest clock hour has 9 kW for a half and 1 kW for a half.
    house = load({"daily": {"00:00": 1.0, "17:30": 9.0, "18:15": 1.0}})
    grid = {"demand_charge_per_kw": 4, "fixed_charge_per_month": 10, "fixed_charge_per_day": 0.5}
    settings = {
        "time.start": "2025-01-31",
        "time.duration": "36h",
        "controller.interval": "12h",
        "grid": grid,
    }
    result = run({"house": house}, settings | {"site.timezone": "Asia/Kolkata"})
    bill = run_bill(result)
    assert list(bill["peak_hour_kw"]) == pytest.approx([5, 1])
    assert list(bill["demand_charge"]) == pytest.approx([4 * 5 / 31, 4 * 1 / 56])
    assert list(bill["fixed_charge"]) == pytest.approx([10 / 31 + 0.5, 10 / 56 + 0.25])
    assert result.kpis["cost"] == pytest.approx(30 / 31 + 14 / 56 + 0.75)
    assert result.kpis["peak_import_kw"] == 9


@pytest.mark.parametrize("step", ["20min", "1h", "2h"])
def test_export_does_not_offset_the_peak_and_the_step_does_not_change_it(step):
    house = load({"daily": {"00:00": -3.0, "02:00": 2.0}})
    settings = {"time.step": step, "time.duration": "4h", "grid.demand_charge_per_kw": 31 * 6}
    assert run({"house": house}, settings).kpis["demand_charge"] == pytest.approx(2)


def test_the_last_hour_of_a_long_run_is_billed():
    # Beyond 104 days, a float no longer resolves a nanosecond. The last hour is all of May's bill.
    time = {"start": "2025-01-01 01:00", "duration": "120d", "step": "24h"}
    result = run({"house": LOAD}, {"time": time, "site.timezone": "UTC", "controller.interval": "24h"})
    assert run_bill(result).loc["2025-05", ["peak_hour_kw", "cost"]].tolist() == pytest.approx([1, 0.2])
    assert result.kpis["cost"] == pytest.approx(120 * 24 * 0.2)


def test_an_interrupted_run_is_billed_for_its_completed_steps():
    result = run({"house": LOAD}, HOURLY | {"grid.fixed_charge_per_day": 2})
    assert monthly_bill(result.timeseries[:6], result.scenario)["cost"].sum() == pytest.approx(6 * 0.2 + 0.5)
    assert monthly_bill(result.timeseries[:0], result.scenario).empty
