"""Carry the source of a user's mechanism to the processes that run it.

They import exactly the text that the result's key was computed from, so a long-lived cluster process never runs an
earlier edit, and a mechanism that lies beside its study needs no installing.
"""

import ast
import importlib.util
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from etl.files import digest
from mechanisms import MechanismError
from mechanisms.registry import module_of

_OURS = ("etl", "flows", "mechanisms")


class _Module(NamedTuple):
    path: str
    text: str
    package: bool


@dataclass(frozen=True)
class Plugin:
    """A user's modules by name; none for a built-in mechanism."""

    modules: dict[str, _Module]

    @property
    def key(self) -> str:
        return digest.of_values({name: module.text for name, module in self.modules.items()})

    def activate(self) -> None:
        """From now on, this process imports these modules from this text."""
        with _shipped.lock:
            if any(_shipped.modules.get(name) != module for name, module in self.modules.items()):
                _shipped.modules.update(self.modules)
                for name in self.modules:
                    sys.modules.pop(name, None)
                if _shipped not in sys.meta_path:
                    sys.meta_path.insert(0, _shipped)


class _Shipped(MetaPathFinder, Loader):
    def __init__(self) -> None:
        self.modules: dict[str, _Module] = {}
        self.lock = threading.Lock()

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if (module := self.modules.get(name)) is None:
            return None
        inside = [str(Path(module.path).parent)] if module.package else None
        return importlib.util.spec_from_file_location(name, module.path, loader=self, submodule_search_locations=inside)

    def exec_module(self, module: ModuleType) -> None:
        source = self.modules[module.__name__]
        exec(compile(source.text, source.path, "exec", dont_inherit=True), vars(module))


_shipped = _Shipped()


def collect(mechanism: str, folders: Sequence[str]) -> Plugin:
    """The mechanism's module, and what it imports from its own package or from folders that hold no installed ones.

    Modules are looked for in `folders`, and then as usual.
    """
    start = module_of(mechanism) or ""

    @cache
    def own_root(top: str) -> Path | None:
        if not top or top in _OURS or top in sys.stdlib_module_names or (root := _root(top, folders)) is None:
            return None
        installed = str(root) not in folders and (root.name.endswith("-packages") or any(root.glob("*.dist-info")))
        return None if installed and top != start.partition(".")[0] else root

    modules: dict[str, _Module] = {}
    waiting = [start]
    while waiting:
        name = waiting.pop()
        if name not in modules and (root := own_root(name.partition(".")[0])):
            waiting.append(name.rpartition(".")[0])
            if module := _read(root, name):
                modules[name] = module
                waiting += _imports(name, module)
    return Plugin(modules)


def _root(top: str, folders: Sequence[str]) -> Path | None:
    importlib.invalidate_caches()
    spec = PathFinder.find_spec(top, [*folders, *sys.path])
    if spec is None and top not in _shipped.modules:
        with suppress(ValueError):
            spec = importlib.util.find_spec(top)  # an editable install
    if spec is None:
        return None
    return Path(next(iter(spec.submodule_search_locations or []), spec.origin or "")).parent


def _read(root: Path, name: str) -> _Module | None:
    base = root.joinpath(*name.split("."))
    for path, package in ((base / "__init__.py", True), (base.with_suffix(".py"), False)):
        if path.is_file():
            try:
                return _Module(str(path), importlib.util.decode_source(path.read_bytes()), package)
            except (SyntaxError, UnicodeDecodeError):
                raise MechanismError(f"{path}: not UTF-8 text") from None
    if base.is_dir() and any(base.glob("**/*.py")):
        return _Module(str(base / "__init__.py"), "", True)  # a namespace package
    return None


def _imports(name: str, module: _Module) -> Iterator[str]:
    try:
        tree = ast.parse(module.text)
    except SyntaxError as error:
        raise MechanismError(f"{module.path}, line {error.lineno}: {error.msg}") from None
    package = name if module.package else name.rpartition(".")[0]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level <= (package.count(".") + 1 if package else 0):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))
