"""Keep the mechanism's state in the campaign's database.

What it knows of single people has a row each, and a command loads only those in its file. So a round costs the same
however many people the campaign has met.
"""

import json
import sqlite3
from collections.abc import Sequence

import numpy as np

from mechanisms import MechanismError
from mechanisms.live.run import LiveRun, as_names, identities
from mechanisms.live.state import damaged

_RECORD = "<f8"


def load(db: sqlite3.Connection, worker_ids: Sequence[str] = ()) -> LiveRun:
    """The run, able to score and observe these workers."""
    try:
        return _load(db, worker_ids)
    except ValueError as error:
        path = db.execute("PRAGMA database_list").fetchone()[2]
        cause = error if isinstance(error, MechanismError) else damaged(str(error))
        raise MechanismError(f"{path}: {cause}") from None


def _load(db: sqlite3.Connection, worker_ids: Sequence[str]) -> LiveRun:
    run = LiveRun.from_state(json.loads((db.execute("SELECT state FROM learner").fetchone() or [""])[0]))
    ledger = db.execute("SELECT number, units_left FROM rounds ORDER BY number DESC").fetchone() or (0, run.budget)
    if (run.rounds, run.left) != ledger:
        raise damaged("its rounds or its money left are not the ledger's")
    if run.people is not None and worker_ids:
        wanted = json.dumps(np.sort(identities(as_names(worker_ids))).tolist())
        query = "SELECT identity, record FROM people WHERE identity IN (SELECT value FROM json_each(?))"
        if rows := db.execute(query, [wanted]).fetchall():
            known, records = zip(*rows, strict=True)
            run.load_people(np.array(known), np.frombuffer(b"".join(records), _RECORD).reshape(len(rows), -1))
    return run


def save(db: sqlite3.Connection, run: LiveRun, *, observed: bool) -> None:
    """People's records change only when rewards were `observed`."""
    if run.people is not None:
        if observed and not run.people.unloaded:  # it holds all that it still knows, and may have forgotten others
            db.execute("DELETE FROM people")
        known, records = run.people.unload()
        if observed:
            rows = zip(known.tolist(), (record.tobytes() for record in records.astype(_RECORD)), strict=True)
            db.executemany("INSERT OR REPLACE INTO people VALUES (?, ?)", rows)
    state = run.state()
    if not run.mechanism._built_in:
        LiveRun.from_state(state)  # a state that cannot be loaded must not be committed
    db.execute("UPDATE learner SET state = ?", [json.dumps(state)])


def changed_in(db: sqlite3.Connection) -> str | None:
    """The id of the round after which the mechanism last noticed that the crowd had changed."""
    number = "SELECT json_extract(state, '$.learned.changed_in') FROM learner WHERE json_valid(state)"
    found = db.execute(f"SELECT id FROM rounds WHERE number = ({number})").fetchone()
    return str(found[0]) if found else None
