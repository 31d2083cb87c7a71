"""The one way in which this package uses numba."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "forceinline": True, "_nrt": False}
# numba's cache notices an edit to a function's own file. It misses one to a constant or a function that comes from
# another file, and it misses NUMBA_BOUNDSCHECK. Its files are named after the function, so each name gets this stamp.
_STAMP = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    + repr(numba.config.BOUNDSCHECK).encode()
).hexdigest()[:8]


def compiled(function: Function) -> Function:
    """Compile on first use, and keep the machine code between runs if any folder can be written.

    The function may not allocate: reference counting is off, because it costs more than a slot's whole auction.
    It may be a closure over other compiled functions, which are then inlined.
    """
    handed = [cell.cell_contents for cell in function.__closure__ or ()]
    names = [f"{other.__module__.rpartition('.')[2]}_{other.__name__}" for other in handed]
    function.__qualname__ = "_".join([function.__name__, *names, _STAMP])
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        dispatcher = numba.njit(**_OPTIONS)(function)
    # Pickled by name, like a plain function. numba's own pickle differs between processes, and a closure is looked up
    # in the cache by the pickle of what it holds.
    dispatcher.__reduce_ex__ = lambda protocol: function.__name__
    return cast(Function, dispatcher)
