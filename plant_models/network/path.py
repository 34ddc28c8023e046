"""The converters and wires between a device's terminals and the bus."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from plant_models.network.converter import ConverterChoice
from plant_models.network.loss_curves import Curve
from plant_models.series import Array

Supply = Literal["ac", "dc", "low_dc", "variable_dc", "any"]
"""The supply at a device's terminals: mains AC, the DC bus voltage, 48 V, variable DC, or either bus."""

Phase = Literal["L1", "L2", "L3"]
PHASES: tuple[Phase, ...] = ("L1", "L2", "L3")

MAIN_BUS = ""
"""The bus that leads to the meter. No house can have this name."""


@dataclass(frozen=True)
class Port:
    """A device's connection to the network."""

    role: Literal["generates", "consumes", "stores"]
    rated_kw: float
    supplies: Mapping[Supply, float]
    """The fraction of its power on each kind of supply."""
    converter: ConverterChoice = "default"
    wire_ohm: float | None = None
    bus: Literal["ac", "dc"] | None = None
    house: str | None = None
    standby_kw: float = 0.0
    """Drawn from its bus all the time, and counted as a loss of the network."""
    phases: Sequence[Phase] | None = None
    """The phases among which it divides its AC power equally; None for all three."""

    @property
    def sign(self) -> float:
        """The factor from its `power_kw` to the power that it supplies to the site."""
        return -1.0 if self.role == "consumes" else 1.0


class Gains(NamedTuple):
    """The power at the bus per kW at the device, in each direction."""

    supplying: float
    drawing: float


class Element(NamedTuple):
    """One converter or wire."""

    name: str
    """`wiring`, or the converter's name in the results."""
    curve: Curve


class Branch(NamedTuple):
    """The converters and wires that carry one fraction of a device's power."""

    share: float
    elements: tuple[Element, ...]
    """In order from the device to the bus."""


@dataclass(frozen=True)
class Path:
    """The parallel branches from a device to its bus. Powers are positive towards the bus."""

    branches: tuple[Branch, ...]

    def flow(self, device_kw: Array) -> tuple[Array, list[tuple[str, Array]]]:
        """Return the power that reaches the bus, and the name and loss of each element."""
        losses = []
        branch_powers = []
        for share, elements in self.branches:
            power = device_kw if share == 1 else share * device_kw
            for name, curve in elements:
                loss_kw = curve.loss_kw(power)
                losses.append((name, loss_kw))
                power = power - loss_kw
            branch_powers.append(power)
        return sum(branch_powers[1:], branch_powers[0]), losses

    def bus_side(self, device_kw: float) -> float:
        """Return the power that reaches the bus when the device supplies `device_kw`. Both are negative on draw."""
        bus_kw = 0.0
        for share, elements in self.branches:
            power = share * device_kw
            for _, curve in elements:
                power = curve.bus_side(power)
            bus_kw += power
        return bus_kw

    def device_side(self, bus_kw: float) -> float:
        """Return the device power that puts `bus_kw` on the bus. The path must have one branch."""
        (branch,) = self.branches
        for _, curve in reversed(branch.elements):
            bus_kw = curve.device_side(bus_kw)
        return bus_kw

    def without_wiring(self) -> "Path":
        """Return the path through its converters alone."""
        return Path(
            tuple(
                Branch(share, tuple(element for element in elements if element.name != "wiring"))
                for share, elements in self.branches
            )
        )

    def gains(self) -> Gains:
        """Return the gains of a linear path."""
        return Gains(supplying=self.bus_side(1.0), drawing=-self.bus_side(-1.0))
