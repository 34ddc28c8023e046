"""The power to request from a real device: the controller's command, limited as its model would limit it."""

from collections.abc import Mapping, Sequence

import numpy as np

from plant_models.electrical.battery import Battery
from plant_models.electrical.meter_band import METER_MAX, METER_MIN, SELF_CONSUMPTION, MeterBand
from plant_models.plant import Plant
from plant_models.schema.signals import AUTO
from plant_models.stages.storage import limit_grid_exchange, share_by_rating, sharing_weight_kw


def is_in_auto_mode(name: str, signals: Mapping[str, float]) -> bool:
    """Return whether a device has a mode, and that is auto."""
    return signals.get(f"{name}.mode") == AUTO


def requested_power_kw(
    name: str, plant: Plant, signals: Mapping[str, float], auto_batteries: Sequence[str]
) -> float:
    """Return a PV array's power limit, or a battery's setpoint.

    `signals` are the last step's, with the commands in force. `auto_batteries` are the real ones in auto mode.
    """
    device = plant.devices[name]
    if isinstance(device, Battery):
        return _battery_setpoint_kw(name, device, plant, signals, auto_batteries)
    return min(max(signals[f"{name}.limit_kw"], 0.0), plant.network.ports[name].rated_kw)


def _battery_setpoint_kw(
    name: str, battery: Battery, plant: Plant, signals: Mapping[str, float], auto_batteries: Sequence[str]
) -> float:
    # The balancing power is what the battery would supply for nothing to cross the meter.
    deficit_kw = (
        signals.get("grid.power_kw", 0.0) + signals["network.unserved_kw"] - signals["network.spilled_kw"]
    )
    if is_in_auto_mode(name, signals):
        demand_kw = deficit_kw + sum(signals[f"{other}.power_kw"] for other in auto_batteries)
        weights_kw = {other: sharing_weight_kw(plant.network, other) for other in auto_batteries}
        balancing_kw = share_by_rating(demand_kw, weights_kw)[name]
        target_kw = balancing_kw
        band = MeterBand.from_commands(
            signals[f"{name}.{METER_MIN.name}"], signals[f"{name}.{METER_MAX.name}"]
        )
        if band != SELF_CONSUMPTION and signals.get("grid.connected"):
            # The meter's power if each of them followed its setpoint.
            meter_kw = demand_kw - sum(signals[f"{other}.setpoint_kw"] for other in auto_batteries)
            correction_kw = meter_kw - min(max(meter_kw, band.min_kw), band.max_kw)
            target_kw = signals[f"{name}.setpoint_kw"] + share_by_rating(correction_kw, weights_kw)[name]
        limits = {
            key: np.array([signals[f"{name}.{key}"]]) for key in ("charge_limit_kw", "discharge_limit_kw")
        }
        setpoint_kw = battery.apply_auto_limits(target_kw, limits, 0)
    else:
        balancing_kw = deficit_kw + signals[f"{name}.power_kw"]
        setpoint_kw = signals[f"{name}.setpoint_kw"]
    setpoint_kw = limit_grid_exchange(battery, setpoint_kw, balancing_kw)

    params = battery.params
    soc = signals[f"{name}.soc"]
    max_charge_kw = params.max_charge_kw if soc < params.soc_max else 0.0
    soc_floor = battery.soc_floor(signals.get(f"{name}.soc_reserve"), signals.get("grid.connected") != 0)
    max_discharge_kw = params.max_discharge_kw if soc > soc_floor else 0.0
    # Adding 0.0 turns -0.0 into 0.0.
    return min(max(setpoint_kw, -max_charge_kw), max_discharge_kw) + 0.0
