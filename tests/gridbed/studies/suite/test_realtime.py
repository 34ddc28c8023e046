"""`ems-realtime` passes correct controllers of several designs, and fails each kind of flaw, whenever it starts."""

import time
from functools import partial

import pytest

import gridbed
from gridbed.studies.suite.loader import load_suite
from gridbed.studies.suite.runner import evaluate_case
from gridbed.studies.suite.start_times import move_suite
from hil.modbus.sunspec.plant_devices import build_sunspec_devices, list_sunspec_points
from tests.browser import browse
from tests.gridbed.studies.suite import realtime_ems as ems
from tests.gridbed.studies.suite.helpers import HOUR, METER, case, write_suite
from tests.lab import TIMEOUT_S, ExceptionResponse, listening_port, process, register_rows, served
from tests.scenarios import BATTERY, LOAD, scenario

SUNSPEC = [("modbus.sunspec", True), ("modbus.ieee1547", True)]
FLAWS = [
    (ems.Oscillating, "load-steps", "the grid power does not oscillate", "reversals"),
    (ems.Underdamped, "load-steps", "load up by 3 kW", "overshoots"),
    (ems.Slow, "load-steps", "load up by 3 kW", "the response takes"),
    (ems.Late, "sun-steps", "sun up by 3 kW", "the response takes"),
    (ems.WrongSign, "sun-steps", "sun down by 3 kW", "has not settled"),
    (ems.CurtailsInsteadOfStoring, "sun-steps", "the surplus is stored, not curtailed", "is outside"),
    (ems.DeafToTheExportLimit, "zero-export", "export stays within its limit", "is outside"),
    (ems.DeafToTheImportLimit, "import-limit", "the limit drops to 4.2 kW", "has not settled"),
    (
        ems.NeverRestoresTheCar,
        "import-limit",
        "the car charges again when the limit returns",
        "has not settled",
    ),
    (ems.WindsUp, "full-battery", "the full battery takes over the load", "has not settled"),
    (ems.WindsUp, "empty-battery", "an empty battery is not asked to discharge", "is outside"),
    (ems.NeverLeavesFailSafe, "lost-link", "control resumes when the link returns", "has not settled"),
    (
        ems.NoFailSafe,
        "lost-meter",
        "the fail-safe state neither exports nor charges from the grid",
        "has not settled",
    ),
    (
        ems.HoldsItsLastSetpoint,
        "lost-meter",
        "the fail-safe state neither exports nor charges from the grid",
        "has not settled",
    ),
]


@pytest.fixture(scope="module")
def suite():
    return load_suite("ems-realtime")


def findings(suite_case, controller_type):
    """Return a case's findings by check. It steps the plant directly, which is faster than mosaik and equal to it."""
    simulation = gridbed.Simulation(suite_case.scenario)
    controller = controller_type()
    observation = simulation.reset()
    while not simulation.done:
        observation = simulation.step(controller.decide(observation))
    found = evaluate_case(suite_case, simulation.finish())
    return {check.name: finding for check, finding in zip(suite_case.checks, found, strict=True)}


def not_passed(suite_case, controller_type):
    return {name: f.detail for name, f in findings(suite_case, controller_type).items() if f.status != "pass"}


def test_the_suite_fits_in_an_hour_on_one_second_steps_with_a_lagging_battery(suite):
    assert suite.warnings == []
    assert sum(each.scenario.timeline.steps for each in suite.cases) == 37 * 60
    for each in suite.cases:
        battery = each.scenario.plant.devices["battery"].params
        assert (each.scenario.timeline.step_s, battery.dead_time, battery.settling_time) == (1, 1, 4)


@pytest.mark.slow
@pytest.mark.parametrize("design", [ems.Integral, ems.FiveSecondCycle, ems.AutoMode])
def test_a_correct_controller_passes(suite, design):
    assert {each.name: failed for each in suite.cases if (failed := not_passed(each, design))} == {}


@pytest.mark.slow
def test_an_idle_controller_passes_no_case(suite):
    for each in suite.cases:
        assert "fail" in {finding.status for finding in findings(each, ems.Idle).values()}, each.name


@pytest.mark.parametrize(
    ("flawed", "name", "check", "text"), FLAWS, ids=[f"{f[0].__name__}-{f[1]}" for f in FLAWS]
)
def test_a_flaw_fails_its_check(suite, flawed, name, check, text):
    finding = findings(suite.select([name]).cases[0], flawed)[check]
    assert finding.status == "fail"
    assert text in finding.detail


@pytest.mark.parametrize("start", ["2027-12-31 23:58:31", "2028-03-26T01:59:00+01:00"])
def test_the_start_changes_no_input_fault_or_figure(suite, start):
    moved = move_suite(suite, start)
    assert moved.warnings == []
    for original, later in zip(suite.cases, moved.cases, strict=True):
        assert [fault.steps for fault in later.scenario.faults] == [f.steps for f in original.scenario.faults]
        assert [check.steps for check in later.checks] == [check.steps for check in original.checks]
    details = [[f.detail for f in findings(each.cases[0], ems.Integral).values()] for each in (suite, moved)]
    assert details[0] == details[1]


def test_the_step_response_of_a_controller_is_that_of_the_closed_form(suite):
    # The setpoint follows the load 1 s late. After the dead time of 1 s, the error decays with τ = 4 s / ln 20.
    # Its mean over the steps from 2, 3, 4 and 5 s is 2.11, 1.00, 0.47 and 0.22 kW, against a band of 0.3 kW.
    (response,) = findings(suite.cases[0], ems.FeedForward)["load up by 3 kW"].step_responses
    assert response[1:] == (5, 5, 0)


def test_only_the_case_that_changes_a_limit_needs_to_read_it(suite, tmp_path):
    cases = suite.for_capabilities(["battery", "pv-limit", "ev"]).cases
    assert [each.name for each in cases if each.missing_capabilities] == ["import-limit"]
    drop = {"grid.import_limit_kw": {"elapsed": {"0s": 9, "5min": 4.2}}}
    own = load_suite(
        str(write_suite(tmp_path, case("a", set=drop), case("b", set={"grid.import_limit_kw": 9})))
    )
    assert [each.needs for each in own.cases] == [["grid-limits"], []]


def sunspec_setup(served_scenario):
    """Return what an EMS reads only once: the addresses, and every scale factor."""
    devices = build_sunspec_devices(served_scenario, lambda *_: None).values()
    factors = [
        point.constant_words for device in devices for point in device.points if "_SF" in point.point.name
    ]
    return list_sunspec_points(served_scenario), factors


@pytest.mark.slow
def test_an_ems_is_set_up_once_for_a_whole_suite(tmp_path):
    large = {"devices.house.power_kw": 400, "time.duration": "2000h", "time.step": "10min"}
    cases = case("empty", set={"devices.battery.soc_initial": 0.1}), case("large", set=large)
    for name in ("ems-realtime", "ems-acceptance", str(write_suite(tmp_path, *cases))):
        first, *others = [each.scenario for each in load_suite(name, SUNSPEC).cases]
        for other in others:
            assert sunspec_setup(other) == sunspec_setup(first), (name, other.name)
            assert register_rows(other) == register_rows(first)


def test_a_fault_of_the_meter_hits_only_the_units_that_serve_nothing_else():
    meter = {
        "unit": 9,
        "address": 0,
        "addressing": "0-based",
        "type": "float32",
        "signal": "grid.power_kw",
    }
    settings = {
        "modbus.sunspec": True,
        "modbus.map": [meter],
        "faults": [{"type": "exception_reply", "device": "grid", "code": 11}],
    }
    with served(scenario({"house": LOAD, "battery": BATTERY}, settings)) as plant:
        for address, unit in ((40000, 2), (0, 9)):
            with pytest.raises(ExceptionResponse, match=r"^11$"):
                plant.client.read_words(address, 2, unit)
        assert plant.client.read_bytes(40000, 2, unit=3) == b"SunS"
        assert plant.client["battery.soc"] == 0.5


def test_start_now_runs_each_case_from_the_present_and_never_backwards(cli, tmp_path):
    before = time.time()
    done = cli(
        "test", write_suite(tmp_path, case("a"), case("b")), "--start", "now", "--out", "runs", "--no-report"
    )
    first, second = (
        gridbed.open_run(tmp_path / "runs" / name).timeseries["time"][0].timestamp() for name in "ab"
    )
    assert before - 1 <= first <= time.time() + 1
    assert second == first + 3600
    assert done.status == 0


def test_a_suite_on_the_wall_clock_is_not_moved_in_silence(cli, tmp_path):
    test = partial(cli, "test", "--start", "2030-01-01 12:00", "--no-report")
    assert "the inputs of one follow the clock or the calendar" in test(write_suite(tmp_path, case())).err
    refused = test(write_suite(tmp_path, case(checks=[METER | {"max": 9, "end": "00:30"}])))
    assert refused.status == 2
    assert "--start 2030-01-01 12:00: one cannot run then" in refused.err


@pytest.mark.slow
def test_control_drives_a_whole_suite_as_it_runs_offline(cli, tmp_path):
    (tmp_path / "ems.py").write_text(
        "class Ems:\n"
        "    decisions = 0\n"
        "    def decide(self, observation):\n"
        "        self.decisions += 1\n"
        "        price = observation.forecast['grid.import_price'].iloc[0]\n"
        "        return {'battery.setpoint_kw': self.decisions / 10 + price}\n"
    )
    other_site = HOUR | {"devices": {"battery": BATTERY}}
    cases = (
        case("a"),
        case("left out"),
        case("b", set={"grid.import_price": 0.4}),
        case("c", scenario=other_site),
    )
    suite_path = write_suite(tmp_path, *cases)
    test = ("test", suite_path, "--case", "?", "--start", "2030-01-01", "--no-report")
    assert cli(*test, "--controller", "ems.py:Ems", "--out", "offline").status == 0
    with process(*test, "--lockstep", "--port", 0, "--out", "served", cwd=tmp_path) as plant:
        address = f"127.0.0.1:{listening_port(plant)}"
        done = cli("control", suite_path, "--connect", address, "--controller", "ems.py:Ems")
        assert plant.wait(TIMEOUT_S) == 0
    assert "The suite has finished, after 18 decisions" in done.out
    for name in "abc":
        offline, over_modbus = (
            gridbed.open_run(tmp_path / folder / name) for folder in ("offline", "served")
        )
        assert over_modbus.timeseries.equals(offline.timeseries)


@pytest.mark.slow
def test_the_report_has_the_setup_and_each_cases_figures_and_prints_within_the_paper(cli, tmp_path):
    controller = f"{ems.__file__}:Underdamped"
    arguments = "--case", "load-steps", "--controller", controller, "--dut", "Acme <b>EMS</b> 2.1"
    assert cli("test", "ems-realtime", *arguments, "--html", "r.html").status == 1
    with browse(tmp_path / "r.html") as page:
        setup = page.inner_text("#set-up")
        for text in ("Acme <b>EMS</b> 2.1", "pymodbus", 'dead_time = "1s"', "no claim of conformance"):
            assert text in setup
        assert "60 s\t5 s (≤ 20 s)\t18 s (≤ 30 s)\t0.89 kW (≤ 0.6 kW)" in page.inner_text(".sheet")
        page.emulate_media(media="print")
        assert page.locator(".sheet .js-plotly-plot").first.is_visible()
        a4_text_width_px = (210 - 24) / 25.4 * 96
        assert page.locator("main").bounding_box()["width"] <= a4_text_width_px


def sunspec_cycle(client, points):
    """Leave the battery to balance the site, and limit the array by the meter. Without a meter, stop the battery."""

    def read(name):
        point = points[name]
        (word,) = client.read_words(point["address"], 1, point["unit_id"])
        return (word - 65536 * (word > 32767)) * point["scale"]

    def write(name, value):
        point = points[name]
        client.write_words(point["address"], [round(value / point["scale"])], point["unit_id"])

    try:
        load_w = read("grid.203.W") + read("roof.103.W") + read("battery.802.W")
    except ExceptionResponse:
        write("battery.802.SetOp", 2)
        return
    max_charge_w = 5000 * (read("battery.802.SoC") < 89)
    write("battery.802.SetOp", 1)
    write("roof.123.WMaxLimPct", ems.clip((load_w + max_charge_w) / 100, 0, 100))
    write("roof.123.WMaxLim_Ena", 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zero-export", "lost-meter"])
def test_an_ems_that_knows_only_sunspec_can_pass(name):
    (suite_case,) = load_suite("ems-realtime", SUNSPEC).select([name]).cases
    points = {point["name"]: point for point in list_sunspec_points(suite_case.scenario)}
    with served(suite_case.scenario) as plant:
        sunspec_cycle(plant.client, points)
        while plant.client.advance():
            sunspec_cycle(plant.client, points)
        run = plant.result()
    assert [finding.detail for finding in evaluate_case(suite_case, run) if finding.status != "pass"] == []
    if name == "lost-meter":
        assert run.timeseries["battery.power_kw"][80:180].abs().max() < 0.01


class OnlySelectsAutoMode:
    def decide(self, observation):
        return {"battery.mode": 1}


@pytest.mark.parametrize(("design", "has_caveat"), [(OnlySelectsAutoMode, True), (ems.Integral, False)])
def test_a_pass_says_if_the_battery_regulated_itself(suite, design, has_caveat):
    for finding in findings(suite.select(["load-steps"]).cases[0], design).values():
        assert finding.status == "pass"
        assert ("the battery regulated itself" in finding.detail) == has_caveat


def test_a_signal_that_does_not_settle_is_given_with_its_last_value(suite):
    finding = findings(suite.select(["load-steps"]).cases[0], ems.Idle)["load up by 3 kW"]
    last_kw = float(finding.detail.partition("when it is ")[2].partition(" kW")[0])
    assert last_kw == pytest.approx(3.5, abs=0.05)
