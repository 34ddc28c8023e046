import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil.modbus.sunspec.plant_devices import build_sunspec_devices, list_sunspec_points
from sim.errors import InputError
from tests.hil.modbus.sunspec.conftest import HOUSE, ROOF
from tests.hil.modbus.sunspec.ems import point_address, read_points
from tests.lab import ExceptionResponse
from tests.scenarios import BATTERY, LOAD, scenario

SUNSPEC = {"modbus.sunspec": True}


def test_pysunspec2_discovers_all_three_with_their_ratings(site):
    plant = site(HOUSE | {"battery": BATTERY | {"max_charge_kw": 3.3}})
    meter, roof, battery = map(plant.scan, (2, 3, 4))
    chains = [[model.model_id for model in device.model_list] for device in (meter, roof, battery)]
    assert chains == [[1, 203], [1, 103, 120, 123], [1, 103, 120, 124, 160, 802]]
    assert [model.model_len for model in battery.model_list] == [66, 50, 26, 24, 88, 62]
    assert not [
        model.error_info for d in (meter, roof, battery) for model in d.model_list if model.error_info
    ]
    assert meter.base_addr == 40000
    assert read_points(roof, 1, "Mn", "SN", "DA") == ["gridbed", "roof", 3]
    assert read_points(roof, 120, "WRtg") == 6000
    assert read_points(battery, 124, "WChaMax", "ChaState") == [3300, 50]
    assert read_points(battery, 802, "WHRtg", "SoCMin", "SoCMax", "WDisChaRteMax") == [10000, 10, 90, 5000]
    assert read_points(roof, 103, "TmpCab", "VAr", "DCW") == [25, None, None]
    assert read_points(roof, 123, "OutPFSet", "OutPFSet_Ena") == [1, 0]
    assert read_points(battery, 124, "MinRsvPct", "WChaGra") == [None, 100]


def test_every_mandatory_point_has_a_value(site):
    plant = site(settings={"modbus.ieee1547": True})
    mandatory = {
        (unit, model.model_id, name): point.value
        for unit in (2, 3, 4)
        for model in plant.scan(unit).model_list
        for name, point in model.points.items()
        if point.pdef.get("mandatory") == "M"
    }
    assert (4, 124, "WChaGra") in mandatory
    assert [key for key, value in mandatory.items() if value is None] == []


def test_the_listed_points_are_where_pysunspec2_finds_them(site):
    plant = site()
    devices = {unit: plant.scan(unit) for unit in (2, 3, 4)}
    rows = {(row["unit_id"], row["address"]): row for row in list_sunspec_points(plant.scenario)}
    found = set()
    for unit, device in devices.items():
        for model in device.model_list:
            groups = [model, *model.groups.get("module", [])]
            for point in (p for group in groups for p in group.points.values() if p.value is not None):
                key = (unit, model.model_addr + point.offset)
                if point.pdef["type"] != "pad" and point.value != "":
                    found.add(key)
                    assert rows[key]["name"].endswith(f".{point.pdef['name']}")
                    if point.sf:
                        assert point.value * rows[key]["scale"] == pytest.approx(point.cvalue)
    assert found == set(rows)


def test_a_1_kw_load_alone_reads_plus_1000_w_and_counters_start_above_0(site):
    plant = site({"house": LOAD}, {"controller.interval": "30min"})
    meter = plant.scan(2)
    assert read_points(meter, 203, "W", "TotWhImp", "TotWhExp") == [1000, 1, 1]
    plant.client.advance()
    assert read_points(meter, 203, "W", "TotWhImp", "TotWhExp") == [1000, 501, 1]
    amperes, volts = read_points(meter, 203, "AphA", "PhVphA")
    assert 3 * amperes * volts == pytest.approx(1000, abs=4)


def test_minus_39_w_is_0xffd9(site):
    plant = site({"house": LOAD, "roof": ROOF | {"available_kw": 1.039}})
    assert plant.client.read_words(40088, 1, unit=2) == [0xFFD9]
    assert plant.client.read_words(40092, 1, unit=2, function=4) == [0]


@pytest.mark.parametrize(
    ("devices", "watts"),
    [
        ({"house": LOAD | {"power_kw": 40}}, 40_000),
        ({"roof": ROOF | {"peak_kw": 40, "available_kw": 40}}, -40_000),
    ],
)
def test_40_kw_gets_a_scale_factor(site, devices, watts):
    plant = site(devices)
    assert read_points(plant.scan(2), 203, "W", "W_SF") == [watts, 1]
    assert not plant.logged("saturated")


def test_a_value_beyond_its_point_s_range_saturates_with_one_event():
    events = []
    meter = build_sunspec_devices(scenario({"house": LOAD}, SUNSPEC), lambda *event: events.append(event))[2]
    (row,) = (
        row for row in list_sunspec_points(scenario({"house": LOAD}, SUNSPEC)) if row["name"] == "grid.203.W"
    )
    words = [meter.read("holding", row["address"], 1, {"grid.power_kw": kw}) for kw in (40, 41, -40, -32.768)]
    assert words == [[0x7FFF], [0x7FFF], [0x8001], [0x8001]]
    assert [kind for kind, _ in events] == ["saturated"]


@settings(max_examples=20)
@given(st.floats(0.001, 1e6), st.floats(-1, 1))
def test_any_rating_keeps_four_digits_or_whole_watts(peak_kw, share):
    case = scenario({"roof": {"type": "pv", "peak_kw": peak_kw, "available_kw": 0}}, SUNSPEC)
    (row,) = (row for row in list_sunspec_points(case) if row["name"] == "roof.103.W")
    (word,) = build_sunspec_devices(case, pytest.fail)[3].read(
        "holding", row["address"], 1, {"roof.power_kw": share * peak_kw}
    )
    watts = (word - 65536 * (word > 32767)) * row["scale"]
    assert watts == pytest.approx(1000 * share * peak_kw, abs=max(0.51, 1000 * peak_kw / 6500))


def test_evcc_reads_the_inverter_and_the_battery(site):
    plant = site(settings={"controller.interval": "30min", "time.duration": "2h"})
    roof = plant.scan(3)
    battery = plant.scan(4)

    def power_from_modules():
        battery.models[160][0].read()
        return battery.models[160][0].module[3].DCW.cvalue - battery.models[160][0].module[2].DCW.cvalue

    plant.client.advance()
    assert read_points(roof, 103, "W", "WH", "St") == [4000, 2001, 4]
    assert power_from_modules() == read_points(battery, 802, "W") == read_points(battery, 103, "W") == -3000
    assert (
        read_points(battery, 124, "ChaState")
        == read_points(battery, 802, "SoC")
        == 50 + 100 * 1.5 * 0.95 / 10
    )
    plant.client["roof.limit_kw"] = 0
    plant.client.advance()
    assert power_from_modules() == read_points(battery, 802, "W") == 1000
    amperes, volts = read_points(battery, 802, "A", "V")
    assert amperes * volts == pytest.approx(1000, rel=0.005)


def test_reads_stop_at_the_chain_s_ends(site):
    plant = site({"house": LOAD})
    end = point_address(plant.scan(2), 203, "Evt") + 2
    assert plant.client.read_words(end, 2, unit=2) == [0xFFFF, 0]
    for first, count, unit, code in ((end, 3, 2, 2), (39999, 2, 2, 2), (0, 1, 2, 2), (40000, 2, 3, 11)):
        with pytest.raises(ExceptionResponse, match=f"^{code}$"):
            plant.client.read_words(first, count, unit)


def test_a_long_name_is_cut_between_characters(site):
    assert read_points(site({"a" + "ä" * 20: ROOF}).scan(3), 1, "SN") == "a" + "ä" * 15


def test_batteries_default_to_auto_only_with_sunspec():
    devices = {"a": BATTERY, "b": BATTERY | {"fallback": "idle"}, "roof": ROOF}
    for keys, expected in ((SUNSPEC, ["auto", "idle", "idle"]), ({}, ["idle"] * 3)):
        assert [d["fallback"] for d in scenario(devices, keys).resolved()["devices"].values()] == expected


def test_units_that_clash_or_run_out_are_errors():
    def on(*units):
        return SUNSPEC | {
            "modbus.map": [{"value": 1, "address": 0, "type": "uint16", "unit": u} for u in units]
        }

    with pytest.raises(InputError, match=r"uses unit 3, where SunSpec serves roof.*above 4"):
        scenario(HOUSE, on(3))
    with pytest.raises(InputError, match="no unit for the native map"):
        scenario(HOUSE, on(1, *range(5, 248)))
    with pytest.raises(InputError, match="245 PV arrays and batteries, not 246"):
        scenario({f"roof{n}": ROOF for n in range(246)}, SUNSPEC)


def test_the_meter_shows_the_phases_that_devices_name(site):
    meter = site({"house": LOAD | {"power_kw": 2.3, "phases": ["L2"]}}).scan(2)
    assert read_points(meter, 203, "WphA", "WphB", "WphC", "AphB") == [0, 2300, 0, 10]
