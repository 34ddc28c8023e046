"""Overrides of a document's keys, from `--set` or from a `set` table."""

import copy
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from sim.config.keys import split_key
from sim.errors import Diagnostic, InputError

Override = tuple[str, Any]
"""A dotted key and its new value."""

# Setting one of these keys removes its alternatives from the same table.
_ALTERNATIVES = {"duration": ("end",), "end": ("duration",), "file": ("daily", "periods", "elapsed")}
_PROFILE_KEYS = {"daily", "elapsed", "file", "periods"}
# The one way of quoting that POSIX shells, cmd.exe and PowerShell all pass on unchanged.
_QUOTING_ADVICE = "Put all of KEY=VALUE in double quotes, and text within it in single quotes"


def parse_override(argument: str, option: str = "--set") -> Override:
    """Parse KEY=VALUE. The value is read as TOML, or else as a string."""
    key, equals, text = argument.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {argument}: write KEY=VALUE, as in --set devices.battery.capacity_kwh=10")
    if key.startswith("'"):
        # cmd.exe passes single quotes on.
        raise InputError(f"{option} {argument}: your shell kept the single quotes. {_QUOTING_ADVICE}")
    with suppress(tomllib.TOMLDecodeError):
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
    if text.lstrip().startswith(("{", "[")):
        raise InputError(f"{option} {argument}: not valid TOML. {_QUOTING_ADVICE}")
    return key.strip(), text


def apply_overrides(document: dict[str, Any], overrides: Iterable[Override], prefix: str = "--set ") -> None:
    """Change a document in place. An error names the key with `prefix`, which says where it was set."""
    for key, value in overrides:
        *parents, last = split_key(key)
        table = document
        for depth, parent in enumerate(parents):
            present = table.setdefault(parent, {})
            if not isinstance(present, dict):
                if not isinstance(present, str) and last != "file":
                    text = f"{'.'.join(parents[: depth + 1])} is not a table; set it whole"
                    raise InputError(Diagnostic(text, source=prefix + key))
                table[parent] = {"file": present} if parent == "weather" else {}
            table = table[parent]
        for alternative in _ALTERNATIVES.get(last, ()):
            table.pop(alternative, None)
        table[last] = copy.deepcopy(value)


def overrides_in(table: Mapping[str, Any]) -> Iterator[Override]:
    """Yield the overrides in a `set` table, whether its dotted keys are quoted or nested.

    A profile, and the value of a quoted key, is set whole.
    """
    for key, value in table.items():
        if "." in key:
            yield key, value
        else:
            yield from _leaves(key, value)


def _leaves(key: str, value: Any) -> Iterator[Override]:
    if not isinstance(value, dict) or not value or _PROFILE_KEYS & value.keys():
        yield key, value
        return
    for name, inner in value.items():
        yield from _leaves(f'{key}."{name}"' if "." in name else f"{key}.{name}", inner)
