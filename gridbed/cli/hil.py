"""`gridbed hil`: serves a plant over Modbus."""

from dataclasses import replace
from typing import Annotated

from typer import Option

from gridbed.cli import options
from gridbed.stderr_log import print_warnings
from sim.errors import InputError


def hil(
    scenario: options.ScenarioName,
    out: options.Out,
    speed: Annotated[
        float | None,
        Option(
            callback=options.require_positive,
            help="Pace the run at this many simulated seconds per second.  [default: 1]",
        ),
    ] = None,
    lockstep: Annotated[
        bool, Option("--lockstep", help="Run in lock-step: wait at each decision for clock.ack.")
    ] = False,
    emulate: Annotated[
        bool, Option("--emulate", help="Start `gridbed control` as a second process.")
    ] = False,
    wait: Annotated[bool, Option("--wait", help="Hold the clock until the first write.")] = False,
    start: Annotated[
        str | None, Option(metavar="now", help="Start at the present time, or at a date.")
    ] = None,
    timeout: Annotated[
        str | None,
        Option(metavar="TIME", help="Give up after waiting this long for a controller, such as 30s."),
    ] = None,
    host: options.Host = "127.0.0.1",
    port: options.Port = 5020,
    connect: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT",
            help="Be the client of a controller that is a server, with --map as its registers.",
        ),
    ] = None,
    rtu: options.Rtu = False,
    serial: options.SerialPort = None,
    baud: options.Baud = 19200,
    parity: options.ParityChoice = options.Parity.none,
    stop_bits: options.StopBits = 1,
    user_map: options.UserMap = None,
    overrides: options.Overrides = None,
    nominal: options.Nominal = False,
    controller: options.UserController = None,
    controller_args: options.ControllerArgs = None,
    resume: Annotated[
        bool, Option("--resume", help="Continue the interrupted run in --out from its journal.")
    ] = False,
    allow_fmu: options.AllowFmu = False,
    force: options.Force = False,
    no_report: options.NoReport = False,
) -> None:
    """Serve a scenario's plant over Modbus, paced or in lock-step."""
    from gridbed.cli.recording import print_summary, run_and_report
    from gridbed.cli.serving import (
        emulator_command,
        endpoint_to_connect,
        endpoint_to_serve,
        speed_to_resume,
        speed_to_serve,
    )
    from gridbed.scenario_source import ScenarioSource
    from gridbed.serving import announce
    from gridbed.user_controller import locate_controller, parse_arguments
    from hil.modbus.endpoint import TcpEndpoint
    from hil.modbus.polling_transport import PollingTransport, check_map
    from hil.modbus.server import ModbusServer, open_server
    from hil.options import EmulatedController, ServerOptions
    from hil.session import serve
    from plant_models.series import SECOND_NS
    from sim.results.folder import check_free
    from sim.resume import check_same_scenario, died_before_starting, open_interrupted
    from sim.scenario.hardware import paced_run_warnings

    if resume and force:
        raise InputError("--resume continues the run in --out, and --force replaces it; keep one")
    if resume and died_before_starting(out):
        # There is nothing to continue, so the run starts afresh.
        resume = False
        force = True
    stored = None
    if resume:
        meta, stored = open_interrupted(out)
        speed = speed_to_resume(speed, lockstep, meta, out)
    else:
        speed = speed_to_serve(speed, lockstep)
    # Only for its errors: the emulator's process creates the controller.
    parse_arguments(controller, controller_args)
    if controller and not emulate:
        raise InputError(
            "hil never runs a controller itself. Add --emulate, or give --controller to `control`"
        )
    if serial and emulate:
        raise InputError("--emulate needs TCP. On a serial line, start `gridbed control` at its other end")
    if connect is None:
        endpoint = endpoint_to_serve(host, port, rtu, serial, baud, parity, stop_bits)
    else:
        is_also_served = bool(serial or emulate or TcpEndpoint(host, port) != TcpEndpoint())
        endpoint = endpoint_to_connect(connect, is_also_served, rtu, baud, parity, stop_bits)
    timeout_s = options.parse_seconds(timeout, "--timeout")
    source = ScenarioSource.from_command(scenario, overrides, user_map, nominal)
    if stored and start == "now":
        # A resumed run keeps the start that "now" stood for.
        source = source.starting_at(stored.timeline.start_ns // SECOND_NS)
    elif start:
        source = source.starting_at(start)
    loaded = source.load()
    if stored:
        check_same_scenario(loaded, stored, out)
        loaded = stored
    loaded = loaded.with_fmu_permission(allow_fmu)
    controller_name = locate_controller(controller).name if controller else loaded.settings.controller.type
    check_free(out, force or resume)

    if connect:
        check_map(loaded, lockstep=speed is None)

    transport: ModbusServer | PollingTransport = (
        PollingTransport(endpoint) if connect else open_server(endpoint)
    )
    with transport:

        def on_ready() -> None:
            if isinstance(transport, ModbusServer):
                announce(transport)
            else:
                print(f"connecting to {endpoint}", flush=True)
            warnings = loaded.provenance.warnings
            print_warnings(warnings if speed is None else paced_run_warnings(warnings))

        emulator = None
        if emulate and isinstance(transport, ModbusServer):
            command = emulator_command(source, transport, controller, controller_args or ())
            emulator = EmulatedController(controller_name, command)
        server_options = ServerOptions(
            speed, wait, timeout_s, starts_now=start == "now", on_ready=on_ready, emulator=emulator
        )
        if start == "now" and not resume:
            server_options = replace(server_options, load_at=lambda unix_s: source.starting_at(unix_s).load())
        details = {"controller_args": controller_args} if controller_args else {}
        run = run_and_report(
            lambda run_options: serve(loaded, transport, server_options, replace(run_options, resume=resume)),
            loaded,
            out,
            force,
            not no_report,
            **details,
        )
    print_summary(run, not no_report)
