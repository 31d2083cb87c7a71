"""Read and check a round's bid and reward files."""

import hashlib
import json
import unicodedata
from dataclasses import dataclass

import numpy as np

from etl.contexts import Context
from etl.errors import InputError
from etl.reading.tables import Table, read_table
from mechanisms.kernels.arrays import Floats


@dataclass(frozen=True)
class Bids:
    """In the order of the ids, whatever the file's."""

    path: str
    ids: list[str]
    contexts: Floats
    bids: Floats

    @property
    def digest(self) -> str:
        """The same for the same bids, however the file was saved."""
        numbers = np.column_stack([self.bids, self.contexts]).astype("<f8") + 0.0  # -0.0 is 0.0
        return hashlib.sha256(json.dumps(self.ids).encode() + numbers.tobytes()).hexdigest()


@dataclass(frozen=True)
class Rewards:
    table: Table
    ids: list[str]
    values: list[float]


def read_bids(path: str, round_id: str, contexts: list[Context], bid_max: float) -> Bids:
    table = read_table(path, ["worker_id", "bid"])
    _check_round(table, round_id)
    ids, bids = table.text("worker_id").to_pylist(), table.numbers("bid", percent=None, currency=True, most=bid_max)
    if len(wrong := np.flatnonzero((bids <= 0) | (bids > bid_max))):
        row = int(wrong[0])
        raise InputError(
            f"{table.place(row)}: the bid {bids[row]:.15g} must be above 0 and at most bid_max, {bid_max:g}"
        )
    rows: dict[str, int] = {}
    for row, worker in enumerate(ids):
        if not worker:
            raise InputError(f"{table.place(row)}: worker_id is empty")
        if rows.setdefault(worker, row) != row:
            raise InputError(f"{table.place(row)}: worker {worker!r} has already bid ({table.place(rows[worker])})")
    order = [rows[worker] for worker in sorted(rows)]
    scaled = np.column_stack([context.scaled(table) for context in contexts])
    return Bids(path, [ids[row] for row in order], scaled[order], bids[order])


def read_rewards(path: str, round_id: str) -> Rewards:
    table = read_table(path, ["worker_id", "reward"])
    _check_round(table, round_id)
    values = table.numbers("reward", most=1)
    if len(wrong := np.flatnonzero((values < 0) | (values > 1))):
        raise InputError(f"{table.place(int(wrong[0]))}: the reward {values[wrong[0]]:g} is outside [0, 1]")
    return Rewards(table, table.text("worker_id").to_pylist(), values.tolist())


def _check_round(table: Table, round_id: str) -> None:
    """A file need not say which round it is for, but where it does, it must be this one."""
    for column in (name for name in table.columns if name.replace("_", "") in ("round", "roundid")):
        for row, named in enumerate(table.text(column).to_pylist()):
            if named.strip() not in ("", unicodedata.normalize("NFC", round_id), round_id):
                problem = f"{column} is {named!r}, and the file was given for round {round_id!r}"
                raise InputError(f"{table.place(row)}: {problem}; nothing was applied")
