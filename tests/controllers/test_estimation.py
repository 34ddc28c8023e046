"""State estimation and offset-free control, against the plant's true states and closed forms."""

import numpy as np
import pytest

import gridbed
from controllers.estimation.output_feedback import OutputFeedbackController
from sim.engine.controller_runner import create_controller
from tests.scenarios import BATTERY, BUILDING, HEATER, LOAD, run, scenario, townhouse

HOUSE = {"building": BUILDING, "heater": HEATER}
MPC = {
    "controller.type": "mpc",
    "controller.horizon": "3h",
    "time.step": "5min",
    "time.duration": "8h",
    "grid.import_price": {"daily": {"00:00": 0.05, "02:00": 0.4, "04:00": 0.05, "06:00": 0.4}},
}
NO_MASS_SENSOR = {"controller.unmeasured": ["building.mass_temp_c"]}
LAG = {"faults": [{"type": "actuator_lag", "device": "heater", "time_constant": "15min"}]}


def closed_loop(loaded, forced=None):
    """Return the run, and what the estimator held at each decision after the first."""
    controller = create_controller(loaded, lambda *_: None)
    simulation = gridbed.Simulation(loaded)
    observation = simulation.reset()
    history = []
    while not simulation.done:
        writes = dict(controller.decide(observation)) | (forced or {})
        if isinstance(controller, OutputFeedbackController) and observation.decision > 1:
            estimator = controller.estimator
            history.append(
                estimator.update(observation.decision, observation.signals) | estimator.input_offsets
            )
        observation = simulation.step(writes)
    return simulation.finish(), history


def errors(result, history, signal):
    true = result.timeseries[signal].to_numpy()[2::3][: len(history)]
    return np.array([estimates[signal] for estimates in history]) - true


def test_the_filter_changes_nothing_with_an_exact_model_and_clean_sensors():
    # A wrong belief about the load turns the filter on, and leaves the plan for the heater as it is.
    devices = HOUSE | {"house": LOAD}
    filtered = run(devices, MPC | {"controller.model": {"devices.house.power_kw": 1.5}})
    plain = run(devices, MPC)
    assert filtered.timeseries["heater.power_kw"].to_numpy() == pytest.approx(
        plain.timeseries["heater.power_kw"].to_numpy(), abs=1e-6
    )


def test_unmeasured_states_of_an_exact_model_are_tracked():
    devices = HOUSE | {"heater": HEATER | {"emitter_time_constant": "20min"}, "battery": BATTERY}
    signals = ["building.mass_temp_c", "heater.emitter_kw", "battery.soc"]
    result, history = closed_loop(
        scenario(devices, MPC | {"controller.unmeasured": [*signals, "grid.connected"]})
    )
    for signal in signals:
        assert np.ptp(result.timeseries[signal]) > 0.3
        assert np.abs(errors(result, history, signal)).max() < 1e-3


def test_a_wrong_initial_mass_temperature_is_corrected():
    model = {"controller.model": {"devices.building.mass_temp_initial_c": 19}}
    result, history = closed_loop(scenario(HOUSE, MPC | NO_MASS_SENSOR | model))
    assert abs(errors(result, history, "building.mass_temp_c")[-1]) < 0.2


@pytest.mark.parametrize("mode", [0, 1])
def test_an_unknown_heat_loss_is_found_and_leaves_no_offset(mode):
    devices = HOUSE | {"building": BUILDING | {"internal_gain_kw": -0.8, "air_temp_initial_c": 20}}
    # The disturbance is told from an error in the mass only as fast as the mass settles, which takes 10 h.
    settings = {
        "time.duration": "24h",
        "grid.import_price": 0.2,
        "controller.model": {"devices.building.internal_gain_kw": 0},
    }
    result, history = closed_loop(scenario(devices, MPC | NO_MASS_SENSOR | settings), {"heater.mode": mode})
    assert history[-1]["building.internal_gain_kw"] == pytest.approx(-0.8, abs=0.08)
    assert result.timeseries["building.air_temp_c"].iloc[-24:].min() > 19.99


def test_noisy_sensors_are_filtered():
    noise = {"building.air_temp_c": 0.3, "battery.soc": 0.03}
    faults = [{"type": "sensor_noise", "signal": signal, "std": std} for signal, std in noise.items()]
    loaded = scenario(HOUSE | {"battery": BATTERY}, MPC | {"faults": faults, "time.duration": "16h"})
    result, history = closed_loop(loaded)
    for signal, std in noise.items():
        assert np.sqrt(np.mean(errors(result, history, signal) ** 2)) < 0.75 * std


def test_a_rule_gets_an_estimate_for_a_missing_sensor():
    devices = {
        "house": LOAD,
        "battery": BATTERY,
        "backup": {"type": "generator", "rated_kw": 3, "fuel_price": 1},
    }
    bands = {"controller.type": "soc-bands"}
    estimated = run(devices, bands | {"controller.unmeasured": ["battery.soc", "backup.output_kw"]})
    assert estimated.timeseries.equals(run(devices, bands).timeseries)


def test_an_actuator_lag_is_identified():
    events = run(HOUSE, MPC | LAG).events
    (message,) = events.loc[events["kind"] == "model_adapted", "message"]
    assert float(message.split("about ")[1].split("s;")[0]) == pytest.approx(900, rel=0.2)


def test_a_derating_is_not_left_taken_for_a_lag():
    events = run(
        HOUSE, MPC | {"faults": [{"type": "actuator_derate", "device": "heater", "share": 0.6}]}
    ).events
    assert "model_adapted" not in set(events["kind"])


def identified_lags_min(result):
    messages = result.events.loc[result.events["kind"] == "model_adapted", "message"]
    return [float(message.split("about ")[1].split("min;")[0]) for message in messages]


@pytest.mark.parametrize("minutes", [10, 60])
def test_an_emitter_that_the_model_lacks_is_identified_from_the_air(minutes):
    devices = HOUSE | {"heater": HEATER | {"emitter_time_constant": f"{minutes}min"}}
    unaware = {
        "controller.model": {"devices": {"heater": HEATER}},
        "controller.unmeasured": ["building.mass_temp_c", "heater.emitter_kw"],
    }
    result = run(devices, MPC | unaware)
    assert identified_lags_min(result)[-1] == pytest.approx(minutes, rel=0.25)
    last_hours_c = result.timeseries["building.air_temp_c"].iloc[-48:]
    assert last_hours_c.between(19.9, 25.1).all()


@pytest.mark.parametrize(
    "error",
    [
        {"controller.model": {"devices.building.h_air_outdoor_w_per_k": 30}},
        {"faults": [{"type": "sensor_noise", "signal": "building.air_temp_c", "std": 0.3}]},
    ],
)
def test_other_errors_are_not_taken_for_an_emitter(error):
    assert identified_lags_min(run(HOUSE, MPC | NO_MASS_SENSOR | error)) == []


def test_a_thermostat_that_undershoots_is_no_longer_used():
    devices = HOUSE | {"building": BUILDING | {"thermostat": "pi", "thermostat_gain_kw_per_k": 0.5}}
    settings = MPC | {"grid.import_price": 0.2, "time.duration": "4h"}
    result = run(devices, settings | {"controller.model": {"devices.building.thermostat": "ideal"}})
    (message,) = result.events.loc[result.events["kind"] == "model_adapted", "message"]
    assert "thermostat of building" in message
    assert result.timeseries["building.air_temp_c"].iloc[-12:].min() > 19.98
    thermostat = run(devices, settings | {"controller.type": "rule"})
    assert thermostat.timeseries["building.air_temp_c"].iloc[-12:].min() < 19.8


def test_the_air_stays_in_the_band_between_decisions_behind_an_emitter():
    devices = HOUSE | {"heater": HEATER | {"emitter_time_constant": "15min"}}
    assert run(devices, MPC).timeseries["building.air_temp_c"].min() > 19.98


SPRING = {"time.start": "2024-04-08", "time.duration": "2d", "time.step": "5min", "controller.horizon": "12h"}


@pytest.mark.slow
def test_the_mpc_beats_the_thermostat_on_a_lagging_heater():
    mpc = gridbed.run(townhouse(SPRING | LAG))
    rule = gridbed.run(townhouse(SPRING | LAG | {"controller.type": "rule"}))
    assert mpc.kpis["adjusted_cost"] < rule.kpis["adjusted_cost"]
    assert mpc.kpis["discomfort_kh"] < 0.2


@pytest.mark.slow
def test_a_missing_mass_sensor_costs_nothing():
    measured = gridbed.run(gridbed.load("townhouse-dynamic", SPRING))
    estimated = gridbed.run(gridbed.load("townhouse-dynamic", SPRING | NO_MASS_SENSOR))
    assert estimated.kpis["adjusted_cost"] == pytest.approx(measured.kpis["adjusted_cost"], abs=0.02)


@pytest.mark.slow
def test_a_fifth_more_heat_loss_leaves_no_offset_without_auto_mode():
    believed = {"h_air_outdoor": 60, "h_mass_outdoor": 70, "h_air_ground": 15, "h_ventilation": 40}
    model = {f"devices.building.{name}_w_per_k": value for name, value in believed.items()}
    plant = {key: 1.2 * value for key, value in model.items()}
    loaded = gridbed.load("townhouse-dynamic", SPRING | plant | {"controller.model": model})
    result, _ = closed_loop(loaded, {"heater.mode": 0})
    assert result.kpis["discomfort_kh"] < 0.5 * 2 / 7
