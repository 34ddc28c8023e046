"""The block that models each type of device, and each arrangement of buses."""

from collections.abc import Mapping
from typing import Any

from controllers.mpc.blocks.appliance import ApplianceBlock
from controllers.mpc.blocks.base import DeviceBlock
from controllers.mpc.blocks.battery import BatteryBlock
from controllers.mpc.blocks.building import BuildingBlock
from controllers.mpc.blocks.buses import CommunityBlock, HybridBlock, SingleBusBlock
from controllers.mpc.blocks.ev import EvBlock
from controllers.mpc.blocks.generator import GeneratorBlock
from controllers.mpc.blocks.heat_sinks import HeatDemandBlock, HeatStoreBlock
from controllers.mpc.blocks.heat_sources import (
    DistrictHeatBlock,
    HeaterBlock,
    HeatExchangerBlock,
    HeatPumpBlock,
)
from controllers.mpc.blocks.loads import ExternalBuildingBlock, ExternalDeviceBlock, LoadBlock
from controllers.mpc.blocks.renewables import CurtailableBlock, SolarCollectorBlock

DEVICE_BLOCKS: Mapping[str, type[DeviceBlock[Any]]] = {
    "load": LoadBlock,
    "appliance": ApplianceBlock,
    "pv": CurtailableBlock,
    "wind": CurtailableBlock,
    "battery": BatteryBlock,
    "ev": EvBlock,
    "generator": GeneratorBlock,
    "simulator": ExternalDeviceBlock,
    "fmu": ExternalDeviceBlock,
    "external_building": ExternalBuildingBlock,
    "building": BuildingBlock,
    "heat_store": HeatStoreBlock,
    "heat_demand": HeatDemandBlock,
    "heater": HeaterBlock,
    "heat_pump": HeatPumpBlock,
    "heat_exchanger": HeatExchangerBlock,
    "district_heat": DistrictHeatBlock,
    "solar_collector": SolarCollectorBlock,
}
"""By the device's `kind`, which is its `type` in a scenario."""

BUS_BLOCKS: Mapping[str, type[SingleBusBlock[Any]]] = {
    "one_bus": SingleBusBlock,
    "hybrid": HybridBlock,
    "community": CommunityBlock,
}
"""By the `kind` of the network's buses."""


def block_class(kind: str) -> type[DeviceBlock[Any]]:
    """Return the block class for a type of device."""
    if kind not in DEVICE_BLOCKS:
        raise LookupError(
            f'the device type "{kind}" has no MPC block. Add one to DEVICE_BLOCKS in {__name__}'
        )
    return DEVICE_BLOCKS[kind]
