"""The server's guards, and the page in Chromium beside a real paced run."""

import signal
import threading
from contextlib import closing
from http.client import HTTPConnection

import pytest

from gridbed.report.live.server import LiveServer
from sim.errors import InputError
from tests import browser
from tests.lab import (
    TIMEOUT_S,
    RawModbusClient,
    listening_port,
    posix_signals,
    process,
    register_rows,
    write_toml,
)
from tests.scenarios import BATTERY, LOAD, document, scenario

MARKUP_NAME = "<img src=x onerror=alert(1)>"
PLOT = 'document.querySelector("#live-plots figure > div")'
RANGE = f"{PLOT}.layout.xaxis.range"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("watched")
    (folder / "notes.txt").write_text("private")
    with LiveServer(folder) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


@pytest.mark.parametrize(
    ("method", "path", "host", "status"),
    [
        ("GET", "/", None, 200),
        ("GET", "/state?from=1&to=2", "localhost:8000", 200),
        ("GET", "/state?from=x&to=2", None, 400),
        ("GET", "/state?from=2", None, 400),
        ("GET", "/notes.txt", None, 404),
        ("GET", "/../watched0/notes.txt", None, 404),
        ("GET", "/state", "other.example", 403),
        ("GET", "/", "localhost.other.example:80", 403),
        ("GET", "/", "", 403),
        *((method, "/state", None, 405) for method in ("POST", "PUT", "DELETE", "OPTIONS")),
    ],
)
def test_it_serves_only_its_two_paths_to_this_machine(server, method, path, host, status):
    assert server.server_address[0] == "127.0.0.1"
    with closing(HTTPConnection(*server.server_address, timeout=TIMEOUT_S)) as connection:
        connection.request(method, path, headers={} if host is None else {"Host": host})
        reply = connection.getresponse()
        assert reply.status == status
        assert status == 200 or b"private" not in reply.read()


def test_a_port_in_use_and_a_file_are_refused(server, cli, tmp_path):
    with pytest.raises(InputError, match="the port is in use"):
        LiveServer(tmp_path, server.server_address[1])
    (tmp_path / "file").touch()
    assert cli("watch", "file").status == 2


def wait_for_status(page, words):
    page.wait_for_selector(f'[data-part=status]:has-text("{words}")')


def wait_until(page, expression):
    # The page's policy forbids the `eval` that Playwright would use for a bare expression.
    page.wait_for_function(f"() => {expression}")


@pytest.mark.slow
@posix_signals
def test_the_page_follows_a_paced_run_from_before_its_start_to_its_replacement(tmp_path):
    pytest.importorskip("playwright", reason="browser tests need playwright: pip install playwright")
    if not browser.find_chromium():
        pytest.skip("browser tests need chromium on PATH")
    site = {MARKUP_NAME: LOAD, "battery": BATTERY}, {"time.step": "1min", "time.duration": "30d"}
    write_toml(tmp_path / "site.toml", document(*site))
    hil = ("hil", "site.toml", "--out=run", "--port=0", "--no-report", "--force")

    with process("watch", "run", cwd=tmp_path) as watch, browser.launch_browser() as chromium:
        url = watch.stdout.readline().strip()
        page = chromium.new_page()
        problems = []
        page.set_default_timeout(TIMEOUT_S * 1000)
        page.on("request", lambda r: r.url.startswith((url, "data:", "blob:")) or problems.append(r.url))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.goto(url)
        wait_for_status(page, "Waiting for a run")

        with process(*hil, "--speed=600", "--wait", cwd=tmp_path) as plant:
            client = RawModbusClient(listening_port(plant), register_rows(scenario(*site)))
            wait_for_status(page, "Waiting for the controller")
            client["battery.setpoint_kw"] = 0.25
            name = "{}:{}".format(*client.socket.getsockname())
            wait_for_status(page, "Running")
            page.wait_for_selector(
                f'#registers tr:has-text("battery.setpoint_kw"):has-text("0.25"):has-text("{name}")'
            )
            page.wait_for_selector(f'#clients tr:has-text("{name}"):has-text("connected")')
            page.wait_for_selector('#lateness td:has-text("Step lateness")')
            wait_until(
                page, f'{PLOT}?.data?.find(trace => trace.name == "battery.power_kw").y.at(-1) == 0.25'
            )
            assert f"{MARKUP_NAME}.power_kw" in page.inner_text("#registers")
            assert page.locator("main img").count() == 0

            page.evaluate(f'{PLOT}.scrollIntoView({{block: "center"}})')
            box = page.locator("#live-plots figure > div").first.bounding_box()
            page.mouse.move(box["x"] + 300, box["y"] + 150)
            page.mouse.down()
            page.mouse.move(box["x"] + 600, box["y"] + 150, steps=5)
            page.mouse.up()
            whole = 'document.querySelector("#live-plots > div").timePlots.spec.range'
            wait_until(page, f"{RANGE}[0] > {whole}[0]")
            zoomed = page.evaluate(RANGE)
            end = page.evaluate(whole)[1]
            # The first event adds a plot, so the group is built anew.
            client.socket.close()
            page.wait_for_selector('#events td:has-text("no_controller")')
            page.wait_for_selector('#live-plots figure:has-text("Events") .main-svg')
            wait_until(page, f"{whole}[1] > {end} && {PLOT}.layout")
            assert page.evaluate(RANGE) == zoomed
            page.evaluate(f'{PLOT}.emit("plotly_doubleclick")')
            wait_until(page, f"{RANGE}[1] > {end}")
            plant.kill()
            wait_for_status(page, "its process ended without closing the run")

        with process(
            *hil, "--speed=3600", "--set=time.duration=1h", "--set=time.start=2025-06-01", cwd=tmp_path
        ):
            wait_for_status(page, "Finished")
        wait_until(
            page,
            f"{PLOT}?.layout && {RANGE}[0] == Date.UTC(2025, 5) && {RANGE}[1] == Date.UTC(2025, 5, 1, 1)",
        )
        watch.send_signal(signal.SIGINT)
        assert watch.wait(TIMEOUT_S) == 0
        assert "Traceback" not in watch.stderr.read()
        wait_for_status(page, "gridbed watch does not answer")
        assert not problems
