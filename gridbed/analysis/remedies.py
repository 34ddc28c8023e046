"""Tries remedies for a cause in reruns, so that only those with a measured gain are suggested."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from gridbed.analysis.reruns import Rerunner
from gridbed.analysis.variants import AS_RUN
from plant_models.schema.params import format_duration
from plant_models.schema.signals import MODE
from plant_models.series import repeat_last_day
from sim.config.overrides import apply_overrides
from sim.engine.controller_runner import ControllerError
from sim.errors import InputError
from sim.scenario.loader import restore_scenario
from sim.scenario.scenario import Scenario

_MAX_MPC_INTERVALS = 200_000
"""A remedy is not tried if the MPC would plan more intervals than this, and over twice as many as in the run."""


@dataclass(frozen=True)
class Remedy:
    """A change that lowered the adjusted cost in a rerun."""

    cause: str
    change: str
    """What was changed, as a phrase that follows "with"."""
    gain: float
    settings: Mapping[str, Any]
    """The change as dotted keys, where it can be given with `--set`."""


def try_remedies(reruns: Rerunner, cause: str, offline_cost: float) -> Iterator[Remedy]:
    """Yield each remedy for a cause with its gain, which may be negative, on the run's cost offline."""
    run = reruns.run
    removals = {
        "encoding": (replace(AS_RUN, user_map=False), "float32 registers in place of the map's"),
        "mismatch": (replace(AS_RUN, mismatch=False), "the plant's true values in [controller.model]"),
        "estimation": (
            replace(AS_RUN, unmeasured=False),
            "a sensor for each signal of controller.unmeasured",
        ),
    }
    if cause in removals:
        variant, change = removals[cause]
        yield Remedy(cause, change, offline_cost - reruns.variant(variant, "a remedy").cost, {})

    scenario = AS_RUN.apply(run)
    for settings in _candidate_settings(scenario, cause, is_built_in=reruns.make_controller is None):
        make_controller = None if "controller.type" in settings else reruns.make_controller
        # Settings that this scenario or this controller rejects are not suggested.
        with suppress(InputError, ControllerError):
            changed = _with_settings(scenario, settings)
            if _mpc_intervals(changed) <= max(_MAX_MPC_INTERVALS, 2 * _mpc_intervals(scenario)):
                gain = offline_cost - reruns.cost(changed, "a remedy", make_controller).cost
                change = " and ".join(f"{key} = {_as_toml(value)}" for key, value in settings.items())
                yield Remedy(cause, change, gain, settings)


def _candidate_settings(scenario: Scenario, cause: str, is_built_in: bool) -> Iterator[dict[str, Any]]:
    controller = scenario.settings.controller
    timeline = scenario.timeline
    is_mpc = is_built_in and controller.spec.receding_horizon
    if cause == "controller":
        yield {"controller.type": "mpc"}
    if cause == "horizon":
        yield {"controller.horizon": format_duration(max(2 * controller.horizon, 86400.0))}
    if cause == "forecast" and is_mpc:
        if controller.forecast == "persistence":
            yield {"controller.correct_forecast": not controller.correct_forecast}
        if controller.forecasts:
            yield {"controller.forecasts": {}}
    if cause in ("horizon", "model", "forecast", "plant") and is_mpc:
        divisors = [n for n in (2, 3, 5) if timeline.steps_per_decision % n == 0]
        if divisors:
            yield {"controller.interval": format_duration(timeline.interval_s / divisors[0])}
    if cause == "faults":
        settings: dict[str, Any] = {
            f"devices.{name}.fallback": "auto"
            for name, device in scenario.plant.devices.items()
            if MODE in device.signals and getattr(device.params, "fallback", "auto") != "auto"
        }
        if not scenario.settings.modbus.watchdog:
            settings["modbus.watchdog"] = format_duration(2 * timeline.interval_s)
        if settings:
            yield settings


def _with_settings(scenario: Scenario, settings: Mapping[str, Any]) -> Scenario:
    """Return a scenario with other settings. Where it looks further ahead, its inputs' last day repeats."""
    tables = scenario.resolved()
    apply_overrides(tables, list(settings.items()))
    inputs = scenario.inputs
    if "controller.forecasts" in settings:
        inputs = replace(inputs, forecasts={})
    latest = restore_scenario(tables, scenario.name, inputs, scenario.provenance).timeline.window.latest
    extended: dict[str, Any] = {
        group: {key: repeat_last_day(series, latest) for key, series in series_by_key.items()}
        for group, series_by_key in inputs.series_groups().items()
    }
    return restore_scenario(tables, scenario.name, replace(inputs, **extended), scenario.provenance)


def _mpc_intervals(scenario: Scenario) -> int:
    """Return how many intervals the MPC plans over a whole run, which its solve time follows."""
    if not scenario.settings.controller.spec.receding_horizon:
        return 0
    return scenario.timeline.decisions * scenario.timeline.horizon_intervals


def _as_toml(value: Any) -> str:
    return f'"{value}"' if isinstance(value, str) else str(value).lower()
