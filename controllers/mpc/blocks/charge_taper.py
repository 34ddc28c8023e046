"""A linear model of the charge taper: near full, a cell's voltage limit reduces the power that it accepts."""

from typing import NamedTuple

import numpy as np

from plant_models.electrical.battery import Battery

_SOC_SAMPLES = 40


class ChargeTaper(NamedTuple):
    """The highest mean charge power of a step: `intercept_kw − slope_per_h · stored`, with kWh at the step's start."""

    intercept_kw: float
    slope_per_h: float


def fit_charge_taper(battery: Battery, step_s: float) -> ChargeTaper | None:
    """Return a line with the least-squares slope, just below simulated steps of charging at full power.

    Returns None if the battery takes its full power up to `soc_max`, or tapers only within the step that gets there.
    """
    params = battery.params
    if params.model == "ideal" or not params.max_charge_kw:
        return None
    cell = battery.cell
    rated_w = params.max_charge_kw * cell.energy_wh() / battery.capacity_kwh
    max_voltage_v = cell.params.max_voltage_v or np.inf

    socs = np.linspace(params.soc_min, params.soc_max, _SOC_SAMPLES + 1).tolist()
    if all(_steady_voltage_v(battery, soc, rated_w / max_voltage_v) <= max_voltage_v for soc in socs):
        return None
    # The power is that which gives the same rise in SOC in the linear model.
    kw_per_soc = battery.capacity_kwh / battery.efficiencies.charge * 3600 / step_s
    stored_kwh = []
    powers_kw = []
    for soc in socs:
        end, delivered_w, _ = cell.step(cell.at_rest(soc), -rated_w, step_s)
        if -delivered_w < rated_w and end.soc < params.soc_max:
            stored_kwh.append(soc * battery.capacity_kwh)
            powers_kw.append((end.soc - soc) * kw_per_soc)
    if len(stored_kwh) < 2:
        return None
    slope_per_h = -np.polyfit(stored_kwh, powers_kw, 1)[0]
    intercept_kw = np.min(np.array(powers_kw) + slope_per_h * np.array(stored_kwh))
    return ChargeTaper(float(intercept_kw), float(slope_per_h)) if slope_per_h > 0 else None


def _steady_voltage_v(battery: Battery, soc: float, charge_current_a: float) -> float:
    circuit = battery.cell.steady_state(soc)
    return circuit.ocv_v + charge_current_a * circuit.total_ohm
