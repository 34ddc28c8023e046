"""The live page's one-line diagram and an operator's controls, with their guards, and clicked in Chromium."""

import json
import re
import threading
from contextlib import closing, contextmanager
from http.client import HTTPConnection

import pytest

from gridbed.report.live.one_line_diagram import one_line_diagram
from gridbed.report.live.server import LiveServer
from gridbed.report.run_page import write_report
from sim.replay import replay
from sim.results.reader import open_run
from sim.runner import RunOptions
from tests import browser
from tests.lab import TIMEOUT_S, served
from tests.scenarios import BATTERY, LOAD, run, scenario

ROOF = {"type": "pv", "peak_kw": 6, "available_kw": 4.0}
PLOT = 'document.querySelector("#live-plots figure > div")'


@contextmanager
def watching(folder, operable):
    with LiveServer(folder, operable=operable) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


def request(server, method, path, body=None, headers=None):
    with closing(HTTPConnection(*server.server_address, timeout=TIMEOUT_S)) as connection:
        connection.request(method, path, body, headers or {})
        reply = connection.getresponse()
        return reply.status, reply.read().decode(), reply.headers


def flows(devices, settings):
    """Return what the diagram says of each feeder at the end of a run, and the whole diagram."""
    finished = run(devices, {"time.duration": "15min"} | settings)
    html = one_line_diagram(finished.scenario.plant, finished.timeseries.iloc[-1].to_dict(), {})
    return re.findall(r'data-feeder="([^"]*)"><div class="line" role="img" aria-label="([^"]*)"', html), html


def test_the_diagram_shows_each_flow_with_its_direction_on_its_own_bus():
    devices = {"<house>": LOAD | {"power_kw": 2, "dc_share": 0.25}, "roof": ROOF, "battery": BATTERY}
    feeders, html = flows(devices, {"network.topology": "hybrid", "grid.export_limit_kw": 1})
    assert feeders == [
        ("grid", "drawing, 2.00 kW"),
        ("&lt;house&gt;", "drawing, 1.50 kW"),
        ("interlink", "supplying, 3.50 kW"),
        ("roof", "supplying, 4.00 kW"),
        ("battery", "idle, 0.00 kW"),
        ("&lt;house&gt;", "drawing, 0.50 kW"),
    ]
    assert "export ≤ 1 kW" in html and "over limit" in html and "import ≤" not in html


def test_the_diagram_sums_a_large_community_and_shows_an_outage():
    devices = {f"load{n}": LOAD | {"house": f"h{n}"} for n in range(20)} | {"roof": ROOF}
    feeders, html = flows(devices, {"faults": [{"type": "grid_outage"}]})
    assert feeders == [
        ("grid", "idle, 0.00 kW"),
        ("roof", "supplying, 4.00 kW"),
        ("20 × house", "drawing, 20.00 kW"),
    ]
    assert "outage" in html and "16.00 kW unserved" in html


def test_only_the_holder_of_the_printed_address_can_operate(tmp_path):
    note = json.dumps({"action": "note", "argument": "let in"})
    with (
        served(scenario({"house": LOAD}), speed=1, out=tmp_path, wait=True),
        watching(tmp_path, operable=True) as server,
        watching(tmp_path, operable=False) as read_only,
    ):
        token = server.private_url.partition("#token=")[2]
        authorised = {"Authorization": f"Bearer {token}"}
        for headers in (
            {},
            {"Authorization": "Bearer wrong"},
            authorised | {"Origin": "http://127.0.0.1:1"},
            authorised | {"Origin": "null"},
            authorised | {"Host": "other.example"},
        ):
            assert request(server, "POST", "/operate", note, headers)[0] == 403
        assert request(server, "OPTIONS", "/operate")[0] == 405
        assert request(server, "GET", "/operate?action=stop", headers=authorised)[0] == 404
        for body in ("[]", "{", json.dumps({"action": "jump"})):
            assert request(server, "POST", "/operate", body, authorised)[0] == 400
        for path in ("/", "/state"):
            _, text, headers = request(server, "GET", path)
            assert token not in text and headers["X-Frame-Options"] == "DENY"

        assert read_only.private_url == read_only.url
        assert request(read_only, "POST", "/operate", note, {"Authorization": "Bearer None"})[0] == 405
        assert "<fieldset" not in request(read_only, "GET", "/")[1].partition("</main>")[0]
        assert request(server, "POST", "/operate", note, authorised)[0] == 200
    assert [action["arguments"] for action in open_run(tmp_path).meta["operator_actions"]] == [
        {"text": "let in"}
    ]


@pytest.mark.slow
def test_every_button_acts_on_the_run_and_leaves_a_mark(tmp_path):
    pytest.importorskip("playwright", reason="browser tests need playwright: pip install playwright")
    if not browser.find_chromium():
        pytest.skip("browser tests need chromium on PATH")
    case = scenario({"house": LOAD, "roof": ROOF}, {"time.step": "1min", "grid.import_limit_kw": 3})
    text = "<img src=x onerror=alert(1)>"
    problems = []
    with (
        served(case, speed=60, out=tmp_path),
        watching(tmp_path, operable=True) as server,
        browser.launch_browser() as chromium,
    ):
        page = chromium.new_page(viewport={"width": 390, "height": 800})
        page.set_default_timeout(TIMEOUT_S * 1000)
        page.on("pageerror", lambda error: problems.append(str(error)))

        def click(button, outcome):
            page.get_by_role("button", name=button, exact=True).click()
            page.wait_for_selector(f'#outcome:has-text("{outcome}")')

        def wait_for_flow(feeder, flow):
            page.wait_for_selector(f'[data-feeder="{feeder}"] > [aria-label="{flow}"]')

        page.goto(server.url)
        click("Stop", "Only the whole address")
        page.goto(server.private_url)
        wait_for_flow("grid", "drawing, 3.00 kW")
        assert page.url == server.url

        click("Pause", "paused")
        page.wait_for_selector('[data-part=status]:has-text("Paused by the operator")')
        page.select_option("select[name=input]", "house.power_kw")
        page.fill("input[name=value]", "5")
        click("Set", "set house.power_kw = 5")
        page.select_option("select[name=type]", "actuator_derate")
        page.fill("input[name=device]", "roof")
        click("Inject", "share: is missing")
        page.fill("input[name=share]", ".25")
        click("Inject", "injected actuator_derate")
        click("Resume", "resumed")
        wait_for_flow("grid", "supplying, 3.50 kW")
        page.wait_for_selector('[data-feeder=grid]:has-text("over limit")')
        assert page.evaluate("document.documentElement.scrollWidth") == 390

        click("Release", "released house.power_kw")
        click("Clear", "cleared actuator_derate")
        wait_for_flow("grid", "drawing, 3.00 kW")
        page.fill("input[name=text]", text)
        click("Add note", "note: <img")
        click("Stop", "stopped")
        page.wait_for_selector('[data-part=status]:has-text("stopped by the operator")')
        page.wait_for_function(f"() => {PLOT}?.layout?.shapes?.length == 8")
        page.wait_for_selector('#live-plots figure:has-text("grid.import_limit_kw") .main-svg')
        assert page.get_by_role("button", name="Pause").is_disabled()
        assert page.locator("main img").count() == 0 and not problems

    operated = open_run(tmp_path)
    assert replay(operated, RunOptions()).timeseries.equals(operated.timeseries)
    write_report(operated, tmp_path / "report.html")
    marks = re.search(r'"marks":(\[.*?\]),"lines"', (tmp_path / "report.html").read_text("utf-8"))[1]
    assert [label.split()[0] for label, _ in json.loads(marks)] == [
        *("paused", "set", "injected", "resumed", "released", "cleared", "note:", "stopped")
    ]
