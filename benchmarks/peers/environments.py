"""A virtual environment for each peer, made on first use in a cache folder."""

import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.peers.worker import Unmeasured

_USER_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
DEFAULT_CACHE = Path(os.environ.get("GRIDBED_PEERS_CACHE") or _USER_CACHE / "gridbed-peers")


class Peer(NamedTuple):
    python: str
    requirements: str
    """The peer itself comes first."""

    @property
    def version(self) -> str:
        return self.requirements.split()[0].partition("==")[2]


PEERS = {
    # Its own pins have no wheels for Python 3.11.
    "CityLearn": Peer(
        "3.11",
        "citylearn==1.3.6 --no-deps gym==0.24.1 numpy==1.26.4 pandas==2.3.3 "
        "cloudpickle gym-notices pillow python-dateutil pytz simplejson six tzdata",
    ),
    "EMHASS": Peer("3.12", "emhass==0.18.7 cvxpy==1.7.5 highspy==1.16.1 numpy==2.2.6 pandas==3.1.2"),
    "PyPSA": Peer(
        "3.12", "pypsa==1.4.0 linopy==0.10.1 highspy==1.16.1 numpy==2.5.5 pandas==3.1.2 xarray==2026.12.0"
    ),
    # Its steps fail under numpy 2.
    "python-microgrid": Peer(
        "3.11",
        "python-microgrid==1.4.1 cvxpy==1.7.5 clarabel==0.11.1 numpy==1.26.4 pandas==2.3.3 gym==0.26.2",
    ),
    "vessim": Peer("3.12", "vessim==0.16.0 numpy==2.5.5 pandas==3.1.2"),
}


class Setup(NamedTuple):
    """What the command line chose."""

    rounds: int
    cache: Path
    interpreters: Sequence[str]
    """Tried before this Python and those on PATH."""

    def python_of(self, name: str) -> Path:
        peer, folder = PEERS[name], self.cache.resolve() / name.lower()
        python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
        installed = folder / "installed.txt"
        if not (
            python.exists()
            and installed.exists()
            and installed.read_text(encoding="utf-8") == peer.requirements
        ):
            base = self._interpreter(peer.python, name)
            print(f"installing {name} in {folder}", file=sys.stderr)
            for command in (
                [base, "-m", "venv", folder],
                [python, "-m", "pip", "install", "--quiet", *peer.requirements.split()],
            ):
                if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
                    raise Unmeasured(f"{name} could not be installed in {folder}:\n{done.stderr[-2000:]}")
            installed.write_text(peer.requirements, encoding="utf-8")
        return python

    def _interpreter(self, version: str, name: str) -> str:
        ask = "import sys; print('%d.%d' % sys.version_info[:2], sys.executable)"
        # pyenv puts every version on PATH, but starts only the one that is chosen.
        environment = os.environ | {"PYENV_VERSION": version}
        for found in filter(
            None, map(shutil.which, [*self.interpreters, sys.executable, f"python{version}"])
        ):
            told = subprocess.run([found, "-c", ask], capture_output=True, text=True, env=environment).stdout
            if told.startswith(f"{version} "):
                return told.strip().partition(" ")[2]
        raise Unmeasured(
            f"{name} needs Python {version}. Put python{version} on PATH, or give it with --python"
        )
