import time

import pytest

from sim.replay import replay
from sim.runner import RunOptions
from tests.hil.modbus.sunspec.conftest import HOUSE
from tests.hil.modbus.sunspec.ems import point_address, read_points, write_points
from tests.lab import ExceptionResponse, wait_until
from tests.scenarios import BATTERY, LOAD

NIGHT = {"house": LOAD, "battery": BATTERY}
SECONDS = {"time.step": "1s", "controller.interval": "1s", "time.duration": "20s"}


def test_a_pv_limit_acts_once_it_is_enabled(site):
    plant = site()
    roof = plant.scan(3)
    write_points(roof, 123, WMaxLimPct=50)
    assert plant.read_next("roof.power_kw") == 4
    assert not plant.logged("hint")
    write_points(roof, 123, WMaxLimPct=50)
    assert "WMaxLim_Ena" in plant.logged("hint")[0].message
    write_points(roof, 123, WMaxLim_Ena=1)
    assert plant.read_next("roof.power_kw") == 3
    assert read_points(roof, 103, "W", "St") == [3000, 5]
    write_points(roof, 123, Conn=0)
    assert plant.read_next("roof.power_kw") == 0
    write_points(roof, 123, Conn=1, WMaxLim_Ena=0)
    assert plant.read_next("roof.power_kw") == 4


def test_evcc_s_battery_modes(site):
    plant = site()
    battery = plant.scan(4)

    def by_day_and_night():
        powers = []
        for limit_kw in (6, 0):
            plant.client["roof.limit_kw"] = limit_kw
            powers.append(plant.read_next("battery.power_kw"))
        return powers

    assert by_day_and_night() == [-3, 1]
    write_points(battery, 124, StorCtl_Mod=2, OutWRte=0)
    assert by_day_and_night() == [-3, 0]
    write_points(battery, 124, ChaGriSet=1, StorCtl_Mod=2, OutWRte=-40)
    assert by_day_and_night() == [-3, -2]
    write_points(battery, 124, StorCtl_Mod=1, InWRte=0)
    assert by_day_and_night() == [0, 1]
    write_points(battery, 124, StorCtl_Mod=0, OutWRte=100)
    assert by_day_and_night() == [-3, 1]


def test_openems_rewrites_its_limit_at_half_the_revert_time(site):
    plant = site(settings={"time.step": "10s", "controller.interval": "30s"})
    roof = plant.scan(3)
    assert plant.client.read_bytes(40000, 2, unit=3) == b"SunS"
    percent = round(10_000 * 1500 / read_points(roof, 120, "WRtg"))
    write_points(roof, 123, WMaxLimPct_RvrtTms=60, WMaxLim_Ena=1)
    for _ in range(6):
        plant.client.write_words(point_address(roof, 123, "WMaxLimPct"), [percent], unit=3)
        assert plant.read_next("roof.power_kw") == 1.5
    assert not plant.logged("revert")
    assert [plant.read_next("roof.power_kw") for _ in range(2)] == [1.5, 4]


def test_victron_s_five_registers_revert_between_decisions_and_replay(site, tmp_path):
    plant = site(settings={"controller.interval": "15min", "time.duration": "30min"}, out=tmp_path)
    roof = plant.scan(3)
    plant.client.write_words(point_address(roof, 123, "WMaxLimPct"), [2500, 0, 120, 0, 1], unit=3)
    plant.client.advance()
    assert read_points(roof, 123, "WMaxLim_Ena", "WMaxLimPct_RvrtTms") == [0, 120]
    plant.client.advance()
    run = plant.result()
    assert run.timeseries["roof.power_kw"].tolist() == [1.5] * 2 + [4] * 28
    (event,) = plant.logged("revert")
    assert event.time_ns == run.timeseries["time"][2].value
    assert replay(run, RunOptions()).timeseries.equals(run.timeseries)


def test_percentages_with_scale_factor_minus_2(site):
    plant = site(NIGHT)
    battery = plant.scan(3)
    assert read_points(battery, 124, "InOutWRte_SF") == -2
    write_points(battery, 124, StorCtl_Mod=2)
    for raw, percent in ((-10000, -100), (-100, -1)):
        plant.client.write_words(point_address(battery, 124, "OutWRte"), [raw], unit=3)
        assert read_points(battery, 124, "OutWRte") == percent
        assert plant.read_next("battery.power_kw") == pytest.approx(5 * percent / 100)


@pytest.mark.parametrize(
    ("points", "power_kw"),
    [
        ({"OutWRte": 10}, 0.5),
        ({"OutWRte": -50}, -1),
        ({"InWRte": -50}, 2.5),
        ({"OutWRte": -100, "WChaMax": 500}, -0.5),
        ({"OutWRte": -50, "ChaGriSet": 0}, 0),
        ({"OutWRte": -50, "InWRte": 10}, -0.2),
        ({"OutWRte": -50, "InWRte": -50}, 0),
    ],
)
def test_a_rate_is_a_share_of_the_rating_in_the_direction_of_flow(site, points, power_kw):
    plant = site(NIGHT | {"battery": BATTERY | {"max_charge_kw": 2}})
    write_points(plant.scan(3), 124, StorCtl_Mod=3, **points)
    assert plant.read_next("battery.power_kw") == pytest.approx(power_kw)


def test_a_disconnected_battery_is_idle(site):
    plant = site(NIGHT)
    battery = plant.scan(3)
    write_points(battery, 802, SetOp=2)
    assert (plant.read_next("battery.power_kw"), read_points(battery, 802, "State")) == (0, 1)
    write_points(battery, 802, SetOp=1)
    assert (plant.read_next("battery.power_kw"), read_points(battery, 802, "State")) == (1, 3)


@pytest.mark.parametrize(("seconds", "powers"), [(2, [-5, -5, 1, 1]), (0, [-5] * 4)])
def test_a_revert_time_of_2_s_and_of_0(site, seconds, powers):
    plant = site(NIGHT, SECONDS)
    battery = plant.scan(3)
    write_points(battery, 124, InOutWRte_RvrtTms=1, StorCtl_Mod=2, OutWRte=-100)
    write_points(battery, 124, InOutWRte_RvrtTms=seconds)
    assert [plant.read_next("battery.power_kw") for _ in powers] == powers
    assert len(plant.logged("revert")) == bool(seconds)
    assert read_points(battery, 124, "StorCtl_Mod") == (0 if seconds else 2)


def test_a_paced_run_counts_the_revert_time_in_real_seconds(site):
    plant = site(
        settings={"time.duration": "14d", "time.step": "1h", "controller.interval": "1h"},
        speed=36_000,
        wait=True,
    )
    first = point_address(plant.scan(3), 123, "WMaxLimPct")
    started_at = time.monotonic()
    plant.client.write_words(first, [0, 0, 1, 0, 1], unit=3)
    wait_until(lambda: plant.logged("revert"))
    assert time.monotonic() - started_at >= 1
    wait_until(lambda: plant.client["roof.power_kw"] == 4)


def test_a_ramp_is_linear_and_a_repeated_command_does_not_restart_it(site):
    plant = site(settings=SECONDS)
    first = point_address(plant.scan(3), 123, "WMaxLimPct")
    limits = []
    for _ in range(5):
        plant.client.write_words(first, [0, 0, 0, 4, 1], unit=3)
        limits.append(plant.client["roof.limit_kw"])
        plant.client.advance()
    assert limits == [6, 4.5, 3, 1.5, 0]


def test_the_last_write_wins(site):
    plant = site()
    roof = plant.scan(3)
    battery = plant.scan(4)
    write_points(roof, 123, WMaxLimPct_RvrtTms=90, WMaxLimPct=50, WMaxLim_Ena=1)
    write_points(battery, 124, StorCtl_Mod=3, OutWRte=0, InWRte=0)
    plant.client["roof.limit_kw"] = 2
    assert [plant.read_next("roof.power_kw") for _ in range(3)] == [2] * 3
    assert (read_points(roof, 123, "WMaxLim_Ena"), read_points(battery, 124, "StorCtl_Mod")) == (0, 3)
    plant.client["battery.setpoint_kw"] = 4
    assert plant.read_next("battery.power_kw") == 4
    write_points(battery, 124, StorCtl_Mod=2, OutWRte=-60)
    assert plant.read_next("battery.power_kw") == -3
    plant.client["battery.mode"] = 1
    assert plant.read_next("battery.power_kw") == -1


def test_control_writes_feed_the_watchdog_and_its_trip_clears_them(site):
    plant = site(NIGHT, {"modbus.watchdog": "2min"})
    battery = plant.scan(3)
    write_points(battery, 124, StorCtl_Mod=2)
    for _ in range(4):
        write_points(battery, 124, OutWRte=0)
        assert plant.read_next("battery.power_kw") == 0
    assert [plant.read_next("battery.power_kw") for _ in range(2)] == [0, 1]
    assert len(plant.logged("watchdog")) == 1
    assert read_points(battery, 124, "StorCtl_Mod", "OutWRte") == [0, 100]


def test_a_refused_request_changes_nothing(site):
    plant = site(HOUSE | {"battery": BATTERY | {"charge_from_grid": False}})
    devices = {2: plant.scan(2), 3: plant.scan(3), 4: plant.scan(4)}
    refused = [
        (3, 123, "WMaxLimPct", [5000, 0, 0, 0, 2], 3),
        (3, 123, "WMaxLimPct", [10001], 3),
        (3, 123, "WMaxLimPct", [0xFFFF], 3),
        (3, 123, "WMaxLimPct", [5000, 0, 0, 0, 1, 95], 2),
        (3, 123, "OutPFSet", [0x8000], 2),
        (3, 123, "WMaxLimPct_SF", [0], 2),
        (3, 103, "W", [0], 2),
        (4, 124, "OutWRte", [0, 0x8000], 3),
        (4, 124, "StorCtl_Mod", [4], 3),
        (4, 124, "WChaMax", [5001], 3),
        (4, 124, "ChaGriSet", [1], 3),
        (4, 124, "MinRsvPct", [2000], 2),
        (2, 1, "DA", [9], 2),
    ]
    for unit, model, point, words, code in refused:
        first = devices[unit].models[model][0].model_addr
        before = plant.client.read_words(first, 26, unit)
        with pytest.raises(ExceptionResponse, match=f"^{code}$"):
            plant.client.write_words(point_address(devices[unit], model, point), words, unit)
        assert plant.client.read_words(first, 26, unit) == before
    assert len(plant.logged("refused_write")) == len(refused)
    assert (plant.read_next("roof.power_kw"), plant.client["battery.power_kw"]) == (4, -3)


def test_a_block_may_be_written_back_with_its_gaps(site):
    plant = site(NIGHT | {"battery": BATTERY | {"max_charge_kw": 3.33366}})
    first = point_address(plant.scan(3), 124, "WChaMax")
    words = plant.client.read_words(first, 4, unit=3)
    plant.client.write_words(first, [*words[:3], 2], unit=3)
    assert plant.client.read_words(first, 4, unit=3) == [3334, 100, 100, 2]
    plant.client.write_words(first, [3334, 0xFFFF, 0xFFFF, 2], unit=3)
    assert plant.client["battery.charge_limit_kw"] == pytest.approx(3.33366)


def test_a_fixed_setting_may_be_set_to_the_value_that_it_has(site):
    plant = site()
    roof = plant.scan(3)
    write_points(roof, 123, OutPFSet_Ena=0, VArPct_Ena=0)
    assert not plant.logged("refused_write")
    with pytest.raises(ExceptionResponse, match=r"^2$"):
        plant.client.write_words(point_address(roof, 123, "OutPFSet_Ena"), [1], unit=3)


@pytest.mark.parametrize(("mode", "rate"), [(0, "OutWRte"), (1, "OutWRte"), (2, "InWRte"), (3, None)])
def test_a_rate_that_is_repeated_but_not_enabled_gets_one_hint(site, mode, rate):
    plant = site()
    battery = plant.scan(4)
    write_points(battery, 124, OutWRte=40)
    write_points(battery, 124, InWRte=-40)
    write_points(battery, 124, StorCtl_Mod=mode)
    assert not plant.logged("hint")
    for _ in range(2):
        write_points(battery, 124, OutWRte=40, InWRte=-40)
    hints = [event.message.partition(" has no effect")[0] for event in plant.logged("hint")]
    assert hints == ([f"battery: {rate}"] if rate else [])
