"""Describes gridbed's public surface, through that surface alone, in the form of the samples beside this file.

`python -m tests.release.surface FOLDER` writes the samples of a new release. Existing ones are never regenerated.
"""

import inspect
import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import typer

import gridbed
from gridbed.cli.app import app

CONFIGS = Path(__file__).parents[2] / "configs"
DURATION = {"time.duration": "1d"}


class FixedSetpoints:
    """Writes a sequence of commands that depends only on the decision's number, and sums what it is forecast."""

    def __init__(self, registers):
        self.writable = [
            row["name"] for row in registers if row["access"] == "rw" and not row["name"].startswith("clock.")
        ]
        self.forecast_sums = {}

    def decide(self, observation):
        decision = observation.decision
        if decision % 10 == 1:
            for name, total in observation.forecast.sum().items():
                self.forecast_sums[name] = self.forecast_sums.get(name, 0.0) + total
        writes = {}
        for position, name in enumerate(self.writable):
            wave = round(math.sin(0.37 * decision + position), 2)
            if name.endswith(".mode"):
                writes[name] = int((decision + position) % 12 >= 9)
            elif "battery" in name:
                writes[name] = 4 * wave
            else:
                writes[name] = 3 * (1 + wave)
        return writes


def command_flags(command=None, name="gridbed"):
    """Return each command's positional arguments in order, and its flags."""
    command = command or typer.main.get_command(app)
    arguments = [param for param in command.params if param.param_type_name == "argument"]
    flags = [
        flag
        for param in command.params
        if param not in arguments
        for flag in (*param.opts, *param.secondary_opts)
    ]
    found = {name: {"arguments": len(arguments), "flags": " ".join(sorted(flags))}}
    for child_name, child in getattr(command, "commands", {}).items():
        found |= command_flags(child, f"{name} {child_name}")
    return found


def function_parameters(name):
    """Return a public function's parameters as `name:KIND`, in order."""
    parameters = inspect.signature(getattr(gridbed, name)).parameters.values()
    return [f"{parameter.name}:{parameter.kind.name}" for parameter in parameters]


def register_addresses(rows):
    """Return `unit_id:address:type:access` by register name."""
    return {row["name"]: f"{row['unit_id']}:{row['address']}:{row['type']}:{row['access']}" for row in rows}


def sunspec_addresses(rows):
    """Return the SunSpec points of each unit, as one `name@address` list per unit."""
    units = {}
    for row in rows:
        units.setdefault(str(row["unit_id"]), []).append(f"{row['name']}@{row['address']}")
    return {unit: " ".join(points) for unit, points in units.items()}


def plant_response(example, registers):
    """Run an example for a day on fixed setpoints, and return checksums of its table, with its KPI names."""
    controller = FixedSetpoints(registers)
    run = gridbed.run(gridbed.load(example, DURATION), controller)
    table = run.timeseries.select_dtypes("number").fillna(0)
    # Unequal weights make the checksum depend on the order of the rows.
    weights = np.linspace(1, 2, len(table))
    return {
        "steps": len(table),
        "signals": {name: float(weights @ table[name].to_numpy(dtype=float)) for name in table},
        "forecast": controller.forecast_sums,
        "kpis": " ".join(run.kpis),
    }


def _registers(example, *flags):
    command = [sys.executable, "-m", "gridbed", "registers", example, "--json", *flags]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def _write_samples(folder):
    folder.mkdir()
    interface = {
        "names": gridbed.__all__,
        "functions": {
            name: function_parameters(name)
            for name in gridbed.__all__
            if inspect.isfunction(getattr(gridbed, name))
        },
        "commands": command_flags(),
        "townhouse_sunspec": sunspec_addresses(_registers("townhouse", "--sunspec")),
    }
    (folder / "interface.json").write_text(json.dumps(interface, indent=1) + "\n", encoding="utf-8")
    (folder / "examples").mkdir()
    for path in sorted(CONFIGS.glob("*.toml")):
        registers = _registers(path.stem)
        sample = {"registers": register_addresses(registers), **plant_response(path.stem, registers)}
        (folder / "examples" / f"{path.stem}.json").write_text(
            json.dumps(sample, indent=0) + "\n", encoding="utf-8"
        )


if __name__ == "__main__":
    _write_samples(Path(sys.argv[1]))
