"""`gridbed explain`: why a run cost more than the ideal."""

import json
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import gridbed
from gridbed.cli.options import AllowFmu, AsJson, ControllerArgs, RunFolder, UserController
from gridbed.progress import StageProgress
from gridbed.stderr_log import print_stderr, print_warnings
from sim.errors import InputError
from sim.formatting import format_table

if TYPE_CHECKING:
    from gridbed.analysis.attribution import Explanation
    from gridbed.analysis.reruns import ControllerFactory
    from sim.results.run import Run


def explain(
    folder: RunFolder,
    as_json: AsJson = False,
    html: Annotated[
        Path | None, Option(metavar="FILE", help="Write the page to this file, in place of DIR/explain.html.")
    ] = None,
    controller: UserController = None,
    controller_args: ControllerArgs = None,
    allow_fmu: AllowFmu = False,
) -> None:
    """Split a run's distance from the ideal into causes.

    Give the Python controller that made the run with --controller, so that it can be rerun. It gets the run's own
    --controller-arg values, unless you give any.
    """
    from gridbed.report.explanation_page import write_explanation
    from gridbed.user_controller import load_controller, parse_arguments
    from sim.results.folder import EXPLANATION
    from sim.results.manifest import check_replaceable

    run = gridbed.open_run(folder)
    if controller and not controller_args:
        controller_args = run.meta.get("controller_args")
    arguments = parse_arguments(controller, controller_args)
    make_controller = partial(load_controller, controller, arguments) if controller else None
    (explanation,) = explain_with_progress([run], make_controller, allow_fmu=allow_fmu)
    print(json.dumps(explanation.to_dict(), indent=2) if as_json else _format_explanation(explanation))
    try:
        if not html:
            check_replaceable([folder / EXPLANATION])
        write_explanation(explanation, html or folder / EXPLANATION)
        print_stderr(f"Page: {html or folder / EXPLANATION}")
    except InputError as error:
        if html:
            raise
        print_warnings([f"{error}, with --html"])


def _format_explanation(explanation: "Explanation") -> str:
    from gridbed.analysis.summary import CAUSE_DESCRIPTIONS, CAVEAT, format_range, format_signed, summarise

    rows = []
    for cause in explanation.causes:
        description = CAUSE_DESCRIPTIONS[cause.name]
        if span := format_range(cause, explanation):
            description += f" ({span}, depending on the order)"
        rows.append((cause.name, format_signed(cause.cost), description))
    blocks = [summarise(explanation), format_table(rows, right=(1,))]
    if len(explanation.device_losses) > 1:
        losses = [(loss.name, format_signed(loss.cost)) for loss in explanation.device_losses]
        heading = "The cost of the controller's commands to each device, with the others ideal:"
        blocks.append(f"{heading}\n{format_table(losses, right=(1,))}")
    return "\n\n".join([*blocks, "\n".join([CAVEAT, *explanation.notes])])


def explain_with_progress(
    runs: "Sequence[Run]",
    make_controller: "ControllerFactory | None" = None,
    *,
    ranges: bool = True,
    remedies: bool = True,
    allow_fmu: bool = False,
) -> "list[Explanation]":
    """Explain runs, sharing their reruns, and show which rerun is in progress."""
    from gridbed.analysis.attribution import Explainer

    numbers = count(1)
    with StageProgress() as progress:

        def on_rerun(purpose: str, steps: int) -> Callable[[int], None]:
            return progress.start_stage(f"Rerun {next(numbers)}, for {purpose}", steps)

        explainer = Explainer(on_rerun, ranges=ranges, remedies=remedies, allow_fmu=allow_fmu)
        return [explainer.explain(run, make_controller) for run in runs]
