"""A checkout of release 0.1.0, which benchmarks run beside the present code."""

import io
import subprocess
import tarfile
import tempfile
from pathlib import Path

from benchmarks.peers.environments import DEFAULT_CACHE
from benchmarks.peers.worker import CHECKOUT, Unmeasured

COMMIT = "2ceb287"
NAME = "gridbed 0.1.0"


def checkout(cache: Path = DEFAULT_CACHE) -> Path:
    """Return the folder of the release's source, which is extracted from git into `cache` on first use."""
    folder = cache.resolve() / f"gridbed-{COMMIT}"
    if folder.is_dir():
        return folder
    archive = subprocess.run(["git", "archive", COMMIT], cwd=CHECKOUT, capture_output=True)
    if archive.returncode:
        raise Unmeasured(f"Commit {COMMIT} is not in this clone. Run git fetch --unshallow")
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(Path(scratch, "source"), filter="data")
        Path(scratch, "source").rename(folder)
    return folder
