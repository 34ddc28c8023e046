"""The `range` check: a signal stays within its bounds, or leaves them only within given allowances."""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from gridbed.studies.suite.checks.base import (
    CheckContext,
    Finding,
    Mask,
    WindowCheck,
    WindowParams,
    format_bounds,
    format_quantity,
)
from gridbed.studies.suite.checks.condition import Condition
from plant_models.schema.params import Duration, NonNegative, format_duration
from plant_models.schema.signals import FOLLOW, MODE
from plant_models.series import Array, true_runs
from sim.config.spans import to_whole_ns
from sim.formatting import format_count
from sim.results.run import Run

_ENERGY_ROUNDING_KWH = 1e-9


class RangeCheckParams(Condition, WindowParams):
    """A signal is within its bounds in every step, or else keeps every allowance that is given."""

    grace: Duration | None = None
    """The longest single excursion outside the bounds that passes."""
    max_time_outside: Duration | None = None
    """The longest time outside the bounds, summed over all excursions, that passes."""
    max_energy_outside_kwh: NonNegative | None = None
    """The most energy beyond the bounds, summed over all excursions, that passes. For a signal in kW."""
    max_excursions: Annotated[int, Field(ge=0)] | None = None
    """The largest number of excursions outside the bounds that passes."""
    when: Condition | None = None
    """A condition that must hold at the start of a step for the step to be evaluated."""
    unless: Condition | None = None
    """A condition that exempts each step at whose start it holds."""
    allow_vacuous: bool = False
    """Whether it is a pass, rather than an error, if `when` and `unless` leave too few steps to fail the check."""


class _Breach(NamedTuple):
    """An allowance that was exceeded."""

    step: int
    """The step to mark."""
    text: str


class RangeCheck(WindowCheck):
    """Bounds a signal's excursions: the length of each, and their total time, energy and number."""

    Params = RangeCheckParams
    params: RangeCheckParams

    def __init__(self, params: RangeCheckParams, context: CheckContext) -> None:
        filters = {"when": params.when, "unless": params.unless}
        self._filters = {key: condition for key, condition in filters.items() if condition}
        params.check_signals(context)
        for key, condition in self._filters.items():
            condition.check_signals(context, [key])
        super().__init__(params, context)

        signal = context.scenario.plant.signals.get(params.signal)
        self._is_power = signal is not None and signal.unit == "kW"
        if signal and params.max_energy_outside_kwh is not None and not self._is_power:
            text = f"needs a signal in kW, which {params.signal} is not. Use max_time_outside"
            context.add_error(["max_energy_outside_kwh"], text, params.max_energy_outside_kwh)

        self._grace_steps = self._allowed_steps(context, "grace", params.grace)
        self._total_steps = self._allowed_steps(context, "max_time_outside", params.max_time_outside)
        totals = (params.max_time_outside, params.max_energy_outside_kwh, params.max_excursions)
        self._has_totals = any(total is not None for total in totals)
        if params.grace is None and not self._has_totals:
            self._grace_steps = 0

    def _allowed_steps(self, context: CheckContext, key: str, duration_s: float | None) -> int | None:
        """Return a time allowance in whole steps, and record an error if it covers the window."""
        if duration_s is None:
            return None
        steps = to_whole_ns(duration_s) // self.timeline.step_ns
        if steps >= len(self.steps):
            text = "is as long as the evaluated window, so the check could never fail. Shorten it"
            context.add_error([key], text, format_duration(duration_s))
        return steps

    @property
    def requirement(self) -> str:
        """Return the bounds, the filters, the window and the allowances in words."""
        params = self.params
        text = params.describe()
        for key, condition in self._filters.items():
            text += f", {key} {condition.describe()}"
        text += self.window_clause()

        allowances = []
        if params.grace:
            allowances.append(f"{format_duration(params.grace)} at a stretch")
        if params.max_time_outside:
            allowances.append(f"{format_duration(params.max_time_outside)} in total")
        if params.max_energy_outside_kwh is not None:
            allowances.append(format_quantity(params.max_energy_outside_kwh, "kWh"))
        if params.max_excursions is not None:
            allowances.append(format_count(params.max_excursions, "excursion"))
        if allowances:
            text += f", but for {', '.join(allowances)}"
        return text

    def evaluate(self, run: Run) -> Finding:
        """Return whether the signal stays in range. A failure names each allowance that was exceeded."""
        params = self.params
        selected = np.zeros(len(run.timeseries), dtype=bool)
        selected[self.steps.start : self.steps.stop] = True
        if params.when:
            selected &= params.when.holds(run, at_step_start=True)
        exempt = np.zeros_like(selected)
        if params.unless:
            exempt = selected & params.unless.holds(run, at_step_start=True)
        evaluated = selected & ~exempt

        violations = evaluated & ~params.holds(run)
        # NaN is outside by an unknown amount, which no energy allowance covers.
        distance = np.where(violations, np.nan_to_num(params.violation(run), nan=np.inf, posinf=np.inf), 0.0)
        plots = [params.plot(run, self.steps, violations)]
        plots += [condition.plot(run) for condition in self._filters.values()]

        breaches = self._find_breaches(run, violations, distance)
        if breaches:
            detail = f"{params.signal} is outside {'; and '.join(breach.text for breach in breaches)}"
            return Finding("fail", detail, {"": params.sample_time(run, breaches[0].step)}, plots)
        if not self._could_fail(selected if self._exempts_auto_mode() else evaluated):
            detail = self._describe_too_few(selected, evaluated)
            return Finding("pass" if params.allow_vacuous else "error", detail, plots=plots)
        return Finding("pass", self._describe_pass(run, evaluated, exempt, distance, violations), plots=plots)

    def _find_breaches(self, run: Run, violations: Mask, distance: Array) -> list[_Breach]:
        """Return the exceeded allowances. A total is marked at the step in which it runs out."""
        params = self.params
        excursions = true_runs(violations)
        outside_steps = np.flatnonzero(violations)
        breaches = []
        if self._grace_steps is not None:
            too_long = excursions[excursions[:, 1] - excursions[:, 0] > self._grace_steps]
            if len(too_long):
                breaches.append(self._long_excursion(run, too_long[0], len(too_long) - 1, distance))
        if self._total_steps is not None and len(outside_steps) > self._total_steps:
            allowed = format_duration(params.max_time_outside or 0)
            text = f"for {self._format_steps(len(outside_steps))} in total (allowed: {allowed})"
            breaches.append(_Breach(int(outside_steps[self._total_steps]), text))
        if params.max_energy_outside_kwh is not None:
            energy_kwh = np.cumsum(distance) * self.timeline.step_s / 3600
            is_exceeded = energy_kwh > params.max_energy_outside_kwh + _ENERGY_ROUNDING_KWH
            if is_exceeded.any():
                allowed = format_quantity(params.max_energy_outside_kwh, "kWh")
                text = f"by {energy_kwh[-1]:.4g} kWh (allowed: {allowed})"
                breaches.append(_Breach(int(is_exceeded.argmax()), text))
        if params.max_excursions is not None and len(excursions) > params.max_excursions:
            text = f"{format_count(len(excursions), 'time')} (allowed: {params.max_excursions:,})"
            breaches.append(_Breach(int(excursions[params.max_excursions, 0]), text))
        return breaches

    def _long_excursion(self, run: Run, excursion: Array, others: int, distance: Array) -> _Breach:
        params = self.params
        start, stop = map(int, excursion)
        worst_step = start + int(distance[start:stop].argmax())
        text = (
            f"for {self._format_steps(stop - start)} from {self.format_time(params.sample_time(run, start))}, "
            f"and reaches {params.format_sample(run, worst_step)} (allowed: {format_bounds(params.min, params.max)})"
        )
        if others:
            text += f"; it fails {format_count(others, 'more time')}"
        return _Breach(start, text)

    def _exempts_auto_mode(self) -> bool:
        """Return whether the check is on a setpoint, unless its device is in auto mode.

        Such a step is evidence, since the controller has chosen to request nothing.
        """
        device, _, name = self.params.signal.partition(".")
        unless = self.params.unless
        if not unless or name != "setpoint_kw" or unless.signal != f"{device}.{MODE.name}":
            return False
        return isinstance(unless.min, float) and unless.min - unless.tolerance > FOLLOW

    def _could_fail(self, evaluated: Mask) -> bool:
        """Return whether enough steps were evaluated to exceed an allowance of time or of excursions.

        A single step can exceed any allowance of energy, so that counts only if there is no other.
        """
        lengths = np.diff(true_runs(evaluated)).ravel()
        if not len(lengths):
            return False
        can_exceed = []
        if self._grace_steps is not None:
            can_exceed.append(lengths.max() > self._grace_steps)
        if self._total_steps is not None:
            can_exceed.append(lengths.sum() > self._total_steps)
        if self.params.max_excursions is not None and not can_exceed:
            # At most every other step starts an excursion.
            can_exceed.append(((lengths + 1) // 2).sum() > self.params.max_excursions)
        return any(can_exceed) or not can_exceed

    def _format_steps(self, step_count: int) -> str:
        return format_duration(to_whole_ns(step_count * self.timeline.step_s) / 1e9)

    def _describe_too_few(self, selected: Mask, evaluated: Mask) -> str:
        params = self.params
        if params.when and not selected.any():
            return f"no step was evaluated, since this never held: {params.when.describe()}"
        if params.unless and not evaluated.any():
            return f"no step was evaluated, since this always held: {params.unless.describe()}"
        longest = self._format_steps(np.diff(true_runs(evaluated)).max())
        return (
            f"too few steps were evaluated to exceed the allowance: {int(evaluated.sum()):,} in all, "
            f"and at most {longest} at a stretch"
        )

    def _describe_pass(
        self, run: Run, evaluated: Mask, exempt: Mask, distance: Array, violations: Mask
    ) -> str:
        signal = self.params.signal
        values = run.timeseries[signal].to_numpy()[evaluated]
        parts = []
        if len(values):
            extent = f"{values.min():z.4g} to {values.max():z.4g} {run.scenario.plant.signals[signal].unit}"
            parts.append(f"{extent.rstrip()} in {format_count(len(values), 'step')}")
        if violations.any():
            lengths = np.diff(true_runs(violations))
            if self._has_totals:
                text = (
                    f"outside {format_count(len(lengths), 'time')}, for {self._format_steps(lengths.sum())}"
                )
                if self._is_power:
                    text += f" and {distance.sum() * self.timeline.step_s / 3600:.3g} kWh"
                parts.append(text)
            else:
                parts.append(f"outside for {self._format_steps(lengths.max())} at most")
        if self.params.unless and exempt.any():
            parts.append(f"{self.params.unless.describe()} in {format_count(int(exempt.sum()), 'step')}")
        return "; ".join(parts)
