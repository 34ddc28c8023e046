import pytest

from sim.config.overrides import parse_override
from sim.errors import InputError


@pytest.mark.parametrize(
    "argument",
    ["'time.step=1s'", "grid.import_price={ file = spot.csv }"],
    ids=["cmd.exe keeps single quotes", "Windows PowerShell drops inner double quotes"],
)
def test_quotes_that_a_windows_shell_mangled_get_advice(argument):
    with pytest.raises(InputError, match="KEY=VALUE in double quotes, and text within it in single quotes"):
        parse_override(argument)


def test_the_advised_quoting_keeps_backslashes():
    assert parse_override(r"price={ file = 'data\new.csv' }") == ("price", {"file": r"data\new.csv"})
