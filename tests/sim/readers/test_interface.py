"""The parts of the interface that commands and the model fitting build on."""

import pickle

import numpy as np
import pandas as pd
import pytest

from sim.errors import InputError, errors_from
from sim.readers import (
    KeyHint,
    MessageLog,
    find_time_columns,
    hints_as_flags,
    is_cumulative_counter,
    key_hints,
    read_row_times,
    read_table,
)

AMBIGUOUS_DATES = "time,kW\n01/02/2024 00:00,1\n01/02/2024 01:00,2\n"


def row_times(path, **options):
    table = read_table(path)
    log = MessageLog()
    return read_row_times(table, find_time_columns(table), log, **options), log


def test_hints_survive_naming_the_file_and_pickling(save):
    with pytest.raises(InputError) as caught, errors_from("log.csv"):
        row_times(save(AMBIGUOUS_DATES))
    (problem,) = pickle.loads(pickle.dumps(caught.value)).problems
    assert key_hints(problem) == [KeyHint("date_order", "dmy"), KeyHint("date_order", "mdy")]
    assert hints_as_flags(problem, {"sheet": "sheet"}) == problem
    assert hints_as_flags(problem, {"date_order": "date-order"}) == (
        'log.csv: its dates, such as "01/02/2024 00:00", could be day or month first. '
        'Add --date-order "dmy" (day first) or --date-order "mdy" (month first).'
    )


def test_a_files_text_is_never_taken_for_a_hint(read):
    with pytest.raises(InputError) as caught:
        read("time,a,counter = true\n2024-01-15 00:00,1,2\n2024-01-15 01:00,1,2\n")
    assert [hint.as_key() for hint in key_hints(caught.value.problems[0])] == ['column = "a"']


@pytest.mark.parametrize(
    ("hint", "key", "flag"),
    [
        (KeyHint("sheet"), "the key sheet", "--sheet"),
        (KeyHint("counter", True), "counter = true", "--counter"),
        (KeyHint("counter", False), "counter = false", "--no-counter"),
        (KeyHint("date_order", "dmy"), 'date_order = "dmy"', '--date-order "dmy"'),
    ],
)
def test_a_hint_as_a_key_and_as_a_flag(hint, key, flag):
    assert hint.as_key() == key
    assert hint.as_flag() == flag


def test_a_caller_can_replace_the_fix_for_an_ambiguous_counter():
    with pytest.raises(InputError, match=r"keeps rising.*\. Use a power\.$"):
        is_cumulative_counter(np.arange(10.0), "heat", is_energy=True, fix="Use a power.")


def test_row_times_are_in_utc_without_the_footer_or_the_skipped_hour(save):
    rows = "".join(f"2024-03-31 {hour:02}:00,{hour}\n" for hour in range(12, 0, -1))
    timed, log = row_times(save(f"time,kW\n{rows}Total,78\n"), timezone="Europe/Berlin")
    assert timed.table.columns[1].to_pylist() == [str(hour) for hour in range(1, 13)]
    midnight_s = pd.Timestamp("2024-03-31").timestamp()
    np.testing.assert_array_equal((timed.time_s - midnight_s) / 3600, [0, np.nan, *range(1, 11)])
    assert "Left out 1 row in an hour that the clocks skipped." in log.warnings
