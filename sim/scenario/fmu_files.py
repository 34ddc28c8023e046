"""Reads a scenario's FMUs, and checks each device against its FMU's model description. No native code is loaded."""

import hashlib
import io
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from plant_models.fmu import FmuParams
from plant_models.plant import Plant
from plant_models.schema.spelling import nearest_or_all
from sim.config.diagnostics import Diagnostics
from sim.config.keys import Key
from sim.config.paths import add_input, resolve_path
from sim.scenario.profiles import Provenance

FMPY_HINT = "needs FMPy. Install it with: pip install fmpy"
_MAX_DESCRIPTION_BYTES = 200_000_000
_NOT_NUMERIC = ("String", "Binary", "Clock")


@dataclass(frozen=True)
class FmuFiles:
    """A scenario's FMUs. They travel with its input series, to workers and into the run folder."""

    archives: Mapping[str, bytes] = field(default_factory=dict)
    """The content of each, by its file name as the scenario writes it."""
    is_allowed: bool = False
    """Whether the user has let their native code run. No file stores this."""


def fmu_params(plant: Plant) -> dict[str, FmuParams]:
    """Return the parameters of the plant's devices of type `fmu`, by name."""
    return {
        name: device.params for name, device in plant.devices.items() if isinstance(device.params, FmuParams)
    }


def read_fmus(
    plant: Plant, folder: Path, provenance: Provenance, diagnostics: Diagnostics
) -> dict[str, bytes]:
    """Return the content of each FMU by its file name as written, and record every mismatch with its device."""
    archives = {}
    for name, params in fmu_params(plant).items():
        table = ["devices", name]
        if not find_spec("fmpy"):
            diagnostics.add([*table, "type"], FMPY_HINT, params.type)
            continue
        path = resolve_path(params.file, folder)
        try:
            archive = path.read_bytes()
            description = _read_description(archive)
        except OSError as error:
            diagnostics.add([*table, "file"], f"{path} cannot be read ({error.strerror})", params.file)
            continue
        except ValueError as error:
            diagnostics.add([*table, "file"], str(error), params.file)
            continue
        add_input(path)
        archives[params.file] = archive
        provenance.sha256[params.file] = hashlib.sha256(archive).hexdigest()
        for key, text in _declaration_errors(params, description):
            diagnostics.add([*table, *key], text)
    return archives


def _read_description(archive: bytes) -> Any:
    """Return FMPy's model description. Raises `ValueError` if the FMU cannot be co-simulated on this platform."""
    import fmpy

    try:
        with zipfile.ZipFile(io.BytesIO(archive)) as files:
            size = files.getinfo("modelDescription.xml").file_size
        if size > _MAX_DESCRIPTION_BYTES:
            raise ValueError(f"its model description is larger than {_MAX_DESCRIPTION_BYTES:,} bytes")
        # Many exporters break the schema in ways that do not matter to a simulation.
        description = fmpy.read_model_description(io.BytesIO(archive), validate=False)
    except Exception as error:  # FMPy raises plain `Exception`.
        raise ValueError(f"is no valid FMU ({error}). Export it again, for FMI 2 or 3") from None
    if not description.fmiVersion.startswith(("2.", "3.")):
        raise ValueError(f"is for FMI {description.fmiVersion}. Export it for FMI 2 or 3")
    if description.coSimulation is None:
        raise ValueError(
            "has no co-simulation interface. Export it for co-simulation, not for model exchange"
        )
    return description


def _declaration_errors(params: FmuParams, description: Any) -> Iterator[tuple[Key, str]]:
    """Yield the key and a message for each name that the FMU lacks, or that cannot be used as declared."""
    variables = {variable.name: variable for variable in description.modelVariables}
    numeric = {
        name: variable
        for name, variable in variables.items()
        if variable.type not in _NOT_NUMERIC and not variable.dimensions
    }
    inputs = {
        name: variable
        for name, variable in numeric.items()
        if variable.causality == "input"
        or (variable.causality, variable.variability) == ("parameter", "tunable")
    }
    settable = {
        name: variable
        for name, variable in variables.items()
        if variable.start is not None and variable.variability != "constant" and not variable.dimensions
    }

    def check(key: Key, name: str, candidates: Mapping[str, Any], what: str) -> Iterator[tuple[Key, str]]:
        if name not in candidates:
            yield key, f'the FMU has no {what} "{name}".{nearest_or_all(name, candidates)}'

    if params.model not in (None, description.modelName):
        yield ["model"], f'the FMU\'s model is "{description.modelName}". Give that, or leave the key out'
    for key, signal in params.read_signals.items():
        yield from check(["signals", key], signal.attribute or key, numeric, "numeric scalar variable")
    for key, signal in params.written_signals.items():
        yield from check(["signals", key], signal.attribute or key, inputs, "numeric scalar input")
    for name in params.inputs:
        yield from check(["inputs", name], name, inputs, "numeric scalar input")
    for name, value in params.params.items():
        yield from check(["params", name], name, settable, "scalar parameter or start value")
        if name in numeric and not isinstance(value, int | float):
            yield ["params", name], "must be a number, or true or false"
        elif name in settable and name not in numeric and not isinstance(value, str):
            yield ["params", name], "must be text"
