"""The grid limits on the power within a step, which can exceed the step's mean."""

from collections.abc import Mapping

import numpy as np
import pyomo.core as pyo

from controllers.mpc.blocks.grid import GridBlock
from plant_models.device import AutoRole
from plant_models.plant import Plant
from plant_models.series import Array

IMPORT_LIMIT = "grid.import_limit_kw"
_MAX_LOSS_FACTOR = 1.25
"""A bound on the kW at the meter per kW at a device, through two converters."""
_LOSS_MODEL_MARGIN = 0.02
"""The fraction of the import limit that is kept for the error of the linear losses."""


def build_peak_limits(grid: GridBlock) -> None:
    """Keep the grid limits at the peaks that the devices added to `ModelBuilder.peak_powers`.

        import[t] − export[t] + Σ peak_powers[t] ≤ import_limit_kw[t]        and likewise for export

    `import` and `export` are the parts within the limits. A device can always avoid its peak, so this is feasible.
    """
    b = grid.block
    b.peak_limits = pyo.ConstraintList()
    for direction, flow, opposite, meter_gain in (
        ("import", b.import_kw, b.export_kw, 1 / grid.gain_out),
        ("export", b.export_kw, b.import_kw, 1 / grid.gain_in),
    ):
        peaks = grid.builder.peak_powers.get(direction)
        if not peaks:
            continue
        for t in grid.builder.steps:
            above_mean_kw = meter_gain * sum(peak[t] for peak in peaks)
            b.peak_limits.add(flow[t] - opposite[t] + above_mean_kw <= flow[t].upper)


def needs_import_back_off(plant: Plant) -> bool:
    """Return whether a site has an import limit, and no battery that could hold it between decisions."""
    has_battery = any(
        getattr(device, "auto_role", None) == AutoRole.BALANCING for device in plant.devices.values()
    )
    return plant.grid is not None and plant.grid.params.import_limit_kw is not None and not has_battery


def with_import_back_off(
    plant: Plant, forecast: Mapping[str, Array], deviations: Mapping[str, Array]
) -> dict[str, Array]:
    """Return the forecast with the import limit lowered by the net load's highest rise above each interval's mean.

    `deviations` are those of `Forecaster.intra_interval_deviations`.
    """
    limit_kw = forecast[IMPORT_LIMIT]
    losses = plant.network.params.losses
    net_load_kw = np.zeros((len(limit_kw), 1))
    for name in plant.devices:
        device_deviations = plant.select_inputs(name, deviations)
        net_load_kw = (
            net_load_kw + device_deviations.get("power_kw", 0.0) - device_deviations.get("available_kw", 0.0)
        )
    back_off_kw = net_load_kw.max(axis=1) * (1.0 if losses == "none" else _MAX_LOSS_FACTOR)
    if losses == "physical":
        back_off_kw += _LOSS_MODEL_MARGIN * limit_kw
    return {**forecast, IMPORT_LIMIT: np.maximum(limit_kw - back_off_kw, 0.0)}
