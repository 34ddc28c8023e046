"""`gridbed test` from the command line."""

import json
import signal
from functools import partial
from xml.etree import ElementTree

import pytest

from gridbed.studies.suite.loader import load_suite
from hil import options
from tests.browser import browse
from tests.gridbed.studies.suite import example_ems as ems
from tests.gridbed.studies.suite.helpers import METER, case, write_suite
from tests.lab import (
    TIMEOUT_S,
    ExceptionResponse,
    RawModbusClient,
    listening_port,
    posix_signals,
    process,
    register_rows,
    wait_until,
    write_toml,
)
from tests.scenarios import document

SPECIAL_CHARACTERS = '<img src=x onerror="alert(1)"> & ]]> \x1b[31m\x00\ufffe 電池\u3000１'
ESCAPED = '<img src=x onerror="alert(1)"> & ]]> \\x1b[31m\\x00\\ufffe 電池\u3000１'
BATTERY_WORKS = {"type": "range", "signal": "battery.power_kw", "min": 1, "max": 1}
CONTROLLERS = """
class Counts:
    decisions = 0
    def decide(self, observation):
        self.decisions += 1
        if observation.signals["house.power_kw"] > 8 and self.decisions > 2:
            raise RuntimeError("too much")
        return {"battery.setpoint_kw": float(self.decisions == observation.decision)}
"""


def outcomes(path):
    return [
        (test.get("classname"), next((child.tag for child in test if child.tag != "system-out"), "pass"))
        for test in ElementTree.parse(path).iter("testcase")
    ]


def test_a_pass_exits_0_and_leaves_only_what_was_asked_for(cli, tmp_path):
    done = cli("test", write_suite(tmp_path, case()), "--junit", "ci/j.xml")
    assert done.status == 0
    assert "PASS     one   grid.power_kw is at most 10  1 to 6 kW in 60 steps" in done.out
    assert sorted(path.name for path in tmp_path.rglob("*.*")) == ["j.xml", "suite-report.html", "suite.toml"]


def test_junit_holds_any_name_and_counts_correctly(cli, tmp_path):
    checks = [
        METER | {"max": 10, "name": SPECIAL_CHARACTERS},
        METER | {"max": 2, "name": SPECIAL_CHARACTERS},
        {"type": "kpi", "kpi": "oem", "min": 0},
    ]
    done = cli(
        "test",
        write_suite(tmp_path, case(SPECIAL_CHARACTERS, checks), case()),
        "--junit",
        "j.xml",
        "--no-report",
    )
    assert done.status == 1
    assert "Fail: of 4 checks in 2 cases, 1 failed, 1 could not be evaluated, 2 passed." in done.out
    assert "\x1b" not in done.out + done.err
    root = ElementTree.parse(tmp_path / "j.xml").getroot()
    counts = [[int(part.get(key)) for key in ("tests", "failures", "errors")] for part in (root, *root)]
    assert counts == [[4, 1, 1], [3, 1, 1], [1, 0, 0]]
    assert [test.get("name") for test in root.iter("testcase")][:2] == [ESCAPED, f"{ESCAPED} (2)"]
    assert "from 2025-01-15 00:20 UTC" in root.find(".//failure").get("message")


def test_a_controller_is_created_for_each_case_and_its_exception_fails_one_case(cli, tmp_path):
    (tmp_path / "mine.py").write_text(CONTROLLERS, encoding="utf-8")
    cases = [case(name, [BATTERY_WORKS]) for name in "abc"]
    cases[1]["set"] = {"devices.house.power_kw": 9}
    done = cli("test", write_suite(tmp_path, *cases), "--controller", "mine.py:Counts", "--out", "runs")
    assert done.status == 1
    assert outcomes(tmp_path / "runs/junit.xml") == [
        ("suite.a", "pass"),
        ("suite.b", "error"),
        ("suite.c", "pass"),
    ]
    assert "aborted at 2025-01-15 00:20 UTC: the controller failed at decision 3: RuntimeError" in done.out
    statuses = [
        json.loads((tmp_path / "runs" / name / "run.json").read_text(encoding="utf-8"))["status"]
        for name in "abc"
    ]
    assert statuses == ["complete", "interrupted", "complete"]
    assert (tmp_path / "runs/report.html").exists()


def test_earlier_runs_and_references_are_never_replaced_by_accident(cli, tmp_path):
    test = partial(cli, "test", "suite.toml", "--no-report", "--out")
    write_suite(tmp_path, case())
    assert [test("runs", *more).status for more in ([], [], ["--force"])] == [0, 2, 0]
    write_suite(
        tmp_path,
        case(checks=[{"type": "reference", "run": "runs/one", "signal": "battery.soc", "tolerance": 0}]),
    )
    assert "is a check's reference" in test("runs", "--force").err
    assert [test("b").status, test("c", "--set", "controller.type=rule").status] == [0, 1]


def test_a_controller_that_fails_at_once_still_gets_its_page(cli, tmp_path):
    (tmp_path / "mine.py").write_text(
        "class Bad:\n    def decide(self, observation):\n        raise SystemExit(0)"
    )
    done = cli("test", write_suite(tmp_path, case()), "--controller", "mine.py:Bad")
    assert done.status == 1
    assert "failed at decision 1: SystemExit" in (tmp_path / "suite-report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--lockstep", "--speed", "2"], "keep one"),
        (["--controller", "x.py:Y", "--port", "0"], "keep one kind"),
        (["--controller", "x.py:Y"], "there is no file x.py"),
        (["--timeout", "3s"], "is for an external controller"),
        (["--baud", "9600"], "add --serial"),
        (["--case", "on"], "has no such case"),
        (["--capabilities", "battery,pv"], '"pv" is not a capability'),
        (["--junit", "."], "is a folder"),
        (["--junit", "suite.toml/j.xml"], "cannot be written"),
        (["--junit", "x", "--html", "x"], "give two names"),
        (["--out", "suite.toml"], "is a file"),
    ],
)
def test_bad_options_are_refused_before_anything_runs(cli, tmp_path, arguments, message):
    done = cli("test", write_suite(tmp_path, case()), *arguments)
    assert (done.status, done.out) == (2, "")
    assert message in done.err
    assert "case 1" not in done.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--speed", "1e6"], "no controller sent a request"),
        (["--lockstep", "--timeout", "50ms"], "waited 50ms"),
    ],
)
def test_no_case_passes_without_its_external_controller(cli, tmp_path, monkeypatch, arguments, message):
    monkeypatch.setattr(options, "ServerOptions", partial(options.ServerOptions, linger_s=0))
    done = cli("test", write_suite(tmp_path, case("a"), case("b")), "--port", "0", "--no-report", *arguments)
    assert done.status == 1
    assert done.out.startswith("listening on 127.0.0.1:")
    assert (done.out.count("listening on"), done.out.count(message)) == (1, 2)


def test_no_case_passes_when_every_command_is_refused(tmp_path):
    path = write_suite(tmp_path, case(set={"controller.interval": "1h"}))
    with process("test", path, "--speed=1e6", "--wait", "--port=0", "--no-report", cwd=tmp_path) as gridbed:
        client = RawModbusClient(listening_port(gridbed))
        with client.socket:
            with pytest.raises(ExceptionResponse):
                client.write_words(1151, [0, 0])
            client.write_words(6, [0, 1])
            out, err = gridbed.communicate(timeout=TIMEOUT_S)
    assert gridbed.returncode == 1
    assert "no command was accepted during this case; the last write to unit 1 got exception 2" in out
    assert "At --speed 1e+06 this takes about 1 min" in err


def test_a_suite_lists_its_registers_and_names_the_cases_that_differ(cli, tmp_path):
    assert cli("registers", "ems-acceptance").out == cli("registers", "townhouse").out
    more = case("more", set={"devices.shed": {"type": "load", "power_kw": 1}})
    done = cli("registers", write_suite(tmp_path, case("a"), case("b"), more), "--json")
    assert {row["name"]: row["address"] for row in json.loads(done.out)}["battery.soc"] == 1102
    assert "of case 'a'. They differ in 'more'." in done.err


@pytest.mark.parametrize(
    ("keys", "command"), [({"cases": [case()]}, "test"), ({"vary": {}}, "sweep"), ({"sizes": {}}, "size")]
)
def test_a_file_that_is_no_scenario_is_sent_to_its_command(cli, tmp_path, keys, command):
    done = cli("check", write_toml(tmp_path / "a.toml", {"scenario": "townhouse", **keys}))
    assert (done.status, done.err.count("error:")) == (2, 1)
    assert f"give it to `gridbed {command}`" in done.err


@pytest.mark.slow
@posix_signals
def test_one_connection_serves_every_case_and_ctrl_c_keeps_the_verdicts(tmp_path):
    path = write_suite(tmp_path, *(case(name, [BATTERY_WORKS]) for name in "abcd"))
    rows = register_rows(load_suite(str(path)).cases[0].scenario)
    with process(
        "test", path, "--lockstep", "--port=0", "--junit=j.xml", "--no-report", cwd=tmp_path
    ) as gridbed:
        client = RawModbusClient(listening_port(gridbed), rows)
        with client.socket:
            for number, setpoint in ((1, 1.0), (2, 2.0)):
                assert (client["clock.run"], client["battery.setpoint_kw"]) == (number, 0)
                client["battery.setpoint_kw"] = setpoint
                for decision in range(1, 7):
                    wait_until(lambda decision=decision: client["clock.decision"] == decision)
                    client["clock.ack"] = decision
                wait_until(lambda number=number: client["clock.run"] > number)
            gridbed.send_signal(signal.SIGINT)
            out, err = gridbed.communicate(timeout=TIMEOUT_S)
    assert gridbed.returncode == 3, err
    assert [outcome for _, outcome in outcomes(tmp_path / "j.xml")] == ["pass", "failure", "error", "error"]
    assert "not run: interrupted by Ctrl-C" in out


@pytest.mark.slow
def test_an_external_ems_passes_the_shipped_suite_as_it_does_offline(cli, tmp_path):
    offline = cli("test", "ems-acceptance", "--controller", f"{ems.__file__}:Correct", "--no-report")
    cases = load_suite("ems-acceptance").cases
    rows = register_rows(cases[0].scenario)
    controller = ems.Correct()
    with process("test", "ems-acceptance", "--lockstep", "--port=0", "--no-report", cwd=tmp_path) as gridbed:
        client = RawModbusClient(listening_port(gridbed), rows)
        with client.socket:
            for run, each in enumerate(cases, 1):
                for decision in range(1, each.scenario.timeline.decisions + 1):
                    wait_until(
                        lambda now=(run, decision): (client["clock.run"], client["clock.decision"]) == now
                    )
                    for name, value in controller.commands(client).items():
                        client[name] = value
                    client["clock.ack"] = decision
            out = gridbed.stdout.read()
        assert gridbed.wait(TIMEOUT_S) == 0
    assert out == offline.out


@pytest.mark.slow
def test_the_page_plots_each_failure_at_its_moment_and_keeps_names_as_text(cli, tmp_path):
    late = {
        "type": "response",
        "after": {"time": "00:22"},
        "signal": "grid.power_kw",
        "max": 2,
        "within": "3min",
    }
    two_days = {"time.duration": "48h", "controller.interval": "1h"}
    cases = [
        case(SPECIAL_CHARACTERS, [late], about="<b>x</b>"),
        case("long", [METER | {"max": 2, "start": "24h"}], set=two_days),
    ]
    assert cli("test", write_suite(tmp_path, *cases), "--html", "v.html").status == 1
    with browse(tmp_path / "v.html") as page:
        assert ESCAPED in page.inner_text("#failures h3")
        assert page.locator("main img, #cases p b").count() == 0
        groups = page.evaluate(
            """[...document.querySelectorAll("[data-plot=time] figure:first-of-type > div")].map(plot => ({
                marks: plot.layout.shapes.map(shape => new Date(shape.x0).toISOString().slice(8, 16)),
                hours: (plot.layout.xaxis.range[1] - plot.layout.xaxis.range[0]) / 36e5,
                wrong: plot.data.find(trace => trace.name == "outside")?.y}))"""
        )
        assert [group["marks"] for group in groups] == [["15T00:22", "15T00:25"], ["16T00:20"]]
        assert groups[1]["hours"] < 13
        assert set(groups[1]["wrong"]) == {6}
        assert page.locator(page.get_attribute("#checks a", "href")).count() == 1


def test_a_case_that_needs_more_than_the_controller_has_is_neither_passed_nor_failed(cli, tmp_path):
    cases = case("a", needs=["battery"]), case("b", [METER | {"max": 2}], needs=["battery", "prices"])
    test = partial(cli, "test", write_suite(tmp_path, *cases), "--junit", "j.xml", "--no-report")
    done = test("--capabilities", "battery, heating")
    assert done.status == 0
    assert "not applicable: it needs prices" in done.out
    assert "Pass: 1 of 1 check in 1 case. Not applicable: 1 more case." in done.out
    assert outcomes(tmp_path / "j.xml") == [("suite.a", "pass"), ("suite.b", "skipped")]
    assert ElementTree.parse(tmp_path / "j.xml").getroot().get("skipped") == "1"
    assert [test().status, test("--capabilities", "battery", "--capabilities", "prices").status] == [1, 1]
    nothing_applies = test("--capabilities", "heating")
    assert nothing_applies.status == 2
    assert "no case is applicable" in nothing_applies.err


def test_the_page_plots_every_passed_check_with_its_bounds(cli, tmp_path):
    checks = [
        METER | {"max": 7},
        METER | {"type": "response", "after": {"time": "00:22"}, "min": 0, "settling_time": "10min"},
        METER | {"type": "oscillation", "swing": 1, "max_reversals": 4},
        METER | {"type": "reference", "controller": "none", "tolerance": 1, "only": "above"},
        {"type": "kpi", "kpi": "import_kwh", "max": 3},
        {"type": "reference", "controller": "none", "kpi": "peak_import_kw", "tolerance": 1},
    ]
    assert cli("test", write_suite(tmp_path, case(checks=checks)), "--html", "v.html").status == 0
    _, *plots = (tmp_path / "v.html").read_text(encoding="utf-8").split('<h4 id="check-0-')
    expected = ['"name":"max"', '"name":"min"', ">max 4<", '"name":"max"', ">max 3<", ">min 5<"]
    assert [text in plot for text, plot in zip(expected, plots, strict=True)] == [True] * 6


def test_a_scenarios_automatic_checks_pass_even_where_they_cannot_fail(cli, tmp_path):
    house = {"house": {"type": "load", "power_kw": 1}}
    keys = {"time.duration": "1min", "time.step": "1min", "controller.interval": "1min"}
    path = write_toml(tmp_path / "site.toml", document(house, keys | {"grid.import_limit_kw": 500}))
    done = cli("test", path, "--no-report")
    assert done.status == 0
    assert "Pass: 2 of 2 checks" in done.out
