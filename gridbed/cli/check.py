"""`gridbed check`: whether a scenario is valid, and how its inputs were read."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from gridbed.cli.options import Overrides, ScenarioName, UserMap
from gridbed.stderr_log import print_warnings
from sim.formatting import format_table

if TYPE_CHECKING:
    from sim.scenario.scenario import Scenario


def check(scenario: ScenarioName, overrides: Overrides = None, user_map: UserMap = None) -> None:
    """Validate a scenario, and say how each input was read."""
    from gridbed.scenario_source import ScenarioSource

    loaded = ScenarioSource.from_command(scenario, overrides, user_map).load()
    print(f"{scenario} is valid.\n\n{format_table(list(_outline(loaded)))}\n")
    for key, notes in loaded.provenance.notes.items():
        print("\n    ".join([f"  {key}", *notes]))
    if rows := list(_input_statistics(loaded)):
        header = ("Over the run", "mean", "min", "max", "", "")
        print(f"\n{format_table([header, *rows], right=(1, 2, 3, 5))}")
    print_warnings(loaded.provenance.warnings)


def _outline(scenario: "Scenario") -> Iterator[tuple[str, str]]:
    from plant_models.calendar import format_local_time
    from plant_models.schema.params import format_duration

    timeline = scenario.timeline
    plant = scenario.plant
    controller = scenario.settings.controller

    def span(steps: range) -> str:
        return " to ".join(
            format_local_time(timeline.step_start_ns(at), timeline.timezone)
            for at in (steps.start, steps.stop)
        )

    yield "time", f"{span(range(timeline.steps))} ({timeline.timezone})"
    yield "steps", f"{timeline.steps:,} of {format_duration(timeline.step_s)}"
    yield "devices", ", ".join(f"{name} ({device.kind})" for name, device in plant.devices.items())
    network = plant.network.params
    yield "network", f"{network.topology}, losses {network.losses}{'' if plant.grid else ', with no grid'}"
    summary = f"{controller.type}, every {format_duration(timeline.interval_s)}"
    if controller.spec.uses_horizon:
        summary += f", {format_duration(controller.horizon)} ahead on {controller.forecast} forecasts"
    yield "controller", summary
    for real_device in scenario.hardware:
        params = real_device.params
        source = "as SunSpec" if params.map is None else f"for {', '.join(real_device.reads)}"
        access = "nothing is written"
        if real_device.command:
            limits = f"from {params.min_kw:g} to {params.max_kw:g}"
            access = f"{real_device.command} is written, {limits}, and {params.safe_kw:g} at the end"
        yield "outside", f"{real_device.name} at {params.connect} is read {source}; {access}"
    for fault in scenario.faults:
        yield "fault", f"{fault.label} {span(fault.steps) if fault.steps else 'outside the run'}"
    if registers := scenario.user_map.registers:
        yield "map", f"{len(registers):,} registers; `gridbed registers` lists them"
    for key, count in scenario.provenance.filled.items():
        yield "filled", f"{count:,} missing intervals of {key}"


def _input_statistics(scenario: "Scenario") -> Iterator[tuple[str, ...]]:
    from sim.formatting import format_number

    start = scenario.timeline.start_ns
    end = scenario.timeline.end_ns
    for name, series in scenario.inputs.plant.items():
        declared = scenario.plant.inputs[name]
        if not declared.internal:
            values = series.between(start, end).values
            mean = series.mean(start, end)
            energy = f"{mean * (end - start) / 3.6e12:,.3f} kWh" if declared.unit == "kW" else ""
            unit = {"price": "per kWh", "1": ""}.get(declared.unit, declared.unit)
            yield name, *map(format_number, (mean, values.min(), values.max())), unit, energy
