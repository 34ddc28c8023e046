"""Decides whether a fitted building must not be used, and names the likely cause."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gridbed.fitting.building.estimation import Estimate, heat_loss_w_per_k
from gridbed.fitting.building.log import HEAT, IRRADIANCE, ROOM, BuildingLog
from gridbed.fitting.building.periods import Period
from gridbed.fitting.result import SimulatedLog
from sim.formatting import quote, quote_list

MAX_RMSE_K = 1.0
"""A free run with a larger error cannot tell whether a comfort band is kept."""
_MIN_CONTRADICTION_RMSE_K = 0.3
_CONTRADICTION_RMSE_RATIO = 3.0
"""Files contradict each other if their joint error is this many times that of each alone."""
_CONTRADICTION_LOSS_RATIO = 1.25
_MIN_ROWS_TO_FIT_ALONE = 24


def find_contradiction(
    joint: Estimate, periods: Sequence[Period], estimate: Callable[[Sequence[Period]], Estimate]
) -> str | None:
    """Return how the files contradict each other, if each fits well alone but together they do not."""
    by_file: dict[str, list[Period]] = {}
    for period in periods:
        by_file.setdefault(period.file, []).append(period)
    by_file = {
        file: group for file, group in by_file.items() if sum(map(len, group)) >= _MIN_ROWS_TO_FIT_ALONE
    }
    if len(by_file) < 2 or joint.rmse_k < _MIN_CONTRADICTION_RMSE_K:
        return None
    alone = {file: estimate(group) for file, group in by_file.items()}
    worst_alone_k = max(fit.rmse_k for fit in alone.values())
    if joint.rmse_k < _CONTRADICTION_RMSE_RATIO * worst_alone_k:
        return None
    # Short files fit well alone with any parameters, so theirs must also differ by more than they are uncertain.
    losses = {file: heat_loss_w_per_k(fit.params) for file, fit in alone.items()}
    highest_min = max(losses[file] - 2 * fit.heat_loss_error_w_per_k for file, fit in alone.items())
    lowest_max = min(losses[file] + 2 * fit.heat_loss_error_w_per_k for file, fit in alone.items())
    if highest_min < _CONTRADICTION_LOSS_RATIO * lowest_max and joint.rmse_k <= MAX_RMSE_K:
        return None
    listing = ", ".join(f"{loss:.4g} W/K from {file}" for file, loss in losses.items())
    return (
        f"The files contradict each other. Each alone fits within {worst_alone_k:.2f} K RMS, but together they give "
        f"{joint.rmse_k:.2f} K. The heat loss coefficient is {listing}. "
        "Check that they log the same building in the same units, or leave one out."
    )


def rejection_reasons(
    simulations: Sequence[SimulatedLog], periods: Sequence[Period], logs: Sequence[BuildingLog]
) -> Iterator[str]:
    """Yield each reason against the model. The last simulation is that of the data that it was fitted to."""
    if not any(period.has_heat for period in periods):
        yield "With no heat, the size of the building is a guess. Give days with heating, or name it with --heat."
    if not simulations:
        return
    worst = max(simulations, key=lambda simulation: (simulation.rmse > MAX_RMSE_K, simulation.is_validation))
    if worst.rmse <= MAX_RMSE_K:
        return
    kind = "held-out error" if worst.is_validation else "error on the data that it was fitted to"
    causes = list(_likely_causes(periods, logs))
    if worst.is_validation and simulations[-1].rmse < worst.rmse / 2:
        side = "warm" if worst.residuals.mean() > 0 else "cold"
        causes.append(
            f"It fits its own data to {simulations[-1].rmse:.2f} K, but on the others it is on average "
            f"{abs(worst.residuals.mean()):.2f} K too {side}, so the two differ in something that is not logged. "
            "Check for another unit, other gains or open windows, or fit to more days."
        )
    if not causes:
        causes.append(
            "The logged inputs do not explain the room temperature. Check the columns and their units, and that "
            "the heat is all that warms the room; --gains and --neighbour add other inputs."
        )
    yield f"The {kind} is {worst.rmse:.2f} K RMS, above the limit of {MAX_RMSE_K:g} K. {' '.join(causes)}"


def _likely_causes(periods: Sequence[Period], logs: Sequence[BuildingLog]) -> Iterator[str]:
    """Yield what is suspect in the data, each with its fix."""
    units = {log.file.path.name: log.units[HEAT.flag] for log in logs if HEAT.flag in log.units}
    if len(set(units.values())) > 1:
        listing = ", ".join(f"{unit} in {file}" for file, unit in units.items())
        yield f"The heat is read in {listing}; if that is wrong, add --unit heat=UNIT."
    heat_kw = np.concatenate([period.heat_kw for period in periods])
    difference_k = np.concatenate([period.room_c - period.outdoor_c for period in periods])
    if np.nanmean(heat_kw) * np.nanmean(difference_k) < 0:
        yield (
            "The heat would flow from the colder side to the warmer. Check its sign, that --room and --outdoor are "
            "not swapped, and whether one needs --unit outdoor=F."
        )
    unused = list(
        dict.fromkeys(name for log in logs if ROOM.flag in log.readings for name in log.unused_temps)
    )
    if unused:
        yield (
            f"The log has temperatures that the model does not use: {quote_list(unused)}. "
            f"If one is of an adjoining zone, add it, as in --neighbour {quote(unused[0])}."
        )
    if not any(IRRADIANCE.flag in log.readings for log in logs):
        yield "No column gives the irradiance; name one with --sun."
