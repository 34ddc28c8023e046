"""How reports and suites treat the value of a run's final state."""

import json

import gridbed
from gridbed.report.summaries import run_summary
from sim.runner import RunOptions, run_offline
from tests.gridbed.studies.suite.test_checks import evaluate
from tests.scenarios import BATTERY, LOAD, scenario
from tests.sim.cosim.mosaik_simulators import Boiler
from tests.sim.cosim.test_external_simulator import BOILER, SHORT, Thermostat


def test_heat_in_an_external_simulator_counts_as_zero_and_the_report_says_so():
    run = gridbed.run(scenario({"boiler": BOILER}, SHORT), Thermostat, simulators={"boiler": Boiler})
    assert run.timeseries["boiler.temp_c"].iloc[-1] > 55
    assert run.kpis["stored_value"] == 0
    assert "No model covers boiler, so energy stored there counts as 0." in run_summary(run)


def test_a_reference_that_was_stored_with_an_older_definition_is_valued_again(tmp_path):
    folder = tmp_path / "old"
    site = scenario({"house": LOAD, "battery": BATTERY}, SHORT | {"controller.type": "rule"})
    run = run_offline(site, options=RunOptions(folder))
    (folder / "kpis.json").write_text(json.dumps(run.kpis | {"adjusted_cost": 9.0}), encoding="utf-8")
    check = {"type": "reference", "run": "old", "kpi": "adjusted_cost", "tolerance": 1e-9}
    assert evaluate(run, check, tmp_path).status == "fail"

    meta = {key: value for key, value in run.meta.items() if key != "kpi_version"}
    (folder / "run.json").write_text(json.dumps(meta), encoding="utf-8")
    assert evaluate(run, check, tmp_path).status == "pass"
