"""Model builders that give the MPC's blocks their sizes as variables, and that link representative days."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from controllers.mpc.model_builder import ModelBuilder, StorageMargins
from gridbed.studies.sizing.milp.representative_days import BillingMonth, Calendar
from plant_models.electrical.grid import GridParams
from plant_models.network.network import Network


class SizeVariable(NamedTuple):
    """A size that the model decides, as a share from 0 to 1 of `max_value`."""

    owner: str
    """The name of a device, or `network`."""
    max_value: float
    keys: Mapping[str, float]
    """The owner's parameters that it sets, each with its value per unit of the size."""


class SizingBuilder(ModelBuilder):
    """Builds the dispatch model of a whole run, with one variable for each size."""

    def __init__(
        self,
        steps: int,
        step_h: float,
        price_scale: float,
        network: Network,
        *,
        sizes: Mapping[str, SizeVariable],
    ) -> None:
        super().__init__(steps, step_h, price_scale, network)
        self.block = pyo.Block(concrete=True)
        """Holds every variable that belongs to no time step."""
        self.block.share = pyo.Var(list(sizes), bounds=(0.0, 1.0))
        self._shares = {
            (size.owner, key): self.block.share[name] for name, size in sizes.items() for key in size.keys
        }

    def new_block(self) -> pyo.Block:
        """Return a new Pyomo block for components that belong to no time step."""
        block = pyo.Block()
        self.block.add_component(f"part_{len(self.block.component_map())}", block)
        return block

    def size_variable(self, owner: str, key: str) -> Any:
        """Return the variable that scales this parameter, or None if it is not being sized."""
        return self._shares.get((owner, key))

    def add_terminal_cost(self, stored: Any, initial: Any, price: Any) -> None:
        """Credit only the energy that a store gained, since a larger store also starts with more."""
        block = self.new_block()
        block.initial = pyo.Var()
        block.initial_definition = pyo.Constraint(expr=block.initial == initial)
        self.costs.append(price * (block.initial - stored[self.last]))

    def add_monthly_charges(self, tariff: GridParams, grid: pyo.Block) -> None:
        """Add nothing: the grid block sees whole months, and prices their peaks and tiers itself."""


class RepresentativeDaysBuilder(SizingBuilder):
    """Builds the dispatch model of representative days.

    Each state is cyclic over its day, unless its block calls `declare_interday_storage`. Such a store follows the
    profile of its representative day on each day of the calendar, plus a shift that makes it start where the previous
    day ended. It keeps its limits on every day, and is cyclic over the run. This is the superposition of Kotzur et al.,
    *Time series aggregation for energy system design: modeling seasonal storage*.
    """

    def __init__(self, *args: Any, sizes: Mapping[str, SizeVariable], calendar: Calendar) -> None:
        super().__init__(*args, sizes=sizes)
        self._calendar = calendar
        self._day_start_levels: dict[int, Any] = {}
        """By the `id` of an interday store's variable."""

    def previous_state(self, state: Any, t: int, initial: Any) -> Any:
        """Return a state at the start of step `t`."""
        cluster, step_of_day = divmod(t, self._calendar.steps_per_day)
        if step_of_day:
            return state[t - 1]
        day_start = self._day_start_levels.get(id(state))
        if day_start is None:
            return state[self._calendar.last_step(cluster)]
        return day_start[cluster]

    def next_values(self, values: Any, at_the_end: Any) -> Any:
        """Return for each step the value of the next step, wrapping around within each day."""
        return np.roll(values.reshape(-1, self._calendar.steps_per_day), -1, axis=1).ravel()

    def declare_interday_storage(
        self, stored: Any, above_floor: StorageMargins, below_ceiling: StorageMargins
    ) -> None:
        """Link a store's level from day to day through the calendar.

        For each day d, whose cluster is c(d), and each step t of a cluster c:

            day_start[c(d)] + shift[d] = stored[last step of c(d-1)] + shift[d-1]
            -max_shift_down[c(d)] <= shift[d] <= max_shift_up[c(d)]
            max_shift_down[c] <= above_floor(t),  max_shift_up[c] <= below_ceiling(t)
        """
        calendar = self._calendar
        day_clusters = calendar.day_clusters.tolist()
        clusters = range(calendar.cluster_count)
        block = self.new_block()
        block.day_start = pyo.Var(clusters)
        block.shift = pyo.Var(range(len(day_clusters)))
        block.max_shift_down = pyo.Var(clusters, bounds=(0.0, None))
        block.max_shift_up = pyo.Var(clusters, bounds=(0.0, None))
        block.constraints = pyo.ConstraintList()
        for t in self.steps:
            cluster = t // calendar.steps_per_day
            for margin in above_floor(t):
                block.constraints.add(block.max_shift_down[cluster] <= margin)
            for margin in below_ceiling(t):
                block.constraints.add(block.max_shift_up[cluster] <= margin)
        for day, cluster in enumerate(day_clusters):
            previous = (day - 1) % len(day_clusters)
            previous_end = stored[calendar.last_step(day_clusters[previous])] + block.shift[previous]
            block.constraints.add(block.day_start[cluster] + block.shift[day] == previous_end)
            block.constraints.add(-block.shift[day] <= block.max_shift_down[cluster])
            block.constraints.add(block.shift[day] <= block.max_shift_up[cluster])
        self._day_start_levels[id(stored)] = block.day_start

    def add_terminal_cost(self, stored: Any, initial: Any, price: Any) -> None:
        """Add nothing, since every store is cyclic."""

    def add_monthly_charges(self, tariff: GridParams, grid: pyo.Block) -> None:
        """Charge each month for the peaks and the import of its days, from those of their representative days."""
        for month in self._calendar.months:
            if tariff.demand_charge_per_kw:
                self._add_demand_charge(month, tariff.demand_peaks, grid)
            days_by_step = self._days_by_last_step(month)
            for threshold_kwh, price_rise in tariff.tier_steps():
                # A tier from 0 kWh is in the price of every step already.
                if not threshold_kwh:
                    continue
                block = self.new_block()
                block.above_kwh = pyo.Var(bounds=(0.0, None))
                month_kwh = sum(days * grid.month_kwh[step] for step, days in days_by_step.items())
                block.constraint = pyo.Constraint(expr=block.above_kwh >= month_kwh - threshold_kwh)
                self.costs.append(price_rise * block.above_kwh)

    def _add_demand_charge(self, month: BillingMonth, peak_count: int, grid: pyo.Block) -> None:
        """Charge for the highest peak or, as `DemandCharge` does, for the mean of the highest daily peaks."""
        price = float(month.demand_charge_per_kw)
        days_by_step = self._days_by_last_step(month)
        block = self.new_block()
        block.peak_kw = pyo.Var()
        block.constraints = pyo.ConstraintList()
        self.costs.append(price * block.peak_kw)
        if peak_count == 1:
            for step in days_by_step:
                block.constraints.add(block.peak_kw >= grid.peak_kw[step])
            return
        block.above_kw = pyo.Var(list(days_by_step), bounds=(0.0, None))
        for step, days in days_by_step.items():
            day_peak_kw = grid.peak_kw[step] + grid.above_peak_kw[step]
            block.constraints.add(block.peak_kw + block.above_kw[step] >= day_peak_kw)
            self.costs.append(price * days / min(peak_count, len(month.day_clusters)) * block.above_kw[step])

    def _days_by_last_step(self, month: BillingMonth) -> dict[int, int]:
        """Return how many of a month's days each representative day stands for, by that day's last step."""
        day_counts = sorted(Counter(month.day_clusters.tolist()).items())
        return {self._calendar.last_step(cluster): days for cluster, days in day_counts}
