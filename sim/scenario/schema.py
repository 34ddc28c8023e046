"""The schema of a scenario file. Devices, the grid, the network and the controller declare theirs elsewhere."""

from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from controllers.settings import ControllerParams
from plant_models.electrical.grid import GridParams
from plant_models.network.topology import NetworkParams
from plant_models.schema.params import Duration, Params, Zone
from plant_models.schema.profiles import TEMPERATURE, Profile, WeatherProfile
from sim.config.spans import parse_datetime


def _to_file(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


def _off_as_none(value: Any) -> Any:
    return None if value is False or value == "off" else value


Moment = Annotated[datetime, BeforeValidator(parse_datetime)]


class TopParams(Params):
    """The top-level keys of a scenario file."""

    format: Literal[1] = 1
    """Version of the scenario format."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Seed of all random numbers: forecast errors, sensor noise and faults."""
    nominal: bool = False
    """Whether to run on the nominal plant, as `--nominal` does."""


class TimeParams(Params):
    """The period of the run, and the plant's time step."""

    start: Moment
    """Start of the run, on the site's wall clock unless it carries a UTC offset."""
    duration: Duration | None = None
    """Length of the run, in elapsed time."""
    end: Moment | None = None
    """End of the run on the site's wall clock, in place of `duration`."""
    step: Duration = 60.0
    """Time step of the plant."""

    @model_validator(mode="after")
    def _has_one_end(self) -> Self:
        if self.duration is None and self.end is None:
            raise ValueError('add duration = "24h", or end')
        if self.duration is not None and self.end is not None:
            raise ValueError("duration and end are both given; keep one")
        return self


class SiteParams(Params):
    """The site's location, time zone and weather."""

    timezone: Zone = "UTC"
    """Time zone of the site's wall clock, as an IANA name."""
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    """Latitude in degrees north. Default: the weather file's."""
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    """Longitude in degrees east. Default: the weather file's."""
    weather: Annotated[WeatherProfile | None, BeforeValidator(_to_file)] = None
    """A weather file, `"builtin"`, or a table with `file` and hints for reading it."""
    outdoor_temp_c: Annotated[Profile | None, TEMPERATURE] = None
    """Outdoor air temperature, which replaces the weather file's."""


class ModbusParams(Params):
    """The plant's watchdog, and the registers that it serves beside the native map."""

    watchdog: Annotated[Duration | None, BeforeValidator(_off_as_none)] = None
    """Time without a write until devices fall back. Default: `"off"`."""
    sunspec: bool = False
    """Whether to serve SunSpec too: the grid meter on unit 2, and from 3 each PV and battery in the file's order."""
    ieee1547: bool = False
    """Whether to add the IEEE 1547 models 701, 702, 704 and 713 to SunSpec's PV arrays and batteries."""
    forecasts: bool = False
    """Whether to serve `observation.forecast` too, on unit 246; `gridbed registers --forecasts` lists it."""
    map: str | list[str | dict[str, Any]] | None = None
    """A map to serve beside the native one: a shipped map, a TOML or CSV file, or a list of maps or registers."""

    @model_validator(mode="after")
    def _check_ieee1547(self) -> Self:
        if self.ieee1547 and not self.sunspec:
            raise ValueError("ieee1547 adds models to SunSpec, so it needs sunspec = true")
        return self


SECTIONS: dict[str, type[Params]] = {
    "time": TimeParams,
    "site": SiteParams,
    "grid": GridParams,
    "network": NetworkParams,
    "controller": ControllerParams,
    "modbus": ModbusParams,
}


@dataclass(frozen=True)
class Settings:
    """The validated tables that are not part of the plant."""

    top: TopParams
    time: TimeParams
    site: SiteParams
    controller: ControllerParams
    modbus: ModbusParams
