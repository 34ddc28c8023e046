"""The value of a run's final state, which `adjusted_cost` credits so that neither hoarding nor draining pays.

    stored_value = J(initial state) − J(final state)

J is the cost-to-go at the run's end: the optimal cost of the two days that follow, as `controllers.mpc.cost_to_go`
defines it. The first term is the same for every controller, and makes an unchanged state worth 0.
"""

import logging
import math

from plant_models.plant import Plant
from plant_models.series import DAY_NS
from plant_models.simulator import ExternalDevice
from sim.results.table import Table
from sim.scenario.scenario import Scenario

_log = logging.getLogger(__name__)


def stored_value(table: Table, scenario: Scenario) -> float | None:
    """Return how much less the following days cost from the state after `table` than from the initial state.

    Returns None, with a warning, if the solver fails.
    """
    plant = scenario.plant
    initial = plant.initial_signals()
    final = dict(initial)
    unmodelled = unmodelled_devices(plant)
    steps_per_day = max(DAY_NS // scenario.timeline.step_ns, 1)
    for name, device in plant.devices.items():
        for signal in device.initial_signals():
            key = f"{name}.{signal}"
            if name in unmodelled:
                # The model holds such a device at one power, for which its last day's mean is the best estimate.
                initial[key] = final[key] = float(table[key].iloc[-steps_per_day:].mean())
            else:
                final[key] = float(table[key].iloc[-1])
    if final == initial:
        return 0.0

    # Imported here, so that a site with no storage loads no solver.
    from controllers.mpc.cost_to_go import cost_to_go_saving
    from controllers.mpc.solver.highs import SolverFailure

    try:
        if not all(map(math.isfinite, final.values())):
            raise SolverFailure("a state is not a number")
        end_ns = scenario.timeline.step_start_ns(len(table))
        month_kwh = (
            float(table["grid.month_import_kwh"].iloc[-1]) if "grid.month_import_kwh" in table else 0.0
        )
        return cost_to_go_saving(plant, scenario.inputs.plant, end_ns, initial, final, month_kwh)
    except SolverFailure as failure:
        _log.warning(
            "the final state cannot be optimised (%s), and is valued at the mean import price", failure
        )
        return None


def unmodelled_devices(plant: Plant) -> list[str]:
    """Return the names of the devices whose state the linear model does not cover, and which so counts as 0."""
    return [name for name, device in plant.devices.items() if isinstance(device, ExternalDevice)]
