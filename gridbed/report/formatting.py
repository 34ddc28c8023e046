"""Formats numbers, durations and KPIs for pages and the terminal."""

from sim.formatting import UNDEFINED, format_number

HEADLINE_KPIS = (
    "cost",
    "adjusted_cost",
    "import_kwh",
    "export_kwh",
    "peak_import_kw",
    "loss_kwh",
    "oef",
    "discomfort_kh",
)
ROUNDING_ERROR = 1e-9
"""A difference between KPIs that is smaller than this counts as zero."""

_FRACTION_KPIS = ("oef", "oem", "lpsp", "efficiency")
_UNITS_BY_SUFFIX = {"kwh": "kWh", "kw": "kW", "kh": "K·h", "kg": "kg"}
_LABELS = {
    "cost": "Bill",
    "oef": "Demand met on site",
    "oem": "Generation used on site",
    "lpsp": "Demand not met on site",
    "loss_kwh": "Network loss",
    "mean_pmv": "Mean PMV",
    "mean_ppd": "Mean PPD, %",
    "worst_ppd": "Worst PPD, %",
    "ppd_cost": "PPD cost",
}
# Each unit's name, its length in seconds, and the smallest count that is written in it.
_TIME_UNITS = (("days", 86400, 2), ("h", 3600, 2), ("min", 60, 2), ("s", 1, 1))


def format_amount(value: float | None, unit: str) -> str:
    """Return a number with its unit, which may be empty."""
    if value is None:
        return UNDEFINED
    return f"{format_number(value)} {unit}".rstrip()


def format_seconds(seconds: float) -> str:
    """Return a measured duration with three significant digits, in a unit that suits it."""
    for unit, unit_s, min_count in _TIME_UNITS:
        if seconds >= min_count * unit_s:
            return format_amount(float(f"{seconds / unit_s:.3g}"), unit)
    return format_amount(float(f"{seconds * 1000:.3g}"), "ms")


def kpi_label(name: str) -> str:
    """Return a KPI's display name, without its unit. A house's KPI starts with the house's name."""
    if "." in name:
        house, _, house_kpi = name.partition(".")
        return f"{house}: {kpi_label(house_kpi)}"
    if name in _LABELS:
        return _LABELS[name]
    stem, _, suffix = name.rpartition("_")
    if suffix in _UNITS_BY_SUFFIX:
        name = stem
    return name.replace("_", " ").capitalize().replace("Ev ", "EV ")


def _kpi_unit(name: str) -> str:
    if name.rpartition(".")[2] in _FRACTION_KPIS:
        return "%"
    return _UNITS_BY_SUFFIX.get(name.rpartition("_")[2], "")


def format_kpi(name: str, value: float | None) -> str:
    """Return a KPI's value with its unit. Costs have none, since the currency is not known."""
    if value is None:
        return UNDEFINED
    unit = _kpi_unit(name)
    if unit == "%":
        return f"{100 * value:z.1f} %"
    if not unit and 1e-4 <= abs(value) < 0.005:
        # A small saving must not read as none.
        return f"{value:.2g}"
    decimals = 0 if unit and abs(value) >= 1000 else 2
    return f"{value:z,.{decimals}f} {unit}".rstrip()


def format_kpi_difference(name: str, difference: float | None) -> str:
    """Return a difference in a KPI with its sign and unit. Only rounding error is shown as 0."""
    if difference is None:
        return UNDEFINED
    if abs(difference) < ROUNDING_ERROR:
        return "0"
    unit = _kpi_unit(name)
    if unit == "%":
        difference = 100 * difference
        unit = "points"
    number = f"{difference:+,.2f}" if abs(difference) >= 0.1 else f"{difference:+.2g}"
    return f"{number} {unit}".rstrip()
