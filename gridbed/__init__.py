"""A co-simulation and hardware-in-the-loop testbed for building microgrids. Only `__all__` is public."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

# In a checkout these are top-level packages beside this one. The wheel holds them inside it.
SIBLING_PACKAGES = tuple(
    name
    for name in ("plant_models", "controllers", "sim", "hil")
    if not (Path(__file__).parent / name).is_dir()
)


def _check_not_shadowed() -> None:
    """Refuse to run from a checkout if a user's module hides one of its top-level packages."""
    for package in SIBLING_PACKAGES:
        spec = find_spec(package)
        expected = Path(__file__).resolve().parents[1] / package
        if spec and spec.origin and Path(spec.origin).resolve().parent != expected:
            raise ImportError(
                f'{spec.origin} is in the way of the package "{package}" in gridbed\'s checkout. '
                "Install gridbed without -e, or rename that file"
            )


_check_not_shadowed()

from gridbed.api import compare, explain, load, open_run, run, serve  # noqa: E402
from sim.errors import InputError  # noqa: E402

__version__ = "0.2.0"
__all__ = [
    "Comparison",
    "ControlLoop",
    "Controller",
    "Explanation",
    "InputError",
    "Mpc",
    "Observation",
    "Run",
    "RunAborted",
    "Scenario",
    "Simulation",
    "compare",
    "explain",
    "load",
    "make_controller",
    "open_run",
    "run",
    "serve",
]

if TYPE_CHECKING:
    from gridbed.public_classes import (
        Comparison,
        Controller,
        ControlLoop,
        Explanation,
        Mpc,
        Observation,
        Run,
        RunAborted,
        Scenario,
        Simulation,
        make_controller,
    )
else:

    def __getattr__(name: str) -> object:
        """Import the public classes on first use, so that `import gridbed` and `gridbed --help` are quick."""
        if name not in __all__:
            raise AttributeError(f"module 'gridbed' has no attribute {name!r}")
        from gridbed import public_classes

        return getattr(public_classes, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
