"""Presents the grid connection, PV arrays and batteries as SunSpec devices, and fills in their models.

The plant has powers, not waveforms: the AC side is shown as three equal phases at the nominal voltage, 50 Hz and a
power factor of 1. Only the meter shows the phases that the devices name.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from controllers.interface import EventLog
from hil.modbus.sunspec.controls import DISCONNECT, BatteryControls, Controls, PvControls
from hil.modbus.sunspec.device import Getter, Model, PointValues, SunSpecDevice
from hil.modbus.sunspec.models import MANUFACTURER, choose_scale_factor
from plant_models.electrical.battery import Battery
from plant_models.electrical.pv import Pv
from plant_models.network.phases import PHASE_POWERS
from plant_models.series import series_within
from sim.registers.sunspec_units import sunspec_unit_ids
from sim.scenario.scenario import Scenario

_PHASES = ("A", "B", "C")
_LINES = ("AB", "BC", "CA")
_NOMINAL_HZ = 50
_IDLE_KW = 5e-4
_LOSS_MARGIN = 1.1
_HUNDREDTHS = -2
_MAX_UINT16 = 65534
_CABINET_C = 25

# The values of an inverter's `St`.
_ST_SLEEPING = 2
_ST_MPPT = 4
_ST_THROTTLED = 5
_ST_STANDBY = 8
# The values of `InvSt` in model 701, by those of `St`.
_INV_ST = {_ST_SLEEPING: 1, _ST_MPPT: 3, _ST_THROTTLED: 4, _ST_STANDBY: 7}
# The values of `ACType`, and the bits of `DERMode` and of `CtrlModes`, in models 701 and 702.
_AC_TYPE_THREE_PHASE = 2
_DER_MODE_GRID_FOLLOWING = 1
_CTRL_MODE_MAX_W = 1
_CTRL_MODE_FIXED_W = 2
# The values of `ChaSt`.
_CHA_ST_OFF = 1
_CHA_ST_EMPTY = 2
_CHA_ST_DISCHARGING = 3
_CHA_ST_CHARGING = 4
_CHA_ST_FULL = 5
_CHA_ST_HOLDING = 6
# The values of `State`, `SetInvState` and `Typ` in model 802, and of `DERTyp` in model 120.
_STATE_DISCONNECTED = 1
_STATE_CONNECTED = 3
_INVERTER_STARTED = 3
_TYP_UNKNOWN = 0
_DER_TYP_PV = 4
_DER_TYP_PV_AND_STORAGE = 82


def build_sunspec_devices(scenario: Scenario, log: EventLog) -> dict[int, SunSpecDevice]:
    """Return a scenario's SunSpec devices by unit ID; none if SunSpec is off."""
    if not scenario.settings.modbus.sunspec:
        return {}
    plant = scenario.plant
    ieee1547 = scenario.settings.modbus.ieee1547
    # As on a hybrid inverter, the first battery also shows the arrays.
    arrays = [_ac_side(scenario, name) for name, part in plant.parts.items() if isinstance(part, Pv)]
    devices = {}
    for unit_id, name in sunspec_unit_ids(plant).items():
        part = plant.parts[name]
        ac = _ac_side(scenario, name)
        controls: Controls | None = None
        if isinstance(part, Pv):
            label = "PV inverter"
            controls = PvControls(name, part, log)
            models = _pv_models(ac, part, controls, ieee1547)
        elif isinstance(part, Battery):
            label = "Battery"
            controls = BatteryControls(name, part, log)
            models = _battery_models(ac, part, controls, ieee1547, arrays)
            arrays = []
        else:
            label = "Meter"
            models = [_meter_model(ac, plant.has_phases)]
        common = Model(1, {"Mn": MANUFACTURER, "Md": label, "Vr": "1", "SN": name, "DA": unit_id})
        devices[unit_id] = SunSpecDevice(name, unit_id, [common, *models], controls, log)
    return devices


def list_sunspec_points(scenario: Scenario) -> list[dict[str, Any]]:
    """Return the implemented points, with the keys of `list_registers`. A value is its raw number × `scale`."""
    return [
        {
            "name": f"{device.name}.{served.model_id}.{served.point.name}",
            "address": served.address,
            "type": served.register.type if served.register else served.point.type,
            "access": "rw" if served.control else "r",
            "unit": served.point.unit,
            "unit_id": unit_id,
            "scale": served.register.scale if served.register else 1.0,
            "description": f"SunSpec model {served.model_id}, {served.point.type}",
        }
        for unit_id, device in build_sunspec_devices(scenario, lambda *_: None).items()
        for served in device.points
        if served.is_implemented
    ]


def _max_power_kw(scenario: Scenario, name: str) -> float:
    """Return a device's rating, or its profile's peak if higher; for the grid, all that can flow one way."""
    plant = scenario.plant
    ports = plant.network.ports
    if name in ports:
        profiles = series_within(plant.select_inputs(name, scenario.inputs.plant), scenario.timeline.window)
        peaks_kw = [
            float(abs(profiles[profile.name].values).max())
            for profile in plant.parts[name].inputs
            if profile.unit == "kW" and profile.name in profiles
        ]
        return max([ports[name].rated_kw, *peaks_kw])
    export_kw = sum(_max_power_kw(scenario, other) for other in ports if ports[other].role != "consumes")
    import_kw = sum(_max_power_kw(scenario, other) for other in ports if ports[other].role != "generates")
    return _LOSS_MARGIN * max(export_kw, import_kw)


class _AcSide(NamedTuple):
    """A part's AC quantities, and the scale factors that make them fit for the whole run."""

    name: str
    max_power_kw: float
    run_h: float
    phase_v: float

    def signal(self, quantity: str, factor: float = 1.0) -> Getter:
        """Return a getter for one of the part's signals, times `factor`."""
        name = f"{self.name}.{quantity}"
        return lambda values: factor * values[name]

    def positive_power(self, factor: float) -> Getter:
        """Return a getter for the power times `factor`, or 0 where that is negative."""
        power = self.signal("power_kw", factor)
        return lambda values: max(power(values), 0.0)

    @property
    def a_per_kw(self) -> float:
        """The current per kW, summed over the phases."""
        return 1000 / self.phase_v

    @property
    def w_sf(self) -> int:
        """The scale factor of powers."""
        return choose_scale_factor(1000 * self.max_power_kw)

    @property
    def wh_sf(self) -> int:
        """The scale factor of energy counters."""
        return choose_scale_factor(1000 * self.max_power_kw * self.run_h, max_counts=2**31)

    def scale_factors(self) -> PointValues:
        """Return the scale factors that meters and inverters have in common."""
        return {
            "A_SF": choose_scale_factor(self.max_power_kw * self.a_per_kw, _HUNDREDTHS),
            "V_SF": choose_scale_factor(math.sqrt(3) * self.phase_v, -1),
            "Hz_SF": _HUNDREDTHS,
            "W_SF": self.w_sf,
        }


def _ac_side(scenario: Scenario, name: str) -> _AcSide:
    """Return a part's AC side, with ranges that cover every case of a suite: an EMS reads scale factors only once."""
    runs = [run for run in (scenario, *scenario.suite_scenarios) if name in run.plant.parts]
    return _AcSide(
        name,
        max_power_kw=max(_max_power_kw(run, name) for run in runs),
        run_h=max(run.timeline.steps * run.timeline.step_s for run in runs) / 3600,
        phase_v=scenario.plant.network.params.ac_voltage_v,
    )


def _nominal_voltage_v(battery: Battery) -> float:
    """Return the pack's open-circuit voltage at half charge, which does not depend on the run's initial SOC."""
    return Battery(battery.params.model_copy(update={"soc_initial": 0.5})).initial_signals()["voltage_v"]


def _rating(point: str, value: float, min_factor: int = 0) -> PointValues:
    return {point: value, f"{point}_SF": choose_scale_factor(value, min_factor, _MAX_UINT16)}


def _meter_model(ac: _AcSide, has_phases: bool) -> Model:
    def by_phase(point: str, factor: float) -> PointValues:
        getters = [
            ac.signal(name, factor) if has_phases else ac.signal("power_kw", factor / 3)
            for name in PHASE_POWERS
        ]
        return {f"{point}ph{phase}": getter for phase, getter in zip(_PHASES, getters, strict=True)}

    phase_v = ac.signal("connected", ac.phase_v)
    line_v = ac.signal("connected", ac.phase_v * math.sqrt(3))
    values: PointValues = {
        "A": ac.signal("power_kw", ac.a_per_kw),
        **by_phase("A", ac.a_per_kw),
        "PhV": phase_v,
        **{f"PhVph{phase}": phase_v for phase in _PHASES},
        "PPV": line_v,
        **{f"PhVph{line}": line_v for line in _LINES},
        "Hz": ac.signal("connected", _NOMINAL_HZ),
        "W": ac.signal("power_kw", 1000),
        **by_phase("W", 1000),
        "TotWhImp": ac.signal("energy_kwh", 1000),
        "TotWhExp": ac.signal("reverse_energy_kwh", 1000),
        "TotWh_SF": ac.wh_sf,
        "Evt": 0,
    }
    return Model(203, values | ac.scale_factors())


def _inverter_model(ac: _AcSide, state: Getter) -> Model:
    power_kw = ac.signal("power_kw")

    def current_a(values: Mapping[str, float]) -> float:
        return abs(power_kw(values)) * ac.a_per_kw

    def phase_current_a(values: Mapping[str, float]) -> float:
        return current_a(values) / 3

    values: PointValues = {
        "A": current_a,
        **{f"Aph{phase}": phase_current_a for phase in _PHASES},
        **{f"PhVph{phase}": ac.phase_v for phase in _PHASES},
        **{f"PPVph{line}": math.sqrt(3) * ac.phase_v for line in _LINES},
        "Hz": _NOMINAL_HZ,
        "W": ac.signal("power_kw", 1000),
        "WH": ac.signal("energy_kwh", 1000),
        "WH_SF": ac.wh_sf,
        "TmpCab": _CABINET_C,
        "Tmp_SF": 0,
        "St": state,
        "Evt1": 0,
        "Evt2": 0,
    }
    return Model(103, values | ac.scale_factors())


def _nameplate(ac: _AcSide, der_type: int, rated_kw: float) -> PointValues:
    return {
        "DERTyp": der_type,
        **_rating("WRtg", 1000 * rated_kw),
        **_rating("VARtg", 1000 * rated_kw),
        **_rating("ARtg", rated_kw * ac.a_per_kw, _HUNDREDTHS),
        **{f"VArRtgQ{quadrant}": 0 for quadrant in range(1, 5)},
        **{f"PFRtgQ{quadrant}": 1 for quadrant in range(1, 5)},
        "VArRtg_SF": 0,
        "PFRtg_SF": _HUNDREDTHS,
    }


def _pv_models(ac: _AcSide, pv: Pv, controls: Controls, ieee1547: bool) -> list[Model]:
    power_kw = ac.signal("power_kw")
    available_kw = ac.signal("available_kw")

    def state(values: Mapping[str, float]) -> int:
        if not controls.points["Conn"]:
            return _ST_STANDBY
        if power_kw(values) < available_kw(values) - _IDLE_KW:
            return _ST_THROTTLED
        return _ST_MPPT if power_kw(values) > 0 else _ST_SLEEPING

    no_reactive_power: PointValues = {"OutPFSet": 1, "OutPFSet_SF": -3, "OutPFSet_Ena": 0, "VArPct_Ena": 0}
    models = [
        _inverter_model(ac, state),
        Model(120, _nameplate(ac, _DER_TYP_PV, pv.peak_kw)),
        Model(123, {"WMaxLimPct_SF": _HUNDREDTHS, **no_reactive_power}),
    ]
    if ieee1547:
        models += [
            Model(701, _der_measurements(ac, state)),
            Model(702, _der_capacity(ac, pv.peak_kw) | {"CtrlModes": _CTRL_MODE_MAX_W}),
            Model(704, _der_limit(controls)),
        ]
    return models


def _battery_models(
    ac: _AcSide, battery: Battery, controls: Controls, ieee1547: bool, arrays: Sequence[_AcSide]
) -> list[Model]:
    params = battery.params
    power_kw = ac.signal("power_kw")
    soc_percent = ac.signal("soc", 100)
    voltage_v = ac.signal("voltage_v")
    pack_v = _nominal_voltage_v(battery)
    capacity_wh = 1000 * battery.capacity_kwh
    v_sf = choose_scale_factor(2 * pack_v, _HUNDREDTHS, _MAX_UINT16)
    a_sf = choose_scale_factor(2 * 1000 * ac.max_power_kw / pack_v, _HUNDREDTHS)

    def is_disconnected() -> bool:
        return controls.points["SetOp"] == DISCONNECT

    def state(_: Mapping[str, float]) -> int:
        return _ST_STANDBY if is_disconnected() else _ST_MPPT

    def charge_state(values: Mapping[str, float]) -> int:
        if abs(power_kw(values)) > _IDLE_KW:
            return _CHA_ST_DISCHARGING if power_kw(values) > 0 else _CHA_ST_CHARGING
        if is_disconnected():
            return _CHA_ST_OFF
        if soc_percent(values) <= 100 * params.soc_min + 0.005:
            return _CHA_ST_EMPTY
        if soc_percent(values) >= 100 * params.soc_max - 0.005:
            return _CHA_ST_FULL
        return _CHA_ST_HOLDING

    nameplate: PointValues = {
        **_nameplate(ac, _DER_TYP_PV_AND_STORAGE, battery.port.rated_kw),
        **_rating("WHRtg", capacity_wh),
        **_rating("MaxChaRte", 1000 * params.max_charge_kw),
        **_rating("MaxDisChaRte", 1000 * params.max_discharge_kw),
    }
    storage: PointValues = {
        "WChaMax_SF": choose_scale_factor(1000 * params.max_charge_kw, max_counts=_MAX_UINT16),
        "WChaGra": 100,
        "WDisChaGra": 100,
        "WChaDisChaGra_SF": 0,
        "ChaState": soc_percent,
        "ChaState_SF": _HUNDREDTHS,
        "InBatV": voltage_v,
        "InBatV_SF": v_sf,
        "ChaSt": charge_state,
        "InOutWRte_SF": _HUNDREDTHS,
    }
    battery_base: PointValues = {
        **_rating("AHRtg", capacity_wh / pack_v, _HUNDREDTHS),
        **_rating("WHRtg", capacity_wh),
        "WChaRteMax": 1000 * params.max_charge_kw,
        "WDisChaRteMax": 1000 * params.max_discharge_kw,
        "WChaDisChaMax_SF": choose_scale_factor(1000 * battery.port.rated_kw, max_counts=_MAX_UINT16),
        "SoCMax": 100 * params.soc_max,
        "SoCMin": 100 * params.soc_min,
        "SoC": soc_percent,
        "SoC_SF": _HUNDREDTHS,
        "ChaSt": charge_state,
        "Typ": _TYP_UNKNOWN,
        "State": lambda _: _STATE_DISCONNECTED if is_disconnected() else _STATE_CONNECTED,
        **dict.fromkeys(("LocRemCtl", "AlmRst", "Evt1", "Evt2", "EvtVnd1", "EvtVnd2"), 0),
        "SetInvState": _INVERTER_STARTED,
        "CellV_SF": -3,
        "AMax_SF": a_sf,
        "V": voltage_v,
        "V_SF": v_sf,
        "A": lambda values: 1000 * power_kw(values) / (voltage_v(values) or math.nan),
        "A_SF": a_sf,
        "W": ac.signal("power_kw", 1000),
        "W_SF": ac.w_sf,
    }
    models = [
        _inverter_model(ac, state),
        Model(120, nameplate),
        Model(124, storage),
        _mppt_model(ac, arrays),
        Model(802, battery_base),
    ]
    if ieee1547:
        models += _der_battery_models(ac, battery, controls, state)
    return models


def _mppt_model(ac: _AcSide, arrays: Sequence[_AcSide]) -> Model:
    """Return model 160 as on a hybrid inverter: PV in modules 1 and 2, charge in 3, and discharge in 4.

    Module 1 is the first array, and module 2 the sum of the others.
    """

    def total(members: Sequence[_AcSide], quantity: str) -> Getter:
        getters = [member.signal(quantity, 1000) for member in members]
        return lambda values: sum(getter(values) for getter in getters)

    pv_modules = (arrays[:1], arrays[1:])
    max_pv_kw = max(sum(array.max_power_kw for array in members) for members in pv_modules)
    largest = ac._replace(max_power_kw=max(ac.max_power_kw, max_pv_kw))
    modules: list[tuple[str, Getter, Getter]] = [
        *(
            (f"MPPT {number}", total(members, "power_kw"), total(members, "energy_kwh"))
            for number, members in enumerate(pv_modules, 1)
        ),
        ("StCha 3", ac.positive_power(-1000), ac.signal("reverse_energy_kwh", 1000)),
        ("StDisCha 4", ac.positive_power(1000), ac.signal("energy_kwh", 1000)),
    ]
    values: PointValues = {"N": len(modules), "Evt": 0, "DCW_SF": largest.w_sf, "DCWH_SF": largest.wh_sf}
    for number, (label, power_w, energy_wh) in enumerate(modules, 1):
        values[f"module.{number}.ID"] = number
        values[f"module.{number}.IDStr"] = label
        values[f"module.{number}.DCW"] = power_w
        values[f"module.{number}.DCWH"] = energy_wh
    return Model(160, values, repeats=len(modules))


def _der_measurements(ac: _AcSide, state: Getter) -> PointValues:
    """Return the points of model 701. `state` gives model 103's `St`."""
    power_w = ac.signal("power_kw", 1000)

    def is_connected(values: Mapping[str, float]) -> float:
        return float(state(values) != _ST_STANDBY)

    values: PointValues = {
        "ACType": _AC_TYPE_THREE_PHASE,
        "St": is_connected,
        "InvSt": lambda values: _INV_ST[int(state(values))],
        "ConnSt": is_connected,
        "Alrm": 0,
        "DERMode": _DER_MODE_GRID_FOLLOWING,
        "W": power_w,
        "VA": lambda values: abs(power_w(values)),
        "Var": 0,
        "PF": 1,
        "A": ac.signal("power_kw", ac.a_per_kw),
        "LLV": math.sqrt(3) * ac.phase_v,
        "LNV": ac.phase_v,
        "Hz": _NOMINAL_HZ,
        "TotWhInj": ac.signal("energy_kwh", 1000),
        "TotWhAbs": 0,
        "VA_SF": ac.w_sf,
        "Var_SF": ac.w_sf,
        "PF_SF": -3,
        "TotWh_SF": ac.wh_sf,
    }
    for phase in (1, 2, 3):
        values[f"WL{phase}"] = ac.signal("power_kw", 1000 / 3)
        values[f"AL{phase}"] = ac.signal("power_kw", ac.a_per_kw / 3)
        values[f"VL{phase}"] = ac.phase_v
    return values | ac.scale_factors()


def _der_capacity(ac: _AcSide, rated_kw: float) -> PointValues:
    """Return the points of model 702 that PV and batteries have in common."""
    return {
        **dict.fromkeys(("WMaxRtg", "WMax", "VAMaxRtg"), 1000 * rated_kw),
        **dict.fromkeys(("W_SF", "VA_SF"), choose_scale_factor(1000 * rated_kw, max_counts=_MAX_UINT16)),
        "VNomRtg": ac.phase_v,
        "V_SF": ac.scale_factors()["V_SF"],
    }


def _der_limit(controls: Controls) -> PointValues:
    """Return the points of model 704's power limit, besides its controls."""
    return {
        "WMaxLimPct_SF": _HUNDREDTHS,
        "WMaxLimPctRvrtRem": lambda _: controls.revert_remaining_s("704.WMaxLimPct"),
    }


def _der_battery_models(ac: _AcSide, battery: Battery, controls: Controls, state: Getter) -> list[Model]:
    rated_kw = battery.port.rated_kw
    capacity_wh = 1000 * battery.capacity_kwh
    capacity: PointValues = {
        "WChaRteMaxRtg": 1000 * battery.params.max_charge_kw,
        "WDisChaRteMaxRtg": 1000 * battery.params.max_discharge_kw,
        "CtrlModes": _CTRL_MODE_MAX_W | _CTRL_MODE_FIXED_W,
    }
    setpoint: PointValues = {
        "WSet_SF": choose_scale_factor(1000 * rated_kw, max_counts=2**31 - 1),
        "WSetPct_SF": _HUNDREDTHS,
        "WSetRvrtRem": lambda _: controls.revert_remaining_s("704.WSet"),
    }
    storage: PointValues = {
        "WHRtg": capacity_wh,
        "WHAvail": ac.signal("soc", capacity_wh),
        "SoC": ac.signal("soc", 100),
        "Sta": 0,
        "WH_SF": choose_scale_factor(capacity_wh, max_counts=_MAX_UINT16),
        "Pct_SF": _HUNDREDTHS,
    }
    return [
        Model(701, _der_measurements(ac, state) | {"TotWhAbs": ac.signal("reverse_energy_kwh", 1000)}),
        Model(702, _der_capacity(ac, rated_kw) | capacity),
        Model(704, _der_limit(controls) | setpoint),
        Model(713, storage),
    ]
