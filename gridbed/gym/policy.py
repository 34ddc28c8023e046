"""A trained policy as a controller, for offline runs, suites and Modbus."""

import logging
from collections.abc import Callable
from copy import copy, deepcopy
from typing import Any, NamedTuple, Self

import gymnasium
import numpy as np

from controllers.interface import Observation
from gridbed.gym.environment import MicrogridEnv
from plant_models.schema.params import format_duration
from plant_models.series import SECOND_NS, Array, Series
from sim.errors import InputError

logger = logging.getLogger(__name__)


class PolicyController:
    """A controller that gives a policy the observations of its environment, and writes its actions."""

    def __init__(self, policy: Any, env: gymnasium.Env[Any, Any]) -> None:
        """Take a function from observation to action, or a Stable-Baselines3 model, and the env it was trained in.

        The env's observation and action wrappers are applied too. A model predicts deterministically.
        """
        if not callable(getattr(policy, "predict", policy)):
            raise InputError(
                f"policy is a {type(policy).__name__}; give a function of the observation, or a model with predict()"
            )
        microgrid = getattr(env, "unwrapped", None)
        if not isinstance(microgrid, MicrogridEnv):
            raise InputError(
                f'env is a {type(env).__name__}; give one environment, as from gymnasium.make("gridbed/Microgrid-v0")'
            )
        self._policy = policy
        self._encoder = microgrid._encoder
        self._decoder = microgrid._decoder
        self._interval_ns = microgrid._scenario.timeline.interval_ns
        self._transforms = _wrapper_transforms(env)
        self._has_warned = False

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # `explain` copies a controller for each rerun. A model holds its training envs, and predicts without a state.
        clone = copy(self)
        if not hasattr(self._policy, "predict"):
            clone._policy = deepcopy(self._policy, memo)
        return clone

    def decide(self, observation: Observation) -> dict[str, float]:
        """Return the writes of the policy's action."""
        try:
            vector = self._encoder.encode(observation.time, observation.signals, self._forecast(observation))
        except KeyError as missing:
            raise InputError(
                f"the policy observes {missing}, which this scenario lacks. Add it there, or train without it"
            ) from None
        for transform in self._transforms.observation:
            vector = transform(vector)
        if hasattr(self._policy, "predict"):
            action, _ = self._policy.predict(vector, deterministic=True)
        else:
            action = self._policy(vector)
        for transform in self._transforms.action:
            action = transform(action)
        return self._decoder.decode(action)

    def _forecast(self, observation: Observation) -> dict[str, Array]:
        """Return the observation's forecast on the intervals that the policy was trained on."""
        steps = self._encoder.forecast_steps
        if not steps or not self._encoder.forecasts:
            return observation.forecast_arrays
        times = observation.forecast.index
        interval_ns = times.freq.nanos
        if interval_ns == self._interval_ns and len(times) >= steps:
            return observation.forecast_arrays
        if not self._has_warned:
            self._has_warned = True
            logger.warning(
                "the policy was trained on forecasts of %d intervals of %s. This scenario's are resampled to those, "
                "and their last values held. To avoid that, set controller.interval and controller.horizon",
                steps,
                format_duration(self._interval_ns / SECOND_NS),
            )
        trained_edges = self._interval_ns * np.arange(steps + 1, dtype=np.int64)
        edges = interval_ns * np.arange(len(times) + 1, dtype=np.int64)
        edges[-1] = max(edges[-1], trained_edges[-1])
        forecast = observation.forecast_arrays
        return {name: Series(edges, forecast[name]).means(trained_edges) for name in self._encoder.forecasts}


class _Transforms(NamedTuple):
    """What an environment's wrappers do, each list in the order in which it is applied."""

    observation: list[Callable[[Any], Any]]
    action: list[Callable[[Any], Any]]


def _wrapper_transforms(env: gymnasium.Env[Any, Any]) -> _Transforms:
    """Return what the wrappers do to observations and to actions."""
    transforms = _Transforms([], [])
    while isinstance(env, gymnasium.Wrapper):
        if isinstance(env, gymnasium.ObservationWrapper):
            transforms.observation.insert(0, env.observation)
        elif isinstance(env, gymnasium.ActionWrapper):
            transforms.action.append(env.action)
        elif (env.observation_space, env.action_space) != (env.env.observation_space, env.env.action_space):
            raise InputError(
                f"the wrapper {type(env).__name__} changes a space, but is neither an ObservationWrapper nor an "
                "ActionWrapper. Give env.unwrapped, and do the wrapper's work in the policy"
            )
        env = env.env
    return transforms
