"""The site data from which a device builds its inputs."""

from dataclasses import dataclass

import numpy as np

from plant_models.series import Series, Window
from plant_models.weather import Weather


class MissingSiteInput(ValueError):
    """The site lacks something that a device needs. The message gives the line to add."""


@dataclass(frozen=True)
class Site:
    """The period, time zone, weather and import price that all devices share."""

    window: Window
    timezone: str
    weather: Weather
    import_price: Series | None = None
    interval_s: float = 0.0
    """The length of a control interval."""

    def outdoor_temp_c(self) -> Series:
        """Return the outdoor air temperature, or raise `MissingSiteInput`."""
        if self.weather.air_temp_c is None:
            raise MissingSiteInput(
                'needs the outdoor temperature. Under [site], add weather = "FILE", '
                'weather = "builtin" or outdoor_temp_c = 5'
            )
        return self.weather.air_temp_c

    def ghi(self) -> Series:
        """Return the global horizontal irradiance in W/m², or raise `MissingSiteInput`."""
        if self.weather.ghi is None:
            message = (
                'needs the sun. Under [site], add weather = "builtin", or a weather file that has irradiance'
            )
            if self.weather.air_temp_c is not None:
                message += '. Temperatures from another file go in outdoor_temp_c = { file = "FILE" }'
            raise MissingSiteInput(message)
        return self.weather.ghi

    def irradiance_on(self, tilt_deg: float, azimuth_deg: float | None) -> Series:
        """Return the plane-of-array irradiance in W/m², or raise `MissingSiteInput`.

        With no azimuth, the plane faces the equator.
        """
        self.ghi()  # raises if there is no irradiance
        if self.weather.latitude is None or self.weather.longitude is None:
            raise MissingSiteInput("needs the sun's position. Under [site], add latitude and longitude")
        if azimuth_deg is None:
            azimuth_deg = 0.0 if self.weather.latitude < 0 else 180.0
        return self.weather.irradiance_on(tilt_deg, azimuth_deg)

    def max_abs_price(self) -> float:
        """Return the largest absolute import price, as a scale for penalties; 1 if there are no prices."""
        if self.import_price is None:
            return 1.0
        return float(np.abs(self.import_price.values).max()) or 1.0
