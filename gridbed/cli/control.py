"""`gridbed control`: a controller as a Modbus client."""

from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from gridbed.cli import options
from gridbed.progress import EventLogger
from gridbed.stderr_log import print_warnings
from sim.errors import InputError

if TYPE_CHECKING:
    from gridbed.studies.suite.loader import Suite
    from sim.scenario.scenario import Scenario


def control(
    scenario: Annotated[
        str,
        Argument(
            metavar="SCENARIO",
            help="The file or example name of a scenario, or of a suite whose served cases are all driven.",
        ),
    ],
    connect: Annotated[str, Option(metavar="HOST:PORT", help="The plant's address, or a serial port.")],
    controller: options.UserController = None,
    controller_args: options.ControllerArgs = None,
    timeout: Annotated[
        str, Option(metavar="TIME", help="Give up after the plant has been unreachable for this long.")
    ] = "10s",
    rtu: options.Rtu = False,
    baud: options.Baud = 19200,
    parity: options.ParityChoice = options.Parity.none,
    stop_bits: options.StopBits = 1,
    user_map: options.UserMap = None,
    use_local_clock: Annotated[
        bool,
        Option(
            "--own-clock",
            help="Drive a server that is not gridbed by the map and this computer's clock, with no safe value.",
        ),
    ] = False,
    overrides: options.Overrides = None,
    nominal: options.Nominal = False,
    for_plant: Annotated[bool, Option("--for-plant", hidden=True)] = False,
) -> None:
    """Run a scenario's controller against a plant behind Modbus."""
    from sim.engine.child_process import exit_with_parent

    # Before the slow imports, during which the plant may already die.
    if for_plant:
        exit_with_parent()

    from gridbed.examples import document_kind
    from gridbed.scenario_source import ScenarioSource
    from gridbed.user_controller import load_controller, parse_arguments
    from hil.emulator import forward_event
    from hil.modbus.client.control_loop import ClientOptions, run_control_loop
    from hil.modbus.endpoint import parse_endpoint
    from plant_models.series import SECOND_NS

    arguments = parse_arguments(controller, controller_args)
    endpoint = parse_endpoint(connect, rtu, baud, parity.value, stop_bits)
    timeout_s = options.parse_seconds(timeout, "--timeout") or 0.0
    source = ScenarioSource.from_command(scenario, overrides, user_map, nominal)
    suite = None
    if document_kind(scenario) == "suite":
        from gridbed.studies.suite.loader import load_suite

        if use_local_clock:
            raise InputError("--own-clock cannot follow a suite's cases; leave it out, or give a scenario")
        suite = load_suite(scenario, source.overrides)
        loaded = suite.cases[0].scenario
    else:
        loaded = (source.starting_at("now") if use_local_clock else source).load()
    if use_local_clock and not loaded.user_map.registers:
        raise InputError("--own-clock needs the device's registers; add --map")
    if not for_plant:
        print_warnings(suite.warnings if suite else loaded.provenance.warnings)
    event_logger = EventLogger(loaded.timeline.timezone)

    def log_event(kind: str, message: str, step: int) -> None:
        event_logger((loaded.timeline.step_start_ns(step), kind, message))

    def scenario_for(case_number: int, start_unix_s: int) -> "Scenario":
        nonlocal loaded
        if suite:
            loaded = _case_scenario(suite, case_number, start_unix_s)
        elif start_unix_s != loaded.timeline.start_ns // SECOND_NS:
            loaded = source.starting_at(start_unix_s).load()
        return loaded

    make_controller = partial(load_controller, controller, arguments) if controller else None
    client_options = ClientOptions(
        scenario_for=scenario_for,
        log=forward_event if for_plant else log_event,
        controller=make_controller() if make_controller else None,
        make_controller=make_controller,
        timeout_s=timeout_s,
        use_local_clock=use_local_clock,
    )
    with client_options.stop.on_signals():
        decision_count = run_control_loop(loaded, endpoint, client_options)
    if not for_plant:
        print(f"The {'suite' if suite else 'run'} has finished, after {decision_count:,} decisions.")


def _case_scenario(suite: "Suite", case_number: int, start_unix_s: int) -> "Scenario":
    """Return the scenario of the case that the plant's `clock.case` names, from the plant's start."""
    from plant_models.series import SECOND_NS

    if not case_number:
        raise InputError(f"{suite.name} is a suite, but the plant runs a single scenario. Give that scenario")
    if case_number > len(suite.cases):
        raise InputError(
            f"the plant runs case {case_number}, which {suite.name} lacks. Give both the same suite"
        )
    case = suite.cases[case_number - 1]
    if start_unix_s != case.scenario.timeline.start_ns // SECOND_NS:
        case = case.starting_at(start_unix_s)
    return case.scenario
