"""The dynamics of buildings that are more than one RC model: with shared walls, emitters or a real thermostat.

The thermostat of a building that an external model computes is here too.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np

from plant_models.heat import HeatRequest, Row, State
from plant_models.schema.signals import AUTO
from plant_models.stages.base import Sensors
from plant_models.thermal.external_building import ExternalBuilding
from plant_models.thermal.rc_network import RcNetwork

_LOOK_AHEAD_TIME_CONSTANTS = 1.0
"""How far past the step an ideal thermostat aims, behind an emitter. Aiming at the step's end would make it ring."""


def _request_for_call(call_kw: float, supply_c: float, sensor_is_at_max: bool = False) -> HeatRequest:
    """Return the request of a thermostat that calls for this heat, which is negative for cooling."""
    # With no call, the request is infinitely far away, so that no source offsets another's heat.
    demand_kw = call_kw if call_kw > 0 else -math.inf
    comfort_max_kw = call_kw if call_kw < 0 else math.inf
    return HeatRequest(demand_kw, comfort_max_kw, math.inf, supply_c, sensor_is_at_max)


class ExternalZone:
    """The thermostat of an external building during a run. In each step, call `begin_step` and then `end_step`."""

    def __init__(
        self, name: str, building: ExternalBuilding, sources: Collection[str], step_s: float
    ) -> None:
        self._name = name
        self._building = building
        self._sources = sources
        self._thermostat = building.create_thermostat(step_s)
        self._initial_c = building.initial_signals()["air_temp_c"]
        self._is_in_control = False
        self.request = _request_for_call(0.0, building.nominal_temp_c)
        """What the thermostat requests in the present step."""

    def begin_step(self, rows: Mapping[str, Row], sensors: Sensors) -> None:
        """Sample the sensor. The building's row has the readings with which its previous step ended."""
        row = rows[self._name]
        # A controller's own simulation of the plant has no such readings.
        sensor_c = row.get("air_temp_c", self._initial_c)
        if sensor := sensors.get(f"{self._name}.air_temp_c"):
            sensor_c = sensor(sensor_c)
        call_kw = self._thermostat.call_kw(sensor_c, row["comfort_min_c"], row["comfort_max_c"])
        self.request = _request_for_call(
            call_kw, self._building.nominal_temp_c, sensor_c >= row["comfort_max_c"]
        )
        self._is_in_control = any(rows[source].get("mode") == AUTO for source in self._sources)

    def end_step(self, heat_kw: float) -> None:
        """Advance the thermostat, given the heat that the sources delivered."""
        self._thermostat.update(heat_kw, self._is_in_control)


class ZoneGroup:
    """One RC network during a run: its state, and the thermostat of each of its buildings.

    In each step, call `begin_step`, then `heat_request` and `set_heat` for each building, and then `end_step`.
    """

    def __init__(self, network: RcNetwork, states: Mapping[str, State], step_s: float) -> None:
        """Start from each building's state in `states`, with cold emitters."""
        self.network = network
        self._model = network.discretise(step_s)
        self._state = np.zeros(network.size)
        self._forcing_kw = np.zeros(network.size)
        self._heat_kw = np.zeros(network.size)
        """The sources' part of the input. It is kept between steps, as the first guess of the neighbours' heat."""
        self._rows: Mapping[str, Row] = {}
        self._is_at_max: dict[str, bool] = {}
        self._calls_kw: dict[str, float] = {}
        self._thermostats = {}
        self._predictors = {}
        """For each building with an ideal thermostat: the rows of A and B that predict its air temperature."""
        for name, building in network.buildings.items():
            air = network.air_index[name]
            self._state[air : air + 2] = states[name]
            lag_s = max(network.emitters[name].values(), default=0.0)
            if thermostat := building.create_thermostat(step_s, lag_s):
                self._thermostats[name] = thermostat
            else:
                ahead = network.discretise(step_s + _LOOK_AHEAD_TIME_CONSTANTS * lag_s)
                self._predictors[name] = (ahead.A[air], ahead.B[air])

    @property
    def requests_are_coupled(self) -> bool:
        """Whether one building's request depends on the heat that another gets in the same step."""
        return bool(self._predictors) and len(self.network.buildings) > 1

    def set_state(self, signals: Row) -> None:
        """Set the temperatures and the emitters' outputs from signals by full name."""
        self._state = np.array([signals[name] for name in self.network.state_signals], dtype=float)

    def begin_step(self, rows: Mapping[str, Row], sensors: Sensors) -> None:
        """Take the step's inputs and commands by device, and have each thermostat sample its sensor."""
        self._rows = rows
        for name, building in self.network.buildings.items():
            air = self.network.air_index[name]
            self._forcing_kw[air : air + 2] = building.forcing_kw(rows[name])
        for name, thermostat in self._thermostats.items():
            sensor_c = float(self._state[self.network.air_index[name]])
            if sensor := sensors.get(f"{name}.air_temp_c"):
                sensor_c = sensor(sensor_c)
            row = rows[name]
            self._is_at_max[name] = sensor_c >= row["comfort_max_c"]
            self._calls_kw[name] = thermostat.call_kw(sensor_c, row["comfort_min_c"], row["comfort_max_c"])

    def heat_request(self, name: str) -> HeatRequest:
        """Return what a building's thermostat requests, as heat that reaches the air with no lag."""
        supply_c = self.network.buildings[name].nominal_temp_c
        if name in self._thermostats:
            return _request_for_call(self._calls_kw[name], supply_c, self._is_at_max[name])
        state_row, input_row = self._predictors[name]
        inputs_kw = self._forcing_kw + self._heat_kw
        air = self.network.air_index[name]
        indices = self._heat_indices(name)
        inputs_kw[indices] = self._forcing_kw[indices]
        free_floating_c = float(state_row @ self._state + input_row @ inputs_kw)
        k_per_kw = float(input_row[air])
        min_c = self._rows[name]["comfort_min_c"]
        max_c = max(self._rows[name]["comfort_max_c"], min_c)
        demand_kw = (min_c - free_floating_c) / k_per_kw
        return HeatRequest(demand_kw, (max_c - free_floating_c) / k_per_kw, math.inf, supply_c)

    def effectiveness(self, name: str) -> dict[str, float]:
        """Return, by source with an emitter, how much of a building's `heat_request` each kW from it meets."""
        if name in self._thermostats:
            return {}
        _, input_row = self._predictors[name]
        unlagged = input_row[self.network.air_index[name]]
        return {
            source: float(input_row[self.network.emitter_index[source]] / unlagged)
            for source in self.network.emitters[name]
        }

    def set_heat(self, name: str, heat_kw: Mapping[str, float]) -> float:
        """Set the heat that each source gives a building in this step, and return the largest change in kW."""
        emitters = self.network.emitters[name]
        unlagged_kw = sum(kw for source, kw in heat_kw.items() if source not in emitters)
        values_kw = np.array([unlagged_kw, *(heat_kw[source] for source in emitters)])
        indices = self._heat_indices(name)
        change_kw = float(np.abs(values_kw - self._heat_kw[indices]).max())
        self._heat_kw[indices] = values_kw
        return change_kw

    def end_step(self, sources_by_sink: Mapping[str, Mapping[str, object]]) -> None:
        """Advance the temperatures, the emitters and the thermostats."""
        self._state = self._model.A @ self._state + self._model.B @ (self._forcing_kw + self._heat_kw)
        for name, thermostat in self._thermostats.items():
            is_in_control = any(self._rows[source].get("mode") == AUTO for source in sources_by_sink[name])
            thermostat.update(float(self._heat_kw[self._heat_indices(name)].sum()), is_in_control)

    def temperatures(self, name: str) -> State:
        """Return a building's air and mass temperatures."""
        air = self.network.air_index[name]
        return tuple(self._state[air : air + 2].tolist())

    def emitter_kw(self, source: str) -> float:
        """Return the heat that a source's emitter is giving to the room."""
        return float(self._state[self.network.emitter_index[source]])

    def _heat_indices(self, name: str) -> list[int]:
        """Return where a building's sources enter the input: at its air, and at each of its emitters."""
        network = self.network
        return [
            network.air_index[name],
            *(network.emitter_index[source] for source in network.emitters[name]),
        ]
