"""Validates TOML tables against their schema, and collects every error and warning in one pass."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar, get_args

from pydantic import ValidationError

from plant_models.schema.params import Params
from plant_models.schema.spelling import suggestion
from sim.config.keys import Key
from sim.errors import Diagnostic, InputError, as_diagnostic
from sim.formatting import format_value

P = TypeVar("P", bound=Params)

_NO_VALUE: Any = object()
_TYPE_FIXES = {
    "float_type": "must be a number, without quotes or unit",
    "int_type": "must be a whole number, without quotes",
    "bool_type": "must be true or false, without quotes",
    "string_type": "must be text, in quotes",
    "list_type": "must be a list, in square brackets",
    "dict_type": "must be a table",
    "model_type": "must be a table",
    "finite_number": "must be a finite number",
}


class Diagnostics:
    """The errors and warnings found in one source, such as a scenario file."""

    def __init__(self, source: str = "") -> None:
        self.source = source
        self.errors: list[Diagnostic] = []
        self.warnings: list[Diagnostic] = []

    def add(self, key: Key, text: str, value: Any = _NO_VALUE, *, code: str = "") -> None:
        """Record an error at a key. `text` says how to fix it."""
        formatted = None if value is _NO_VALUE else format_value(value)
        self.errors.append(Diagnostic(text, source=self.source, key=key, value=formatted, code=code))

    def warn(self, key: Key, text: str, *, code: str = "") -> None:
        """Record a warning about a key that is valid but probably not what was meant."""
        self.warnings.append(Diagnostic(text, source=self.source, key=key, code=code))

    def extend(self, errors: Iterable[str] = (), warnings: Iterable[str] = ()) -> None:
        """Take over errors and warnings that were found elsewhere, with their locations."""
        self.errors += map(as_diagnostic, errors)
        self.warnings += map(as_diagnostic, warnings)

    def as_error(self) -> InputError:
        """Return the errors as one exception, without repeats."""
        return InputError(*dict.fromkeys(self.errors))

    def raise_errors(self) -> None:
        """Raise `InputError` if any error was recorded."""
        if self.errors:
            raise self.as_error()

    def validate(self, schema: type[P], table: Any, key: Key) -> P | None:
        """Validate a table, and record each violation of its schema.

        If the table is valid without the offending keys, that remainder is returned, so that later checks
        can report their errors in the same pass. Otherwise the result is None.
        """
        try:
            return schema.model_validate(table)
        except ValidationError as failure:
            errors = failure.errors()
        for error in errors:
            self._add_schema_error(schema, error, key)
        if not isinstance(table, dict):
            return None

        invalid = {str(error["loc"][0]) for error in errors if error["loc"]}
        try:
            return schema.model_validate({name: table[name] for name in table if name not in invalid})
        except ValidationError as failure:
            table_errors = [error for error in failure.errors() if not error["loc"]]
        for error in table_errors:
            for line in _message(error).splitlines():
                # A rule that names a removed key fails only because of the removal.
                if not any(re.search(rf"\b{re.escape(name)}", line) for name in invalid):
                    self.add(key, line, code=error["type"])
        return None

    def validate_typed(self, schemas: Mapping[str, Any], table: Any, key: Key) -> Any:
        """Validate a table against the schema that its `type` key selects."""
        choices = ", ".join(f'"{name}"' for name in schemas)
        if not isinstance(table, dict):
            self.add(key, "must be a table, with a type", table)
        elif "type" not in table:
            self.add([*key, "type"], f"is missing; add one of {choices}")
        elif str(table["type"]) not in schemas:
            hint = suggestion(str(table["type"]), schemas)
            self.add([*key, "type"], f"must be one of {choices}.{hint}", table["type"])
        else:
            return self.validate(schemas[table["type"]], table, key)
        return None

    def _add_schema_error(self, schema: type[Params], error: Mapping[str, Any], table_key: Key) -> None:
        """Reword one of pydantic's errors so that it leads to the fix."""
        # Tags such as <file> name the union member that was tried, and are no part of the key.
        inner_key = [part for part in error["loc"] if not re.fullmatch(r"<[a-z]+>", str(part))]
        key = [*table_key, *inner_key]
        value = error["input"]
        code = error["type"]
        if code == "extra_forbidden":
            self.add(key, _unknown_key_message(schema, inner_key), value, code=code)
        elif code == "missing":
            self.add(key, f"is missing; add it. {_description(schema, inner_key)}".strip(), code=code)
        elif code == "literal_error":
            choices = re.findall(r"'([^']*)'", error["ctx"]["expected"])
            expected = error["ctx"]["expected"].replace("'", '"')
            self.add(key, f"must be {expected}.{suggestion(str(value), choices)}", value, code=code)
        else:
            if isinstance(value, dict) and "error" in error.get("ctx", {}):
                value = _NO_VALUE
            for line in _message(error).splitlines():
                self.add(key, line, value, code=code)


def _message(error: Mapping[str, Any]) -> str:
    if error["type"] == "value_error":
        return str(error["ctx"]["error"])
    text = _TYPE_FIXES.get(error["type"]) or re.sub(r"^\w+ should", "must", error["msg"])
    if error["type"] == "less_than_equal" and error["ctx"]["le"] == 1 and error["input"] <= 100:
        text += f". It is a fraction: write {error['input'] / 100:g} for {error['input']:g} %"
    return text


def _unknown_key_message(schema: type[Params], key: Key) -> str:
    known = [name for table in _schemas_at(schema, key[:-1]) for name in table.model_fields]
    if key[-1] in known:
        # It belongs to another member of the union.
        return "does not go with the keys beside it; remove it"
    hint = suggestion(str(key[-1]), known) or f" The keys here are {', '.join(dict.fromkeys(known))}."
    return f"unknown key.{hint}"


def _description(schema: type[Params], key: Key) -> str:
    for table in _schemas_at(schema, key[:-1]):
        name = str(key[-1])
        if name in table.model_fields and (description := table.describe_key(name)):
            return description
    return ""


def _schemas_in(annotation: Any) -> Iterator[type[Params]]:
    if isinstance(annotation, type) and issubclass(annotation, Params):
        yield annotation
    for inner in get_args(annotation):
        yield from _schemas_in(inner)


def _schemas_at(schema: type[Params], key: Key) -> list[type[Params]]:
    """Return the schemas that a table at this key may have."""
    schemas = [schema]
    for part in key:
        fields = [
            table.model_fields[part]
            for table in schemas
            if isinstance(part, str) and part in table.model_fields
        ]
        schemas = [inner for field in fields for inner in _schemas_in(field.annotation)] or schemas
    return schemas
