"""Decides which runs of a sweep use the controller that `--controller` names, and with which arguments."""

from collections.abc import Mapping, Sequence
from typing import Any

from gridbed.studies.controller_code import ControllerCode
from gridbed.user_controller import check_arguments, import_controller
from sim.config.keys import split_key, value_at
from sim.config.overrides import Override
from sim.errors import InputError


class SweptController:
    """A user's controller in a sweep.

    It replaces the scenario's in every run, except where a case or a varied value selects a built-in one with
    `controller.type`. There, its own name selects it.
    """

    def __init__(self, spec: str) -> None:
        self._code = ControllerCode.read(spec)
        self._imported = import_controller(spec)
        self.name = self._code.name
        self.is_used = False

    def select(
        self, tables: dict[str, Any], axis_overrides: Sequence[Override], arguments: Mapping[str, Any]
    ) -> ControllerCode | None:
        """Return the code for one run, or None for a built-in controller. Take its name out of `tables`."""
        if value_at(tables, ["controller", "type"]) == self.name:
            del tables["controller"]["type"]
        elif any(_sets_controller_type(key, value) for key, value in axis_overrides):
            return None
        self.is_used = True
        check_arguments(self._imported, self.name, arguments)
        return self._code.with_arguments(arguments)

    def check_used(self) -> None:
        """Raise `InputError` if every run has a built-in controller."""
        if not self.is_used:
            raise InputError(
                f'--controller: every run selects a built-in one. Add "{self.name}" to the values of controller.type'
            )


def _sets_controller_type(key: str, value: Any) -> bool:
    parts = split_key(key)
    if parts == ("controller",):
        return isinstance(value, dict) and "type" in value
    return parts == ("controller", "type")
