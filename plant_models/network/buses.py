"""Bus layouts: a single bus, a hybrid AC/DC pair, or a community. The main bus leads to the meter."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from plant_models.network.path import MAIN_BUS, Path
from plant_models.schema.signals import Signal
from plant_models.series import Array

DC = "dc"
"""A hybrid network's second bus."""


class Buses:
    """A single bus, and the base class of the other layouts."""

    kind: ClassVar[str] = "one_bus"
    """The name under which its MPC block is registered."""

    def __init__(self) -> None:
        self.names: tuple[str, ...] = (MAIN_BUS,)
        """The buses, in the order in which their batteries act in auto mode."""
        self.signals: tuple[Signal, ...] = ()

    def merge(self, surpluses: Mapping[str, Array]) -> tuple[Array, dict[str, Array]]:
        """Return the net surplus on the site's side of the meter, and the layout's share of the network signals."""
        return surpluses[MAIN_BUS], {}

    def deficit_kw(self, bus: str, surpluses: Mapping[str, float]) -> float:
        """Return the power that must be fed into `bus` for none to cross the site's meter."""
        return -surpluses[MAIN_BUS]

    def auto_target_kw(self, bus: str, surpluses: Mapping[str, float]) -> float:
        """Return the deficit that the batteries on `bus` try to cover in auto mode."""
        return self.deficit_kw(bus, surpluses)

    def metered_bus(self, bus: str) -> str:
        """Return the bus whose meter the batteries on `bus` regulate in auto mode."""
        return MAIN_BUS


class Hybrid(Buses):
    """An AC bus and a DC bus, joined by an interlinking converter.

    The interlink carries the DC bus's surplus or deficit, up to its rating. The rest is spilled or unserved.
    """

    kind = "hybrid"

    def __init__(self, interlink: Path, rated_kw: float | None) -> None:
        self.interlink = interlink
        """The DC bus is on this path's device side."""
        self.rated_kw = np.inf if rated_kw is None else rated_kw
        self.names = (DC, MAIN_BUS)
        self.signals = (
            Signal("interlink_kw", "kW", 8, "Interlink power at its DC side; positive from DC to AC"),
            Signal("interlink_loss_kw", "kW", None, "Loss in this converter"),
        )

    def merge(self, surpluses: Mapping[str, Array]) -> tuple[Array, dict[str, Array]]:
        """Return the AC bus's surplus with the interlink's flow added, and the interlink's signals."""
        dc_side_kw = np.clip(surpluses[DC], -self.rated_kw, self.rated_kw)
        ac_side_kw, _ = self.interlink.flow(dc_side_kw)
        excess = surpluses[DC] - dc_side_kw
        return surpluses[MAIN_BUS] + ac_side_kw, {
            "interlink_kw": dc_side_kw,
            "interlink_loss_kw": dc_side_kw - ac_side_kw,
            "loss_kw": dc_side_kw - ac_side_kw,
            "unserved_kw": np.maximum(0.0 - excess, 0.0),
            "spilled_kw": np.maximum(excess, 0.0),
        }

    def deficit_kw(self, bus: str, surpluses: Mapping[str, float]) -> float:
        """Return the deficit of `bus`, including what the interlink can pass on from the other bus."""
        if bus == DC:
            return self._clip_to_rating(self.interlink.device_side(-surpluses[MAIN_BUS])) - surpluses[DC]
        return -surpluses[MAIN_BUS] - self.interlink.bus_side(self._clip_to_rating(surpluses[DC]))

    def _clip_to_rating(self, power_kw: float) -> float:
        return min(max(power_kw, -self.rated_kw), self.rated_kw)


class Community(Buses):
    """A bus for each house, and the main bus for common devices. Houses share power before using the grid.

    As in Huang, Zhang and Lovati, only the shared power incurs the loss.
    """

    kind = "community"

    def __init__(self, houses: Sequence[str], efficiency: float) -> None:
        self.houses = tuple(houses)
        self.efficiency = efficiency
        self.names = (*houses, MAIN_BUS)
        self.signals = (
            Signal("shared_kw", "kW", 10, "Power shared between houses, before the loss"),
            Signal("sharing_loss_kw", "kW", 12, "Loss in sharing between houses"),
            *(
                Signal(f"{house}_meter_kw", "kW", None, "Power at a house's meter; positive on import")
                for house in houses
            ),
        )

    def shared_kw(self, surpluses: Mapping[str, Array]) -> Array:
        """Return the power that buses in surplus send to buses in deficit, before the loss."""
        total_surplus = sum(np.maximum(surplus, 0.0) for surplus in surpluses.values())
        total_deficit = sum(np.maximum(-surplus, 0.0) for surplus in surpluses.values())
        return np.minimum(total_surplus, total_deficit / self.efficiency)

    def merge(self, surpluses: Mapping[str, Array]) -> tuple[Array, dict[str, Array]]:
        """Return the community's net surplus after the sharing loss, and the sharing and meter signals."""
        shared = self.shared_kw(surpluses)
        lost = (1 - self.efficiency) * shared
        meters = {f"{house}_meter_kw": 0.0 - surpluses[house] for house in self.houses}
        return sum(surpluses.values()) - lost, {
            "shared_kw": shared,
            "sharing_loss_kw": lost,
            "loss_kw": lost,
            **meters,
        }

    def deficit_kw(self, bus: str, surpluses: Mapping[str, float]) -> float:
        """Return the deficit of `bus`, including the other buses' net deficit and its sharing loss."""
        others_kw = sum(
            surplus * (self.efficiency if surplus > 0 else 1.0)
            for name, surplus in surpluses.items()
            if name != bus
        )
        if others_kw <= 0:
            others_kw /= self.efficiency
        return -others_kw - surpluses[bus]

    def auto_target_kw(self, bus: str, surpluses: Mapping[str, float]) -> float:
        """Return the house's deficit for a house's bus, and the community's for the main bus."""
        if bus == MAIN_BUS:
            return self.deficit_kw(bus, surpluses)
        return -surpluses[bus]

    def metered_bus(self, bus: str) -> str:
        """Return `bus` itself: each house has a meter, and the common batteries regulate the community's."""
        return bus
