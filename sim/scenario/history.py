"""Builds the history of the inputs: the weeks before a run, from which the MPC learns its forecasts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from controllers.forecasting.forecasts import is_uncertain
from plant_models.device import Device
from plant_models.schema.profiles import TEMPERATURE
from plant_models.series import Series
from plant_models.site import MissingSiteInput, Site
from plant_models.weather import Weather
from sim.scenario.profiles import ProfileReader
from sim.scenario.schema import Settings, SiteParams


def read_history(
    parts: Mapping[str, Device[Any]], settings: Settings, reader: ProfileReader
) -> dict[str, Series]:
    """Return the history of each input that must be forecast, as far as its files reach. NaN marks a gap.

    The parts' inputs must have been read with `reader`, without an error.
    """
    if settings.controller.forecast != "persistence":
        return {}
    site = Site(reader.history_window, settings.site.timezone, _weather_history(settings.site, reader))
    history = {}
    for name, part in parts.items():
        uncertain = [declared for declared in part.inputs if is_uncertain(declared)]
        if not uncertain:
            continue
        profiles = {key: reader.history(profile, quantity) for key, _, profile, quantity in part.profiles()}
        try:
            series_by_input = part.build_inputs(profiles, site)
        except MissingSiteInput:
            # Another simulator feeds it the weather, whose past is unknown.
            continue
        for declared in uncertain:
            series = series_by_input.get(declared.name)
            if series and not np.isnan(series.values).all():
                history[declared.key(name)] = series
    return history


def _weather_history(site: SiteParams, reader: ProfileReader) -> Weather:
    changes: dict[str, Any] = site.model_dump(include={"latitude", "longitude"}, exclude_none=True)
    if site.outdoor_temp_c is not None:
        changes["air_temp_c"] = reader.history(site.outdoor_temp_c, TEMPERATURE)
    return replace(reader.weather_history, **changes)
