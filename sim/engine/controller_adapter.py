"""Adapts a built-in controller to a plant that differs from its model, or whose sensors are missing or noisy."""

from collections.abc import Collection, Mapping

from controllers.interface import Controller, Observation
from controllers.registry import ControllerContext
from plant_models.electrical.meter_band import METER_MAX, METER_MIN
from plant_models.schema.signals import FOLLOW
from sim.faults.schema import DeviceFault, SensorNoise
from sim.scenario.scenario import Scenario


def create_for_plant(context: ControllerContext, scenario: Scenario) -> Controller:
    """Return the built-in controller, behind a state estimator if it needs one, without commands that the plant lacks.

    With an exact model and clean sensors the readings are the state, so there is no estimator.
    """
    model = scenario.controller_plant
    params = scenario.settings.controller
    served = scenario.plant.signals
    unmeasured = [
        name
        for name, signal in model.signals.items()
        if not signal.writable and (name in params.unmeasured or name not in served)
    ]
    # Rules act on raw readings, as they do in the field. They only need the gaps filled.
    uses_filter = params.spec.receding_horizon
    noise_std = _sensor_noise_std(scenario) if uses_filter else {}
    has_model_error = uses_filter and (scenario.model is not None or _has_heat_source_fault(scenario))
    controller: Controller
    if not params.spec.open_loop and (unmeasured or noise_std or has_model_error):
        from controllers.estimation.output_feedback import OutputFeedbackController

        controller = OutputFeedbackController(params.spec, context, unmeasured, noise_std)
    else:
        controller = params.spec.create(context)
    absent = {name for name, signal in model.signals.items() if signal.writable and name not in served}
    return _WithoutCommands(controller, absent) if absent else controller


def _sensor_noise_std(scenario: Scenario) -> dict[str, float]:
    """Return each noisy sensor's standard deviation, which the filter is tuned to as it would be to a datasheet."""
    noise_std: dict[str, float] = {}
    for fault in scenario.faults:
        if isinstance(fault.params, SensorNoise) and not fault.params.injected:
            for name in sorted(fault.signals):
                noise_std[name] = max(noise_std.get(name, 0.0), fault.params.std)
    return noise_std


def _has_heat_source_fault(scenario: Scenario) -> bool:
    sources = scenario.plant.heat.sources
    scheduled = [fault.params for fault in scenario.faults if not fault.params.injected]
    return any(isinstance(params, DeviceFault) and params.device in sources for params in scheduled)


class _WithoutCommands:
    """A controller whose writes to some signals are left out."""

    def __init__(self, controller: Controller, absent: Collection[str]) -> None:
        self._controller = controller
        self._absent = absent

    def decide(self, observation: Observation) -> Mapping[str, float]:
        """Return the controller's other writes."""
        writes = self._controller.decide(observation)
        kept = {name: value for name, value in writes.items() if name not in self._absent}
        for name in self._absent:
            device, _, signal = name.partition(".")
            # Without its band, auto mode would hold the meter at zero, which is not what was planned.
            if signal in (METER_MIN.name, METER_MAX.name) and writes.get(name) and f"{device}.mode" in kept:
                kept[f"{device}.mode"] = FOLLOW
        return kept
