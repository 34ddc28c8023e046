"""A sizing study's results as sentences and small tables, for both the terminal and the page."""

from collections.abc import Iterator, Sequence
from typing import Any

from gridbed.report.formatting import format_kpi
from gridbed.report.kit.markup import Table
from gridbed.studies.sizing.formatting import MAX_SIZES_LISTED, format_design, format_size, format_varied
from gridbed.studies.sizing.metrics import ENERGY_METRICS, RESOURCE_TARGETS, SHARE_TARGETS, TARGETS
from gridbed.studies.sizing.problem import Design
from gridbed.studies.sizing.result import SizingResult
from gridbed.studies.sizing.search_state import RUN_COUNT, Candidate
from sim.formatting import UNDEFINED, format_count, format_number

_MIN_REPORTED_CHANGE = 5e-4

_Column = tuple[str, list[str]]
"""A header and its cells. Headers may repeat, since users name sizes and groups."""


def terminal_summary(lead: SizingResult, results: Sequence[SizingResult]) -> str:
    """Return the text that `gridbed size` prints."""

    def table_lines(table: Table | None) -> list[str]:
        return [table.to_text(), ""] if table else []

    lines = [
        headline(lead),
        *table_lines(verification_table(lead)),
        *table_lines(alternatives_table(lead)),
        *design_warnings(lead),
        *search_notes(lead),
    ]
    if len(results) > 1:
        lines += ["", *table_lines(problems_table(results)), *choice_flips(results)]
        others = [result for result in results if result is not lead]
        common = [
            text for text in design_warnings(lead) if all(text in design_warnings(other) for other in others)
        ]
        lines += [f"In every sizing: {text}" for text in common]
        for other in others:
            varied = format_varied(other.problem)
            lines += [f"With {varied}: {text}" for text in design_warnings(other) if text not in common]
    lines += table_lines(reliability_table(results))
    return "\n".join(lines)


def headline(result: SizingResult) -> str:
    """Return the chosen design, with its predicted cost and that of its verification run."""
    chosen = result.chosen
    predicted = chosen.total_cost
    text = (
        f"{result.role(chosen).capitalize()}{format_varied(result.problem, ', with ')}: "
        f"{format_design(chosen.design)}. It promises a total cost of {format_number(predicted)} a year"
    )
    run = result.verification
    if not run:
        return f"{text}, and has not been run."
    delivered = run.metrics["total_cost_per_year"] or 0.0
    if result.missed_in_verification:
        text = f"No design was found that meets the targets in its verification run. {text}"
    text += f", and under {run.controller} delivers {format_number(delivered)}"
    change = (delivered - predicted) / abs(predicted) if predicted else 0.0
    if abs(change) >= _MIN_REPORTED_CHANGE:
        text += f" ({abs(change) * 100:.1f} % {'more' if change > 0 else 'less'})"
    return f"{text}."


def design_warnings(result: SizingResult) -> list[str]:
    """Return what to know before building the chosen design: violated targets, and sizes on their bounds."""
    return [*_target_warnings(result), *_bound_warnings(result.chosen.design)]


def _target_warnings(result: SizingResult) -> Iterator[str]:
    chosen = result.chosen
    targets = result.problem.targets.specified
    settings = {name: f"targets.{name} = {level:.10g}" for name, level in targets.items()}
    for name in chosen.violations:
        if not result.is_finished:
            yield f"{settings[name]} was not met yet."
            continue
        # Only another resource limit can stand in the way of a resource limit.
        has_competitor = any(
            other != name and (other in RESOURCE_TARGETS or name not in RESOURCE_TARGETS) for other in targets
        )
        condition = ", beside the other targets," if has_competitor else ""
        target = TARGETS[name]
        nearest = _round_to_feasible(chosen.metrics[target.metric] or 0.0, target.is_minimum)
        yield (
            f"{settings[name]} cannot be met{condition} by any design that was tried. "
            f"The nearest value that can is {nearest:.10g}."
        )
    if run := result.verification:
        for name in result.delivered_violations(chosen):
            if name not in chosen.violations:
                value = run.metrics[TARGETS[name].metric]
                yield f"{settings[name]} is missed: under {run.controller} it comes to {value:.4g}."


def _round_to_feasible(value: float, is_minimum: bool) -> float:
    """Round a metric to four digits, in the direction in which it still meets a target of the rounded value."""
    rounded = float(f"{value:.4g}")
    violation = rounded - value if is_minimum else value - rounded
    if violation <= 1e-7 * abs(value):
        return rounded
    exponent = int(f"{value:e}".partition("e")[2])
    last_digit = 10.0 ** (exponent - 3)
    return rounded - last_digit if is_minimum else rounded + last_digit


def _bound_warnings(design: Design) -> Iterator[str]:
    unbuilt = []
    for name, bound in design.active_bounds().items():
        if bound == "min" and not design.values[name]:
            unbuilt.append(name)
            continue
        direction = "larger" if bound == "max" else "smaller"
        yield f"{name} ends on its bound, {bound} = {format_size(design, name)}; a {direction} one may be better."
    if unbuilt:
        yield f"On the lower bound, 0: {', '.join(unbuilt)}."


def search_notes(result: SizingResult) -> Iterator[str]:
    """Yield sentences on the search and on the verification run."""
    search = result.search
    if search.gap is not None:
        yield f"The optimality gap is {search.gap * 100:.2f} %."
    yield from search.notes
    for name, value in search.dispatch_dependent_targets.items():
        yield (
            f"The promised dispatch is constrained by targets.{name}. The cost-optimal dispatch of the same "
            f"design, which is what a controller seeks, reaches {value:.4g}."
        )
    run = result.verification
    if run and run.event_counts:
        events = ", ".join(format_count(count, f"{kind} event") for kind, count in run.event_counts.items())
        yield f"Its verification run had {events}."


def choice_flips(results: Sequence[SizingResult]) -> Iterator[str]:
    """Yield a sentence for each choice that changes between neighbouring values of one varied key."""
    for key in results[0].problem.varied:
        latest: dict[str, SizingResult] = {}
        for result in results:
            varied = result.problem.varied
            other_keys = "".join(
                f", with {other} = {value}" for other, value in varied.items() if other != key
            )
            previous = latest.get(other_keys)
            latest[other_keys] = result
            if not previous:
                continue
            span = f"{key} = {previous.problem.varied[key]} and {varied[key]}"
            for group, choice in result.chosen.design.option.choices.items():
                previous_choice = previous.chosen.design.option.choices.get(group)
                if previous_choice != choice:
                    yield f"{group} flips from {previous_choice} to {choice} between {span}{other_keys}."


def verification_table(result: SizingResult) -> Table:
    """Return the chosen design's predicted metrics, beside those of its verification run and the targets."""
    chosen = result.chosen
    payback = result.predicted_payback(chosen)
    predicted = {**chosen.metrics, **chosen.extra, **payback}
    delivered: dict[str, Any] = {}
    if result.verification:
        delivered = {**result.verification.metrics, **result.delivered_payback(chosen)}
    targets = {}
    for name, level in result.problem.targets.specified.items():
        target = TARGETS[name]
        targets[target.metric] = f"{'≥' if target.is_minimum else '≤'} {_format_metric(name, level)}"

    all_names = [
        "total_cost_per_year",
        "running_cost_per_year",
        *SHARE_TARGETS,
        *ENERGY_METRICS,
        *(name for name in chosen.extra if name != RUN_COUNT),
        "investment",
        "roof_area_m2",
        *payback,
    ]
    names = [name for name in all_names if predicted[name] or delivered.get(name) or name in targets]
    columns = [("Promised", [_metric_cell(predicted, name) for name in names])]
    if delivered:
        columns.append(("Delivered", [_metric_cell(delivered, name) for name in names]))
    if targets:
        columns.append(("Target", [targets.get(name, "") for name in names]))
    return _table([("", names)], columns)


def alternatives_table(result: SizingResult) -> Table | None:
    """Return the chosen design beside its alternatives, or None if it has none."""
    alternatives = result.alternatives()
    if not alternatives:
        return None
    candidates = [result.chosen, *alternatives]
    roles = [result.role(candidate) for candidate in candidates]
    return _designs_table([(result, candidate) for candidate in candidates], [("design", roles)])


def problems_table(results: Sequence[SizingResult]) -> Table:
    """Return the chosen design of each combination of the varied keys."""
    varied = [
        (key, [str(result.problem.varied[key]) for result in results]) for key in results[0].problem.varied
    ]
    return _designs_table([(result, result.chosen) for result in results], varied)


def reliability_table(results: Sequence[SizingResult]) -> Table | None:
    """Return the reliability indices of each design that has them, or None if none does."""

    def with_error(value: float, standard_error: float) -> str:
        return f"{format_number(value)} ± {2 * standard_error:.2g}"

    rows = []
    for result in results:
        for candidate, run in result.verifications.items():
            indices = run.reliability
            if not indices:
                continue
            labels = [*map(str, result.problem.varied.values()), *candidate.design.option.choices.values()]
            rows.append(
                [
                    ", ".join(labels) or "chosen",
                    format_number(indices["eens_kwh"]),
                    with_error(indices["sampled_eens_kwh"], indices["sampled_eens_error_kwh"]),
                    format_number(1e4 * indices["asui"]),
                    with_error(1e4 * indices["sampled_asui"], 1e4 * indices["sampled_asui_error"]),
                ]
            )
    if not rows:
        return None
    header = ["design", "EENS, kWh a year", "by Monte Carlo", "ASUI × 10,000", "by Monte Carlo"]
    return Table(header, rows, range(1, len(header)))


def _designs_table(entries: Sequence[tuple[SizingResult, Candidate]], labels: list[_Column]) -> Table:
    """Return a row for each candidate, with every column that any of them has. `labels` are the first columns."""
    candidates = [candidate for _, candidate in entries]
    designs = [candidate.design for candidate in candidates]
    groups = dict.fromkeys(group for design in designs for group in design.option.choices)
    choices = [(group, [design.option.choices.get(group, "") for design in designs]) for group in groups]

    columns: list[_Column] = []
    size_names = dict.fromkeys(name for design in designs for name in design.values)
    if len(size_names) <= MAX_SIZES_LISTED:
        columns += [(name, [format_size(design, name) for design in designs]) for name in size_names]
    rows = [_key_metrics(result, candidate) for result, candidate in entries]
    for name in dict.fromkeys(name for metrics in rows for name in metrics):
        columns.append((name.removesuffix("_per_year"), [_metric_cell(metrics, name) for metrics in rows]))
    misses = [
        {**candidate.violations, **result.delivered_violations(candidate)} for result, candidate in entries
    ]
    if any(misses):
        columns.append(("misses", [", ".join(names) for names in misses]))
    return _table([*labels, *choices], columns)


def _key_metrics(result: SizingResult, candidate: Candidate) -> dict[str, Any]:
    """Return the metrics by which a table compares designs."""
    constrained = [TARGETS[name].metric for name in result.problem.targets.specified]
    names = ["running_cost_per_year", "total_cost_per_year", *constrained]
    metrics: dict[str, Any] = {name: candidate.metrics[name] for name in names}
    metrics |= candidate.extra
    if payback := result.predicted_payback(candidate):
        metrics["simple_payback_years"] = payback["simple_payback_years"]
    if run := result.verifications.get(candidate):
        metrics["delivered"] = run.metrics["total_cost_per_year"]
    return metrics


def _table(text_columns: Sequence[_Column], numeric_columns: Sequence[_Column]) -> Table:
    columns = [*text_columns, *numeric_columns]
    header = [name for name, _ in columns]
    rows = list(zip(*(cells for _, cells in columns), strict=True))
    return Table(header, rows, range(len(text_columns), len(columns)))


def _metric_cell(metrics: dict[str, Any], name: str) -> str:
    return _format_metric(name, metrics[name]) if name in metrics else ""


def _format_metric(name: str, value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or UNDEFINED
    if name == RUN_COUNT:
        return f"{value:,.0f}"
    if name in SHARE_TARGETS:
        return f"{100 * value:.1f} %"
    if name.endswith("_years"):
        return f"{value:.1f} years"
    if name.endswith("_m2"):
        return f"{format_number(value)} m²"
    return format_kpi(name, round(value, 4))
