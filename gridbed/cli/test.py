"""`gridbed test`: a suite's verdict on a controller."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from gridbed.cli import options
from gridbed.stderr_log import print_stderr, print_warnings
from sim.errors import InputError
from sim.formatting import format_table

if TYPE_CHECKING:
    from gridbed.report.suite.plots import CheckPlots
    from gridbed.studies.suite.benches import Bench
    from gridbed.studies.suite.loader import Suite
    from gridbed.studies.suite.verdicts import SuiteVerdict
    from hil.modbus.endpoint import Endpoint


def test(
    suite: Annotated[
        str,
        Argument(
            metavar="SUITE",
            help="The file or example name of a suite, or of a scenario whose limits are checked.",
        ),
    ],
    junit: Annotated[Path | None, Option(metavar="FILE", help="Write JUnit XML to this file.")] = None,
    html: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write the report to this file.  [default: SUITE-report.html]"),
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Keep each case's run in this folder, with report.html and junit.xml."),
    ] = None,
    cases: Annotated[
        list[str] | None,
        Option(
            "--case", metavar="NAME", help="Run only the cases that match this name or pattern. Repeatable."
        ),
    ] = None,
    capabilities: Annotated[
        list[str] | None,
        Option(
            "--capabilities",
            metavar="LIST",
            help="What the controller can do, such as battery,pv-limit,heating,prices. "
            "A case that needs more is not applicable.  [default: everything]",
        ),
    ] = None,
    overrides: options.Overrides = None,
    nominal: options.Nominal = False,
    controller: options.UserController = None,
    controller_args: options.ControllerArgs = None,
    lockstep: Annotated[
        bool,
        Option("--lockstep", help="Serve an external controller, and wait at each decision for clock.ack."),
    ] = False,
    speed: Annotated[
        float | None,
        Option(
            callback=options.require_positive,
            help="Serve an external controller at this many simulated seconds a second.",
        ),
    ] = None,
    wait: Annotated[bool, Option("--wait", help="Hold each case's clock until its first write.")] = False,
    start: Annotated[
        str | None,
        Option(metavar="now", help="Start each case at the present time, or the first case at a date."),
    ] = None,
    timeout: Annotated[
        str | None, Option(metavar="TIME", help="Fail a case after waiting this long for a controller.")
    ] = None,
    host: options.Host = "127.0.0.1",
    port: Annotated[
        int | None,
        Option(min=0, max=65535, help="The TCP port to listen on; 0 picks a free one.  [default: 5020]"),
    ] = None,
    rtu: options.Rtu = False,
    serial: options.SerialPort = None,
    baud: options.Baud = 19200,
    parity: options.ParityChoice = options.Parity.none,
    stop_bits: options.StopBits = 1,
    user_map: options.UserMap = None,
    allow_fmu: options.AllowFmu = False,
    device_under_test: Annotated[
        str | None,
        Option(
            "--dut", metavar="TEXT", help="The device under test, for the report: maker, model and firmware."
        ),
    ] = None,
    force: options.Force = False,
    no_report: Annotated[bool, Option("--no-report", help="Do not write the report.")] = False,
) -> None:
    """Run a suite of cases against a built-in, Python or external controller.

    Exits 1 unless every applicable check passes.
    """
    from gridbed.cli.serving import endpoint_to_serve, speed_to_serve
    from gridbed.report.suite.plots import CheckPlots
    from gridbed.scenario_source import command_line_overrides
    from gridbed.studies.suite.capabilities import parse_capabilities
    from gridbed.studies.suite.loader import load_suite
    from gridbed.studies.suite.runner import check_output_folder, run_suite
    from gridbed.studies.suite.start_times import move_suite
    from hil.modbus.endpoint import TcpEndpoint
    from sim.engine.stop_token import RunAborted
    from sim.results.manifest import check_replaceable

    tcp_port = TcpEndpoint().port if port is None else port
    endpoint = endpoint_to_serve(host, tcp_port, rtu, serial, baud, parity, stop_bits)
    is_served = bool(lockstep or speed or wait or port is not None or endpoint != TcpEndpoint())
    speed = speed_to_serve(speed, lockstep)
    if controller and is_served:
        raise InputError(
            "--controller runs offline, and the other options serve an external one; keep one kind"
        )
    if timeout and not is_served:
        raise InputError("--timeout is for an external controller; add --lockstep or --speed")
    if html and no_report:
        raise InputError("--html and --no-report are both given; keep one")
    timeout_s = options.parse_seconds(timeout, "--timeout")

    loaded = load_suite(suite, command_line_overrides(overrides, user_map, nominal)).select(cases or ())
    loaded = loaded.with_fmu_permission(allow_fmu)
    if capabilities:
        loaded = loaded.for_capabilities(parse_capabilities(capabilities))
    if start:
        loaded = move_suite(loaded, start)
    bench = _offline_bench(controller, controller_args)
    if out:
        check_output_folder(loaded, out, force)
        if not junit:
            junit = out / "junit.xml"
            check_replaceable([junit])
    page = html
    if not html and not no_report:
        page = _default_page(loaded, out, junit)
        check_replaceable([page])
    _prepare_output_files([path for path in (junit, page) if path], out)

    setup = {
        "Device under test": device_under_test,
        "Controller arguments": " ".join(controller_args or ()),
        "Capabilities": ", ".join(capabilities or ()),
        "Cases selected": ", ".join(cases or ()),
        "Changes to the suite": "; ".join([*(overrides or ()), *(["--nominal"] if nominal else [])]),
    }
    plots = CheckPlots()
    with ExitStack() as stack:
        if is_served:
            bench = stack.enter_context(_server_bench(loaded, endpoint, speed, wait, timeout_s))
        else:
            print_warnings(loaded.warnings)
        on_run = plots.add_case if page else None
        verdict = run_suite(loaded, bench, out, force, on_run, starts_now=start == "now")
        setup |= bench.connection
    if is_served:
        setup["Registers served"] = _describe_registers(loaded)
    _report(verdict, plots, junit, page, {label: text for label, text in setup.items() if text})
    if verdict.interrupted:
        raise RunAborted(verdict.interrupted)
    if not verdict.passed:
        raise Exit(1)


def _offline_bench(controller: str | None, controller_args: list[str] | None) -> "Bench":
    from gridbed.studies.suite.benches import OfflineBench
    from gridbed.user_controller import load_controller, parse_arguments

    arguments = parse_arguments(controller, controller_args)
    if not controller:
        return OfflineBench()
    # Loaded now, so that its errors show before anything runs. The first case uses this instance.
    preloaded = [load_controller(controller, arguments)]
    return OfflineBench(
        lambda: preloaded.pop() if preloaded else load_controller(controller, arguments), controller
    )


@contextmanager
def _server_bench(
    suite: "Suite", endpoint: "Endpoint", speed: float | None, wait: bool, timeout_s: float | None
) -> Iterator["Bench"]:
    from gridbed.serving import announce
    from gridbed.studies.suite.benches import ServerBench
    from hil.modbus.server import open_server
    from hil.options import ServerOptions

    with open_server(endpoint) as server:

        def on_ready() -> None:
            # `listening on` must be the first line that is printed.
            announce(server)
            if speed:
                print_stderr(_describe_duration(suite, speed))
            print_warnings(suite.warnings)

        yield ServerBench(server, ServerOptions(speed, wait, timeout_s, on_ready=on_ready))


def _describe_duration(suite: "Suite", speed: float) -> str:
    timelines = [case.scenario.timeline for case in suite.cases if not case.missing_capabilities]
    minutes = sum(timeline.steps * timeline.step_s for timeline in timelines) / speed / 60
    duration = f"{minutes / 60:,.1f} h" if minutes > 90 else f"{max(minutes, 1):.0f} min"
    return f"At --speed {speed:g} this takes about {duration}."


def _describe_registers(suite: "Suite") -> str:
    names = ["the native map"]
    for case in suite.cases:
        modbus = case.scenario.settings.modbus
        if modbus.sunspec:
            names.append("SunSpec with the IEEE 1547 models" if modbus.ieee1547 else "SunSpec")
        maps = [modbus.map] if isinstance(modbus.map, str) else modbus.map or []
        names += [Path(entry).name if isinstance(entry, str) else "the scenario's own map" for entry in maps]
    return ", ".join(dict.fromkeys(names))


def _default_page(suite: "Suite", out: Path | None, junit: Path | None) -> Path:
    if out:
        return out / "report.html"
    folder = junit.parent if junit else Path()
    return folder / f"{suite.name}-report.html"


def _prepare_output_files(paths: list[Path], out: Path | None) -> None:
    """Create the files' folders, and reject a file that cannot be written before the suite takes hours."""
    from sim.results.folder import write_error
    from sim.results.manifest import check_not_input, start_manifest

    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError(f"{paths[0]} is given for both the page and the JUnit file; give two names")
    for path in paths:
        check_not_input(path)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.parent == out:
                start_manifest(path.parent)
        except OSError as error:
            raise write_error(path, error, "Give another path") from None
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder or a device; give the name of a file")
        if not os.access(path.parent, os.W_OK):
            raise InputError(f"{path} cannot be written (its folder is read-only); give another path")


def _report(
    verdict: "SuiteVerdict", plots: "CheckPlots", junit: Path | None, page: Path | None, setup: dict[str, str]
) -> None:
    """Print the verdict, and write the JUnit file and the page."""
    from gridbed.report.suite.junit import write_junit
    from gridbed.report.suite.page import write_suite_page
    from gridbed.studies.suite.verdicts import escape_unprintable, status_word

    rows = [["Verdict", "Case", "Check", "Found"]]
    for case_verdict in verdict.cases:
        results = [(check.name, finding) for check, finding in case_verdict.results]
        if case_verdict.case.missing_capabilities:
            results = [("", case_verdict.findings[0])]
        for name, finding in results:
            cells = (status_word(finding.status).upper(), case_verdict.case.name, name, finding.detail)
            rows.append([escape_unprintable(cell) for cell in cells])
    try:
        print(format_table(rows))
        print(verdict.summary)
    finally:
        # The files are written even if the terminal has been closed.
        if junit:
            write_junit(verdict, junit)
        if page:
            write_suite_page(verdict, plots, page, setup)
    if junit:
        print(f"JUnit: {junit}")
    if page:
        print(f"Report: {page}")
