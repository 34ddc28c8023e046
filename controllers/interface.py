"""The controller interface, and the observation that a controller receives."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import pandas as pd

from controllers.forecasting.forecasts import CorrectedForecast, Forecaster
from plant_models.series import SECOND_NS, Array

EventLog = Callable[[str, str], None]
"""Records an event, from its kind and its message."""


class Observation:
    """The measurements and forecasts that a controller receives at one decision."""

    measured_inputs: Mapping[str, float] = {}
    """For a plant that runs elsewhere: the inputs' means over the last interval, which replace the scenario's."""

    def __init__(
        self,
        decision: int,
        signals: Mapping[str, float],
        forecaster: Forecaster,
        run: "RunServices | None" = None,
    ) -> None:
        self.decision = decision
        """The control interval's number, from 1."""
        self.signals = signals
        """States at this instant and mean powers of the last plant step, as their registers hold them."""
        self._forecaster = forecaster
        self._run = run
        timeline = forecaster.timeline
        self._time_ns = timeline.start_ns + (decision - 1) * timeline.interval_ns
        self.unix_s = self._time_ns / SECOND_NS
        """The start of the interval, in seconds since the Unix epoch."""

    def __repr__(self) -> str:
        return f"<Observation {self.decision} at {self.time.isoformat()}: {len(self.signals)} signals>"

    @cached_property
    def time(self) -> pd.Timestamp:
        """Return the start of the interval, in the site's time zone."""
        return pd.Timestamp(self._time_ns, unit="ns", tz="UTC").tz_convert(self._forecaster.timeline.timezone)

    @cached_property
    def forecast(self) -> pd.DataFrame:
        """Return the forecast, with a row per control interval of the horizon and a column per input."""
        timeline = self._forecaster.timeline
        interval = pd.Timedelta(timeline.interval_ns, unit="ns")
        times = pd.date_range(self.time, periods=timeline.horizon_intervals, freq=interval, name="time")
        columns = {key: self.forecast_arrays[key] for key in self._forecaster.public_inputs}
        return pd.DataFrame(columns, index=times)

    @cached_property
    def forecast_arrays(self) -> dict[str, Array]:
        """Return the forecast as arrays by input, which are much faster to build than the DataFrame."""
        return self._forecaster.forecast_arrays(self.decision - 1)

    def intra_interval_deviations(self) -> dict[str, Array]:
        """Return how perfectly forecast powers vary within each interval, for which the built-in MPC allows."""
        return self._forecaster.intra_interval_deviations(self.decision - 1)

    def corrected_forecast(self) -> CorrectedForecast:
        """Return the forecast on which the built-in MPC plans, with its root-mean-square errors."""
        return self._forecaster.corrected_forecast(self.decision - 1)

    def past_forecast_errors(self) -> dict[str, Array]:
        """Return the spread of the MPC's own forecast: by input, its errors on earlier days, with a row per day."""
        return self._forecaster.past_errors(self.decision - 1)

    def past_errors_of(self, inputs: frozenset[str]) -> dict[str, Array]:
        """Return `past_forecast_errors` for these inputs alone, which saves the built-in MPC the others' cost."""
        return self._forecaster.past_errors(self.decision - 1, inputs)


class Controller(Protocol):
    """Any object with a `decide` method, which is called once per control interval."""

    def decide(self, observation: Observation) -> Mapping[str, float]:
        """Return new values for writable signals, by name. A signal that is left out keeps its value."""


class MpcExtension(Protocol):
    """A user's additions to the MPC's model."""

    def extend(self, model: Any, variables: Mapping[str, Sequence[Any]]) -> None:
        """Add components to a Pyomo block, before the model is compiled."""

    def update(self, model: Any, observation: Observation) -> None:
        """Set that block's mutable parameters, before each decision."""


class ExtensionError(Exception):
    """An extension of the MPC cannot take effect, or leaves it without a plan."""


class RunServices(Protocol):
    """What the run behind an observation does for the MPC, which may have been created apart from that run."""

    def create_mpc(self, extension: MpcExtension) -> Controller:
        """Return the MPC for the run's scenario, with an extension."""
