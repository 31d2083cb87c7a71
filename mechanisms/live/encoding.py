"""Values and objects to and from data that JSON can hold. Loading runs no code and creates no foreign objects."""

import base64
import math
from typing import Any

import numpy as np

from mechanisms.errors import MechanismError

_CONTAINERS = {"list": list, "tuple": tuple, "set": set}


def save_attributes(owner: object) -> dict[str, Any]:
    """Every attribute but `task`, which is rebuilt from the settings."""
    name = type(owner).__name__
    return {key: encode(value, f"{name}.{key}") for key, value in vars(owner).items() if key != "task"}


def restore_attributes(owner: object, saved: dict[str, Any]) -> None:
    """Put saved attributes into a newly constructed object."""
    if missing := vars(owner).keys() - saved.keys() - {"task"}:
        raise MechanismError(
            f"the saved state lacks {type(owner).__name__}.{min(missing)}, so it is damaged or the class has changed; "
            "an attribute that is new can have its first value on the class instead of in __init__"
        )
    for key, value in saved.items():
        if isinstance(value, dict) and "object" in value:
            if not hasattr(part := getattr(owner, key, None), "__dict__"):
                raise MechanismError(f"{type(owner).__name__}.{key} holds an object, so __init__ must create it")
            restore_attributes(part, value["object"])
        else:
            vars(owner)[key] = decode(value)


def encode(value: Any, place: str, nested: bool = False) -> Any:
    """`place` names the value in an error. An object is saved by its attributes, but not if `nested` in a container."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": base64.b64encode(value.tobytes()).decode(), "dtype": value.dtype.str, "shape": [*value.shape]}
    if type(value) in _CONTAINERS.values():
        return {type(value).__name__: [encode(item, place, True) for item in value]}
    if type(value) is dict:
        return {"dict": [[encode(part, place, True) for part in pair] for pair in value.items()]}
    if isinstance(value, dict | list | set | tuple):
        raise MechanismError(f"{place} holds a {type(value).__name__}; use a plain dict, list, set or tuple")
    if hasattr(value, "__dict__") and not (nested or callable(value)):
        return {"object": save_attributes(value)}
    raise MechanismError(
        f"{place} holds a {type(value).__name__}; only numbers, text, arrays, lists and dicts are saved"
    )


def decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.frombuffer(base64.b64decode(value["array"]), value["dtype"]).reshape(value["shape"]).copy()
    ((kind, content),) = value.items()
    if kind == "float":
        return float(content)
    if kind == "dict":
        return {decode(key): decode(item) for key, item in content}
    return _CONTAINERS[kind](decode(item) for item in content)
