"""`gridbed watch`: a run's live page."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridbed.stderr_log import print_stderr
from sim.errors import InputError


def watch(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="A run folder, which need not exist yet, or a folder of runs.")
    ],
    port: Annotated[
        int, Option(min=0, max=65535, help="The port of the live page. Default: a free one.")
    ] = 0,
    operate: Annotated[
        bool, Option("--operate", help="Add an operator's buttons. Keep the printed address to yourself.")
    ] = False,
) -> None:
    """Serve a live page of a run on this machine, until Ctrl-C. It is read-only without --operate."""
    from gridbed.report.live.server import LiveServer

    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give the folder that --out names")
    if hasattr(os, "nice"):
        # A paced plant on the same machine comes first.
        os.nice(5)
    with LiveServer(folder, port, operate) as server, suppress(KeyboardInterrupt):
        print(server.private_url, flush=True)
        target = str(folder) if folder.exists() else f"{folder}, which does not exist yet"
        print_stderr(f"watching {target}. Ctrl-C stops")
        server.serve_forever()
