"""The device types that a scenario can name."""

from typing import Any

from plant_models.device import Device, DeviceParams
from plant_models.electrical.appliance import Appliance
from plant_models.electrical.battery import Battery
from plant_models.electrical.ev import Ev
from plant_models.electrical.generator import Generator
from plant_models.electrical.load import Load
from plant_models.electrical.pv import Pv
from plant_models.electrical.wind import Wind
from plant_models.fmu import FmuDevice
from plant_models.simulator import ExternalDevice, SimulatorParams
from plant_models.thermal.building import Building
from plant_models.thermal.external_building import ExternalBuilding
from plant_models.thermal.heat_demand import HeatDemand
from plant_models.thermal.heat_pump import HeatPump
from plant_models.thermal.heat_sources import DistrictHeat, Heater, HeatExchanger
from plant_models.thermal.heat_store import HeatStore
from plant_models.thermal.solar_collector import SolarCollector

_REGISTERED: tuple[type[Device[Any]], ...] = (
    Load,
    Appliance,
    Pv,
    Battery,
    Ev,
    Wind,
    Generator,
    Building,
    Heater,
    HeatStore,
    HeatDemand,
    HeatExchanger,
    HeatPump,
    SolarCollector,
    DistrictHeat,
    ExternalDevice,
    FmuDevice,
)

DEVICE_TYPES = {device_type.kind: device_type for device_type in _REGISTERED}


def create_device(params: DeviceParams) -> Device[Any]:
    """Return the device that a table's validated parameters describe."""
    if isinstance(params, SimulatorParams) and params.role == "building":
        return ExternalBuilding(params)
    return DEVICE_TYPES[params.type](params)
