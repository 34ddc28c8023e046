"""The greedy variable neighbourhood algorithm (GVNA), which schedules the heating of heat stores.

It follows section 3.2 of Doroudchi, *Sustainable Energy-efficient Microgrid* (2018). A linear program spreads each
day's heat over that day (its equation 3.2). At each decision, the schedule is repaired greedily for the measured
state and the latest forecast. A local search then moves heat between the present interval and ever wider
neighbourhoods, where that clearly saves money.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple, Self

import numpy as np

from controllers.interface import EventLog, Observation
from controllers.rules.common import auto_mode_commands
from controllers.timeline import Timeline
from plant_models.calendar import wall_clock_ns
from plant_models.device import Columns
from plant_models.heat import HeatSystem, to_rows
from plant_models.plant import Plant
from plant_models.schema.signals import AUTO, FOLLOW
from plant_models.series import Array
from plant_models.stages.base import Signals, StageInputs
from plant_models.stages.thermal import ThermalStage
from plant_models.thermal.heat_store import HeatStore

_NEIGHBOURHOODS_H = (1, 2, 4)
_MIN_RELATIVE_SAVING = 0.01
"""What a move must save, as a fraction of the higher of its two prices."""
_TOLERANCE = 1e-9
_UNLIMITED_STORE = {"capacity_kwh": 1e9, "soc_initial": 0.5, "soc_min": 0.0, "loss_per_h": 0.0}


class _Move(NamedTuple):
    """An amount that is bought now instead of in a later interval. If it is negative, the purchase is deferred."""

    interval: int
    amount: float


@dataclass(frozen=True)
class PurchaseProblem:
    """The problem of choosing a schedule x of purchases for a store.

    minimise Σ price[t] · x[t],  subject to  0 ≤ x[t] ≤ max_purchase[t],  min_total[t] ≤ Σ_{s≤t} x[s] ≤ max_total[t]
    """

    price: Array
    max_purchase: Array
    min_total: Array
    max_total: Array

    @classmethod
    def feasible(cls, price: Array, max_purchase: Array, min_total: Array, max_total: Array) -> Self:
        """Return the problem with `min_total` lowered to what can be bought in time, and no surplus at the end."""
        final_total = min(max_total[-1], min_total.max())
        max_total = np.maximum(np.append(max_total[:-1], final_total), 0.0)
        # A running total never falls, so each limit also applies to the intervals before it.
        max_total = np.minimum.accumulate(max_total[::-1])[::-1]
        full_power_total = np.cumsum(max_purchase)
        reachable = full_power_total + np.minimum.accumulate(np.minimum(max_total - full_power_total, 0.0))
        return cls(price, max_purchase, np.minimum(min_total, reachable), max_total)

    def solve_lp(self) -> Array:
        """Return the cheapest schedule."""
        from scipy import sparse
        from scipy.optimize import Bounds, LinearConstraint, milp

        count = len(self.price)
        # The variables are the running totals, so each purchase is the difference of two.
        difference = sparse.eye_array(count) - sparse.eye_array(count, k=-1)
        totals = milp(
            self.price @ difference,
            constraints=LinearConstraint(difference, 0.0, self.max_purchase),
            bounds=Bounds(np.minimum(self.min_total, self.max_total), self.max_total),
        ).x
        return self.repair(np.zeros(count) if totals is None else difference @ totals)

    def repair(self, schedule: Array) -> Array:
        """Return the schedule made feasible greedily, from the earliest violation on.

        A shortfall is bought in the cheapest interval that can take it. An excess is removed from the most expensive.
        """
        schedule = np.clip(schedule, 0.0, self.max_purchase)
        min_change = _TOLERANCE / len(schedule)
        while True:
            totals = np.cumsum(schedule)
            shortfall = self.min_total - totals
            excess = totals - self.max_total
            violated = np.flatnonzero(np.maximum(shortfall, excess) > _TOLERANCE)
            if not len(violated):
                return schedule
            first = violated[0]
            if shortfall[first] > 0:
                sign = 1.0
                violation = shortfall[first]
                purchase_slack = self.max_purchase - schedule
                total_slack = -excess
            else:
                sign = -1.0
                violation = excess[first]
                purchase_slack = schedule
                total_slack = -shortfall
            # A change in one interval shifts every total from there to the violation.
            end = first + 1
            max_change = np.minimum(
                purchase_slack[:end], np.minimum.accumulate(total_slack[:end][::-1])[::-1]
            )
            if max_change.max() <= min_change:
                return schedule
            best = int(np.argmin(np.where(max_change > min_change, sign * self.price[:end], np.inf)))
            schedule[best] += sign * min(violation, max_change[best])

    def local_search(self, schedule: Array, widths: list[int]) -> Array:
        """Return the schedule after a variable neighbourhood descent, with neighbourhoods of `widths` intervals.

        It makes the best move in the narrowest neighbourhood that has one, and repeats until none has.
        """
        schedule = schedule.copy()
        while True:
            for width in widths:
                move = self._best_move(schedule, width)
                if move is not None:
                    schedule[0] += move.amount
                    schedule[move.interval] -= move.amount
                    break
            else:
                return schedule

    def _best_move(self, schedule: Array, width: int) -> _Move | None:
        """Return the move between now and one of the next `width` intervals that saves the most, if any does."""
        later = slice(1, width + 1)
        count = len(schedule[later])
        totals = np.cumsum(schedule)[:count]
        headroom = np.minimum.accumulate(self.max_total[:count] - totals)
        reserve = np.minimum.accumulate(totals - self.min_total[:count])
        spare_purchase = self.max_purchase - schedule
        max_advanced = np.minimum(np.minimum(headroom, schedule[later]), spare_purchase[0])
        max_deferred = np.minimum(np.minimum(reserve, spare_purchase[later]), schedule[0])

        price_rise = self.price[later] - self.price[0]
        higher_price = np.maximum(np.abs(self.price[later]), abs(self.price[0]))
        amounts = np.where(price_rise > 0, max_advanced, max_deferred)
        is_worthwhile = (np.abs(price_rise) > _MIN_RELATIVE_SAVING * higher_price) & (amounts > _TOLERANCE)
        savings = np.where(is_worthwhile, np.abs(price_rise) * amounts, 0.0)
        if not savings.any():
            return None
        best = int(np.argmax(savings))
        return _Move(best + 1, float(np.sign(price_rise[best]) * amounts[best]))


class _ScheduledStore(NamedTuple):
    """A heat store, and the name of the source that is scheduled for it."""

    store: HeatStore
    source_name: str


class GvnaController:
    """Schedules each heat store's first source of purchased heat. Every other device is in auto mode."""

    def __init__(self, plant: Plant, timeline: Timeline, log: EventLog) -> None:
        self._plant = plant.linear()
        self._timeline = timeline
        self._stores: dict[str, _ScheduledStore] = {}
        for name, device in self._plant.devices.items():
            if isinstance(device, HeatStore):
                sources = self._plant.heat.sources_by_sink[name]
                # A heat pump that has other sinks too stays in auto mode, since a schedule would starve them.
                source_names = [
                    source_name
                    for source_name, source in sources.items()
                    if source.has_energy_cost and len(self._plant.heat.sources[source_name].sinks) == 1
                ]
                if source_names:
                    self._stores[name] = _ScheduledStore(device, source_names[0])
        if not self._stores:
            log("hint", "gvna found no heat store with a heater, heat pump or district heat; it acts as rule")
        unlimited_stores = {
            name: HeatStore(scheduled.store.params.model_copy(update=_UNLIMITED_STORE))
            for name, scheduled in self._stores.items()
        }
        self._unlimited_system = HeatSystem(self._plant.devices | unlimited_stores)
        self._auto_commands = auto_mode_commands(plant)
        self._widths = [max(round(hours * 3600 / timeline.interval_s), 1) for hours in _NEIGHBOURHOODS_H]
        self._schedules_kw: dict[str, Array] = {}
        self._scheduled_decisions = range(0)

    def decide(self, observation: Observation) -> Mapping[str, float]:
        """Return the setpoint and the mode of each scheduled source, and auto mode for every other device."""
        if observation.decision not in self._scheduled_decisions:
            self._start_day(observation)
        count = self._scheduled_decisions.stop - observation.decision
        forecast = {key: values[:count] for key, values in observation.forecast_arrays.items()}
        flows = self._predict_heat_flows(observation.signals, forecast, count)
        prices = forecast.get("grid.import_price", np.full(count, self._plant.off_grid_price))
        writes = dict(self._auto_commands)
        for name, (store, source_name) in self._stores.items():
            net_inflow_kw = flows[name]["received_kw"] - flows[name]["heat_kw"]
            source_inputs = self._plant.select_inputs(source_name, forecast)
            soc = observation.signals[f"{name}.soc"]
            soc_min = np.broadcast_to(store.soc_min(self._plant.select_inputs(name, forecast)), count)
            commands = self._update_schedule(name, soc, soc_min, net_inflow_kw, prices, source_inputs)
            writes |= {f"{source_name}.{signal}": value for signal, value in commands.items()}
        return writes

    def _start_day(self, observation: Observation) -> None:
        """Discard the schedules. The new ones last until midnight, or to the end of the horizon if that is sooner."""
        timeline = self._timeline
        midnight_ns = wall_clock_ns(observation.time.date() + timedelta(days=1), 0, timeline.timezone)
        intervals_to_midnight = -((observation.time.value - midnight_ns) // timeline.interval_ns)
        count = min(intervals_to_midnight, timeline.horizon_intervals)
        self._scheduled_decisions = range(observation.decision, observation.decision + count)
        self._schedules_kw = {}

    def _predict_heat_flows(self, signals: Mapping[str, float], forecast: Columns, count: int) -> Signals:
        """Simulate the heat system in auto mode with unlimited stores, to get their demand and their free heat."""
        states = {
            name: sink.state_from({key: signals[f"{name}.{key}"] for key in sink.initial_signals()})
            for name, sink in self._unlimited_system.sinks.items()
            if name not in self._stores
        }
        stage = ThermalStage(self._unlimited_system, self._timeline.interval_s, states)
        inputs = {}
        for name in stage.members:
            commands = self._plant.devices[name].default_commands() | {"mode": AUTO}
            constant_commands = {key: np.full(count, value) for key, value in commands.items()}
            inputs[name] = self._plant.select_inputs(name, forecast) | constant_commands
        return stage.simulate(StageInputs(count, inputs))

    def _update_schedule(
        self,
        name: str,
        soc: float,
        soc_min: Array,
        net_inflow_kw: Array,
        prices: Array,
        source_inputs: Columns,
    ) -> dict[str, float]:
        """Create or revise a store's schedule, and return its source's commands for the coming interval."""
        store, source_name = self._stores[name]
        source = self._plant.heat.sources[source_name]
        params = store.params
        count = len(net_inflow_kw)
        retention, input_gain = store.discretise(self._timeline.interval_s)

        # The store's free response, if nothing is bought.
        unheated_kwh = np.zeros(count)
        (stored_kwh,) = store.state_from({"soc": soc})
        for step in range(count):
            stored_kwh = min(retention * stored_kwh + input_gain * net_inflow_kw[step], params.capacity_kwh)
            unheated_kwh[step] = stored_kwh
        # An interval's end is the next one's start, and the day should end no lower than the run began.
        min_soc = np.maximum(soc_min, np.append(soc_min[1:], params.soc_initial))

        # Heat is discounted to the present by the standing loss, which makes the store's level a plain running total.
        decay = retention ** np.arange(1, count + 1)
        rows = to_rows(source_inputs, count)
        temp_c = store.nominal_temp_c
        kwh_per_kw = input_gain / decay * np.array([source.heat_per_kw(row, temp_c) for row in rows])
        heat_prices = [source.heat_price(price, row, temp_c) for price, row in zip(prices, rows, strict=True)]
        problem = PurchaseProblem.feasible(
            price=np.array(heat_prices) * decay,
            max_purchase=source.rated_kw * kwh_per_kw,
            min_total=(min_soc * params.capacity_kwh - unheated_kwh) / decay,
            max_total=(params.capacity_kwh - unheated_kwh) / decay,
        )
        if name in self._schedules_kw:
            repaired = problem.repair(self._schedules_kw[name][-count:] * kwh_per_kw)
            schedule_kwh = problem.local_search(repaired, self._widths)
        else:
            schedule_kwh = problem.solve_lp()
        self._schedules_kw[name] = schedule_kwh / kwh_per_kw

        setpoint_kw = float(self._schedules_kw[name][0])
        next_stored_kwh = unheated_kwh[0] + schedule_kwh[0] * retention
        is_at_reserve = next_stored_kwh < soc_min[0] * params.capacity_kwh + 1e-6
        is_below_min_power = setpoint_kw <= max(source.min_power_kw - _TOLERANCE, _TOLERANCE)
        return {"setpoint_kw": setpoint_kw, "mode": AUTO if is_at_reserve or is_below_min_power else FOLLOW}
