"""An electric vehicle's timetable: when it is plugged in, and the energy that it uses while away."""

from collections.abc import Sequence

import numpy as np

from plant_models.schema.params import NonNegative
from plant_models.schema.timetable import Pulse, Recurrence, TimeText, sum_pulses
from plant_models.series import DAY_NS, HOUR_NS, SECOND_NS, Series
from plant_models.site import Site

_LOOK_AHEAD_NS = 8 * DAY_NS
"""How far the timetable extends past the last horizon, so that the departure that ends a stay is known."""


class Trip(Recurrence):
    """A period away from the charger, weekly or once."""

    leave: TimeText
    """Departure time: a local time of day, or a date and time."""
    back: TimeText
    """Return time. A time of day that is not after `leave` is on the next day."""
    energy_kwh: NonNegative = 0.0
    """Energy that the trip takes from one car's battery, spread evenly over the time away."""

    @property
    def endpoints(self) -> tuple[str, str]:
        """The departure and return times."""
        return self.leave, self.back


class Stay(Recurrence):
    """A period at the charger, weekly or once."""

    arrive: TimeText
    """Arrival time: a local time of day, or a date and time."""
    leave: TimeText
    """Departure time. A time of day that is not after `arrive` is on the next day."""

    @property
    def endpoints(self) -> tuple[str, str]:
        """The arrival and departure times."""
        return self.arrive, self.leave


def build_timetable(
    trips: Sequence[Trip], stays: Sequence[Stay], profiles: dict[str, Series], site: Site
) -> dict[str, Series]:
    """Return one car's `plugged_in`, `driving_kw` and `departure_s`, the time of its next departure.

    The car is away whenever any of its trips, its stays or its profiles says so.
    """
    start = site.window.earliest
    end = site.window.latest + _LOOK_AHEAD_NS
    driving_pulses = []
    away_pulses = []
    for trip in trips:
        for leave, back in trip.occurrences(start, end, site.timezone):
            driving_pulses.append(Pulse(leave, back, trip.energy_kwh * HOUR_NS / (back - leave)))
            away_pulses.append(Pulse(leave, back, 1.0))
    driving = sum_pulses(driving_pulses, start, end)
    away = sum_pulses(away_pulses, start, end)

    if stays:
        stay_pulses = [
            Pulse(arrive, leave, 1.0)
            for stay in stays
            for arrive, leave in stay.occurrences(start, end, site.timezone)
        ]
        present = sum_pulses(stay_pulses, start, end)
        away += present.with_values((present.values == 0).astype(float))
    if profile := profiles.get("plugged_in"):
        away += profile.with_values((profile.values < 1).astype(float))
    if profile := profiles.get("driving_kw"):
        driving += profile.with_values(np.maximum(profile.values, 0.0))
        away += profile.with_values((profile.values > 0).astype(float))

    plugged_in = away.with_values((away.values == 0).astype(float))
    interval_starts = plugged_in.edges[:-1]
    # A car with no further departure is taken to leave a year later.
    departures = np.append(interval_starts[away.values > 0], end + 365 * DAY_NS)
    departure = plugged_in.with_values(departures[np.searchsorted(departures, interval_starts)] / SECOND_NS)
    timetable = {"plugged_in": plugged_in, "driving_kw": driving, "departure_s": departure}
    return {name: series.between(start, site.window.latest) for name, series in timetable.items()}
