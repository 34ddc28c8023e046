"""The `reference` check: a signal or a KPI is close to that of another run."""

from pathlib import Path
from typing import Literal, Self
from weakref import WeakKeyDictionary

import numpy as np
from pydantic import model_validator

from controllers.settings import ControllerName
from gridbed.studies.suite.checks.base import (
    CheckContext,
    Finding,
    KpiPlot,
    ReferencePlot,
    WindowCheck,
    WindowParams,
    format_quantity,
)
from gridbed.studies.suite.checks.possible_range import check_bound, signal_range
from plant_models.schema.params import NonNegative, raise_if_any
from plant_models.series import Array
from sim.engine.stop_token import RunAborted, StopToken
from sim.errors import InputError
from sim.results.comparison import common_edges, resample_signal
from sim.results.kpis import kpi_descriptions
from sim.results.reader import open_run
from sim.results.run import Run, with_comparable_kpis
from sim.runner import RunOptions, run_offline
from sim.scenario.scenario import Scenario

_reference_runs: WeakKeyDictionary[Run, dict[str, Run]] = WeakKeyDictionary()
"""The reference runs of a case's run, by controller type. Its checks share them, and they are freed with it."""


class ReferenceCheckParams(WindowParams):
    """A signal or a KPI is close to that of another run."""

    run: str | None = None
    """The folder of a stored run to compare with."""
    controller: ControllerName | None = None
    """An alternative to `run`: the same case, faults included, run offline with this built-in controller."""
    signal: str | None = None
    """The column of the results to compare."""
    kpi: str | None = None
    """The key of `kpis.json` to compare. An alternative to `signal`."""
    tolerance: NonNegative
    """The largest difference that passes, in the unit of the signal or KPI."""
    measure: Literal["max", "rms"] = "max"
    """How a signal's difference over time is reduced to one number."""
    only: Literal["above", "below"] | None = None
    """The side of the reference on which a difference counts. Default: both."""

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        problems = []
        if (self.run is None) == (self.controller is None):
            problems.append("give either run or controller")
        if (self.signal is None) == (self.kpi is None):
            problems.append("give either signal or kpi")
        signal_only_keys = sorted(self.model_fields_set & {"start", "end", "duration", "measure"})
        if self.kpi and signal_only_keys:
            problems.append(f"a KPI is one figure for the whole run; remove {' and '.join(signal_only_keys)}")
        raise_if_any(problems)
        return self


class ReferenceCheck(WindowCheck):
    """Requires a signal or a KPI to be within a tolerance of a stored run's, or of a built-in controller's."""

    Params = ReferenceCheckParams
    params: ReferenceCheckParams

    def __init__(self, params: ReferenceCheckParams, context: CheckContext) -> None:
        super().__init__(params, context)
        plant = context.scenario.plant
        if params.signal is not None:
            context.check_name(["signal"], params.signal, plant.signals, "signal")
        else:
            context.check_name(["kpi"], params.kpi or "", kpi_descriptions(plant), "KPI")
        if params.signal in plant.signals and (possible := signal_range(context.scenario, params.signal)):
            check_bound(context, ["tolerance"], params.tolerance, params.signal, possible.differences())

        self._source: Run | Scenario
        try:
            if params.controller:
                self._source = context.with_controller(params.controller)
            else:
                self.reference_folder = context.folder / (params.run or "")
                self._source = self._open_stored_run(self.reference_folder, context)
        except InputError as error:
            key = "controller" if params.controller else "run"
            for problem in error.problems:
                context.add_error([key], problem)

    def _open_stored_run(self, folder: Path, context: CheckContext) -> Run:
        stored = open_run(folder)
        if stored.status != "complete":
            raise InputError(f"{folder} is {stored.status}; a reference must be complete")

        timeline = stored.scenario.timeline
        if self.params.kpi:
            # KPIs are only comparable over the same period.
            covers_window = timeline.start_ns == self.start_ns and timeline.end_ns == self.end_ns
        else:
            covers_window = timeline.start_ns <= self.start_ns and timeline.end_ns >= self.end_ns
        if not covers_window:
            stored_span = context.format_span(timeline.start_ns, timeline.end_ns)
            window = context.format_span(self.start_ns, self.end_ns)
            raise InputError(
                f"{folder} covers {stored_span}, and the check {window}. Record it again for this case"
            )

        signal = self.params.signal
        if signal in context.scenario.plant.signals and signal not in stored.timeseries:
            raise InputError(f"{folder} has no {signal}. Record it again for this case")
        return stored

    @property
    def requirement(self) -> str:
        """Return the compared quantity, the tolerance and the reference in words."""
        params = self.params
        tolerance = format_quantity(params.tolerance)
        if params.measure == "rms":
            tolerance += " RMS"
        relation = f"at most {tolerance} {params.only}" if params.only else f"within {tolerance} of"
        reference = f"the {params.controller} controller" if params.controller else params.run
        return f"{params.signal or params.kpi} is {relation} that of {reference}{self.window_clause()}"

    def evaluate(self, run: Run) -> Finding:
        """Return whether the run is close to the reference, which is simulated first if necessary."""
        try:
            reference = self._reference_run(run)
        except RunAborted as error:
            return Finding("error", f"the reference run was aborted: {error}")
        if self.params.kpi:
            return self._compare_kpi(self.params.kpi, run, reference)
        return self._compare_signal(self.params.signal or "", run, reference)

    def _reference_run(self, run: Run) -> Run:
        if isinstance(self._source, Run):
            return self._source
        by_controller = _reference_runs.setdefault(run, {})
        controller_type = self._source.settings.controller.type
        if controller_type not in by_controller:
            stop = StopToken()
            try:
                scenario = self._source.with_fmu_permission(run.scenario.inputs.fmus.is_allowed)
                by_controller[controller_type] = run_offline(scenario, options=RunOptions(stop=stop))
            except RunAborted:
                if stop.signalled:
                    # Ctrl-C ends the whole suite, not just this check.
                    raise KeyboardInterrupt from None
                raise
        return by_controller[controller_type]

    def _deviation(self, difference: Array) -> Array:
        """Return the size of each difference, counting only the side that `only` names."""
        if self.params.only == "above":
            return np.maximum(difference, 0.0)
        if self.params.only == "below":
            return np.maximum(-difference, 0.0)
        return np.abs(difference)

    def _difference_bounds(self) -> dict[str, float]:
        """Return the `min` and `max` of the difference from the reference, where they apply."""
        bounds = {}
        if self.params.only != "above":
            bounds["min"] = -self.params.tolerance
        if self.params.only != "below":
            bounds["max"] = self.params.tolerance
        return bounds

    def _compare_kpi(self, name: str, run: Run, reference: Run) -> Finding:
        run, reference = with_comparable_kpis(run, reference)
        value = run.kpis.get(name)
        reference_value = reference.kpis.get(name)
        if value is None:
            return Finding("error", f"{name} is undefined for this run")
        if reference_value is None:
            return Finding("error", f"{name} is undefined for the reference")
        passed = self._deviation(np.array(value - reference_value)) <= self.params.tolerance
        detail = f"{name} is {format_quantity(value)}, against {format_quantity(reference_value)}"
        bounds = {key: reference_value + bound for key, bound in self._difference_bounds().items()}
        plot = KpiPlot(name, value, bounds.get("min"), bounds.get("max"))
        return Finding("pass" if passed else "fail", detail, plots=[plot])

    def _compare_signal(self, name: str, run: Run, reference: Run) -> Finding:
        signal = run.scenario.plant.signals[name]
        edges = common_edges(run, reference)
        edges = edges[(edges >= self.start_ns) & (edges <= self.end_ns)]
        if len(edges) < 2:
            return Finding("error", "no step was evaluated: the window holds no whole step of both runs")

        difference = resample_signal(run, name, edges) - resample_signal(reference, name, edges)
        deviation = self._deviation(difference)
        if self.params.measure == "max":
            distance = float(deviation.max())
            detail = f"{name} differs by {format_quantity(distance, signal.unit)} at most"
        else:
            distance = float(np.sqrt(np.mean(deviation**2)))
            detail = f"{name} differs by {format_quantity(distance, signal.unit)} RMS"

        # A state belongs to the end of its step.
        times = edges[1:] if signal.kind == "state" else edges[:-1]
        step_ns = int(edges[1] - edges[0])
        plot = ReferencePlot(name, reference, difference, int(times[0]), step_ns, self._difference_bounds())
        if distance <= self.params.tolerance:
            return Finding("pass", detail, plots=[plot])

        worst_ns = int(times[deviation.argmax()])
        detail += f", and most at {self.format_time(worst_ns)}"
        return Finding("fail", detail, {"furthest apart": worst_ns}, [plot])
