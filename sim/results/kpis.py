"""The KPIs of a run, as a pure function of its result table and its scenario."""

from collections.abc import Callable, Mapping

import numpy as np

from plant_models.network.phases import PHASE_POWERS
from plant_models.plant import Plant
from plant_models.series import Array
from sim.results.bill import GRID_BILL_ITEMS, bill_columns, device_bill_items, mean_surcharges
from sim.results.community import community_kpi_descriptions, community_kpis, remaining_fraction
from sim.results.table import Table, device_columns, signal_columns
from sim.results.valuation import stored_value
from sim.scenario.scenario import Scenario

KPI_VERSION = 2
"""Rises when a KPI's definition changes. Version 1 valued stored energy at the mean import price."""
KPIS = {
    "cost": "The bill, with its demand and fixed charges, and what devices add to it, such as fuel",
    "adjusted_cost": "The bill plus all penalties, such as on wear, discomfort and grid limits, less stored_value",
    "import_cost": "Paid for imported energy, with the surcharges of tiers",
    "export_revenue": "Earned for exported energy",
    "demand_charge": "Paid for each month's peak demand",
    "fixed_charge": "Paid by the day or month",
    "wear_cost": "Wear cost of storage throughput",
    "discomfort_cost": "Penalty on discomfort",
    "unserved_cost": "Penalty on unserved energy",
    "excess_cost": "Penalty on energy beyond the grid's limits",
    "stored_value": "What the change in the state of storage and buildings saves over the next two days",
    "import_kwh": "Energy imported from the grid",
    "export_kwh": "Energy exported to the grid",
    "demand_kwh": "Energy drawn by loads, heating and cars",
    "generation_kwh": "Energy generated on site",
    "curtailed_kwh": "Generation that was available but not taken",
    "loss_kwh": "Loss in converters and wiring",
    "storage_loss_kwh": "Loss inside batteries",
    "throughput_kwh": "Battery energy charged plus discharged",
    "unserved_kwh": "Demand that was not met, with no grid or in an outage",
    "spilled_kwh": "Supply that was not used, with no grid or in an outage",
    "peak_import_kw": "The highest import in a plant step",
    "peak_export_kw": "The highest export in a plant step",
    "limit_excess_kwh": "Energy imported or exported beyond the grid's limits or fuses",
    "discomfort_kh": "Kelvin-hours outside the comfort band",
    "oef": "Share of demand met on site: 1 − import / demand, at least 0",
    "oem": "Share of generation used on site: 1 − export / generation, at least 0",
    "lpsp": "Share of demand not met on site: 1 − oef",
    "efficiency": "Site efficiency: 1 − network and battery losses / energy that came in",
    "emissions_kg": "Emissions of imports, at their carbon intensity",
    "balance_error_kwh": "Sum of each step's absolute energy imbalance",
}
"""The KPIs that every run has, with their descriptions."""
_DEVICE_PENALTIES = ("wear_cost", "discomfort_cost")
_SUMMED_OVER_DEVICES = (
    "wear_cost",
    "discomfort_cost",
    "curtailed_kwh",
    "storage_loss_kwh",
    "throughput_kwh",
    "discomfort_kh",
)

DeviceKpis = Mapping[str, Mapping[str, float]]
"""The result of each device's `compute_kpis`, by device name."""
Valuation = Callable[[Table, Scenario], float | None]
"""Returns the `stored_value` of a result table, or None to value stored energy at the mean import price."""


def kpi_descriptions(plant: Plant) -> dict[str, str]:
    """Return every KPI that a run of this plant has, with its description."""
    declared = {name: kpi.description for name, kpi in plant.kpis.items()}
    return KPIS | declared | community_kpi_descriptions(plant)


def at_mean_price(table: Table, scenario: Scenario) -> None:
    """Select the valuation at the mean import price, which needs no solver and is linear in the final state."""


def operating_cost(table: Table, scenario: Scenario) -> float:
    """Return the bill plus all penalties over the steps in `table`: `adjusted_cost` without `stored_value`."""
    kpis = compute_kpis(table, scenario, at_mean_price)
    return (kpis["adjusted_cost"] or 0.0) + (kpis["stored_value"] or 0.0)


def compute_kpis(
    table: Table, scenario: Scenario, valuation: Valuation = stored_value
) -> dict[str, float | None]:
    """Return the KPIs over the steps in `table`. A KPI that is undefined for this run is None."""
    plant = scenario.plant
    if table.empty:
        return dict.fromkeys(kpi_descriptions(plant))
    columns = signal_columns(table, scenario)
    return kpis_from_columns(columns, len(table), scenario, valuation(table, scenario))


def kpis_from_columns(
    columns: Mapping[str, Array], steps: int, scenario: Scenario, final_state_value: float | None = None
) -> dict[str, float | None]:
    """Return the KPIs from each signal's values in a run's first `steps` steps, of which there is at least one.

    Without a `final_state_value`, stored energy is valued at the mean import price.
    """
    plant = scenario.plant
    step_h = scenario.timeline.step_s / 3600
    flows = _PowerFlows(plant, columns, step_h)
    device_kpis = {}
    for name, device in plant.devices.items():
        own_columns = device_columns(columns, scenario, name)
        device_kpis[name] = device.compute_kpis(own_columns, step_h)

    bill = bill_columns(columns, steps, scenario)
    billed = ("cost", *GRID_BILL_ITEMS, *device_bill_items(plant))
    totals = {name: float(np.nansum(bill[name])) for name in billed}
    totals |= _aggregate_devices(plant, device_kpis) | flows.kpis()
    totals["unserved_cost"] = totals["unserved_kwh"] * plant.network.params.unserved_cost_per_kwh
    tariff = plant.tariff
    totals["excess_cost"] = totals["limit_excess_kwh"] * (tariff.excess_cost_per_kwh or 0.0)
    if carbon := scenario.inputs.plant.get("grid.carbon_kg_per_kwh"):
        kg_per_kwh = carbon.means(scenario.timeline.step_edges()[: steps + 1])
        totals["emissions_kg"] = flows.total(flows.import_kw * kg_per_kwh)
    totals["carbon_cost"] = tariff.carbon_price_per_kg * totals.get("emissions_kg", 0.0)
    if tariff.ramp_cost_per_kw:
        totals["ramp_cost"] = tariff.ramp_cost_per_kw * flows.ramping_kw(scenario.timeline.steps_per_decision)
    if final_state_value is None:
        mean_price = (
            _mean_price(scenario, columns["grid.import_price"]) if plant.grid else plant.off_grid_price
        )
        final_state_value = _value_at_price(scenario, steps, device_kpis, mean_price)
    totals["stored_value"] = final_state_value
    totals["adjusted_cost"] = _adjusted_cost(plant, totals)

    kpis = _ratios(totals, flows.role_energy_kwh("stores"))
    kpis |= community_kpis(columns, plant, step_h, mean_surcharges(flows.import_kw, scenario))
    # Adding 0.0 turns -0.0 into 0.0.
    kpis |= {name: float(value) + 0.0 for name, value in totals.items()}
    return {name: kpis.get(name) for name in kpi_descriptions(plant)}


class _PowerFlows:
    """The site's electric power flows over a run."""

    def __init__(self, plant: Plant, columns: Mapping[str, Array], step_h: float) -> None:
        self._plant = plant
        self._columns = columns
        self._step_h = step_h
        self._grid_kw = columns.get("grid.power_kw", np.zeros(len(columns["network.loss_kw"])))
        self.import_kw = np.maximum(self._grid_kw, 0.0)
        self.export_kw = np.maximum(-self._grid_kw, 0.0)

    def total(self, per_hour: Array) -> float:
        """Return the integral of a rate over the run."""
        return float(per_hour.sum()) * self._step_h

    def role_energy_kwh(self, role: str) -> float:
        """Return the net energy of all devices whose port has this role."""
        names = [name for name, port in self._plant.network.ports.items() if port.role == role]
        return sum(self.total(self._columns[f"{name}.power_kw"]) for name in names)

    def kpis(self) -> dict[str, float]:
        """Return the site's energies and peak powers."""
        return {
            "import_kwh": self.total(self.import_kw),
            "export_kwh": self.total(self.export_kw),
            "demand_kwh": self.role_energy_kwh("consumes"),
            "generation_kwh": self.role_energy_kwh("generates"),
            "loss_kwh": self.total(self._columns["network.loss_kw"]),
            "unserved_kwh": self.total(self._columns["network.unserved_kw"]),
            "spilled_kwh": self.total(self._columns["network.spilled_kw"]),
            "peak_import_kw": float(self.import_kw.max()),
            "peak_export_kw": float(self.export_kw.max()),
            "limit_excess_kwh": self.limit_excess_kwh(),
            "balance_error_kwh": self.total(np.abs(self._imbalance_kw())),
        }

    def limit_excess_kwh(self) -> float:
        """Return the energy beyond the grid's limits and fuses."""
        grid = self._plant.grid
        if grid is None:
            return 0.0
        excess_import_kw = np.maximum(self.import_kw - self._columns["grid.import_limit_kw"], 0.0)
        excess_export_kw = np.maximum(self.export_kw - self._columns["grid.export_limit_kw"], 0.0)
        if grid.params.fuse_a is None:
            return self.total(excess_import_kw) + self.total(excess_export_kw)
        fuse_kw = grid.params.fuse_a * self._plant.network.params.ac_voltage_v / 1000
        phase_kw = np.abs([self._columns[f"grid.{name}"] for name in PHASE_POWERS])
        overload_kw = np.maximum(phase_kw - fuse_kw, 0.0).sum(axis=0)
        # Energy that is beyond both a limit and a fuse counts once.
        return self.total(np.maximum(excess_import_kw + excess_export_kw, overload_kw))

    def ramping_kw(self, interval_steps: int) -> float:
        """Return the sum of the changes in the mean grid power from each control interval to the next."""
        starts = np.arange(0, len(self._grid_kw), interval_steps)
        means_kw = np.add.reduceat(self._grid_kw, starts) / np.diff(starts, append=len(self._grid_kw))
        return float(np.abs(np.diff(means_kw)).sum())

    def _imbalance_kw(self) -> Array:
        """Return the residual of the power balance in each step."""
        columns = self._columns
        imbalance_kw = (
            self._grid_kw
            + columns["network.unserved_kw"]
            - columns["network.spilled_kw"]
            - columns["network.loss_kw"]
        )
        for name, port in self._plant.network.ports.items():
            imbalance_kw += port.sign * columns[f"{name}.power_kw"]
        return imbalance_kw


def _device_values(device_kpis: DeviceKpis, name: str) -> list[float]:
    """Return one KPI's value from each device that reports it."""
    return [values[name] for values in device_kpis.values() if name in values]


def _aggregate_devices(plant: Plant, device_kpis: DeviceKpis) -> dict[str, float]:
    """Return the site's value of each KPI that its devices compute."""
    aggregated = {}
    for name, kpi in plant.kpis.items():
        if values := _device_values(device_kpis, name):
            aggregated[name] = kpi.combine(values)
    for name in _SUMMED_OVER_DEVICES:
        aggregated[name] = sum(_device_values(device_kpis, name))
    return aggregated


def limit_excess_kwh(plant: Plant, columns: Mapping[str, Array], step_h: float) -> float:
    """Return the KPI `limit_excess_kwh` of any steps' columns."""
    return _PowerFlows(plant, columns, step_h).limit_excess_kwh()


def device_cost_weights(scenario: Scenario) -> dict[str, dict[str, float]]:
    """Return, by device, what a unit of each result of its `compute_kpis` adds to the run's `adjusted_cost`.

    Stored energy is valued as `at_mean_price` selects.
    """
    plant = scenario.plant
    steps = scenario.timeline.steps
    price = plant.off_grid_price
    if plant.grid:
        price = _mean_price(
            scenario, scenario.inputs.plant["grid.import_price"].means(scenario.timeline.step_edges())
        )
    penalties = [name for name, kpi in plant.kpis.items() if kpi.kind == "penalty"]
    common = dict.fromkeys([*_DEVICE_PENALTIES, *penalties], 1.0) | {"stored_change_kwh": -price}
    weights = {name: dict(common) for name in plant.devices}
    for name, heat_price in _heat_prices(scenario, steps, price).items():
        weights[name]["stored_heat_change_kwh"] = -heat_price
    return weights


def _mean_price(scenario: Scenario, import_price: Array) -> float:
    """Return the mean cost of importing 1 kWh, with its carbon and its first tier, from each step's price."""
    assert scenario.plant.grid
    tariff = scenario.plant.grid.params
    surcharge = tariff.marginal_surcharge(0.0)
    if carbon := scenario.inputs.plant.get("grid.carbon_kg_per_kwh"):
        kg_per_kwh = carbon.means(scenario.timeline.step_edges()[: len(import_price) + 1])
        surcharge += tariff.carbon_price_per_kg * float(kg_per_kwh.mean())
    return float(import_price.mean()) + surcharge


def _heat_prices(scenario: Scenario, steps: int, electricity_price: float) -> dict[str, float]:
    """Return the cost of heat from each sink's cheapest source, on the mean inputs of the first `steps` steps."""
    plant = scenario.plant
    period = scenario.timeline.step_edges()[[0, steps]]
    mean_inputs = {}
    for name in plant.heat.sources:
        inputs = plant.select_inputs(name, scenario.inputs.plant)
        mean_inputs[name] = {key: series.means(period) for key, series in inputs.items()}
    return plant.heat.heat_prices(electricity_price, mean_inputs)


def _value_at_price(
    scenario: Scenario, steps: int, device_kpis: DeviceKpis, electricity_price: float
) -> float:
    """Return the value of the change in stored energy. Heat is valued at the cost of its cheapest source."""
    heat_prices = _heat_prices(scenario, steps, electricity_price)
    heat_value = sum(
        device_kpis[name].get("stored_heat_change_kwh", 0.0) * price for name, price in heat_prices.items()
    )
    return sum(_device_values(device_kpis, "stored_change_kwh")) * electricity_price + heat_value


def _adjusted_cost(plant: Plant, totals: Mapping[str, float]) -> float:
    """Return the bill plus all penalties, less the value of the final state."""
    costs = sum(totals[name] for name in ("cost", *_DEVICE_PENALTIES, "unserved_cost", "excess_cost"))
    device_penalties = sum(totals.get(name, 0.0) for name, kpi in plant.kpis.items() if kpi.kind == "penalty")
    return costs + device_penalties - totals["stored_value"]


def _ratios(totals: Mapping[str, float], net_discharge_kwh: float) -> dict[str, float | None]:
    """Return the on-site energy fraction and matching, the loss of power supply probability, and the efficiency."""
    off_site_kwh = totals["import_kwh"] + totals["unserved_kwh"]
    storage_depletion_kwh = max(net_discharge_kwh + totals["storage_loss_kwh"], 0.0)
    input_kwh = off_site_kwh + totals["generation_kwh"] + storage_depletion_kwh
    oef = remaining_fraction(off_site_kwh, totals["demand_kwh"])
    return {
        "oef": oef,
        "lpsp": None if oef is None else 1 - oef,
        "oem": remaining_fraction(totals["export_kwh"] + totals["spilled_kwh"], totals["generation_kwh"]),
        "efficiency": remaining_fraction(totals["loss_kwh"] + totals["storage_loss_kwh"], input_kwh),
    }
