"""Every example for a winter, a spring and a July week: the MPC against the rules and against perfect forecasts.

The achievable saving is the `adjusted_cost` of `rule` less the lowest of any controller, including the MPC with perfect
forecasts. The MPC under test has the default forecasts, and each example's control interval.
"""

from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks.quality import Row
from sim.runner import run_offline
from sim.scenario.loader import load_scenario

EXAMPLES = sorted((Path(__file__).parents[2] / "configs").glob("*.toml"))
WEEKS = ("2024-01-15", "2024-04-08", "2024-07-08")
MIN_MEDIAN_SHARE = 0.9
MAX_LOSS_TO_RULE = 0.01
MIN_ACHIEVABLE_SAVING = 0.01
"""As a fraction of the cost. A week with less to save has no meaningful share, and counts only against the rules."""


class WeekResult(NamedTuple):
    """The adjusted costs of one example's week."""

    mpc: float
    perfect_mpc: float
    rules: dict[str, float]

    @property
    def share(self) -> float | None:
        """Return the MPC's share of the achievable saving, or None if there is next to nothing to save."""
        baseline = self.rules["rule"]
        achievable = baseline - min(self.mpc, self.perfect_mpc, *self.rules.values())
        return (
            (baseline - self.mpc) / achievable if achievable > MIN_ACHIEVABLE_SAVING * abs(baseline) else None
        )

    @property
    def loss_to_best_rule(self) -> float:
        """Return by what fraction the MPC costs more than the best rule."""
        best = min(self.rules.values())
        return (self.mpc - best) / abs(best)


def adjusted_cost(example: Path, start: str, controller: str, forecast: str = "persistence") -> float:
    """Run a week of an example, and return its adjusted cost."""
    settings = {
        "time.start": start,
        "time.duration": "7d",
        "controller.type": controller,
        "controller.forecast": forecast,
    }
    cost = run_offline(load_scenario(example, settings.items())).kpis["adjusted_cost"]
    assert cost is not None
    return cost


def applicable_rules(example: Path) -> list[str]:
    """Return the built-in rules that have something to control on an example's site."""
    kinds = {device.kind for device in load_scenario(example, ()).plant.devices.values()}
    rules = ["rule"]
    if "battery" in kinds:
        rules += ["soc-bands", "sharing"]
    if "heat_store" in kinds:
        rules.append("gvna")
    return rules


def measure() -> Row:
    """Print each week's costs, and return the median share and the worst loss to a rule."""
    print(f"{'Example':<20}{'Week':<12}{'rule':>9}{'Best rule':>11}{'MPC':>9}{'Perfect':>9}{'Share':>8}")
    results = []
    for example in EXAMPLES:
        rules = applicable_rules(example)
        for start in WEEKS:
            result = WeekResult(
                mpc=adjusted_cost(example, start, "mpc"),
                perfect_mpc=adjusted_cost(example, start, "mpc", "perfect"),
                rules={rule: adjusted_cost(example, start, rule) for rule in rules},
            )
            results.append(result)
            share = "" if result.share is None else f"{result.share:.0%}"
            print(
                f"{example.stem:<20}{start:<12}{result.rules['rule']:>9.2f}{min(result.rules.values()):>11.2f}"
                f"{result.mpc:>9.2f}{result.perfect_mpc:>9.2f}{share:>8}",
                flush=True,
            )
    median_share = median(result.share for result in results if result.share is not None)
    losses = [result.loss_to_best_rule for result in results]
    lost_weeks = sum(loss > MAX_LOSS_TO_RULE for loss in losses)
    return Row(
        "Each example for a winter, a spring and a July week: the share of the achievable saving",
        f"Median {100 * median_share:.0f} %; more than 1 % worse than the best rule in {lost_weeks} of "
        f"{len(results)} weeks, at worst by {100 * max(losses):.1f} %",
        "Median 90 %; never more than 1 % worse than the best built-in rule",
        median_share >= MIN_MEDIAN_SHARE and not lost_weeks,
    )
