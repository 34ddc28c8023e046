import gc
import os
import signal
import sys
from functools import cache, lru_cache
from pathlib import Path
from types import SimpleNamespace

import pytest
import typer.main
from hypothesis import settings
from hypothesis.internal.conjecture import providers

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")
# Hypothesis also draws constants from whatever modules are loaded, so a test's cases would depend on the tests
# before it. It has no setting for that, so its version is pinned, and this fails loudly if the function goes.
pytest.MonkeyPatch().setattr(providers, "_get_local_constants", lambda: providers._local_constants)

# The workers already use every core, and idle BLAS threads spin. This must come before numpy is imported.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
# A worker holds every library and every test, so each full garbage collection takes half a second.
gc.set_threshold(10_000, 10, 50)
# Typer would build the whole command line again for each command that a test runs.
pytest.MonkeyPatch().setattr(typer.main, "get_command", cache(typer.main.get_command))


@pytest.fixture(scope="session", autouse=True)
def built_in_weather_read_once():
    """Shares the built-in weather among scenarios of the same period, as a sweep does, since it never changes."""
    from sim.config.paths import BUILTIN
    from sim.scenario import profiles

    read_profile, read_weather = profiles._readers.get()
    read_built_in = lru_cache(64)(read_weather)

    def read(spec, folder, *period_and_site):
        if spec.file == BUILTIN:
            return read_built_in(spec, Path(), *period_and_site)
        return read_weather(spec, folder, *period_and_site)

    profiles._readers.set((read_profile, read))


@pytest.fixture(scope="session")
def real_data():
    """The optional folder of other people's files, which cannot be shipped."""
    named = os.environ.get("GRIDBED_TEST_DATA")
    folder = Path(named) if named else Path(__file__).parents[2] / "shared" / "data"
    if folder.is_dir():
        return folder.resolve()
    if named:
        pytest.fail(f"GRIDBED_TEST_DATA names {named}, which is not a folder")
    pytest.skip("no real data: set GRIDBED_TEST_DATA to its folder")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs `gridbed ARGUMENTS` in this process, in an empty folder. Gives `status`, `out` and `err`."""
    from gridbed.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["gridbed", *map(str, arguments)])
        before = signal.getsignal(signal.SIGTERM)
        with pytest.raises(SystemExit) as ending:
            main()
        signal.signal(signal.SIGTERM, before)
        out, err = capsys.readouterr()
        return SimpleNamespace(status=ending.value.code, out=out, err=err)

    return run
