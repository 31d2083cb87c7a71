"""Pickle a class that no other process can import, with all that it refers to, the same way every time."""

import dis
import io
import re
from dataclasses import dataclass
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from mechanisms import MechanismError


@dataclass(frozen=True)
class PickledClass:
    content: bytes  # it changes with the code, and with every global that the code reads
    imports: frozenset[str]  # the modules that it names
    files: frozenset[str]  # where its functions were written


def pickle_class(kind: type) -> PickledClass:
    pickler = _Pickler(stream := io.BytesIO())
    try:
        pickler.dump(kind)
    except Exception as error:  # whatever the user's objects raise
        raise MechanismError(f"{kind.__name__} refers to something that cannot be pickled: {error}") from None
    return PickledClass(stream.getvalue(), frozenset(pickler.imports), frozenset(pickler.files))


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.imports: set[str] = set()
        self.files: set[str] = set()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            self.files.add(value.co_filename)
            base = ""
            for step in dis.get_instructions(value):
                if step.opname in ("IMPORT_NAME", "IMPORT_FROM"):
                    base = step.argval if step.opname == "IMPORT_NAME" else base
                    self.imports |= {base, f"{base}.{step.argval}"}
        elif isinstance(value, ModuleType):
            self.imports.add(value.__name__)
        elif isinstance(value, type | FunctionType):
            self.imports.add(value.__module__ or "")
        reduced = super().reducer_override(value)
        if isinstance(value, type) and isinstance(reduced, tuple):
            # cloudpickle gives each class a random id. With it, no two pickles would be equal, and unpickling in this
            # process would overwrite the user's class instead of making a copy.
            make, arguments, *rest = reduced
            untracked = (
                None if isinstance(one, str) and re.fullmatch("[0-9a-f]{32}", one) else one for one in arguments
            )
            return make, tuple(untracked), *rest
        return reduced
