"""`serve`: one run of a plant behind a transport, from the first request to the finished folder."""

import time
from contextlib import ExitStack

from hil.bridge import Bridge, LockStepBridge, PacedBridge
from hil.emulator import EmulatorProcess
from hil.operator_inbox import OperatorInbox, remove_stale_inbox
from hil.options import ServerOptions
from hil.pacer import low_latency_runtime
from hil.transport import Transport
from sim.engine.link import ControllerPort
from sim.engine.recorder import Recorder
from sim.engine.stop_token import RunAborted
from sim.errors import InputError
from sim.results.run import Run, RunMetadata, run_metadata
from sim.resume import Resumption
from sim.runner import RunOptions, execute_run
from sim.scenario.scenario import Scenario

EXTERNAL_CONTROLLER = "outside"
"""The controller's name in `run.json`, unless it is emulated."""


def serve(
    scenario: Scenario, transport: Transport, options: ServerOptions, run_options: RunOptions | None = None
) -> Run:
    """Serve a scenario's plant on an open transport until the run ends, and return the run.

    The transport stays open, so that clients can keep their connections over several runs. To resume a run,
    `scenario` must be the one that its folder stores.
    """
    run_options = run_options or RunOptions()
    stop = run_options.stop
    recorder = Recorder(scenario, paced=options.speed is not None, on_event=run_options.on_event)
    resumption = None
    if run_options.out:
        remove_stale_inbox(run_options.out)
        if run_options.resume:
            resumption = Resumption(run_options.out, recorder)
    hardware = None
    emulator = None

    with ExitStack() as stack, ExitStack() as operator_access:
        stack.enter_context(stop.on_signals())
        bridge: Bridge
        if options.speed is None:
            bridge = LockStepBridge(scenario, recorder, transport, options, stop)
        else:
            if scenario.hardware:
                # Imported here, so that a plant without real devices loads no Modbus client.
                from hil.hardware.manager import HardwareManager

                hardware = stack.enter_context(HardwareManager(scenario, recorder, options.speed, stop))
                with_measured_soc = hardware.wait_for_readings()
                # A resumed run keeps the initial state that was measured at its own start.
                scenario = scenario if resumption else with_measured_soc
            is_controlled = resumption is not None and resumption.was_under_control
            bridge = PacedBridge(
                scenario, recorder, transport, options, stop, hardware, starts_under_control=is_controlled
            )

        def open_controller_port() -> ControllerPort:
            nonlocal emulator
            if run_options.out and isinstance(bridge, PacedBridge):
                operator_access.enter_context(OperatorInbox(run_options.out, bridge.console.submit))
                operator_access.callback(bridge.console.close)
            if options.emulator:
                emulator = stack.enter_context(EmulatorProcess(options.emulator.command, recorder, stop))
            stack.enter_context(low_latency_runtime())
            return resumption.port(bridge) if resumption else bridge

        def at_end() -> None:
            if hardware:
                hardware.close()
            operator_access.close()
            if resumption:
                resumption.close()
            if emulator and bridge.finished_at is not None:
                emulator.wait_for_exit()

        meta = _metadata(scenario, options)
        if resumption:
            meta = resumption.metadata(meta)
        try:
            run = execute_run(scenario, open_controller_port, recorder, meta, run_options, at_end)
        except RunAborted:
            if emulator and emulator.rejected_input and not recorder.steps:
                raise InputError("the emulated controller could not start, for the reason above") from None
            raise
        if bridge.finished_at is not None:
            time.sleep(max(bridge.finished_at + options.linger_s - time.monotonic(), 0))

    if options.require_controller:
        bridge.monitor.require_controller()
    return run


def _metadata(scenario: Scenario, options: ServerOptions) -> RunMetadata:
    controller = options.emulator.name if options.emulator else EXTERNAL_CONTROLLER
    is_emulated = options.emulator is not None
    if options.speed is None:
        return run_metadata(scenario, "lockstep", controller, emulated=is_emulated)
    return run_metadata(scenario, "paced", controller, emulated=is_emulated, speed=options.speed)
