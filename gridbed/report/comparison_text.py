"""A comparison of two runs as plain text, for the terminal."""

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from gridbed.report.formatting import (
    HEADLINE_KPIS,
    ROUNDING_ERROR,
    format_kpi,
    format_kpi_difference,
)
from gridbed.report.kit.markup import Table
from gridbed.report.summaries import comparison_summary, format_signal_difference, format_site_time
from sim.formatting import format_number
from sim.results.comparison import Comparison

if TYPE_CHECKING:
    from gridbed.analysis.attribution import Explanation

_MAX_VALUE_LENGTH = 50


def format_comparison(comparison: Comparison) -> str:
    """Return the summary, and tables of the KPIs, signals, scenario keys and checks that differ."""
    kpi_names = [
        name
        for name, kpi in comparison.kpis.items()
        if name in HEADLINE_KPIS or abs(kpi["difference"] or 0) > ROUNDING_ERROR
    ]
    blocks = [
        "\n".join([comparison_summary(comparison), *comparison.notes]),
        format_kpi_table(comparison, kpi_names),
    ]
    for table in (_signal_table(comparison), _scenario_table(comparison), _check_table(comparison)):
        if table.rows:
            blocks.append(table.to_text())
    if not comparison.scenario_differences:
        blocks.append("The two scenarios are the same.")
    return "\n\n".join(blocks)


def format_kpi_table(
    comparison: Comparison, names: Iterable[str], labels: tuple[str, str] = ("A", "B")
) -> str:
    """Return a table of the named KPIs in both runs, with their differences."""
    rows = []
    for name in names:
        kpi = comparison.kpis[name]
        difference = format_kpi_difference(name, kpi["difference"])
        rows.append((name, format_kpi(name, kpi["a"]), format_kpi(name, kpi["b"]), difference))
    return Table(("KPI", *labels, "B - A"), rows, numeric=(1, 2, 3)).to_text()


def format_causes(a: "Explanation", b: "Explanation") -> str:
    """Return a table of what each cause costs in both runs, and a sentence on the difference."""
    from gridbed.analysis.summary import cost_differences, format_signed, summarise_difference

    differences = cost_differences(a, b)
    rows = [
        (cause_a.name, *map(format_signed, (cause_a.cost, cause_b.cost, differences[cause_a.name])))
        for cause_a, cause_b in zip(a.causes, b.causes, strict=True)
    ]
    table = Table(("Cause", "A", "B", "B - A"), rows, numeric=(1, 2, 3))
    return f"{table.to_text()}\n\n{summarise_difference(a, b)}"


def _signal_table(comparison: Comparison) -> Table:
    rows = [
        (
            name,
            *format_signal_difference(difference),
            format_site_time(difference.first_apart, comparison.a),
        )
        for name, difference in comparison.signals.items()
        if difference.first_apart
    ]
    return Table(("Signal", "RMS", "Largest", "Diverges at"), rows, numeric=(1, 2))


def _scenario_table(comparison: Comparison) -> Table:
    def cell(value: Any) -> str:
        return "not set" if value is None else json.dumps(value, ensure_ascii=False)[:_MAX_VALUE_LENGTH]

    rows = [
        (key, cell(values["a"]), cell(values["b"])) for key, values in comparison.scenario_differences.items()
    ]
    return Table(("Scenario key", "A", "B"), rows)


def _check_table(comparison: Comparison) -> Table:
    rows = [
        (
            check.name,
            format_number(check.difference),
            format_number(check.tolerance),
            "pass" if check.passed else "FAIL",
        )
        for check in comparison.checks
    ]
    return Table(("Check", "Difference", "Tolerance", ""), rows, numeric=(1, 2))
