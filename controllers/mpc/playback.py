"""The open-loop playback of a whole-run plan, on a plant that departs from the plan's linear model.

It reads no measurement. On a linear plant whose powers are constant within each interval, it writes the plan as it is.
"""

from collections.abc import Mapping

import numpy as np

from controllers.mpc.blocks.base import POWER_TOLERANCE_KW
from controllers.mpc.blocks.battery import BatteryBlock
from controllers.mpc.blocks.peak_power import IMPORT_LIMIT, needs_import_back_off, with_import_back_off
from controllers.mpc.dispatch import Plan
from controllers.mpc.variables import planned_signals
from controllers.timeline import Timeline
from plant_models.electrical.load import Load
from plant_models.plant import Plant
from plant_models.series import Array, Series

_ENERGY_TOLERANCE_KWH = 1e-6


def _is_linear(plant: Plant) -> bool:
    """Return whether the plant equals the linear model on which plans are made."""
    devices_are_linear = all(device.linear().params == device.params for device in plant.devices.values())
    return devices_are_linear and plant.network.params.losses != "physical"


def _intra_interval_deviations(inputs: Mapping[str, Series], timeline: Timeline) -> dict[str, Array]:
    """Return by how much each load and generation departs from its interval's mean, with a row per interval.

    A power that is constant within every interval has no entry.
    """
    interval_index = np.arange(timeline.steps) // timeline.steps_per_decision
    deviations = {}
    for key, series in inputs.items():
        if key.endswith((".power_kw", ".available_kw")):
            step_means = series.means(timeline.step_edges())
            interval_means = series.means(timeline.interval_edges())[interval_index]
            if not np.allclose(step_means, interval_means):
                deviations_kw = np.zeros((timeline.decisions, timeline.steps_per_decision))
                deviations_kw.flat[: timeline.steps] = step_means - interval_means
                deviations[key] = deviations_kw
    return deviations


class Playback:
    """Supplies the forecast for a whole-run plan, and turns each of the plan's steps into commands."""

    def __init__(self, plant: Plant, timeline: Timeline, inputs: Mapping[str, Series]) -> None:
        self._plant = plant
        edges = timeline.interval_edges()[: timeline.decisions + 1]
        self.forecast = {key: series.means(edges) for key, series in inputs.items()}
        """Each input's mean in each interval. With no battery to hold the import limit, that has a back-off."""
        self._safe_import_kw = np.full(timeline.decisions, np.inf)
        """The planned import above which the batteries must hold the limit."""
        # With no grid to absorb the model error, the devices' local control loops must do so.
        self._use_auto = not plant.grid and (
            not _is_linear(plant) or bool(_intra_interval_deviations(inputs, timeline))
        )
        if plant.grid and plant.grid.params.import_limit_kw is not None:
            backed_off = with_import_back_off(
                plant, self.forecast, _intra_interval_deviations(inputs, timeline)
            )
            if needs_import_back_off(plant):
                self.forecast = backed_off
            else:
                has_back_off = backed_off[IMPORT_LIMIT] < self.forecast[IMPORT_LIMIT]
                # The back-off is cut off at the limit, so one that reaches it may be any larger.
                safe_kw = np.where(backed_off[IMPORT_LIMIT] > 0, backed_off[IMPORT_LIMIT], -np.inf)
                self._safe_import_kw[has_back_off] = safe_kw[has_back_off]

    def forecast_with_losses(self, plan: Plan) -> dict[str, Array] | None:
        """Return the forecast with the network losses that a plan's linear model omits, added to the largest load.

        With no grid, those losses empty the battery early, which starts the generator or leaves demand unserved.
        Returns None if there is a grid, no load, or no such loss.
        """
        network = self._plant.network
        loads = [name for name, device in self._plant.devices.items() if isinstance(device, Load)]
        if self._plant.grid or network.params.losses != "physical" or not loads:
            return None
        signals = self.forecast | planned_signals(plan)
        powers_kw = {
            name: signals[f"{name}.power_kw"] for name in network.ports if f"{name}.power_kw" in signals
        }
        steps = len(plan.dispatch.builder.steps)
        linear_network = plan.dispatch.plant.network
        linear_kw = np.sum(list(linear_network.surpluses_kw(powers_kw, steps).values()), axis=0)
        physical_kw = np.sum(list(network.surpluses_kw(powers_kw, steps).values()), axis=0)
        omitted_kw = linear_kw - physical_kw
        if omitted_kw.mean() < POWER_TOLERANCE_KW:
            return None
        load = max(loads, key=lambda name: powers_kw[name].sum())
        added_kw = omitted_kw / linear_network.paths[load].gains().drawing
        return self.forecast | {f"{load}.power_kw": powers_kw[load] + added_kw}

    def commands(self, plan: Plan, step: int) -> dict[str, float]:
        """Return the writes that carry out one step of the plan."""
        writes = plan.commands(step, use_auto=self._use_auto)
        if not self._plant.grid:
            return writes
        batteries = {
            name: block for name, block in plan.dispatch.blocks.items() if isinstance(block, BatteryBlock)
        }
        import_kw = plan.dispatch.grid.meter_kw(plan.planned, step)
        if import_kw > self._safe_import_kw[step]:
            with_meter_band = plan.commands(step, use_auto=True)
            return writes | {
                signal: value
                for signal, value in with_meter_band.items()
                if signal.partition(".")[0] in batteries
            }
        for name, battery in batteries.items():
            if import_kw > 0 and self._may_hold_residual(battery, plan, step):
                bus_kw = import_kw * plan.dispatch.grid.gain_out
                writes[f"{name}.setpoint_kw"] = min(
                    bus_kw / battery.gain_out, battery.device.params.max_discharge_kw
                )
                # One battery at a time, since two would export.
                break
        return writes

    def _may_hold_residual(self, battery: BatteryBlock, plan: Plan, step: int) -> bool:
        """Return whether the plan has just emptied a nonlinear battery, and what is left is worth as much now.

        Below its rating, such a battery loses less than its linear model. The plant stops it once it is empty.
        """
        if step == 0 or self._plant.devices[battery.name].params == battery.device.params:
            return False
        empty_kwh = battery.device.soc_floor() * battery.device.capacity_kwh
        stored_kwh = plan.planned(battery.block.stored)[step - 1 : step + 1]
        prices = self.forecast["grid.import_price"]
        return bool(
            plan.planned(battery.block.discharge)[step - 1] > POWER_TOLERANCE_KW
            and stored_kwh.max() < empty_kwh + _ENERGY_TOLERANCE_KWH
            and prices[step] >= prices[step - 1] > 0
        )
