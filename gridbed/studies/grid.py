"""The parameter grid of a study: every combination of its case groups and varied keys."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from itertools import product
from typing import Any

from gridbed.studies.schema import CaseParams, RangeParams
from plant_models.schema.spelling import nearest_or_all
from sim.config.diagnostics import Diagnostics
from sim.config.keys import Key, is_within
from sim.config.overrides import Override, overrides_in

MAX_RUNS = 10_000

Label = str | int | float
GridPoint = tuple[int, ...]
"""The index of one value on each axis: a run of a sweep, or a problem of a sizing."""

_RANGE_KEYS = {"from", "to", "step", "count"}
_MAX_LABELS_LISTED = 12
# By default a run is compared with the baseline that has the same seed and mode.
_PAIRED_AXES = ("seed", "mode")


@dataclass(frozen=True)
class AxisValue:
    """One value of a varied key, or one case of a group."""

    label: Label
    overrides: Sequence[Override]
    case: CaseParams = field(default_factory=CaseParams)


@dataclass(frozen=True)
class Axis:
    """A varied key or a group of cases, with its values."""

    name: str
    values: Sequence[AxisValue]
    is_case_group: bool

    @property
    def labels(self) -> list[Label]:
        """Return the label of each value."""
        return [value.label for value in self.values]

    @property
    def is_numeric(self) -> bool:
        """Return whether every label is a number."""
        return not any(isinstance(label, str) for label in self.labels)


@dataclass(frozen=True)
class ParameterGrid:
    """The Cartesian product of some axes. With no axis it has one point."""

    axes: Sequence[Axis]

    @property
    def size(self) -> int:
        """Return the number of points."""
        return math.prod(len(axis.values) for axis in self.axes)

    def points(self) -> Iterator[GridPoint]:
        """Iterate over all points, with the last axis changing fastest."""
        return product(*(range(len(axis.values)) for axis in self.axes))

    def index(self, point: GridPoint) -> int:
        """Return a point's position in `points()`."""
        position = 0
        for axis, value_index in zip(self.axes, point, strict=True):
            position = position * len(axis.values) + value_index
        return position

    def values_at(self, point: GridPoint) -> list[AxisValue]:
        """Return the value that each axis takes at a point."""
        return [axis.values[index] for axis, index in zip(self.axes, point, strict=True)]

    def labels_at(self, point: GridPoint) -> dict[str, Label]:
        """Return the labels of a point's values, by axis name."""
        return {axis.name: axis.values[index].label for axis, index in zip(self.axes, point, strict=True)}

    def overrides_at(self, point: GridPoint) -> list[Override]:
        """Return the overrides of a point's values, in axis order."""
        return [override for value in self.values_at(point) for override in value.overrides]

    def describe(self, point: GridPoint, axis_indices: Iterable[int] | None = None) -> str:
        """Return a point as `key = label, ...`, on all axes or on those listed."""
        if axis_indices is None:
            axis_indices = range(len(self.axes))
        values = self.values_at(point)
        return ", ".join(f"{self.axes[index].name} = {values[index].label}" for index in axis_indices)

    def describe_subset(self, points: Sequence[GridPoint]) -> str:
        """Return what some points have in common, as `with key = label`, or "" if they are the whole grid."""
        common_axes = [
            index
            for index, axis in enumerate(self.axes)
            if len(axis.values) > 1 and len({point[index] for point in points}) == 1
        ]
        if common_axes:
            return f"with {self.describe(points[0], common_axes)}"
        if len(points) < self.size:
            return f"with {len(points):,} runs, such as {self.describe(points[0])}"
        return ""

    def read_selection(self, table: Mapping[str, Any], name: str, diagnostics: Diagnostics) -> dict[int, int]:
        """Return the value index, by axis index, that a table such as `[baseline]` selects.

        An empty table selects the first value of every axis except `seed` and `mode`.
        """
        axis_names = [axis.name for axis in self.axes]
        if not table:
            compared = [index for index, axis_name in enumerate(axis_names) if axis_name not in _PAIRED_AXES]
            return dict.fromkeys(compared or range(len(self.axes)), 0)

        selection = {}
        for axis_name, value in table.items():
            if axis_name not in axis_names:
                hint = nearest_or_all(axis_name, axis_names)
                diagnostics.add([name, axis_name], f"is neither a group of cases nor a varied key.{hint}")
                continue
            axis_index = axis_names.index(axis_name)
            axis = self.axes[axis_index]
            label = str(_label(value)) if axis.is_case_group else _label(value)
            if label in axis.labels:
                selection[axis_index] = axis.labels.index(label)
            else:
                listed = ", ".join(map(str, axis.labels[:_MAX_LABELS_LISTED]))
                diagnostics.add([name, axis_name], f"must be one of {listed}", value)
        return selection

    def check_overlaps(self, overrides: Sequence[Override], diagnostics: Diagnostics) -> None:
        """Report each `--set` override or later axis that would replace the value of an axis.

        The results would otherwise be labelled with a value that the run did not have.
        """
        for index, axis in enumerate(self.axes):
            axis_keys = dict.fromkeys(key for value in axis.values for key, _ in value.overrides)
            table = f"cases.{axis.name}" if axis.is_case_group else "vary"
            for key, _ in overrides:
                # Setting KEY.file replaces a number at KEY.
                profile_key = key.removesuffix(".file")
                if any(is_within(axis_key, key) or axis_key == profile_key for axis_key in axis_keys):
                    text = f"{_as_option(key)} would undo what [{table}] varies. {_overlap_hint(axis, key)}"
                    diagnostics.add([], text)
            for later in self.axes[index + 1 :]:
                is_replaced = not later.is_case_group and any(is_within(key, later.name) for key in axis_keys)
                if is_replaced or later.name == axis.name:
                    diagnostics.add(
                        ["vary", later.name], f"would undo what [{table}] varies; vary it in one place"
                    )


def read_grid(
    vary: Mapping[str, Any], diagnostics: Diagnostics, cases: Mapping[str, Any] | None = None
) -> ParameterGrid:
    """Return the grid of a study's `[cases]` groups followed by its `[vary]` keys.

    An axis without a valid value is reported and left out.
    """
    axes = [_read_case_group(name, group, diagnostics) for name, group in (cases or {}).items()]
    axes += [_read_varied_key(key, values, diagnostics) for key, values in vary.items()]
    return ParameterGrid([axis for axis in axes if axis.values])


def _label(value: Any) -> Label:
    # Not isinstance: a bool is labelled as TOML writes it.
    if type(value) in (str, int, float):
        return value
    if isinstance(value, date):
        return value.isoformat()
    return json.dumps(value, ensure_ascii=False, default=str)


def _read_case_group(name: str, group: Any, diagnostics: Diagnostics) -> Axis:
    key = ["cases", name]
    if not isinstance(group, dict) or not group or not all(isinstance(case, dict) for case in group.values()):
        diagnostics.add(
            key, "must be a group of cases. Head each with both names, as in [cases.battery.none]"
        )
        return Axis(name, [], is_case_group=True)

    values = []
    for label, table in group.items():
        case = diagnostics.validate(CaseParams, table, [*key, label])
        if case:
            values.append(AxisValue(label, list(overrides_in(case.set)), case))
    return Axis(name, values, is_case_group=True)


def _read_varied_key(key: str, list_or_range: Any, diagnostics: Diagnostics) -> Axis:
    values = []
    if isinstance(list_or_range, dict):
        values = _expand_range(list_or_range, ["vary", key], diagnostics)
    elif isinstance(list_or_range, list) and list_or_range:
        values = list_or_range
    else:
        text = "must be a list such as [10, 20], or a range: { from = 10, to = 30, step = 5 }"
        diagnostics.add(["vary", key], text, list_or_range)

    by_label: dict[Label, AxisValue] = {}
    for value in values:
        label = _label(value)
        if label in by_label:
            diagnostics.add(["vary", key], f"{label} is listed twice; keep one")
        by_label[label] = AxisValue(label, [(key, value)])
    return Axis(key, list(by_label.values()), is_case_group=False)


def _expand_range(table: dict[str, Any], key: Key, diagnostics: Diagnostics) -> list[Any]:
    """Return the numbers of a range, as integers if all of them are whole."""
    unknown_keys = table.keys() - _RANGE_KEYS
    if unknown_keys:
        diagnostics.add([*key, min(unknown_keys)], "unknown key. A range has from, to, and step or count")
        return []
    errors_before = len(diagnostics.errors)
    params = diagnostics.validate(RangeParams, table, key)
    if not params or len(diagnostics.errors) > errors_before:
        return []

    # In decimal arithmetic, so that steps of 0.1 land on 0.3.
    first = Decimal(repr(params.start))
    last = Decimal(repr(params.to))
    step = Decimal(repr(params.step or 1))
    count = params.count or int((last - first) / step) + 1
    if count > MAX_RUNS:
        diagnostics.add(key, f"has more values than the limit of {MAX_RUNS:,} runs. Use fewer")
        return []

    if params.count:
        numbers = [first + (last - first) * index / (count - 1) for index in range(count)]
    else:
        numbers = [first + step * index for index in range(count)]
    if all(number == number.to_integral() for number in numbers):
        return [int(number) for number in numbers]
    return [float(number) for number in numbers]


def _as_option(key: str) -> str:
    """Return the command-line option that overrides a key, as in `--set seed`."""
    table, _, argument = key.partition(".")
    if table == "controller_args" and argument.isidentifier():
        return f"--controller-arg {argument}"
    return f"--set {key}"


def _overlap_hint(axis: Axis, key: str) -> str:
    if axis.is_case_group:
        return f"Set a key of one case, as in --set cases.{axis.name}.NAME.set.{key}=..."
    return f'Give it a list, as in --set "vary.{axis.name}=[...]"'
