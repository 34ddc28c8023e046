"""The step-by-step Python interface, in which the caller owns the control loop."""

from collections.abc import Mapping
from datetime import datetime
from numbers import Integral
from os import PathLike
from pathlib import Path

from numpy.typing import ArrayLike

from controllers.interface import Controller, Observation
from gridbed.api import as_scenario
from gridbed.user_controller import as_controller
from sim.errors import InputError
from sim.external_plant.controller import ExternalPlantController
from sim.results.run import Run
from sim.runner import RunOptions
from sim.scenario.scenario import Scenario
from sim.scenario.simulators import external_devices
from sim.simulation import Episode, StandaloneController, with_seed


class Simulation:
    """An offline run that you advance one control interval at a time.

        simulation = gridbed.Simulation("townhouse")
        controller = gridbed.make_controller("townhouse")
        observation = simulation.reset()
        while not simulation.done:
            observation = simulation.step(controller.decide(observation))
        run = simulation.finish()

    It has the same plant, link, faults, forecasts and KPIs as `gridbed.run`. For the same writes, the two give the
    same results, bit for bit.
    """

    def __init__(
        self,
        scenario: Scenario | str | PathLike[str],
        out: str | PathLike[str] | None = None,
        *,
        force: bool = False,
    ) -> None:
        """Take a scenario, its file, or an example's name.

        With `out` it writes a run folder, which must hold no run unless `force` is given.
        """
        self.scenario = as_scenario(scenario)
        if external := external_devices(self.scenario.plant):
            raise InputError(
                f"{self.scenario.name}: a Simulation cannot step a simulator or an FMU ({', '.join(external)}). "
                "Use gridbed.run, with simulators={...} or allow_fmu=True"
            )
        self._out = None if out is None else Path(out)
        self._force = force
        self._episode: Episode | None = None

    @property
    def done(self) -> bool:
        """Whether the run has ended, at its last step or by `finish`. It is False until the first `reset`."""
        return self._episode is not None and self._episode.done

    def reset(self, seed: int | None = None) -> Observation:
        """Start a run from the scenario's initial state, and return the first observation.

        `seed` replaces the scenario's `seed` for this run. An earlier run of this simulation is discarded, and
        the new one replaces it in `out`.
        """
        scenario = self.scenario
        if seed is not None:
            if not isinstance(seed, Integral) or isinstance(seed, bool) or seed < 0:
                raise InputError(f"seed = {seed!r}: must be a whole number, 0 or greater")
            scenario = with_seed(scenario, int(seed))
        if self._episode is not None:
            self._episode.discard()
            self._episode = None
        self._episode = Episode(scenario, RunOptions(self._out, self._force))
        # From now on, the run in the folder is this simulation's.
        self._force = True
        return self._episode.observe()

    def step(self, writes: Mapping[str, float] | None) -> Observation:
        """Write to signals, simulate one control interval, and return the next observation.

        `writes` is what a controller's `decide` returns: a signal that is left out keeps its value. A name that is
        not a writable signal raises `InputError`, and leaves the simulation as it was. After the last interval,
        the observation holds the final readings.
        """
        episode = self._current_episode("step")
        if episode.done:
            raise RuntimeError(
                "step() was called after the run had ended. Call finish() for its results, or reset() to start again"
            )
        episode.step(writes)
        return episode.observe()

    def finish(self) -> Run:
        """End the run, write its folder if it has one, and return the results.

        Before the last interval, the results cover the steps so far, and their status is `interrupted`.
        """
        return self._current_episode("finish").finish()

    def _current_episode(self, method: str) -> Episode:
        if self._episode is None:
            raise RuntimeError(f"{method}() was called before reset(). Call reset() to start a run")
        return self._episode


class ControlLoop:
    """A scenario's controller for a plant that you run, such as another simulator or a real building.

        loop = gridbed.ControlLoop("house.toml")
        writes = loop.step("2025-01-15T12:00Z", {"battery.soc": 0.5, "house.power_kw": 1.2})

    The scenario describes the site and its tariff. Load, sun and weather are forecast from the measurements.
    """

    def __init__(
        self, scenario: Scenario | str | PathLike[str], controller: Controller | None = None
    ) -> None:
        """Take a scenario, its file, or an example's name. `controller` replaces its built-in one."""
        user_controller = None if controller is None else as_controller(controller)
        self._controller = ExternalPlantController(as_scenario(scenario), user_controller)

    def step(
        self,
        time: datetime | str | float,
        measurements: Mapping[str, float],
        forecasts: Mapping[str, ArrayLike] | None = None,
    ) -> dict[str, float]:
        """Return the writes for the control interval that starts at `time`, which has a zone or is Unix seconds.

        `measurements` holds the states at this instant, and the inputs' means over the interval that has just
        ended. `forecasts` replaces any input's forecast for this step, with a value for each interval of the
        horizon. Bad input raises `InputError`, and leaves the loop as it was.
        """
        return self._controller.decide(time, measurements, {} if forecasts is None else forecasts)


def make_controller(scenario: Scenario | str | PathLike[str]) -> Controller:
    """Return the built-in controller that a scenario names, such as the MPC.

    It starts afresh at each run's first decision, so it can be used again after `Simulation.reset`.
    """
    return StandaloneController(as_scenario(scenario))
