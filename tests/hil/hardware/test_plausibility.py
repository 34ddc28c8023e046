"""The hints and reports about a real device that is misconfigured or unreachable."""

import pytest

from gridbed.analysis.attribution import Explainer
from gridbed.analysis.summary import summarise
from gridbed.cli.check import check
from gridbed.report.live import view
from gridbed.report.live.follower import Follower
from gridbed.report.summaries import run_subtitle, run_summary
from hil.hardware import plausibility
from sim.results.reader import open_run
from tests.hil.hardware.bench import BATTERY_MAP, BATTERY_SITE, BATTERY_WORDS, ROOF, WRITES, paced
from tests.lab import wait_until, write_toml
from tests.scenarios import document, scenario


def hints(name, steps):
    """Return the hints for steps of one second, each with its reading, its command, and whether it is stale."""
    plausibility_check = plausibility.PlausibilityCheck(
        name, scenario(BATTERY_SITE | {"roof": ROOF}).plant, 1.0
    )
    return [hint for step in steps for hint in plausibility_check.check(*step)]


@pytest.mark.parametrize(
    ("name", "step", "message"),
    [
        ("battery", (-1, 1, False), "asked for 1 kW, and reads -1 kW. Check the signs"),
        ("battery", (0, -1, False), "reads 0 kW. Check the command's scale"),
        ("battery", (3, 0.3, False), "has not followed its command for 10 s"),
        ("roof", (4, 1, False), "has not followed"),
        ("battery", (-32768, None, False), "reads -32768 kW, but is rated"),
        ("roof", (4000, None, False), "is rated 6 kW"),
        ("house", (1500, None, False), "word_order"),
    ],
)
def test_an_implausible_reading_draws_one_hint(name, step, message):
    (hint,) = hints(name, [step] * 30)
    assert message in hint


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("battery", ([(-1, 1, False)] * 9 + [(0.9, 1, False)]) * 3),
        ("battery", [(1, 0, True)] * 30),
        ("battery", [(-0.03, 0, False)] * 30),
        ("battery", [(2, None, False)] * 30),
        ("roof", [(0, 5, False)] * 30),
        ("grid", [(900, None, False)] * 30),
    ],
)
def test_a_slow_stale_idle_or_shaded_device_draws_no_hint(name, steps):
    assert hints(name, steps) == []


def test_a_device_that_ignores_its_command_draws_a_hint_in_a_run(stub_device, monkeypatch):
    monkeypatch.setattr(plausibility, "MAX_TRACKING_DELAY_S", 0.1)
    table = {"connect": stub_device(BATTERY_WORDS).connect, "map": BATTERY_MAP} | WRITES
    with paced(BATTERY_SITE, {"battery": table}) as plant:
        wait_until(lambda: plant.logged("hint"))
    assert "asked for 0 kW, and reads 0.5 kW" in plant.logged("hint")[0]


def test_the_live_page_and_the_summary_report_stale_readings(stub_device, tmp_path):
    device = stub_device(BATTERY_WORDS)
    follower = Follower(tmp_path)
    table = {"connect": device.connect, "map": BATTERY_MAP, "stale_after": "200ms"}
    with paced(BATTERY_SITE, {"battery": table}, out=tmp_path):
        device.stop()
        wait_until(
            lambda: "No fresh readings from battery" in view.page_state(follower.poll())["parts"]["status"]
        )
    assert "The real battery was stale for" in run_summary(open_run(tmp_path))
    assert run_subtitle(open_run(tmp_path)).endswith("real devices: battery")


def test_explain_points_to_the_real_device(stub_device, tmp_path):
    drawing = [BATTERY_MAP[0] | {"signal": "house.power_kw"}]
    table = {"connect": stub_device([[1, 0, [30000]]]).connect, "map": drawing}
    with paced(BATTERY_SITE, {"house": table}, {"time.duration": "1s"}, out=tmp_path) as plant:
        plant.result()
    assert "real devices differ from their models" in summarise(Explainer().explain(open_run(tmp_path)))


def test_check_says_what_would_be_read_and_written(tmp_path, capsys):
    table = {"connect": "127.0.0.1:1", "map": BATTERY_MAP} | WRITES
    write_toml(path := tmp_path / "lab.toml", document(BATTERY_SITE, {"outside": {"battery": table}}))
    check(str(path))
    assert "setpoint_kw is written, from -2 to 3, and 0.1 at the end" in capsys.readouterr().out
