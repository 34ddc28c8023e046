"""The public names of the dispatch model's variables, which users' extensions and stored plans share."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pyomo.core as pyo

from plant_models.device import Device
from plant_models.series import Array

if TYPE_CHECKING:
    from controllers.mpc.dispatch import DispatchModel, Plan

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


def planned_signals(plan: "Plan") -> dict[str, Array]:
    """Return the planned powers and states, by the name of the signal that they predict."""
    plant = plan.dispatch.plant
    by_owner: dict[str, dict[str, Any]] = {}
    for name, parts in public_variables(plan.dispatch).items():
        owner, _, key = name.partition(".")
        by_owner.setdefault(owner, {})[key] = sum(plan.planned(part) for part in parts)
    return {
        f"{owner}.{key}": values
        for owner, variables in by_owner.items()
        for key, values in _as_signals(plant.parts[owner], variables).items()
        if f"{owner}.{key}" in plant.signals
    }


def _as_signals(part: Device[Any], variables: Mapping[str, Array]) -> dict[str, Array]:
    signals = dict(variables)
    if "import_kw" in variables:
        signals["power_kw"] = variables["import_kw"] - variables["export_kw"]
    elif "charge_kw" in variables and part.port:
        signals["power_kw"] = part.port.sign * (variables["discharge_kw"] - variables["charge_kw"])
    elif "cooling_power_kw" in variables:
        signals["power_kw"] = variables["power_kw"] + variables["cooling_power_kw"]
        # The signal also counts the cooling, which the variable does not.
        signals.pop("heat_kw", None)
    elif "power_kw" in variables and not part.port:
        signals["heat_kw"] = variables["power_kw"]
    if "stored_kwh" in variables:
        capacity_kwh = getattr(part, "capacity_kwh", None) or part.params.capacity_kwh
        if capacity_kwh:
            signals["soc"] = variables["stored_kwh"] / capacity_kwh
    return signals
