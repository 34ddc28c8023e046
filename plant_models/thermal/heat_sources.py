"""Heat sources that deliver their setpoint directly: an electric heater, a heat exchanger and district heat."""

from typing import Annotated

from plant_models.device import Columns, ControllableParams
from plant_models.heat import (
    EMITTER_OUTPUT,
    EmitterParams,
    HeatRequest,
    HeatSource,
    HydronicSourceParams,
    Row,
)
from plant_models.network.path import Port
from plant_models.schema.params import NonNegative
from plant_models.schema.profiles import PRICE, Profile
from plant_models.schema.signals import MODE, Input, Kpi, Signal
from plant_models.series import Array


class HeaterParams(EmitterParams, ControllableParams):
    """Resistive heating. In auto mode it holds `comfort_min_c` or a store's `soc_min`, or meets a demand."""

    heats: str
    """Name of the building, heat store or heat demand that the heater heats."""
    max_power_kw: NonNegative
    """Rated electric power of the heater."""


class Heater(HeatSource[HeaterParams]):
    """An electric heater with a modulating thermostat. All its power becomes heat."""

    kind = "heater"
    Params = HeaterParams
    has_energy_cost = True
    signals = (
        Signal("power_kw", "kW", 0, "Power drawn"),
        EMITTER_OUTPUT,
        Signal("setpoint_kw", "kW", 50, "Power setpoint", "command"),
        MODE,
    )

    @property
    def rated_kw(self) -> float:
        """The rated electric power."""
        return self.params.max_power_kw

    @property
    def port(self) -> Port:
        """Its connection to the network."""
        p = self.params
        return Port("consumes", p.max_power_kw, {"any": 1}, p.converter, p.wire_ohm)

    def supply(self, drive_kw: float, request: HeatRequest, inputs: Row) -> dict[str, float]:
        """Return the power drawn and the heat delivered, which are equal."""
        power_kw = max(0.0, min(drive_kw, request.max_kw))
        return {"power_kw": power_kw, "heat_kw": power_kw}


class HeatExchangerParams(HydronicSourceParams):
    """Transfers a store's heat to a building or another store. In auto mode it keeps that at its minimum."""

    store: str
    """Name of the heat store that the exchanger draws from. Several heat exchangers may share one."""
    max_heat_kw: NonNegative
    """Rated heat output of the heat exchanger."""


class HeatExchanger(HeatSource[HeatExchangerParams]):
    """Radiators, a floor or a coil, which transfer heat from a store to a sink with no loss.

    Left out: the pump's electricity, and the fall in output as the store cools.
    """

    kind = "heat_exchanger"
    Params = HeatExchangerParams
    signals = (
        Signal("heat_kw", "kW", 0, "Heat transferred"),
        EMITTER_OUTPUT,
        Signal("setpoint_kw", "kW", 50, "Heat setpoint", "command"),
        MODE,
    )

    @property
    def rated_kw(self) -> float:
        """The rated heat output."""
        return self.params.max_heat_kw


class DistrictHeatParams(HydronicSourceParams):
    """Purchased district heat. In auto mode it keeps what it heats at its minimum temperature or SOC."""

    max_heat_kw: NonNegative
    """Rated heat output of the substation."""
    price: Annotated[Profile, PRICE]
    """Price per kWh of heat, which is in the bill."""


class DistrictHeat(HeatSource[DistrictHeatParams]):
    """A district heating substation, whose heat has a separate tariff.

    Left out: fixed and capacity charges, and the temperatures of the network.
    """

    kind = "district_heat"
    Params = DistrictHeatParams
    has_energy_cost = True
    signals = (
        Signal("heat_kw", "kW", 0, "Heat delivered"),
        Signal("price", "per kWh", 2, "Price of heat", "input"),
        EMITTER_OUTPUT,
        Signal("setpoint_kw", "kW", 50, "Heat setpoint", "command"),
        MODE,
    )
    inputs = (Input("price", "per kWh", "market"),)
    kpis = (
        Kpi("district_heat_kwh", "District heat bought"),
        Kpi("district_heat_cost", "Paid for district heat", "bill"),
    )

    @property
    def rated_kw(self) -> float:
        """The rated heat output."""
        return self.params.max_heat_kw

    def heat_price(self, electricity_price: float, inputs: Row, temp_c: float) -> float:
        """Return the district heat tariff."""
        return inputs["price"]

    def cost_rates(self, columns: Columns, step_h: float) -> dict[str, Array]:
        """Return the cost of the heat delivered."""
        return {"district_heat_cost": columns["heat_kw"] * columns["price"]}

    def compute_kpis(self, columns: Columns, step_h: float) -> dict[str, float]:
        """Return the heat purchased."""
        return {"district_heat_kwh": float(columns["heat_kw"].sum()) * step_h}
