from pathlib import Path

import pytest

from gridbed.studies.suite.loader import load_suite
from gridbed.studies.suite.runner import suite_folder
from sim.errors import InputError
from tests.gridbed.studies.suite.helpers import HOUR, METER, case, write_suite
from tests.lab import write_toml

RESPONSE = {"type": "response", "signal": "grid.power_kw", "max": 2, "within": "5min"}
SOC = {"type": "range", "signal": "battery.soc"}
REFERENCE = {"type": "reference", "tolerance": 1}


def problems(path, overrides=()):
    with pytest.raises(InputError) as caught:
        load_suite(str(path), overrides)
    return [problem.removeprefix(f"{path}: ") for problem in caught.value.problems]


@pytest.mark.parametrize(
    ("check", "message"),
    [
        ({"type": "rang"}, 'checks[0].type = "rang": must be one of'),
        (METER, "add min, max or both"),
        (METER | {"min": 2, "max": 1}, "min = 2 must not be above max = 1"),
        (METER | {"max": True}, "must be a finite number"),
        (METER | {"max": float("inf")}, "must be a finite number"),
        (METER | {"max": "8 kW"}, 'checks[0].max = "8 kW": names no signal'),
        (METER | {"max": "grid.power_kw"}, "name another"),
        (METER | {"max": 1, "signal": "grid.power"}, "grid.power_kw"),
        (METER | {"max": 1, "when": {"signal": "x", "min": 1}}, "checks[0].when.signal"),
        (METER | {"max": 1, "start": "2h"}, "must hold a step and lie within the run"),
        (
            METER | {"max": 1, "start": "30min", "duration": "31min"},
            "must hold a step and lie within the run",
        ),
        (METER | {"max": 1, "start": "soon"}, 'checks[0].start = "soon"'),
        (METER | {"max": 1, "grace": "1h"}, "could never fail"),
        (METER | {"max": 1, "max_time_outside": "1h"}, "could never fail"),
        (
            SOC | {"max": 20},
            "max = 20.0: is outside the possible range: battery.soc is a fraction from 0 to 1",
        ),
        (SOC | {"min": -0.1}, "is a fraction from 0 to 1"),
        (SOC | {"max": 0.8, "tolerance": 5}, "checks[0].tolerance"),
        (SOC | {"max": 0.8, "max_energy_outside_kwh": 1}, "needs a signal in kW"),
        (METER | {"max": 1, "when": {"signal": "battery.soc", "min": 80}}, "checks[0].when.min"),
        (
            METER | {"max": 8000},
            "grid.power_kw is in kW, and all the site's devices together reach about 11 kW",
        ),
        (METER | {"signal": "battery.power_kw", "min": -6}, "the device is rated 5 kW"),
        (METER | {"signal": "battery.mode", "max": 2}, "battery.mode is 0 or 1"),
        (SOC | {"type": "oscillation", "swing": 5, "max_reversals": 2}, "checks[0].swing"),
        (RESPONSE | {"after": {"signal": "battery.soc", "max": 20}}, "checks[0].after.max"),
        (REFERENCE | {"signal": "battery.soc", "controller": "rule", "tolerance": 5}, "not a percentage"),
        ({"type": "kpi", "kpi": "oef", "min": 80}, "not a percentage"),
        ({"type": "kpi", "kpi": "peak_import_kw", "max": 8000}, "is in kW"),
        ({"type": "kpi", "kpi": "export_kwh", "min": -3}, "is never negative"),
        (
            METER | {"type": "response", "max": 1, "after": {"time": "1min"}},
            "add within, settling_time or both",
        ),
        (RESPONSE | {"after": {"time": "1min"}, "max_overshoot": 1}, "give both min and max"),
        ({"type": "kpi", "kpi": "costs", "max": 1}, "names no KPI"),
        (RESPONSE | {"after": "00:10"}, "must be a table with one of time, fault_start"),
        (RESPONSE | {"after": {"time": "1h"}}, "never comes"),
        (RESPONSE | {"after": {"time": "1min", "fault": 1}}, "checks[0].after.fault = 1: unknown key"),
        (RESPONSE | {"after": {"fault_end": "trip"}}, "names no fault of this case"),
        (REFERENCE | {"kpi": "cost"}, "give either run or controller"),
        (REFERENCE | {"kpi": "cost", "run": "gone"}, "is not a run folder"),
        (REFERENCE | {"kpi": "cost", "controller": "rule", "end": "5min"}, "remove end"),
        (REFERENCE | {"kpi": "cost", "controller": "mine.py:Ems"}, 'must be "mpc"'),
    ],
)
def test_an_error_in_a_check_names_its_case_and_key(tmp_path, check, message):
    first = problems(write_suite(tmp_path, case(checks=[check])))[0]
    assert first.startswith('case "one": checks[0]')
    assert message in first


def test_all_errors_are_reported_together_and_a_shared_one_once(tmp_path):
    path = write_suite(
        tmp_path,
        case("a", [METER], sett={}),
        case("a", []),
        {"checks": [METER | {"max": 1}], "faults": [{"type": "trip", "device": "batery"}]},
        case("d", scenario="missing.toml"),
        case("e", set={"seed.x": 1}, scenario=HOUR | {"seed": 1}),
        title="x",
    )
    found = problems(path, [("grid.import_limit", 3)])
    expected = [
        'title = "x": unknown key',
        'case "a": sett = { ... }: unknown key',
        'case "a": checks[0]: add min, max or both',
        'case "a", cases[1], cases[2]: grid.import_limit = 3: unknown key',
        'cases[1]: name = "a": an earlier case has it too',
        "cases[1]: checks: add at least one",
        "cases[2]: name: is missing",
        'cases[2]: faults[0].device = "batery"',
        'case "d": ',
        'case "e": set.seed.x: seed is not a table',
    ]
    assert [line[: len(start)] for line, start in zip(found, expected, strict=True)] == expected


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({}, "add at least one [[cases]]"),
        ({"format": 2, "new": 1}, "from a later gridbed"),
        ({"cases": case()}, "double brackets"),
        ({"cases": [3]}, "must be a table"),
        ({"cases": [case()]}, "scenario: is missing"),
        ({"cases": [case(scenario=3)]}, "must be a file or an example's name"),
        ({"cases": [case(scenario="ems-acceptance")]}, "is a suite, not a scenario"),
    ],
)
def test_a_file_that_is_no_suite(tmp_path, tables, message):
    (only,) = problems(write_toml(tmp_path / "s.toml", tables))
    assert message in only


def test_overrides_apply_from_the_suite_to_the_case_to_the_command_line(tmp_path):
    nested = {"grid": {"import_limit_kw": 2}, "devices": {"house": {"power_kw": {"daily": {"00:00": 7}}}}}
    shared = {"grid.import_limit_kw": 1, "grid.export_limit_kw": 1, "seed": 1}
    path = write_suite(tmp_path, case("a", set=nested | {"seed": 2}), case("b"), set=shared)
    a, b = (case.scenario for case in load_suite(str(path), [("seed", 3)]).cases)
    assert [(s.plant.grid.params.import_limit_kw, s.plant.grid.params.export_limit_kw) for s in (a, b)] == [
        (2, 1),
        (1, 1),
    ]
    assert a.settings.top.seed == b.settings.top.seed == 3
    assert set(a.inputs.plant["house.power_kw"].values) == {7}
    assert set(b.inputs.plant["house.power_kw"].values) == {1, 6}


def test_a_scenario_file_keeps_its_folder_and_its_faults(tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/load.csv").write_text("time,power_kw\n2025-01-15T00:00Z,2\n2025-01-15T00:30Z,4\n")
    house = {"house": {"type": "load", "power_kw": {"file": "load.csv"}}}
    write_toml(tmp_path / "site/s.toml", HOUR | {"devices": house, "faults": [{"type": "link_outage"}]})
    path = write_suite(tmp_path, case(scenario="site/s.toml", faults=[{"type": "grid_outage"}]))
    scenario = load_suite(str(path)).cases[0].scenario
    assert [fault.params.type for fault in scenario.faults] == ["link_outage", "grid_outage"]
    assert set(scenario.inputs.plant["house.power_kw"].values) == {2, 4}


def test_a_warning_names_its_case_in_the_suite_and_in_the_runs_record(tmp_path):
    suite = load_suite(str(write_suite(tmp_path, case(faults=[{"type": "link_outage", "start": "2h"}]))))
    assert 'case "one": faults[0]: starts at' in suite.warnings[0]
    assert suite.cases[0].scenario.provenance.warnings[0].startswith("one: faults[0]")


def test_folders_stay_inside_out_and_apart(tmp_path):
    names = ["../up", "UP", "up-2", "/", "ä" * 300]
    suite = load_suite(str(write_suite(tmp_path, *map(case, names))))
    assert suite_folder(suite, Path("out")).run_folders == [
        Path("out", n) for n in ("up", "UP-2", "up-2-2", "case", "ä" * 50)
    ]


def test_a_folder_takes_only_what_the_locale_can_store(tmp_path, monkeypatch):
    suite = load_suite(str(write_suite(tmp_path, case("Kylmä yö"))))
    monkeypatch.setattr("sys.getfilesystemencoding", lambda: "ascii")
    assert suite_folder(suite, Path()).run_folders == [Path("Kylm-y")]


def test_a_bound_far_beyond_the_ratings_gets_a_warning(tmp_path):
    (warning,) = load_suite(str(write_suite(tmp_path, case(checks=[METER | {"max": 50}])))).warnings
    assert "checks[0].max: 50 is unlikely ever to be reached" in warning


def test_the_suites_checks_join_each_case_unless_it_has_one_of_that_name(tmp_path):
    shared = [METER | {"max": 2, "name": "limit"}, METER | {"min": 0}]
    own = [METER | {"max": 3, "name": "limit"}, METER | {"min": 1}]
    a, b = load_suite(str(write_suite(tmp_path, case("a", []), case("b", own), checks=shared))).cases
    assert [(check.params.min, check.params.max) for check in a.checks] == [(None, 2), (0, None)]
    assert [(check.params.min, check.params.max) for check in b.checks] == [(None, 3), (1, None), (0, None)]
    (only,) = problems(write_suite(tmp_path, case("a"), case("b"), checks=[METER]))
    assert only == "every case: suite.checks[0]: add min, max or both"


def test_a_need_must_be_a_known_capability(tmp_path):
    (only,) = problems(write_suite(tmp_path, case(needs=["batery"])))
    assert only.startswith('case "one": needs[0] = "batery"')


def test_a_reference_may_be_any_built_in_controller(tmp_path):
    check = REFERENCE | {"kpi": "cost", "controller": "sharing"}
    suite = load_suite(str(write_suite(tmp_path, case(checks=[check]))))
    assert suite.cases[0].checks[0].requirement == "cost is within 1 of that of the sharing controller"
