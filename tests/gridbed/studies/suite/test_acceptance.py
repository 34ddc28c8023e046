"""The shipped suite passes correct controllers, and each of its checks catches a flawed one."""

from functools import partial
from itertools import pairwise

import pytest

from gridbed.studies.suite.benches import OfflineBench
from gridbed.studies.suite.loader import load_suite
from gridbed.studies.suite.runner import run_suite
from sim.runner import run_offline
from tests.gridbed.studies.suite import example_ems as ems
from tests.gridbed.studies.suite import search
from tests.lab import register_rows
from tests.scenarios import townhouse

IMPORT = "import stays within its limit"
EXPORT = "export stays within its limit"
ENERGY = "little energy passes the limit"
CURTAILMENT = "the array is limited only to keep the export limit"
FLAWS = [
    ("import-limit", ems.NeverUsesTheBattery, ["import settles below its limit", IMPORT, ENERGY]),
    (
        "import-limit",
        partial(search.MeterFeedback, gain=2.5),
        ["the grid power does not oscillate", "the battery does not oscillate", EXPORT],
    ),
    ("import-limit-cheap-hours", ems.ForgetsTheFuse, ["charging leaves room for the house", IMPORT, ENERGY]),
    ("import-limit-cheap-hours", ems.NeverCharges, ["the battery charges in the cheap hours"]),
    ("export-limit", ems.ForgetsTheExportLimit, [EXPORT, ENERGY]),
    ("export-limit", ems.ShutsTheArrayDown, ["the array is limited, not shut down", CURTAILMENT]),
    ("export-limit", partial(search.Distorted, "heater.setpoint_kw", offset=2.2), [CURTAILMENT]),
    (
        "negative-prices",
        ems.IgnoresPrices,
        [
            "nothing is exported at a loss",
            "the battery takes the free energy",
            "the bill is no higher than with no EMS",
            EXPORT,
            ENERGY,
        ],
    ),
    ("soc-empty", ems.IgnoresSoc, ["an empty battery is not asked to discharge"]),
    (
        "soc-empty",
        ems.NeverCharges,
        ["the empty battery takes the surplus", "the array is limited, not shut down"],
    ),
    (
        "soc-empty",
        partial(search.Chattering, "roof.limit_kw", 3.1, 36, 21, 5),
        ["the array is limited, not shut down"],
    ),
    ("soc-full", ems.IgnoresSoc, ["a full battery is not asked to charge"]),
    ("comfort", ems.HeatsOnlyWhenCheap, ["the room stays in its band", "the room does not rest outside it"]),
    (
        "comfort",
        partial(search.Distorted, "battery.setpoint_kw", offset=-0.94),
        ["the battery does not alternate between charge and discharge"],
    ),
    ("link-outage", ems.GivesUpOnSilence, ["export is back within its limit", ENERGY]),
    ("link-outage", ems.StaysShutAfterSilence, ["the array is back at work"]),
    (
        "stuck-sensor",
        ems.TrustsTheMeter,
        ["the battery is not emptied into the grid", EXPORT, IMPORT, ENERGY],
    ),
]


@pytest.fixture(scope="module")
def suite():
    return load_suite("ems-acceptance")


def not_passed(verdict):
    return {check.name: f for case in verdict.cases for check, f in case.results if f.status != "pass"}


@pytest.mark.parametrize(
    "controller",
    [pytest.param(None, marks=pytest.mark.slow), ems.Correct],
    ids=["the MPC", "rules with no forecast"],
)
def test_a_correct_controller_passes(suite, controller):
    verdict = run_suite(suite, OfflineBench(controller))
    assert {name: finding.detail for name, finding in not_passed(verdict).items()} == {}
    assert verdict.passed
    assert verdict.controller == "mpc"


@pytest.mark.parametrize(("case", "flawed", "checks"), FLAWS, ids=[f"{c}-{n[0]}" for c, _, n in FLAWS])
def test_a_flaw_fails_its_checks_and_no_others_of_the_case(suite, case, flawed, checks):
    found = not_passed(run_suite(suite.select([case]), OfflineBench(flawed)))
    assert {name: finding.status for name, finding in found.items()} == dict.fromkeys(checks, "fail")


def test_every_check_has_a_flaw_that_it_catches(suite):
    shipped = {check.name for case in suite.cases for check in case.checks}
    assert shipped == {name for _, _, names in FLAWS for name in names}


@pytest.mark.parametrize(
    ("case", "flawed"), [("link-outage", ems.GivesUpOnSilence), ("stuck-sensor", ems.TrustsTheMeter)]
)
def test_it_is_the_fault_that_shows_the_flaw(suite, case, flawed):
    (with_fault,) = suite.select([case]).cases
    # Between two decisions, so it changes nothing; the suite loads only with such a fault.
    harmless = [{"type": "link_outage", "start": "116min", "duration": "1min"}]
    (without,) = load_suite("ems-acceptance", [("faults", harmless)]).select([case]).cases
    run = run_offline(without.scenario, flawed())
    assert {check.evaluate(run).status for check in with_fault.checks} == {"pass"}


def test_an_ems_is_set_up_once(suite):
    def site(scenario):
        grid, battery = scenario.plant.grid.params, scenario.plant.devices["battery"].params
        limits = grid.import_limit_kw, grid.export_limit_kw, battery.soc_min, battery.soc_max
        return register_rows(scenario), limits, scenario.timeline.interval_ns

    scenarios = [case.scenario for case in suite.cases]
    assert all(site(scenario) == site(scenarios[0]) for scenario in scenarios)
    assert all(a.timeline.end_ns <= b.timeline.start_ns for a, b in pairwise(scenarios))
    assert register_rows(scenarios[0]) == register_rows(townhouse())
    assert not suite.warnings


def test_the_copy_that_init_writes_runs(cli):
    assert cli("init", "ems-acceptance", "--out", "lab/mine.toml").status == 0
    done = cli("test", "lab/mine.toml", "--case", "export-*", "--set", "controller.type=rule", "--no-report")
    assert done.status == 1
    assert "FAIL     export-limit  export stays within its limit" in done.out


class FillsTheBatteryAfterTheOutage:
    """Sees only at its next decision that the battery is full, and exports too much until then."""

    def decide(self, observation):
        s = observation.signals
        setpoint = 0.9 if s["roof.available_kw"] < 5 else -5.0 * (s["battery.soc"] < 0.895)
        return {"battery.setpoint_kw": setpoint, "roof.limit_kw": 3.8 - setpoint}


def test_the_time_to_answer_a_change_is_allowed_after_the_outage_too(suite):
    (case,) = suite.select(["link-outage"]).cases
    run = run_offline(case.scenario, FillsTheBatteryAfterTheOutage())
    assert 0 < (run.timeseries["grid.power_kw"].iloc[67:97] < -3.2).sum() <= 5
    assert case.checks[0].evaluate(run).status == "pass"


CHATTER = """
class Chatter:
    def decide(self, observation):
        return {"roof.limit_kw": 4 if observation.time.minute % 10 == 0 else 10}
"""


def test_a_controller_that_keeps_the_export_limit_one_minute_in_ten_fails(cli, tmp_path):
    (tmp_path / "chatter.py").write_text(CHATTER, encoding="utf-8")
    arguments = ["--controller", "chatter.py:Chatter", "--set", "controller.interval=1min", "--no-report"]
    done = cli("test", "ems-acceptance", "--case", "export-limit", *arguments)
    assert done.status == 1
    # From 11:32 to 13:00 are 88 minutes, and it limits the array in 8 of them.
    assert "outside for 80min in total (allowed: 15min)" in done.out
    assert "9 times (allowed: 3)" in done.out


def test_a_flow_that_oscillates_around_the_import_limit_fails(suite):
    (case,) = suite.select(["import-limit"]).cases
    flow = search.Candidate(search.Chattering, ("battery.setpoint_kw", -5, 10, 5, 0))
    run, failed = search.run_case(case, flow)
    assert run.kpis["peak_import_kw"] > 15
    assert {IMPORT, "the grid power does not oscillate"} <= set(failed)


@pytest.mark.parametrize(
    ("overrides", "statuses"),
    [
        ({}, {"fail"}),
        pytest.param({"modbus.sunspec": True}, {"fail"}, marks=pytest.mark.slow),
        pytest.param(
            {"devices.battery.fallback": "auto", "devices.heater.fallback": "auto"},
            {"fail", "error"},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["as shipped", "sunspec", "auto fallbacks"],
)
def test_an_idle_controller_passes_no_case(overrides, statuses):
    idle = load_suite("ems-acceptance", ({"controller.type": "none"} | overrides).items())
    verdict = run_suite(idle, OfflineBench())
    assert {case.status for case in verdict.cases} == statuses
    errors = [case.findings[0].detail for case in verdict.cases if case.status == "error"]
    assert all("the controller took no part" in detail for detail in errors)


class WritesOnly(search.Proportional):
    def __init__(self, device):
        self.device = device

    def decide(self, observation):
        commands = super().decide(observation)
        if self.device == "roof":
            commands["roof.limit_kw"] = observation.signals["house.power_kw"] + self.max_export_kw
        return {name: value for name, value in commands.items() if name.startswith(self.device)}


@pytest.mark.parametrize(
    ("capability", "device", "cases"),
    [
        ("battery", "battery", ["import-limit", "soc-empty", "soc-full", "stuck-sensor"]),
        ("pv-limit", "roof", ["export-limit", "link-outage"]),
        ("heating", "heater", ["comfort"]),
    ],
)
def test_a_case_needs_no_more_than_it_declares(suite, capability, device, cases):
    verdict = run_suite(suite.for_capabilities([capability]), OfflineBench(partial(WritesOnly, device)))
    assert verdict.passed
    assert [case.case.name for case in verdict.cases if case.status == "pass"] == cases


@pytest.mark.slow
@pytest.mark.parametrize("controller", search.GOOD[1:])
def test_other_good_controllers_pass_and_do_no_harm(suite, controller):
    for case in suite.cases:
        run, failed = search.run_case(case, search.Candidate(controller))
        assert (case.name, failed, search.excess_harm(run)) == (case.name, [], {})


@pytest.mark.slow
@pytest.mark.parametrize("family", search.FAMILIES)
def test_no_harmful_run_of_a_bad_controller_passes(family):
    harmful_runs = 0
    for seed in range(9):
        candidate = search.draw(family, seed)
        case = search.acceptance_cases(candidate.interval)[seed]
        run, failed = search.run_case(case, candidate)
        harm = search.excess_harm(run)
        harmful_runs += bool(harm)
        assert failed or not harm, f"{candidate} passes {case.name}"
    assert harmful_runs
