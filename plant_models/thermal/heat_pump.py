"""A modulating heat pump, with the ground or the outdoor air as its source.

Its COP follows the lift from source to supply temperature, along the regressions in Staffell, Brett, Brandon and
Hawkes, *A review of domestic heat pumps* (2012), scaled to pass through the datasheet's point. With
`cop_points` it is interpolated instead (`cop_table.py`). In cooling, the heat removed per kW is that COP less 1.
Left out: defrosting, part-load efficiency, the losses of a start, and the ground's depletion.
"""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from plant_models.device import SETPOINT_TOLERANCE, Columns, ControllableParams
from plant_models.heat import EMITTER_OUTPUT, Devices, EmitterParams, HeatRequest, HeatSink, HeatSource, Row
from plant_models.network.path import Port
from plant_models.schema.params import Celsius, Duration, NonNegative
from plant_models.schema.profiles import TEMPERATURE, Profile, Quantity
from plant_models.schema.signals import AUTO, MODE, OUTDOOR_TEMP, Input, Kpi, Signal
from plant_models.series import Series
from plant_models.site import Site
from plant_models.thermal.cop_table import CopPoint, CopTable


class _Regression(NamedTuple):
    """COP as a quadratic in the temperature lift."""

    coefficients: tuple[float, float, float]
    min_lift_k: float
    rated_lift_k: float

    def cop(self, lift_k: float) -> float:
        """Return the COP at a temperature lift, before it is scaled to the datasheet."""
        # It was fitted up to 60 K, and keeps falling until past 90 K.
        lift_k = min(max(lift_k, self.min_lift_k), 90.0)
        constant, linear, quadratic = self.coefficients
        return constant + lift_k * (linear + lift_k * quadratic)


_REGRESSIONS = {
    "air": _Regression((6.81, -0.121, 0.000630), 15.0, 28.0),
    "ground": _Regression((8.77, -0.150, 0.000734), 20.0, 35.0),
}
_BRINE_C = 2.0
_MIN_COOLING_COP = 0.5
_MAX_SINKS = 8
_FIRST_SINK_HEAT_OFFSET = 10
_FIRST_SINK_SETPOINT_OFFSET = 56
POWER_TOLERANCE_KW = 1e-6


def _source_temp_c(inputs: Row) -> float:
    return inputs["source_temp_c" if "source_temp_c" in inputs else OUTDOOR_TEMP.name]


def _check_sink_names(heats: Any) -> Any:
    names = heats if isinstance(heats, list) else [heats]
    if not 1 <= len(names) <= _MAX_SINKS or not all(isinstance(name, str) for name in names):
        raise ValueError(f'give a name in quotes, or a list of 1 to {_MAX_SINKS}, as in ["tank", "building"]')
    if len(set(names)) < len(names):
        raise ValueError("names a device twice; keep one")
    return heats


class HeatPumpParams(EmitterParams, ControllableParams):
    """A heat pump. In auto mode it keeps what it heats at its minimum and, if it can cool, below its maximum."""

    heats: Annotated[str | list[str], BeforeValidator(_check_sink_names)]
    """Name of the building, heat store or heat demand that it heats, or a list of them in order of priority."""
    source: Literal["air", "ground"]
    """Heat source of the heat pump: the outdoor air or the ground."""
    max_power_kw: NonNegative
    """Rated electric power of the heat pump, not its heat output."""
    min_power_kw: NonNegative = 0.0
    """Minimum electric power while the heat pump runs. A lower setpoint turns it off."""
    min_on_time: Duration | None = None
    """Time for which the heat pump runs once started, rounded up to whole plant steps. Default: it can stop at once."""
    rated_cop: Annotated[float, Field(ge=1, le=8)] = 4.5
    """COP with water at 35 °C, and air at 7 °C or brine at 0 °C: a datasheet's A7/W35 or B0/W35."""
    cop_points: Annotated[list[CopPoint], Field(min_length=1)] | None = None
    """COPs from a datasheet, which are interpolated in place of the curve through `rated_cop`."""
    source_temp_c: Annotated[Profile | None, TEMPERATURE] = None
    """Source temperature. Default: the outdoor temperature for air, and 2 °C for the ground's brine."""
    supply_temp_c: Annotated[Profile | None, Quantity("°C", (15, 95))] = None
    """Supply temperature. Default: 35 °C for a building, a store's temperature, or a demand's `supply_temp_c`."""
    can_cool: bool = False
    """Whether the heat pump can also cool a building."""
    cooling_temp_c: Celsius = 12.0
    """Supply temperature in cooling mode."""

    @field_validator("cop_points")
    @classmethod
    def _check_distinct_points(cls, points: list[CopPoint] | None) -> list[CopPoint] | None:
        seen = set()
        for point in points or ():
            if (point.source_c, point.supply_c) in seen:
                raise ValueError(
                    f"has two points at source_c = {point.source_c:g} and supply_c = {point.supply_c:g}; keep one"
                )
            seen.add((point.source_c, point.supply_c))
        return points

    @model_validator(mode="after")
    def _check_power_range(self) -> Self:
        if self.min_power_kw > self.max_power_kw:
            raise ValueError(f"min_power_kw is above max_power_kw ({self.max_power_kw:g}). Lower it")
        return self


class HeatPump(HeatSource[HeatPumpParams]):
    """A heat pump whose COP depends on the temperature lift. Its drive power is negative in cooling."""

    kind = "heat_pump"
    Params = HeatPumpParams
    has_energy_cost = True
    signals: tuple[Signal, ...] = (
        Signal("power_kw", "kW", 0, "Power drawn"),
        Signal("heat_kw", "kW", 2, "Heat delivered; negative in cooling"),
        Signal("cop", "", 4, "Heat moved per kW drawn; when off, the COP for heating"),
        EMITTER_OUTPUT,
        Signal("setpoint_kw", "kW", 50, "Power setpoint; below `min_power_kw` is off", "command"),
        MODE,
        Signal("cooling", "", 54, "1 if `setpoint_kw` is for cooling; needs `can_cool`", "command", (0, 1)),
        Signal(
            "boost",
            "",
            70,
            "1 makes auto mode heat up to the upper limit, as SG-Ready does",
            "command",
            (0, 1),
            in_layout=False,
        ),
    )
    inputs = (OUTDOOR_TEMP, Input("source_temp_c", "°C"), Input("supply_temp_c", "°C"))
    kpis = (
        Kpi("pumped_heat_kwh", "Heat delivered by heat pumps"),
        Kpi("cooling_kwh", "Heat removed by heat pumps"),
    )

    def __init__(self, params: HeatPumpParams) -> None:
        super().__init__(params)
        self._cop_table = CopTable(params.cop_points) if params.cop_points else None
        self._follows_sink_temp = False
        """Whether it ignores `supply_temp_c`, as the tank's circuit of a pump that also heats a building does."""
        if len(self.sinks) > 1:
            self.signals += tuple(self._sink_signals())

    def _sink_signals(self) -> Iterator[Signal]:
        for index, sink in enumerate(self.sinks):
            offset = _FIRST_SINK_HEAT_OFFSET + 2 * index
            yield Signal(f"{sink}_heat_kw", "kW", offset, f"Heat delivered to {sink}")
        for index, sink in enumerate(self.sinks[1:]):
            offset = _FIRST_SINK_SETPOINT_OFFSET + 2 * index
            yield Signal(f"{sink}_setpoint_kw", "kW", offset, f"Part of `setpoint_kw` for {sink}", "command")

    def circuits(self, sinks: Mapping[str, HeatSink[Any]]) -> dict[str, Self]:
        """Return a heat pump for each sink. The minimum power and on-time belong to the compressor that they share."""
        if len(self.sinks) == 1:
            return super().circuits(sinks)
        cooled = next((name for name in self.sinks if sinks[name].can_be_cooled), None)
        circuits = {}
        for name in self.sinks:
            circuit = self.with_params(
                heats=name,
                min_power_kw=0.0,
                min_on_time=None,
                can_cool=self.params.can_cool and name == cooled,
                emitter_time_constant=self.emitter_time_constant_s if sinks[name].accepts_emitters else None,
            )
            circuit._follows_sink_temp = not sinks[name].has_comfort_band
            circuits[name] = circuit
        return circuits

    def linear(self) -> Self:
        """Return the heat pump without its minimum on-time."""
        return self.with_params(min_on_time=None) if self.params.min_on_time else self

    @property
    def rated_kw(self) -> float:
        """The rated electric power."""
        return self.params.max_power_kw

    @property
    def min_power_kw(self) -> float:
        """The minimum electric power while it runs."""
        return self.params.min_power_kw

    @property
    def port(self) -> Port:
        """Its connection to the network."""
        p = self.params
        # Its drive is counted in the COP, and works from either kind of bus.
        return Port("consumes", p.max_power_kw, {"any": 1}, p.converter, p.wire_ohm)

    def validate(self, devices: Devices) -> Iterator[tuple[str, str]]:
        """Check its sinks, and that they suit `can_cool` and `supply_temp_c`."""
        yield from super().validate(devices)
        sinks = [device for name in self.sinks if isinstance(device := devices.get(name), HeatSink)]
        if len(sinks) < len(self.sinks):
            return
        fix = "Remove this key, or name a building in heats"
        if self.params.can_cool and not any(sink.can_be_cooled for sink in sinks):
            yield "can_cool", f"a {sinks[0].kind} cannot be cooled. {fix}"
        has_building = any(sink.has_comfort_band for sink in sinks)
        if len(sinks) > 1 and self.params.supply_temp_c is not None and not has_building:
            yield "supply_temp_c", f"applies only to buildings when heats is a list. {fix}"

    def build_inputs(self, profiles: dict[str, Series], site: Site) -> dict[str, Series]:
        """Add the default source temperature, unless a profile sets it."""
        if "source_temp_c" in profiles:
            return profiles
        if self.params.source == "air":
            return profiles | {OUTDOOR_TEMP.name: site.outdoor_temp_c()}
        return profiles | {
            "source_temp_c": Series.constant(_BRINE_C, site.window.earliest, site.window.latest)
        }

    def _cop(self, cold_c: float, hot_c: float) -> float:
        if self._cop_table:
            return self._cop_table.cop(cold_c, hot_c)
        lift_k = hot_c - cold_c
        curve = _REGRESSIONS[self.params.source]
        return max(self.params.rated_cop * curve.cop(lift_k) / curve.cop(curve.rated_lift_k), 1.0)

    def heat_per_kw(self, inputs: Row, temp_c: float) -> float:
        """Return the heating COP, at its `supply_temp_c` or else at `temp_c`."""
        supply_c = temp_c if self._follows_sink_temp else inputs.get("supply_temp_c", temp_c)
        return self._cop(_source_temp_c(inputs), supply_c)

    def cooling_per_kw(self, inputs: Row) -> float:
        """Return the cooling COP: the heat removed per kW drawn."""
        return max(self._cop(self.params.cooling_temp_c, _source_temp_c(inputs)) - 1, _MIN_COOLING_COP)

    def target_kw(self, request: HeatRequest, inputs: Row) -> float:
        """Return the electric power that its setpoint or thermostat asks for; negative for cooling."""
        p = self.params
        demand_kw = request.demand_kw
        if inputs.get("boost") and not request.sensor_is_at_max:
            demand_kw = max(demand_kw, request.comfort_max_kw)
        if inputs["mode"] != AUTO:
            is_cooling = bool(inputs["cooling"])
            power_kw = inputs["setpoint_kw"]
            runs = power_kw > 0 and power_kw >= p.min_power_kw * (1 - SETPOINT_TOLERANCE)
        elif demand_kw > 0:
            is_cooling = False
            power_kw = demand_kw / self.heat_per_kw(inputs, request.temp_c)
            runs = power_kw > POWER_TOLERANCE_KW or not p.min_power_kw
        else:
            is_cooling = True
            power_kw = -request.comfort_max_kw / self.cooling_per_kw(inputs)
            runs = power_kw > POWER_TOLERANCE_KW
        if not runs or (is_cooling and not p.can_cool):
            return 0.0
        power_kw = min(max(power_kw, p.min_power_kw), p.max_power_kw)
        return -power_kw if is_cooling else power_kw

    def supply(self, drive_kw: float, request: HeatRequest, inputs: Row) -> dict[str, float]:
        """Return the power drawn, the heat delivered and the COP."""
        if drive_kw < 0:
            cop = self.cooling_per_kw(inputs)
            return {"power_kw": -drive_kw, "heat_kw": cop * drive_kw, "cop": cop}
        cop = self.heat_per_kw(inputs, request.temp_c)
        # If the sink fills up, the pump stops part-way through the step.
        power_kw = max(0.0, min(drive_kw, request.max_kw / cop))
        return {"power_kw": power_kw, "heat_kw": cop * power_kw, "cop": cop}

    def compute_kpis(self, columns: Columns, step_h: float) -> dict[str, float]:
        """Return the heat delivered and the heat removed."""
        heat_kw = columns["heat_kw"]
        if len(self.sinks) > 1:
            # It may heat one sink and cool another in the same step.
            heat_kw = np.concatenate([columns[f"{sink}_heat_kw"] for sink in self.sinks])
        return {
            "pumped_heat_kwh": float(heat_kw[heat_kw > 0].sum()) * step_h,
            "cooling_kwh": -float(heat_kw[heat_kw < 0].sum()) * step_h,
        }
