"""The public names of the dispatch model's variables, which users' extensions and stored plans share."""

from typing import TYPE_CHECKING, Any

import pyomo.core as pyo

if TYPE_CHECKING:
    from controllers.mpc.dispatch import DispatchModel

_PUBLIC_NAMES = {
    "charge": "charge_kw",
    "discharge": "discharge_kw",
    "stored": "stored_kwh",
    "power": "power_kw",
    "heat": "heat_kw",
    "cooling_power": "cooling_power_kw",
    "air_temp": "air_temp_c",
    "mass_temp": "mass_temp_c",
}
"""By the variable's name in a device's block. The manual lists them, so a block must keep these names."""


def public_variables(dispatch: "DispatchModel") -> dict[str, list[Any]]:
    """Return, for each public name, the Pyomo variables over the steps whose sum it is."""
    variables = {}
    if dispatch.plant.grid:
        for name in ("import_kw", "export_kw"):
            parts = (dispatch.grid.block.component(part) for part in (name, f"excess_{name}"))
            variables[f"grid.{name}"] = [part for part in parts if part is not None]
    for device, block in dispatch.blocks.items():
        for local_name, name in _PUBLIC_NAMES.items():
            variable = block.block.component(local_name)
            if isinstance(variable, pyo.Var):
                variables[f"{device}.{name}"] = [variable]
    return variables
