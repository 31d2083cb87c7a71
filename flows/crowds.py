"""From a small description to a world, in whichever process runs it."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from etl.errors import InputError
from etl.synthetic import Field, FieldName, field
from etl.workers import content_hash, read_workers
from mechanisms.world import Endless, Listed, Setting, World, available


@dataclass(frozen=True)
class Formula:
    """A synthetic crowd."""

    name: FieldName
    dims: int
    seed: int

    @property
    def field(self) -> Field:
        return field(self.name, self.dims, self.seed)


@dataclass(frozen=True)
class Stored:
    """A worker table. `key` names its content: for a user's table, it is the file's hash."""

    path: str
    key: str
    users_own: bool


@dataclass(frozen=True)
class Loaded:
    crowd: Listed
    ids: Any  # an Arrow array of text, by person
    contexts: tuple[str, ...]


@dataclass(frozen=True)
class WorldSpec:
    origin: Formula | Stored
    contexts: tuple[str, ...]
    setting: Setting
    size: int
    k: int
    seed: int
    bid_max: float
    bids: Literal["markup", "truthful"]

    def build(self) -> World:
        if isinstance(self.origin, Formula):
            crowd: Endless | Listed = Endless(self.origin.dims, self.origin.field)
        else:
            crowd = _with_contexts(self.origin, self.contexts)
        return World(crowd, self.setting, self.size, self.k, self.seed, self.bid_max, self.bids)


@lru_cache(maxsize=1)  # partitions come dataset by dataset
def load(table: Stored) -> Loaded:
    _with_contexts.cache_clear()
    workers = read_workers(table.path)
    ids, person, rows = workers.ids, workers.person, None
    if table.users_own:
        if content_hash(table.path) != table.key:
            raise InputError(f"{table.path}: the file changed while the study was running; run it again")
        # In the order of slots and ids, so that sorting the file another way changes no draw.
        by_id = ids.to_numpy(zero_copy_only=False).argsort()
        ids, person = ids.take(by_id), by_id.argsort()[person]
        rows = np.lexsort([person] if workers.slot is None else [person, workers.slot])
    optional = ("cost", "bid", "slot", "reviews", "good_reviews")
    columns = {"person": person} | {name: getattr(workers, name) for name in ("contexts", "ability", *optional)}
    ordered: dict[str, Any] = {
        name: values if rows is None else values[rows] for name, values in columns.items() if values is not None
    }
    return Loaded(Listed(**ordered), ids, workers.context_names)


@lru_cache(maxsize=1)
def _with_contexts(table: Stored, contexts: tuple[str, ...]) -> Listed:
    loaded = load(table)
    columns = [loaded.contexts.index(name) for name in contexts]
    if columns == list(range(len(loaded.contexts))) and loaded.crowd.contexts.flags.c_contiguous:
        return loaded.crowd
    return replace(loaded.crowd, contexts=loaded.crowd.contexts.take(columns, axis=1))


@dataclass(frozen=True)
class Capacity:
    """What a table can offer."""

    contexts: tuple[str, ...]
    pool: int
    slot: int


def capacity(table: Stored) -> Capacity:
    loaded = load(table)
    return Capacity(loaded.contexts, available(loaded.crowd, "offline") or 0, available(loaded.crowd, "online") or 0)
