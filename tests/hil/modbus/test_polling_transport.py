"""`gridbed hil --connect`: the plant as the client of a controller, which pymodbus's own server plays."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import pandas as pd
import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from hil.modbus.endpoint import TcpEndpoint
from hil.modbus.polling_transport import PollingTransport
from hil.operator_inbox import send_request
from hil.options import ServerOptions
from hil.session import serve
from sim.engine.stop_token import RunAborted
from sim.replay import replay
from sim.results.journal import read_writes
from sim.results.reader import open_run
from sim.runner import RunOptions, run_offline
from tests.lab import TIMEOUT_S, wait_until, write_toml
from tests.scenarios import BATTERY, LOAD, document, scenario

COILS, HOLDING, INPUT = 1, 3, 4
SITE = {"house": LOAD, "battery": BATTERY}
SECONDS = {"time.step": "1s", "time.duration": "6h"}
METER = {"signal": "grid.power_kw", "address": 0, "type": "int16", "held_in": "W"}
SETPOINT = {"signal": "battery.setpoint_kw", "address": 10, "type": "int16", "held_in": "W"}


class Plc:
    """pymodbus's server on loopback, with 200 addresses in each table. Its memory is read and set directly."""

    def __init__(self, port=0):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()
        self._server = self._call(self._listen(port))
        self.port = self._server.transport.sockets[0].getsockname()[1]

    async def _listen(self, port):
        bits = [[SimData(0, count=200, values=False, datatype=DataType.BITS)] for _ in range(2)]
        words = [[SimData(0, count=200, values=0, datatype=DataType.REGISTERS)] for _ in range(2)]
        server = ModbusTcpServer(SimDevice(1, (*bits, *words)), address=("127.0.0.1", port))
        await server.serve_forever(background=True)
        return server

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(TIMEOUT_S)

    def get(self, address, table=HOLDING):
        (word,) = self._call(self._server.async_getValues(1, table, address, 1))[:1]
        return word - 65536 * (word > 32767)

    def set(self, address, *values, table=HOLDING):
        values = [bool(value) if table == COILS else value & 0xFFFF for value in values]
        assert not self._call(self._server.async_setValues(1, table, address, values))

    def wait_for(self, address, value, table=HOLDING):
        wait_until(lambda: self.get(address, table) == value)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._call(self._server.shutdown())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


@contextmanager
def connected(case, port, out, speed=50):
    events = []
    run_options = RunOptions(out, on_event=events.append)
    with PollingTransport(TcpEndpoint(port=port), TIMEOUT_S) as transport, ThreadPoolExecutor(1) as pool:
        running = pool.submit(serve, case, transport, ServerOptions(speed, linger_s=0), run_options)
        try:
            yield SimpleNamespace(
                logged=lambda kind: [event.message for event in events if event.kind == kind],
                result=lambda: running.result(TIMEOUT_S),
            )
        finally:
            run_options.stop.request("the test is over")
            with suppress(RunAborted):
                running.result(TIMEOUT_S)


def assert_replays(folder):
    run = open_run(folder)
    pd.testing.assert_frame_equal(replay(run, RunOptions()).timeseries, run.timeseries, check_exact=True)


def test_lock_step_with_faults_equals_the_offline_run(tmp_path):
    class CancelMeter:
        def decide(self, observation):
            setpoint_w = round(1000 * observation.signals["grid.power_kw"]) // 2
            return {"battery.setpoint_kw": setpoint_w / 1000}

    clock = [
        {"signal": f"clock.{name}", "address": address, "type": "uint16"}
        for name, address in (("state", 1), ("decision", 2), ("ack", 11))
    ]
    faults = [
        {"type": "sensor_noise", "signal": "grid.power_kw", "std": 0.3},
        {"type": "link_outage", "start": "1h", "duration": "35min"},
    ]
    settings = {"time.step": "5min", "time.duration": "3h", "modbus.watchdog": "20min", "faults": faults}
    case = scenario(SITE, settings | {"modbus.map": [METER, SETPOINT, *clock]})
    with Plc() as plc:
        with connected(case, plc.port, tmp_path, speed=None) as plant:
            for decision in range(1, 13):
                plc.wait_for(2, decision)
                plc.set(10, plc.get(0) // 2, decision)
            run = plant.result()
        assert plc.get(1) == 2
    offline = run_offline(case, CancelMeter())
    assert run.meta["events"]["watchdog"] == offline.meta["events"]["watchdog"] == 1
    pd.testing.assert_frame_equal(run.timeseries, offline.timeseries, check_exact=True)


def test_a_lost_controller_trips_the_watchdog_and_is_found_again(tmp_path):
    case = scenario(SITE, SECONDS | {"modbus.map": [METER, SETPOINT], "modbus.watchdog": "300ms"})
    first = Plc()
    with connected(case, first.port, tmp_path) as plant:
        with first:
            first.set(10, 3000)
            first.wait_for(0, -2000)
            send_request(tmp_path, "set", "house.power_kw=5")
            first.wait_for(0, 2000)
            trips = len(plant.logged("watchdog"))
        wait_until(lambda: len(plant.logged("watchdog")) > trips)
        with Plc(first.port) as second:
            second.wait_for(0, 5000)
            second.set(10, -1000)
            second.wait_for(0, 6000)
            lost, back = wait_until(lambda: plant.logged("port")[1:] and plant.logged("port"))
    assert "trying again" in lost and "open again" in back
    writers = {entry.client for entry in read_writes(tmp_path / "journal.sqlite") if entry.action == "write"}
    assert writers == {f"127.0.0.1:{first.port}"}
    assert_replays(tmp_path)


def test_coils_input_registers_and_faults_on_the_wire(tmp_path):
    bits = [
        {"signal": "grid.connected", "address": 0, "table": "coil", "type": "bool"},
        {"signal": "battery.mode", "address": 9, "table": "coil", "type": "bool"},
    ]
    case = scenario(
        SITE, SECONDS | {"modbus.map": [METER, SETPOINT | {"address": 0, "table": "input"}, *bits]}
    )
    with Plc() as plc, connected(case, plc.port, tmp_path) as plant:
        plc.set(0, 400, table=INPUT)
        plc.wait_for(0, 600)
        plc.wait_for(0, 1, COILS)

        send_request(tmp_path, "fault", "type=dropped_connection")
        wait_until(lambda: open_run(tmp_path).meta["steps"] > 2 + _last_action_step(tmp_path))
        plc.set(9, 1, table=COILS)
        send_request(tmp_path, "clear")
        plc.wait_for(0, 0)
        assert not plant.logged("port")
    modes = open_run(tmp_path).timeseries["battery.mode"]
    assert modes.idxmax() >= _last_action_step(tmp_path)
    assert_replays(tmp_path)


def _last_action_step(folder):
    return open_run(folder).meta["operator_actions"][-1]["step"]


def test_plc16_hints_at_unset_commands_and_refuses_a_bad_one_once(tmp_path):
    roof = {"type": "pv", "peak_kw": 6, "available_kw": 4.0}
    case = scenario(SITE | {"roof": roof}, SECONDS | {"modbus.map": "plc16"})
    at = {register.name: register.address for register in case.user_map.registers}
    with Plc() as plc, connected(case, plc.port, tmp_path) as plant:
        assert "roof.limit_kw" in wait_until(lambda: plant.logged("hint"))[0]
        plc.set(at["roof.limit_kw"], 150)
        plc.wait_for(at["roof.power_kw"], 150)
        plc.set(at["battery.mode"], 7)
        wait_until(lambda: plant.logged("refused_write"))
        plc.set(at["roof.limit_kw"], 250)
        plc.set(at["battery.mode"], 0xFFFF)
        plc.wait_for(at["roof.power_kw"], 250)
    assert (
        1 <= len(plant.logged("refused_write")) <= 2
        and "battery.mode = 7" in plant.logged("refused_write")[0]
    )


def test_a_heartbeat_that_stands_still_trips_the_watchdog(tmp_path):
    heartbeat = {"value": 0, "address": 11, "type": "uint16", "access": "rw", "heartbeat": True}
    case = scenario(SITE, SECONDS | {"modbus.map": [METER, SETPOINT, heartbeat], "modbus.watchdog": "200ms"})
    with Plc() as plc:
        plc.set(10, 400, 1)
        with connected(case, plc.port, tmp_path) as plant:
            wait_until(lambda: plant.logged("watchdog"))
            plc.set(11, 2)
            wait_until(lambda: len(plant.logged("watchdog")) == 2)
            assert not plant.logged("port")


@pytest.mark.parametrize(
    ("entries", "arguments", "status", "complaint"),
    [
        ([METER, SETPOINT], ["--wait"], 0, ""),
        ([METER, SETPOINT | {"address": 900}], ["--wait"], 3, "exception 2 (no such address). Check the map"),
        ([], [], 2, "Add --map"),
        ([METER], [], 2, "has no command"),
        ([METER | {"table": "input"}, SETPOINT], [], 2, "no client can write"),
        ([METER, SETPOINT], ["--lockstep"], 2, "needs clock.ack and clock.decision"),
        ([METER, SETPOINT], ["--port=0"], 2, "leave out"),
        ([METER, SETPOINT], ["--emulate"], 2, "leave out"),
    ],
)
def test_the_command(cli, tmp_path, entries, arguments, status, complaint):
    settings = {"time.duration": "30min"} | ({"modbus.map": entries} if entries else {})
    write_toml(tmp_path / "site.toml", document(SITE, settings))
    speed = [] if "--lockstep" in arguments else ["--speed=9000"]
    with Plc() as plc:
        plc.set(10, 250)
        connect = f"--connect=127.0.0.1:{plc.port}"
        done = cli("hil", "site.toml", "--out=run", "--no-report", connect, *speed, *arguments)
    assert done.status == status and complaint in done.err
    if status == 0:
        assert open_run(tmp_path / "run").timeseries["battery.power_kw"].tolist() == [0.25, 0.25]
