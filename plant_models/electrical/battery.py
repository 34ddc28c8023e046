"""A battery pack: identical Thevenin cells, or an ideal storage model with two efficiencies."""

import copy
import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from plant_models.device import (
    UNLIMITED_FRACTION,
    AutoRole,
    Columns,
    ControllableParams,
    GridUse,
    StatefulDevice,
    StepResult,
)
from plant_models.electrical.cell import BUILTIN_CELL, Cell, CellParams, CellsByTemperature, CellState
from plant_models.electrical.meter_band import METER_MAX, METER_MIN
from plant_models.electrical.response import AT_REST, DelayedLag, ResponseState
from plant_models.network.loss_curves import TYPICAL_LOAD
from plant_models.network.network import Network
from plant_models.network.path import Port
from plant_models.schema.params import Duration, Efficiency, Fraction, NonNegative, Positive, raise_if_any
from plant_models.schema.profiles import TEMPERATURE, Profile
from plant_models.schema.signals import MODE, Input, Signal
from plant_models.series import Series
from plant_models.site import Site

_DEFAULT_SERIES = 96
_MAX_DEAD_TIME_S = 3600


class BatteryParams(ControllableParams):
    """A battery. In auto mode it covers the site's surplus or deficit, or holds the meter within a band."""

    model: Literal["thevenin", "ideal"] = "thevenin"
    """The battery model. In `"ideal"`, stored += `charge_efficiency` × charge − discharge / `discharge_efficiency`."""
    capacity_kwh: Positive | None = None
    """Energy capacity between SOC 0 and 1. It sizes the pack, in fractions of a string if necessary."""
    series: Annotated[int, Field(ge=1, le=100_000)] | None = None
    """Number of cells in series. With `capacity_kwh`, the default is 96."""
    parallel: Positive | None = None
    """Number of strings in parallel."""
    max_charge_kw: NonNegative
    """Maximum charge power at the battery's terminals."""
    max_discharge_kw: NonNegative
    """Maximum discharge power at the battery's terminals."""
    soc_min: Fraction = 0.1
    """Lower SOC limit, at which discharge stops."""
    soc_max: Fraction = 0.9
    """Upper SOC limit, at which charge stops."""
    soc_reserve: Fraction = 0.0
    """Backup reserve: the SOC at which discharge stops while the grid is up. An outage may use it."""
    soc_initial: Fraction = 0.5
    """SOC at the start of the run. It may lie outside the limits, and then moves no further out."""
    soc_final: Fraction | None = None
    """Minimum SOC that plans must reach at the end of the horizon."""
    charge_efficiency: Efficiency | None = None
    """Charge efficiency of the ideal model, which the MPC plans on. Default: the cell's at half power."""
    discharge_efficiency: Efficiency | None = None
    """Discharge efficiency of the ideal model, which the MPC plans on. Default: the cell's at half power."""
    wear_cost_per_kwh: NonNegative = 0.0
    """Wear cost per kWh charged or discharged. It affects the plan, and is not in the bill."""
    charge_from_grid: bool = True
    """Whether the battery may charge from the grid. If false, it takes only the site's surplus, at any setpoint."""
    discharge_to_grid: bool = True
    """Whether discharge may be exported. If false, it only covers the site's deficit, at any setpoint."""
    standby_kw: NonNegative = 0.0
    """Power that the system draws from its bus all the time. It is part of `network.loss_kw`."""
    dead_time: Annotated[Duration, Field(le=_MAX_DEAD_TIME_S)] | None = None
    """Delay before the power responds to a setpoint or, in auto mode, to the meter. Default: none."""
    settling_time: Duration | None = None
    """Time after the dead time until the power is within 5 % of a step, as a first-order lag. Default: none."""
    temp_c: Annotated[Profile | None, TEMPERATURE] = None
    """Cell temperature, for a `cell` with tables at several. Default: that of the cell's main tables."""
    cell: CellParams | None = None
    """Equivalent circuit of one cell. Default: a Panasonic NCR18650PF."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        errors = []
        if self.soc_min >= self.soc_max:
            errors.append(f"soc_min = {self.soc_min:g} must be below soc_max = {self.soc_max:g}")
        if self.soc_final is not None and self.soc_final > self.soc_max:
            errors.append(f"soc_final = {self.soc_final:g} must not be above soc_max = {self.soc_max:g}")
        if self.soc_reserve > self.soc_max:
            errors.append(f"soc_reserve = {self.soc_reserve:g} must not be above soc_max = {self.soc_max:g}")
        if self.temp_c is not None and not (self.cell and self.cell.temperatures):
            errors.append(
                "temp_c needs a cell with tables at several temperatures; fit one, or remove temp_c"
            )
        has_layout = self.series is not None and self.parallel is not None
        if self.capacity_kwh is None and not has_layout:
            errors.append("add capacity_kwh, or both series and parallel")
        if self.capacity_kwh is not None and has_layout:
            errors.append("capacity_kwh, series and parallel are all set; leave one out")
        raise_if_any(errors)
        return self


class Efficiencies(NamedTuple):
    """The one-way efficiencies of the ideal model."""

    charge: float
    discharge: float


class _LaggedState(NamedTuple):
    """The state of a battery that has a dead time or a settling time."""

    cell: CellState
    response: ResponseState


class Battery(StatefulDevice[BatteryParams]):
    """A battery pack. Its state is that of one cell and of any response lag. Its power is positive on discharge."""

    kind = "battery"
    Params = BatteryParams
    auto_role = AutoRole.BALANCING
    signals = (
        Signal("power_kw", "kW", 0, "Terminal power; positive on discharge"),
        Signal("soc", "", 2, "State of charge, 0 to 1", "state"),
        Signal("voltage_v", "V", 4, "The pack's terminal voltage; open-circuit for the ideal model", "state"),
        Signal("loss_kw", "kW", 6, "Loss inside the cells"),
        Signal("setpoint_kw", "kW", 50, "Power setpoint; positive to discharge", "command"),
        MODE,
        Signal("charge_limit_kw", "kW", 54, "Charge limit in auto mode; below 0 forces discharge", "command"),
        Signal(
            "discharge_limit_kw", "kW", 56, "Discharge limit in auto mode; below 0 forces charge", "command"
        ),
        METER_MIN,
        METER_MAX,
        Signal(
            "soc_reserve",
            "",
            62,
            "SOC, 0 to 1, that is kept while the grid is up",
            "command",
            in_layout=False,
        ),
    )

    def __init__(self, params: BatteryParams) -> None:
        super().__init__(params)
        self.cell = Cell(params.cell or BUILTIN_CELL, params.soc_min, params.soc_max)
        self._has_grid = True
        self._cells_by_temperature = None
        if params.temp_c is not None:
            self.inputs = (Input("temp_c", "°C"),)
            self._cells_by_temperature = CellsByTemperature(self.cell.params, params.soc_min, params.soc_max)
        self._lag = None
        if params.dead_time or params.settling_time:
            self._lag = DelayedLag(params.dead_time or 0.0, params.settling_time or 0.0)
        cell_kwh = self.cell.energy_wh() / 1000
        self.capacity_kwh = params.capacity_kwh or (params.series or 0) * (params.parallel or 0) * cell_kwh
        self._cell_count = self.capacity_kwh / cell_kwh
        self._cells_in_series: float = _DEFAULT_SERIES
        if params.series:
            self._cells_in_series = params.series
        elif params.parallel:
            self._cells_in_series = self._cell_count / params.parallel

    def on_network(self, network: Network, name: str) -> Self:
        """Return the battery, which keeps no reserve on a site that has no grid."""
        if network.has_grid == self._has_grid:
            return self
        battery = copy.copy(self)
        battery._has_grid = network.has_grid
        return battery

    def soc_floor(self, reserve: float | None = None, is_connected: bool = True) -> float:
        """Return the SOC at which discharge stops. The default `reserve` is the parameter `soc_reserve`."""
        if not (self._has_grid and is_connected):
            return self.params.soc_min
        return max(self.params.soc_min, self.params.soc_reserve if reserve is None else reserve)

    @cached_property
    def efficiencies(self) -> Efficiencies:
        """The efficiencies of the ideal model. By default they are the cell's, at half power and mid SOC."""
        return self._efficiencies_with(self.cell)

    def with_defaults(self, inputs: Mapping[str, Series], site: Site) -> Self:
        """Return the battery with the efficiencies of its cell at the run's mean temperature, if it has one."""
        if not self._cells_by_temperature:
            return self
        mean_temp_c = inputs["temp_c"].mean(site.window.start, site.window.end)
        charge, discharge = self._efficiencies_with(self._cells_by_temperature.at(mean_temp_c))
        return self.with_params(charge_efficiency=charge, discharge_efficiency=discharge)

    def _efficiencies_with(self, cell: Cell) -> Efficiencies:
        p = self.params
        ocv_v, total_ohm = cell.steady_state((p.soc_min + p.soc_max) / 2)

        def voltage_over_ocv(power_kw: float) -> float:
            cell_w = TYPICAL_LOAD * 1000 * power_kw / self._cell_count
            return (1 + math.sqrt(max(1 - 4 * total_ohm * cell_w / ocv_v**2, 0.0))) / 2

        return Efficiencies(
            charge=p.charge_efficiency or 1 / voltage_over_ocv(-p.max_charge_kw),
            discharge=p.discharge_efficiency or voltage_over_ocv(p.max_discharge_kw),
        )

    @property
    def port(self) -> Port:
        """Its connection to the network."""
        p = self.params
        rated_kw = max(p.max_charge_kw, p.max_discharge_kw)
        return Port("stores", rated_kw, {"variable_dc": 1}, p.converter, p.wire_ohm, standby_kw=p.standby_kw)

    @cached_property
    def grid_use(self) -> GridUse:
        """Whether it may charge from the grid, and whether it may discharge to it."""
        return GridUse(self.params.charge_from_grid, self.params.discharge_to_grid)

    def linear(self) -> Self:
        """Return the battery with the ideal model, and an instant response."""
        return self.with_params(model="ideal", dead_time=None, settling_time=None)

    def default_commands(self) -> dict[str, float]:
        """Return a zero setpoint, and auto-mode limits equal to the ratings."""
        p = self.params
        return super().default_commands() | {
            "charge_limit_kw": p.max_charge_kw,
            "discharge_limit_kw": p.max_discharge_kw,
            "soc_reserve": p.soc_reserve,
        }

    def auto_setpoint(
        self, state: object, target_kw: float, inputs: Columns, step: int, step_s: float
    ) -> float:
        """Return the balancing power, within the auto-mode limits."""
        return self.apply_auto_limits(target_kw, inputs, step)

    def apply_auto_limits(self, target_kw: float, inputs: Columns, step: int) -> float:
        """Return `target_kw` clipped to the commands `charge_limit_kw` and `discharge_limit_kw`."""
        charge_kw = inputs["charge_limit_kw"].item(step)
        discharge_kw = inputs["discharge_limit_kw"].item(step)
        if charge_kw < self.params.max_charge_kw * UNLIMITED_FRACTION:
            target_kw = max(target_kw, -charge_kw)
        if discharge_kw < self.params.max_discharge_kw * UNLIMITED_FRACTION:
            target_kw = min(target_kw, discharge_kw)
        return target_kw

    def initial_state(self) -> CellState | _LaggedState:
        """Return a relaxed cell at `soc_initial`, with no power requested so far."""
        cell = self.cell.at_rest(self.params.soc_initial)
        return _LaggedState(cell, AT_REST) if self._lag else cell

    def initial_signals(self) -> dict[str, float]:
        """Return the initial SOC and open-circuit voltage of the pack."""
        state = self.cell.at_rest(self.params.soc_initial)
        return {"soc": state.soc, "voltage_v": state.voltage_v * self._cells_in_series}

    def advance(self, state: Any, request_kw: float, inputs: Columns, step: int, step_s: float) -> StepResult:
        """Simulate one step, within the pack's power, SOC and voltage limits."""
        p = self.params
        power_kw = min(max(request_kw, -p.max_charge_kw), p.max_discharge_kw)
        cell = self.cell
        if self._cells_by_temperature:
            cell = self._cells_by_temperature.at(inputs["temp_c"].item(step))
        soc_min = p.soc_min
        if "soc_reserve" in inputs and (reserve := inputs["soc_reserve"].item(step)) > soc_min:
            soc_min = self.soc_floor(reserve, "connected" not in inputs or bool(inputs["connected"][step]))
            cell = cell.with_soc_min(soc_min)
        if not self._lag:
            return self._deliver(cell, state, power_kw, step_s, soc_min)
        response, mean_kw = self._lag.step(state.response, power_kw, step_s)
        result = self._deliver(cell, state.cell, mean_kw, step_s, soc_min)
        if result.power_kw != mean_kw:
            # Anti-windup: the lag goes on from what the cells could give.
            response = response._replace(power_kw=result.power_kw)
        return StepResult(_LaggedState(result.state, response), result.signals)

    def _deliver(
        self, cell: Cell, state: CellState, power_kw: float, step_s: float, soc_min: float
    ) -> StepResult:
        """Hold a power within the ratings for one step, as far as the SOC and voltage limits allow."""
        if self.params.model == "ideal":
            state, power_kw, loss_kw = self._step_ideal(state, power_kw, step_s / 3600, soc_min)
        else:
            pack_kw_per_cell_w = self._cell_count / 1000
            request_w = power_kw / pack_kw_per_cell_w
            state, delivered_w, loss_w = cell.step(state, request_w, step_s)
            if delivered_w != request_w:
                power_kw = delivered_w * pack_kw_per_cell_w
            loss_kw = loss_w * pack_kw_per_cell_w
        # Adding 0.0 turns -0.0 into 0.0.
        return StepResult(
            state, (power_kw + 0.0, state.soc, state.voltage_v * self._cells_in_series, loss_kw)
        )

    def _step_ideal(
        self, state: CellState, power_kw: float, step_h: float, soc_min: float
    ) -> tuple[CellState, float, float]:
        """Return the next state, the mean power delivered and the mean loss of the ideal model."""
        p = self.params
        efficiencies = self.efficiencies
        internal_per_kw = 1 / efficiencies.discharge if power_kw > 0 else efficiencies.charge
        unlimited_soc = state.soc - power_kw * internal_per_kw * step_h / self.capacity_kwh
        # An SOC that starts outside its limits may stay there, but move no further out.
        lower = min(soc_min, state.soc)
        upper = max(p.soc_max, state.soc)
        soc = min(max(unlimited_soc, lower), upper)
        if soc != unlimited_soc:
            power_kw = (state.soc - soc) * self.capacity_kwh / (internal_per_kw * step_h)
        return self.cell.at_rest(soc), power_kw, power_kw * (internal_per_kw - 1)

    def warnings(self, inputs: Mapping[str, Series], horizon_s: float) -> Iterator[tuple[str, str]]:
        """Warn of an unreachable `soc_final`, an initial SOC outside the limits, or an implausible C-rate."""
        p = self.params
        chargeable_kwh = p.max_charge_kw * self.efficiencies.charge * horizon_s / 3600
        reachable = p.soc_initial + chargeable_kwh / self.capacity_kwh
        if p.soc_final is not None and reachable < p.soc_final:
            yield (
                "soc_final",
                f"cannot be reached within the first horizon; full charge gets to {reachable:.2f}",
            )
        if not p.soc_min <= p.soc_initial <= p.soc_max:
            yield "soc_initial", "lies outside soc_min to soc_max; the battery will move no further out"
        if self.port.rated_kw > 10 * self.capacity_kwh:
            yield "max_discharge_kw", "would empty the pack in minutes. Powers are in kW, and capacity in kWh"

    def compute_kpis(self, columns: Columns, step_h: float) -> dict[str, float]:
        """Return the throughput, its wear cost, the cell losses and the change in stored energy."""
        throughput_kwh = float(np.abs(columns["power_kw"]).sum()) * step_h
        return {
            "throughput_kwh": throughput_kwh,
            "wear_cost": throughput_kwh * self.params.wear_cost_per_kwh,
            "storage_loss_kwh": float(columns["loss_kw"].sum()) * step_h,
            "stored_change_kwh": (float(columns["soc"][-1]) - self.params.soc_initial) * self.capacity_kwh,
        }
