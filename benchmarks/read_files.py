"""Reading minute data, against a `pandas.read_csv` that is told the format.

    python benchmarks/read_files.py [YEARS]

Each read runs in a process of its own, and is timed in CPU seconds of all its threads.
"""

import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from plant_models.schema.profiles import FileProfile
from plant_models.series import DAY_NS, Window
from sim.readers import read_profile

ZONE = "Europe/Berlin"
START = pd.Timestamp("2015-01-01", tz=ZONE)


class Dialect(NamedTuple):
    """How a file is written."""

    time_format: str
    zone: str
    delimiter: str
    decimal: str


class Measurement(NamedTuple):
    """The result of one read, and what it cost."""

    mean: float
    cpu_s: float
    peak_growth_mb: float


DIALECTS = {
    "ISO, UTC": Dialect("%Y-%m-%d %H:%M:%S", "UTC", ",", "."),
    "ISO, wall clock": Dialect("%Y-%m-%d %H:%M", ZONE, ",", "."),
    "German, wall clock": Dialect("%d.%m.%Y %H:%M", ZONE, ";", ","),
}


def write_file(path: Path, dialect: Dialect, days: int) -> None:
    """Write random power values, one for each minute."""
    times = pd.date_range(START, periods=days * 1440, freq="min", unit="s").tz_convert(dialect.zone)
    timestamps = pc.strftime(pa.array(times.tz_localize(None)), dialect.time_format)
    values = pa.array(np.random.default_rng(0).uniform(0, 9, len(times)).round(3)).cast(pa.string())
    rows = pc.binary_join_element_wise(
        timestamps, pc.replace_substring(values, ".", dialect.decimal), dialect.delimiter
    )
    path.write_text("\n".join([f"time{dialect.delimiter}power_kw", *rows.to_pylist(), ""]), encoding="utf-8")


def mean_by_pandas(path: Path, dialect: Dialect, days: int) -> float:
    """Return the mean power, read by pandas."""
    options = {"sep": dialect.delimiter, "decimal": dialect.decimal, "date_format": dialect.time_format}
    return pd.read_csv(path, parse_dates=["time"], **options)["power_kw"].mean()


def mean_by_gridbed(path: Path, dialect: Dialect, days: int) -> float:
    """Return the mean power, read by `read_profile`."""
    start = START.value
    end = start + days * DAY_NS
    spec = FileProfile(file=path.name, timezone=dialect.zone)
    return read_profile(spec, path.parent, "kW", ZONE, Window(start, start, end, end)).series.values.mean()


def measure(read: Callable[..., float], *arguments: Any) -> Measurement:
    """Call a reader, and measure its CPU time and the growth of peak memory (on Linux)."""
    start_s = time.process_time()
    peak_before_kb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    mean = read(*arguments)
    cpu_s = time.process_time() - start_s
    peak_after_kb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Measurement(mean, cpu_s, (peak_after_kb - peak_before_kb) / 1e3)


def main(years: float) -> None:
    """Print a row for each dialect, and for two shorter files to show how the time scales."""
    print(
        f"{'dialect':<20}{'rows':>11}{'pandas s':>10}{'gridbed s':>11}{'ratio':>7}{'µs/row':>8}{'B/row':>7}"
    )
    cases = [("ISO, UTC", years / 4), ("ISO, UTC", years / 2), *((name, years) for name in DIALECTS)]
    executor = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as folder, executor:
        for name, case_years in cases:
            days = round(case_years * 365.25)
            case = (Path(folder) / "minutes.csv", DIALECTS[name], days)
            executor.submit(write_file, *case).result()
            baseline = executor.submit(measure, mean_by_pandas, *case).result()
            result = executor.submit(measure, mean_by_gridbed, *case).result()
            np.testing.assert_allclose(result.mean, baseline.mean)
            rows = days * 1440
            print(
                f"{name:<20}{rows:>11,}{baseline.cpu_s:>10.2f}{result.cpu_s:>11.2f}"
                f"{result.cpu_s / baseline.cpu_s:>7.2f}{result.cpu_s / rows * 1e6:>8.2f}"
                f"{result.peak_growth_mb / rows * 1e6:>7.0f}"
            )


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 10)
