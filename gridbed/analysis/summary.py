"""Summarises an explanation in a few sentences."""

import numpy as np

from gridbed.analysis.attribution import Cause, Explanation, has_real_devices
from gridbed.analysis.cost_breakdown import STORED_VALUE
from plant_models.calendar import from_ns
from plant_models.series import DAY_NS, SECOND_NS
from sim.formatting import format_number

CAUSE_DESCRIPTIONS = {
    "horizon": "The MPC's finite horizon and interval, in place of one plan",
    "model": "The nonlinear plant, in place of the linear one",
    "forecast": "The scenario's forecasts, in place of perfect ones",
    "controller": "The run's controller, where it is not our MPC",
    "encoding": "The register map's resolution and saturation",
    "faults": "The scenario's faults",
    "plant": "The real plant in place of the nominal one, under a controller that knows it",
    "mismatch": "The controller's model, in place of an exact one",
    "estimation": "Estimates, in place of the signals that are not measured",
    "timing": "The delays and missed decisions that the run recorded",
    "unexplained": "What is left",
}
CAVEAT = (
    "Each figure is the difference between two real runs. The order matters, since each cause is added to those "
    "before it. A cause can be negative, where one imperfection happens to offset another."
)
_CAUSE_PHRASES = {
    "horizon": "the MPC's finite horizon and control interval",
    "model": "nonlinearities of the plant that a linear model leaves out",
    "forecast": "forecast errors",
    "controller": "its controller's decisions",
    "encoding": "the register map's resolution and saturation",
    "faults": "the injected faults",
    "plant": "the differences between the real plant and the nominal one",
    "mismatch": "errors in the controller's model",
    "estimation": "errors in the estimates of unmeasured states",
    "timing": "delays and missed decisions",
    "unexplained": "something that no rerun reproduces",
}
_HARDWARE_HINT = "There, real devices differ from their models: look for clamped and stale events."
_RECORD_HINT = "`gridbed replay` shows whether the record still gives this run."
_MIN_RANGE_OF_CAUSE = 0.1
_MIN_RANGE_OF_GAP = 0.02
"""A range is shown if it is wider than these shares of the cause, and of all causes' sizes together."""
_MIN_COST = 1e-6
_PEAK_WINDOW_PERIODS = 3


def format_signed(amount: float) -> str:
    """Return a cost difference with its sign, to three digits if it is below 100."""
    if amount == 0:
        return "0"
    rounded = amount if abs(amount) >= 100 else float(f"{amount:.3g}")
    sign = "+" if amount > 0 else ""
    return f"{sign}{format_number(rounded)}"


def format_range(cause: Cause, explanation: Explanation) -> str:
    """Return a cause's range over the orders of causes, or "" if the order changes it little."""
    low, high = cause.range
    total = sum(abs(other.cost) for other in explanation.causes)
    if high - low <= max(_MIN_RANGE_OF_CAUSE * abs(cause.cost), _MIN_RANGE_OF_GAP * total, _MIN_COST):
        return ""
    return f"{format_signed(low)} to {format_signed(high)}"


def main_component(cause: Cause) -> str:
    """Return the component of the adjusted cost that moved most in the cause's direction."""
    if abs(cause.cost) < _MIN_COST:
        return ""
    before = cause.before.components
    after = cause.after.components
    return max(after, key=lambda name: (after[name] - before[name]) * cause.cost)


def _describe_period(cause: Cause, zone: str) -> str:
    """Say when most of a cause's cost arose."""
    extra = cause.after.period_costs() - cause.before.period_costs()
    if main_component(cause) == STORED_VALUE and extra.max() < 0.1 * cause.cost:
        return "mostly as less left in store at the end"
    edges = cause.after.period_edges
    width = min(_PEAK_WINDOW_PERIODS, len(extra))
    first = int(np.convolve(extra, np.ones(width), "valid").argmax())
    peak = extra[first : first + width]
    significant = first + np.flatnonzero(peak > 0.1 * peak.max())
    if len(significant):
        start, end = edges[[significant[0], significant[-1] + 1]]
    else:
        start, end = edges[[0, -1]]
    time_format = "%H:%M" if edges[-1] - edges[0] <= DAY_NS else "%Y-%m-%d %H:%M"
    if end - start < 120 * SECOND_NS:
        time_format += ":%S"
    period = (
        f"most of all between {from_ns(start, zone):{time_format}} and {from_ns(end, zone):{time_format}}"
    )
    if main_component(cause) == STORED_VALUE:
        return f"mostly as less left in store at the end, and during the run {period}"
    return period


def summarise(explanation: Explanation) -> str:
    """Say how far the run is from the ideal and why, when and where that arose, and what was shown to help."""
    ideal = explanation.ideal_cost
    actual = explanation.actual_cost
    largest = max(explanation.causes, key=lambda cause: cause.cost)
    reference = "the ideal"
    if explanation.judged_on:
        reference = f"the best use of {_list_devices(explanation.judged_on)}"
    costs = f"Its adjusted cost is {format_number(actual)}, against {format_number(ideal)}."
    threshold = _MIN_COST * max(1, abs(ideal))
    if largest.cost < threshold:
        return f"The run cost no more than {reference}. {costs} No cause adds to it."

    if actual - ideal < threshold:
        opening = f"The run cost no more than {reference}, despite"
    else:
        is_main = largest.cost > sum(max(cause.cost, 0.0) for cause in explanation.causes) / 2
        opening = f"The run cost {_format_excess(actual, ideal)} more than {reference}, "
        opening += "mainly because of" if is_main else "for several reasons, led by"
    run = explanation.run
    zone = run.scenario.timeline.timezone
    amount = format_signed(largest.cost)
    if span := format_range(largest, explanation):
        amount += f"; {span}, depending on the order of causes"
    sentences = [f"{opening} {_CAUSE_PHRASES[largest.name]}.", costs]
    has_device_loss = bool(explanation.device_losses) and explanation.device_losses[0].cost >= threshold
    # The sentence on the device says when the controller lost.
    when = "" if has_device_loss and largest.name == "controller" else f", {_describe_period(largest, zone)}"
    sentences.append(f"The largest cause is {largest.name} ({amount}){when}.")
    if has_device_loss:
        worst = explanation.device_losses[0]
        sentences.append(
            f"The controller lost most on {worst.name} ({format_signed(worst.cost)}), "
            f"{_describe_period(worst, zone)}."
        )
    if largest.name == "unexplained":
        sentences.append(_HARDWARE_HINT if has_real_devices(run) else _RECORD_HINT)
    sentences += [
        f"A rerun with {remedy.change} saves {format_signed(remedy.gain).lstrip('+')}."
        for remedy in explanation.remedies
    ]
    return " ".join(sentences)


def _list_devices(names: tuple[str, ...]) -> str:
    return " and ".join(names) if len(names) <= 3 else f"the {len(names):,} devices that were commanded"


def _format_excess(cost: float, reference: float) -> str:
    """Return the size of a difference in cost, with its share of the reference if that is positive."""
    amount = format_signed(abs(cost - reference)).lstrip("+")
    if reference < _MIN_COST:
        return amount
    percent = 100 * abs(cost - reference) / reference
    return f"{amount} ({percent:,.0f} %)" if percent >= 10 else f"{amount} ({percent:.2g} %)"


def cost_differences(a: Explanation, b: Explanation) -> dict[str, float]:
    """Return B minus A, for the ideal and each cause. These add up to the difference in adjusted cost."""
    causes = {in_a.name: in_b.cost - in_a.cost for in_a, in_b in zip(a.causes, b.causes, strict=True)}
    return {"ideal": b.ideal_cost - a.ideal_cost} | causes


def summarise_difference(a: Explanation, b: Explanation) -> str:
    """Say why two runs differ, which is seldom what keeps both from the ideal."""
    threshold = _MIN_COST * max(1, abs(a.ideal_cost))
    parts = {name: gap for name, gap in cost_differences(a, b).items() if abs(gap) >= threshold}
    if not parts:
        return "Each cause costs the same in both runs."
    by_size = sorted(parts, key=lambda name: -abs(parts[name]))
    difference = b.actual_cost - a.actual_cost
    text = ""
    leading = max(parts, key=lambda name: parts[name] * difference)
    if abs(difference) >= threshold and leading in _CAUSE_PHRASES:
        text = f"B cost {_format_excess(b.actual_cost, a.actual_cost)} {'more' if difference > 0 else 'less'} than A"
        text += f", and the runs differ most in {_CAUSE_PHRASES[leading].replace('its ', 'the ')}. "
    text += (
        f"The difference in adjusted cost, {format_signed(difference)} from A to B, comes from "
        f"{', '.join(f'{name} ({format_signed(parts[name])})' for name in by_size)}."
    )
    for label, explanation in (("A", a), ("B", b)):
        spans = {cause.name: format_range(cause, explanation) for cause in explanation.causes}
        if listed := ", ".join(f"{name} {span}" for name, span in spans.items() if span and name in parts):
            text += f" Depending on the order of causes, {label} has {listed}."
    if "ideal" in parts and a.judged_on != b.judged_on:
        return f"{text} The ideals differ, since the controllers command different devices."
    if "ideal" in parts:
        return f"{text} The ideals differ, since the sites, the inputs or the times do."
    meta_a = a.run.meta
    meta_b = b.run.meta
    is_same_setup = meta_a["controller"] == meta_b["controller"] and meta_a["scenario"] == meta_b["scenario"]
    is_paced = "paced" in (meta_a["mode"], meta_b["mode"])
    if "controller" in parts and a.is_played_back and b.is_played_back and is_same_setup and is_paced:
        text += (
            " Both runs name the same controller. Unless it was changed or draws random numbers, its share is"
            " an effect of timing too: after late writes or readings, it saw other values and decided otherwise."
        )
    return text
