"""A run's scenario with some of its imperfections taken away."""

import json
import math
from dataclasses import dataclass, fields, replace
from typing import Any
from zlib import crc32

from controllers.registry import MAX_PLAN_INTERVALS
from plant_models.schema.params import format_duration
from plant_models.series import SECOND_NS
from sim.results.run import Run
from sim.scenario.loader import restore_scenario
from sim.scenario.scenario import Scenario

_TARGET_PLAN_INTERVALS = 1500
_FORECAST_KEYS = ("forecast_error", "correct_forecast", "prices_known_at", "forecasts")


@dataclass(frozen=True)
class Variant:
    """The imperfections that a rerun keeps. With none, it is the ideal: a plan with perfect foresight."""

    scenario_controller: bool = False
    """The scenario's controller and `soc_final`, in place of one plan."""
    nonlinear: bool = False
    forecast_errors: bool = False
    user_map: bool = False
    faults: bool = False
    real_plant: bool = False
    """The real plant, in place of the nominal one."""
    mismatch: bool = False
    """On the real plant: `[controller.model]`, in place of an exact model."""
    unmeasured: bool = False
    """On the real plant: `controller.unmeasured`."""

    def apply(self, run: Run) -> Scenario:
        """Return the run's scenario with only these imperfections.

        The ideal is planned only as far as the run got. The run's controller did not know where that was.
        """
        scenario = run.scenario if self.real_plant else run.scenario.nominal()
        if not self.mismatch:
            scenario = scenario.with_exact_model()
        if not self.unmeasured:
            scenario = scenario.fully_measured()
        tables = scenario.resolved()
        controller = tables["controller"]
        if not self.scenario_controller:
            tables["time"].pop("end", None)
            tables["time"]["duration"] = format_duration(
                round(len(run.timeseries) * scenario.timeline.step_s, 6)
            )
            controller |= {"type": "plan", "interval": format_duration(ideal_interval_s(run))}
            for device in tables["devices"].values():
                device.pop("soc_final", None)
        if not self.forecast_errors:
            tables["controller"] = {k: v for k, v in controller.items() if k not in _FORECAST_KEYS}
            tables["controller"]["forecast"] = "perfect"
        if not self.user_map:
            tables["modbus"].pop("map", None)
        if not self.faults:
            tables.pop("faults", None)
        inputs = scenario.inputs
        if not self.forecast_errors:
            # A perfect forecast sees an operator's overrides coming.
            inputs = replace(inputs, forecasts={}, scheduled={})
        variant = restore_scenario(tables, scenario.name, inputs, scenario.provenance)
        return variant if self.nonlinear else replace(variant, plant=variant.plant.linear())


AS_RUN = Variant(**{field.name: True for field in fields(Variant)})
"""The scenario as it was run, with every imperfection."""


def ideal_interval_s(run: Run) -> float:
    """Return the control interval of the ideal plan.

    It is the finest divisor of the run's interval that solves quickly, and coarser than the run's only if the
    plan would exceed `MAX_PLAN_INTERVALS`.
    """
    timeline = run.scenario.timeline
    steps = len(run.timeseries)
    run_interval = timeline.steps_per_decision
    grid = run.scenario.plant.grid
    # The ramp cost is defined on the control interval, so a finer plan would be scored differently.
    finer = () if grid and grid.params.ramp_cost_per_kw else range(1, run_interval)
    window_ns = round(grid.params.demand_window * SECOND_NS) if grid and grid.params.has_short_window else 0
    for interval in finer:
        divides = run_interval % interval == 0 and window_ns % (interval * timeline.step_ns) == 0
        if divides and steps <= interval * _TARGET_PLAN_INTERVALS:
            return round(interval * timeline.step_s, 6)
    multiple = math.ceil(steps / (run_interval * MAX_PLAN_INTERVALS))
    return round(run_interval * multiple * timeline.step_s, 6)


def scenario_key(scenario: Scenario, is_built_in: bool = True) -> str:
    """Return a cache key that is equal for two scenarios that give the same run under one controller."""
    tables: dict[str, Any] = scenario.resolved()
    tables.pop("nominal", None)
    controller = tables["controller"]
    if is_built_in and scenario.settings.controller.spec.open_loop:
        for key in (*_FORECAST_KEYS, "forecast"):
            controller.pop(key, None)
    elif controller["forecast"] == "perfect":
        controller.pop("forecast_error", None)
        controller.pop("correct_forecast", None)
    if not controller.get("forecasts"):
        controller.pop("forecasts", None)
    # An operator's overrides are in the series alone.
    inputs = scenario.inputs
    checksums = [
        {
            name: [crc32(series.edges.tobytes()), crc32(series.values.tobytes())]
            for name, series in group.items()
        }
        for group in (inputs.plant, inputs.scheduled)
    ]
    return json.dumps([tables, scenario.provenance.sha256, checksums], sort_keys=True)
