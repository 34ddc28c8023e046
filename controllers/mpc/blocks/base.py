"""The base classes of the blocks, and the values that a block receives and returns."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Generic, NamedTuple, TypeVar

import pyomo.core as pyo

from controllers.mpc.heat_balance import PlannedValues
from controllers.mpc.model_builder import ModelBuilder
from plant_models.electrical.meter_band import MeterBand
from plant_models.network.path import MAIN_BUS
from plant_models.series import Array

DeviceT = TypeVar("DeviceT")

POWER_TOLERANCE_KW = 1e-6
"""A planned power below this counts as zero."""
MAX_SAVING_PER_SHORTFALL = 2.0
"""An upper bound on the kWh of electricity, with losses, that are saved by each kWh of unmet charging or heating."""
ParameterValues = list[tuple[Any, Any]]
"""Mutable Pyomo parameters, each with its value or its values over the steps."""


class PowerRange(NamedTuple):
    """Bounds on the power drawn from a bus, for all steps or for each. Supply is negative."""

    min_kw: Array | float
    max_kw: Array | float


class TerminalValue(NamedTuple):
    """The prices behind the terminal cost, which values the energy still stored at the end of the horizon.

    They are the horizon's mean prices of electricity or, for a heat sink, of the heat that it can produce.
    """

    import_price: float
    export_price: float
    use_import_price: bool
    """Whether stored energy is valued at the import price, as in `adjusted_cost`. Whole-run plans do so."""

    def per_kwh(self, charge_cost: float, discharge_saving: float) -> float:
        """Return the value of 1 kWh still stored at the end of the horizon.

        It is the midpoint of the cost of storing a surplus and the saving from discharging, capped at the saving.
        A plan therefore both stores a surplus and uses what is stored.
        """
        if self.use_import_price:
            return self.import_price
        return min((charge_cost + discharge_saving) / 2, discharge_saving)

    def per_kwh_of_heat(self) -> float:
        """Return `per_kwh` for a heat sink, whose prices already include the conversion to heat."""
        return self.per_kwh(self.export_price, self.import_price)


class BlockInputs(NamedTuple):
    """The data from which one block sets its parameters at a decision. Keys omit the device's name."""

    unix_s: float
    """The start of the first step."""
    signals: Mapping[str, float]
    """The device's measured state."""
    forecast: Mapping[str, Array]
    forecast_rmse: Mapping[str, float]
    """The recent root-mean-square error of those forecasts that were corrected."""
    terminal_value: TerminalValue
    is_uncertain: bool = False
    """Whether the site's forecasts are corrected ones, for whose errors a plan keeps margins."""
    import_limit_kw: float = math.inf
    """The grid's import limit in the first step."""
    past_errors: Mapping[str, Array] = MappingProxyType({})
    """The errors that the forecasts made over the horizon on earlier days, with a row per day."""


class AutoModeContext(NamedTuple):
    """The site-wide facts about one step of a plan that decide whether a device is handed over to auto mode."""

    meter_kw: float
    """The power through the meter that the device's auto mode regulates. Import is positive; balance is exactly 0."""
    import_headroom_kw: float
    """How much more than planned the devices can draw before the import limit is reached."""
    thermostat_reserve_kw: float
    """How much more than planned the thermostats could draw, if all were in auto mode."""
    thermostat_matches: Mapping[str, bool]
    """By heat sink: whether its thermostat would do what the plan does."""
    storage_active: bool
    """Whether the plan charges or discharges any battery behind that meter."""
    headroom_fraction: float
    """The unplanned generation that the site can absorb within its export limit, per kW of rated generation."""
    meter_band: MeterBand | None = None
    """Where a battery that the plan uses should hold the meter. None without a grid, and in a community."""
    meter_limits: MeterBand | None = None
    """The widest band that keeps the grid's limits and the planned peak demand."""
    back_off_fraction: float = 0.0
    """The further curtailment that keeps room in the batteries at the export limit, per kW of rated generation."""


class DeviceBlock(Generic[DeviceT]):
    """One device's variables, constraints and cost terms, and the translation of a plan into its commands.

    A block is linear and always feasible. Its variables are continuous: it states discrete choices through the
    builder's complementarity, unit commitment or `binaries`. A parameter that multiplies a variable in a constraint
    makes each solve slower than one in a bound or a cost.
    """

    stores_electricity = False
    """Whether the device is left out of the net load that `parameter_values` receives."""
    sizable_keys: tuple[str, ...] = ()
    """The device's parameters that a sizing may make decision variables; see `SizableBlock`."""
    proportional_keys: tuple[str, ...] = ()
    """Further parameters, which a sizing may scale in proportion to one of those."""

    def __init__(self, name: str, device: DeviceT, block: pyo.Block, builder: ModelBuilder) -> None:
        self.name = name
        self.device = device
        self.block = block
        self.builder = builder
        self.bus = builder.network.bus_by_device.get(name, MAIN_BUS)
        path = builder.network.paths.get(name)
        self.gain_out, self.gain_in = path.gains() if path else (1.0, 1.0)
        """The kW at the bus per kW that the device supplies, and per kW that it draws."""
        self.build()

    # Building the model, once

    def build(self) -> None:
        """Declare the block's parameters, variables and constraints, and add its terms to the builder."""

    def build_coupling(self) -> None:
        """Add the constraints that need every other device's terms, such as a heat balance."""

    def add_supply(self, flow: Any) -> None:
        """Feed a power at the device's terminals into its bus, less the losses on the way."""
        self.builder.add_injection(flow, self.gain_out, self.bus)

    def add_consumption(self, flow: Any) -> None:
        """Draw a power at the device's terminals from its bus, plus the losses on the way."""
        self.builder.add_injection(flow, -self.gain_in, self.bus)

    # Before each solve

    def observe(self, readings: Mapping[str, float]) -> None:
        """Learn how the device followed the last step, from the readings by full name. Only the MPC calls it."""

    def consumption_range(self, inputs: BlockInputs) -> PowerRange:
        """Return the minimum and maximum power that the device can draw from its bus."""
        return PowerRange(0.0, 0.0)

    def parameter_values(self, inputs: BlockInputs, net_load: PowerRange) -> ParameterValues:
        """Return the block's mutable parameters with their values.

        `net_load` is the total consumption range of the devices that store no electricity.
        """
        return []

    def restrict_sizes(self, corners: Sequence[DeviceT]) -> ParameterValues:
        """Restrict a sizing to a box of sizes, and return the parameter values that depend on the box.

        `corners` holds the device at each corner of the box, with the largest last.
        """
        self.device = corners[-1]
        return []

    # After each solve

    def commands(
        self, planned: PlannedValues, inputs: BlockInputs, step: int, context: AutoModeContext | None
    ) -> dict[str, float]:
        """Return the writes that carry out one step of the plan. Without a `context`, they never select auto mode."""
        return {}

    def missed_targets(self, planned: PlannedValues) -> Iterator[str]:
        """Yield a message for each of the device's targets that the plan cannot meet."""
        return iter(())

    def is_active_storage(self, planned: PlannedValues, step: int) -> bool:
        """Return whether the device is a battery that the plan charges or discharges in this step."""
        return False

    def headroom_kw(self, planned: PlannedValues, step: int) -> float:
        """Return how much more power than planned the device could absorb from its bus in auto mode."""
        return 0.0

    def thermostat_reserve_kw(self, planned: PlannedValues, step: int) -> float:
        """Return how much more power than planned the device's thermostat could draw from its bus."""
        return 0.0

    def thermostat_matches_plan(self, planned: PlannedValues, inputs: BlockInputs, step: int) -> bool | None:
        """Return whether the device's thermostat would do what the plan does, or None if it has no thermostat."""
        return None


class _SizeCoefficient(NamedTuple):
    parameter: Any
    best: Callable[[list[float]], float]
    evaluate: Callable[[Any], float]


class SizableBlock(DeviceBlock[DeviceT]):
    """A block whose `sizable_keys` can be decision variables in a sizing. Under the MPC they are constants.

    In a sizing, `device` has the largest allowed size, and a variable in [0, 1] scales it down.
    """

    def __init__(self, name: str, device: DeviceT, block: pyo.Block, builder: ModelBuilder) -> None:
        self._size_coefficients: list[_SizeCoefficient] = []
        super().__init__(name, device, block, builder)

    def size_variable(self, key: str) -> Any:
        """Return the variable that scales this parameter of the device, or None if it is not being sized."""
        return self.builder.size_variable(self.name, key)

    def size_coefficient(
        self, evaluate: Callable[[DeviceT], float], best: Callable[[list[float]], float]
    ) -> Any:
        """Return a coefficient that depends on the device's size, but not in proportion to it.

        Outside a sizing it is `evaluate(device)`. In a sizing it is a parameter, set to the most favourable value
        (`best` is `min` or `max`) over the current box of sizes. That makes the model a relaxation: no design in
        the box costs less than its optimum.
        """
        if all(self.size_variable(key) is None for key in self.sizable_keys):
            return evaluate(self.device)
        parameter = self.builder.scalar_param()
        self.block.add_component(f"size_coefficient_{len(self._size_coefficients)}", parameter)
        self._size_coefficients.append(_SizeCoefficient(parameter, best, evaluate))
        return parameter

    def add_size_limit(self, name: str, flow: Any, limit: Any) -> None:
        """Add the constraint `flow[t] ≤ limit`, for a limit that contains a size variable and so is no bound."""
        self.block.add_component(name, pyo.Constraint(self.builder.steps, rule=lambda _, t: flow[t] <= limit))

    def restrict_sizes(self, corners: Sequence[DeviceT]) -> ParameterValues:
        """Restrict a sizing to a box of sizes, and return the value of each `size_coefficient` for that box."""
        values = super().restrict_sizes(corners)
        for parameter, best, evaluate in self._size_coefficients:
            values.append((parameter, best([evaluate(corner) for corner in corners])))
        return values
