"""Loads a user's controller: from a file, or from an installed package's entry point."""

import atexit
import gc
import importlib.util
import inspect
import sys
import traceback
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.metadata import entry_points
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from controllers.interface import Controller
from gridbed import SIBLING_PACKAGES
from plant_models.schema.spelling import nearest_or_all, suggestion
from sim.config.overrides import parse_override
from sim.config.paths import add_input
from sim.errors import InputError

ENTRY_POINT_GROUP = "gridbed.controllers"


def as_controller(candidate: Any) -> Controller:
    """Return a controller as it is, or an instance of a controller class, created without arguments."""
    controller = candidate() if isinstance(candidate, type) else candidate
    if not callable(getattr(controller, "decide", None)):
        raise InputError(
            f"{type(controller).__name__} is not a controller: give it a method decide(observation)"
        )
    return controller


class ControllerLocation(NamedTuple):
    """The two parts of `--controller`."""

    file: str
    """Empty for an entry point."""
    name: str


def locate_controller(spec: str) -> ControllerLocation:
    """Split FILE.py:Class, or an entry point's name, into a file and a name. Check them, but run no code."""
    file, _, name = spec.rpartition(":")
    if spec.endswith(".py"):
        raise InputError(f"--controller {spec}: add the class's name, as in {spec}:MyController")
    if file and not (path := Path(file)).is_file():
        near = suggestion(path.name, (other.name for other in path.parent.glob("*.py")))
        raise InputError(f"--controller: there is no file {path}.{near}")
    if not file and name not in (installed := entry_points(group=ENTRY_POINT_GROUP).names):
        raise InputError(
            f"--controller {name}: write FILE.py:Class, or name an installed one "
            f"({', '.join(sorted(installed)) or 'there are none'}). "
            f"For a built-in one, use --set controller.type={name}"
        )
    return ControllerLocation(file, name)


def parse_arguments(spec: str | None, assignments: Sequence[str] | None) -> dict[str, Any]:
    """Return the keyword arguments that `--controller-arg` gives to the controller `spec`."""
    if assignments and not spec:
        raise InputError(
            "--controller-arg is for your own class; add --controller FILE.py:Class. "
            "For a built-in controller, use --set controller.KEY=VALUE"
        )
    arguments = {}
    for assignment in assignments or ():
        key, equals, _ = assignment.partition("=")
        if not equals or not key.strip().isidentifier():
            raise InputError(
                f"--controller-arg {assignment}: write KEY=VALUE, where KEY is an argument of the class's __init__"
            )
        key, value = parse_override(assignment, "--controller-arg")
        arguments[key] = value
    return arguments


def check_arguments(imported: Any, name: str, arguments: Mapping[str, Any]) -> None:
    """Raise `InputError` unless a controller's class can be called with these keyword arguments."""
    if not isinstance(imported, type):
        if arguments:
            raise InputError(f"{name} is an object, and so takes no arguments. Name its class instead")
        return
    try:
        parameters = inspect.signature(imported).parameters.values()
    except ValueError:
        # A compiled class may have no signature.
        return
    named = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    problems = []
    if not any(p.kind == p.VAR_KEYWORD for p in parameters):
        for key in arguments:
            if key not in named:
                problems.append(f'{name} has no argument "{key}".{nearest_or_all(key, named)}')
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in arguments:
            problems.append(f'{name} needs the argument "{key}"; add --controller-arg {key}=VALUE')
    if problems:
        raise InputError(*problems)


def import_controller(spec: str, root: Path | None = None) -> Any:
    """Return the class or object that `--controller` names. `root` replaces the file's `import_root`."""
    file, name = locate_controller(spec)
    # The command line skips the garbage collection at shutdown, which flushes any file that user code leaves open.
    atexit.unregister(gc.freeze)
    with _reporting_user_errors(spec, file):
        if file:
            return _import_from_file(Path(file), name, root)
        return entry_points(group=ENTRY_POINT_GROUP)[name].load()


def load_controller(
    spec: str, arguments: Mapping[str, Any] | None = None, root: Path | None = None
) -> Controller:
    """Import the controller that `--controller` names, and create it with these keyword arguments."""
    file, name = locate_controller(spec)
    imported = import_controller(spec, root)
    check_arguments(imported, name, arguments or {})
    with _reporting_user_errors(spec, file):
        # A copy, so that no instance sees what an earlier one did to a list or a table.
        return as_controller(imported(**deepcopy(arguments)) if arguments else imported)


@contextmanager
def _reporting_user_errors(spec: str, file: str) -> Iterator[None]:
    """Turn an exception in the user's code into an `InputError` that gives its line."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        user_frames = [
            f
            for f in traceback.extract_tb(error.__traceback__)
            if file and Path(f.filename) == Path(file).resolve()
        ]
        where = f" (line {user_frames[-1].lineno})" if user_frames else ""
        raise InputError(
            f"--controller {spec} cannot be loaded: {type(error).__name__}: {error}{where}"
        ) from None


def _import_from_file(path: Path, name: str, root: Path | None) -> Any:
    """Run a file afresh, as a module of the package that it lies in, and return one of its names."""
    add_input(path)
    file = path.resolve()
    root = root or import_root(file)
    # Last on the path, so that a user's module cannot hide an installed package.
    sys.path += [str(folder) for folder in dict.fromkeys([file.parent, root]) if str(folder) not in sys.path]
    _share_package_names(root)
    importlib.invalidate_caches()
    module_name = f"{_import_package(root, file.parent)}.{file.stem.replace('.', '_')}"
    loader = SourceFileLoader(module_name, str(file))
    module_spec = importlib.util.spec_from_loader(module_name, loader)
    assert module_spec
    module = sys.modules[module_name] = importlib.util.module_from_spec(module_spec)
    loader.exec_module(module)
    if not hasattr(module, name):
        found = [key for key, value in vars(module).items() if hasattr(value, "decide")]
        raise InputError(f"{path} has no {name}. Its controllers are: {', '.join(found) or 'none'}")
    return getattr(module, name)


def import_root(file: Path) -> Path:
    """Return the folder at which a file's absolute imports start.

    That is the parent of its top-level package. Folders without `__init__.py` start at the working directory if
    they lie in it, and else at their parent.
    """
    packages = list(takewhile(lambda folder: (folder / "__init__.py").is_file(), file.parents))
    if packages:
        return packages[-1].parent
    working_directory = Path.cwd().resolve()
    return working_directory if file.is_relative_to(working_directory) else file.parent.parent


def _share_package_names(root: Path) -> None:
    """Let `from controllers.base import ...` find the user's folder, when gridbed runs from a checkout."""
    for package in SIBLING_PACKAGES:
        search_path = importlib.import_module(package).__path__
        if (root / package).is_dir() and str(root / package) not in search_path:
            search_path.append(str(root / package))


def _import_package(root: Path, folder: Path) -> str:
    """Import a folder as a package, and return its name.

    It gets its real name where that leads to it, so that relative and absolute imports give the same modules.
    """
    parts = folder.relative_to(root).parts
    if not all(part.isidentifier() for part in parts):
        root = folder
        parts = ()
    top = importlib.util.find_spec(parts[0]) if parts and parts[0] != "__main__" else None
    if top and list(top.submodule_search_locations or ())[:1] == [str(root / parts[0])]:
        return importlib.import_module(".".join(parts)).__name__
    alias = f"_gridbed_user_{zlib.crc32(bytes(root)):08x}"
    if alias not in sys.modules:
        alias_spec = ModuleSpec(alias, loader=None, is_package=True)
        alias_spec.submodule_search_locations = [str(root)]
        sys.modules[alias] = importlib.util.module_from_spec(alias_spec)
    return importlib.import_module(".".join([alias, *parts])).__name__
