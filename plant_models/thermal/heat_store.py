"""A water tank. Equation 4.7 in Doroudchi, *Sustainable Energy-efficient Microgrid* (2018):

    stored' = received − drawn − loss_per_h · stored        soc = stored / capacity

It is solved exactly for flows that are constant over a step. With `layers`, `stratification.py` says where in the tank
that heat is. Left out: conduction between layers, and cooling below `min_temp_c`.
"""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from plant_models.device import Columns, DeviceParams
from plant_models.heat import HeatBuffer, HeatRequest, Row, SinkHistory, State, StateSpace
from plant_models.schema.params import Celsius, Fraction, NonNegative
from plant_models.schema.profiles import Profile, Quantity, is_time_varying
from plant_models.schema.signals import Input, Kpi, Signal
from plant_models.series import Array
from plant_models.thermal import stratification

_FIRST_LAYER_OFFSET = 10
_SOC_MIN = Signal("soc_min", "", 50, "Reserve SOC, if it is a profile", "input")


class HeatStoreParams(DeviceParams):
    """A hot-water tank. Sources name it in `heats`; a heat demand or a heat exchanger names it in `store`."""

    capacity_kwh: NonNegative
    """Heat stored between `min_temp_c` and `max_temp_c`: 1.16 kWh per m³ and kelvin. With 0, heat passes through."""
    soc_initial: Fraction = 0.5
    """Stored heat at the start of the run, as a fraction of the capacity."""
    soc_min: Annotated[Profile, Quantity("1", valid_range=(0, 1))] = 0.1
    """Reserve SOC that plans keep, and that a source maintains in auto mode. Draws may use it up."""
    loss_per_h: Annotated[float, Field(ge=0, le=0.2)] = 0.005
    """Standing loss per hour, as a fraction of the stored heat."""
    min_temp_c: Celsius = 40.0
    """Water temperature when the store is empty."""
    max_temp_c: Celsius = 70.0
    """Water temperature when the store is full."""
    model: Literal["mixed", "linear"] = "mixed"
    """The tank model. In `"linear"`, which the MPC plans on, sources see the temperature of a half-full tank."""
    layers: Annotated[int, Field(ge=1, le=20)] = 1
    """Number of stratified layers of equal volume. Draws take the top one, and sources heat the bottom one."""

    @model_validator(mode="after")
    def _check_temp_range(self) -> Self:
        if self.min_temp_c > self.max_temp_c:
            raise ValueError(
                f"min_temp_c is above max_temp_c ({self.max_temp_c:g}). Lower it or raise the other"
            )
        if self.layers > 1 and self.min_temp_c == self.max_temp_c:
            raise ValueError("layers needs max_temp_c above min_temp_c. Raise it, or remove layers")
        return self


class HeatStore(HeatBuffer[HeatStoreParams]):
    """A water tank. Its state is the stored heat in kWh and then, if it has layers, the SOC of each from the top."""

    kind = "heat_store"
    Params = HeatStoreParams
    signals: tuple[Signal, ...] = (
        Signal("heat_kw", "kW", 0, "Heat drawn from the store"),
        Signal("soc", "", 2, "Stored heat, as a fraction of the capacity", "state"),
        Signal("temp_c", "°C", 4, "Water temperature; with `layers`, at the top", "state"),
        Signal("received_kw", "kW", 6, "Heat received from its sources"),
        Signal("standing_loss_kw", "kW", 8, "Standing loss"),
    )
    kpis = (Kpi("heat_store_loss_kwh", "Standing loss of heat stores"),)

    def __init__(self, params: HeatStoreParams) -> None:
        super().__init__(params)
        self._state_spaces: dict[float, StateSpace[float]] = {}
        layer_count = params.layers if params.layers > 1 else 0
        self._layer_signals = [f"layer_{index + 1}_temp_c" for index in range(layer_count)]
        self.signals += tuple(
            Signal(name, "°C", _FIRST_LAYER_OFFSET + 2 * index, f"Layer {index + 1} from the top", "state")
            for index, name in enumerate(self._layer_signals)
        )
        if is_time_varying(params.soc_min):
            self.inputs = (Input(_SOC_MIN.name, "1", bound="lower"),)
            self.signals += (_SOC_MIN,)

    def soc_min(self, inputs: Row | Columns) -> Any:
        """Return the reserve SOC, which is one of the inputs if it changes with time."""
        return inputs[_SOC_MIN.name] if self.inputs else self.params.soc_min

    def _temp_c(self, soc: Any) -> Any:
        """Return the temperature of water at a SOC, which may be a number or an array."""
        p = self.params
        return p.min_temp_c + soc * (p.max_temp_c - p.min_temp_c)

    @property
    def has_storage(self) -> bool:
        """Whether it has any capacity."""
        return self.params.capacity_kwh > 0

    @property
    def nominal_temp_c(self) -> float:
        """The temperature of a half-full tank."""
        return (self.params.min_temp_c + self.params.max_temp_c) / 2

    def discretise(self, step_s: float) -> StateSpace[float]:
        """Return the tank's exact discrete-time model, in which x is the stored kWh and u the net heat in kW."""
        if step_s not in self._state_spaces:
            loss_per_h = self.params.loss_per_h
            step_h = step_s / 3600
            lost_fraction = -math.expm1(-loss_per_h * step_h)
            if lost_fraction > 1e-12:
                self._state_spaces[step_s] = StateSpace(1 - lost_fraction, lost_fraction / loss_per_h)
            else:
                self._state_spaces[step_s] = StateSpace(1.0, step_h)
        return self._state_spaces[step_s]

    def linear(self) -> Self:
        """Return the store with the linear model, which has one layer."""
        return self.with_params(model="linear", layers=1)

    def initial_signals(self) -> dict[str, float]:
        """Return the initial SOC and temperature, which is the same in every layer."""
        p = self.params
        soc = p.soc_initial if p.capacity_kwh else 0.0
        return {"soc": soc} | dict.fromkeys(["temp_c", *self._layer_signals], self._temp_c(soc))

    def state_from(self, signals: Row) -> State:
        """Return the state that corresponds to the signal `soc` and to the layers' temperatures."""
        p = self.params
        stored_kwh = min(max(signals["soc"], 0.0), 1.0) * p.capacity_kwh
        layers = [
            (signals[name] - p.min_temp_c) / (p.max_temp_c - p.min_temp_c) for name in self._layer_signals
        ]
        return (stored_kwh, *sorted((min(max(layer, 0.0), 1.0) for layer in layers), reverse=True))

    def heat_request(self, state: State, inputs: Row, step_s: float) -> HeatRequest:
        """Return the heat that brings it to `soc_min`, and to full, by the end of the step."""
        p = self.params
        a, b = self.discretise(step_s)
        stored_kwh = state[0]
        demand_kw = (self.soc_min(inputs) * p.capacity_kwh - a * stored_kwh) / b
        max_kw = (p.capacity_kwh - a * stored_kwh) / b
        if p.model == "linear" or not p.capacity_kwh:
            temp_c = self.nominal_temp_c
        elif self._layer_signals:
            temp_c = self._temp_c(state[-1])
        else:
            temp_c = self._temp_c(stored_kwh / p.capacity_kwh)
        return HeatRequest(demand_kw, max_kw, max_kw, temp_c)

    def max_draw_kw(self, state: State, step_s: float) -> float:
        """Return the draw that would leave it empty at the end of the step."""
        a, b = self.discretise(step_s)
        return a * state[0] / b

    def step(self, state: State, heat_kw: float, inputs: Row, step_s: float) -> State:
        """Return the state at the end of a step in which heat flows only one way."""
        return self.exchange(state, max(heat_kw, 0.0), max(-heat_kw, 0.0), inputs, step_s)

    def exchange(
        self, state: State, received_kw: float, drawn_kw: float, inputs: Row, step_s: float
    ) -> State:
        """Return the state at the end of the step. Its layers lose heat, are drawn from, and are then charged."""
        a, b = self.discretise(step_s)
        capacity_kwh = self.params.capacity_kwh
        # Only rounding errors can exceed these limits.
        stored_kwh = min(max(0.0, a * state[0] + b * (received_kw - drawn_kw)), capacity_kwh)
        if not self._layer_signals or not capacity_kwh:
            return (stored_kwh, *state[1:])
        layer_kwh = capacity_kwh / self.params.layers
        layers = stratification.draw([a * layer for layer in state[1:]], b * drawn_kw / layer_kwh)
        # The charge is what the energy balance leaves, so the layers always add up to the stored heat.
        heat = stored_kwh / layer_kwh - sum(layers)
        layers = stratification.charge(layers, heat) if heat >= 0 else stratification.draw(layers, -heat)
        return (stored_kwh, *layers)

    def compute_signals(self, history: SinkHistory, inputs: Columns, step_s: float) -> dict[str, Array]:
        """Return its heat flows, SOC and temperature."""
        p = self.params
        a, b = self.discretise(step_s)
        step_h = step_s / 3600
        soc = history.end_states[0] / (p.capacity_kwh or 1.0)
        net_kw = history.received_kw - history.drawn_kw
        loss_kw = (1 - a) * history.start_states[0] / step_h + (1 - b / step_h) * net_kw
        layers = history.end_states[1:]
        return {
            **dict(zip(self._layer_signals, self._temp_c(layers), strict=True)),
            "heat_kw": history.drawn_kw,
            "soc": soc,
            "temp_c": self._temp_c(layers[0] if self._layer_signals else soc),
            "received_kw": history.received_kw,
            "standing_loss_kw": np.maximum(loss_kw, 0.0),
        }

    def compute_kpis(self, columns: Columns, step_h: float) -> dict[str, float]:
        """Return the change in stored heat, and the standing loss."""
        soc_change = float(columns["soc"][-1]) - self.initial_signals()["soc"]
        return {
            "stored_heat_change_kwh": soc_change * self.params.capacity_kwh,
            "heat_store_loss_kwh": float(columns["standing_loss_kw"].sum()) * step_h,
        }
