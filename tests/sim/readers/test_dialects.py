"""A series written in a random dialect reads back the same, or is refused by name."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridbed.cli.inspect import inspect_file
from plant_models.schema.profiles import FileProfile
from plant_models.series import Window
from sim.errors import InputError
from sim.readers import read_profile
from tests.sim.readers.writers import ARCHIVES, WRITERS, nem12

DATES = {"%Y-%m-%d": "ymd", "%d.%m.%Y": "dmy", "%d/%m/%Y": "dmy", "%m/%d/%Y": "mdy", "%m/%d/%y": "mdy"}
DATES |= {"%d-%m-%y": "dmy", "%d %b %Y": "dmy", "%A, %B %d, %Y": "mdy", "%Y%m%d": "ymd"}
ZONES = ["UTC", "Europe/Helsinki", "America/Los_Angeles", "Australia/Sydney", "Asia/Kolkata"]
DAYS = ["2024-03-30", "2024-10-26", "2024-03-09", "2024-11-02", "2024-04-06", "2024-02-28", "2023-12-31"]


@st.composite
def files(draw):
    """Draw a file's bytes, its true edges and kW, its zone, and the keys that resolve any ambiguity."""

    def pick(*choices):
        return draw(st.sampled_from(choices))

    zone = pick(*ZONES)
    step = pd.Timedelta(pick("15min", "30min", "1h"))
    edges = pd.date_range(pick(*DAYS), periods=draw(st.integers(4, 200)), freq=step, tz=zone)
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    unit, to_kw = pick(("kW", 1), ("W", 1e-3), ("kWh", pd.Timedelta("1h") / step))
    digits = pick(0, 1, 3)
    decimal = pick(".", ",")
    values = (random.uniform(pick(0, -1), 1, len(edges) - 1) * pick(5, 5000)).round(digits)
    marks = str.maketrans({".": decimal, ",": pick("", " ", "," if decimal == "." else ".")})
    numbers = [f"{value:,.{digits}f}".translate(marks) for value in values]

    date = pick(*DATES)
    clock = pick("%H:%M", "%H:%M:%S", "%I:%M %p")
    starts, ends = (times.strftime(f"{date} {clock}") for times in (edges[:-1], edges[1:]))
    columns = pick(
        {"Time": starts},
        {"Interval end": ends},
        {"From": starts, "To": ends},
        {"Period": starts + " - " + ends},
        {"Date": edges[:-1].strftime(date), "Time": edges[:-1].strftime(clock)},
        {"Time": [time.isoformat() for time in edges[:-1]]},
        {"Timestamp": [time.value // 10**9 for time in edges[:-1]]},
    ) | {f"Load ({unit})": numbers}
    rows = list(zip(*columns.values(), strict=True))
    rows = pick(rows, rows[::-1], rows + rows[:2], [*rows[:2], (), *rows[2:]])
    preamble = pick([], [["Meter report"], []], [["Account", "12345"], ["Printed", "2025-01-01 10:00"]])
    text = io.StringIO()
    style = {"delimiter": pick(",", ";", "\t", "|"), "quoting": pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)}
    csv.writer(text, lineterminator=pick("\n", "\r\n"), **style).writerows(
        [*preamble, list(columns), *rows, *pick([], [[], ["End of report"]])]
    )
    content = pick(str, str.upper)(text.getvalue()).encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    keys = {"date_order": DATES[date], "decimal": decimal, "counter": False}
    return content, edges.as_unit("ns").asi8, values * to_kw, zone, keys


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("dialects") / "load.csv"


@settings(max_examples=120)
@given(files())
def test_a_series_reads_back_once_each_suggested_key_is_added(path, file):
    content, edges, power_kw, zone, answers = file
    path.write_bytes(content)
    window = Window(*map(int, edges[[0, 0, -1, -1]]))
    keys = {}
    while True:
        try:
            series = read_profile(FileProfile(file=path.name, **keys), path.parent, "kW", zone, window).series
            break
        except InputError as error:
            asked = re.search(r"load\.csv: .* Add (\w+) = ", str(error))
            assert asked and asked[1] in answers, error
            keys[asked[1]] = answers.pop(asked[1])
    np.testing.assert_array_equal(series.edges, edges)
    np.testing.assert_allclose(series.values, power_kw)


@st.composite
def shaped_files(draw, write, archives=tuple(ARCHIVES)):
    """Draw whole days in a writer's shape or format: the bytes, the true edges and kW, and the zone."""
    zone = "Etc/GMT-10" if write is nem12 else draw(st.sampled_from(ZONES))
    step = pd.Timedelta(draw(st.sampled_from(["15min", "30min", "1h"])))
    first = pd.Timestamp(draw(st.sampled_from(DAYS)))
    edges = pd.date_range(first, first + pd.Timedelta(days=draw(st.integers(2, 3))), freq=step, tz=zone)
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    kwh = random.uniform(0, 5, len(edges) - 1).round(draw(st.sampled_from([0, 2, 3])))
    content = write(edges, kwh.tolist())
    if isinstance(content, str):
        content = content.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))
    content = ARCHIVES[draw(st.sampled_from(archives))](content)
    return content, edges.as_unit("ns").asi8, kwh * (pd.Timedelta("1h") / step), zone


@pytest.mark.parametrize("write", WRITERS, ids=lambda write: write.__name__)
@settings(max_examples=6)
@given(data=st.data())
def test_a_series_reads_back_from_each_shape_and_format(path, write, data):
    content, edges, power_kw, zone = data.draw(shaped_files(write))
    path.write_bytes(content)
    spec = FileProfile(file=path.name, column=WRITERS[write])
    series = read_profile(spec, path.parent, "kW", zone, Window(*map(int, edges[[0, 0, -1, -1]]))).series
    np.testing.assert_array_equal(series.edges, edges)
    np.testing.assert_allclose(series.values, power_kw)


DAMAGE = st.sampled_from(
    [b"", b'"', b"\n", b",", b";", b"-", b":", b"9", b"99999", b"e9", b"\xff", b"\0", b" "]
)


@pytest.mark.slow
@settings(max_examples=80)
@given(files(), st.lists(st.tuples(st.floats(0, 1), st.integers(0, 30), DAMAGE), min_size=1, max_size=4))
def test_a_damaged_file_is_shown_or_refused_by_name(path, file, damage):
    content = file[0][:600]
    for share, length, text in damage:
        position = int(share * len(content))
        content = content[:position] + text + content[position + length :]
    path.write_bytes(content)
    try:
        output = inspect_file(path, timezone=file[3])
    except InputError as error:
        output = str(error)
    assert output.startswith(str(path))


@settings(max_examples=40)
@given(st.sampled_from(list(WRITERS)), st.data(), st.floats(0, 1), st.integers(0, 30), DAMAGE)
def test_a_damaged_shape_or_format_is_shown_or_refused_by_name(path, write, data, share, length, text):
    content, _, _, zone = data.draw(shaped_files(write, archives=("none", "none", "zip", "gzip")))
    position = int(share * len(content))
    path.write_bytes(content[:position] + text + content[position + length :])
    try:
        output = inspect_file(path, timezone=zone, column=WRITERS[write])
    except InputError as error:
        output = str(error)
    assert output.startswith(str(path))
