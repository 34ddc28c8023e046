"""The study's energy targets as soft constraints, with a prohibitive penalty on their slack.

Two ways to meet a target would be of no use to the site: energy that is dissipated in a battery or a converter
counts as self-consumed, and a cold room or an empty car needs no import. So each constraint counts the energy that
is *served*, less the energy that is forgone:

    modelled margin + correction + slack >= 0

The constant `correction` is the difference between the true margin and the modelled one. It is found by fixed-point
iteration over successive solves. Within a solve, neither losses nor curtailed service improve the margin.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import pyomo.core as pyo

from controllers.mpc.blocks.base import ParameterValues
from gridbed.studies.sizing.metrics import SHARE_TARGETS
from gridbed.studies.sizing.milp.model_builders import SizingBuilder
from gridbed.studies.sizing.milp.representative_days import Period

Energies = Mapping[str, Any]
"""Numbers or Pyomo expressions by KPI, in kWh over the run."""

_PENALTY_FACTOR = 1e5
"""The penalty on a kWh of slack, as a multiple of the highest price."""
_INFINITY = 1e30
_TOLERANCES = {"renewable_share": 4e-7, "self_consumption": 4e-7, "unserved_kwh": 1e-6}
_NON_RENEWABLE = ("import_kwh", "generator_kwh", "unserved_kwh")


def _true_margin(name: str, level: float, kwh: Energies) -> float:
    """Return the kWh by which a dispatch does better than a target, by the metric's definition."""
    if name == "renewable_share":
        return float((1 - level) * kwh["demand_kwh"] - sum(kwh[kpi] for kpi in _NON_RENEWABLE))
    if name == "self_consumption":
        unused = kwh["export_kwh"] + kwh["curtailed_kwh"] + kwh["spilled_kwh"]
        return float((1 - level) * kwh["available_kwh"] - unused)
    return float(level - kwh["unserved_kwh"])


def _modelled_margin(name: str, level: Any, kwh: Energies) -> Any:
    """Return the margin as the constraint counts it, before its correction."""
    if name == "unserved_kwh":
        return level - kwh["unserved_kwh"]
    served = kwh["demand_kwh"] - sum(kwh[kpi] for kpi in _NON_RENEWABLE) - kwh["forgone_kwh"]
    return served - level * kwh["demand_kwh" if name == "renewable_share" else "available_kwh"]


def _required_kpis(levels: Mapping[str, float]) -> list[str]:
    if any(name in SHARE_TARGETS for name in levels):
        return [*_NON_RENEWABLE, "demand_kwh", "forgone_kwh", "available_kwh"]
    if levels:
        return ["unserved_kwh"]
    return []


class TargetConstraints:
    """Adds one soft constraint for each target to a model. `exogenous_kwh` are the energies that no flow adds to."""

    def __init__(
        self, builder: SizingBuilder, period: Period, levels: Mapping[str, float], exogenous_kwh: Energies
    ) -> None:
        self.levels = dict(levels)
        """What each target requires, with `unserved_kwh` over the run. May be changed between solves."""
        self.penalty = _PENALTY_FACTOR * builder.price_scale
        self._corrections = dict.fromkeys(levels, 0.0)

        self.block = block = builder.new_block()
        block.level = pyo.Param(list(levels), mutable=True, initialize=0.0)
        block.correction = pyo.Param(list(levels), mutable=True, initialize=0.0)
        block.slack = pyo.Var(list(levels), bounds=(0.0, None))
        builder.costs += [self.penalty * block.slack[name] for name in levels]

        kpis = _required_kpis(levels)
        block.kwh = pyo.Var(kpis)
        block.constraints = pyo.ConstraintList()
        hours = (period.weights * builder.step_h).tolist()
        terms: dict[str, list[Any]] = defaultdict(list)
        for kpi, flow, factor in builder.kpi_terms:
            if kpi in kpis:
                terms[kpi] += [factor * hours[t] * flow[t] for t in builder.steps]
        for kpi in kpis:
            block.constraints.add(block.kwh[kpi] == exogenous_kwh.get(kpi, 0.0) + pyo.quicksum(terms[kpi]))
        for name in levels:
            margin = _modelled_margin(name, block.level[name], block.kwh)
            block.constraints.add(margin + block.correction[name] + block.slack[name] >= 0)

    def enforced_values(self, tighten: bool) -> ParameterValues:
        """Return the parameter values that enforce the targets, tightened or loosened by a tolerance.

        Free sizes are chosen under tightened targets, so that they still meet the targets once they are rounded.
        """
        sign = 1.0 if tighten else -1.0
        levels = []
        for name, level in self.levels.items():
            if name in SHARE_TARGETS:
                levels.append(min(level + sign * _TOLERANCES[name], 1.0))
            else:
                levels.append(max(level - sign * _TOLERANCES[name], 0.0))
        return [(self.block.level, levels), (self.block.correction, list(self._corrections.values()))]

    def disabled_values(self) -> ParameterValues:
        """Return the parameter values with which no target binds."""
        return [(self.block.correction, _INFINITY)]

    def update_corrections(self, kwh: Energies) -> bool:
        """Take the corrections from a solution, and return whether they have converged."""
        converged = True
        for name, level in self.levels.items():
            true = _true_margin(name, level, kwh)
            modelled = _modelled_margin(name, level, kwh)
            correction = self._corrections[name]
            reference_kwh = kwh["available_kwh" if name == "self_consumption" else "demand_kwh"]
            tolerance_kwh = _TOLERANCES[name] * reference_kwh
            is_inactive = min(true, modelled + correction) > 2 * tolerance_kwh
            is_unchanged = abs(true - modelled - correction) <= tolerance_kwh / 2 + 1e-9
            if not (is_inactive or is_unchanged):
                converged = False
            self._corrections[name] = true - modelled
        return converged
