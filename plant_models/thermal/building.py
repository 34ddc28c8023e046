"""A building as an RC model with two thermal nodes: the room air and the fabric's mass.

The circuit of equations 4.2 and 4.3 in Doroudchi, *Sustainable Energy-efficient Microgrid* (2018):

    C_air·T_air'   = H_ao·(T_out − T_air) + H_am·(T_mass − T_air) + H_g·(T_ground − T_air)
                     + H_v·(T_supply − T_air) + Σ H_n·(T_neighbour − T_air) + heat + gains + aperture·GHI
    C_mass·T_mass' = H_am·(T_air − T_mass) + H_mo·(T_out − T_mass)

Its state-space form is discretised exactly under a zero-order hold, so it is stable at any step. `rc_network.py`
adds the neighbours that are buildings themselves. Left out: humidity, wind, and people who open windows.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from importlib.util import find_spec
from statistics import fmean
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from plant_models.device import Columns, DeviceParams, DeviceProfile
from plant_models.heat import HeatRequest, HeatSink, Row, SinkHistory, State, StateSpace
from plant_models.schema.params import Celsius, Duration, NonNegative, Params, Positive
from plant_models.schema.profiles import TEMPERATURE, Profile, Quantity
from plant_models.schema.signals import GHI, OUTDOOR_TEMP, Input, Kpi, Signal
from plant_models.schema.spelling import nearest_or_all
from plant_models.series import Array, Series
from plant_models.site import MissingSiteInput, Site
from plant_models.thermal.comfort import INSTALL_HINT, Comfort, ComfortParams
from plant_models.thermal.thermostat import OnOffLoop, PiLoop, Thermostat

_Matrix = list[list[float]]

RADIATOR_WATER_C = 35.0
_MIN_LOOP_DELAY_S = 900.0
"""A PI thermostat is tuned for at least this delay, so that it is the same at every shorter plant step."""
_COMFORT_SIGNALS = (
    Signal("pmv", "", 10, "With `comfort`: predicted mean vote, from −3 (cold) to 3 (hot)", "state"),
    Signal("ppd", "%", 12, "With `comfort`: predicted percentage of people dissatisfied", "state"),
)


def neighbour_input(index: int) -> str:
    """Return the name of the input that is the temperature of a neighbour, by its position in `neighbours`."""
    return f"neighbour_{index + 1}_temp_c"


def discomfort_kpis(columns: Columns, step_h: float, cost_per_kh: float) -> dict[str, float]:
    """Return the kelvin-hours for which a building's air lay outside its comfort band, and their cost."""
    air = columns["air_temp_c"]
    violation_k = np.maximum(np.maximum(columns["comfort_min_c"] - air, air - columns["comfort_max_c"]), 0)
    discomfort_kh = float(violation_k[violation_k > 1e-9].sum()) * step_h
    return {"discomfort_kh": discomfort_kh, "discomfort_cost": discomfort_kh * cost_per_kh}


class Neighbour(Params):
    """A zone that exchanges heat with a building's air: another building, or a space of known temperature."""

    building: str | None = None
    """Name of the other building. Heat flows both ways, so either of the two may list the wall."""
    temp_c: Annotated[Profile | None, TEMPERATURE] = None
    """Temperature of a space that is not simulated, such as a cellar, in place of `building`."""
    h_w_per_k: NonNegative
    """Conductance between the building's air and the neighbour."""

    @model_validator(mode="after")
    def _check_one_kind(self) -> Self:
        if (self.building is None) == (self.temp_c is None):
            raise ValueError("give either building or temp_c, and not both")
        return self


class BuildingParams(DeviceParams):
    """An RC model with two thermal nodes. Heating, gains, sun, ground and ventilation all act on the air."""

    c_air_kwh_per_k: Positive
    """Heat capacity of the air and furniture."""
    c_mass_kwh_per_k: Positive
    """Heat capacity of the building fabric."""
    h_air_outdoor_w_per_k: NonNegative
    """Conductance between the air and outdoors, through windows and infiltration."""
    h_air_mass_w_per_k: NonNegative
    """Conductance between the air and the fabric."""
    h_mass_outdoor_w_per_k: NonNegative
    """Conductance between the fabric and outdoors."""
    h_air_ground_w_per_k: NonNegative = 0.0
    """Conductance between the air and the ground."""
    h_ventilation_w_per_k: NonNegative = 0.0
    """Heat capacity rate of the ventilation supply air."""
    neighbours: list[Neighbour] = []
    """Adjoining zones, each with its conductance to the air."""
    solar_aperture_m2: NonNegative = 0.0
    """Effective solar aperture. The solar gain is this area times the global horizontal irradiance."""
    internal_gain_kw: Annotated[Profile, Quantity("kW", (-200, 200))] = 0.0
    """Internal heat gain from people and appliances."""
    ground_temp_c: Annotated[Profile, TEMPERATURE] = 8.0
    """Temperature of the ground under the building."""
    supply_air_temp_c: Annotated[Profile | None, TEMPERATURE] = None
    """Temperature of the ventilation supply air. Default: the outdoor temperature."""
    air_temp_initial_c: Celsius = 21.0
    """Air temperature at the start of the run."""
    mass_temp_initial_c: Celsius | None = None
    """Fabric temperature at the start of the run. Default: the initial air temperature."""
    comfort_min_c: Annotated[Profile, TEMPERATURE] = 20.0
    """Lower edge of the comfort band, which a heater holds in auto mode."""
    comfort_max_c: Annotated[Profile, TEMPERATURE] = 25.0
    """Upper edge of the comfort band."""
    thermostat: Literal["ideal", "pi", "on-off"] = "ideal"
    """The control loop of auto mode. `"ideal"` knows the whole model; the others know only the air sensor."""
    thermostat_gain_kw_per_k: Positive | None = None
    """Proportional gain of the `"pi"` thermostat, in heat. Default: tuned to the building and its emitters."""
    thermostat_integral_time: Duration | None = None
    """Integral time of the `"pi"` thermostat. Default: tuned to the building's emitters."""
    thermostat_hysteresis_k: NonNegative = 1.0
    """Distance between the switching points of the `"on-off"` thermostat, which is centred on its setpoint."""
    discomfort_cost_per_kh: NonNegative | None = None
    """Penalty per kelvin-hour outside the band; not in the bill. Default: high enough that comfort comes first."""
    comfort: ComfortParams | None = None
    """Occupant data, which add PMV and PPD to the signals and KPIs. An empty table takes the defaults."""


class Building(HeatSink[BuildingParams]):
    """A single-zone building. Its state is the (air, mass) temperature in °C."""

    kind = "building"
    Params = BuildingParams
    signals: tuple[Signal, ...] = (
        Signal("air_temp_c", "°C", 0, "Room air temperature", "state"),
        Signal("mass_temp_c", "°C", 2, "Temperature of the fabric", "state"),
        Signal("outdoor_temp_c", "°C", 4, "Outdoor air temperature"),
        Signal("comfort_min_c", "°C", 6, "Lower edge of the comfort band", "input"),
        Signal("comfort_max_c", "°C", 8, "Upper edge of the comfort band", "input"),
        *_COMFORT_SIGNALS,
    )
    inputs: tuple[Input, ...] = (
        OUTDOOR_TEMP,
        GHI,
        Input("internal_gain_kw", "kW", "use"),
        Input("ground_temp_c", "°C"),
        Input("supply_air_temp_c", "°C"),
        Input("comfort_min_c", "°C"),
        Input("comfort_max_c", "°C"),
    )
    kpis: tuple[Kpi, ...] = (
        Kpi("mean_pmv", "Predicted mean vote, as a mean over time and buildings", combine=fmean),
        Kpi(
            "mean_ppd",
            "Predicted percentage dissatisfied (PPD), as a mean over time and buildings",
            combine=fmean,
        ),
        Kpi("worst_ppd", "The highest predicted percentage dissatisfied", combine=max),
        Kpi("ppd_cost", "Penalty on PPD above 5 %", "penalty"),
    )
    can_be_cooled = True
    accepts_emitters = True
    has_comfort_band = True

    def __init__(self, params: BuildingParams) -> None:
        super().__init__(params)
        self._state_spaces: dict[float, StateSpace[_Matrix]] = {}
        self.comfort = Comfort(params.comfort) if params.comfort else None
        if not self.comfort:
            self.signals = tuple(signal for signal in self.signals if signal not in _COMFORT_SIGNALS)
            self.kpis = ()
        self.adjoining = {n.building: n.h_w_per_k for n in params.neighbours if n.building is not None}
        """The conductance in W/K to each building that it lists as a neighbour."""
        self._boundaries = {
            neighbour_input(index): index
            for index, neighbour in enumerate(params.neighbours)
            if neighbour.building is None
        }
        """By input: the position in `neighbours` of the neighbour whose temperature it is."""
        self.inputs += tuple(Input(name, "°C") for name in self._boundaries)

    @property
    def has_ideal_thermostat(self) -> bool:
        """Whether its thermostat is the ideal one."""
        return self.params.thermostat == "ideal"

    def create_thermostat(self, step_s: float, emitter_time_constant_s: float) -> Thermostat | None:
        """Return a new thermostat for one run, or None if it is ideal.

        By default a PI thermostat is tuned as at commissioning, from the air's step response over the loop's delay.
        """
        p = self.params
        if p.thermostat == "ideal":
            return None
        if p.thermostat == "on-off":
            return Thermostat(OnOffLoop(p.thermostat_hysteresis_k), OnOffLoop(p.thermostat_hysteresis_k))
        delay_s = max(step_s, _MIN_LOOP_DELAY_S) + emitter_time_constant_s
        gain_kw_per_k = p.thermostat_gain_kw_per_k or 0.8 / self.discretise(delay_s).B[0][0]
        integral_time_s = p.thermostat_integral_time or 2.5 * delay_s
        heating = PiLoop(gain_kw_per_k, integral_time_s, step_s)
        cooling = PiLoop(gain_kw_per_k, integral_time_s, step_s)
        return Thermostat(heating, cooling)

    @property
    def nominal_temp_c(self) -> float:
        """The supply temperature of its radiators."""
        return RADIATOR_WATER_C

    @cached_property
    def _air_conductance_kw_per_k(self) -> float:
        p = self.params
        to_outside = p.h_air_outdoor_w_per_k + p.h_air_ground_w_per_k + p.h_ventilation_w_per_k
        to_outside += sum(p.neighbours[index].h_w_per_k for index in self._boundaries.values())
        return (to_outside + p.h_air_mass_w_per_k) / 1000

    def conductance_kw_per_k(self) -> Array:
        """Return the heat flow into (air, mass) per kelvin of each. It leaves out the adjoining buildings."""
        h_air_mass = self.params.h_air_mass_w_per_k / 1000
        h_mass_outdoor = self.params.h_mass_outdoor_w_per_k / 1000
        return np.array(
            [[-self._air_conductance_kw_per_k, h_air_mass], [h_air_mass, -h_air_mass - h_mass_outdoor]]
        )

    def discretise(self, step_s: float) -> StateSpace[_Matrix]:
        """Return the RC model's discrete-time state-space form, which is exact under a zero-order hold.

            x[k+1] = A x[k] + B u[k]

        x is the (air, mass) temperature in °C, u is the forcing on each node in kW, and B is in K/kW.
        """
        if step_s not in self._state_spaces:
            from scipy.linalg import expm

            p = self.params
            into_air, into_mass = self.conductance_kw_per_k()
            # Augmented with u as two more states, so that one exponential gives A and B even with no heat loss.
            augmented = np.zeros((4, 4))
            augmented[0] = np.array([*into_air, 1, 0]) / p.c_air_kwh_per_k
            augmented[1] = np.array([*into_mass, 0, 1]) / p.c_mass_kwh_per_k
            transition = expm(augmented * step_s / 3600)
            self._state_spaces[step_s] = StateSpace(transition[:2, :2].tolist(), transition[:2, 2:].tolist())
        return self._state_spaces[step_s]

    def forcing_kw(self, inputs: Mapping[str, Any]) -> tuple[Any, Any]:
        """Return u without heating: the heat flow into the air and into the mass if both were at 0 °C.

        The inputs may be numbers or arrays.
        """
        p = self.params
        outdoor = inputs["outdoor_temp_c"]
        air_w = (
            p.h_air_outdoor_w_per_k * outdoor
            + p.h_air_ground_w_per_k * inputs["ground_temp_c"]
            + p.h_ventilation_w_per_k * inputs.get("supply_air_temp_c", outdoor)
            + p.solar_aperture_m2 * inputs.get("ghi_w_per_m2", 0.0)
        )
        for name, index in self._boundaries.items():
            air_w = air_w + p.neighbours[index].h_w_per_k * inputs[name]
        return air_w / 1000 + inputs["internal_gain_kw"], p.h_mass_outdoor_w_per_k * outdoor / 1000

    def step(self, state: State, heat_kw: float, inputs: Row, step_s: float) -> State:
        """Return the air and mass temperatures at the end of the step."""
        (a_air, a_mass), (b_air, b_mass) = self.discretise(step_s)
        air_c, mass_c = state
        air_kw, mass_kw = self.forcing_kw(inputs)
        air_kw += heat_kw
        return (
            a_air[0] * air_c + a_air[1] * mass_c + b_air[0] * air_kw + b_air[1] * mass_kw,
            a_mass[0] * air_c + a_mass[1] * mass_c + b_mass[0] * air_kw + b_mass[1] * mass_kw,
        )

    def heat_request(self, state: State, inputs: Row, step_s: float) -> HeatRequest:
        """Return the heat that brings the air to each edge of the comfort band by the end of the step."""
        free_floating_c, _ = self.step(state, 0.0, inputs, step_s)
        k_per_kw = self.discretise(step_s).B[0][0]
        min_c = inputs["comfort_min_c"]
        max_c = max(inputs["comfort_max_c"], min_c)
        demand_kw = (min_c - free_floating_c) / k_per_kw
        comfort_max_kw = (max_c - free_floating_c) / k_per_kw
        return HeatRequest(demand_kw, comfort_max_kw, np.inf, RADIATOR_WATER_C)

    def compute_signals(self, history: SinkHistory, inputs: Columns, step_s: float) -> dict[str, Array]:
        """Return the temperatures and, with `comfort`, PMV and PPD."""
        air_c, mass_c = history.end_states
        signals = {"air_temp_c": air_c, "mass_temp_c": mass_c}
        if self.comfort:
            signals["pmv"], signals["ppd"] = self.comfort.pmv_ppd(air_c, mass_c)
        return signals

    def linear(self) -> Self:
        """Return the building with the linear comfort model."""
        comfort = self.params.comfort
        if comfort is None:
            return self
        return self.with_params(comfort=comfort.model_copy(update={"model": "linear"}))

    def profiles(self) -> Iterator[DeviceProfile]:
        """Yield its own profiles, and the temperature of each neighbour that is not a building."""
        yield from super().profiles()
        for name, index in self._boundaries.items():
            profile = self.params.neighbours[index].temp_c
            if profile is not None:
                yield DeviceProfile(name, ("neighbours", index, "temp_c"), profile, TEMPERATURE)

    def build_inputs(self, profiles: dict[str, Series], site: Site) -> dict[str, Series]:
        """Add the outdoor temperature and, with a solar aperture, the irradiance."""
        if self.comfort and not find_spec("pythermalcomfort"):
            raise MissingSiteInput(f"its comfort table {INSTALL_HINT}")
        sun = {GHI.name: site.ghi()} if self.params.solar_aperture_m2 else {}
        return profiles | sun | {OUTDOOR_TEMP.name: site.outdoor_temp_c()}

    def with_defaults(self, inputs: Mapping[str, Series], site: Site) -> Self:
        """Return the building with its default discomfort penalty filled in."""
        if self.params.discomfort_cost_per_kh is not None:
            return self
        # Twice what a quarter of an hour spent one kelvin colder can save, at the highest price.
        kwh_per_kh = self._air_conductance_kw_per_k + self.params.c_air_kwh_per_k / 0.25
        return self.with_params(discomfort_cost_per_kh=float(f"{2 * kwh_per_kh * site.max_abs_price():.3g}"))

    def validate(self, devices: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
        """Check that a constant comfort band is not inverted, and that its neighbours are other buildings."""
        yield from (("neighbours", message) for message in self._neighbour_errors(devices))
        low = self.params.comfort_min_c
        high = self.params.comfort_max_c
        if isinstance(low, float) and isinstance(high, float) and low > high:
            yield "comfort_min_c", f"is above comfort_max_c ({high:g}). Lower the one or raise the other"

    def _neighbour_errors(self, devices: Mapping[str, Any]) -> Iterator[str]:
        own_name = next((name for name, device in devices.items() if device is self), "")
        candidates = [
            name
            for name, device in devices.items()
            if name != own_name and (device is None or isinstance(device, Building))
        ]
        listed = [neighbour.building for neighbour in self.params.neighbours]
        for name, h_w_per_k in self.adjoining.items():
            if name not in candidates:
                yield f'"{name}" names no other building.{nearest_or_all(name, candidates)}'
            elif listed.count(name) > 1:
                yield f'lists "{name}" twice. List it once, with the sum of the conductances'
            elif devices[name] and devices[name].adjoining.get(own_name, h_w_per_k) != h_w_per_k:
                yield (
                    f'gives {h_w_per_k:g} W/K to "{name}", which gives {devices[name].adjoining[own_name]:g} W/K '
                    "for the same wall. Make them equal, or list the wall in one building only"
                )

    def warnings(self, inputs: Mapping[str, Series], horizon_s: float) -> Iterator[tuple[str, str]]:
        """Warn of a comfort band that is inverted at some time."""
        low = inputs["comfort_min_c"]
        band_width = inputs["comfort_max_c"] + low.with_values(-low.values)
        if (band_width.values < 0).any():
            yield "comfort_min_c", "is at times above comfort_max_c, so no temperature is comfortable then"

    def initial_signals(self) -> dict[str, float]:
        """Return the initial air and mass temperatures."""
        air = self.params.air_temp_initial_c
        mass = self.params.mass_temp_initial_c
        return {"air_temp_c": air, "mass_temp_c": air if mass is None else mass}

    def compute_kpis(self, columns: Columns, step_h: float) -> dict[str, float]:
        """Return the discomfort, its cost, the change of heat in the mass, and any PMV and PPD figures."""
        mass_rise_k = float(columns["mass_temp_c"][-1]) - self.initial_signals()["mass_temp_c"]
        kpis = discomfort_kpis(columns, step_h, self.params.discomfort_cost_per_kh or 0.0)
        kpis["stored_heat_change_kwh"] = mass_rise_k * self.params.c_mass_kwh_per_k
        if self.comfort:
            kpis |= self.comfort.compute_kpis(columns, step_h)
        return kpis
