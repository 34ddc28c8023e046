import json
import tomllib

import pytest

from gridbed.cli.inspect import inspect_file
from plant_models.schema.profiles import FileProfile
from sim.errors import InputError


@pytest.fixture
def meter(tmp_path):
    """Hours 0 to 6 of the day on which Berlin skips 02:00; 04:00 is absent."""
    rows = [f"2024-03-31 0{hour}:00;{value};9" for hour, value in ((0, 1), (1, 2), (3, 3), (5, "-"), (6, 6))]
    path = tmp_path / "meter.csv"
    path.write_text("\n".join(["time;Import (kWh);Export", *rows, ""]), encoding="utf-8")
    return path


def test_json_counts_missing_intervals_but_not_the_hour_that_dst_skips(meter):
    found = json.loads(inspect_file(meter, column="import", timezone="Europe/Berlin", as_json=True))
    assert {key: value for key, value in found.items() if key not in ("notes", "warnings")} == {
        "column": "Import (kWh)",
        "unit": "kWh",
        "timezone": "Europe/Berlin",
        "step_s": 3600,
        "rows": 6,
        "missing": 2,
        "first": "2024-03-30T23:00:00+00:00",
        "last": "2024-03-31T04:00:00+00:00",
        "mean": 3,
        "min": 1,
        "max": 6,
    }


def test_what_a_file_does_not_state_is_null_and_is_noted(meter):
    found = json.loads(inspect_file(meter, column="Export", as_json=True))
    assert (found["unit"], found["timezone"], found["first"]) == (None, None, "2024-03-31T00:00:00")
    text = inspect_file(meter, column="Export")
    assert "times are shown as written" in text
    assert "also needs the unit" in text


def test_the_text_has_a_plot_and_a_line_to_paste(meter):
    text = inspect_file(meter, column="import", timezone="Europe/Berlin")
    assert "█" in text
    assert "12.000 kWh" in text
    line = next(line for line in text.splitlines() if line.lstrip().startswith("{"))
    spec = FileProfile(**tomllib.loads(f"power_kw = {line}")["power_kw"])
    assert spec == FileProfile(file=meter.as_posix(), column="Import (kWh)", timezone="Europe/Berlin")


def test_a_suggested_key_is_also_shown_as_a_flag(meter):
    with pytest.raises(InputError, match=r'Add column = "Import \(kWh\)".*--column "Import \(kWh\)"'):
        inspect_file(meter)
    with pytest.raises(InputError, match="--step often: write a length of time"):
        inspect_file(meter, step="often")


def test_a_repeated_hour_on_an_unknstates_zone_is_shown_with_a_warning(tmp_path):
    path = tmp_path / "autumn.csv"
    path.write_text(
        "".join(f"2024-10-27 0{hour}:00,{i}\n" for i, hour in enumerate((1, 2, 2, 3))), encoding="utf-8"
    )
    assert "Warning: The hour of 2024-10-27 02:00 comes twice" in inspect_file(path)


def test_a_files_text_cannot_inject_terminal_codes(tmp_path):
    path = tmp_path / "odd.csv"
    path.write_text(
        "time,\x1b[2Jload,b\n" + "".join(f"2024-01-15 0{hour}:00,1,2\n" for hour in range(5)),
        encoding="utf-8",
    )
    assert "\x1b" not in inspect_file(path, column="2")
