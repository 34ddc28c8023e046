"""The notes, warnings and errors of the readers.

A fix often names a key of a file profile, as in `Add sheet = "Import"`. Such keys are held as `KeyHint`s,
so that a command can show them as its own flags without parsing the message.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from sim.errors import Diagnostic, InputError
from sim.formatting import quote

INCOMPATIBLE_UNIT = "incompatible-unit"
"""The code of the error for a column that holds another quantity than its key needs."""


@dataclass
class MessageLog:
    """Collects notes and warnings in order, without repeats.

    A note says how a file was interpreted. A warning says what may not be as the user intended.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, message: str) -> None:
        """Record a note, unless it is already recorded."""
        if message not in self.notes:
            self.notes.append(message)

    def warn(self, message: str) -> None:
        """Record a warning, unless it is already recorded."""
        if message not in self.warnings:
            self.warnings.append(message)


class KeyHint(NamedTuple):
    """A key of a file profile that a message names, with the value that it suggests, if any."""

    key: str
    value: str | bool | None = None
    candidates: tuple[str, ...] = ()
    """If the user must choose: the values to try before one is suggested, the most likely first."""

    @classmethod
    def choice(cls, key: str, candidates: Sequence[str]) -> "KeyHint":
        """Return the hint to choose among some values, which suggests the first until they have been tried."""
        return cls(key, candidates[0], tuple(candidates))

    def as_key(self) -> str:
        """Return the hint in a scenario's syntax: `unit = "kWh"`, or `the key unit` if it has no value."""
        if self.value is None:
            return f"the key {self.key}"
        if isinstance(self.value, bool):
            return f"{self.key} = {str(self.value).lower()}"
        return f"{self.key} = {quote(self.value)}"

    def as_flag(self, name: str | None = None) -> str:
        """Return the hint as a command-line flag, such as `--unit "kWh"`. `name` defaults to the key."""
        name = (name or self.key).replace("_", "-")
        if self.value is False:
            return f"--no-{name}"
        if isinstance(self.value, str):
            return f"--{name} {quote(self.value)}"
        return f"--{name}"


class FileDiagnostic(Diagnostic):
    """An error or warning about a data file, whose text is a cause followed by a fix."""

    cause: str
    fix: tuple[str | KeyHint, ...]
    """Pieces of text and the hints between them, in order."""

    def __new__(cls, text: str, *, cause: str, fix: Sequence[str | KeyHint], **fields: Any) -> Self:
        self = super().__new__(cls, text, **fields)
        self.cause = cause
        self.fix = tuple(fix)
        return self


def file_diagnostic(cause: str, *fix: str | KeyHint, code: str = "") -> FileDiagnostic:
    """Return a message made of a cause and the pieces of its fix."""
    return FileDiagnostic(_message_text(cause, fix), cause=cause, fix=fix, code=code)


def file_error(cause: str, *fix: str | KeyHint, code: str = "") -> InputError:
    """Return an error made of a cause and the pieces of its fix."""
    return InputError(file_diagnostic(cause, *fix, code=code))


def error_cause(error: InputError) -> str:
    """Return what an error's first problem says is wrong, without its fix."""
    problem = error.problems[0]
    return problem.cause if isinstance(problem, FileDiagnostic) else problem.text


def key_hints(message: str) -> list[KeyHint]:
    """Return the profile keys that a message's fix names, in order."""
    if not isinstance(message, FileDiagnostic):
        return []
    return [piece for piece in message.fix if isinstance(piece, KeyHint)]


def hints_as_flags(message: str, flags: Mapping[str, str]) -> str:
    """Return a message with its profile keys shown as command-line flags.

    `flags` maps a key to its flag's name, without the leading dashes. Other keys are left as they are.
    """
    if not isinstance(message, FileDiagnostic):
        return message
    fix = [
        piece.as_flag(flags[piece.key]) if isinstance(piece, KeyHint) and piece.key in flags else piece
        for piece in message.fix
    ]
    return message.updated(text=_message_text(message.cause, fix), fix=fix)


def _message_text(cause: str, fix: Sequence[str | KeyHint]) -> str:
    fix_text = "".join(piece.as_key() if isinstance(piece, KeyHint) else piece for piece in fix)
    return f"{cause} {fix_text}" if fix_text else cause
