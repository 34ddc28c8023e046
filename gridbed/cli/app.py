"""The command line. Each command imports what it needs when it runs, so that `--help` is quick."""

import atexit
import errno
import gc
import signal
import sys
from typing import Annotated

import typer

import gridbed
from gridbed.cli import (
    check,
    compare,
    control,
    demo,
    explain,
    fit,
    hil,
    init,
    inspect,
    operate,
    probe,
    registers,
    results,
    run,
    size,
    sweep,
    test,
    watch,
)
from gridbed.cli.streams import tolerant_streams
from gridbed.stderr_log import logging_to_stderr, print_stderr
from sim.config.paths import tracking_inputs
from sim.engine.stop_token import RunAborted
from sim.errors import InputError

EXIT_BAD_INPUT = 2
EXIT_ABORTED = 3
_TYPER_INTERRUPTED = 130

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for command in (
    demo.demo,
    init.init,
    check.check,
    inspect.inspect,
    run.run,
    hil.hil,
    control.control,
    operate.operate,
    probe.probe,
    registers.registers,
    compare.compare,
    explain.explain,
    results.report,
    results.export,
    run.replay,
    test.test,
    sweep.sweep,
    size.size,
    watch.watch,
):
    # The words of an operator's note may begin with a dash, as in "-5 kW".
    app.command(context_settings={"ignore_unknown_options": command is operate.operate})(command)
app.add_typer(fit.app, name="fit")


def _show_version(requested: bool) -> None:
    if requested:
        print(f"gridbed {gridbed.__version__}")
        raise typer.Exit


@app.callback()
def _global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Test energy-management controllers against a simulated building microgrid, offline and over Modbus.

    Exit status: 0 done; 1 a comparison or check failed; 2 bad input; 3 a run was cut short.
    """


def main() -> None:
    """Run the command in `sys.argv`, and exit with its status."""
    # SIGINT is set too, since a shell starts its background jobs with it ignored.
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.default_int_handler)
    # Otherwise Python's shutdown spends half a second on collecting the libraries' objects.
    atexit.register(gc.freeze)
    with tolerant_streams(), logging_to_stderr(), tracking_inputs():
        _run_command()


def _run_command() -> None:
    try:
        app(prog_name="gridbed")
    except InputError as error:
        for problem in error.problems:
            print_stderr(f"error: {problem}")
        sys.exit(EXIT_BAD_INPUT)
    except RunAborted as error:
        print_stderr(f"cut short: {error}")
        sys.exit(EXIT_ABORTED)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            print_stderr(f"cut short: the disk is full ({error}). Free some space")
            sys.exit(EXIT_ABORTED)
        if error.filename is None:
            raise
        print_stderr(f"error: {error.filename}: {error.strerror}. Check the path and its permissions")
        sys.exit(EXIT_BAD_INPUT)
    except MemoryError:
        print_stderr("cut short: this machine's memory is full. Shorten the run, or lengthen time.step")
        sys.exit(EXIT_ABORTED)
    except SystemExit as exit_request:
        if exit_request.code != _TYPER_INTERRUPTED:
            raise
        print_stderr("cut short: interrupted")
        sys.exit(EXIT_ABORTED)
