"""A device whose physics is an external model. Only its signals and wiring are declared here."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, model_validator

from plant_models.device import Columns, StatelessDevice, WiredParams
from plant_models.network.path import Port
from plant_models.schema.params import Duration, NonNegative, Params, Positive, raise_if_any
from plant_models.schema.profiles import TEMPERATURE, Profile, Value
from plant_models.schema.signals import Signal
from plant_models.series import Array

_READING_OFFSETS = range(0, 50, 2)
_COMMAND_OFFSETS = range(50, 98, 2)
_POWER_DESCRIPTIONS = {
    "consumes": "Power drawn",
    "generates": "Power delivered",
    "stores": "Terminal power; positive on discharge",
}
_RESERVED_NAMES = ("energy_kwh", "reverse_energy_kwh", "stale", "measured_kw", "share_of_rating", "lag_s")

_BUILDING_DEFAULTS = {
    "comfort_min_c": 20.0,
    "comfort_max_c": 25.0,
    "discomfort_cost_per_kh": None,
    "thermostat": "on-off",
    "thermostat_gain_kw_per_k": None,
    "thermostat_integral_time": "1h",
    "thermostat_hysteresis_k": 1.0,
}
"""The keys that only `role = "building"` has, with their defaults."""
_BUILDING_SIGNALS = {
    "air_temp_c": {"unit": "°C", "kind": "state", "description": "Room air temperature"},
    "heat_kw": {"unit": "kW", "kind": "mean", "description": "Heat received; negative when it is cooled"},
    "outdoor_temp_c": {"unit": "°C", "kind": "mean", "description": "Outdoor air temperature"},
    "ghi_w_per_m2": {"unit": "W/m²", "kind": "mean", "description": "Global horizontal irradiance"},
}
_FED_TO_BUILDING = ("heat_kw", "outdoor_temp_c", "ghi_w_per_m2")
_COMFORT_BAND = ("comfort_min_c", "comfort_max_c")


def _check_json_table(table: dict[str, Any]) -> dict[str, Any]:
    try:
        json.dumps(table, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"may hold only finite numbers, text, true, false, lists and tables ({error})"
        ) from None
    return table


JsonTable = Annotated[dict[str, Any], AfterValidator(_check_json_table)]


class SimulatorSignal(Params):
    """One attribute of the simulator's entity."""

    unit: str = ""
    """Unit of the signal, for the register map and the report."""
    kind: Literal["mean", "state", "command"] = "mean"
    """Whether the signal is a mean over the step, a state at its end, or a command that a controller may write."""
    attribute: str | None = None
    """Name of the attribute in the simulator. Default: the signal's name."""
    scale: Value = 1.0
    """Factor from the attribute to the signal, such as 0.001 from W to kW."""
    offset: Value = 0.0
    """Constant added to the scaled attribute to give the signal, such as -273.15 from K to °C."""
    initial: Value = 0.0
    """Value of a reading before the first step, or of a command until the first write and after the watchdog trips."""
    description: str = ""
    """Description of the signal, for the register map and the report."""

    @model_validator(mode="after")
    def _check_scale(self) -> Self:
        if not self.scale:
            raise ValueError("scale must not be 0")
        return self

    def from_attribute(self, value: float) -> float:
        """Return the signal for a value of the attribute."""
        return value * self.scale + self.offset

    def to_attribute(self, value: float) -> float:
        """Return the attribute for a value of the signal."""
        return (value - self.offset) / self.scale


class SimulatorInput(Params):
    """A signal that feeds an input attribute in another unit."""

    signal: str
    """Full name of the signal."""
    scale: Value = 1.0
    """Factor from the signal to the attribute, such as 1000 from kW to W."""
    offset: Value = 0.0
    """Added to the scaled signal to give the attribute, such as 273.15 from °C to K."""


class SimulatorParams(WiredParams):
    """One entity of an external mosaik simulator. Its code is passed in Python: see [mosaik](mosaik.md)."""

    model: str | None = None
    """Name of the model to create. Default: the simulator's only public model."""
    params: JsonTable = {}
    """Parameters passed to the model when it is created."""
    sim_params: JsonTable = {}
    """Parameters passed to the simulator's `init`."""
    time_resolution: Duration | None = None
    """The simulator's unit of time, which must divide `time.step`. Default: 1 s, or the step if 1 s does not."""
    signals: dict[str, SimulatorSignal] = {}
    """The device's signals by name. Readings have registers from offset 0 and commands from 50, in this order."""
    inputs: dict[str, str | SimulatorInput] = {}
    """The signal that feeds each input attribute of the simulator, such as `"building.air_temp_c"`."""
    role: Literal["consumes", "generates", "stores", "building"] | None = None
    """The role of `power_kw` in the power balance, positive on discharge for storage. A `"building"` takes heat."""
    rated_kw: Positive | None = None
    """Rated power, required with an electrical `role`. It sizes the converters and wiring, and limits nothing."""
    supply: Literal["ac", "dc", "variable_dc"] = "ac"
    """Supply at the device's terminals: mains AC, the DC bus voltage, or a variable DC voltage."""
    comfort_min_c: Annotated[Profile | None, TEMPERATURE] = None
    """For a building: the lower edge of the comfort band, which its thermostat holds. Default: 20."""
    comfort_max_c: Annotated[Profile | None, TEMPERATURE] = None
    """For a building: the upper edge of the comfort band. Default: 25."""
    discomfort_cost_per_kh: NonNegative | None = None
    """For a building: the penalty per kelvin-hour outside the band. Default: 10 kWh at the highest import price."""
    thermostat: Literal["pi", "on-off"] | None = None
    """For a building: the control loop of its heat sources' auto mode. Default: `"on-off"`."""
    thermostat_gain_kw_per_k: Positive | None = None
    """For a building: the proportional gain in heat, which the `"pi"` thermostat requires."""
    thermostat_integral_time: Duration | None = None
    """For a building: the integral time of the `"pi"` thermostat. Default: 1 h."""
    thermostat_hysteresis_k: NonNegative | None = None
    """For a building: the distance between the switching points of the `"on-off"` thermostat. Default: 1."""

    @model_validator(mode="before")
    @classmethod
    def _add_building_defaults(cls, table: Any) -> Any:
        if isinstance(table, dict) and table.get("role") == "building":
            return _BUILDING_DEFAULTS | table
        return table

    @property
    def electrical_role(self) -> Literal["consumes", "generates", "stores"] | None:
        """Its role in the power balance, if it has one."""
        return None if self.role == "building" else self.role

    @property
    def all_signals(self) -> dict[str, SimulatorSignal]:
        """Its signals, beginning with those of its role."""
        if not self.role:
            return self.signals
        if self.role == "building":
            names = ["air_temp_c", "heat_kw", *self.signals]
            return {
                name: self.signals.get(name, SimulatorSignal()).model_copy(update=_BUILDING_SIGNALS.get(name))
                for name in names
            }
        declared = self.signals.get("power_kw", SimulatorSignal())
        description = declared.description or _POWER_DESCRIPTIONS[self.role]
        power = declared.model_copy(update={"unit": "kW", "description": description})
        others = {name: signal for name, signal in self.signals.items() if name != "power_kw"}
        return {"power_kw": power} | others

    @property
    def written_signals(self) -> dict[str, SimulatorSignal]:
        """The signals that are passed to the model: its commands and, for a building, its heat and weather."""
        fed = _FED_TO_BUILDING if self.role == "building" else ()
        return {name: s for name, s in self.all_signals.items() if s.kind == "command" or name in fed}

    @property
    def read_signals(self) -> dict[str, SimulatorSignal]:
        """The signals that the model computes."""
        written = self.written_signals
        return {name: signal for name, signal in self.all_signals.items() if name not in written}

    @property
    def input_sources(self) -> dict[str, SimulatorInput]:
        """Its `inputs`, each as a table."""
        return {
            attribute: SimulatorInput(signal=source) if isinstance(source, str) else source
            for attribute, source in self.inputs.items()
        }

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        raise_if_any([*self._power_errors(), *self._building_errors(), *self._signal_errors()])
        return self

    def _power_errors(self) -> Iterator[str]:
        power = self.signals.get("power_kw")
        if self.electrical_role and not self.rated_kw:
            yield "add rated_kw, which sizes its converters and wiring"
        if not self.electrical_role and (power or self.rated_kw):
            yield 'add role = "consumes", "generates" or "stores", or leave out power_kw and rated_kw'
        if power and (power.kind != "mean" or power.unit not in ("", "kW")):
            yield "signals.power_kw must be a mean in kW. For an attribute in W, give it scale = 0.001"

    def _building_errors(self) -> Iterator[str]:
        if self.role != "building":
            if keys := [key for key in _BUILDING_DEFAULTS if getattr(self, key) is not None]:
                yield f'add role = "building", or leave out {", ".join(keys)}'
            return
        air = self.signals.get("air_temp_c")
        if air is None or "initial" not in air.model_fields_set:
            yield 'give the room\'s temperature as signals.air_temp_c = { attribute = "...", initial = 20 }'
        if self.thermostat == "pi" and not self.thermostat_gain_kw_per_k:
            yield 'add thermostat_gain_kw_per_k: the "pi" thermostat cannot be tuned to an external model'
        for name, declared in self.signals.items():
            unit = _BUILDING_SIGNALS.get(name, {}).get("unit", declared.unit)
            if declared.unit not in ("", unit):
                yield f"signals.{name} must be in {unit}. Convert the attribute with scale and offset"
            if name in _COMFORT_BAND:
                yield f"signals.{name} is a key of the building. Give it there, and feed it through inputs"

    def _signal_errors(self) -> Iterator[str]:
        signals = self.all_signals
        if not signals:
            yield 'add role, or signals such as { temp_c = { unit = "°C" } }'
        for name in signals:
            if name in _RESERVED_NAMES or not re.fullmatch(r"[^\W\d]\w*", name):
                yield (
                    f'signals: "{name}" is reserved, or is no plain word. '
                    f'Rename it, and give it attribute = "{name}"'
                )
        commands = sum(signal.kind == "command" for signal in signals.values())
        readings = len(signals) - commands + (len(_COMFORT_BAND) if self.role == "building" else 0)
        if commands > len(_COMMAND_OFFSETS) or readings > len(_READING_OFFSETS):
            capacity = f"{len(_READING_OFFSETS)} readings and {len(_COMMAND_OFFSETS)} commands"
            yield f"signals: a device's registers hold at most {capacity}; leave some out"
        written = [signal.attribute or name for name, signal in self.written_signals.items()]
        for attribute, writers in Counter([*written, *self.inputs]).items():
            if writers > 1:
                yield f'its commands and inputs feed the attribute "{attribute}" twice; keep one'


class ExternalDevice(StatelessDevice[SimulatorParams]):
    """A device that an external simulator computes. The caller that steps the plant supplies its readings."""

    kind = "simulator"
    Params: ClassVar[type[Params]] = SimulatorParams
    signals: tuple[Signal, ...] = (Signal("power_kw", "kW", 0, "Terminal power, if the device has a `role`"),)

    def __init__(self, params: SimulatorParams) -> None:
        super().__init__(params)
        reading_offsets = iter(_READING_OFFSETS)
        command_offsets = iter(_COMMAND_OFFSETS)
        signals = []
        for name, declared in params.all_signals.items():
            offset = next(command_offsets if declared.kind == "command" else reading_offsets)
            signals.append(Signal(name, declared.unit, offset, declared.description, declared.kind))
        self.signals = tuple(signals)

    @property
    def port(self) -> Port | None:
        """Its connection to the network, if it has an electrical role."""
        p = self.params
        if not p.electrical_role:
            return None
        return Port(p.electrical_role, p.rated_kw or 0.0, {p.supply: 1}, p.converter, p.wire_ohm)

    def default_commands(self) -> dict[str, float]:
        """Return the initial value of every command."""
        signals = self.params.all_signals
        return {name: signal.initial for name, signal in signals.items() if signal.kind == "command"}

    def initial_signals(self) -> dict[str, float]:
        """Return the initial value of every reading, means included."""
        return {name: signal.initial for name, signal in self.params.read_signals.items()}

    def run(self, inputs: Columns) -> dict[str, Array]:
        """Return no signals, since the external simulator computes them."""
        return {}
