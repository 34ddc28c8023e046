"""The device interface: what every device type declares, and how stateless and stateful devices are stepped."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Annotated, Any, ClassVar, Generic, Literal, NamedTuple, Self, TypeVar

from pydantic import AfterValidator, Field

from plant_models.network.converter import ConverterChoice
from plant_models.network.network import Network
from plant_models.network.path import Phase, Port
from plant_models.schema.params import NonNegative, Params
from plant_models.schema.profiles import Profile, Quantity, profiles_in
from plant_models.schema.signals import AUTO, FOLLOW, MODE, Input, Kpi, Signal
from plant_models.series import Array, Series
from plant_models.site import Site

Columns = Mapping[str, Array]
"""One device's inputs, commands or signals over some steps, by their short names."""

SETPOINT_TOLERANCE = 1e-6
"""Relative error allowed in a power that has passed through a register."""
UNLIMITED_FRACTION = 1 - 1e-7
"""A limit of at least this fraction of the rating means no limit, since a float32 register may round it down."""


class DeviceParams(Params):
    """The keys of every device."""

    type: str
    """The device type."""


def _check_phases(phases: list[Phase]) -> list[Phase]:
    if len(set(phases)) < len(phases):
        raise ValueError("names a phase twice; keep one")
    return phases


class WiredParams(DeviceParams):
    """The keys of every device that is connected to the electrical network."""

    converter: ConverterChoice = "default"
    """The device's converter, as efficiency or IGBT values; `"none"` if the profile already includes its loss."""
    wire_ohm: NonNegative | None = None
    """Loop resistance of the device's circuit. Default: a resistance that loses 0.5 % of the rating at 230 V."""
    bus: Literal["ac", "dc"] | None = None
    """The device's bus in a hybrid network. Default: the DC bus for a DC device, otherwise the AC bus."""
    house: Annotated[str, Field(pattern=r"^[^.\x00-\x1f]+$")] | None = None
    """The house that the device belongs to in a community. Default: the device is common to all houses."""
    phases: Annotated[list[Phase], Field(min_length=1), AfterValidator(_check_phases)] | None = None
    """The phases that carry the device's AC power in equal parts, such as `["L1"]`. Default: all three."""


class ControllableParams(WiredParams):
    """The keys of every electrical device that has a setpoint and an auto mode."""

    fallback: Literal["idle", "auto"] = "idle"
    """What the device does until the first write, and after the watchdog trips."""


class DeviceProfile(NamedTuple):
    """A profile among a device's parameters."""

    name: str
    """Its name in the `profiles` that `build_inputs` gets."""
    key: tuple[str | int, ...]
    """Its place within the device's table."""
    profile: Profile
    quantity: Quantity


P = TypeVar("P", bound=Params)


class Device(Generic[P]):
    """A device model with frozen parameters.

    It holds no state, so the plant and a controller can share one instance.
    """

    kind: ClassVar[str]
    """The `type` that names it in a scenario."""
    Params: ClassVar[type[Params]]
    signals: tuple[Signal, ...]
    """The type's signals. An instance may drop the signals and `kpis` that its parameters do not enable."""
    inputs: tuple[Input, ...] = ()
    kpis: tuple[Kpi, ...] = ()
    has_comfort_band: ClassVar[bool] = False
    """Whether it contributes to the KPI `discomfort_kh`."""

    def __init__(self, params: P) -> None:
        self.params = params

    @property
    def port(self) -> Port | None:
        """Its connection to the electrical network, or None if it has none."""
        return None

    @property
    def energy_cost_per_kwh(self) -> float | None:
        """The cost of the electricity that it generates, or None if it is not a dispatchable generator."""
        return None

    def validate(self, devices: Mapping[str, "Device[Any] | None"]) -> Iterator[tuple[str, str]]:
        """Yield (key, message) for each parameter that conflicts with the other devices.

        In `devices`, a device whose parameters are invalid is None.
        """
        return iter(())

    def profiles(self) -> Iterator[DeviceProfile]:
        """Yield each profile that is set in its parameters."""
        for key, profile, quantity in profiles_in(self.params):
            yield DeviceProfile(key, (key,), profile, quantity)

    def build_inputs(self, profiles: dict[str, Series], site: Site) -> dict[str, Series]:
        """Return the series of its `inputs`, built from its profile parameters and from the site."""
        return profiles

    def with_defaults(self, inputs: Mapping[str, Series], site: Site) -> Self:
        """Return the device with the defaults that depend on its inputs filled in."""
        return self

    def on_network(self, network: Network, name: str) -> Self:
        """Return the device as it behaves under this name in a network, if that depends on its connection."""
        return self

    def warnings(self, inputs: Mapping[str, Series], horizon_s: float) -> Iterator[tuple[str, str]]:
        """Yield (key, message) for each parameter that is valid but probably unintended."""
        return iter(())

    def linear(self) -> Self:
        """Return the simplified model of the device that the MPC plans on."""
        return self

    def default_commands(self) -> dict[str, float]:
        """Return the value of each writable signal that a controller has not written."""
        return {signal.name: 0.0 for signal in self.signals if signal.writable}

    def fallback_commands(self) -> dict[str, float]:
        """Return the value of each writable signal while no controller is in control."""
        commands = self.default_commands()
        if MODE in self.signals:
            fallback = getattr(self.params, "fallback", "idle")
            commands[MODE.name] = AUTO if fallback == "auto" else FOLLOW
        return commands

    def initial_signals(self) -> dict[str, float]:
        """Return its state signals at the start of the run."""
        return {}

    def compute_kpis(self, columns: Columns, step_h: float) -> dict[str, float]:
        """Return its contributions to the site's KPIs and to its `kpis`, from its result columns."""
        return {}

    def cost_rates(self, columns: Columns, step_h: float) -> dict[str, Array]:
        """Return the cost per hour in each step, for each of its `kpis` that is part of the bill."""
        return {}

    def with_params(self, **changes: Any) -> Self:
        """Return a device of the same type with some parameters changed. They are not validated again."""
        return type(self)(self.params.model_copy(update=changes))


class StatelessDevice(Device[P], ABC):
    """A device whose signals depend only on its present inputs and commands."""

    @abstractmethod
    def run(self, inputs: Columns) -> dict[str, Array]:
        """Return its signals over a block of steps, from its inputs and commands in those steps."""


@dataclass(slots=True)
class StepResult:
    """The outcome of one step of a stateful device.

    One is built in every step, so it is a plain slotted class, which is faster to create than a frozen one or a
    NamedTuple.
    """

    state: Any
    """The state at the end of the step."""
    signals: tuple[float, ...]
    """The signals that the device computes, in their declared order, with `power_kw` first."""

    @property
    def power_kw(self) -> float:
        """The mean power over the step."""
        return self.signals[0]


class AutoRole(StrEnum):
    """How a stateful device behaves in auto mode."""

    INDEPENDENT = "independent"
    """It ignores the rest of the site, like a car that charges on arrival."""
    BALANCING = "balancing"
    """It takes a share of the site's surplus or deficit, like a battery."""
    BACKUP = "backup"
    """It covers the remaining deficit while the site is islanded, like a generator."""


class GridUse(NamedTuple):
    """Whether a storage device may exchange energy with the grid."""

    charge_from_grid: bool
    discharge_to_grid: bool


class StatefulDevice(Device[P], ABC):
    """An electrical device with a state, which the caller keeps but does not interpret.

    All powers have the sign convention of the device's `power_kw` signal.
    """

    auto_role: ClassVar[AutoRole]

    @abstractmethod
    def initial_state(self) -> Any:
        """Return the state at the start of the run."""

    @abstractmethod
    def advance(self, state: Any, request_kw: float, inputs: Columns, step: int, step_s: float) -> StepResult:
        """Simulate one step from `state`, delivering as much of `request_kw` as the device's limits allow.

        Row `step` of `inputs` holds the inputs and commands of this step. The call has no side effects, so it
        can be repeated with another request.
        """

    def auto_setpoint(self, state: Any, target_kw: float, inputs: Columns, step: int, step_s: float) -> float:
        """Return the power that it requests in auto mode, where `target_kw` would balance the site."""
        return target_kw

    @property
    def min_power_kw(self) -> float:
        """The minimum operating power. A positive request below it delivers nothing."""
        return 0.0

    @cached_property
    def grid_use(self) -> GridUse:
        """Whether it may charge from the grid, and whether it may discharge to it."""
        return GridUse(charge_from_grid=True, discharge_to_grid=True)
