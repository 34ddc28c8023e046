"""The cost-to-go of a state: the optimal cost of the two days that follow a run, with perfect foresight.

It defines the KPI `stored_value`, and is the terminal cost of `plan`. The *continuation* is the dispatch model of
those days. It is solved as its LP relaxation, so the cost-to-go is convex in the state and free of search noise.
It has no demand charge, ramp cost, `soc_final` or faults, and it ends with the MPC's terminal value.

With import tiers, it pays one surcharge until the month ends. The final state changes its import by some ΔE, and the
surcharge is the tiers' mean from the month's import m to m + ΔE. So a kWh costs the same whether it is bought just
before the run's end or just after, on either side of a threshold.
"""

import threading
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from controllers.mpc.blocks.base import BlockInputs, ParameterValues, TerminalValue
from controllers.mpc.dispatch import BuilderFactory, DispatchModel, Plan
from controllers.mpc.heat_balance import PlannedValues
from controllers.mpc.model_builder import ModelBuilder
from controllers.mpc.solver.complementarity import SolverLimits
from controllers.mpc.solver.highs import WarmStartedLp
from controllers.timeline import CONTINUATION_NS
from plant_models.device import Device
from plant_models.electrical.grid import GridParams
from plant_models.network.network import Network
from plant_models.plant import Plant
from plant_models.series import DAY_NS, HOUR_NS, SECOND_NS, Array, Mask, Series, Times, extend_series

CONTINUATION_STEP_NS = HOUR_NS
CONTINUATION_STEPS = CONTINUATION_NS // CONTINUATION_STEP_NS

_RELAXATION_ONLY = SolverLimits(max_milp_rounds=0, max_nodes=0, rel_gap=0.0)
_DISCOUNT_FACTOR = 1 - 1e-4
"""Breaks ties in a plan, which would otherwise as soon shed load during the run as after it."""
_MIN_IMPORT_CHANGE_KWH = 1e-6
_MAX_CACHED_MODELS = 4

_models: dict[str, DispatchModel] = {}
"""By the plant's parameters, from the least to the most recently used."""
_models_lock = threading.Lock()


class _Optimum(NamedTuple):
    """The continuation's optimum from one state."""

    cost: float
    """Without regularisation."""
    month_import_kwh: float
    """The import until the month ends, if the tariff has tiers."""


def _without_terminal_constraint(device: Device[Any]) -> Device[Any]:
    if getattr(device.params, "soc_final", None) is None:
        return device
    return device.with_params(soc_final=None)


def _continuation_plant(plant: Plant) -> Plant:
    """Return the plant without `soc_final` and the tariff's terms that refer to the run's own period."""
    devices = {name: _without_terminal_constraint(device) for name, device in plant.devices.items()}
    grid = None
    if plant.grid:
        grid = plant.grid.with_params(demand_charge_per_kw=0.0, ramp_cost_per_kw=0.0, import_tiers=[])
    return Plant(devices, plant.network.params, grid, plant.hardware)


def _step_edges(start_ns: int) -> Times:
    return start_ns + CONTINUATION_STEP_NS * np.arange(CONTINUATION_STEPS + 1, dtype=np.int64)


def _is_in_last_month(inputs: Mapping[str, Series], start_ns: int) -> Mask:
    """Return whether each step counts towards the tiers of the month in which the run ended."""
    months = inputs.get("grid.month_start_s")
    month_end_ns = months.edges[np.searchsorted(months.edges, start_ns)] if months else start_ns
    return np.less(_step_edges(start_ns)[:-1], month_end_ns)


def _continuation_inputs(
    plant: Plant, inputs: Mapping[str, Series], start_ns: int, surcharge: float
) -> dict[str, Array]:
    """Return each input's mean in each step. Past an input's end, its last day repeats."""
    edges = _step_edges(start_ns)
    means = {}
    for key, series in inputs.items():
        known = series.between(start_ns - DAY_NS, start_ns + CONTINUATION_NS)
        # A short run's last day reaches back before its start, where a data file may have gaps.
        known = known.with_values(np.nan_to_num(known.values, nan=float(np.nanmean(known.values))))
        means[key] = extend_series(known, start_ns, int(edges[-1])).means(edges)
        if plant.inputs[key].unit == "s":
            # A point in time, such as the next departure, moves on by a day when it repeats.
            repeats = np.maximum(-((known.end - edges[1:]) // DAY_NS), 0)
            means[key] = means[key] + repeats * DAY_NS / SECOND_NS
    if plant.grid and plant.grid.params.import_tiers:
        first_surcharge = plant.grid.params.marginal_surcharge(0.0)
        surcharges = np.where(_is_in_last_month(inputs, start_ns), surcharge, first_surcharge)
        means["grid.import_price"] = means["grid.import_price"] + surcharges
    return means


def _price_scale(forecast: Mapping[str, Array]) -> float:
    return float(np.abs(forecast.get("grid.import_price", 0.0)).max()) or 1.0


def _build_continuation(
    plant: Plant, price_scale: float, create_builder: BuilderFactory = ModelBuilder
) -> DispatchModel:
    step_s = CONTINUATION_STEP_NS / SECOND_NS
    return DispatchModel(
        _continuation_plant(plant), CONTINUATION_STEPS, step_s, price_scale, _RELAXATION_ONLY, create_builder
    )


def _cached_continuation(plant: Plant, price_scale: float) -> DispatchModel:
    """Return the continuation's model. Building it takes longer than solving it, so the latest few are kept."""
    parts = [(name, part.params) for name, part in plant.parts.items()]
    key = repr((parts, plant.network.params, price_scale))
    model = _models.pop(key, None) or _build_continuation(plant, price_scale)
    _models[key] = model
    if len(_models) > _MAX_CACHED_MODELS:
        del _models[next(iter(_models))]
    return model


def _import_kwh(continuation: DispatchModel, planned: PlannedValues, steps: Mask) -> float:
    import_kw = np.sum([planned(flow) for flow in continuation.grid.imports], axis=0)
    return float(import_kw[steps].sum()) * continuation.builder.step_h


def _solve_continuation(
    plant: Plant,
    inputs: Mapping[str, Series],
    start_ns: int,
    states: Iterable[Mapping[str, float]],
    surcharge: float,
) -> list[_Optimum]:
    """Return the optimum of the days from `start_ns` on, from each of some states. Raises `SolverFailure`."""
    forecast = _continuation_inputs(plant, inputs, start_ns, surcharge)
    optima = []
    with _models_lock:
        dispatch = _cached_continuation(plant, _price_scale(forecast))
        program = dispatch.program
        # A new solver, so that a result never depends on the runs before it.
        lp = WarmStartedLp(program)
        for state in states:
            block_inputs = dispatch.block_inputs(start_ns / SECOND_NS, state, forecast, {})
            vectors = program.vectors(dispatch.parameter_values(block_inputs))
            solution = lp.solve(vectors)
            objective = (solution.objective + float(vectors.offset[0])) * dispatch.objective_scale
            planned = Plan(dispatch, block_inputs, solution.columns, objective, 0.0).planned
            regularisation_per_h = sum(
                float(np.sum(price * planned(flow))) for flow, price in dispatch.builder.regularisation
            )
            import_kwh = 0.0
            if plant.grid and plant.grid.params.import_tiers:
                import_kwh = _import_kwh(dispatch, planned, _is_in_last_month(inputs, start_ns))
            optima.append(_Optimum(objective - regularisation_per_h * dispatch.builder.step_h, import_kwh))
    return optima


def _mean_surcharge(tariff: GridParams, month_kwh: float, change_kwh: float) -> float:
    """Return the tiers' surcharge per kWh on a change in a month's import. Below 0, the first tier goes on."""
    if abs(change_kwh) < _MIN_IMPORT_CHANGE_KWH:
        return tariff.marginal_surcharge(month_kwh)
    ends_kwh = np.array([month_kwh, month_kwh + change_kwh])
    before, after = tariff.tier_cost(ends_kwh) + tariff.marginal_surcharge(0.0) * np.minimum(ends_kwh, 0.0)
    return float(after - before) / change_kwh


def cost_to_go_saving(
    plant: Plant,
    inputs: Mapping[str, Series],
    start_ns: int,
    initial: Mapping[str, float],
    final: Mapping[str, float],
    month_import_kwh: float,
) -> float:
    """Return how much less the days from `start_ns` on cost from the `final` state than from the `initial` one.

    A state holds every signal of `Plant.initial_signals`. Raises `SolverFailure`.
    """
    tariff = plant.tariff
    solve = partial(_solve_continuation, plant, inputs, start_ns, [initial, final])
    first_surcharge = tariff.marginal_surcharge(0.0)
    from_initial, from_final = solve(first_surcharge)
    change_kwh = from_final.month_import_kwh - from_initial.month_import_kwh
    surcharge = _mean_surcharge(tariff, month_import_kwh, change_kwh)
    if surcharge != first_surcharge:
        from_initial, from_final = solve(surcharge)
    return from_initial.cost - from_final.cost


class _LinkedBuilder(ModelBuilder):
    """Builds a model whose initial states are the final states of another model of the same plant."""

    def __init__(
        self, preceding: DispatchModel, steps: int, step_h: float, price_scale: float, network: Network
    ) -> None:
        super().__init__(steps, step_h, price_scale, network)
        self._preceding = preceding

    def previous_state(self, state: Any, t: int, initial: Any) -> Any:
        """Return a state's value at the start of step `t`; for the first step, the preceding model's variable."""
        if t == 0 and isinstance(state, pyo.Var):
            preceding_state = pyo.ComponentUID(state).find_component_on(self._preceding.model)
            if preceding_state is not None:
                return preceding_state[self._preceding.builder.last]
        return super().previous_state(state, t, initial)


class WholeRunDispatchModel(DispatchModel):
    """The dispatch model of a whole run, whose terminal cost is the cost-to-go of its final state.

    The continuation is a part of the same LP, so one solve minimises `adjusted_cost`.
    """

    def add_continuation(self, inputs: Mapping[str, Series], start_ns: int) -> None:
        """Append the days from `start_ns` on, which is the end of the last step. Call it once, before solving."""
        self._inputs = inputs
        self._continuation_start_ns = start_ns
        self._surcharge = self.grid.device.marginal_surcharge(0.0)
        price_scale = _price_scale(_continuation_inputs(self.plant, inputs, start_ns, self._surcharge))
        continuation = _build_continuation(self.plant, price_scale, partial(_LinkedBuilder, self))
        self._continuation = continuation
        continuation.model.cost.deactivate()
        self.model.continuation = continuation.model
        self.model.cost.expr += (
            _DISCOUNT_FACTOR * pyo.quicksum(continuation.builder.costs) / self.objective_scale
        )

    def parameter_values(self, inputs: Mapping[str, BlockInputs]) -> ParameterValues:
        """Return the parameters of the run, with no terminal value of its own, and those of the continuation."""
        no_value = TerminalValue(0.0, 0.0, use_import_price=True)
        run_inputs = {name: block._replace(terminal_value=no_value) for name, block in inputs.items()}
        forecast = _continuation_inputs(
            self.plant, self._inputs, self._continuation_start_ns, self._surcharge
        )
        # The initial signals only widen bounds here, since each state is linked to a variable.
        continuation_inputs = self._continuation.block_inputs(
            self._continuation_start_ns / SECOND_NS, self.plant.initial_signals(), forecast, {}
        )
        return super().parameter_values(run_inputs) + self._continuation.parameter_values(continuation_inputs)

    def solve(self, inputs: Mapping[str, BlockInputs]) -> Plan:
        """Return the best plan. It is solved again whenever it ends in a higher tier than its continuation assumed."""
        plan = super().solve(inputs)
        while self.grid.tiers:
            month_kwh = self.grid.tiers.final_month_kwh(plan.planned, inputs["grid"])
            surcharge = self.grid.device.marginal_surcharge(month_kwh + self._deferred_import_kwh(plan))
            if surcharge <= self._surcharge:
                break
            self._surcharge = surcharge
            plan = super().solve(inputs)
        return plan

    def _deferred_import_kwh(self, plan: Plan) -> float:
        """Return how much more the continuation imports in the run's last month than from the initial state."""
        start_ns = self._continuation_start_ns
        (unchanged,) = _solve_continuation(
            self.plant, self._inputs, start_ns, [self.plant.initial_signals()], self._surcharge
        )
        planned_kwh = _import_kwh(self._continuation, plan.planned, _is_in_last_month(self._inputs, start_ns))
        return max(planned_kwh - unchanged.month_import_kwh, 0.0)
