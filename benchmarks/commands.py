"""Runs gridbed's command line from any checkout, and measures the process. It needs a POSIX system."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks import release
from benchmarks.peers.worker import CHECKOUT, ONE_THREAD


class Usage(NamedTuple):
    """What a process used, and what it printed."""

    cpu_s: float
    peak_gb: float
    """Its peak resident memory. Linux reports at least the peak of its parent, so the parent must stay small."""
    output: str


def run_gridbed(checkout: Path, folder: Path, *arguments: object) -> Usage:
    """Run a command of the gridbed in `checkout`, from `folder`. Raise `RuntimeError` if it fails."""
    command = [sys.executable, "-m", "gridbed", *map(str, arguments)]
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(checkout)}
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        log.seek(0)
        output = log.read()
    if process.returncode:
        raise RuntimeError(f"{' '.join(command)} failed in {checkout}:\n{output[-2000:]}")
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return Usage(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * bytes_per_unit / 1e9, output)


def add_release_option(parser: argparse.ArgumentParser) -> None:
    """Add `--release DIR`, which `checkouts` takes."""
    parser.add_argument("--release", type=Path, metavar="DIR", help=f"a checkout of commit {release.COMMIT}")


def checkouts(release_folder: Path | None) -> dict[str, Path]:
    """Return the folders of the release, by default extracted from git, and of the present code."""
    return {"release": (release_folder or release.checkout()).resolve(), "present": CHECKOUT}
