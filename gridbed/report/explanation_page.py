"""The page of an explanation: a waterfall chart from the ideal cost to the run's."""

from collections.abc import Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any

from gridbed.analysis.attribution import Explanation
from gridbed.analysis.summary import (
    CAUSE_DESCRIPTIONS,
    CAVEAT,
    cost_differences,
    format_range,
    format_signed,
    main_component,
    summarise,
    summarise_difference,
)
from gridbed.report.kit.charts import GREEN, GREY, INK, RED, chart, side_by_side
from gridbed.report.kit.markup import Html, banner, bullets, code, note, section, table, tag
from gridbed.report.kit.page import render_page, write_page
from gridbed.report.summaries import run_subtitle
from sim.formatting import format_number


def waterfall_range(*explanations: Mapping[str, Any]) -> tuple[float, float]:
    """Return a y-axis range that holds the waterfalls of all these explanations."""
    levels = [
        level
        for explanation in explanations
        for level in accumulate((c["cost"] for c in explanation["causes"]), initial=explanation["ideal_cost"])
    ]
    margin = (max(levels) - min(levels)) * 0.2 or 1.0
    return min(levels) - margin, max(levels) + margin


def waterfall(title: str, explanation: Mapping[str, Any], y_range: tuple[float, float]) -> Html:
    """Return the waterfall chart of an explanation, given as `Explanation.to_dict` returns it.

    Causes of 0 are left out, so that the labels of the others have room.
    """
    ideal = explanation["ideal_cost"]
    actual = explanation["actual_cost"]
    causes = {cause["name"]: cause["cost"] for cause in explanation["causes"] if cause["cost"]}
    trace = {
        "type": "waterfall",
        "x": ["ideal", *causes, "this run"],
        "y": [ideal - y_range[0], *causes.values(), 0],
        "base": y_range[0],
        "measure": ["absolute", *["relative"] * len(causes), "total"],
        "text": [format_number(ideal), *map(format_signed, causes.values()), format_number(actual)],
        "textposition": "outside",
        "cliponaxis": False,
        "constraintext": "none",
        "textfont": {"size": 11},
        "hoverinfo": "x+text",
        "increasing": {"marker": {"color": RED}},
        "decreasing": {"marker": {"color": GREEN}},
        "totals": {"marker": {"color": GREY}},
        "connector": {"line": {"color": INK, "width": 0.5}},
    }
    layout = {
        "xaxis": {"type": "category", "automargin": True},
        "yaxis": {"range": y_range, "title": {"text": "adjusted cost"}},
        "showlegend": False,
    }
    return chart(title, [trace], layout, subtitle="the axis does not start at 0" if y_range[0] > 0 else "")


def explanation_section(explanations: Mapping[str, Explanation]) -> Html:
    """Return the section for one run, whose label may be empty, or for two runs on one scale."""
    as_dicts = {label: explanation.to_dict() for label, explanation in explanations.items()}
    y_range = waterfall_range(*as_dicts.values())
    waterfalls = [
        waterfall(label or "From the ideal to this run", as_dict, y_range)
        for label, as_dict in as_dicts.items()
    ]
    header = ["Cause", "What is added"]
    rows = [[code(name), meaning] for name, meaning in CAUSE_DESCRIPTIONS.items()]
    for label, explanation in explanations.items():
        header += [label or "Cost", "Mostly"]
        for row, cause in zip(rows, explanation.causes, strict=True):
            span = format_range(cause, explanation)
            row += [
                format_signed(cause.cost) + (f" ({span} by order)" if span else ""),
                main_component(cause),
            ]
    difference_summary = []
    if len(explanations) == 2:
        differences = cost_differences(*explanations.values())
        difference_summary = [banner(summarise_difference(*explanations.values()), "plain")]
        header.append("B − A")
        for row, name in zip(rows, CAUSE_DESCRIPTIONS, strict=True):
            row.append(format_signed(differences[name]))
    return section(
        "Distance from the ideal",
        *difference_summary,
        *(tag("p", tag("b", f"{label}: "), summarise(e)) for label, e in explanations.items() if label),
        side_by_side(*waterfalls),
        table(header, rows, numeric=(2, 4, 6)),
        *(_device_table(label, e) for label, e in explanations.items() if len(e.device_losses) > 1),
        note(CAVEAT),
        bullets(dict.fromkeys(text for explanation in explanations.values() for text in explanation.notes)),
    )


def _device_table(label: str, explanation: Explanation) -> Html:
    """Return the table of what a user's controller lost on each device."""
    header = [
        f"Device in {label}" if label else "Device",
        "Cost of its commands, with the others ideal",
        "Mostly",
    ]
    rows = [
        [code(loss.name), format_signed(loss.cost), main_component(loss)]
        for loss in explanation.device_losses
    ]
    return table(header, rows, numeric=(1,))


def write_explanation(explanation: Explanation, path: Path) -> None:
    """Write the page of one run's explanation."""
    run = explanation.run
    content = banner(summarise(explanation), "plain"), explanation_section({"": explanation})
    write_page(path, render_page(f"{run.scenario.name}, explained", run_subtitle(run), *content))
