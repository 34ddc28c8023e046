"""A building whose physics is an FMU or an external mosaik simulator, and which our heat sources heat."""

import math
from collections.abc import Mapping
from typing import Self

from plant_models.device import Columns
from plant_models.heat import HeatRequest, HeatSink, Row, SinkHistory, State
from plant_models.schema.signals import GHI, OUTDOOR_TEMP, Input, Signal
from plant_models.series import Array, Series
from plant_models.simulator import ExternalDevice, SimulatorParams
from plant_models.site import Site
from plant_models.thermal.building import RADIATOR_WATER_C, discomfort_kpis
from plant_models.thermal.thermostat import OnOffLoop, PiLoop, Thermostat

_COMFORT_BAND = (
    Signal("comfort_min_c", "°C", 46, "Lower edge of the comfort band", "input"),
    Signal("comfort_max_c", "°C", 48, "Upper edge of the comfort band", "input"),
)
_DEFAULT_PENALTY_KWH_PER_KH = 10.0
"""The default discomfort penalty is this much energy at the highest price, since the heat capacity is unknown."""


class ExternalBuilding(ExternalDevice, HeatSink[SimulatorParams]):
    """A device of type `simulator` or `fmu` with `role = "building"`.

    In each step its thermostat samples the air temperature with which the previous step ended, the sources deliver
    their heat, and the external model then advances with that heat held constant.
    """

    kind = "external_building"
    can_be_cooled = True
    has_comfort_band = True

    def __init__(self, params: SimulatorParams) -> None:
        super().__init__(params)
        self.signals += _COMFORT_BAND
        weather = [each for each in (OUTDOOR_TEMP, GHI) if each.name in params.signals]
        self.inputs = (*weather, *(Input(signal.name, "°C") for signal in _COMFORT_BAND))

    @property
    def has_ideal_thermostat(self) -> bool:
        """False, since an ideal thermostat needs the building's equations."""
        return False

    @property
    def nominal_temp_c(self) -> float:
        """The supply temperature of its radiators."""
        return RADIATOR_WATER_C

    def create_thermostat(self, step_s: float) -> Thermostat:
        """Return a new thermostat for one run."""
        p = self.params
        if p.thermostat == "pi":
            assert p.thermostat_gain_kw_per_k and p.thermostat_integral_time
            heating = PiLoop(p.thermostat_gain_kw_per_k, p.thermostat_integral_time, step_s)
            cooling = PiLoop(p.thermostat_gain_kw_per_k, p.thermostat_integral_time, step_s)
            return Thermostat(heating, cooling)
        assert p.thermostat_hysteresis_k is not None
        return Thermostat(OnOffLoop(p.thermostat_hysteresis_k), OnOffLoop(p.thermostat_hysteresis_k))

    def heat_request(self, state: State, inputs: Row, step_s: float) -> HeatRequest:
        """Return no call for heat or for cooling. Only its thermostat makes one."""
        return HeatRequest(-math.inf, math.inf, math.inf, RADIATOR_WATER_C)

    def step(self, state: State, heat_kw: float, inputs: Row, step_s: float) -> State:
        """Return the state unchanged, since the external model advances it."""
        return state

    def compute_signals(self, history: SinkHistory, inputs: Columns, step_s: float) -> dict[str, Array]:
        """Return the heat that it received."""
        return {"heat_kw": history.received_kw}

    def build_inputs(self, profiles: dict[str, Series], site: Site) -> dict[str, Series]:
        """Add the weather that its `signals` name."""
        series = dict(profiles)
        if OUTDOOR_TEMP in self.inputs:
            series[OUTDOOR_TEMP.name] = site.outdoor_temp_c()
        if GHI in self.inputs:
            series[GHI.name] = site.ghi()
        return series

    def with_defaults(self, inputs: Mapping[str, Series], site: Site) -> Self:
        """Return the building with its default discomfort penalty filled in."""
        if self.params.discomfort_cost_per_kh is not None:
            return self
        penalty = _DEFAULT_PENALTY_KWH_PER_KH * site.max_abs_price()
        return self.with_params(discomfort_cost_per_kh=float(f"{penalty:.3g}"))

    def compute_kpis(self, columns: Columns, step_h: float) -> dict[str, float]:
        """Return the discomfort and its cost."""
        return discomfort_kpis(columns, step_h, self.params.discomfort_cost_per_kh or 0.0)
