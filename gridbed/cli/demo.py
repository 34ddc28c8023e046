"""`gridbed demo`: what an offline study promises for a house, against what a real-time run delivers."""

import json
from contextlib import suppress
from functools import partial
from pathlib import Path

from gridbed.cli.options import Force, Out, Overrides
from gridbed.stderr_log import print_stderr
from sim.errors import InputError

_SPEED = 4000.0


def demo(out: Out = Path("gridbed-demo"), overrides: Overrides = None, force: Force = False) -> None:
    """Run a house offline on its controller's model and over Modbus on its real plant, and compare the two."""
    from gridbed.analysis.savings import saving_gap
    from gridbed.cli.compare import print_kpis
    from gridbed.cli.explain import explain_with_progress
    from gridbed.cli.recording import run_and_report
    from gridbed.cli.serving import emulator_command
    from gridbed.examples import examples
    from gridbed.report.comparison_page import write_comparison
    from gridbed.report.explanation_page import explanation_section
    from gridbed.report.formatting import HEADLINE_KPIS
    from gridbed.report.savings_section import savings_headline
    from gridbed.scenario_source import ScenarioSource
    from hil.modbus.endpoint import TcpEndpoint
    from hil.modbus.server import open_server
    from hil.options import EmulatedController, ServerOptions
    from hil.session import serve
    from sim.results.comparison import compare_runs
    from sim.results.folder import META, REPORT, check_free
    from sim.results.manifest import check_replaceable
    from sim.runner import run_offline

    if (out / META).exists():
        raise InputError(f"{out} holds a run; give the demo another folder")
    offline_dir = out / "offline"
    paced_dir = out / "realtime"
    for folder in (offline_dir, paced_dir):
        check_free(folder, force or _is_demo_run(folder / META))
    check_replaceable(folder / REPORT for folder in (out, offline_dir, paced_dir))
    source = ScenarioSource.from_command(str(examples()["townhouse-lab"].path), overrides)
    scenario = source.load()

    print_stderr("Running the townhouse offline, on the controller's own model")
    nominal = source.with_overrides({"nominal": True}).load()
    start_run = partial(run_offline, nominal, None)
    offline = run_and_report(start_run, nominal, offline_dir, force=True, report=True, demo=True)

    print_stderr(
        f"Running its real plant over Modbus at {_SPEED:,.0f} times real time, with its controller in a second process"
    )
    with open_server(TcpEndpoint(port=0)) as server:
        emulator = EmulatedController(
            scenario.settings.controller.type, emulator_command(source, server, None)
        )
        start_run = partial(serve, scenario, server, ServerOptions(_SPEED, emulator=emulator))
        paced = run_and_report(start_run, scenario, paced_dir, force=True, report=True, demo=True)

    print_stderr("Rerunning it, one imperfection at a time, to explain both costs")
    comparison = compare_runs(offline, paced)
    explained_offline, explained_paced = explain_with_progress((offline, paced), ranges=False, remedies=False)
    gap = saving_gap(explained_offline, explained_paced)
    causes = explanation_section({"A": explained_offline, "B": explained_paced})
    write_comparison(comparison, out / REPORT, [causes], headline=savings_headline(gap, comparison))
    print(gap.summary())
    print_kpis(comparison, HEADLINE_KPIS, ("A: nominal", "B: real time"))
    print(f"Report: {out / REPORT}")


def _is_demo_run(metadata_file: Path) -> bool:
    """Return whether an earlier demo made this run, so that it may be replaced without --force."""
    with suppress(OSError, ValueError, AttributeError):
        return json.loads(metadata_file.read_text(encoding="utf-8")).get("demo") is True
    return False
