"""`gridbed control`: a controller as a Modbus client."""

from typing import Annotated

from typer import Option

from gridbed.cli import options
from gridbed.progress import EventLogger
from gridbed.stderr_log import print_warnings
from sim.errors import InputError


def control(
    scenario: options.ScenarioName,
    connect: Annotated[str, Option(metavar="HOST:PORT", help="Where the plant is; or a serial port.")],
    controller: options.UserController = None,
    controller_args: options.ControllerArgs = None,
    timeout: Annotated[str, Option(metavar="TIME", help="How long the plant may be out of reach.")] = "10s",
    rtu: options.Rtu = False,
    baud: options.Baud = 19200,
    parity: options.ParityChoice = options.Parity.none,
    stop_bits: options.StopBits = 1,
    user_map: options.UserMap = None,
    use_local_clock: Annotated[
        bool,
        Option("--own-clock", help="For a device with no gridbed clock: use the map alone, from now on."),
    ] = False,
    settings: options.Overrides = None,
    nominal: options.Nominal = False,
    for_plant: Annotated[bool, Option("--for-plant", hidden=True)] = False,
) -> None:
    """Run a scenario's controller against a plant behind Modbus."""
    from sim.engine.child_process import exit_with_parent

    # Before the slow imports, during which the plant may already die.
    if for_plant:
        exit_with_parent()

    from gridbed.scenario_source import ScenarioSource
    from gridbed.user_controller import load_controller, parse_arguments
    from hil.emulator import forward_event
    from hil.modbus.client.control_loop import ClientOptions, run_control_loop
    from hil.modbus.endpoint import parse_endpoint
    from sim.scenario.scenario import Scenario

    arguments = parse_arguments(controller, controller_args)
    endpoint = parse_endpoint(connect, rtu, baud, parity.value, stop_bits)
    timeout_s = options.parse_seconds(timeout, "--timeout") or 0.0
    source = ScenarioSource.from_command(scenario, settings, user_map, nominal)
    loaded = (source.starting_at("now") if use_local_clock else source).load()
    if use_local_clock and not loaded.user_map.registers:
        raise InputError("--own-clock needs the device's registers; add --map")
    if not for_plant:
        print_warnings(loaded.provenance.warnings)
    event_logger = EventLogger(loaded.timeline.timezone)

    def log_event(kind: str, message: str, step: int) -> None:
        event_logger((loaded.timeline.step_start_ns(step), kind, message))

    def reload_scenario(start_unix_s: int) -> Scenario:
        nonlocal loaded
        loaded = source.starting_at(start_unix_s).load()
        return loaded

    client_options = ClientOptions(
        reload_scenario=reload_scenario,
        log=forward_event if for_plant else log_event,
        controller=load_controller(controller, arguments) if controller else None,
        timeout_s=timeout_s,
        use_local_clock=use_local_clock,
    )
    with client_options.stop.on_signals():
        decision_count = run_control_loop(loaded, endpoint, client_options)
    if not for_plant:
        print(f"The run has finished, after {decision_count:,} decisions.")
