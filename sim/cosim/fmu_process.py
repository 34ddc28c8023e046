"""The child process in which one FMU runs, so that its crash or hang cannot take the run's record with it.

It prints the address at which it listens. It then answers each request `(method, arguments)` for an `FmuInstance`
with `(error, result)`, in which `error` is None or a message.
"""

import os
import sys
from collections import deque
from collections.abc import Mapping, Sequence
from importlib import import_module
from multiprocessing.connection import Listener
from pathlib import Path
from typing import Any

from sim.engine.child_process import exit_with_parent

AUTHKEY_VARIABLE = "GRIDBED_FMU_AUTHKEY"
_FLOAT_TYPES = ("Real", "Float32", "Float64")
_FMI_WARNING = 1


class FmuInstance:
    """One FMI 2 or 3 co-simulation instance, driven through FMPy."""

    def __init__(self) -> None:
        self.log: deque[str] = deque(maxlen=3)
        """The latest warnings and errors that the FMU has logged."""
        self._fmu: Any = None
        self._variables: dict[str, Any] = {}
        self._is_fmi2 = True
        self._start_time_s = 0.0

    def initialise(
        self,
        path: Path,
        start_values: Mapping[str, Any],
        inputs: Mapping[str, float],
        experiment: Mapping[str, float],
    ) -> None:
        """Unpack the FMU beside its file, instantiate it, and take it through initialisation mode."""
        import fmpy
        from fmpy.simulation import instantiate_fmu

        platforms = fmpy.supported_platforms(str(path))
        if fmpy.platform not in platforms:
            raise ValueError(
                f"it has no binary for {fmpy.platform}, only for: {', '.join(platforms) or 'none'}. "
                "Export or compile it for this platform"
            )
        folder = str(fmpy.extract(path, path.with_suffix("")))
        description = fmpy.read_model_description(folder, validate=False)
        self._variables = {variable.name: variable for variable in description.modelVariables}
        self._is_fmi2 = description.fmiVersion.startswith("2.")
        self._start_time_s = float(experiment.get("start_time", 0.0))
        tolerance = experiment.get("tolerance")

        self._fmu = instantiate_fmu(folder, description, "CoSimulation", logger=self._log_message)
        self._set(start_values)
        if self._is_fmi2:
            self._fmu.setupExperiment(tolerance=tolerance, startTime=self._start_time_s)
            self._fmu.enterInitializationMode()
        else:
            self._fmu.enterInitializationMode(tolerance=tolerance, startTime=self._start_time_s)
        self._set(inputs)
        self._fmu.exitInitializationMode()

    def advance(
        self, first_step: int, steps: int, step_s: float, inputs: Mapping[str, float], outputs: Sequence[str]
    ) -> list[list[float]]:
        """Hold the inputs over some communication steps, and return the outputs at the end of each."""
        self._set(inputs)
        samples = []
        for step in range(first_step, first_step + steps):
            status = self._fmu.doStep(self._start_time_s + step * step_s, step_s)
            if not self._is_fmi2:
                _, terminate_simulation, _, _ = status
                if terminate_simulation:
                    raise ValueError("it asked to terminate the simulation")
            samples.append([self._get(name) for name in outputs])
        return samples

    def terminate(self) -> None:
        """Let the FMU close its files."""
        self._fmu.terminate()

    def _accessor_type(self, variable: Any) -> str:
        if variable.type == "Enumeration":
            return "Integer" if self._is_fmi2 else "Int64"
        return str(variable.type)

    def _get(self, name: str) -> float:
        variable = self._variables[name]
        getter = getattr(self._fmu, f"get{self._accessor_type(variable)}")
        return float(getter([variable.valueReference])[0])

    def _set(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            variable = self._variables[name]
            if variable.type == "Boolean":
                value = bool(value)
            elif variable.type not in (*_FLOAT_TYPES, "String"):
                value = round(value)
            getattr(self._fmu, f"set{self._accessor_type(variable)}")([variable.valueReference], [value])

    def _log_message(self, *arguments: Any) -> None:
        # The callbacks of FMI 2 and 3 differ only in their first arguments.
        status, _, message = arguments[-3:]
        if status >= _FMI_WARNING and message:
            self.log.append(message.decode(errors="replace").strip()[-300:])


def main() -> None:
    """Serve one FMU until the parent ends this process."""
    exit_with_parent()
    # Now, so that the import does not count against the FMU's timeout.
    import_module("fmpy.simulation")
    with Listener(authkey=bytes.fromhex(os.environ.pop(AUTHKEY_VARIABLE))) as listener:
        print(listener.address, flush=True)
        # Nobody reads the pipe any more, so an FMU that prints would fill it and block.
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        connection = listener.accept()
    instance = FmuInstance()
    while True:
        try:
            method, arguments = connection.recv()
        except (EOFError, ConnectionError):
            return
        instance.log.clear()
        try:
            connection.send((None, getattr(instance, method)(*arguments)))
        except Exception as error:  # FMPy raises plain `Exception`.
            connection.send((" ".join([str(error), *instance.log]), None))


if __name__ == "__main__":
    main()
