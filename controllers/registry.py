"""The built-in controller types: how each is created, and the properties that other code may ask about.

A type is declared here once. Code elsewhere reads `ControllerParams.spec`, and never compares a type's name.
The factories import their controllers on first use, so that loading a scenario imports no solver.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from controllers.rules.params import BandsParams
from controllers.timeline import Timeline
from plant_models.plant import Plant
from plant_models.series import Series

if TYPE_CHECKING:
    from controllers.interface import Controller, EventLog, MpcExtension
    from controllers.mpc.controller import MpcController, WholeRunPlanner

MAX_HORIZON_INTERVALS = 20_000
MAX_PLAN_INTERVALS = 120_000


@dataclass(frozen=True)
class ControllerContext:
    """The parts of a scenario from which a built-in controller is created."""

    plant: Plant
    timeline: Timeline
    max_abs_price: float
    """The largest magnitude of the import price, which scales the optimisers' objective."""
    inputs: Mapping[str, Series]
    """The plant's true inputs over the whole run. Only a controller with perfect foresight reads them."""
    setpoints: Mapping[str, Series]
    """The profiles of `[controller.setpoints]`, by signal."""
    bands: BandsParams
    log: "EventLog"
    is_uncertain: bool = False
    """Whether the MPC allows for errors in its forecasts."""
    extension: "MpcExtension | None" = None
    """A user's additions to the MPC's model."""
    store_plans: bool = False


@dataclass(frozen=True)
class ControllerSpec:
    """The factory and the declared properties of one controller type."""

    create: Callable[[ControllerContext], "Controller"]
    open_loop: bool = False
    """It reads no measurements, so the engine may ask for many decisions at once."""
    uses_horizon: bool = False
    """It plans on the forecast over `controller.horizon`."""
    receding_horizon: bool = False
    """It solves the optimisation of `plan` anew at each decision, on the corrected forecast."""
    plans_whole_run: bool = False
    """Its horizon is the whole run, whatever `controller.horizon` says."""
    max_horizon_intervals: int | None = None
    """The longest `controller.horizon` that it accepts, in control intervals."""
    max_decisions: int | None = None
    """The longest run that it accepts, in control intervals."""
    needs_storage: bool = False
    """Without a battery it does the same as `rule`."""
    needs_setpoints: bool = False
    """It plays back `[controller.setpoints]`."""


def _create_mpc(context: ControllerContext) -> "Controller":
    from controllers.mpc.controller import MpcController

    arguments = (context.plant, context.timeline, context.max_abs_price, context.log)
    if context.extension:
        from controllers.mpc.extension.model import ExtendedMpcController

        extended = ExtendedMpcController(*arguments, context.extension, context.inputs, context.is_uncertain)
        return _recording_plans(extended, context)
    return _recording_plans(MpcController(*arguments, context.is_uncertain), context)


def _create_plan(context: ControllerContext) -> "Controller":
    from controllers.mpc.controller import WholeRunPlanner

    planner = WholeRunPlanner(
        context.plant, context.timeline, context.max_abs_price, context.inputs, context.log
    )
    return _recording_plans(planner, context)


def _recording_plans(
    controller: "MpcController | WholeRunPlanner", context: ControllerContext
) -> "Controller":
    from controllers.mpc.plan_recording import PlanRecordingController

    return PlanRecordingController(controller, context.log) if context.store_plans else controller


def _create_gvna(context: ControllerContext) -> "Controller":
    from controllers.rules.gvna import GvnaController

    return GvnaController(context.plant, context.timeline, context.log)


def _create_rule(context: ControllerContext) -> "Controller":
    from controllers.rules.common import auto_mode_commands
    from controllers.rules.open_loop import ConstantController

    return ConstantController(auto_mode_commands(context.plant))


def _create_soc_bands(context: ControllerContext) -> "Controller":
    from controllers.rules.soc_bands import SocBandsController

    return SocBandsController(context.plant, context.bands)


def _create_sharing(context: ControllerContext) -> "Controller":
    from controllers.rules.sharing import SharingController

    return SharingController(context.plant, context.timeline.interval_s)


def _create_schedule(context: ControllerContext) -> "Controller":
    from controllers.rules.open_loop import ScheduleController

    return ScheduleController(context.plant, context.setpoints, context.timeline)


def _create_none(context: ControllerContext) -> "Controller":
    from controllers.rules.open_loop import ConstantController

    return ConstantController({})


CONTROLLERS: Mapping[str, ControllerSpec] = {
    "mpc": ControllerSpec(
        _create_mpc, uses_horizon=True, receding_horizon=True, max_horizon_intervals=MAX_HORIZON_INTERVALS
    ),
    "plan": ControllerSpec(
        _create_plan, open_loop=True, plans_whole_run=True, max_decisions=MAX_PLAN_INTERVALS
    ),
    "gvna": ControllerSpec(_create_gvna, uses_horizon=True, max_horizon_intervals=MAX_HORIZON_INTERVALS),
    "rule": ControllerSpec(_create_rule, open_loop=True),
    "soc-bands": ControllerSpec(_create_soc_bands, needs_storage=True),
    "sharing": ControllerSpec(_create_sharing, needs_storage=True),
    "schedule": ControllerSpec(_create_schedule, open_loop=True, needs_setpoints=True),
    "none": ControllerSpec(_create_none, open_loop=True),
}
"""By the value of `controller.type`, in the order in which messages and the manual list them."""
