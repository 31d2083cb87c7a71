"""Remove a person from the ledger, from what the mechanism has learned, and from the other files in the folder."""

import csv
import io
import json
import os
import re
import sqlite3
import unicodedata
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import pyarrow.parquet as pq

from etl.errors import InputError, RunError
from etl.files import storage
from etl.files.safe_csv import as_text
from etl.reading.tables import read_table
from flows.campaign import database, learner, outputs

_FORGOTTEN = "(forgotten)"
_SHORTEST_SOUGHT = 4  # characters: a shorter id would turn up by chance in files that are no tables


class UneditableError(RunError):
    """All was done, but a file of a kind that cannot be edited still names the person."""


def forget(directory: str, worker: str, spared: Collection[str] = ()) -> tuple[str, list[str]]:
    """Returns what happened, in words, and warnings. If it is interrupted, repeating it finishes the work."""
    spellings = {worker.strip(), unicodedata.normalize("NFC", worker.strip())}
    if not worker.strip():
        raise InputError("the worker's id is empty")
    ledger, (hires, warnings) = Path(database.path_of(directory)), _from_ledger(directory, spellings)
    edited, stuck = list[str](), list[str]()
    for path in sorted(ledger.parent.rglob("*")) if os.path.isdir(directory) else []:
        if (
            path == ledger
            or str(path) in spared
            or path.is_symlink()
            or not path.is_file()
            or path.name.endswith("-journal")
        ):
            continue
        if database.is_ledger(str(path)):
            edited += [str(path)] * bool(_from_ledger(str(path), spellings)[0])
            continue
        for spelling in spellings:
            done = _from_file(directory, path, spelling)
            edited, stuck = edited + [str(path)] * (done is True), stuck + [str(path)] * (done is False)
    said = f"Removed the worker from {hires} rows of the ledger" + "".join(f", from {path}" for path in edited)
    if stuck:
        raise UneditableError(f"{said}. These files cannot be edited, and still name the worker: {', '.join(stuck)}")
    return said, warnings + ["the ledger does not have this id; it was forgotten before, or is spelled otherwise"] * (
        not hires
    )


def _from_ledger(directory: str, spellings: set[str]) -> tuple[int, list[str]]:
    """Each hire stays, under a name of its own, so that the sums add up and an open offer can still be settled."""
    named = "worker_id IN (SELECT value FROM json_each(?))", [json.dumps(list(spellings))]
    with database.transaction(directory, write=True) as db:
        run = learner.load(db)
        awaited = db.execute(f"SELECT count(*) FROM hires WHERE status = 'open' AND {named[0]}", named[1]).fetchone()[0]
        anonymous = "worker_id = '(forgotten ' || round || '.' || (place + 1) || ')', contexts = ''"
        hires = db.execute(f"UPDATE hires SET {anonymous} WHERE {named[0]}", named[1]).rowcount
        rows = {name: _delete(db, name, *named) for name in ("credit", "losers", "history")}
        # A user's mechanism may also remember those whom it has only scored.
        stale = hires or rows["history"] or not run.mechanism._built_in
        warnings = learner.learn_again(db, run) if stale else []
    database.vacuum(directory)
    if awaited:
        warnings.append(
            f"{awaited} of their offers are still open; `export` shows the names under which to settle them"
        )
    return hires + rows["history"] + rows["losers"], warnings


def _delete(db: sqlite3.Connection, table: str, condition: str, values: list[str]) -> int:
    return db.execute(f"DELETE FROM {table} WHERE {condition}", values).rowcount


def _from_file(directory: str, path: Path, worker: str) -> bool | None:
    """Whether the worker was removed; None if the file does not name them."""
    content = path.read_bytes()
    with database.transaction(directory, write=False) as db:
        ours = outputs.is_ours(db, content)
    if ours:
        cleaned: bytes | None = _renamed(content, worker)
    elif path.name.endswith(".reason.txt"):
        cleaned = content.replace(repr(worker).encode(), _FORGOTTEN.encode())
    else:
        cleaned = _without_rows(path, content, worker)
    if cleaned is None or cleaned == content:
        return False if cleaned is None else None
    if ours:
        with database.transaction(directory, write=True) as db:
            outputs.note(db, cleaned)
    storage.write_bytes(str(path), cleaned, durable=True)
    return True


def _renamed(content: bytes, worker: str) -> bytes:
    """One of our own files, in which the rows stay because they hold payments."""
    text = content.decode("utf-8-sig")
    if text.startswith("<"):  # a report, which names nobody
        return content
    if text.startswith("["):
        return content.replace(b'"worker_id": ' + json.dumps(worker).encode(), f'"worker_id": "{_FORGOTTEN}"'.encode())
    header, *rows = csv.reader(io.StringIO(text, newline=""))
    column = header.index("worker_id")
    for row in rows:
        row[column] = _FORGOTTEN if row[column] == as_text(worker) else row[column]
    csv.writer(cleaned := io.StringIO()).writerows([header, *rows])
    return cleaned.getvalue().encode("utf-8" if content.isascii() else "utf-8-sig")


def _without_rows(path: Path, content: bytes, worker: str) -> bytes | None:
    """A file of the user's without the worker's rows. None if it names the worker and cannot be edited."""
    sought = re.compile(rb"(?<!\w)" + re.escape(worker.encode()) + rb"(?!\w)")
    try:
        table = read_table(str(path), ["worker_id"], lenient=True)
        rows = [row for row, name in enumerate(table.text("worker_id").to_pylist()) if name == worker]
    except InputError:
        return None if len(worker) >= _SHORTEST_SOUGHT and sought.search(content) else content
    lines = content.splitlines(keepends=True)
    gone = set((table.lines[rows] - 1).tolist())
    gone |= {line - 1 for line, _ in table.broken if line <= len(lines) and sought.search(lines[line - 1])}
    if content.startswith(b"PAR1") and rows:
        whole = pq.read_table(io.BytesIO(content))
        pq.write_table(whole.filter([row not in rows for row in range(len(whole))]), cleaned := io.BytesIO())
        return cleaned.getvalue()
    with suppress(IndexError):  # a packed file has other lines
        if all(sought.search(lines[at]) and lines[at].count(b'"') % 2 == 0 for at in gone):
            return b"".join(line for at, line in enumerate(lines) if at not in gone)
    return None
