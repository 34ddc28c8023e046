"""A curtailable PV array.

pvlib gives the irradiance on its plane, the cell temperature (Faiman) and the DC power (PVWatts), for each of
the weather file's intervals. Left out: shading, snow, spectrum and angle-of-incidence loss, beyond `derate`.
"""

import copy
from collections.abc import Iterator, Mapping
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from plant_models.device import WiredParams
from plant_models.electrical.curtailable import Curtailable
from plant_models.network.network import Network
from plant_models.network.path import Port
from plant_models.schema.params import Efficiency, NonNegative, Positive
from plant_models.schema.profiles import POWER, Profile
from plant_models.schema.signals import Input
from plant_models.series import Series
from plant_models.site import Site


def _refuse_percentage(value: object) -> object:
    if isinstance(value, float | int) and 1 < value < 100:
        # Other tools ask for the losses, which are well under half.
        losses = min(value, 100 - value)
        raise ValueError(
            f"is the fraction that remains: for losses of {losses:g} %, write {1 - losses / 100:g}"
        )
    return value


class PvParams(WiredParams):
    """A PV array, from the weather or from a profile."""

    peak_kw: NonNegative | None = None
    """Rated power, to which the weather model is clipped. With `available_kw`, the default is its highest value."""
    tilt_deg: Annotated[float, Field(ge=0, le=90)] = 35.0
    """Tilt of the array from the horizontal."""
    azimuth_deg: Annotated[float, Field(ge=0, le=360)] | None = None
    """Azimuth of the array, clockwise from north, so 180 is south. Default: towards the equator."""
    derate: Annotated[Efficiency, BeforeValidator(_refuse_percentage)] = 0.92
    """Derating factor: the fraction of the power that remains after soiling, reflection and mismatch."""
    temp_coefficient_per_k: Annotated[float, Field(ge=-0.01, le=0)] = -0.0037
    """Relative change of power per kelvin of cell temperature."""
    available_kw: Annotated[Profile | None, POWER] = None
    """Available power as a profile, which replaces the weather model. Negative values count as 0."""
    ac_limit_kw: Positive | None = None
    """Maximum output of the inverter, at which it clips. On a DC bus, it is that of the DC/DC converter."""
    holds_export_limit: bool = False
    """Whether the inverter curtails by itself to keep `grid.export_limit_kw`, after batteries have taken their part."""
    fallback: Literal["idle", "auto"] = "idle"
    """Has no effect: with either value, the array is not curtailed while no controller is in control."""

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.peak_kw is None and self.available_kw is None:
            raise ValueError("add peak_kw, the array's rating")
        return self


class Pv(Curtailable[PvParams]):
    """A PV array behind an inverter that can curtail it."""

    kind = "pv"
    Params = PvParams
    inputs = (Input("available_kw", "kW", "sun"),)

    @property
    def peak_kw(self) -> float:
        """The rated power."""
        return self.params.peak_kw or 0.0

    @property
    def port(self) -> Port:
        """Its connection to the network."""
        return Port(
            "generates", self.peak_kw, {"variable_dc": 1}, self.params.converter, self.params.wire_ohm
        )

    @property
    def holds_export_limit(self) -> bool:
        """Whether it curtails by itself to keep the grid's export limit."""
        return self.params.holds_export_limit

    def on_network(self, network: Network, name: str) -> Self:
        """Return the array with `ac_limit_kw` referred to its terminals, through the losses of its converters."""
        if self.params.ac_limit_kw is None:
            return self
        array = copy.copy(self)
        array.clipping_kw = network.paths[name].without_wiring().device_side(self.params.ac_limit_kw)
        return array

    def build_inputs(self, profiles: dict[str, Series], site: Site) -> dict[str, Series]:
        """Return the available power, from its profile or else from the weather."""
        return profiles or {"available_kw": self._from_weather(site)}

    def _from_weather(self, site: Site) -> Series:
        from pvlib import pvsystem, temperature

        p = self.params
        irradiance = site.irradiance_on(p.tilt_deg, p.azimuth_deg)
        air_temp = site.outdoor_temp_c()
        wind = site.weather.wind_m_per_s
        irradiance = irradiance.between(air_temp.start, air_temp.end)
        wind_m_per_s = np.nan_to_num(wind.means(irradiance.edges), nan=1.0) if wind else 1.0
        cell_temp_c = temperature.faiman(irradiance.values, air_temp.means(irradiance.edges), wind_m_per_s)
        power = pvsystem.pvwatts_dc(irradiance.values, cell_temp_c, self.peak_kw, p.temp_coefficient_per_k)
        return irradiance.with_values(np.clip(p.derate * power, 0, self.peak_kw))

    def warnings(self, inputs: Mapping[str, Series], horizon_s: float) -> Iterator[tuple[str, str]]:
        """Warn also of a derating factor that is probably the losses."""
        yield from super().warnings(inputs, horizon_s)
        derate = self.params.derate
        if derate < 0.4:
            yield (
                "derate",
                f"is the fraction that remains. For losses of {100 * derate:g} %, write {1 - derate:g}",
            )

    def with_defaults(self, inputs: Mapping[str, Series], site: Site) -> Self:
        """Return the array with `peak_kw` set to the profile's maximum, if it was omitted."""
        if self.params.peak_kw is None:
            return self.with_params(peak_kw=max(float(inputs["available_kw"].values.max()), 0.0))
        return self
