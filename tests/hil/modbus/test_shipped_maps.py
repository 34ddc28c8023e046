"""The shipped maps, driven by the requests that evcc's drivers make. evcc itself is not run.

The addresses, functions and scales here come from evcc's templates and drivers, not from the maps.
"""

import struct
from contextlib import contextmanager

import pytest
from pytest import approx

from gridbed.report.live.follower import Follower
from gridbed.report.live.view import page_state
from sim.errors import InputError
from sim.registers.map_values import displayed_values
from sim.replay import replay
from sim.results.reader import open_run
from sim.runner import RunOptions, run_offline
from tests.lab import ExceptionResponse, control, manually_paced, served
from tests.scenarios import BATTERY, BUILDING, LOAD, scenario

HOLDING = 3
INPUT = 4
STORE = BATTERY | {"capacity_kwh": 40, "fallback": "auto"}
CAR = {"type": "ev", "capacity_kwh": 60, "max_charge_kw": 22, "soc_initial": 0.3}
PUMP = {"type": "heat_pump", "heats": "home", "source": "air", "max_power_kw": 3, "fallback": "auto"}
# A deficit of 2 kW and a surplus of 3 kW take turns, so that each mode meets both.
SUN = {"daily": {f"{n // 4:02}:{n % 4 * 15:02}": 5.0 * (n % 2) for n in range(96)}}
HYBRID_SITE = {
    "flat": LOAD | {"power_kw": 2.0},
    "east": {"type": "pv", "peak_kw": 6, "available_kw": SUN},
    "cellar": STORE,
}


class Driver:
    """One of evcc's Modbus connections: a unit, and a word order."""

    def __init__(self, client, unit, low_word_first=False):
        self.client = client
        self.unit = unit
        self.low_word_first = low_word_first

    def read(self, function, address, layout):
        words = self.client.read_words(address, struct.calcsize(f">{layout}") // 2, self.unit, function)
        if self.low_word_first and layout in "iI":
            words.reverse()
        values = struct.unpack(f">{layout}", struct.pack(f">{len(words)}H", *words))
        return values if len(values) > 1 else values[0]

    def write_single(self, address, word):
        self.client.request(struct.pack(">BHH", 6, address, word), self.unit)

    def write_multiple(self, address, layout, value):
        self.client.write_bytes(address, struct.pack(f">{layout}", value), self.unit)

    def write_coil(self, address, is_on):
        self.client.request(struct.pack(">BHH", 5, address, 0xFF00 * is_on), self.unit)


@contextmanager
def driven(devices, maps, unit=1, settings=None, low_word_first=False):
    with served(scenario(devices, {"modbus.map": maps} | (settings or {}))) as plant:
        yield Driver(plant.client, unit, low_word_first), plant


def sungrow_battery_w(driver):
    block = driver.client.read_words(13000, 47, driver.unit, INPUT)
    is_charging = block[0] & 2
    return -block[21] if is_charging else block[21]


def sungrow_grid_w(driver):
    return -driver.read(INPUT, 13009, "i")


# By mode: the writes in order, and the battery's power in W at the deficit and at the surplus.
SUNGROW_MODES = {
    "hold": ([(13049, 0), (13050, 0xCC), (33046, 500), (33047, 1)], [10, -3000]),
    "charge": ([(13049, 2), (13050, 0xAA), (33046, 500), (33047, 500), (13051, 4000)], [-4000, -4000]),
    "hold charge": ([(13049, 0), (13050, 0xCC), (33046, 1), (33047, 500)], [2000, -10]),
    "forced discharge, which evcc does not use": ([(13051, 1500), (13050, 0xBB), (13049, 2)], [1500, 1500]),
    "a forced power above the limit": ([(33047, 100)], [1000, 1000]),
    "forced stop": ([(13050, 0xCC)], [0, 0]),
    "normal": ([(13050, 0xCC), (13049, 0), (33046, 500), (33047, 500)], [2000, -3000]),
}


def test_sungrow_makes_one_command_of_a_mode_a_direction_and_a_power():
    with driven(HYBRID_SITE, "sungrow-sh", low_word_first=True) as (sungrow, plant):
        assert [sungrow.read(INPUT, address, "H") for address in (5000, 5627, 5638)] == [60, 50, 4000]
        for mode, (writes, expected_w) in SUNGROW_MODES.items():
            for address, word in writes:
                sungrow.write_single(address, word)
                assert sungrow.read(HOLDING, address, "H") == word
            for battery_w, pv_w in zip(expected_w, (0, 5000), strict=True):
                plant.client.advance()
                assert sungrow_battery_w(sungrow) == battery_w, mode
                assert sungrow.read(INPUT, 5016, "I") == pv_w
                assert sungrow_grid_w(sungrow) == 2000 - pv_w - battery_w
                assert sungrow.read(INPUT, 13007, "i") == 2000
        assert sungrow.read(INPUT, 13022, "h") == round(1000 * plant.client["cellar.soc"])
        assert sungrow.read(INPUT, 13002, "I") == approx(10 * 5 / 4 * len(SUNGROW_MODES), abs=0.5)
        assert sungrow.read(INPUT, 5018, "3H") == (2300, 2300, 2300)
        assert plant.events == []
        with pytest.raises(ExceptionResponse, match="3"):
            sungrow.write_single(13050, 0xAB)


@pytest.mark.parametrize(
    ("address", "word"), [(13058, 490), (13099, 49)], ids=["minimum SOC", "backup reserve"]
)
def test_sungrow_stops_discharge_at_a_written_reserve(address, word):
    with driven({"flat": LOAD, "cellar": STORE}, "sungrow-sh") as (sungrow, plant):
        sungrow.write_single(address, word)
        for _ in range(3):
            plant.client.advance()
        assert (plant.client["cellar.soc"], sungrow_battery_w(sungrow)) == (approx(0.49), 0)


def sma_bms_writes(mode, min_charge_w, max_charge_w, max_discharge_w):
    values = (mode, min_charge_w, max_charge_w, 0, max_discharge_w, 0)
    return list(zip((40236, 40793, 40795, 40797, 40799, 40801), values, strict=True))


SMA_MODES = {
    "hold": (sma_bms_writes(2424, 0, 5000, 0), [0, -3000]),
    "charge": (sma_bms_writes(2289, 4000, 4000, 0), [-4000, -4000]),
    "hold charge": (sma_bms_writes(2424, 0, 0, 5000), [2000, 0]),
    "separate limits": (sma_bms_writes(2424, 0, 1200, 700), [700, -1200]),
    "normal": (sma_bms_writes(2424, 0, 5000, 5000), [2000, -3000]),
    "setpoints: hold": ([(41467, 0), (41469, -5000)], [0, -3000]),
    "setpoints: charge": ([(41469, -4000), (41467, -4000)], [-4000, -4000]),
    "setpoints: hold charge": ([(41467, 5000), (41469, 0)], [2000, 0]),
    "setpoints: normal": ([(41467, 5000), (41469, -5000)], [2000, -3000]),
    "older template: hold": ([(44039, 0)], [0, -3000]),
    "older template: charge": ([(44039, -10000)], [-5000, -5000]),
    "older template: normal": ([(44039, 10000)], [2000, -3000]),
    "a fixed setpoint, which evcc does not use": ([(40151, 802), (40149, 900)], [900, 900]),
}


def test_sma_keeps_separate_limits_and_splits_import_from_export():
    with driven(HYBRID_SITE, "sma-hybrid", unit=3) as (sma, plant):
        for mode, (writes, expected_w) in SMA_MODES.items():
            for address, value in writes:
                sma.write_multiple(address, "i", value)
            for battery_w, pv_w in zip(expected_w, (0, 5000), strict=True):
                plant.client.advance()
                grid_w = 2000 - pv_w - battery_w
                assert sma.read(INPUT, 31393, "2I") == (max(-battery_w, 0), max(battery_w, 0)), mode
                assert sma.read(INPUT, 30865, "2i") == (max(grid_w, 0), max(-grid_w, 0)), mode
        amps, _, _, _, volts = sma.read(HOLDING, 30843, "5i")
        assert amps / 1000 * volts / 100 == approx(900, abs=1)
        assert sum(sma.read(HOLDING, address, "i") for address in (30773, 30961, 30967)) == 5000
        assert sma.read(INPUT, 31259, "6I") == (1300, 1300, 1300, 0, 0, 0)
        assert sma.read(INPUT, 31435, "3i") == (round(1300 / 0.230),) * 3
        assert sma.read(HOLDING, 30513, "Q") == 5000 / 4 * len(SMA_MODES)
        assert sma.read(HOLDING, 30845, "I") == round(100 * plant.client["cellar.soc"])


@pytest.mark.parametrize(
    ("phases", "powers_w"), [(None, (300, 300, 300)), (["L2"], (-700, 2300, -700))], ids=["balanced", "on L2"]
)
def test_sdm630_has_volts_amps_and_power_for_each_phase(phases, powers_w):
    oven = LOAD | {"power_kw": 3.0} | ({"phases": phases} if phases else {})
    devices = {"oven": oven, "roof": {"type": "pv", "peak_kw": 6, "available_kw": 2.1}}
    with driven(devices, ["sdm630", "sdm630:meter=roof"]) as (meter, plant):
        plant.client.advance()
        assert meter.read(INPUT, 0, "3f") == (230, 230, 230)
        assert meter.read(INPUT, 6, "3f") == approx([abs(power_w) / 230 for power_w in powers_w], rel=1e-5)
        assert meter.read(INPUT, 0x0C, "3f") == approx(powers_w, rel=1e-5)
        assert meter.read(INPUT, 0x34, "f") == approx(900)
        assert meter.read(INPUT, 0x48, "2f") == approx((0.225, 0))
        assert meter.read(INPUT, 0x156, "f") == approx(0.225)
        assert Driver(plant.client, 2).read(INPUT, 0x34, "f") == approx(2100)


def alfen_status(driver):
    return driver.read(HOLDING, 1201, "10s").strip(b"\0 ").decode()


def test_alfen_has_a_status_a_current_and_a_phase_switch():
    car = CAR | {"plugged_in": {"daily": {"00:00": 0, "00:15": 1}}}
    with driven({"zoe": car}, ["alfen-eve", "sdm630"]) as (alfen, plant):
        meter = Driver(plant.client, 2)
        assert alfen.read(HOLDING, 306, "3f") == (230, 230, 230)
        assert (alfen_status(alfen), alfen.read(HOLDING, 1215, "H")) == ("A", 3)
        plant.client.advance()
        assert (alfen_status(alfen), alfen.read(HOLDING, 1210, "f")) == ("B1", 0)

        alfen.write_multiple(1210, "f", 10.5)
        assert (alfen_status(alfen), alfen.read(HOLDING, 1210, "f")) == ("B2", 10.5)
        plant.client.advance()
        assert (alfen_status(alfen), alfen.read(HOLDING, 344, "f")) == ("C2", approx(3 * 230 * 10.5))

        alfen.write_single(1215, 1)
        assert alfen.read(HOLDING, 320, "3f") == approx([10.5] * 3)
        plant.client.advance()
        assert alfen.read(HOLDING, 344, "f") == approx(230 * 10.5)
        assert alfen.read(HOLDING, 320, "3f") == approx([10.5, 0, 0])
        assert meter.read(INPUT, 6, "3f") == approx([10.5, 0, 0], abs=1e-4)
        assert alfen.read(HOLDING, 374, "d") == approx(4 * 230 * 10.5 / 4)

        for current_a in (5.9, 0):
            alfen.write_multiple(1210, "f", current_a)
            plant.client.advance()
            assert (alfen_status(alfen), plant.client["zoe.power_kw"]) == ("B1", 0)
        with pytest.raises(ExceptionResponse, match="3"):
            alfen.write_single(1215, 2)


def test_a_single_phase_car_draws_its_current_on_one_phase():
    with driven({"leaf": CAR | {"phases": ["L3"]}}, "alfen-eve") as (alfen, plant):
        alfen.write_multiple(1210, "f", 6)
        plant.client.advance()
        assert alfen.read(HOLDING, 320, "3f") == approx([0, 0, 6])


@pytest.mark.parametrize("contacts", ["relays on coils", "Stiebel Eltron's registers"])
def test_sg_ready_is_two_contacts(contacts):
    home = BUILDING | {"comfort_min_c": 20, "comfort_max_c": 22, "air_temp_initial_c": 20}
    with driven({"home": home, "pump": PUMP}, "sg-ready", settings={"controller.interval": "2h"}) as (
        hp,
        plant,
    ):

        def run_in(block, boost):
            """Return the SG-Ready state, the room's temperature and the power after two hours."""
            if contacts == "relays on coils":
                hp.write_coil(0, block)
                hp.write_coil(1, boost)
            else:
                hp.write_single(4001, boost)
                hp.write_single(4002, block)
            assert plant.client.request(struct.pack(">BHH", 1, 0, 2)) == bytes([1, 1, block + 2 * boost])
            plant.client.advance()
            return hp.read(INPUT, 5000, "H"), plant.client["home.air_temp_c"], plant.client["pump.power_kw"]

        assert run_in(block=0, boost=0)[:2] == (2, approx(20))
        assert run_in(block=0, boost=1)[:2] == (3, approx(22))
        assert run_in(block=1, boost=1)[::2] == (4, 3)
        assert plant.client.request(struct.pack(">BHH", 2, 0, 1)) == b"\2\1\1"
        assert run_in(block=1, boost=0)[::2] == (1, 0)
        assert plant.client.request(struct.pack(">BHH", 2, 0, 1)) == b"\2\1\0"
        assert hp.read(INPUT, 521, "h") == -0x8000


@pytest.mark.parametrize("thermostat", ["pi", "on-off"])
def test_a_boost_ends_at_the_upper_limit_with_any_thermostat(thermostat):
    home = BUILDING | {"comfort_min_c": 20, "comfort_max_c": 22, "thermostat": thermostat}
    timing = {"time.step": "1min", "time.duration": "3h", "controller.interval": "3h"}
    with driven({"home": home, "pump": PUMP}, "sg-ready", settings=timing) as (hp, plant):
        hp.write_coil(1, True)
        plant.client.advance()
        assert plant.result().timeseries["home.air_temp_c"][-60:].to_numpy() == approx(22, abs=0.3)


EVERYTHING = HYBRID_SITE | {"zoe": CAR, "home": BUILDING, "pump": PUMP}
ALL_MAPS = ["sdm630", "sungrow-sh", "sma-hybrid", "alfen-eve:unit=9", "sg-ready", "plc16"]


def units_of(case):
    return list(dict.fromkeys(register.unit_id for register in case.user_map.registers))


def test_each_map_gets_a_unit_of_its_own():
    assert units_of(scenario(EVERYTHING, {"modbus.map": ALL_MAPS})) == [1, 2, 3, 9, 4, 5]
    beside_sunspec = scenario(EVERYTHING, {"modbus.map": ALL_MAPS[:3], "modbus.sunspec": True})
    assert units_of(beside_sunspec) == [1, 5, 6]
    assert "sma-hybrid is on unit 6" in beside_sunspec.provenance.warnings[1]


def test_lock_step_over_all_maps_equals_the_offline_run():
    case = scenario(EVERYTHING, {"modbus.map": ALL_MAPS, "controller.type": "rule", "time.duration": "1h"})
    with served(case) as plant:
        control(case, plant.server.endpoint)
        assert plant.result().timeseries.equals(run_offline(case).timeseries)


def test_a_paced_run_keeps_its_maps_and_replays(tmp_path, monkeypatch):
    case = scenario(EVERYTHING, {"modbus.map": ALL_MAPS, "time.duration": "1h"})
    with manually_paced(case, monkeypatch, tmp_path) as plant:
        for address, word in SUNGROW_MODES["charge"][0]:
            Driver(plant.client, 2).write_single(address, word)
        plant.tick()
        Driver(plant.client, 9).write_multiple(1210, "f", 7)
        Driver(plant.client, 4).write_coil(1, True)
        plant.tick(3)
        plant.result()
    run = open_run(tmp_path)
    assert run.timeseries["cellar.power_kw"].tolist() == [2, -4, -4, -4]
    assert run.scenario.user_map.entries == case.user_map.entries
    assert replay(run, RunOptions()).timeseries.equals(run.timeseries)


def test_a_hybrid_inverter_serves_a_site_without_pv():
    with driven({"flat": LOAD, "cellar": STORE}, "sungrow-sh", low_word_first=True) as (sungrow, plant):
        plant.client.advance()
        assert (sungrow.read(INPUT, 5016, "I"), sungrow.read(INPUT, 13000, "H")) == (0, 0b100)


@pytest.mark.parametrize(
    ("reference", "fix"),
    [
        ("alfen-eve", 'needs a device of type "ev"'),
        ("sungrow-sh:battery=celar", 'Did you mean "cellar"?'),
        ("sdm630:device=east", "Its options are unit, meter"),
        ("sdm630:unit=300", "from 1 to 247"),
    ],
)
def test_a_map_that_does_not_suit_the_scenario_says_why(reference, fix):
    with pytest.raises(InputError, match=fix) as error:
        scenario(HYBRID_SITE, {"modbus.map": reference})
    assert len(error.value.problems) == 1


def test_a_choice_among_devices_and_an_idle_battery_draw_warnings():
    warnings = scenario({"one": BATTERY, "two": STORE}, {"modbus.map": "sma-hybrid"}).provenance.warnings
    assert ["sma-hybrid:battery=two" in warning for warning in warnings] == [True, False]
    assert 'fallback = "auto"' in warnings[1]
    assert not scenario(
        {"one": BATTERY, "two": STORE}, {"modbus.map": "sma-hybrid:battery=two"}
    ).provenance.warnings


def test_a_page_shows_texts_settings_and_missing_values():
    case = scenario(EVERYTHING, {"modbus.map": ["alfen-eve", "sg-ready"]})
    values = {"zoe.plugged_in": 1, "zoe.power_kw": 0, "unit 1: current_a": 8}
    addresses = [register.address for register in case.user_map.registers]
    shown = dict(zip(addresses, displayed_values(case.user_map, case.plant, values), strict=True))
    assert [shown[address] for address in (1201, 1210, 1215, 521, 374)] == ["B2", 8, 3, "n/a", None]


def test_the_live_page_lists_a_vendors_registers(tmp_path):
    case = scenario(HYBRID_SITE, {"modbus.map": "sungrow-sh", "time.duration": "15min"})
    run_offline(case, options=RunOptions(tmp_path))
    table = page_state(Follower(tmp_path).poll())["parts"]["Registers"]
    assert '<code>Serial number</code></td><td class="number">gridbed<' in table


def test_init_writes_a_map_out_to_edit(cli, tmp_path):
    assert cli("init", "sungrow-sh").status == 0
    maps = [
        scenario(HYBRID_SITE, {"modbus.map": name}, tmp_path).user_map
        for name in ("sungrow-sh", "sungrow-sh.toml")
    ]
    assert maps[0] == maps[1]
    assert "is generated" in cli("init", "plc16").err
