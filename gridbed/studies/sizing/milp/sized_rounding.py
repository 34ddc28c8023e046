"""The dispatch model's primal heuristic, for a sizing model whose sizes are fixed."""

from typing import Any, cast

from controllers.mpc.blocks.renewables import CurtailableBlock
from controllers.mpc.dispatch import DispatchModel
from controllers.mpc.solver.compiler import LpVectors
from controllers.mpc.storage_rounding import StorageRounding
from plant_models.electrical.curtailable import Curtailable
from plant_models.series import Array


class SizedStorageRounding(StorageRounding):
    """Schedules the battery and the generator of the design to which a sizing model was last restricted.

    The recursion reads limits from the variables' bounds, but a sizing states those of a sized device as constraints.
    """

    def __init__(self, model: DispatchModel) -> None:
        super().__init__(model.program, model.blocks.values(), model.grid)
        self._model = model
        self._is_sized = self._battery.size_variable("capacity_kwh") is not None

    def suggest(self, vectors: LpVectors, columns: Array) -> Array:
        """Return the recursion's choices, with the design's limits as bounds."""
        upper = vectors.column_upper.copy()
        if self._is_sized:
            upper[self._stored] = self._kwh_above_floor(self._battery.device.params.soc_max)
        for name, block in self._model.blocks.items():
            if isinstance(block, CurtailableBlock) and block.size_variable("peak_kw") is not None:
                largest_kw = cast(Curtailable[Any], self._model.plant.devices[name]).peak_kw
                upper[self._program.indices(block.block.power)] *= block.device.peak_kw / largest_kw
        return super().suggest(vectors._replace(column_upper=upper), columns)

    def _initial_kwh(self) -> float:
        if self._is_sized:
            return self._kwh_above_floor(self._battery.device.params.soc_initial)
        return super()._initial_kwh()

    def _kwh_above_floor(self, soc: float) -> float:
        battery = self._battery.device
        return (soc - battery.soc_floor()) * battery.capacity_kwh
