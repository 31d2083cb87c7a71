"""Which caci this is, and whether a process really runs it."""

import sys
from collections.abc import Callable
from functools import cache, lru_cache
from importlib.metadata import version
from pathlib import Path

import etl
import flows
import mechanisms
from etl.files import digest

_PACKAGES = (etl, flows, mechanisms)
_SOURCES = {path: found for package in _PACKAGES for path, found in digest.of_source_files(package).items()}
_unchanged: set[str] = set()  # the files that were still as in `_SOURCES` after they had been imported


@cache
def release() -> str:
    """The version with a digest of the code, so that two checkouts with one version number are told apart."""
    return f"{version('caci')}+{digest.of_values(*_SOURCES.values())[:12]}"


def problem_with(wanted: str) -> str | None:
    """Why this process cannot be trusted to run the `wanted` release, if so."""
    if release() != wanted:
        return f"has caci {release()}, not {wanted}"
    if edited := _edited_module(len(sys.modules)):
        return f"imported {edited} after an edit or an upgrade, beside older code; start it again"
    return None


@lru_cache(maxsize=1)
def _edited_module(imported: int) -> str | None:
    """It needs asking again only when the number of `imported` modules has changed."""
    ours = {package.__name__ for package in _PACKAGES}
    files = {module.__file__ for name, module in sys.modules.copy().items() if name.partition(".")[0] in ours}
    for path in sorted(filter(None, files - _unchanged)):
        if not Path(path).exists() or digest.of_bytes(Path(path).read_bytes()) != _SOURCES.get(path):
            return path
        _unchanged.add(path)
    return None


def code_check(*, remote: bool) -> Callable[[], str | None]:
    """`problem_with` this process's release, as a function that a `remote` process can unpickle without having caci."""
    wanted, names = release(), ["caci_start", __name__] if remote else [__name__]

    def code_problem() -> str | None:
        from importlib import import_module

        try:
            problem: str | None = list(map(import_module, names))[-1].problem_with(wanted)
        except (ImportError, AttributeError) as error:
            return f"cannot import this caci ({error})"
        return problem

    return code_problem
