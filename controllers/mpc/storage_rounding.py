"""A primal heuristic that schedules a site's largest battery, and its generator, by dynamic programming.

Two choices make the dispatch problem non-convex in a way that rounding its relaxation handles badly: whether to import
or to export where the export price is the higher, and when to run a generator. Both are coupled over time mainly by the
battery. With every other device held at its planned power, backward recursion over the stored energy and the
generator's state solves that problem almost exactly:

    V[t](stored, was on) = min over on, Δ of  stage cost[t](on, Δ) + start cost + V[t+1](stored + Δ, on)

The stage cost is that of the merit order of curtailable sources, the generator, and either import or export. The
recursion sees a single bus and no ramp limit or demand charge, so only its discrete choices are kept, for a dive.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from controllers.mpc.blocks.base import DeviceBlock
from controllers.mpc.blocks.battery import BatteryBlock
from controllers.mpc.blocks.generator import GeneratorBlock
from controllers.mpc.blocks.grid import GridBlock
from controllers.mpc.blocks.renewables import CurtailableBlock
from controllers.mpc.solver.compiler import CompiledLp, LpVectors
from controllers.mpc.solver.exclusive_pairs import FLOW_TOLERANCE
from plant_models.series import Array

_ENERGY_LEVELS = 49
_IMBALANCE_COST = 1e4
"""Per kW that no source can supply or absorb, in units of the objective, in which prices are about 1."""


class _Source(NamedTuple):
    """A variable that feeds the bus with `gain` kW per kW. Export has a negative gain."""

    columns: slice
    gain: float
    min_kw: float = 0.0


class _StageCosts(NamedTuple):
    """The breakpoints of each step's cost as a function of the change in stored energy, with a row per step."""

    change_kwh: Array
    cost: Array


class _MeritOrder:
    """The least cost at which some sources supply a power to the bus, in each step."""

    def __init__(self, sources: Sequence[_Source], vectors: LpVectors) -> None:
        at_min = np.array([[source.gain * source.min_kw] for source in sources])
        at_max = np.array([source.gain * vectors.column_upper[source.columns] for source in sources])
        prices = np.array([vectors.cost[source.columns] / source.gain for source in sources])
        lowest_kw = np.minimum(at_min, at_max)
        order = prices.argsort(axis=0)
        self._prices = np.take_along_axis(prices, order, axis=0)
        self._widths_kw = np.take_along_axis(np.abs(at_max - at_min), order, axis=0)
        self._base_cost = (prices * lowest_kw).sum(axis=0)
        self.breakpoints_kw = np.vstack([lowest_kw.sum(axis=0), self._widths_kw]).cumsum(axis=0)
        """The supply at which each source comes in, and the highest supply, with a column per step."""

    def cost(self, supply_kw: Array) -> Array:
        """Return the cost of each supply in an array with a column per step."""
        breakpoints_kw = self.breakpoints_kw
        used_kw = np.clip(supply_kw[:, np.newaxis] - breakpoints_kw[:-1], 0.0, self._widths_kw)
        imbalance_kw = np.abs(supply_kw - np.clip(supply_kw, breakpoints_kw[0], breakpoints_kw[-1]))
        return self._base_cost + (used_kw * self._prices).sum(axis=1) + _IMBALANCE_COST * imbalance_kw


class StorageRounding:
    """Suggests the direction of the grid's and the battery's power, and the generator's commitment, in each step."""

    def __init__(self, program: CompiledLp, blocks: Iterable[DeviceBlock[Any]], grid: GridBlock) -> None:
        """Take the blocks of a site that has a battery."""
        blocks = list(blocks)
        indices = program.indices
        self._program = program
        batteries = [block for block in blocks if isinstance(block, BatteryBlock)]
        self._battery = battery = max(batteries, key=lambda block: block.device.capacity_kwh)
        self._charge = indices(battery.block.charge)
        self._discharge = indices(battery.block.discharge)
        self._stored = indices(battery.block.stored)
        self._kwh_per_kw_charged = grid.builder.step_h * battery.device.efficiencies.charge
        self._kwh_per_kw_discharged = grid.builder.step_h / battery.device.efficiencies.discharge
        self._imports = [_Source(indices(flow), grid.gain_out) for flow in grid.imports]
        self._exports = [_Source(indices(flow), -grid.gain_in) for flow in grid.exports]
        self._renewables = [
            _Source(indices(block.block.power), block.gain_out)
            for block in blocks
            if isinstance(block, CurtailableBlock)
        ]
        units = [block for block in blocks if isinstance(block, GeneratorBlock) and block.device.min_power_kw]
        self._generator = units[0] if len(units) == 1 else None
        self._generation: list[_Source] = []
        if unit := self._generator:
            self._generation = [_Source(indices(unit.block.power), unit.gain_out, unit.device.min_power_kw)]
            self._on = indices(unit.block.power_commitment.on)
            self._off = indices(unit.block.power_commitment.off)

    def applies_to(self, relaxed_columns: Array) -> bool:
        """Return whether the relaxation imports and exports at once, or commits the generator by a fraction."""
        import_kw = sum(relaxed_columns[source.columns] for source in self._imports)
        export_kw = sum(relaxed_columns[source.columns] for source in self._exports)
        overlap = np.minimum(import_kw, export_kw).max()
        if self._generator:
            overlap = max(overlap, np.minimum(relaxed_columns[self._on], relaxed_columns[self._off]).max())
        return bool(overlap > FLOW_TOLERANCE)

    def suggest(self, vectors: LpVectors, columns: Array) -> Array:
        """Return a copy of the columns, in which each side that the recursion chooses is the larger of its pair."""
        battery = self._battery
        sources = self._imports + self._exports + self._renewables + self._generation
        demand_kw = battery.gain_out * columns[self._discharge] - battery.gain_in * columns[self._charge]
        demand_kw += sum(source.gain * columns[source.columns] for source in sources)

        # The outer lists are for the generator off and, if there is one, on; the inner for import and export.
        generation_by_state = [[], self._generation] if self._generator else [[]]
        merit_orders = [
            [_MeritOrder(grid + self._renewables + units, vectors) for grid in (self._imports, self._exports)]
            for units in generation_by_state
        ]
        stages = [self._stage_costs(vectors, demand_kw, orders) for orders in merit_orders]
        is_on, change_kwh = self._optimal_schedule(vectors, columns, stages)

        suggested = columns.copy()
        suggested[self._charge] = charge_kw = np.maximum(change_kwh, 0.0) / self._kwh_per_kw_charged
        suggested[self._discharge] = discharge_kw = np.maximum(-change_kwh, 0.0) / self._kwh_per_kw_discharged
        supply_kw = (demand_kw + battery.gain_in * charge_kw - battery.gain_out * discharge_kw)[np.newaxis]
        is_import = [
            importing.cost(supply_kw)[0] <= exporting.cost(supply_kw)[0]
            for importing, exporting in merit_orders
        ]
        imports = np.where(is_on, is_import[-1], is_import[0])
        for source in self._imports + self._exports:
            suggested[source.columns] = imports == (source.gain > 0)
        if self._generator:
            suggested[self._on] = is_on
            suggested[self._off] = 1 - is_on
        return suggested

    def _stage_costs(
        self, vectors: LpVectors, demand_kw: Array, orders: Sequence[_MeritOrder]
    ) -> _StageCosts:
        """Return the cost under the better of the merit orders, at each battery power at which one has a breakpoint."""
        battery = self._battery
        lowest_kw = -battery.gain_in * vectors.column_upper[self._charge]
        highest_kw = battery.gain_out * vectors.column_upper[self._discharge]
        at_breakpoints_kw = [demand_kw - order.breakpoints_kw for order in orders]
        battery_kw = np.vstack([lowest_kw, np.zeros(len(demand_kw)), highest_kw, *at_breakpoints_kw])
        battery_kw = np.sort(np.clip(battery_kw, lowest_kw, highest_kw), axis=0)[::-1]
        charge_kw = np.maximum(-battery_kw, 0.0) / battery.gain_in
        discharge_kw = np.maximum(battery_kw, 0.0) / battery.gain_out
        cost = np.min([order.cost(demand_kw - battery_kw) for order in orders], axis=0)
        cost += vectors.cost[self._charge] * charge_kw + vectors.cost[self._discharge] * discharge_kw
        change_kwh = self._kwh_per_kw_charged * charge_kw - self._kwh_per_kw_discharged * discharge_kw
        return _StageCosts(change_kwh.T.copy(), cost.T.copy())

    def _optimal_schedule(
        self, vectors: LpVectors, columns: Array, stages: Sequence[_StageCosts]
    ) -> tuple[Array, Array]:
        """Return, for each step, whether the generator is on and the change in stored energy."""
        steps = len(stages[0].cost)
        lower_kwh = vectors.column_lower[self._stored][0]
        upper_kwh = vectors.column_upper[self._stored][0]
        levels_kwh = np.linspace(lower_kwh, upper_kwh, _ENERGY_LEVELS)
        running_cost, start_cost = self._commitment_costs(vectors, steps)
        # From the last step back: the cost-to-go at each level, with the generator off and on.
        values = [[self._terminal_cost(vectors, columns, levels_kwh)] * len(stages)]

        def candidates(t: int, on: int, stored_kwh: Any, cost_to_go: Array) -> tuple[Array, Array]:
            """Return the next levels that are worth trying, and the total cost of each."""
            change_kwh = stages[on].change_kwh[t]
            next_kwh = np.minimum(np.maximum(stored_kwh + change_kwh, lower_kwh), upper_kwh)
            stage_cost = np.interp(next_kwh - stored_kwh, change_kwh, stages[on].cost[t])
            return next_kwh, stage_cost + np.interp(next_kwh, levels_kwh, cost_to_go)

        for t in range(steps - 1, 0, -1):
            best = [
                candidates(t, on, levels_kwh[:, np.newaxis], cost_to_go)[1].min(axis=1)
                for on, cost_to_go in enumerate(values[-1])
            ]
            if self._generator:
                if_off = best[0]
                if_on = best[1] + running_cost[t]
                best = [np.minimum(if_off, if_on + start_cost[t]), np.minimum(if_off, if_on)]
            values.append(best)

        stored_kwh = self._initial_kwh()
        was_on = bool(self._generator and self._program.parameter_value(self._generator.block.initial_on))
        is_on = np.zeros(steps)
        change_kwh = np.zeros(steps)
        for t, costs_to_go in enumerate(reversed(values)):
            options = []
            for on, cost_to_go in enumerate(costs_to_go):
                next_kwh, totals = candidates(t, on, stored_kwh, cost_to_go)
                index = totals.argmin()
                commitment_cost = on * (running_cost[t] + (0.0 if was_on else start_cost[t]))
                options.append((totals[index] + commitment_cost, on, next_kwh[index]))
            _, is_on[t], next_level_kwh = min(options)
            change_kwh[t] = next_level_kwh - stored_kwh
            stored_kwh = next_level_kwh
            was_on = bool(is_on[t])
        return is_on, change_kwh

    def _initial_kwh(self) -> float:
        """Return the energy stored before the first step. A sizing overrides this, since there it is a variable."""
        return self._program.parameter_value(self._battery.block.initial_stored)

    def _commitment_costs(self, vectors: LpVectors, steps: int) -> tuple[list[float], list[float]]:
        """Return the generator's cost of being on, and of starting, in each step."""
        running_cost = start_cost = np.zeros(steps)
        if unit := self._generator:
            rated_kw = unit.device.params.rated_kw
            running_cost = rated_kw * vectors.cost[self._on]
            if unit.device.params.start_cost:
                start_cost = rated_kw * vectors.cost[self._program.indices(unit.block.startup)]
        return running_cost.tolist(), start_cost.tolist()

    def _terminal_cost(self, vectors: LpVectors, columns: Array, levels_kwh: Array) -> Array:
        """Return the LP's terminal cost or, where constraints take its place, a penalty below the planned level."""
        price = vectors.cost[self._stored][-1]
        if price and self._battery.device.params.soc_final is None:
            return price * levels_kwh
        import_price = np.abs(vectors.cost[self._imports[0].columns]).max() / self._kwh_per_kw_charged
        return 2 * import_price * np.maximum(columns[self._stored][-1] - levels_kwh, 0.0)
