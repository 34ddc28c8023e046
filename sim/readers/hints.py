"""Verifies an error's hint by reading the file again with the suggested column or sheet, before it is shown."""

from collections.abc import Callable
from typing import TypeVar

from plant_models.schema.profiles import FileProfile
from sim.errors import Diagnostic, InputError
from sim.readers.messages import INCOMPATIBLE_UNIT, FileDiagnostic, KeyHint, file_error, key_hints

_MAX_TRIALS = 8
"""Each trial reads the file again."""

Spec = TypeVar("Spec", bound=FileProfile)
Result = TypeVar("Result")


def read_with_checked_hints(read: Callable[[Spec], Result], spec: Spec) -> Result:
    """Return `read(spec)`. If that asks the user to choose, suggest only a candidate that can be read."""
    try:
        return read(spec)
    except InputError as error:
        problem = error.problems[0]
        choice = next((hint for hint in key_hints(problem) if hint.candidates), None)
        if choice is None or not isinstance(problem, FileDiagnostic):
            raise
    value = _readable_candidate(read, spec, choice)
    if value is None:
        raise file_error(problem.cause, "Choose one with ", KeyHint(choice.key), ", to see what it lacks.")
    fix = (KeyHint(choice.key, value) if piece == choice else piece for piece in problem.fix)
    raise file_error(problem.cause, *fix)


def _readable_candidate(read: Callable[[Spec], object], spec: Spec, choice: KeyHint) -> str | None:
    """Return the first candidate that reads, or else the first that only needs a further key, such as its unit."""
    incomplete = []
    for candidate in list(dict.fromkeys(choice.candidates))[:_MAX_TRIALS]:
        try:
            read(spec.model_copy(update={choice.key: candidate}))
        except InputError as error:
            if _needs_only_a_key(error.problems[0], choice.key):
                incomplete.append(candidate)
        else:
            return candidate
    return next(iter(incomplete), None)


def _needs_only_a_key(problem: Diagnostic, chosen_key: str) -> bool:
    """Return whether a candidate is a time series of the right quantity, about which its file says too little."""
    hints = key_hints(problem)
    if problem.code == INCOMPATIBLE_UNIT or any(hint.key == "start" for hint in hints):
        return False
    # A table in long format takes its selectors one at a time, under the same key.
    return any(hint.candidates or hint.key != chosen_key for hint in hints)
