import re
import signal
import tomllib
from dataclasses import replace
from typing import get_args

import pyomo.environ as pyo
import pytest
import tomli_w

import gridbed
from gridbed.studies.sizing.loader import load_study
from gridbed.studies.sizing.methods import METHODS, get_method
from gridbed.studies.sizing.schema import SizingParams
from sim.config.overrides import apply_overrides
from sim.errors import InputError
from tests.gridbed.studies.helpers import read_results
from tests.scenarios import BATTERY, LOAD, document

SUN = {"type": "pv", "peak_kw": 2, "available_kw": {"daily": {"00:00": 0, "10:00": 2, "14:00": 0}}}
STUDY = {
    "scenario": document(
        {"house": LOAD, "roof": SUN, "battery": BATTERY}, {"time.step": "1h", "controller.type": "mpc"}
    ),
    "economics": {"lifetime_years": 10, "discount_rate": 0, "scale_to_year": True},
    "sizes": {
        "pv": {"key": "devices.roof.peak_kw", "max": 10, "cost_per_unit": 1000},
        "battery": {
            "key": "devices.battery.capacity_kwh",
            "max": 10,
            "cost_per_unit": 5000,
            "follow": {"max_charge_kw": 0.5, "max_discharge_kw": 0.5},
        },
    },
}


def write_study(folder, overrides=None):
    tables = tomllib.loads(tomli_w.dumps(STUDY))
    apply_overrides(tables, (overrides or {}).items())
    (folder / "study.toml").write_text(tomli_w.dumps(tables), encoding="utf-8")
    return folder / "study.toml"


def replace_milp_search(monkeypatch, search):
    method = replace(get_method("milp"), search=search)
    monkeypatch.setitem(METHODS, "milp", lambda: method)


def test_a_design_is_written_run_and_tested(cli, tmp_path):
    """A kW of PV costs 100 a year. It saves 292 until it covers the load, and earns 73 after that."""
    done = cli("size", write_study(tmp_path), "--out", "out")
    chosen, *others = read_results(tmp_path / "out")

    assert done.status == 0
    assert (chosen["design"], float(chosen["sizes.pv"]), float(chosen["sizes.battery"])) == ("chosen", 1, 0)
    assert float(chosen["total_cost_per_year"]) == pytest.approx(100 + 365 * 20 * 0.2)
    assert float(chosen["delivered.total_cost_per_year"]) == pytest.approx(1560, rel=1e-6)
    assert others and all(float(row["total_cost_per_year"]) > 1560 for row in others)
    assert "Promised" in done.out and "Delivered" in done.out and "lower bound, 0: battery" in done.out
    assert list(gridbed.load("out/design.toml").plant.devices) == ["house", "roof"]
    assert "Cost near the optimum" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert gridbed.open_run("out/proof").kpis["cost"] == pytest.approx(4.0)

    assert cli("test", "out/design.toml", "--no-report").status == 0
    assert cli("test", "out/suite.toml", "--no-report").status == 0
    assert cli("test", "out/suite.toml", "--no-report", "--set", "devices.house.power_kw=1.2").status == 1
    assert cli("test", "out/design.toml", "--no-report", "--set", "grid.import_limit_kw=0.5").status == 1

    assert cli("size", "study.toml", "--out", "out").status == 2
    assert cli("size", "study.toml", "--out", "out", "--force", "--no-report").status == 0
    assert not (tmp_path / "out" / "report.html").exists()


@pytest.mark.slow
def test_the_design_runs_over_modbus_as_it_did_in_its_verification_run(cli, tmp_path):
    cli("size", write_study(tmp_path, {"sizes.battery.min": 2}), "--out", "out", "--no-report")
    served = cli(
        "hil", "out/design.toml", "--out", "hil", "--lockstep", "--emulate", "--port", 0, "--no-report"
    )

    assert served.status == 0
    assert gridbed.open_run("hil").timeseries.equals(gridbed.open_run("out/proof").timeseries)


def test_the_delivered_saving_is_that_of_two_runs(cli, tmp_path):
    study = write_study(
        tmp_path, {"scenario.network.losses": "physical", "scenario.devices.house.dc_share": 1}
    )
    cli("size", study, "--out", "out", "--no-report")
    chosen, baseline = read_results(tmp_path / "out")[:2]

    with_pv, without = (gridbed.run(f"out/{row['scenario']}").kpis["cost"] for row in (chosen, baseline))
    assert float(chosen["delivered.saving_per_year"]) == pytest.approx(365 * (without - with_pv))
    assert float(baseline["running_cost_per_year"]) != pytest.approx(365 * without)


def test_an_infeasible_target_is_named_with_a_value_that_can_be_met(cli, tmp_path):
    study = write_study(tmp_path, {"targets.renewable_share": 0.9, "sizes.battery.max": 0})
    done = cli("size", study, "--out", "out", "--no-report")

    assert done.status == 1
    assert "targets.renewable_share = 0.9 cannot be met" in done.out
    assert "The nearest value that can is 0.1666." in done.out
    assert (
        cli("size", study, "--out", "met", "--no-report", "--set", "targets.renewable_share=0.1666").status
        == 0
    )


def test_a_size_on_its_bound_is_flagged_and_a_flip_is_found(cli, tmp_path):
    choices = {
        "cheap": {"set": {"grid.import_price": 0.1}, "costs": {"fee": {"fixed_upkeep": 1500}}},
        "<b>high": {},
    }
    overrides = {"sizes.pv.max": 0.5, "choices.tariff": choices, "vary": {"devices.house.power_kw": [1, 3]}}
    done = cli("size", write_study(tmp_path, overrides), "--out", "out")
    chosen = [row for row in read_results(tmp_path / "out") if row["design"] == "chosen"]

    assert "pv ends on its bound, max = 0.5 kW" in done.out
    assert "tariff flips from <b>high to cheap between devices.house.power_kw = 1 and 3" in done.out
    assert [row["scenario"] for row in chosen] == ["design.toml", "designs/1.toml"]
    assert all(row["delivered.total_cost_per_year"] and "pv at max" in row["on_bound"] for row in chosen)
    assert "<b>high" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_the_design_finds_its_files_from_its_own_folder(cli, tmp_path):
    (tmp_path / "site").mkdir()
    rows = "".join(f"2025-01-15 {hour:02}:00,{4 * (10 <= hour < 14)}\n" for hour in range(24))
    (tmp_path / "site" / "sun.csv").write_text(f"time,pv_kw\n{rows}")
    measured = {"peak_kw": 4, "type": "pv", "available_kw": {"file": "sun.csv"}}
    cli(
        "size",
        write_study(tmp_path / "site", {"scenario.devices.roof": measured}),
        "--out",
        "a/b",
        "--no-report",
    )

    roof = tomllib.loads((tmp_path / "a/b/design.toml").read_text(encoding="utf-8"))["devices"]["roof"]
    assert (roof["available_kw"]["file"], roof["available_kw"]["scale"]) == ("../../site/sun.csv", 0.25)
    assert gridbed.open_run("a/b/proof").kpis["generation_kwh"] == pytest.approx(4)


def test_a_device_that_is_not_built_takes_its_faults_and_setpoints_with_it(cli, tmp_path):
    faults = [
        {"type": "sensor_noise", "signal": "battery.soc", "std": 0.02},
        {"type": "trip", "device": "battery"},
        {"type": "sensor_noise", "signal": "house.power_kw", "std": 0.02},
    ]
    controller = {"type": "schedule", "setpoints": {"battery.setpoint_kw": 0}}
    study = write_study(tmp_path, {"scenario.faults": faults, "scenario.controller": controller})

    assert cli("size", study, "--out", "out", "--no-report").status == 0
    assert tomllib.loads((tmp_path / "out/design.toml").read_text(encoding="utf-8"))["faults"] == faults[2:]


def test_simplify_does_not_bring_back_what_an_option_removed(tmp_path):
    choices = {"with": {}, "without": {"remove": ["devices.battery", "sizes.battery"]}}
    overrides = {"choices.battery": choices, "simplify": {"devices.battery.soc_initial": 0.2}}
    (problem,) = load_study(str(write_study(tmp_path, overrides))).problems
    kept, removed = (option.largest().document(simplified=True)["devices"] for option in problem.options)
    assert kept["battery"]["soc_initial"] == 0.2 and "battery" not in removed


def test_no_name_hides_a_column_and_the_page_has_the_leads_economics(cli, tmp_path):
    overrides = {
        "sizes": {"total_cost": STUDY["sizes"]["pv"]},
        "choices.design.only": {},
        "vary": {"economics.lifetime_years": [12]},
    }
    done = cli("size", write_study(tmp_path, overrides), "--out", "out")

    assert re.search(
        r"design +design +total_cost +running_cost +total_cost.*\n +chosen +only +[\d.]+ kW", done.out
    )
    assert "over 12 years" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_the_schema_accepts_each_registered_method_and_has_its_table():
    assert get_args(SizingParams.model_fields["method"].annotation) == tuple(METHODS)
    assert METHODS.keys() <= SizingParams.model_fields.keys()


def test_workers_draw_a_warning_if_the_method_uses_none(cli, tmp_path):
    done = cli("size", write_study(tmp_path), "--out", "out", "--no-report", "--workers", 2)
    assert done.status == 0
    assert "uses no workers" in done.err


def test_an_interrupted_search_keeps_its_best_design(cli, tmp_path, monkeypatch):
    def search(problem, state):
        for pv_kw, cost in ((2, 1400), (3, 1450)):
            design = problem.options[0].design({"pv": pv_kw, "battery": 0})
            state.add_candidate(design, {"adjusted_cost": cost}, years=1)
        signal.raise_signal(signal.SIGINT)

    replace_milp_search(monkeypatch, search)
    done = cli("size", write_study(tmp_path), "--out", "out")

    assert done.status == 3
    assert [(row["design"], row["sizes.pv"]) for row in read_results(tmp_path / "out")] == [
        ("best so far", "2.0")
    ]
    assert gridbed.load("out/design.toml").plant.devices["roof"].peak_kw == 2
    assert "cut short" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_ctrl_c_while_the_model_is_built_is_no_error_of_the_model(cli, tmp_path, monkeypatch, caplog):
    def search(problem, state):
        pyo.ConcreteModel().level = pyo.Var([0], bounds=lambda *_: signal.raise_signal(signal.SIGINT))

    replace_milp_search(monkeypatch, search)
    assert cli("size", write_study(tmp_path), "--out", "out").status == 3
    assert not caplog.records


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"format": 2}, "from a later gridbed"),
        ({"sizes": {}}, "is not a sizing study"),
        ({"method": "mlip"}, 'Did you mean "milp"'),
        ({"sizes.pv.key": "devices.rof.peak_kw"}, 'no such device. Did you mean "roof"'),
        ({"sizes.pv.key": "devices.roof.peek_kw"}, 'Did you mean "peak_kw"'),
        ({"sizes.pv.key": "peak_kw"}, "in full"),
        ({"sizes.pv.key": "devices.battery.capacity_kwh"}, "decided twice"),
        ({"scenario.faults": [{"type": "sensor_stuck", "signal": "batt*.soc"}]}, "Raise that device's min"),
        ({"sizes.pv.min": 11}, "max is below min"),
        ({"sizes.pv.min": -1}, "peak_kw = -1"),
        ({"targets.renewable_share": 60}, "write 0.6 for 60 %"),
        ({"targets.roof_area_m2": 20}, "area_m2_per_unit"),
        ({"economics.scale_to_year": False}, "needs 365 days"),
        ({"vary": {"devices.roof.peak_kw": [1, 2]}}, "is decided by sizes.pv"),
        ({"vary": {"seed": [1, 2]}, "lead": {"seed": 3}}, "must be one of 1, 2"),
        ({"choices.bus.dc.costs.wires.per": "pvv"}, 'Did you mean "pv"'),
        ({"choices.bus.dc.remove": ["battery"]}, "no such key"),
        ({"reliability.components.gird": {"failures_per_year": 1, "repair": "1h"}}, 'Did you mean "grid"'),
    ],
)
def test_an_error_is_reported_with_its_fix(tmp_path, overrides, message):
    with pytest.raises(InputError) as error:
        load_study(str(write_study(tmp_path, overrides)))
    assert "study.toml: " in str(error.value)
    assert message in str(error.value)
