"""A scenario that has been validated and read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from controllers.timeline import Timeline
from plant_models.plant import Plant
from plant_models.schema.params import Params, format_duration
from plant_models.series import Series
from plant_models.simulator import ExternalDevice
from sim.config.diagnostics import Diagnostics
from sim.faults.schedule import Fault, schedule_faults
from sim.registers.forecast_map import ForecastArray, forecast_arrays
from sim.registers.map_loader import load_map
from sim.registers.native_map import native_unit_id
from sim.registers.plc16 import ServedSite
from sim.registers.sunspec_units import check_sunspec_units, sunspec_unit_ids
from sim.registers.user_map import UserMap
from sim.scenario.controller_model import check_unmeasured
from sim.scenario.hardware import HardwareSpec, load_hardware
from sim.scenario.inputs import Inputs, model_inputs
from sim.scenario.profiles import Provenance
from sim.scenario.schema import Settings
from sim.scenario.simulators import check_simulators, require_fmu_permission


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """A validated site with its controller settings and input series, as `gridbed.load` returns it.

    It holds everything that a run needs, and refers to no file any more.
    """

    name: str
    settings: Settings
    plant: Plant
    timeline: Timeline
    inputs: Inputs
    provenance: Provenance
    faults: tuple[Fault, ...] = ()
    user_map: UserMap = field(default_factory=UserMap)
    hardware: tuple[HardwareSpec, ...] = ()
    model: Plant | None = None
    """The plant as the controller believes it to be. None if it knows the true one."""
    suite_scenarios: tuple["Scenario", ...] = ()
    """Those of all cases, if this is a case of a suite. Scale factors are chosen to fit them all."""

    def __repr__(self) -> str:
        return f"<Scenario {self.name}: {len(self.plant.devices)} devices, {self.timeline.steps:,} steps>"

    @property
    def max_abs_price(self) -> float:
        """Return the largest absolute import price, which scales the MPC's penalties; 1 if there is none."""
        price = (self.inputs.plant | self.inputs.scheduled).get("grid.import_price")
        if price is None:
            return 1.0
        in_reach = price.between(price.start, self.timeline.window.latest)
        return float(np.abs(in_reach.values).max()) or 1.0

    @property
    def controller_plant(self) -> Plant:
        """Return the plant that the controller plans on: its own model, or else the true plant."""
        return self.model or self.plant

    @property
    def controller_inputs(self) -> dict[str, Series]:
        """Return the input series of `controller_plant`, from which forecasts are made.

        A setpoint holds for a whole control interval, so a limit has its tightest value throughout each.
        """
        actual = self.inputs.model if self.model else self.inputs.plant
        inputs = {key: self.inputs.scheduled.get(key, series) for key, series in actual.items()}
        for key, series in inputs.items():
            bound = self.controller_plant.inputs[key].bound
            if bound and len(series.values) > 1:
                tightest = np.minimum if bound == "upper" else np.maximum
                inputs[key] = series.reduced(self.timeline.interval_edges(), tightest)
        return inputs

    def forecast_registers(self) -> list[ForecastArray]:
        """Return where `modbus.forecasts` serves each column of `observation.forecast`; nothing if it is off."""
        modbus = self.settings.modbus
        if not modbus.forecasts:
            return []
        declared = self.controller_plant.inputs
        names = [key for key in self.controller_inputs if not declared[key].internal]
        taken = {native_unit_id(self.user_map), *self.user_map.unit_ids}
        if modbus.sunspec:
            taken.update(sunspec_unit_ids(self.plant))
        return forecast_arrays(names, self.timeline.horizon_intervals, taken)

    @property
    def controller_history(self) -> dict[str, Series]:
        """Return the weeks before `controller_inputs`, from which the MPC learns its forecasts."""
        return self.inputs.model_history if self.model else self.inputs.history

    def nominal(self) -> "Scenario":
        """Return the scenario on the plant that the controller believes in, with everything measured."""
        measured = self.fully_measured()
        if not self.model:
            return measured
        inputs = replace(
            self.inputs,
            plant=self.inputs.model,
            history=self.inputs.model_history,
            model={},
            model_history={},
        )
        nominal = replace(measured, plant=self.model, inputs=inputs, model=None)
        # Faults and registers refer to signals, which a replaced device may lack.
        diagnostics = Diagnostics(f"the nominal plant of {self.name}")
        return add_faults_and_registers(nominal, nominal.resolved(), Path(), diagnostics)

    def with_exact_model(self) -> "Scenario":
        """Return the scenario under a controller that knows the true plant.

        An external simulator has no parameters to know, so the controller keeps its model of that.
        """
        if not self.model:
            return self
        plant = self.plant
        kept = {
            name: self.model.devices[name]
            for name, device in plant.devices.items()
            if isinstance(device, ExternalDevice) and self.model.devices[name].params != device.params
        }
        if not kept:
            return replace(self, model=None, inputs=replace(self.inputs, model={}, model_history={}))
        model = plant.with_devices(kept)
        series = model_inputs(model, kept, self.inputs.model, self.inputs.plant)
        history = model_inputs(model, kept, self.inputs.model_history, self.inputs.history)
        exact = replace(self, model=model, inputs=replace(self.inputs, model=series, model_history=history))
        return self if exact.resolved() == self.resolved() else exact

    def fully_measured(self) -> "Scenario":
        """Return the scenario with a sensor for every reading."""
        if not self.settings.controller.unmeasured:
            return self
        controller = self.settings.controller.model_copy(update={"unmeasured": []})
        return replace(self, settings=replace(self.settings, controller=controller))

    def with_fmu_permission(self, is_allowed: bool) -> "Scenario":
        """Return the scenario with its FMUs allowed to run. Raises `InputError` if it has one and they are not."""
        require_fmu_permission(self.plant, is_allowed, self.name)
        if not self.inputs.fmus.archives:
            return self
        fmus = replace(self.inputs.fmus, is_allowed=is_allowed)
        return replace(self, inputs=replace(self.inputs, fmus=fmus))

    def until(self, steps: int) -> "Scenario":
        """Return the scenario truncated to a number of plant steps."""
        if steps == self.timeline.steps:
            return self
        return replace(self, timeline=replace(self.timeline, steps=steps))

    def resolved(self) -> dict[str, Any]:
        """Return the scenario's tables with every default filled in, as JSON."""

        def dump(params: Params) -> dict[str, Any]:
            return params.model_dump(mode="json", exclude_none=True)

        settings = self.settings
        tables = dump(settings.top)
        tables["time"] = dump(settings.time)
        tables["site"] = dump(settings.site)
        if self.plant.grid:
            tables["grid"] = dump(self.plant.grid.params)
        tables["network"] = dump(self.plant.network.params)
        tables["devices"] = {name: dump(device.params) for name, device in self.plant.devices.items()}
        tables["controller"] = dump(settings.controller)
        tables["controller"]["interval"] = format_duration(self.timeline.interval_s)
        del tables["controller"]["model"]
        if self.model:
            tables["controller"]["model"] = {
                "devices": {
                    name: dump(device.params)
                    for name, device in self.model.devices.items()
                    if dump(device.params) != tables["devices"][name]
                },
                "network": dump(self.model.network.params),
            }
        tables["modbus"] = dump(settings.modbus)
        if self.user_map.entries:
            tables["modbus"]["map"] = self.user_map.dump_entries()
        if self.faults:
            tables["faults"] = [dump(fault.params) for fault in self.faults]
        if self.hardware:
            tables["outside"] = {device.name: device.dump() for device in self.hardware}
        return tables


def add_faults_and_registers(
    scenario: Scenario, document: Mapping[str, Any], folder: Path, diagnostics: Diagnostics
) -> Scenario:
    """Add the tables that refer to the plant's signals: faults, the register map and real devices."""
    plant = scenario.plant
    settings = scenario.settings
    # With a device missing, these checks would only add spurious errors.
    if not plant.devices or len(plant.devices) < len(document["devices"]):
        raise diagnostics.as_error()
    check_unmeasured(settings.controller.unmeasured, plant, diagnostics)
    check_simulators(plant, scenario.timeline, diagnostics)
    faults = schedule_faults(
        document.get("faults", []), plant, scenario.timeline, settings.top.seed, diagnostics
    )
    site = ServedSite(plant, scenario.inputs.plant)
    sunspec_units = sunspec_unit_ids(plant) if settings.modbus.sunspec else {}
    user_map = load_map(settings.modbus.map, ["modbus", "map"], site, folder, diagnostics, sunspec_units)
    if settings.modbus.sunspec:
        check_sunspec_units(plant, user_map, diagnostics)
    outside = load_hardware(document.get("outside", {}), plant, folder, diagnostics)
    completed = replace(scenario, faults=faults, user_map=user_map, hardware=outside)
    try:
        completed.forecast_registers()
    except ValueError as error:
        diagnostics.add(["modbus", "forecasts"], str(error), True)
    diagnostics.raise_errors()
    return completed
