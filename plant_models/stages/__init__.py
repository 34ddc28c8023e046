"""The plant's dynamics: groups of devices that hold their states and are simulated in turn.

Within a plant step, data flows one way: from the stateless devices (loads, PV, wind), through the thermal stage
and the storage stage, to the network and the grid meter.
"""

from plant_models.device import StatefulDevice, StatelessDevice
from plant_models.electrical.appliance import Appliance
from plant_models.electrical.curtailable import Curtailable
from plant_models.plant import Plant
from plant_models.simulator import ExternalDevice
from plant_models.stages.appliances import ApplianceStage
from plant_models.stages.base import ExternalStage, NetworkStage, Stage, StatelessStage
from plant_models.stages.export_control import ExportControlStage
from plant_models.stages.storage import StorageStage
from plant_models.stages.thermal import ThermalStage


def build_stages(plant: Plant, step_s: float) -> dict[str, Stage]:
    """Return the plant's stages in their initial states, by name, in the order in which data flows through them."""
    devices = plant.devices
    stateless = {
        name: device
        for name, device in devices.items()
        if isinstance(device, StatelessDevice) and name not in plant.heat.sinks
    }
    stateful = {name: device for name, device in devices.items() if isinstance(device, StatefulDevice)}
    appliances = {name: device for name, device in devices.items() if isinstance(device, Appliance)}
    # A real inverter holds the limit by itself.
    export_controlled = {
        name: stateless.pop(name)
        for name, device in devices.items()
        if isinstance(device, Curtailable)
        and device.holds_export_limit
        and plant.grid
        and name not in plant.hardware
    }

    stages: dict[str, Stage] = {}
    for kind in dict.fromkeys(device.kind for device in stateless.values()):
        members = {name: device for name, device in stateless.items() if device.kind == kind}
        is_external = any(isinstance(device, ExternalDevice) for device in members.values())
        stage_type = ExternalStage if is_external else StatelessStage
        stages[kind] = stage_type(members, step_s)
    if appliances:
        stages["appliance"] = ApplianceStage(appliances, step_s)
    if plant.heat.sinks:
        stages["heat"] = ThermalStage(plant.heat, step_s)
    if stateful:
        stages["storage"] = StorageStage(stateful, plant.network, step_s)
    stages["network"] = NetworkStage(plant, step_s)
    if export_controlled:
        arrays = StatelessStage(export_controlled, step_s)
        stages["network"] = ExportControlStage(
            arrays, stages.pop("storage", None), stages["network"], plant.network
        )
    return stages
