"""The models against measurements: the figures of docs/models.md.

    python benchmarks/validation.py FOLDER

FOLDER holds Kollmeyer's C/20, five-pulse HPPC and US06 tests of the Panasonic 18650PF at 25 °C, renamed to
pan18650pf_25c_c20_ocv.mat, pan18650pf_25c_hppc.mat and pan18650pf_25c_us06.mat. It also holds pySIP's
armadillo_data_H2.csv, renamed to armadillo_h2.csv.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from gridbed.fitting.battery.fit import fit_battery
from gridbed.fitting.battery.log import CellLog, read_cell_log
from gridbed.fitting.battery.validation import simulate_validation_log
from gridbed.fitting.building.fit import fit_building
from gridbed.fitting.measurements import ReadOptions
from plant_models.electrical.cell import BUILTIN_CELL, Cell, CellParams
from plant_models.series import Array
from plant_models.thermal.building import Building, BuildingParams


def rms(errors: Array) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(np.square(errors))))


def power_driven_errors(params: CellParams, log: CellLog) -> Array:
    """Return the voltage errors when the cell follows the measured power, as it does in a scenario."""
    cell = Cell(params)
    state = cell.at_rest(1.0)
    errors = []
    rows = zip(log.interval_s.tolist(), log.current_a.tolist(), log.voltage_v.tolist(), strict=True)
    for interval_s, current_a, voltage_v in rows:
        if interval_s:
            state = cell.step(state, current_a * voltage_v, interval_s)[0]
        errors.append(state.voltage_v - voltage_v)
    return np.array(errors)


def validate_cells(folder: Path) -> None:
    """Print the errors of the fitted and the built-in cell on a drive cycle."""
    slow, pulses, cycle = (folder / f"pan18650pf_25c_{name}.mat" for name in ("c20_ocv", "hppc", "us06"))
    fit = fit_battery([slow, pulses])
    log = read_cell_log(cycle, ReadOptions())
    print(*fit.error_lines(), sep="\n")
    near_step = np.isin(np.arange(len(log.time_s)), log.current_steps)
    for name, params in (("Fitted", CellParams.model_validate(fit.params)), ("Built-in", BUILTIN_CELL)):
        errors = 1000 * simulate_validation_log(params, log).residuals
        print(
            f"{name} cell on US06, mV RMS: {rms(errors):.1f} by current "
            f"({rms(errors[~near_step]):.1f} without the first row after each step; "
            f"largest {np.abs(errors).max():.0f}), {1000 * rms(power_driven_errors(params, log)):.1f} by power"
        )


def validate_building(folder: Path) -> None:
    """Print the hold-out errors of a fitted building."""
    path = folder / "armadillo_h2.csv"
    print(fit_building([path]).error_lines()[0])
    log = pd.read_csv(path)
    split = int(0.7 * len(log))
    with tempfile.TemporaryDirectory() as scratch:
        log[:split].to_csv(Path(scratch) / "first.csv", index=False)
        params = fit_building([Path(scratch) / "first.csv"], hold_out=0).params
    house = Building(BuildingParams.model_validate({"type": "building", **params}))
    constant_inputs = {"ground_temp_c": 0.0, "internal_gain_kw": params.get("internal_gain_kw", 0.0)}
    state: tuple[float, ...] = (log.T_int[0],) * 2
    room_c = []
    for row in log.itertuples():
        room_c.append(state[0])
        inputs = constant_inputs | {"outdoor_temp_c": row.T_ext, "ghi_w_per_m2": row.I_sol}
        state = house.step(state, row.P_hea / 1000, inputs, 1800)
    print(f"The same part, in one run from the first row: {rms((room_c - log.T_int)[split:]):.2f} K RMS")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    validate_cells(Path(sys.argv[1]))
    validate_building(Path(sys.argv[1]))
