"""Contexts in natural units, and the ranges that scale them to [0, 1]."""

import math
import re
from dataclasses import dataclass

import numpy as np

from etl import limits
from etl.errors import InputError
from etl.reading.tables import Table
from mechanisms.kernels.arrays import Floats


@dataclass(frozen=True)
class Context:
    name: str
    low: float = 0.0
    high: float = 1.0
    log: bool = False  # for counts with a long tail, which plain scaling would put in one cell
    clip: bool = False  # take a value outside the range as the nearer end, instead of refusing it

    @property
    def column(self) -> str:
        return f"context_{self.name}"

    def scaled(self, table: Table) -> Floats:
        values = table.numbers(self.column)
        if not self.clip and len(outside := np.flatnonzero((values < self.low) | (values > self.high))):
            row, declared = int(outside[0]), f"[{self.low:g}, {self.high:g}]"
            raise InputError(f"{table.place(row)}: {self.column} is {values[row]:g}, outside the declared {declared}")
        above, span = np.clip(values, self.low, self.high) - self.low, self.high - self.low
        scaled: Floats = np.minimum(np.log1p(above) / math.log1p(span) if self.log else above / span, 1.0)
        return scaled


def parse(text: str) -> list[Context]:
    """`battery,distance=0:5000:clip,fans=0:10000:log`"""
    contexts = [_context(entry.strip()) for entry in text.split(",")]
    if len({context.name for context in contexts}) < len(contexts):
        raise InputError(f"--contexts {text}: a name is given twice")
    if len(contexts) > limits.MAX_DIMS:
        raise InputError(f"--contexts: {len(contexts)} contexts are more than the limit of {limits.MAX_DIMS}")
    return contexts


def _context(entry: str) -> Context:
    name, equals, rest = entry.partition("=")
    name, parts = name.strip().lower().removeprefix("context_"), rest.split(":") if equals else ["0", "1"]
    try:
        low, high = map(float, parts[:2])
    except ValueError:
        low = high = math.nan
    if not (re.fullmatch(r"\w+", name) and 0 < high - low < math.inf and set(parts[2:]) <= {"log", "clip"}):
        raise InputError(
            f"--contexts: {entry!r} is not NAME or NAME=LOW:HIGH, with LOW < HIGH and perhaps :log or :clip"
        )
    return Context(name, low, high, "log" in parts, "clip" in parts)
