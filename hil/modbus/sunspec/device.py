"""The register layout of one served SunSpec device: the marker, a chain of models, and the end model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from controllers.interface import EventLog
from hil.modbus.sunspec.controls import Controls, PointRange
from hil.modbus.sunspec.models import (
    BASE_ADDRESS,
    END_MODEL_ID,
    HEADER_SIZE,
    MARKER,
    Point,
    model_points,
    model_size,
)
from sim.engine.quantisation import SaturationLogger
from sim.registers.register import IllegalAddress, Register, RegisterTable

Getter = Callable[[Mapping[str, float]], float]
"""Computes a point's value from the process image's values."""
PointValues = dict[str, float | str | Getter]
"""By point name, in the point's unit. Scale factors are among them."""


class Model(NamedTuple):
    """A model to serve. A point that has no value and is not a control reads as not implemented."""

    model_id: int
    values: PointValues
    repeats: int = 0


@dataclass(frozen=True, eq=False)
class ServedPoint:
    """A point at its address on a device."""

    model_id: int
    point: Point
    address: int
    register: Register | None
    """None for a string, and for a point that is not implemented."""
    getter: Getter | None
    constant_words: tuple[int, ...]
    """What it holds if it has no getter."""
    is_implemented: bool
    control: str | None
    """Its name among the device's controls, if it is one."""


def _decode_control(register: Register, words: tuple[int, ...], limits: PointRange) -> float:
    """Return a control's value. A rating that is written back is the rating, however its register rounds it."""
    for limit in (limits.max, limits.min):
        if words == register.encode(limit):
            return limit
    return register.decode(words)


class SunSpecDevice:
    """A `ModbusUnit` that serves SunSpec models. Its input registers mirror the holding ones."""

    def __init__(
        self, name: str, unit_id: int, models: Sequence[Model], controls: Controls | None, log: EventLog
    ) -> None:
        self.name = name
        self.controls = controls
        self.points: list[ServedPoint] = []
        self._unit_id = unit_id
        self._saturation = SaturationLogger(log, f"{name}: ")

        address = BASE_ADDRESS + len(MARKER)
        for model in models:
            size = model_size(model.model_id, model.repeats)
            values = model.values | {"ID": model.model_id, "L": size - HEADER_SIZE}
            for point in model_points(model.model_id, model.repeats).values():
                self.points.append(self._serve_point(model.model_id, point, address, values))
            address += size

        self._by_address = {
            served.address + word: served for served in self.points for word in range(served.point.size)
        }
        self._marker_words = dict(enumerate(MARKER, BASE_ADDRESS)) | {address: END_MODEL_ID, address + 1: 0}
        self._readable = range(BASE_ADDRESS, address + HEADER_SIZE)

    def _serve_point(
        self, model_id: int, point: Point, model_address: int, values: PointValues
    ) -> ServedPoint:
        controls = self.controls
        value = values.get(point.name)
        control = None
        if controls and point.writable:
            names = (f"{model_id}.{point.name}", point.name)
            control = next((name for name in names if name in controls.ranges), None)
        if controls and control:
            value = lambda _: controls.points[control]  # noqa: E731

        register = None
        getter = None
        constant_words = point.not_implemented()
        if isinstance(value, str):
            constant_words = point.encode_text(value)
        elif value is not None:
            scale_factor = values[point.scale_point] if point.scale_point else 0
            assert isinstance(scale_factor, int)
            register = point.register(model_address, self._unit_id, scale_factor)
            if callable(value):
                getter = value
            else:
                constant_words = register.encode(value)
        return ServedPoint(
            model_id,
            point,
            model_address + point.offset,
            register,
            getter,
            constant_words,
            is_implemented=value is not None,
            control=control,
        )

    def read(self, table: RegisterTable, address: int, count: int, values: Mapping[str, float]) -> list[int]:
        """Return `count` words from `address`. A read may start or end inside a point."""
        end = address + count
        if address not in self._readable or end - 1 not in self._readable:
            raise IllegalAddress(f"SunSpec is at {self._readable.start} to {self._readable.stop - 1}")
        words: list[int] = []
        while address < end:
            served = self._by_address.get(address)
            if served is None:
                words.append(self._marker_words[address])
                address += 1
            else:
                words += self._encode(served, values)[address - served.address :]
                address = served.address + served.point.size
        return words[:count]

    def _encode(self, served: ServedPoint, values: Mapping[str, float]) -> tuple[int, ...]:
        register = served.register
        if register is None or served.getter is None:
            return served.constant_words
        value = served.getter(values)
        if served.point.is_accumulator:
            # It starts at one count, since 0 would mean "not implemented".
            value += register.scale
        self._saturation.check(register, value)
        return register.encode(value)

    def write(
        self, address: int, words: Sequence[int], values: Mapping[str, float], now_s: float
    ) -> dict[str, float]:
        """Set the control points at these addresses, and return the writes to the plant that follow."""
        controls = self.controls
        points = {}
        refusal = None
        is_confirmation = False
        offset = 0
        while offset < len(words):
            served = self._by_address.get(address + offset)
            if served is None:
                raise IllegalAddress(f"address {address + offset} holds no point")
            start = address + offset - served.address
            written = tuple(words[offset : offset + served.point.size - start])
            offset += len(written)
            label = f"{served.point.name} of model {served.model_id}"
            if controls and served.register and served.control:
                if len(written) < served.point.size:
                    raise IllegalAddress(f"{label} must be written whole")
                points[served.control] = _decode_control(
                    served.register, written, controls.ranges[served.control]
                )
                continue

            refusal = IllegalAddress(
                f"{label} is {'read-only' if served.is_implemented else 'not implemented'}"
            )
            # A client that writes a whole block sends back what it has read between the controls, or no value.
            part = slice(start, start + len(written))
            is_unchanged = written == served.constant_words[part]
            is_no_value = written == served.point.not_implemented()[part]
            if not (served.point.writable and (is_unchanged or is_no_value)):
                raise refusal
            is_confirmation |= is_unchanged and served.is_implemented
        if controls and points:
            return controls.write(points, values, now_s)
        # A fixed setting may be set to the value that it has, as when an EMS turns off reactive power control.
        if controls and is_confirmation:
            return {}
        raise refusal or IllegalAddress("it holds no control")

    def holds_only_clock(self, address: int, count: int) -> bool:
        """Return False, since SunSpec has no clock."""
        return False
