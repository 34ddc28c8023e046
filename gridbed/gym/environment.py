"""The Gymnasium environment: the episodes of `Simulation`, with vectors of observations and actions, and rewards."""

from datetime import datetime
from numbers import Integral
from os import PathLike
from typing import Any
from zoneinfo import ZoneInfo

import gymnasium
from numpy.typing import ArrayLike

from gridbed.gym.ranges import CLOCK, Selection, select_actions, select_forecasts, select_observations
from gridbed.gym.spaces import ActionDecoder, ObservationEncoder, Vector
from gridbed.simulation import Simulation
from plant_models.schema.params import format_duration, parse_duration
from sim.config.spans import to_whole_ns
from sim.errors import InputError
from sim.results.run import Run
from sim.runner import RunOptions
from sim.scenario.period import daily_starts, select_period
from sim.scenario.scenario import Scenario
from sim.simulation import Episode, with_seed
from sim.single_battery import SingleBatteryEpisode, single_battery

_SEED_LIMIT = 2**31


class MicrogridEnv(gymnasium.Env[Vector, Vector]):
    """A scenario as a Gymnasium environment, in which a step is one control interval.

    Observations and actions are scaled to −1 to 1. An episode's rewards sum to minus its `adjusted_cost`.
    """

    def __init__(
        self,
        scenario: Scenario | str | PathLike[str] = "townhouse",
        *,
        observations: Selection | None = None,
        forecasts: Selection | None = None,
        forecast_steps: int | None = None,
        actions: Selection | None = None,
        episode_length: str | None = None,
        render_mode: None = None,
    ) -> None:
        """Take a scenario, its file, or an example's name.

        `observations`, `forecasts` and `actions` each take a list of names, or a dict of names and their
        `(low, high)`. `forecast_steps` counts control intervals, and is the controller's horizon by default. With
        `episode_length`, such as `"7d"`, each episode starts on a random day of the scenario.
        """
        if render_mode is not None:
            # Stable-Baselines3 asks for a mode, and tries again without one after a TypeError.
            raise TypeError("this environment has no render_mode; use env.unwrapped.finish().plot()")
        self._scenario = Simulation(scenario).scenario
        self._zone = ZoneInfo(self._scenario.timeline.timezone)
        self._encoder = ObservationEncoder(
            select_observations(self._scenario, observations),
            select_forecasts(self._scenario, forecasts),
            _check_forecast_steps(self._scenario, forecast_steps),
        )
        self._decoder = ActionDecoder(select_actions(self._scenario, actions), self._scenario.plant)
        self.observation_space = self._encoder.space
        self.action_space = self._decoder.space
        self._episode_steps = _episode_steps(self._scenario, episode_length)
        starts = daily_starts(self._scenario.timeline, self._episode_steps)
        self._first_steps = {day.isoformat(): step for day, step in starts.items()}
        self._reads = [name for name in self._encoder.observations if name not in CLOCK]
        self._episode: Episode | None = None
        self._accrued_cost = 0.0

    def __getstate__(self) -> dict[str, Any]:
        # A running episode cannot be copied, so a copy starts with `reset`.
        return vars(self) | {"_episode": None}

    @property
    def observations(self) -> dict[str, tuple[float, float]]:
        """The range of each clock value and signal, in the order in which they start the observation vector."""
        return {name: (low, high) for name, (low, high) in self._encoder.observations.items()}

    @property
    def forecasts(self) -> dict[str, tuple[float, float]]:
        """The range of each input, in the order in which their forecasts follow in the observation vector."""
        return {name: (low, high) for name, (low, high) in self._encoder.forecasts.items()}

    @property
    def actions(self) -> dict[str, tuple[float, float]]:
        """The range of each writable signal, in the order of the action vector."""
        return {name: (low, high) for name, (low, high) in self._decoder.actions.items()}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        """Start an episode from the scenario's initial state. `options={"day": "2024-05-01"}` selects its day.

        `seed` replaces the scenario's, and determines the days and the noise of all later episodes.
        """
        super().reset(seed=seed)
        day = self._select_day(options or {})
        scenario = self._scenario
        if self._episode_steps < scenario.timeline.steps:
            scenario = select_period(scenario, self._first_steps[day], self._episode_steps)
        if seed is None and self._episode:
            seed = int(self.np_random.integers(_SEED_LIMIT))
        if seed is not None:
            scenario = with_seed(scenario, seed)
        if battery := single_battery(scenario, self._decoder.actions, self._reads):
            self._episode = SingleBatteryEpisode(scenario, battery, self._reads, self._encoder.forecasts)
        else:
            self._episode = Episode(scenario, RunOptions())
        self._accrued_cost = 0.0
        return self._observe(self._episode), {"day": day}

    def step(self, action: ArrayLike) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        """Simulate one control interval. The last one terminates the episode, and its info has the `kpis`."""
        episode = self._episode
        if episode is None or episode.done:
            raise gymnasium.error.ResetNeeded("no episode is in progress; call reset() first")
        episode.step(self._decoder.decode(action))
        observation = self._observe(episode)
        terminated = episode.done
        info: dict[str, Any] = {}
        if terminated:
            kpis = episode.finish().kpis
            info["kpis"] = {name: value for name, value in kpis.items() if value is not None}
            cost = info["kpis"]["adjusted_cost"]
        else:
            cost = episode.accrued_cost()
        reward = self._accrued_cost - cost
        self._accrued_cost = cost
        return observation, reward, terminated, False, info

    def finish(self) -> Run:
        """End the episode, and return its results. `run.scenario` runs another controller on the same episode."""
        if self._episode is None:
            raise gymnasium.error.ResetNeeded("there is no episode yet; call reset() first")
        return self._episode.finish()

    def _observe(self, episode: Episode) -> Vector:
        observation = episode.observe()
        # Several times faster than `observation.time`.
        time = datetime.fromtimestamp(observation.unix_s, self._zone)
        return self._encoder.encode(time, observation.signals, observation.forecast_arrays)

    def _select_day(self, options: dict[str, Any]) -> str:
        days = list(self._first_steps)
        if unknown := options.keys() - {"day"}:
            raise InputError(f'options: "{min(map(str, unknown))}" is unknown; the only one is "day"')
        if "day" not in options:
            return days[self.np_random.integers(len(days))]
        day = str(options["day"])
        if day not in self._first_steps:
            raise InputError(f'options: day = "{day}": an episode can start from "{days[0]}" to "{days[-1]}"')
        return day


def _check_forecast_steps(scenario: Scenario, forecast_steps: int | None) -> int:
    horizon = scenario.timeline.horizon_intervals
    if forecast_steps is None:
        return horizon
    if not isinstance(forecast_steps, Integral) or not 0 <= forecast_steps <= horizon:
        raise InputError(
            f"forecast_steps = {forecast_steps!r}: must be a whole number of control intervals from 0 to {horizon}. "
            "For more, lengthen the scenario's controller.horizon"
        )
    return int(forecast_steps)


def _episode_steps(scenario: Scenario, episode_length: str | None) -> int:
    """Return the number of plant steps in an episode."""
    timeline = scenario.timeline
    if episode_length is None:
        return timeline.steps
    argument = f"episode_length = {episode_length!r}"
    try:
        steps, remainder = divmod(to_whole_ns(parse_duration(episode_length)), timeline.step_ns)
    except ValueError as error:
        raise InputError(f"{argument}: {error}") from None
    if remainder:
        raise InputError(
            f'{argument}: must be a multiple of time.step ("{format_duration(timeline.step_s)}")'
        )
    if steps > timeline.steps:
        duration = format_duration(timeline.steps * timeline.step_s)
        raise InputError(
            f'{argument}: {scenario.name} lasts only "{duration}". '
            'Lengthen it, as in gridbed.load(..., {"time.duration": "90d"})'
        )
    return steps
