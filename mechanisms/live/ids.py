"""Workers' ids as users give them, and as mechanisms see them."""

import hashlib
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mechanisms.errors import MechanismError
from mechanisms.kernels.arrays import Ints

WorkerIds = Sequence[int] | Sequence[str] | NDArray[Any]


def as_names(worker_ids: WorkerIds) -> NDArray[Any]:
    names = np.asarray(worker_ids) if hasattr(worker_ids, "__array__") else np.array(worker_ids, object)
    if names.ndim != 1:
        raise MechanismError("worker ids must be a flat sequence of integers or text")
    if names.dtype == object and all(isinstance(name, Integral) for name in names):
        integers = [int(name) for name in names]
        return np.array(integers, np.int64 if all(-(2**63) <= name < 2**63 for name in integers) else object)
    return names


def identities(names: NDArray[Any]) -> Ints:
    """The 64-bit ids that mechanisms see: integers by their bits, signed or not, and text by its hash."""
    if names.dtype.kind in "iu":
        return np.require(names, np.int64, ["C", "W"])
    texts = names.tolist()
    if all(type(name) is int and -(2**63) <= name < 2**64 for name in texts):
        return np.array([name % 2**64 for name in texts], np.uint64).view(np.int64)
    if not all(isinstance(text, str) for text in texts):
        raise MechanismError("worker ids must be all 64-bit integers or all text")
    digests = b"".join(hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest() for text in texts)
    return np.frombuffer(digests, "<i8").astype(np.int64)
