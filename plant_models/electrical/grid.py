"""The grid connection: its tariff and its limits."""

from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from plant_models.calendar import day_edges, hour_edges, month_edges, window_edges
from plant_models.device import Device
from plant_models.schema.params import Duration, NonNegative, Params, Positive
from plant_models.schema.profiles import POWER_LIMIT, PRICE, Profile, Quantity, is_time_varying
from plant_models.schema.signals import Input, Kpi, Signal
from plant_models.series import SECOND_NS, Array, Series, Times
from plant_models.site import Site

LIMITS = ("import_limit_kw", "export_limit_kw")
NO_LIMIT_KW = 1e9
"""What a limit that is not set reads as. It is finite, so a controller can compare with it like any other."""

_HOUR_S = 3600.0
_MAX_DEMAND_PEAKS = 20
_FIRST_EARLIER_PEAK_OFFSET = 50
_TIER_TOLERANCE = 1e-5
"""The relative excess over a tier's threshold that is put down to rounding."""


class ImportTier(Params):
    """One block of an inclining block tariff. It lasts until the next tier begins."""

    above_kwh: NonNegative
    """The month's import at which the tier begins."""
    surcharge: NonNegative
    """The amount added to `import_price` for each kWh within the tier."""


def _check_tiers(tiers: list[ImportTier]) -> list[ImportTier]:
    for lower, upper in pairwise(tiers):
        if upper.above_kwh <= lower.above_kwh:
            raise ValueError("list the tiers in order of rising above_kwh, each once")
        if upper.surcharge < lower.surcharge:
            raise ValueError(
                f"the surcharge falls from {lower.surcharge:g} to {upper.surcharge:g}, but only rising tiers are "
                "supported. Each is a tier's whole surcharge, not the step from the tier before"
            )
    return tiers


def _check_demand_window(window_s: float) -> float:
    if window_s < 60 or _HOUR_S % window_s:
        raise ValueError('must divide an hour and be at least a minute, such as "15min" or "30min"')
    return window_s


class GridParams(Params):
    """The grid connection and its tariff. Prices are per kWh, in your currency."""

    import_price: Annotated[Profile, PRICE] = 0.0
    """Price paid per kWh imported."""
    export_price: Annotated[Profile, PRICE] = 0.0
    """Price earned per kWh exported."""
    import_tiers: Annotated[list[ImportTier], AfterValidator(_check_tiers)] = []
    """Surcharges on `import_price` once a calendar month's import passes a threshold."""
    import_limit_kw: Annotated[Profile | None, POWER_LIMIT] = None
    """Import limit, which the MPC keeps where it can. The plant lets it be exceeded, and the KPIs show that."""
    export_limit_kw: Annotated[Profile | None, POWER_LIMIT] = None
    """Export limit, which the MPC keeps where it can. The plant lets it be exceeded, and the KPIs show that."""
    fuse_a: Positive | None = None
    """Rating of the main fuses: a limit on the current of each of the three phases, in either direction."""
    excess_cost_per_kwh: NonNegative | None = None
    """Penalty per kWh imported or exported beyond a limit. It counts in `adjusted_cost`, but not in the bill."""
    demand_charge_per_kw: NonNegative = 0.0
    """Charge on each calendar month's peak demand; pro rata for part of a month."""
    demand_window: Annotated[Duration, AfterValidator(_check_demand_window)] = _HOUR_S
    """Length of the clock intervals over which import is averaged for the peak demand. It must divide an hour."""
    demand_peaks: Annotated[int, Field(ge=1, le=_MAX_DEMAND_PEAKS)] = 1
    """Number of the month's highest daily peaks whose mean is the peak demand."""
    fixed_charge_per_month: NonNegative = 0.0
    """Fixed charge per calendar month; pro rata for part of a month."""
    fixed_charge_per_day: NonNegative = 0.0
    """Fixed charge per 24 hours."""
    carbon_kg_per_kwh: Annotated[Profile | None, Quantity("kg/kWh", (0, 2))] = None
    """Carbon intensity of imports, for the KPI `emissions_kg`."""
    carbon_price_per_kg: NonNegative = 0.0
    """Penalty on the emissions of imports. It counts in `adjusted_cost`, but not in the bill."""
    ramp_cost_per_kw: NonNegative = 0.0
    """Penalty on changes of the mean grid power between control intervals. It is not in the bill."""

    @model_validator(mode="after")
    def _check_carbon(self) -> Self:
        if self.carbon_price_per_kg and self.carbon_kg_per_kwh is None:
            raise ValueError("carbon_price_per_kg needs the intensity of imports; add carbon_kg_per_kwh")
        return self

    @property
    def has_short_window(self) -> bool:
        """Whether the demand window is shorter than the clock hour."""
        return self.demand_window < _HOUR_S

    @property
    def limits_import(self) -> bool:
        """Whether a limit or a fuse bounds the import."""
        return self.import_limit_kw is not None or self.fuse_a is not None

    def tier_steps(self) -> list[tuple[float, float]]:
        """Return each tier's threshold in kWh, with the rise of the price at it."""
        below = [0.0, *(tier.surcharge for tier in self.import_tiers)]
        return [
            (tier.above_kwh, tier.surcharge - surcharge)
            for tier, surcharge in zip(self.import_tiers, below, strict=False)
        ]

    def tier_cost(self, month_kwh: Array) -> Array:
        """Return the total surcharge on each of some months' import."""
        costs = (rise * np.maximum(month_kwh - above_kwh, 0.0) for above_kwh, rise in self.tier_steps())
        return sum(costs, np.zeros(len(month_kwh)))

    def marginal_surcharge(self, month_kwh: float) -> float:
        """Return the surcharge of the tier that a month's import has entered."""
        entered = [tier for tier in self.import_tiers if month_kwh >= tier.above_kwh * (1 + _TIER_TOLERANCE)]
        return entered[-1].surcharge if entered else 0.0


def _period_starts(edges: Times) -> Series:
    """Return the series of the Unix time at which the current period began."""
    return Series(edges, (edges[:-1] // SECOND_NS).astype(float))


class Grid(Device[GridParams]):
    """The grid connection. It is the slack bus, which balances the site's surplus or deficit."""

    kind = "grid"
    Params = GridParams
    signals: tuple[Signal, ...] = (
        Signal("power_kw", "kW", 0, "Power at the meter; positive on import"),
        Signal("import_price", "per kWh", 2, "Price of import", "input"),
        Signal("export_price", "per kWh", 4, "Price of export", "input"),
        Signal("hour_import_kwh", "kWh", 6, "Energy imported so far in this clock hour", "state"),
        Signal("month_peak_kw", "kW", 8, "Peak demand so far in this month, as it is billed", "state"),
        Signal("connected", "", 10, "1, or 0 in a grid outage", choices=(0, 1)),
        Signal("import_limit_kw", "kW", 12, "Import limit; 1e9 if there is none", "input", in_layout=False),
        Signal("export_limit_kw", "kW", 14, "Export limit; 1e9 if there is none", "input", in_layout=False),
        Signal("window_import_kwh", "kWh", 16, "Energy imported so far in this `demand_window`", "state"),
        Signal("day_peak_kw", "kW", 18, "Peak demand so far today, with `demand_peaks`", "state"),
        Signal("month_import_kwh", "kWh", 20, "Import so far in this month, with `import_tiers`", "state"),
        Signal(
            "interval_power_kw",
            "kW",
            22,
            "Mean power so far in this control interval, with `ramp_cost_per_kw`",
            "state",
        ),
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
        Input("window_start_s", "s", internal=True),
        Input("day_start_s", "s", internal=True),
        Input("billed_peaks", "1", internal=True),
        Input("billing_start_s", "s", internal=True),
        Input("billing_end_s", "s", internal=True),
        Input("run_start_s", "s", internal=True),
        Input("interval_s", "1", internal=True),
    )
    kpis: tuple[Kpi, ...] = (
        Kpi("carbon_cost", "Penalty on the emissions of imports", "penalty"),
        Kpi("ramp_cost", "Penalty on changes of grid power between control intervals", "penalty"),
    )

    def __init__(self, params: GridParams) -> None:
        super().__init__(params)
        # Only a limit that varies needs a forecast.
        constant = [key for key in LIMITS if not is_time_varying(getattr(params, key))]
        self.inputs = tuple(
            replace(declared, internal=True) if declared.name in constant else declared
            for declared in self.inputs
        )
        is_enabled = {
            "window_import_kwh": params.has_short_window,
            "day_peak_kw": params.demand_peaks > 1,
            "month_import_kwh": params.import_tiers,
            "interval_power_kw": params.ramp_cost_per_kw,
            "carbon_cost": params.carbon_price_per_kg,
            "ramp_cost": params.ramp_cost_per_kw,
        }
        self.kpis = tuple(kpi for kpi in self.kpis if is_enabled[kpi.name])
        self.signals = tuple(signal for signal in self.signals if is_enabled.get(signal.name, True))
        for index, name in enumerate(self.earlier_peak_signals):
            description = "One of the highest daily peaks of this month before today, by rank"
            self.signals += (
                Signal(name, "kW", _FIRST_EARLIER_PEAK_OFFSET + 2 * index, description, "state"),
            )

    @property
    def earlier_peak_signals(self) -> list[str]:
        """The names of the signals with the highest peaks of the month's earlier days, from the highest down."""
        count = self.params.demand_peaks
        return [f"peak_{rank}_kw" for rank in range(1, count + 1)] if count > 1 else []

    def build_inputs(self, profiles: dict[str, Series], site: Site) -> dict[str, Series]:
        """Add the calendar that the tariff refers to, and each month's pro rata demand charge."""
        params = self.params
        earliest, start, end, latest = site.window
        zone = site.timezone
        months = month_edges(earliest, latest, zone)
        billed = np.clip(months, start, end)
        share_of_month = np.diff(billed) / np.diff(months)
        inputs = dict.fromkeys(LIMITS, Series.constant(NO_LIMIT_KW, earliest, latest)) | profiles
        inputs["hour_start_s"] = _period_starts(hour_edges(earliest, latest, zone))
        inputs["month_start_s"] = _period_starts(months)
        inputs["demand_charge_per_kw"] = Series(months, params.demand_charge_per_kw * share_of_month)
        if params.has_short_window:
            inputs["window_start_s"] = _period_starts(
                window_edges(earliest, latest, zone, params.demand_window)
            )
        if params.demand_peaks > 1:
            inputs["day_start_s"] = _period_starts(day_edges(earliest, latest, zone))
            days = [len(day_edges(first, last, zone)) - 1 for first, last in pairwise(billed.tolist())]
            inputs["billed_peaks"] = Series(months, np.clip(days, 1, params.demand_peaks).astype(float))
        if params.import_tiers:
            inputs["billing_start_s"] = Series(months, billed[:-1] / SECOND_NS)
            inputs["billing_end_s"] = Series(months, billed[1:] / SECOND_NS)
        if params.ramp_cost_per_kw:
            inputs["run_start_s"] = Series.constant(start / SECOND_NS, earliest, latest)
            inputs["interval_s"] = Series.constant(site.interval_s, earliest, latest)
        return inputs

    def initial_signals(self) -> dict[str, float]:
        """Return the meter's totals, which start at zero."""
        return {signal.name: 0.0 for signal in self.signals if signal.kind == "state"}
