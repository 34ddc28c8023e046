"""The registries of controller types and MPC blocks."""

import pytest

from controllers.mpc.blocks.registry import DEVICE_BLOCKS, block_class
from controllers.registry import CONTROLLERS
from plant_models.registry import DEVICE_TYPES
from plant_models.thermal.external_building import ExternalBuilding
from tests.controllers.cases import HOURLY, load
from tests.scenarios import BATTERY, run


@pytest.mark.parametrize("name", CONTROLLERS)
def test_every_controller_type_runs(name):
    settings = HOURLY | {"controller.type": name, "time.duration": "2h"}
    assert len(run({"house": load(1.0), "battery": BATTERY}, settings).timeseries) == 2


def test_every_device_type_has_a_block():
    assert set(DEVICE_BLOCKS) == {*DEVICE_TYPES, ExternalBuilding.kind}


def test_a_missing_block_names_the_registry():
    with pytest.raises(LookupError, match="DEVICE_BLOCKS"):
        block_class("flywheel")
