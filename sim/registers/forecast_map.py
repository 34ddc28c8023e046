"""The registers that serve `observation.forecast`: an array of float32 values for each input."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

ADDRESSES_PER_UNIT = 65_536
MAX_HORIZON_INTERVALS = ADDRESSES_PER_UNIT // 2
_HIGHEST_UNIT_ID = 246
"""247 is left for the native map, so that adding a user's map does not move the forecasts."""


class ForecastArray(NamedTuple):
    """One input's forecast, with a value for each control interval of the horizon."""

    name: str
    unit_id: int
    address: int
    length: int

    @property
    def end(self) -> int:
        """The address after its last word."""
        return self.address + 2 * self.length


def forecast_arrays(
    names: Sequence[str], horizon_intervals: int, taken: Collection[int]
) -> list[ForecastArray]:
    """Return the arrays, one after the other on the highest unit that is not `taken`.

    Those that do not fit continue on the next lower one. Raise `ValueError` if that is not enough.
    """
    if horizon_intervals > MAX_HORIZON_INTERVALS:
        raise ValueError(
            f"a unit holds {MAX_HORIZON_INTERVALS:,} values, but the horizon has {horizon_intervals:,} intervals. "
            "Shorten controller.horizon"
        )
    free = [unit_id for unit_id in range(_HIGHEST_UNIT_ID, 1, -1) if unit_id not in taken]
    per_unit = MAX_HORIZON_INTERVALS // horizon_intervals
    if len(names) > per_unit * len(free):
        raise ValueError("there are too few free units for the forecasts. Shorten controller.horizon")
    return [
        ForecastArray(
            name, free[index // per_unit], 2 * horizon_intervals * (index % per_unit), horizon_intervals
        )
        for index, name in enumerate(names)
    ]
