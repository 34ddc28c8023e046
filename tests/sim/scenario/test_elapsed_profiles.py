"""A table of values by elapsed time gives the same steps whenever the run starts."""

from datetime import UTC, datetime

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sim.errors import InputError
from tests.scenarios import scenario


def house(table, **keys):
    times = {"time.duration": "4min", "time.step": "1min", "site.timezone": "Europe/Berlin"}
    return scenario({"house": {"type": "load", "power_kw": {"elapsed": table}}}, times | keys)


@settings(max_examples=10)
@given(st.datetimes(datetime(2000, 1, 1), datetime(2090, 1, 1)))
@example(datetime(2025, 3, 30, 0, 58, 30))
@example(datetime(2025, 12, 31, 22, 59))
def test_the_values_follow_the_start(start):
    table = {"150s": 5, "0s": 1, "1min": 3, "9w": 7}
    loaded = house(table, **{"time.start": start.replace(microsecond=0, tzinfo=UTC).isoformat()})
    series = loaded.inputs.plant["house.power_kw"]
    assert series.means(loaded.timeline.step_edges()).tolist() == pytest.approx([1, 3, 4, 5])
    assert series.mean(loaded.timeline.window.earliest, loaded.timeline.start_ns) == pytest.approx(1)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "give the value at the start"),
        ({"1min": 2}, "give the value at the start"),
        ({"0s": 1, "60s": 2, "1min": 3}, "a time appears twice"),
        ({"0s": 1, "14:00": 2}, '"14:00" is not a time after the start'),
    ],
)
def test_a_bad_table_is_refused(table, message):
    with pytest.raises(InputError, match=f"devices.house.power_kw.elapsed.*{message}"):
        house(table)
