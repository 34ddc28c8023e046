"""The schema of a scenario's `[controller]` table."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from controllers.registry import CONTROLLERS, ControllerSpec
from controllers.rules.params import BandsParams
from plant_models.schema.params import Duration, Params
from plant_models.schema.profiles import Profile, seconds_into_day

# A type checker cannot follow a Literal that is built at run time.
if TYPE_CHECKING:
    ControllerName = str
else:
    ControllerName = Literal[tuple(CONTROLLERS)]


def _flatten_signal_names(table: Any) -> Any:
    """Return the table with `{"battery": {"mode": x}}` rewritten as `{"battery.mode": x}`.

    TOML reads an unquoted dotted key as nested tables, and both spellings mean the same signal.
    """
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if "." not in key and isinstance(value, dict):
            flat |= {f"{key}.{name}": profile for name, profile in value.items()}
        else:
            flat[key] = value
    return flat


def _check_time_of_day(text: str) -> str:
    """Return the text if it is a time of day, and raise `ValueError` otherwise."""
    seconds_into_day(text)
    return text


ProfilesByName = Annotated[dict[str, Profile], BeforeValidator(_flatten_signal_names)]


class ControllerParams(Params):
    """The controller and its forecasts. Every key is accepted with every type, so that `--set` can swap the type."""

    type: ControllerName = "mpc"
    """The built-in controller that makes the decisions."""
    interval: Duration | None = None
    """The time between decisions; a multiple of the plant step. Default: 15 minutes, or the step if longer."""
    horizon: Duration = 86400.0
    """How far forecasts and the MPC look ahead."""
    forecast: Literal["persistence", "perfect", "noisy"] = "persistence"
    """The forecast method for load, sun and weather."""
    correct_forecast: bool = True
    """Whether the MPC corrects `persistence` from earlier days and the latest interval."""
    forecast_error: Annotated[float, Field(ge=0, le=2)] = 0.2
    """For `noisy`: the standard error a day ahead, relative for load and sun, and times 10 K for air."""
    prices_known_at: Annotated[str, AfterValidator(_check_time_of_day)] | None = None
    """The site's time of day, such as `"14:00"`, at which tomorrow's prices from files are known."""
    forecasts: ProfilesByName = {}
    """Your own forecast of any input, as a profile under the input's name."""
    setpoints: ProfilesByName = {}
    """For `schedule`: a profile for each writable signal."""
    model: dict[str, Any] = {}
    """The controller's own model, as overrides of `[devices]` and `[network]`. A `type` replaces the device."""
    unmeasured: list[str] = []
    """Readings that have no sensor. They are NaN to every controller, and are still in the results."""
    store_plans: bool = False
    """Whether the run keeps every plan of `mpc` or `plan`, with its forecasts, and draws them in the report."""
    bands: BandsParams = BandsParams()
    """For `soc-bands`: the SOC thresholds and the generators' loads."""

    @property
    def spec(self) -> ControllerSpec:
        """Return the factory and the declared properties of the selected controller type."""
        return CONTROLLERS[self.type]
