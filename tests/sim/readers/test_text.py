import tomllib

import pytest

from sim.config.text import read_text
from sim.errors import InputError

TEXT = 'name = "Määrä °C €"\nformat = 1\n'


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_is_the_same_whichever_editor_saved_it(save, encoding, line_end):
    assert read_text(save(TEXT.replace("\n", line_end).encode(encoding))) == TEXT


def test_a_file_edited_in_two_encodings_keeps_both(save):
    assert read_text(save("Päivä ".encode() + "°C".encode("cp1252"))) == "Päivä °C"


def test_a_missing_file_gets_a_suggestion(save):
    with pytest.raises(InputError, match=r'spott\.csv: no such file\. Did you mean "spot\.csv"'):
        read_text(save("", "spot.csv").with_name("spott.csv"))


def test_a_folder_and_a_binary_file_are_refused(tmp_path, save):
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
    with pytest.raises(InputError, match="not a text file"):
        read_text(save(bytes(range(256)) * 4))


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(1_200_000_000)
    with pytest.raises(InputError, match="the limit is 1,000 MB"):
        read_text(path)


@pytest.mark.parametrize("name", ["new.csv", "tariff.csv", "battery.csv", "fronius.csv", "roof.csv"])
def test_a_backslash_that_toml_took_for_an_escape_is_named(tmp_path, name):
    path = tomllib.loads(f'file = "maps\\{name}"')["file"]
    with pytest.raises(InputError, match=rf"\\{name[0]} is a control character.*forward slashes"):
        read_text(tmp_path / path)
