"""How the loops over bytes and rows are compiled. The first run after installing compiles them; later ones load them.

numba notices a change only to a kernel's own file, so a kernel takes its constants and helpers from nowhere else.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import pyarrow as pa
from numba import njit
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
# No reference counting: it would cost more than the work, at each call that passes an array. So nothing is allocated.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """A loop that Python calls, to fill arrays that it is given."""
    try:
        return cast(Function, njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        return cast(Function, njit(nogil=True, **_OPTIONS)(function))


def helper(function: Function) -> Function:
    """A function that only kernels call."""
    return cast(Function, njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function))


def pooled(length: int, kind: Any) -> NDArray[Any]:
    """An array for a kernel to fill, from Arrow's pool: it reuses its pages, which malloc under Dask does not."""
    return np.frombuffer(pa.allocate_buffer(length * np.dtype(kind).itemsize), kind)
