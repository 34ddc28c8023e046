import pytest

from gridbed.examples import examples
from sim.errors import InputError
from sim.scenario import profiles
from tests.gridbed.studies.sweep.helpers import LOADS, SITE, load_with_jobs, write_study
from tests.scenarios import LOAD, document

BATTERY_CASES = {"battery": {"none": {"remove": ["devices.battery"]}, "with": {}}}


def labels(sweep):
    return [axis.labels for axis in sweep.grid.axes]


def problems(path, overrides=None):
    with pytest.raises(InputError) as caught:
        load_with_jobs(path, overrides)
    return caught.value.problems


@pytest.mark.parametrize(
    ("range_table", "values"),
    [
        ({"from": 0.1, "to": 0.3, "step": 0.1}, [0.1, 0.2, 0.3]),
        ({"from": 1, "to": 6, "step": 2}, [1, 3, 5]),
        ({"from": 0, "to": 1, "count": 3}, [0.0, 0.5, 1.0]),
        ({"from": 1, "to": 3}, [1, 2, 3]),
    ],
)
def test_ranges(tmp_path, range_table, values):
    sweep, jobs = load_with_jobs(
        write_study(tmp_path, vary={"devices": {"house": {"power_kw": range_table}}})
    )
    assert repr(labels(sweep)) == repr([values])
    assert [job.tables["devices"]["house"]["power_kw"] for job in jobs] == values


def test_each_group_has_its_own_baseline(tmp_path):
    sweep, jobs = load_with_jobs(
        write_study(tmp_path, cases=BATTERY_CASES, vary=LOADS, baseline={"battery": "with"})
    )
    assert ["battery" in job.tables["devices"] for job in jobs] == [False] * 3 + [True] * 3
    assert [sweep.baseline_index(run) for run in sweep.runs] == [3, 4, 5, 3, 4, 5]


def test_the_default_baseline_shares_the_seed_and_the_mode(tmp_path):
    vary = {"seed": [1, 2], "mode": ["offline", "paced"]}
    sweep, jobs = load_with_jobs(write_study(tmp_path, cases=BATTERY_CASES, vary=vary, speed=60))
    assert [sweep.baseline_index(run) for run in sweep.runs] == [0, 1, 2, 3] * 2
    assert [(job.tables["seed"], job.run_params.speed) for job in jobs[:4]] == [
        (1, None),
        (1, 60),
        (2, None),
        (2, 60),
    ]


def test_a_key_of_a_device_counts_only_where_a_case_adds_it(tmp_path):
    cases = {"extra": {"no": {}, "yes": {"set": {"devices": {"shed": {"power_kw": 1, "type": "load"}}}}}}
    path = write_study(tmp_path, cases=cases, vary={"devices.shed.dc_share": [0.1, 0.2]})
    sweep, jobs = load_with_jobs(path, {"devices.shed.rated_kw": 9})
    sheds = [job.tables["devices"].get("shed") for job in jobs]
    assert [shed and (shed["dc_share"], shed["rated_kw"]) for shed in sheds] == [
        None,
        None,
        (0.1, 9),
        (0.2, 9),
    ]
    assert len({run.digest for run in sweep.runs}) == 3


def test_a_case_may_have_its_own_scenario(tmp_path):
    cases = {"site": {"one": {}, "other": {"scenario": document({"shed": LOAD})}}}
    _, jobs = load_with_jobs(write_study(tmp_path, cases=cases), {"devices.shed.rated_kw": 9})
    assert [list(job.tables["devices"]) for job in jobs] == [["house", "battery"], ["shed"]]


@pytest.mark.parametrize("key", ["vary.devices.house.power_kw", 'vary."devices.house.power_kw"'])
@pytest.mark.parametrize("vary", [LOADS, {"devices": {"house": {"power_kw": [1]}}}])
def test_set_changes_the_study_and_the_scenario(tmp_path, key, vary):
    overrides = {key: {"from": 4, "to": 9}, f"{key}.to": 5, "explain": True, "grid.export_price": 0.01}
    sweep, jobs = load_with_jobs(write_study(tmp_path, vary=vary, set={"grid.export_price": 0.02}), overrides)
    assert labels(sweep) == [[4, 5]]
    assert {(job.run_params.explain, job.tables["grid"]["export_price"]) for job in jobs} == {(True, 0.01)}


def test_all_errors_are_reported_together_and_once_each(tmp_path):
    path = write_study(
        tmp_path,
        cases=BATTERY_CASES,
        vary={"devices.battery.capacity_kwh": [5, -1], "seed": [1, 2, 2], "time.step": "1h"},
        set={"grid.export_prize": 0},
        baseline={"batery": "none"},
        economics={"lifetime_years": 10, "discount_rate": 5},
        show=["costs"],
        explian=True,
    )
    expected = [
        "explian = true: unknown key. Did you mean",
        "vary.seed: 2 is listed twice",
        "must be a list",
        "baseline.batery: is neither a group",
        "write 0.05 for 5 %",
        "study.toml: grid.export_prize = 0: unknown key",
        "with battery = with, devices.battery.capacity_kwh = -1: devices.battery.capacity_kwh = -1: must be greater",
        'show = "costs": is not a KPI',
    ]
    found = problems(path)
    assert len(found) == len(expected), found
    for message, problem in zip(expected, found, strict=True):
        assert message in problem


YEARLY = {"lifetime_years": 10, "discount_rate": 0.05, "scale_to_year": True}


@pytest.mark.parametrize(
    ("tables", "overrides", "message"),
    [
        ({"vary": {}}, {}, "add a key to vary"),
        ({"format": 2}, {}, "from a later gridbed"),
        ({"vary": {"seed": {"from": 0, "to": 1e300}}}, {}, "limit of 10,000"),
        ({"vary": LOADS | {"seed": {"from": 1, "to": 4000}}}, {}, "12,000 runs; the limit is 10,000"),
        ({"vary": {"seed": {"from": 1, "til": 4}}}, {}, "seed.til: unknown key"),
        ({"vary": {"mode": ["ofline"]}}, {}, 'Did you mean "offline"'),
        ({"mode": "paced"}, {}, "speed: a paced run needs it"),
        ({"cases": {"small": {"investment": 3}}}, {}, "[cases.battery.none]"),
        ({"cases": {"cost": {"a": {}}}}, {}, "cannot head a column"),
        ({"cases": {"x": {"a": {"remove": ["battery"]}}}}, {}, "no run has this key"),
        ({"cases": {"x": {"a": {"investment": 1}}}}, {}, "add lifetime_years"),
        ({"cases": {"x": {"a": {"set": {"devices.house.power_kw": 1}}}}}, {}, "would undo what [cases.x]"),
        ({}, {"devices.house.power_kw": 5}, '--set "vary.devices.house.power_kw=[...]"'),
        ({}, {"devices.house.power_kw.file": "meter.csv"}, "would undo what [vary]"),
        ({"baseline": {"devices.house.power_kw": 7}}, {}, "must be one of 1, 2, 3"),
        ({"economics": YEARLY | {"scale_to_year": False}}, {}, "add scale_to_year = true"),
        (
            {"economics": YEARLY | {"investment_per_unit": {"devices.battery.kwh": 1}}},
            {},
            "no run's scenario",
        ),
        ({"scenario": "townhuose"}, {}, "townhouse"),
        ({"scenario": SITE | {"devices": 3}}, {}, "devices is not a table"),
        ({"savings_in": "oef"}, {}, "must be one of cost, adjusted_cost"),
    ],
)
def test_invalid_studies_are_rejected(tmp_path, tables, overrides, message):
    assert message in "\n".join(problems(write_study(tmp_path, **{"vary": LOADS} | tables), overrides))


def test_a_file_is_parsed_once_for_all_runs(tmp_path, monkeypatch):
    (tmp_path / "meter.csv").write_text(
        "time,kW\n" + "".join(f"2025-01-15 0{h}:00,{h}\n" for h in range(6)), encoding="utf-8"
    )
    calls = []
    reader = profiles.read_profile
    monkeypatch.setattr(profiles, "read_profile", lambda *args: calls.append(args) or reader(*args))
    path = write_study(tmp_path, vary={"seed": [1, 2, 3]})
    _, jobs = load_with_jobs(path, {"devices.house.power_kw.file": "meter.csv"})
    assert len(calls) == 1
    assert list(jobs[2].inputs.plant["house.power_kw"].values[:4]) == [0, 1, 2, 3]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, example in examples().items() if example.kind == "sweep"])
def test_an_example_is_the_same_study_once_it_is_written_out(cli, name):
    assert cli("init", name).status == 0
    written, _ = load_with_jobs(f"{name}.toml")
    shipped, _ = load_with_jobs(name)
    assert written.runs == shipped.runs
    assert not shipped.warnings
