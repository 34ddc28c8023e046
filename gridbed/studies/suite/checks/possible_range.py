"""The values that a signal or a KPI can take, against which a check's bounds are validated.

A bound outside them is nearly always in the wrong unit, such as a SOC in percent or a power in watts, and makes
a check that can never fail or never pass.
"""

import math
from typing import NamedTuple

from gridbed.studies.suite.checks.base import CheckContext, format_quantity
from plant_models.schema.signals import Signal
from plant_models.simulator import ExternalDevice
from sim.config.keys import Key
from sim.scenario.scenario import Scenario

_FRACTION_SIGNALS = ("soc", "soc_reserve", "soc_min", "plugged_in", "window_open")
_ROOM_TEMPERATURES = ("air_temp_c", "mass_temp_c", "outdoor_temp_c", "comfort_min_c", "comfort_max_c")
_FRACTION_KPIS = ("oef", "oem", "lpsp", "efficiency")
_PEAK_KPIS = ("peak_import_kw", "peak_export_kw")
_NON_NEGATIVE_KPIS = (
    "import_kwh",
    "export_kwh",
    "curtailed_kwh",
    "throughput_kwh",
    "unserved_kwh",
    "spilled_kwh",
    "limit_excess_kwh",
    "discomfort_kh",
    "ev_shortfall_kwh",
    "unmet_heat_kwh",
)
_RATING_MARGIN = 1.1
"""A bound just above a device's rating is a usual way to allow for rounding."""
_SITE_MARGIN = 10
"""The sum of the ratings only estimates the site's powers, since losses, heat pumps and bright sun add to them."""
_WARNING_MARGIN = 2


class PossibleRange(NamedTuple):
    """The lowest and highest value of a quantity."""

    lower: float
    upper: float
    description: str
    """The range and its unit, as the predicate of a sentence."""
    margin: float = 1
    """A bound is refused only beyond this multiple of the range."""

    def differences(self) -> "PossibleRange":
        """Return the range of the absolute difference between two values."""
        return self._replace(lower=0.0, upper=self.upper - self.lower)


_FRACTION = PossibleRange(0.0, 1.0, "is a fraction from 0 to 1, not a percentage")


def signal_range(scenario: Scenario, name: str) -> PossibleRange | None:
    """Return the possible range of one of the plant's signals, or None if it is not known."""
    plant = scenario.plant
    signal = plant.signals[name]
    owner = name.partition(".")[0]
    if signal.choices:
        choices = " or ".join(map(str, signal.choices))
        return PossibleRange(min(signal.choices), max(signal.choices), f"is {choices}")
    if isinstance(plant.devices.get(owner), ExternalDevice):
        return None
    if signal.name in _FRACTION_SIGNALS:
        return _FRACTION
    if signal.unit == "%":
        return PossibleRange(0.0, 100.0, "is from 0 to 100 %")
    if signal.name in _ROOM_TEMPERATURES:
        return PossibleRange(-100.0, 200.0, "is in °C, not in kelvin")
    if signal.unit == "kW" and owner not in plant.hardware:
        return _power_range(scenario, owner, signal)
    return None


def kpi_range(scenario: Scenario, name: str) -> PossibleRange | None:
    """Return the possible range of a KPI, or None if it is not known."""
    if name in _FRACTION_KPIS:
        return _FRACTION
    if name in _PEAK_KPIS:
        site = _site_power_range(scenario)
        if site:
            return site._replace(lower=0.0)
    if name in _PEAK_KPIS or name in _NON_NEGATIVE_KPIS:
        return PossibleRange(0.0, math.inf, "is never negative")
    return None


def check_bound(
    context: CheckContext, key: Key, bound: float, name: str, possible: PossibleRange | None
) -> None:
    """Record an error if a bound on the signal or KPI `name` lies outside its possible range."""
    if possible is None:
        return

    def is_outside(multiple: float) -> bool:
        return not multiple * possible.lower <= bound <= multiple * possible.upper

    reason = f"{name} {possible.description}"
    if is_outside(possible.margin):
        context.add_error(key, f"is outside the possible range: {reason}. Correct it, or leave it out", bound)
    elif is_outside(_WARNING_MARGIN):
        context.add_warning(key, f"{format_quantity(bound)} is unlikely ever to be reached: {reason}")


def _power_range(scenario: Scenario, owner: str, signal: Signal) -> PossibleRange | None:
    plant = scenario.plant
    port = plant.network.ports.get(owner)
    # A device that follows a setpoint is clipped at its rating.
    if port and signal.name == "power_kw" and f"{owner}.setpoint_kw" in plant.signals:
        description = f"is in kW, and the device is rated {format_quantity(port.rated_kw, 'kW')}"
        return PossibleRange(-port.rated_kw, port.rated_kw, description, _RATING_MARGIN)
    if port or owner not in plant.devices:
        return _site_power_range(scenario)
    return None


def _site_power_range(scenario: Scenario) -> PossibleRange | None:
    """Return the power of all electrical devices together, or None if one of them has no known maximum."""
    plant = scenario.plant
    if plant.hardware:
        return None
    total_kw = 0.0
    for name, port in plant.network.ports.items():
        if isinstance(plant.devices[name], ExternalDevice):
            return None
        inputs = plant.select_inputs(name, scenario.inputs.plant)
        peaks_kw = [abs(series.values).max() for key, series in inputs.items() if key.endswith("_kw")]
        total_kw += max([port.rated_kw or 0.0, *peaks_kw])
    if not total_kw > 0:
        return None
    description = f"is in kW, and all the site's devices together reach about {total_kw:.3g} kW"
    return PossibleRange(-total_kw, total_kw, description, _SITE_MARGIN)
