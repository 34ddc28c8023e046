"""Summarises a run or a comparison in a few sentences, for pages and the terminal."""

from collections.abc import Mapping
from datetime import datetime

from gridbed.report.formatting import (
    ROUNDING_ERROR,
    format_amount,
    format_kpi,
    format_kpi_difference,
    format_seconds,
)
from plant_models.calendar import format_local_time, to_ns
from plant_models.electrical.grid import NO_LIMIT_KW
from plant_models.schema.params import format_duration
from plant_models.series import Array
from sim.formatting import UNDEFINED, format_count, format_number
from sim.results.comparison import Comparison, SignalDifference
from sim.results.run import Run
from sim.results.valuation import unmodelled_devices

# A smaller violation would print as 0.00.
_MIN_VIOLATION = 0.005
_VIOLATION_SENTENCES = {
    "unserved_kwh": "{} of demand went unserved.",
    "limit_excess_kwh": "{} exceeded the grid's limits.",
    "unmet_heat_kwh": "{} of heat demand was not met.",
    "ev_shortfall_kwh": "EVs were short of {} at departures and on trips.",
    "discomfort_kh": "Rooms left their comfort band by {}.",
}
VIOLATION_PHRASES = {
    "limit_excess_kwh": "{} beyond the grid's limits",
    "unserved_kwh": "{} of unserved demand",
    "unmet_heat_kwh": "{} of unmet heat demand",
    "ev_shortfall_kwh": "{} of EV charge shortfall",
    "discomfort_kh": "{} of discomfort",
}
_MAX_FAILED_CHECKS_NAMED = 3


def format_site_time(iso_time: str, run: Run) -> str:
    """Return an ISO 8601 time in the time zone of a run's site."""
    return format_local_time(to_ns(datetime.fromisoformat(iso_time)), run.scenario.timeline.timezone)


def format_run_mode(run: Run) -> str:
    """Return how a run was clocked: offline, in lock-step, in real time, or paced at some speed."""
    mode = run.meta["mode"]
    if mode == "lockstep":
        return "lock-step"
    if mode != "paced":
        return str(mode)
    speed = run.meta.get("speed")
    if speed in (None, 1):
        return "real time"
    return f"paced at {format_number(speed)}× real time"


def format_progress(run: Run) -> str:
    """Return the steps done and planned, as in `48 of 96 steps`."""
    return f"{len(run.table):,} of {format_count(run.meta['steps_planned'], 'step')}"


def format_event_counts(counts: Mapping[str, int]) -> str:
    """Return the number of events of each kind, as in `2 watchdog, 1 fault`."""
    return ", ".join(f"{count:,} {kind}" for kind, count in counts.items())


def run_subtitle(run: Run) -> str:
    """Return one line with a run's mode, controller, period and step, and its real devices."""
    timeline = run.scenario.timeline
    steps = len(run.table)
    start = format_local_time(timeline.step_start_ns(0), timeline.timezone)
    end = format_local_time(timeline.step_start_ns(steps), timeline.timezone)
    subtitle = (
        f"{format_run_mode(run)} · controller {run.meta['controller']} · {start} to {end} · "
        f"{format_count(steps, 'step')} of {format_duration(timeline.step_s)}"
    )
    if run.meta["mode"] == "paced" and run.scenario.hardware:
        subtitle += f" · real devices: {', '.join(device.name for device in run.scenario.hardware)}"
    return subtitle


def stale_flags(run: Run) -> dict[str, Array]:
    """Return a series for each real device that is 1 in the steps in which its readings were stale."""
    return {device.name: run.table[f"{device.name}.stale"].to_numpy() for device in run.scenario.hardware}


def format_violations(kpis: Mapping[str, float | None]) -> str:
    """Return the broken grid limits, unmet demand and discomfort in some KPIs as one phrase, or "" for none."""
    return " and ".join(
        phrase.format(format_kpi(name, kpis[name]))
        for name, phrase in VIOLATION_PHRASES.items()
        if (kpis.get(name) or 0) >= _MIN_VIOLATION
    )


def run_caveats(run: Run) -> list[str]:
    """Return a sentence for each thing that a reader should know before trusting a run's KPIs."""
    caveats = [
        sentence.format(format_kpi(name, run.kpis[name]))
        for name, sentence in _VIOLATION_SENTENCES.items()
        if (run.kpis.get(name) or 0) >= _MIN_VIOLATION
    ]
    if unmodelled := unmodelled_devices(run.scenario.plant):
        caveats.append(f"No model covers {', '.join(unmodelled)}, so energy stored there counts as 0.")
    for name, stale in stale_flags(run).items():
        if stale.any():
            duration = format_seconds(stale.sum() * run.scenario.timeline.step_s)
            caveats.append(f"The real {name} was stale for {duration}, in which its last readings were held.")

    events = {kind: count for kind, count in run.meta.get("events", {}).items() if kind != "interrupted"}
    if events:
        caveats.append(f"Events: {format_event_counts(events)}.")

    provenance = run.scenario.provenance
    filled = sum(provenance.filled.values())
    if filled:
        caveats.append(f"Gaps in the inputs were filled: {format_count(filled, 'interval')}.")
    if provenance.warnings:
        caveats.append(f"The inputs raised {format_count(len(provenance.warnings), 'warning')}.")
    return caveats


def run_summary(run: Run) -> str:
    """Return a paragraph with a run's status, main KPIs and caveats."""
    sentences = []
    if run.status != "complete":
        sentences.append(_status_sentence(run))
    if len(run.table):
        sentences.append(_energy_sentence(run))
    return " ".join(sentences + run_caveats(run))


def _status_sentence(run: Run) -> str:
    if run.status == "running":
        return f"Still running, at {format_progress(run)}."
    reason = str(run.meta.get("reason", "")).rstrip(".")
    if reason:
        return f"Interrupted after {format_progress(run)}: {reason}."
    return f"Interrupted after {format_progress(run)}."


def _energy_sentence(run: Run) -> str:
    kpis = {name: format_kpi(name, value) for name, value in run.kpis.items()}
    duration = format_seconds(len(run.table) * run.scenario.timeline.step_s)
    if run.scenario.plant.grid:
        return (
            f"Over {duration} the bill is {kpis['cost']}, with {kpis['import_kwh']} imported "
            f"and {kpis['export_kwh']} exported."
        )
    return (
        f"Over {duration} with no grid, the site drew {kpis['demand_kwh']} "
        f"and generated {kpis['generation_kwh']}."
    )


def comparison_summary(comparison: Comparison) -> str:
    """Return a paragraph that says whether the checks pass, what each run violates and costs, and when they diverge."""
    sentences = []
    if comparison.checks:
        sentences.append(_checks_sentence(comparison))
    for label, run in (("A", comparison.a), ("B", comparison.b)):
        if run.status != "complete":
            sentences.append(f"{label} is {run.status}.")
    for label, run in (("A", comparison.a), ("B", comparison.b)):
        if violations := format_violations(run.kpis):
            sentences.append(f"{label} has {violations}.")
    sentences.append(_cost_sentence(comparison))
    sentences.append(_signals_sentence(comparison))
    return " ".join(filter(None, sentences))


def _checks_sentence(comparison: Comparison) -> str:
    total = format_count(len(comparison.checks), "check")
    if comparison.passed:
        return f"Pass: {len(comparison.checks):,} of {total} within tolerance."
    failed = [check.name for check in comparison.checks if not check.passed]
    if not failed:
        return "Fail: a run that did not reach its end cannot pass."
    names = ", ".join(failed[:_MAX_FAILED_CHECKS_NAMED])
    if len(failed) > _MAX_FAILED_CHECKS_NAMED:
        names += f" and {len(failed) - _MAX_FAILED_CHECKS_NAMED:,} more"
    return f"Fail: {len(failed):,} of {total} not within tolerance ({names})."


def format_signal_difference(difference: SignalDifference) -> tuple[str, str]:
    """Return a signal's RMS and largest difference. A limit that one run lacks has no meaningful figure."""
    if difference.unit == "kW" and difference.max > NO_LIMIT_KW / 2:
        return UNDEFINED, "no limit in one run"
    return format_amount(difference.rms, difference.unit), format_amount(difference.max, difference.unit)


def diverging_powers(comparison: Comparison) -> list[str]:
    """Return the names of the power signals that differ, largest RMS difference first."""
    signals = comparison.signals
    names = [name for name in signals if name.endswith(".power_kw") and signals[name].first_apart]
    return sorted(names, key=lambda name: -signals[name].rms)


def _signals_sentence(comparison: Comparison) -> str:
    if not comparison.signals:
        return "The runs have no step in common yet."
    if comparison.identical:
        return "The two runs are identical, bit for bit."
    divergence_time = comparison.first_apart
    if not divergence_time:
        return "The signals that both runs have agree, to rounding, over the time that both cover."

    earliest = [name for name, signal in comparison.signals.items() if signal.first_apart == divergence_time]
    where = earliest[0] if len(earliest) == 1 else format_count(len(earliest), "signal")
    sentence = f"The runs first diverge at {format_site_time(divergence_time, comparison.a)}, in {where}."
    powers = diverging_powers(comparison)
    if not powers:
        return sentence
    name = "grid.power_kw" if "grid.power_kw" in powers else powers[0]
    difference = comparison.signals[name]
    return (
        f"{sentence} {name} differs by {format_amount(difference.rms, difference.unit)} RMS, "
        f"and by {format_amount(difference.max, difference.unit)} at most."
    )


def _cost_sentence(comparison: Comparison) -> str:
    costs = comparison.kpis["adjusted_cost"]
    cost_a = costs["a"]
    difference = costs["difference"]
    if cost_a is None or difference is None or abs(difference) < ROUNDING_ERROR:
        return ""
    periods = {
        (run.meta["start"], len(run.table) * run.meta["step_s"]) for run in (comparison.a, comparison.b)
    }
    if len(periods) > 1:
        return "They cover different times, so their costs do not compare."
    change = format_kpi_difference("cost", difference)
    # Two significant digits cannot show 100 % or more.
    if abs(difference) < 0.995 * cost_a:
        change += f", {100 * difference / cost_a:+.2g} %"
    return (
        f"Adjusted cost is {format_kpi('cost', cost_a)} in A and {format_kpi('cost', costs['b'])} in B "
        f"({change})."
    )
