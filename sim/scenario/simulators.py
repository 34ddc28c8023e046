"""Checks on a scenario's devices of type `simulator` or `fmu`, which external models compute."""

from collections.abc import Collection

from controllers.settings import ControllerParams
from controllers.timeline import Timeline
from plant_models.plant import Plant
from plant_models.schema.params import format_duration
from plant_models.schema.spelling import suggestion
from plant_models.simulator import ExternalDevice
from sim.config.diagnostics import Diagnostics
from sim.config.spans import to_whole_ns
from sim.errors import InputError
from sim.scenario.fmu_files import fmu_params


def external_devices(plant: Plant) -> dict[str, ExternalDevice]:
    """Return the plant's devices of type `simulator` or `fmu`, by name."""
    return {name: device for name, device in plant.devices.items() if isinstance(device, ExternalDevice)}


def external_buildings(plant: Plant) -> list[str]:
    """Return the names of the external devices with `role = "building"`."""
    return [name for name, device in external_devices(plant).items() if device.has_comfort_band]


def check_simulators(plant: Plant, timeline: Timeline, diagnostics: Diagnostics) -> None:
    """Record an error for each `time_resolution` that does not divide the step, and each input that is no signal."""
    for name, device in external_devices(plant).items():
        resolution_s = device.params.time_resolution
        if resolution_s and timeline.step_ns % to_whole_ns(resolution_s):
            text = f'must divide time.step ("{format_duration(timeline.step_s)}"); change one of them'
            diagnostics.add(["devices", name, "time_resolution"], text, format_duration(resolution_s))
        for attribute, source in device.params.input_sources.items():
            signal = source.signal
            if signal not in plant.signals:
                hint = suggestion(signal, plant.signals) or " `gridbed registers` lists them."
                diagnostics.add(["devices", name, "inputs", attribute], f"names no signal.{hint}", signal)


def check_building_models(model: Plant, controller: ControllerParams, diagnostics: Diagnostics) -> None:
    """Record an error for each external building in the `model` of a controller that plans."""
    if not (controller.spec.uses_horizon or controller.spec.plans_whole_run):
        return
    for name in external_buildings(model):
        text = (
            f'needs a model of the external building. Add [controller.model.devices.{name}] with type = "building" '
            'and its keys, such as `gridbed fit building` finds. Or use "rule", also beside your own controller'
        )
        diagnostics.add(["controller", "type"], text, controller.type)


def require_fmu_permission(plant: Plant, is_allowed: bool, source: str) -> None:
    """Raise `InputError` if the plant has an FMU and the user has not allowed its native code to run."""
    if not is_allowed and (fmus := fmu_params(plant)):
        raise InputError(
            *(
                f'{source}: devices.{name} loads "{params.file}", which is native code and runs with your rights. '
                "If you trust it, give --allow-fmu to run, hil, test, sweep or explain, or allow_fmu=True in Python"
                for name, params in fmus.items()
            )
        )


def check_simulator_names(plant: Plant, provided: Collection[str], source: str) -> None:
    """Raise `InputError` unless the names of the provided simulators are those of the `simulator` devices."""
    fmus = fmu_params(plant)
    devices = [name for name in external_devices(plant) if name not in fmus]
    problems = []
    for name in provided:
        if name not in devices:
            hint = suggestion(str(name), devices) or f" Declare it as [devices.{name}]"
            problems.append(f'simulators["{name}"]: {source} has no such device of type "simulator".{hint}')
    for name in devices:
        if name not in provided:
            problems.append(
                f"{source}: devices.{name} is your own simulator, and a scenario never names code. "
                f'Run it from Python: gridbed.run or gridbed.serve, with simulators={{"{name}": ...}}'
            )
    if problems:
        raise InputError(*problems)
