"""A device whose physics is a Functional Mock-up Unit (FMU). Only its signals and wiring are declared here."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from plant_models.schema.params import Duration, raise_if_any
from plant_models.schema.spelling import nearest_or_all
from plant_models.simulator import ExternalDevice, JsonTable, SimulatorParams

_EXPERIMENT_KEYS = ("start_time", "tolerance")


class FmuParams(SimulatorParams):
    """An FMI 2 or 3 co-simulation FMU, which needs `--allow-fmu`: see [other people's models](mosaik.md#an-fmu)."""

    file: Annotated[str, Field(min_length=1)]
    """The FMU's file."""
    model: str | None = None
    """The model name that the FMU must have. Default: any."""
    params: JsonTable = {}
    """Values of the FMU's parameters, and start values of its other variables."""
    sim_params: JsonTable = {}
    """The experiment's `start_time`, which is the FMU's time in seconds at the run's start, and its `tolerance`."""
    time_resolution: Duration | None = None
    """The communication step size, which must divide `time.step`. Default: `time.step`."""
    timeout: Duration = 30.0
    """The wall-clock time after which an FMU that has not finished its initialisation or a plant step is ended."""

    @model_validator(mode="after")
    def _check_experiment(self) -> Self:
        errors = []
        for key, value in self.sim_params.items():
            if key not in _EXPERIMENT_KEYS:
                errors.append(f'sim_params: "{key}" is unknown.{nearest_or_all(key, _EXPERIMENT_KEYS)}')
            elif isinstance(value, bool) or not isinstance(value, int | float):
                errors.append(f"sim_params.{key} must be a number")
        raise_if_any(errors)
        return self


class FmuDevice(ExternalDevice):
    """A device that an FMU computes."""

    kind = "fmu"
    Params = FmuParams
