"""The KPIs of a community and of each of its houses.

The power shared in a step is allocated to the houses in proportion to their surplus or deficit, and so is the power
at the grid meter. A month's tier surcharges are allocated in proportion to import. Demand charges, fixed charges and
the devices' bill items stay with the community.
"""

from collections.abc import Mapping

import numpy as np

from plant_models.network.buses import Community
from plant_models.network.path import MAIN_BUS
from plant_models.plant import Plant
from plant_models.series import Array

_COMMUNITY_KPIS = {
    "shared_kwh": "Energy sent from one house to another",
    "sharing_loss_kwh": "Loss in sharing between houses; a part of loss_kwh",
    "storage_sharing_loss_kwh": "The part of the sharing loss that would not occur with the batteries idle",
}
_HOUSE_KPIS = {
    "cost": "its part of the energy bought and sold, with what it shares at sharing_price",
    "import_kwh": "its part of the import",
    "export_kwh": "its part of the export",
    "received_kwh": "energy received from other houses",
    "sent_kwh": "energy sent to other houses",
    "demand_kwh": "energy drawn by its consumers",
    "generation_kwh": "energy that it generated",
    "oef": "share of its demand met within the community",
    "oem": "share of its generation used within the community",
}


def community_kpi_descriptions(plant: Plant) -> dict[str, str]:
    """Return the description of each community and house KPI, or none if the plant is not a community."""
    if not plant.network.houses:
        return {}
    return _COMMUNITY_KPIS | {
        f"{house}.{name}": f"House {house}: {description}"
        for house in plant.network.houses
        for name, description in _HOUSE_KPIS.items()
    }


def remaining_fraction(part: float, whole: float) -> float | None:
    """Return 1 − part / whole, clipped to between 0 and 1, or None if `whole` is not positive."""
    if whole > 0:
        return min(max(1 - part / whole, 0.0), 1.0)
    return None


def _allocate(power_kw: Mapping[str, Array], houses: tuple[str, ...]) -> dict[str, Array]:
    """Return each house's fraction of the total over all buses, or 0 in steps in which the total is 0."""
    total_kw = sum((power_kw[house] for house in houses), start=power_kw[MAIN_BUS])
    return {
        house: np.divide(power_kw[house], total_kw, out=np.zeros(len(total_kw)), where=total_kw > 0)
        for house in houses
    }


def community_kpis(
    columns: Mapping[str, Array], plant: Plant, step_h: float, surcharge_per_kwh: Array | float
) -> dict[str, float | None]:
    """Return the community and house KPIs from a run's columns, or none if the plant is not a community."""
    network = plant.network
    community = network.buses
    if not isinstance(community, Community):
        return {}

    def total(per_hour: Array) -> float:
        # Adding 0.0 turns -0.0 into 0.0.
        return float(per_hour.sum()) * step_h + 0.0

    shared_kw = columns["network.shared_kw"]
    loss_kw = columns["network.sharing_loss_kw"]
    steps = len(shared_kw)
    powers = {name: columns[f"{name}.power_kw"] for name in network.ports}
    without_storage = {name: power for name, power in powers.items() if network.ports[name].role != "stores"}
    shared_without_storage_kw = community.shared_kw(network.surpluses_kw(without_storage, steps))
    shared_by_storage_kwh = total(np.maximum(shared_kw - shared_without_storage_kw, 0.0))
    kpis: dict[str, float | None] = {
        "shared_kwh": total(shared_kw),
        "sharing_loss_kwh": total(loss_kw),
        "storage_sharing_loss_kwh": (1 - community.efficiency) * shared_by_storage_kwh,
    }

    zeros = np.zeros(steps)
    grid_kw = columns.get("grid.power_kw", zeros)
    import_price = columns.get("grid.import_price", zeros)
    export_price = columns.get("grid.export_price", zeros)
    fixed_price = network.params.sharing_price
    sharing_price = (import_price + export_price) / 2 if fixed_price is None else fixed_price
    net_kw = network.surpluses_kw(powers, steps)
    surplus_shares = _allocate({bus: np.maximum(kw, 0.0) for bus, kw in net_kw.items()}, community.houses)
    deficit_shares = _allocate({bus: np.maximum(-kw, 0.0) for bus, kw in net_kw.items()}, community.houses)

    for house in community.houses:
        surplus_share = surplus_shares[house]
        deficit_share = deficit_shares[house]
        import_kw = deficit_share * np.maximum(grid_kw, 0.0)
        export_kw = surplus_share * np.maximum(-grid_kw, 0.0)
        unserved_kw = deficit_share * columns["network.unserved_kw"]
        spilled_kw = surplus_share * columns["network.spilled_kw"]
        kwh_by_role = dict.fromkeys(("generates", "consumes", "stores"), 0.0)
        for name, port in network.ports.items():
            if port.house == house:
                kwh_by_role[port.role] += total(powers[name])
        # The sender is paid for what arrives, so the houses' bills add up to the community's.
        trading_cost = sharing_price * (deficit_share - surplus_share) * (shared_kw - loss_kw)
        house_kpis = {
            "cost": total(
                (import_price + surcharge_per_kwh) * import_kw - export_price * export_kw + trading_cost
            ),
            "import_kwh": total(import_kw),
            "export_kwh": total(export_kw),
            "received_kwh": total(deficit_share * (shared_kw - loss_kw)),
            "sent_kwh": total(surplus_share * shared_kw),
            "demand_kwh": kwh_by_role["consumes"],
            "generation_kwh": kwh_by_role["generates"],
            "oef": remaining_fraction(total(import_kw + unserved_kw), kwh_by_role["consumes"]),
            "oem": remaining_fraction(total(export_kw + spilled_kw), kwh_by_role["generates"]),
        }
        kpis |= {f"{house}.{name}": value for name, value in house_kpis.items()}
    return kpis
