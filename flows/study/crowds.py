"""From a small description to a world, in whichever process runs it."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from etl.errors import InputError
from etl.files.digest import content_hash
from etl.workers import read_workers
from mechanisms.interface import Setting
from mechanisms.simulation.fields import Field, FieldName, field
from mechanisms.simulation.world import SyntheticCrowd, TableCrowd, World, available


@dataclass(frozen=True)
class SyntheticSource:
    """A synthetic crowd."""

    name: FieldName
    dims: int
    seed: int

    @property
    def field(self) -> Field:
        return field(self.name, self.dims, self.seed)


@dataclass(frozen=True)
class TableSource:
    """A worker table. `key` names its content: for a user's table, it is the file's hash."""

    path: str
    key: str
    users_own: bool


@dataclass(frozen=True)
class LoadedTable:
    crowd: TableCrowd
    ids: Any  # an Arrow array of text, by person
    contexts: tuple[str, ...]


@dataclass(frozen=True)
class WorldSpec:
    """All that a world is drawn from. Every field enters the key of the runs in it."""

    origin: SyntheticSource | TableSource
    contexts: tuple[str, ...]
    setting: Setting
    size: int
    k: int
    seed: int
    bid_max: float
    bids: Literal["markup", "truthful"]

    @property
    def identity(self) -> dict[str, Any]:
        """Its fields as JSON, with a table named by its content instead of its path."""
        return vars(self) | {"origin": self.origin.key if isinstance(self.origin, TableSource) else vars(self.origin)}

    def build(self) -> World:
        if isinstance(self.origin, SyntheticSource):
            crowd: SyntheticCrowd | TableCrowd = SyntheticCrowd(self.origin.dims, self.origin.field)
        else:
            crowd = _with_contexts(self.origin, self.contexts)
        return World(crowd, self.setting, self.size, self.k, self.seed, self.bid_max, self.bids)


@lru_cache(maxsize=1)  # partitions come dataset by dataset
def load(table: TableSource) -> LoadedTable:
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
    return LoadedTable(TableCrowd(**ordered), ids, workers.context_names)


@lru_cache(maxsize=1)
def _with_contexts(table: TableSource, contexts: tuple[str, ...]) -> TableCrowd:
    loaded = load(table)
    columns = [loaded.contexts.index(name) for name in contexts]
    if columns == list(range(len(loaded.contexts))) and loaded.crowd.contexts.flags.c_contiguous:
        return loaded.crowd
    return replace(loaded.crowd, contexts=loaded.crowd.contexts.take(columns, axis=1))


@dataclass(frozen=True)
class Capacity:
    """What a table can offer: its contexts, its distinct workers, the size of its largest slot, and its rows."""

    contexts: tuple[str, ...]
    pool: int
    slot: int
    rows: int


def capacity(table: TableSource) -> Capacity:
    loaded = load(table)
    pool, slot = available(loaded.crowd, "offline") or 0, available(loaded.crowd, "online") or 0
    return Capacity(loaded.contexts, pool, slot, len(loaded.crowd.person))
