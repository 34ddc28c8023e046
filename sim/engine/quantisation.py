"""Quantisation to the registers of a user's map, and the log of values that saturate a register."""

from collections.abc import Mapping

from controllers.interface import EventLog
from plant_models.electrical.grid import NO_LIMIT_KW
from sim.registers.register import Register


class SaturationLogger:
    """Logs a `saturated` event when a value leaves its register's range, and not again until it has returned."""

    def __init__(self, log: EventLog, prefix: str = "") -> None:
        self._log = log
        self._prefix = prefix
        self._saturated: set[Register] = set()

    def check(self, register: Register, value: float) -> None:
        """Take note of a value that is about to be encoded in a register."""
        # "No limit" is meant to read as the largest value that a register holds.
        if abs(value) == NO_LIMIT_KW or not register.saturates(value):
            if self._saturated:
                self._saturated.discard(register)
        elif register not in self._saturated:
            self._saturated.add(register)
            self._log("saturated", self._prefix + register.saturation_message(value))


def quantise_signals(
    values: dict[str, float], registers: Mapping[str, Register], saturation: SaturationLogger | None
) -> dict[str, float]:
    """Return the signals, with those that have a register in a user's map rounded to its resolution.

    This is done at the controller's end of the link. The plant serves its native float32 registers beside the
    user's map, so the link itself must keep their resolution. Quantising twice changes nothing, so a value that
    has already crossed the wire in the user's map stays as it is.
    """
    if not registers:
        return values
    quantised = values.copy()
    for name, register in registers.items():
        if name in values:
            if saturation:
                saturation.check(register, values[name])
            quantised[name] = register.quantise(values[name])
    return quantised
