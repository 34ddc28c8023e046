"""Runs in every state that a page must show."""

from dataclasses import replace

import numpy as np

from sim.engine.recorder import Recorder
from sim.results.run import build_run, run_metadata
from tests.scenarios import BATTERY, BUILDING, HEATER, LOAD, run

DEVICES = {
    "house": LOAD | {"power_kw": {"daily": {"00:00": 0.5, "17:00": 3.0, "19:00": 0.5}}},
    "roof": {"type": "pv", "peak_kw": 5, "available_kw": {"daily": {"00:00": 0, "10:00": 4, "15:00": 0}}},
    "battery": BATTERY,
    "building": BUILDING,
    "heater": HEATER,
}


def house(settings=None, devices=DEVICES):
    return run(devices, {"site.timezone": "Europe/Helsinki", "controller.type": "rule"} | (settings or {}))


def rebuild_run(source, steps=None, paced=False, events=()):
    """Return a copy of a run, optionally interrupted after `steps`, paced, or with events."""
    scenario = source.scenario
    total_steps = len(source.timeseries)
    steps = total_steps if steps is None else steps
    record = Recorder(scenario, paced=paced)
    record.append({name: source.timeseries[name].to_numpy()[:steps] for name in record.names}, steps)
    for event in events:
        record.log(*event)
    meta = run_metadata(scenario, "offline", source.meta["controller"])
    if steps == total_steps:
        meta |= {"status": "complete"}
    else:
        meta |= {"status": "interrupted", "reason": "stopped by Ctrl-C"}
    if paced:
        meta |= {"mode": "paced", "speed": 1800}
        record.lateness_s[:] = np.random.default_rng(0).uniform(1e-4, 1e-3, total_steps)
        record.lateness_s[5] = 0.25
        record.responses = [(step, 0.02) for step in range(0, steps, 4)]
    return build_run(record, scenario, meta, None)


def with_columns(source, columns):
    return replace(source, table=source.timeseries.assign(**columns))
