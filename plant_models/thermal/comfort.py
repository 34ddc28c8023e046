"""Thermal comfort by ISO 7730: the predicted mean vote (PMV), and the predicted percentage dissatisfied (PPD).

pythermalcomfort computes both. The surfaces around the occupants are taken to be as warm as the building's mass.
Left out: draughts, uneven radiation, and people who change their clothes.
"""

from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from plant_models.device import Columns
from plant_models.schema.params import NonNegative, Params
from plant_models.series import Array

_MIN_PPD = 5.0
PMV_BREAKPOINTS = np.array([0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0, 1.25, 1.5])
"""Breakpoints of the piecewise-linear PPD, which is extrapolated past the last. The true curve is convex up to it."""
INSTALL_HINT = 'needs pythermalcomfort. In a clone of gridbed, run: pip install ".[comfort]"'
_VALID_RANGE_C = (-30.0, 60.0)


class ComfortParams(Params):
    """The occupants, for PMV and PPD by ISO 7730. It needs the extra `comfort`."""

    clothing_clo: Annotated[float, Field(ge=0, le=2)] = 1.0
    """Clothing insulation: 1 is winter clothing indoors, and 0.5 is summer clothing."""
    activity_met: Annotated[float, Field(ge=0.8, le=4)] = 1.2
    """Metabolic rate of the occupants: 1.2 is sedentary activity."""
    humidity_percent: Annotated[float, Field(ge=0, le=100)] = 40.0
    """Relative humidity of the room air."""
    air_speed_m_per_s: Annotated[float, Field(ge=0, le=1)] = 0.1
    """Air speed relative to the body."""
    cost_per_ppd_h: NonNegative = 0.0
    """Penalty per hour and percentage point of PPD above its minimum of 5. It affects the plan, but not the bill."""
    model: Literal["iso7730", "linear"] = "iso7730"
    """The comfort model. In `"linear"`, which the MPC plans on, PMV is linear and PPD is piecewise linear in PMV."""


def _ppd_from_pmv(pmv: Array) -> Array:
    return 100 - 95 * np.exp(-0.03353 * pmv**4 - 0.2179 * pmv**2)


PPD_SLOPES = np.diff(_ppd_from_pmv(PMV_BREAKPOINTS)) / np.diff(PMV_BREAKPOINTS)
"""The slope of PPD between each pair of `PMV_BREAKPOINTS`."""


class LinearPmv(NamedTuple):
    """PMV = intercept + per_air_k · air temperature + per_radiant_k · radiant temperature, in °C."""

    intercept: float
    per_air_k: float
    per_radiant_k: float


class Comfort:
    """Computes PMV and PPD for the occupants of one building."""

    def __init__(self, params: ComfortParams) -> None:
        self.params = params

    def pmv_ppd(self, air_c: Array, radiant_c: Array) -> tuple[Array, Array]:
        """Return PMV, and PPD in per cent, at each air and mean radiant temperature."""
        if self.params.model == "iso7730":
            return self._iso7730(air_c, radiant_c)
        intercept, per_air_k, per_radiant_k = self.linear_pmv
        pmv = intercept + per_air_k * air_c + per_radiant_k * radiant_c
        excess = np.maximum(np.abs(pmv) - PMV_BREAKPOINTS[-1], 0.0)
        interpolated_ppd = np.interp(np.abs(pmv), PMV_BREAKPOINTS, _ppd_from_pmv(PMV_BREAKPOINTS))
        return pmv, interpolated_ppd + PPD_SLOPES[-1] * excess

    def compute_kpis(self, columns: Columns, step_h: float) -> dict[str, float]:
        """Return the mean PMV, the mean and worst PPD, and the penalty on PPD."""
        ppd = columns["ppd"]
        return {
            "mean_pmv": float(columns["pmv"].mean()),
            "mean_ppd": float(ppd.mean()),
            "worst_ppd": float(ppd.max()),
            "ppd_cost": float((ppd - _MIN_PPD).sum()) * step_h * self.params.cost_per_ppd_h,
        }

    @cached_property
    def linear_pmv(self) -> LinearPmv:
        """PMV linearised around the neutral temperature."""
        temps_c = np.arange(*_VALID_RANGE_C, 0.5)
        neutral_c = float(np.interp(0.0, self._iso7730(temps_c, temps_c)[0], temps_c))
        # Central differences, with each temperature in turn 1 K above and below neutral.
        air, radiant = neutral_c + np.array([[1.0, -1, 0, 0], [0, 0, 1, -1]])
        votes = self._iso7730(air, radiant)[0]
        per_air_k = float(votes[0] - votes[1]) / 2
        per_radiant_k = float(votes[2] - votes[3]) / 2
        return LinearPmv(-(per_air_k + per_radiant_k) * neutral_c, per_air_k, per_radiant_k)

    def _iso7730(self, air_c: Array, radiant_c: Array) -> tuple[Array, Array]:
        from pythermalcomfort.models import pmv_ppd_iso

        p = self.params
        # With `limit_inputs` it gives NaN outside the standard's range, which would hide the coldest hours.
        result: Any = pmv_ppd_iso(
            tdb=np.clip(air_c, *_VALID_RANGE_C),
            tr=np.clip(radiant_c, *_VALID_RANGE_C),
            vr=p.air_speed_m_per_s,
            rh=p.humidity_percent,
            met=p.activity_met,
            clo=p.clothing_clo,
            limit_inputs=False,
            round_output=False,
        )
        return result.pmv, result.ppd
