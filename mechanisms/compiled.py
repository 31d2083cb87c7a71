"""The one way in which this package uses numba."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_stamps: dict[str, str] = {}


def compiled(function: Function) -> Function:
    """Compile on first use and keep the machine code between runs.

    The function may not allocate: reference counting is off, because it costs more than a slot's whole auction.
    """
    # numba's cache notices an edit to the function's own file but not to a function that it calls from another.
    # The cache file is named after the function, so the name carries a digest of all those files.
    function.__qualname__ += "_" + _stamp(function)
    jit = numba.njit(cache=True, nogil=True, error_model="numpy", forceinline=True, _nrt=False)
    return cast(Function, jit(function))


def _stamp(function: Callable[..., Any]) -> str:
    if function.__module__ not in _stamps:
        imported = {value.py_func.__module__ for value in function.__globals__.values() if hasattr(value, "py_func")}
        files = function.__code__.co_filename, __file__, Path(__file__).with_name("lanes.py")
        digest = hashlib.sha256(b"".join(Path(file).read_bytes() for file in files))
        digest.update("".join(_stamps.get(module, "") for module in sorted(imported)).encode())
        _stamps[function.__module__] = digest.hexdigest()[:8]
    return _stamps[function.__module__]
