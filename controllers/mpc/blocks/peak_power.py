"""The grid limits on the power within a step, which can exceed the step's mean."""

import pyomo.environ as pyo

from controllers.mpc.blocks.grid import GridBlock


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
