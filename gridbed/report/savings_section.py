"""The head of the demo's page: the promised and the delivered saving, both runs, and the causes of the gap."""

from gridbed.analysis.savings import SavingGap
from gridbed.analysis.summary import format_signed
from gridbed.report.kit.charts import BLUE, GREEN, GREY, INK, RED, chart, side_by_side
from gridbed.report.kit.markup import Html, banner, cards, join, note, tag
from gridbed.report.kit.time_plots import Line, Panel, time_plots
from sim.results.comparison import Comparison
from sim.results.run import Run

_OVERLAID = {"grid.power_kw": "Grid power", "building.air_temp_c": "Room air"}
_PANEL_HEIGHT = 170


def savings_headline(gap: SavingGap, comparison: Comparison) -> Html:
    """Return the first screen for a nominal run, A, and a real-time run on the real plant, B."""
    metrics = [
        ("Promised saving", str(gap.promised), "Offline, on the controller's own model"),
        ("Delivered saving", str(gap.delivered), "In real time over Modbus, on the real plant"),
        ("Promised discomfort", f"{gap.promised.discomfort_kh:.1f} K·h", "Outside the comfort band"),
        ("Delivered discomfort", f"{gap.delivered.discomfort_kh:.1f} K·h", "Outside the comfort band"),
    ]
    return join(
        banner(gap.summary(), "plain"),
        cards(metrics),
        side_by_side(tag("div", _overlay(comparison.a, comparison.b)), _waterfall(gap)),
        note(
            "Savings are in adjusted cost without the discomfort penalty, against the rule on the same plant. "
            "So the cause plant counts only what the real plant costs beyond what it costs that rule."
        ),
    )


def _overlay(nominal: Run, real: Run) -> Html:
    timeline = real.scenario.timeline
    panels = []
    for name, title in _OVERLAID.items():
        if name not in nominal.timeseries or name not in real.timeseries:
            continue
        promised = nominal.timeseries[name].to_numpy()
        delivered = real.timeseries[name].to_numpy()
        lines = [
            Line("A: promised", timeline.start_ns, timeline.step_ns, promised, colour=BLUE, style="wide"),
            Line("B: delivered", timeline.start_ns, timeline.step_ns, delivered, colour=RED),
        ]
        panels.append(Panel(title, real.scenario.plant.signals[name].unit, lines, height=_PANEL_HEIGHT))
    return time_plots(panels, timeline.timezone)


def _waterfall(gap: SavingGap) -> Html:
    changes = [-cost for cost in gap.losses.values()]
    amounts = [gap.promised.amount, *changes, gap.delivered.amount]
    trace = {
        "type": "waterfall",
        "x": ["promised", *gap.losses, "delivered"],
        "y": amounts,
        "measure": ["absolute", *["relative"] * len(changes), "total"],
        "text": [format_signed(amount) for amount in amounts],
        "textposition": "outside",
        "cliponaxis": False,
        "hoverinfo": "x+text",
        "increasing": {"marker": {"color": GREEN}},
        "decreasing": {"marker": {"color": RED}},
        "totals": {"marker": {"color": GREY}},
        "connector": {"line": {"color": INK, "width": 0.5}},
    }
    layout = {
        "xaxis": {"type": "category", "automargin": True},
        "yaxis": {"title": {"text": "saving"}},
        "showlegend": False,
    }
    return chart("From the promised saving to the delivered one", [trace], layout)
