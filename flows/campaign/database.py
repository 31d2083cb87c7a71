"""The campaign's SQLite file: its layout, its creation and its transactions."""

import json
import os
import sqlite3
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

from etl.errors import InputError, RunError
from etl.files import storage

FORMAT_VERSION = 1
FILE = "campaign.sqlite"
_WAIT_SECONDS = 120

# Money is in whole units. `written` holds the hashes of our own output files, which alone may be replaced.
_LAYOUT = f"""
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE campaign (declared TEXT NOT NULL);
CREATE TABLE learner (state TEXT NOT NULL);
CREATE TABLE people (identity INTEGER PRIMARY KEY, record BLOB NOT NULL);
CREATE TABLE rounds (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    hired_at TEXT NOT NULL,
    bids_digest TEXT NOT NULL,
    units_left INTEGER NOT NULL CHECK (units_left >= 0)
);
CREATE TABLE hires (
    round INTEGER NOT NULL REFERENCES rounds,
    place INTEGER NOT NULL,
    worker_id TEXT NOT NULL,
    contexts TEXT NOT NULL,
    bid REAL NOT NULL,
    units INTEGER NOT NULL CHECK (units > 0),
    score REAL,
    rank INTEGER,
    reward REAL CHECK (reward BETWEEN 0 AND 1),
    PRIMARY KEY (round, place),
    UNIQUE (round, worker_id)
) WITHOUT ROWID;
CREATE TABLE written (sha256 TEXT PRIMARY KEY) WITHOUT ROWID;
"""


def _path(directory: str) -> str:
    if not storage.is_local(directory):
        raise InputError(f"{directory}: a campaign lives on a local disk, because its ledger is SQLite")
    return os.path.join(storage.absolute(directory), FILE)


def create(directory: str, declared: dict[str, Any], state: dict[str, Any]) -> None:
    path = _path(directory)
    beside = os.path.join(os.path.dirname(path), storage.UNFINISHED + uuid.uuid4().hex)
    try:
        os.makedirs(os.path.dirname(path), exist_ok=True)
    except OSError as error:
        raise InputError(f"{directory}: cannot make this folder ({error.strerror})") from None
    try:
        with closing(sqlite3.connect(beside)) as connection, connection:
            connection.executescript(_LAYOUT)
            connection.execute("INSERT INTO campaign VALUES (?)", [json.dumps(declared)])
            connection.execute("INSERT INTO learner VALUES (?)", [json.dumps(state)])
        os.link(beside, path)  # unlike a rename, it never replaces a ledger
    except FileExistsError:
        raise InputError(f"{directory}: already holds a campaign") from None
    except sqlite3.Error as error:
        raise RunError(f"{path}: {error}") from None
    finally:
        with suppress(FileNotFoundError):
            os.remove(beside)


@contextmanager
def transaction(directory: str, *, write: bool) -> Iterator[sqlite3.Connection]:
    """All of it happens or none. Writers take turns, and each sees what the one before it did."""
    if not os.path.isfile(path := _path(directory)):
        raise InputError(f"{directory}: holds no campaign; start one with `caci campaign init`")
    try:
        with closing(sqlite3.connect(path, timeout=_WAIT_SECONDS, isolation_level=None)) as connection:
            connection.execute("PRAGMA synchronous = EXTRA")
            connection.execute("PRAGMA foreign_keys = ON")
            connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            if (version := connection.execute("PRAGMA user_version").fetchone()[0]) != FORMAT_VERSION:
                raise InputError(f"{path}: has format {version}, and this caci reads {FORMAT_VERSION}")
            yield connection
            connection.execute("COMMIT")
    except sqlite3.Error as error:
        raise RunError(f"{path}: {error}; nothing was changed") from None
