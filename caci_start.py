"""Where every process of caci starts: the command, its Prefect server, a deployed flow, and a task on Dask.

Our packages are named `etl`, `flows` and `mechanisms`, and so are those of many a project that caci runs in. Importing
this module makes those names mean ours, whatever the working folder and PYTHONPATH hold. Deployments name their flows
as attributes of it, such as `caci_start.run_study`.
"""

import atexit
import gc
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

_PACKAGES = ("etl", "flows", "mechanisms")
_HOME = Path(__file__).resolve().parent


class _OwnPackages:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, [str(_HOME)]) if name in _PACKAGES else None


for _name in _PACKAGES:
    if (_module := sys.modules.get(_name)) is not None:
        _place = Path(next(iter(getattr(_module, "__path__", [])), _module.__file__ or "")).resolve()
        if _place != _HOME / _name:
            raise ImportError(f"caci needs its own package {_name!r}, but this process has imported {_place} as that")
sys.meta_path.insert(0, _OwnPackages)


def main() -> None:
    atexit.register(gc.freeze)  # or Python spends most of a second on collecting garbage as it ends
    import_module("flows.cli").main()


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(import_module("flows.deployments"), name)
