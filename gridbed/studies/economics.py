"""Engineering economics: present worth, annuity, replacement cost and payback.

Yearly payments fall at the end of each year, unless a function is told otherwise.
"""

import math
from typing import NamedTuple

from controllers.timeline import Timeline
from gridbed.studies.schema import PeriodParams
from plant_models.series import DAY_NS
from sim.config.diagnostics import Diagnostics

NEVER = "never"
"""The payback period of an investment that its savings do not repay."""
YEAR_DAYS = 365


def duration_days(timeline: Timeline) -> float:
    """Return the length of a run in days."""
    return (timeline.end_ns - timeline.start_ns) / DAY_NS


def years_in(days: float) -> float:
    """Return a duration in years. A leap year counts as exactly one."""
    if YEAR_DAYS <= days <= YEAR_DAYS + 1:
        return 1.0
    return days / YEAR_DAYS


def check_full_year(days: float, period: PeriodParams, diagnostics: Diagnostics) -> None:
    """Report a run that is shorter than a year, unless `scale_to_year` allows it."""
    if days < YEAR_DAYS and not period.scale_to_year:
        text = f"needs 365 days, and the run has {days:.4g}. Lengthen it, or add scale_to_year = true"
        diagnostics.add(["economics"], text)


def present_worth_factor(rate: float, years: float, annuity_due: bool = False) -> float:
    """Return the present worth of paying 1 a year: (1 - (1 + rate)^-years) / rate.

    This is equation 5.3 of Doroudchi, *Sustainable Energy-efficient Microgrid* (2018). With `annuity_due`, each
    payment falls at the start of its year.
    """
    factor = -math.expm1(-years * math.log1p(rate)) / rate if rate else years
    if annuity_due:
        return factor * (1 + rate)
    return factor


def payback_years(investment: float, saving_per_year: float, rate: float) -> float | str | None:
    """Return the discounted payback period, or `NEVER`. A `rate` of 0 gives the simple payback period.

    The result is None for an option that is cheaper to buy but more expensive to run: it has nothing to repay.
    """
    if investment <= 0 and saving_per_year >= 0:
        return 0.0
    if investment < 0:
        return None
    if saving_per_year <= investment * rate:
        return NEVER
    simple_payback = investment / saving_per_year
    if not rate:
        return simple_payback
    return -math.log1p(-simple_payback * rate) / math.log1p(rate)


class AnnualisedCost(NamedTuple):
    """An investment, and the equal yearly payments that it causes over the period of analysis."""

    investment: float = 0.0
    """Paid at the start. The other fields are per year."""
    capital: float = 0.0
    replacement: float = 0.0
    """Net of the salvage value at the end of the period."""
    upkeep: float = 0.0

    @property
    def per_year(self) -> float:
        """Return the sum of the yearly payments."""
        return self.capital + self.replacement + self.upkeep


def annualise(
    investment: float,
    upkeep_per_year: float,
    period: PeriodParams,
    *,
    life_years: float | None = None,
    replacement_share: float = 1.0,
    annuity_due: bool = False,
) -> AnnualisedCost:
    """Return the yearly cost of a component that is replaced every `life_years` at a share of its first price.

    Each purchase is spread over its own life, and only the years within the period are paid. So a component
    that is replaced at its first price costs its own annuity, whatever the period: equation 31 of
    Teimourzadeh Baboli et al.
    """

    def factor(years: float) -> float:
        return present_worth_factor(period.discount_rate, years, annuity_due)

    life_years = life_years or period.lifetime_years
    period_factor = factor(period.lifetime_years)
    first_life_factor = factor(min(life_years, period.lifetime_years))
    later_lives_factor = period_factor - first_life_factor
    purchases = (first_life_factor + replacement_share * later_lives_factor) / factor(life_years)
    return AnnualisedCost(
        investment=investment,
        capital=investment / period_factor,
        replacement=investment * (purchases - 1) / period_factor,
        upkeep=upkeep_per_year,
    )


class CashFlows(NamedTuple):
    """What one alternative costs to buy and to operate."""

    investment: float
    upkeep_per_year: float
    running_cost_per_year: float


def appraise(
    alternative: CashFlows, baseline: CashFlows | None, period: PeriodParams
) -> dict[str, float | str | None]:
    """Return an alternative's yearly costs and, if it has a baseline, its present worth and payback periods."""
    factor = present_worth_factor(period.discount_rate, period.lifetime_years)
    annuity = alternative.investment / factor
    operating_cost = alternative.running_cost_per_year + alternative.upkeep_per_year
    metrics: dict[str, float | str | None] = {
        "investment": alternative.investment,
        "annuity": annuity,
        "upkeep_per_year": alternative.upkeep_per_year,
        "running_cost_per_year": alternative.running_cost_per_year,
        "total_cost_per_year": annuity + operating_cost,
    }
    if baseline is None:
        return metrics

    extra_investment = alternative.investment - baseline.investment
    saving = baseline.running_cost_per_year + baseline.upkeep_per_year - operating_cost
    return metrics | {
        "saving_per_year": saving,
        "present_worth": saving * factor,
        "net_present_worth": saving * factor - extra_investment,
        "simple_payback_years": payback_years(extra_investment, saving, 0.0),
        "payback_years": payback_years(extra_investment, saving, period.discount_rate),
    }
