"""A user's controller with its source files, so that a worker without a shared disk can create it."""

import ast
import hashlib
import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, Self

from controllers.interface import Controller
from gridbed.user_controller import ENTRY_POINT_GROUP, import_root, load_controller, locate_controller
from sim.config.paths import add_input, file_sha256


@dataclass(frozen=True)
class ControllerCode:
    """What `--controller` and its arguments name, as data that can be pickled without importing it."""

    name: str
    """The name of the class, or of the entry point."""
    arguments: Mapping[str, Any] = field(default_factory=dict)
    root: str = ""
    """The folder at which the file's imports start, on the machine that read it. Empty for an entry point."""
    sources: Mapping[str, bytes] = field(default_factory=dict)
    """The controller's file and then the user's files that it imports, by their paths from `root`."""

    @classmethod
    def read(cls, spec: str) -> Self:
        """Return the code of FILE.py:Class, or of an entry point, without arguments."""
        file, name = locate_controller(spec)
        if not file:
            return cls(name)
        path = Path(file).resolve()
        root = import_root(path)
        files = _with_local_imports(path, root)
        sources = {source.relative_to(root).as_posix(): source.read_bytes() for source in files}
        return cls(name, root=str(root), sources=sources)

    def with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        """Return a copy with these keyword arguments."""
        return replace(self, arguments=arguments)

    def digest(self) -> str:
        """Return a hash of the code, of the arguments, and of each file that an argument names, such as weights."""
        hashes = {path: hashlib.sha256(source).hexdigest() for path, source in self.sources.items()}
        if not self.sources:
            distribution = entry_points(group=ENTRY_POINT_GROUP)[self.name].dist
            hashes["version"] = distribution.version if distribution else ""
        for key, value in self.arguments.items():
            if isinstance(value, str) and os.path.isfile(value):
                add_input(Path(value))
                hashes[key] = file_sha256(Path(value))
        identity = json.dumps([self.name, self.arguments, hashes], sort_keys=True, default=str)
        return hashlib.sha256(identity.encode()).hexdigest()

    @contextmanager
    def imported(self) -> Iterator[Callable[[], Controller]]:
        """Yield a function that creates the controller, and afterwards unload the user's modules.

        The files run where they lie if this machine has them unchanged, so that they find data beside them.
        Otherwise they run from a temporary copy.
        """
        if not self.sources:
            yield partial(load_controller, self.name, self.arguments)
            return
        with ExitStack() as stack:
            root = Path(self.root)
            if not self._is_unchanged_on_disk():
                root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gridbed-"))).resolve()
                for path, source in self.sources.items():
                    (root / path).parent.mkdir(parents=True, exist_ok=True)
                    (root / path).write_bytes(source)
            files = [root / path for path in self.sources]
            stack.enter_context(_unloading(files))
            yield partial(load_controller, f"{files[0]}:{self.name}", self.arguments, root)

    def _is_unchanged_on_disk(self) -> bool:
        try:
            return all(Path(self.root, path).read_bytes() == source for path, source in self.sources.items())
        except OSError:
            return False


def _with_local_imports(file: Path, root: Path) -> list[Path]:
    """Return a file, and every file under `root` that its import statements reach, also inside functions."""
    files = [file]
    # The list grows while it is traversed.
    for importer in files:
        candidates = [folder / "__init__.py" for folder in importer.parents]
        for module in _imported_paths(importer, [file.parent, root]):
            candidates += [Path(f"{module}.py"), module / "__init__.py"]
        for candidate in candidates:
            if candidate not in files and candidate.is_relative_to(root) and candidate.is_file():
                files.append(candidate)
    return files


def _imported_paths(file: Path, search_path: list[Path]) -> Iterator[Path]:
    """Yield each path, without its suffix, at which a module that a file imports may lie."""
    nodes: list[ast.AST] = []
    # Importing the file reports its syntax errors.
    with suppress(SyntaxError, ValueError):
        nodes = list(ast.walk(ast.parse(file.read_bytes())))
    for node in nodes:
        folders = search_path
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            package = node.module or ""
            modules = [package, *(f"{package}.{alias.name}" for alias in node.names)]
            if node.level:
                folders = list(file.parents[node.level - 1 : node.level])
        else:
            continue
        for module in modules:
            # The working directory may be gridbed's own checkout.
            if module.partition(".")[0] != "gridbed":
                yield from (folder.joinpath(*module.split(".")) for folder in folders)


@contextmanager
def _unloading(files: list[Path]) -> Iterator[None]:
    """Remove the modules of these files afterwards. A cluster's worker outlives the sweep, and the user's edits."""
    search_path = list(sys.path)
    loaded_before = set(sys.modules)
    locations = {str(path) for file in files for path in (file, *file.parents)}
    try:
        yield
    finally:
        unloaded = []
        for name in sys.modules.keys() - loaded_before:
            spec = getattr(sys.modules[name], "__spec__", None)
            if spec and locations.intersection([spec.origin, *(spec.submodule_search_locations or ())]):
                unloaded.append(name)
        for name in unloaded:
            del sys.modules[name]
        sys.path[:] = search_path
