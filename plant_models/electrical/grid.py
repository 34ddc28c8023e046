"""The grid connection: its prices, its limits, and the meter."""

from dataclasses import replace
from typing import Annotated

import numpy as np

from plant_models.calendar import hour_edges, month_edges
from plant_models.device import Columns, Device
from plant_models.schema.params import NonNegative, Params
from plant_models.schema.profiles import POWER_LIMIT, PRICE, Profile, Quantity, is_time_varying
from plant_models.schema.signals import Input, Signal
from plant_models.series import SECOND_NS, Array, Series
from plant_models.site import Site

LIMITS = ("import_limit_kw", "export_limit_kw")
NO_LIMIT_KW = 1e9
"""What a limit that is not set reads as. It is finite, so a controller can compare with it like any other."""


class GridParams(Params):
    """The connection and its tariff. Prices are per kWh, in your currency."""

    import_price: Annotated[Profile, PRICE] = 0.0
    """Price paid per kWh imported."""
    export_price: Annotated[Profile, PRICE] = 0.0
    """Price earned per kWh exported."""
    import_limit_kw: Annotated[Profile | None, POWER_LIMIT] = None
    """Import limit, which the MPC keeps where it can. The plant lets it be exceeded, and the KPIs show that."""
    export_limit_kw: Annotated[Profile | None, POWER_LIMIT] = None
    """Export limit, which the MPC keeps where it can. The plant lets it be exceeded, and the KPIs show that."""
    excess_cost_per_kwh: NonNegative | None = None
    """Penalty per kWh imported or exported beyond a limit. It counts in `adjusted_cost`, but not in the bill."""
    demand_charge_per_kw: NonNegative = 0.0
    """Charge on each calendar month's highest hourly mean import; pro rata for part of a month."""
    fixed_charge_per_month: NonNegative = 0.0
    """Fixed charge per calendar month; pro rata for part of a month."""
    fixed_charge_per_day: NonNegative = 0.0
    """Fixed charge per 24 hours."""
    carbon_kg_per_kwh: Annotated[Profile | None, Quantity("kg/kWh", (0, 2))] = None
    """Carbon intensity of imports, for the KPI `emissions_kg`."""


class Grid(Device[GridParams]):
    """The grid connection. It is the slack bus, which balances the site's surplus or deficit."""

    kind = "grid"
    Params = GridParams
    signals = (
        Signal("power_kw", "kW", 0, "Power at the meter; positive on import"),
        Signal("import_price", "per kWh", 2, "Price of import", "input"),
        Signal("export_price", "per kWh", 4, "Price of export", "input"),
        Signal("hour_import_kwh", "kWh", 6, "Energy imported so far in this clock hour", "state"),
        Signal("month_peak_kw", "kW", 8, "Highest hourly mean import so far in this month", "state"),
        Signal("connected", "", 10, "1, or 0 in a grid outage", choices=(0, 1)),
        Signal("import_limit_kw", "kW", 12, "Import limit; 1e9 if there is none", "input", in_layout=False),
        Signal("export_limit_kw", "kW", 14, "Export limit; 1e9 if there is none", "input", in_layout=False),
    )
    inputs: tuple[Input, ...] = (
        Input("import_price", "price", "market"),
        Input("export_price", "price", "market"),
        Input("carbon_kg_per_kwh", "kg/kWh"),
        Input("hour_start_s", "s", internal=True),
        Input("month_start_s", "s", internal=True),
        Input("demand_charge_per_kw", "1", internal=True),
        Input("import_limit_kw", "kW", bound="upper"),
        Input("export_limit_kw", "kW", bound="upper"),
    )

    def __init__(self, params: GridParams) -> None:
        super().__init__(params)
        # Only a limit that varies needs a forecast.
        constant = [key for key in LIMITS if not is_time_varying(getattr(params, key))]
        self.inputs = tuple(
            replace(declared, internal=True) if declared.name in constant else declared
            for declared in self.inputs
        )

    def build_inputs(self, profiles: dict[str, Series], site: Site) -> dict[str, Series]:
        """Add the start of the current clock hour and month, and each month's pro rata demand charge."""
        earliest, start, end, latest = site.window
        hours = hour_edges(earliest, latest, site.timezone)
        months = month_edges(earliest, latest, site.timezone)
        share_of_month = np.diff(np.clip(months, start, end)) / np.diff(months)
        no_limits = dict.fromkeys(LIMITS, Series.constant(NO_LIMIT_KW, earliest, latest))
        return (
            no_limits
            | profiles
            | {
                "hour_start_s": Series(hours, (hours[:-1] // SECOND_NS).astype(float)),
                "month_start_s": Series(months, (months[:-1] // SECOND_NS).astype(float)),
                "demand_charge_per_kw": Series(months, self.params.demand_charge_per_kw * share_of_month),
            }
        )

    def initial_signals(self) -> dict[str, float]:
        """Return the meter's totals, which start at zero."""
        return {"hour_import_kwh": 0.0, "month_peak_kw": 0.0}


class Meter:
    """The grid meter, which accumulates the hourly import and the monthly peak for the demand charge."""

    def __init__(self, step_s: float) -> None:
        self._weight_h = min(step_s / 3600, 1.0)
        self._hour = -1
        self._month = -1
        self._hour_kwh = 0.0
        self._peak_kw = 0.0

    def read(self, power_kw: Array, inputs: Columns) -> dict[str, Array]:
        """Record a block of steps, and return the meter's signals for them."""
        hour_kwh = []
        peak_kw = []
        for power, hour, month in zip(
            power_kw.tolist(), inputs["hour_start_s"].tolist(), inputs["month_start_s"].tolist(), strict=True
        ):
            if int(hour) != self._hour:
                self._hour = int(hour)
                self._hour_kwh = 0.0
            if int(month) != self._month:
                self._month = int(month)
                self._peak_kw = 0.0
            if power > 0:
                self._hour_kwh += power * self._weight_h
                self._peak_kw = max(self._peak_kw, self._hour_kwh)
            hour_kwh.append(self._hour_kwh)
            peak_kw.append(self._peak_kw)
        return {
            "power_kw": power_kw,
            "hour_import_kwh": np.array(hour_kwh),
            "month_peak_kw": np.array(peak_kw),
        }
