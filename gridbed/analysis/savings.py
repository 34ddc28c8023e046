"""The saving that a nominal run promises, against the saving that a run on the real plant delivers.

Savings are in energy cost, which is the adjusted cost without the discomfort penalty. That penalty is by default set
to put comfort first, and is not a price, so discomfort is reported beside the saving in kelvin-hours.
"""

from dataclasses import dataclass, replace

from gridbed.analysis.attribution import Explanation
from gridbed.analysis.cost_breakdown import CostBreakdown, cost_breakdown
from gridbed.analysis.summary import format_signed
from sim.formatting import format_number
from sim.results.run import Run
from sim.runner import run_offline

_MIN_COST = 1e-6


@dataclass(frozen=True)
class Saving:
    """A run's energy cost and discomfort, with those of `rule` on the same plant."""

    cost: float
    baseline_cost: float
    discomfort_kh: float
    baseline_discomfort_kh: float

    @property
    def amount(self) -> float:
        """The baseline's energy cost less the run's."""
        return self.baseline_cost - self.cost

    def __str__(self) -> str:
        amount = format_number(float(f"{self.amount:.3g}"))
        if self.baseline_cost < _MIN_COST:
            return amount
        return f"{amount} ({100 * self.amount / self.baseline_cost:.1f} %)"


@dataclass(frozen=True)
class SavingGap:
    """The promised and the delivered saving, and the causes of their difference."""

    promised: Saving
    delivered: Saving
    losses: dict[str, float]
    """What each cause took from the saving, if anything. `plant` is net of what the real plant costs `rule` too."""

    def summary(self) -> str:
        """Say what was promised, what was delivered, and what each cause cost."""
        promised = self.promised
        delivered = self.delivered
        text = (
            f"Against thermostat and self-consumption, the offline study promised a saving of {promised}, "
            f"with {promised.discomfort_kh:.1f} K·h of discomfort. In real time on the real plant, the controller "
            f"delivered {delivered}, with {delivered.discomfort_kh:.1f} K·h "
            f"(the thermostat alone: {delivered.baseline_discomfort_kh:.1f} K·h)."
        )
        if self.losses:
            by_size = sorted(self.losses.items(), key=lambda item: -item[1])
            changes = ", ".join(f"{name} {format_signed(-cost)}" for name, cost in by_size)
            text += f" The saving changed through {changes}."
        return text


def saving_gap(nominal: Explanation, real: Explanation) -> SavingGap:
    """Run `rule` on the plants of two explained runs, and split the difference in their savings into causes."""
    promised = _saving(nominal.run)
    delivered = _saving(real.run)
    losses = {"ideal": _energy_cost(real.causes[0].before) - _energy_cost(nominal.causes[0].before)}
    for sign, explanation in ((-1, nominal), (1, real)):
        for cause in explanation.causes:
            cost = _energy_cost(cause.after) - _energy_cost(cause.before)
            losses[cause.name] = losses.get(cause.name, 0.0) + sign * cost
    losses["plant"] -= delivered.baseline_cost - promised.baseline_cost
    return SavingGap(
        promised, delivered, {name: cost for name, cost in losses.items() if abs(cost) >= _MIN_COST}
    )


def _energy_cost(breakdown: CostBreakdown) -> float:
    return breakdown.cost - breakdown.components["discomfort"]


def _saving(run: Run) -> Saving:
    settings = run.scenario.settings
    rule = settings.controller.model_copy(update={"type": "rule"})
    baseline = run_offline(replace(run.scenario, settings=replace(settings, controller=rule)))
    return Saving(
        cost=_energy_cost(cost_breakdown(run)),
        baseline_cost=_energy_cost(cost_breakdown(baseline)),
        discomfort_kh=run.kpis["discomfort_kh"] or 0.0,
        baseline_discomfort_kh=baseline.kpis["discomfort_kh"] or 0.0,
    )
