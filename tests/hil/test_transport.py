"""A second protocol, JSON messages in memory, serves a plant with no change to the core."""

import json
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pandas as pd
import pytest

from hil.options import ServerOptions
from hil.session import serve
from hil.transport import TransportProperties, TransportStatus
from sim.engine.controller_runner import ControllerRunner
from sim.engine.stop_token import RunAborted, StopToken
from sim.registers.register import IllegalValue
from sim.registers.signals import FINISHED
from sim.runner import RunOptions, run_offline
from tests.lab import TIMEOUT_S, wait_until
from tests.scenarios import BATTERY, LOAD, scenario, townhouse

MORNING = {"time.start": "2024-04-06 08:00", "time.duration": "3h", "controller.horizon": "6h"}
FAULTS = [
    {"type": "lost_writes", "probability": 0.5, "start": "09:00", "end": "10:00"},
    {"type": "link_outage", "start": "10:07", "duration": "40min"},
    {"type": "sensor_noise", "signal": "battery.soc", "std": 0.02},
]
SITE = {"house": LOAD, "battery": BATTERY}


class JsonTransport:
    """A request is a JSON object of writes, which may be empty. The reply holds every value."""

    def __init__(self, controls=None):
        self.status = TransportStatus("memory")
        self._controls = controls
        self._image = None

    def properties(self, scenario):
        return TransportProperties(has_timers=self._controls is not None)

    def attach(self, scenario, image):
        if self._controls:
            image.add_controls("timer", self._controls)
        self._image = image

    def diagnosis(self):
        return None

    def handle(self, message):
        self.status.last_request_at = time.monotonic()
        writes = json.loads(message)
        with self._image.transaction():
            if writes:
                self._image.write("client", writes)
            return json.dumps(dict(self._image.read("client")))


def request(transport, writes=None):
    return json.loads(transport.handle(json.dumps(writes or {})))


def acknowledge(transport, writes):
    """Send a decision's writes with its acknowledgement, and return the values at the next decision."""
    decision = request(transport)["clock.decision"]
    request(transport, writes | {"clock.ack": decision})

    def has_advanced():
        values = request(transport)
        return values["clock.decision"] != decision or values["clock.state"] == FINISHED

    wait_until(has_advanced)
    return request(transport)


@contextmanager
def in_lock_step(case, transport):
    """Serve a scenario in a thread, and yield the future of its run."""
    ready = threading.Event()
    options = ServerOptions(speed=None, linger_s=0, on_ready=ready.set, require_controller=True)
    run_options = RunOptions()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(serve, case, transport, options, run_options)
        try:
            wait_until(lambda: ready.is_set() or (running.done() and running.result()))
            yield running
        finally:
            run_options.stop.request("the test is over")
            with suppress(RunAborted):
                running.result(TIMEOUT_S)


@pytest.mark.parametrize(
    "overrides", [{}, {"faults": FAULTS, "modbus.watchdog": "9min"}], ids=["plain", "faults"]
)
def test_lock_step_equals_the_offline_run(overrides):
    case = townhouse(MORNING | overrides)
    controller = ControllerRunner(case, None, lambda *_: None, StopToken())
    transport = JsonTransport()
    with in_lock_step(case, transport) as running:
        values = request(transport, {"clock.repeat": 1})
        while values["clock.state"] != FINISHED:
            signals = {name: values[name] for name in case.plant.signals if name in values}
            values = acknowledge(transport, controller.decide(values["clock.decision"], signals))
        run = running.result(TIMEOUT_S)

    offline = run_offline(case)
    assert offline.timeseries["battery.power_kw"].any()
    assert bool(offline.meta["events"].get("watchdog")) == bool(overrides)
    pd.testing.assert_frame_equal(run.timeseries, offline.timeseries, check_exact=True)
    assert run.kpis == offline.kpis


def test_one_transport_serves_several_runs():
    transport = JsonTransport()
    for number in (1, 2):
        with in_lock_step(scenario(SITE, {"time.duration": "15min"}), transport) as running:
            assert acknowledge(transport, {"battery.setpoint_kw": number})["clock.run"] == number
            assert running.result(TIMEOUT_S).timeseries["battery.power_kw"].tolist() == [number]


def test_the_process_image_refuses_an_illegal_value_with_the_rest_of_its_request():
    transport = JsonTransport()
    with in_lock_step(scenario(SITE), transport):
        with pytest.raises(IllegalValue, match=r"battery\.mode = 7 must be 0 or 1"):
            request(transport, {"battery.setpoint_kw": 1, "battery.mode": 7})
        assert request(transport)["battery.setpoint_kw"] == 0


def test_declared_timers_run_between_decisions():
    class StopAfterTwoMinutes:
        def run_timers(self, now_s):
            return {"battery.setpoint_kw": 0.0} if now_s == 120 else {}

        def release_control(self, writes):
            return {}

        def reset(self):
            pass

    transport = JsonTransport(StopAfterTwoMinutes())
    with in_lock_step(scenario(SITE, {"time.step": "1min", "time.duration": "15min"}), transport) as running:
        acknowledge(transport, {"battery.setpoint_kw": 1})
        assert running.result(TIMEOUT_S).timeseries["battery.power_kw"].tolist() == [1] * 2 + [0] * 13


@pytest.mark.slow
def test_the_core_imports_no_modbus():
    code = "import sys, hil.session; print([name for name in sys.modules if 'modbus' in name])"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[]"
