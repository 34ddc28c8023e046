"""The thermal stage: every heat sink, with the sources that feed it."""

from collections import defaultdict
from collections.abc import Mapping
from math import copysign

import numpy as np

from plant_models.heat import (
    EMITTER_OUTPUT,
    HeatBuffer,
    HeatRequest,
    HeatSystem,
    Row,
    SinkHistory,
    State,
    to_rows,
)
from plant_models.stages.actuator import Actuator, ActuatorFault
from plant_models.stages.base import Sensors, Signals, Stage, StageInputs
from plant_models.stages.compressor import Compressor, Drives
from plant_models.stages.zones import ExternalZone, ZoneGroup
from plant_models.thermal.external_building import ExternalBuilding
from plant_models.thermal.heat_pump import HeatPump
from plant_models.thermal.rc_network import rc_networks

SourceOutputs = dict[str, dict[str, float]]
"""By heat source: its signals in one step."""

_MAX_COUPLING_PASSES = 100
_COUPLING_TOLERANCE_KW = 1e-10
_NO_EMITTERS: Mapping[str, float] = {}


def _heat_kw(outputs: SourceOutputs) -> dict[str, float]:
    return {source: output["heat_kw"] for source, output in outputs.items()}


class ThermalStage(Stage):
    """Simulates buildings, heat stores and heat demands together with their sources.

    In each step, heat requests pass upstream from sink to buffer, and then heat flows downstream. At a sink, free
    heat comes first, then the sources that follow a setpoint; those in auto mode make up the rest, in their order.
    A buffer that cannot meet its requests cuts each by the same share, and other sources may then step in.

    Before that, the step settles what couples sinks to each other: shared walls, and shared compressors.
    """

    def __init__(self, system: HeatSystem, step_s: float, states: Mapping[str, State] | None = None) -> None:
        """Start each sink in its initial state, unless `states` gives another."""
        self.members = list({**system.sinks, **system.sources})
        self._system = system
        self._step_s = step_s
        self._states = {name: sink.state_from(sink.initial_signals()) for name, sink in system.sinks.items()}
        self._states.update(states or {})
        self._actuators = {name: Actuator(source.rated_kw, step_s) for name, source in system.sources.items()}
        self._buffers = {
            sink: {
                name: source.store for name, source in system.sources_by_sink[sink].items() if source.store
            }
            for sink in reversed(system.sinks)
            if any(source.store for source in system.sources_by_sink[sink].values())
        }
        """By sink, the furthest downstream first: the buffer that each of its sources draws from, if any."""
        self._faults: Mapping[str, ActuatorFault] = {}
        self._rows: dict[str, list[Row]] = {}

        self._zone_groups = [
            ZoneGroup(network, self._states, step_s)
            for network in dict.fromkeys(rc_networks(system).values())
            if network.size > 2 or not all(zone.has_ideal_thermostat for zone in network.buildings.values())
        ]
        self._zones = {name: group for group in self._zone_groups for name in group.network.buildings}
        """The buildings that cannot be stepped alone, each with its group."""
        self._effectiveness = {name: group.effectiveness(name) for name, group in self._zones.items()}
        self._external_zones = {
            name: ExternalZone(name, sink, system.sources_by_sink[name], step_s)
            for name, sink in system.sinks.items()
            if isinstance(sink, ExternalBuilding)
        }
        if self._external_zones:
            self.max_block_steps = 1
        self._compressors = {
            name: Compressor(source, source.circuits(system.sinks), step_s)
            for name, source in system.sources.items()
            if isinstance(source, HeatPump) and (len(source.sinks) > 1 or source.params.min_on_time)
        }
        self._compressor_requests: dict[str, dict[str, HeatRequest]] = {
            name: {} for name in self._compressors
        }
        """By compressor, then by sink: the request that reached it in the latest dispatch."""
        self._compressor_drives: dict[str, Drives] = {}
        """By compressor: its power for each sink, once that is settled for the step."""

    def set_state(self, signals: Row) -> None:
        """Set the sinks' and the emitters' states from signals by full name. Thermostats and timers keep theirs."""
        for name, sink in self._system.sinks.items():
            self._states[name] = sink.state_from(
                {key: signals[f"{name}.{key}"] for key in sink.initial_signals()}
            )
        for group in self._zone_groups:
            group.set_state(signals)

    def simulate(self, inputs: StageInputs) -> Signals:
        """Step every sink through the block, then have each compute its signals from its heat balance."""
        sinks = self._system.sinks
        self._rows = {name: to_rows(inputs.columns[name], inputs.steps) for name in self.members}
        self._faults = inputs.actuator_faults
        trajectories = {name: [state] for name, state in self._states.items()}
        heat_flows: dict[str, list[tuple[float, float]]] = {name: [] for name in sinks}
        source_rows: dict[str, list[dict[str, float]]] = defaultdict(list)

        for step in range(inputs.steps):
            if self._zones or self._external_zones or self._compressors:
                self._settle_couplings(step, inputs.sensors)
            trials, requested_kw = self._trial_dispatch(step)
            granted_shares: dict[str, float] = {}
            circuit_outputs: dict[str, dict[str, dict[str, float]]] = {}
            for name, sink in sinks.items():
                drawn_kw = requested_kw.get(name, 0.0)
                outputs = self._final_dispatch(name, step, drawn_kw, trials.get(name), granted_shares)
                received_kw = 0.0
                for source, output in outputs.items():
                    received_kw += output["heat_kw"]
                    if source in self._compressors:
                        circuit_outputs.setdefault(source, {})[name] = output
                        continue
                    source_rows[source].append(output)
                    if source in self._faults:
                        drive_kw = copysign(output.get("power_kw", output["heat_kw"]), output["heat_kw"])
                        self._actuators[source].commit(drive_kw)
                state = self._states[name]
                if drawn_kw and isinstance(sink, HeatBuffer):
                    available_kw = sink.max_draw_kw(state, self._step_s) + received_kw
                    granted_shares[name] = min(available_kw / drawn_kw, 1.0)
                    drawn_kw *= granted_shares[name]
                    state = sink.exchange(state, received_kw, drawn_kw, self._rows[name][step], self._step_s)
                elif name in self._zones:
                    self._zones[name].set_heat(name, _heat_kw(outputs))
                elif name in self._external_zones:
                    self._external_zones[name].end_step(received_kw)
                else:
                    state = sink.step(state, received_kw, self._rows[name][step], self._step_s)
                self._states[name] = state
                heat_flows[name].append((received_kw, drawn_kw))
            for source, outputs in circuit_outputs.items():
                source_rows[source].append(self._commit_compressor(source, outputs))
            for group in self._zone_groups:
                self._advance_zones(group, source_rows)
            for name, state in self._states.items():
                trajectories[name].append(state)

        signals: Signals = {
            source: {key: np.array([row[key] for row in rows]) for key in rows[0]}
            for source, rows in source_rows.items()
        }
        for name, sink in sinks.items():
            trajectory = np.array(trajectories[name]).T
            received, drawn = np.array(heat_flows[name]).T
            history = SinkHistory(trajectory[:, :-1], trajectory[:, 1:], received, drawn)
            signals[name] = sink.compute_signals(history, inputs.columns[name], self._step_s)
        return signals

    def _settle_couplings(self, step: int, sensors: Sensors) -> None:
        """Sample the thermostats, and find each zone's heat and each compressor's power for this step.

        An ideal thermostat allows for the heat that its neighbours get in the same step. That is solved by
        Gauss-Seidel iteration, which converges because a zone's heat affects its own air the most.
        """
        rows = {name: member_rows[step] for name, member_rows in self._rows.items()}
        for group in self._zone_groups:
            group.begin_step(rows, sensors)
        for zone in self._external_zones.values():
            zone.begin_step(rows, sensors)
        coupled = [name for name, group in self._zones.items() if group.requests_are_coupled]
        for _ in range(_MAX_COUPLING_PASSES):
            if self._compressors:
                self._share_compressors(step)
            changes_kw = [
                self._zones[name].set_heat(name, _heat_kw(self._dispatch(name, step, 0.0, {})))
                for name in coupled
            ]
            if max(changes_kw, default=0.0) < _COUPLING_TOLERANCE_KW:
                break

    def _share_compressors(self, step: int) -> None:
        """Find what each sink requests of each compressor, and divide the compressor's power among them."""
        self._compressor_drives = {}
        for name, compressor in self._compressors.items():
            _, requested_kw = self._trial_dispatch(step)
            for sink in self._system.sources[name].sinks:
                self._dispatch(sink, step, requested_kw.get(sink, 0.0), {})
            requests = self._compressor_requests[name]
            row = self._rows[name][step]
            total_kw, demands = compressor.target(requests, row)
            if name in self._faults:
                total_kw = self._actuators[name].response_kw(total_kw, self._faults[name], step)
            self._compressor_drives[name] = compressor.share(total_kw, demands, requests, row)

    def _commit_compressor(self, name: str, outputs_by_sink: Mapping[str, Row]) -> dict[str, float]:
        signals = self._compressors[name].commit(outputs_by_sink)
        if name in self._faults:
            self._actuators[name].commit(signals["power_kw"])
        return signals

    def _advance_zones(self, group: ZoneGroup, source_rows: Mapping[str, list[dict[str, float]]]) -> None:
        """Step a group's buildings together, and add each emitter's output to its source's latest row."""
        group.end_step(self._system.sources_by_sink)
        for name in group.network.buildings:
            self._states[name] = group.temperatures(name)
        for source in group.network.emitter_index:
            source_rows[source][-1][EMITTER_OUTPUT.name] = group.emitter_kw(source)

    def _trial_dispatch(self, step: int) -> tuple[dict[str, SourceOutputs], dict[str, float]]:
        """Return what each sink's sources would deliver if no buffer ran out, and what that draws from each buffer."""
        trials: dict[str, SourceOutputs] = {}
        requested_kw: dict[str, float] = {}
        for sink, buffers in self._buffers.items():
            trials[sink] = self._dispatch(sink, step, requested_kw.get(sink, 0.0), {})
            for source, buffer in buffers.items():
                requested_kw[buffer] = requested_kw.get(buffer, 0.0) + trials[sink][source]["heat_kw"]
        return trials, requested_kw

    def _final_dispatch(
        self,
        sink: str,
        step: int,
        drawn_kw: float,
        trial: SourceOutputs | None,
        granted_shares: Mapping[str, float],
    ) -> SourceOutputs:
        """Return what a sink's sources deliver, now that each buffer has granted a share of what was requested."""
        if trial is None:
            return self._dispatch(sink, step, drawn_kw, {})
        granted = {
            source: trial[source] | {"heat_kw": trial[source]["heat_kw"] * granted_shares.get(buffer, 1.0)}
            for source, buffer in self._buffers[sink].items()
        }
        if all(output == trial[source] for source, output in granted.items()):
            return trial
        return self._dispatch(sink, step, drawn_kw, granted)

    def _dispatch(self, sink: str, step: int, drawn_kw: float, fixed: SourceOutputs) -> SourceOutputs:
        """Return what each of a sink's sources delivers, given the `fixed` outputs of some. It changes no state."""
        sources = self._system.sources_by_sink[sink]
        effectiveness = self._effectiveness.get(sink, _NO_EMITTERS)
        if sink in self._zones:
            request = self._zones[sink].heat_request(sink)
        elif sink in self._external_zones:
            request = self._external_zones[sink].request
        else:
            request = self._system.sinks[sink].heat_request(
                self._states[sink], self._rows[sink][step], self._step_s
            )
        outputs = dict(fixed)
        fixed_kw = 0.0
        if fixed:
            fixed_kw = sum(output["heat_kw"] * effectiveness.get(name, 1.0) for name, output in fixed.items())
        net_heat_kw = fixed_kw - drawn_kw
        order = sources if len(sources) == 1 else self._merit_order(sink, step)
        for name in order:
            if name in fixed:
                continue
            source = sources[name]
            row = self._rows[name][step]
            remaining = request.minus(net_heat_kw) if net_heat_kw else request
            if name in effectiveness:
                remaining = remaining.for_effectiveness(effectiveness[name])
            if name in self._compressors:
                drive_kw = self._compressor_drive_kw(name, sink, remaining, row)
            else:
                drive_kw = source.target_kw(remaining, row)
                if name in self._faults:
                    drive_kw = self._actuators[name].response_kw(drive_kw, self._faults[name], step)
            outputs[name] = source.supply(drive_kw, remaining, row)
            net_heat_kw += outputs[name]["heat_kw"] * effectiveness.get(name, 1.0)
        return outputs

    def _compressor_drive_kw(self, name: str, sink: str, request: HeatRequest, row: Row) -> float:
        """Return a compressor's power for one sink. Until that is settled, note the request and grant it."""
        if name in self._compressor_drives:
            return self._compressor_drives[name][sink]
        self._compressor_requests[name][sink] = request
        return self._compressors[name].demand_kw(sink, request, row)

    def _merit_order(self, sink: str, step: int) -> list[str]:
        sources = self._system.sources_by_sink[sink]
        return sorted(sources, key=lambda name: sources[name].priority(self._rows[name][step]))
