"""What can be done to a campaign. Each function is one transaction."""

import hashlib
import json
import sqlite3
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

import numpy as np

from etl import limits
from etl.contexts import Context
from etl.errors import InputError, RunError
from etl.files import storage
from etl.files.safe_csv import to_csv
from flows.campaign import database, files, learner
from mechanisms import RoundRefusedError
from mechanisms.kernels.draws import shuffled, stream_key
from mechanisms.live.rehearsal import rehearse
from mechanisms.live.run import LiveRun, Terms

_OFFER = ("worker_id", "payment", "bid", "score", "rank", "phase", "round")


@dataclass(frozen=True)
class _Declared:
    terms: Terms
    contexts: list[Context]
    units: int  # the budget

    def money(self, units: int) -> Decimal:
        return units * Decimal(repr(self.terms.unit)).normalize()


@dataclass(frozen=True)
class Hired:
    offers: bytes  # CSV
    count: int
    cost: Decimal
    left: Decimal
    repeated: bool

    def __str__(self) -> str:
        charged = "already charged, so nothing more now" if self.repeated else "charged"
        return f"{self.count} offers for {self.cost:f} ({charged}); {self.left:f} is left"


@dataclass(frozen=True)
class Observed:
    new: int
    awaited: int  # in this round
    changed: bool

    def __str__(self) -> str:
        alert = ". The crowd has changed, so the mechanism is learning anew" * self.changed
        return f"{self.new} new rewards; {self.awaited} of the round's are still awaited{alert}"


def init(directory: str, terms: Terms, contexts: list[Context]) -> list[str]:
    """Returns warnings."""
    run, warnings = LiveRun(terms), [doubt] if (doubt := rehearse(terms)) else []
    if terms.budget < terms.k * terms.bid_max:
        warnings.append(f"a round can cost up to {terms.k * terms.bid_max:g}, which is more than the whole budget")
    declared = {"terms": terms.saved(), "contexts": list(map(asdict, contexts)), "units": run.budget}
    database.create(directory, declared, run.state())
    return warnings


def check(directory: str) -> None:
    """Fail if the campaign or its mechanism cannot be loaded."""
    with database.transaction(directory, write=False) as db:
        learner.load(db)


def hire(directory: str, path: str, round_id: str, out: str | None) -> Hired:
    """Charge a round and write its offers, or write them again if this very round has been charged."""
    round_id = round_id.strip()  # or a retry with a stray space would be paid again
    if not round_id or len(round_id) > limits.MAX_ID_CHARACTERS or not round_id.isprintable():
        raise InputError(f"--round {round_id!r}: give 1 to {limits.MAX_ID_CHARACTERS} printable characters")
    with database.transaction(directory, write=False) as db:
        declared = _declared(db)
    bids = files.read_bids(path, round_id, declared.contexts, declared.terms.bid_max)
    with database.transaction(directory, write=True) as db:
        earlier = db.execute("SELECT number, bids_digest FROM rounds WHERE id = ?", [round_id]).fetchone()
        if earlier and earlier[1] != bids.digest:
            raise InputError(f"{path}: round {round_id!r} was already hired from different bids; nothing was charged")
        number = earlier[0] if earlier else _charge(db, bids, round_id)
        query = "SELECT worker_id, units, bid, score, rank FROM hires WHERE round = ? ORDER BY place"
        hires = db.execute(query, [number]).fetchall()
        offers = to_csv(_OFFER, (_offer(declared, round_id, *row) for row in hires))
        _reserve(db, out, offers)
        cost, left = declared.money(sum(row[1] for row in hires)), declared.money(_left(db, declared))
    try:
        if out:
            storage.write_bytes(out, offers, durable=True)
    except OSError as error:
        again = "repeat the command with an --out that can be written: it charges nothing"
        raise RunError(f"{out}: {error.strerror or error}. Round {round_id!r} is in the ledger; {again}") from None
    return Hired(offers, len(hires), cost, left, repeated=bool(earlier))


def observe(directory: str, path: str, round_id: str) -> Observed:
    """Record a round's rewards. One that is already recorded, with the same value, changes nothing."""
    round_id = round_id.strip()
    rewards = files.read_rewards(path, round_id)
    with database.transaction(directory, write=True) as db:
        if (found := db.execute("SELECT number FROM rounds WHERE id = ?", [round_id]).fetchone()) is None:
            raise InputError(f"{path}: the campaign has no round {round_id!r}")
        query = "SELECT worker_id, contexts, rank IS NULL, bid, reward FROM hires WHERE round = ? ORDER BY place"
        hires = db.execute(query, found).fetchall()
        known = {worker: reward for worker, *_, reward in hires}
        for row, (worker, reward) in enumerate(zip(rewards.ids, rewards.values, strict=True)):
            if worker not in known or known[worker] not in (None, reward):
                problem = f"already has the reward {known[worker]:g}" if worker in known else "was not hired"
                place = rewards.table.place(row)
                raise InputError(f"{place}: worker {worker!r} {problem} in round {round_id!r}; nothing was applied")
            known[worker] = reward
        changed = False
        if new := [row for row in hires if row[4] is None and known[row[0]] is not None]:
            ids, contexts, exploring, bids, _ = zip(*new, strict=True)
            run, values = learner.load(db, ids), [known[worker] for worker in ids]
            places, before = np.array(list(map(json.loads, contexts))), run.changed_in
            run.learn(ids, places, np.array(exploring, bool), np.array(values), np.array(bids))
            changed = run.changed_in != before
            learner.save(db, run, observed=True)
            updates = [(known[worker], found[0], worker) for worker in ids]
            db.executemany("UPDATE hires SET reward = ? WHERE round = ? AND worker_id = ?", updates)
    return Observed(len(new), list(known.values()).count(None), changed)


def status(directory: str) -> dict[str, Any]:
    with database.transaction(directory, write=False) as db:
        declared = _declared(db)
        totals = "SELECT count(*), coalesce(sum(units), 0), count(reward), total(reward) FROM hires"
        hires, spent, observed, reward = db.execute(totals).fetchone()
        rounds, latest = db.execute("SELECT number, id FROM rounds ORDER BY number DESC").fetchone() or (0, None)
        return {
            "mechanism": declared.terms.mechanism,
            "budget": declared.terms.budget,
            "spent": float(declared.money(spent)),
            "remaining": float(declared.money(_left(db, declared))),
            "rounds": rounds,
            "latest_round": latest,
            "hires": hires,
            "awaited": hires - observed,
            "reward": reward,
            "changed_in": learner.changed_in(db),
            "k": declared.terms.k,
            "bid_max": declared.terms.bid_max,
            "unit": declared.terms.unit,
            "contexts": [context.name for context in declared.contexts],
        }


def export(directory: str, out: str | None) -> bytes:
    """Every hire as CSV."""
    with database.transaction(directory, write=bool(out)) as db:
        declared = _declared(db)
        hires = db.execute(
            "SELECT id, worker_id, units, bid, score, rank, reward, hired_at"
            " FROM hires JOIN rounds ON round = number ORDER BY round, place"
        )
        content = to_csv((*_OFFER, "reward", "hired_at"), ([*_offer(declared, *row[:6]), *row[6:]] for row in hires))
        _reserve(db, out, content)
    if out:
        storage.write_bytes(out, content, durable=True)
    return content


def _declared(db: sqlite3.Connection) -> _Declared:
    saved = json.loads(db.execute("SELECT declared FROM campaign").fetchone()[0])
    return _Declared(Terms(**saved["terms"]), [Context(**context) for context in saved["contexts"]], saved["units"])


def _left(db: sqlite3.Connection, declared: _Declared) -> int:
    latest = db.execute("SELECT units_left FROM rounds ORDER BY number DESC").fetchone()
    return int(latest[0]) if latest else declared.units


def _charge(db: sqlite3.Connection, bids: files.Bids, round_id: str) -> int:
    run = learner.load(db, bids.ids)
    # Ties go to the earlier candidate, so the order comes from the seed: not from the file, the bids or the alphabet.
    order = shuffled(stream_key(run.terms.seed, "ties"), run.rounds, len(bids.ids))
    try:
        hired = run.hire([bids.ids[row] for row in order], bids.contexts[order], bids.bids[order])
    except RoundRefusedError as error:
        raise RoundRefusedError(f"{bids.path}: {error}", error.reason) from None
    now = datetime.now(UTC).isoformat(timespec="seconds")
    db.execute("INSERT INTO rounds VALUES (?, ?, ?, ?, ?)", [run.rounds, round_id, now, bids.digest, run.left])
    hires = zip(
        hired.offers, hired.contexts.tolist(), bids.bids[order[hired.rows]].tolist(), hired.ticks.tolist(), strict=True
    )
    rows = [
        (run.rounds, place, offer.worker_id, json.dumps(contexts), bid, units, offer.score, offer.rank)
        for place, (offer, contexts, bid, units) in enumerate(hires)
    ]
    db.executemany("INSERT INTO hires VALUES (?, ?, ?, ?, ?, ?, ?, ?, NULL)", rows)
    learner.save(db, run, observed=False)
    return run.rounds


def _offer(
    declared: _Declared, round_id: str, worker: str, units: int, bid: float, score: float | None, rank: int | None
) -> list[Any]:
    phase = "explore" if rank is None else "exploit"
    return [worker, f"{declared.money(units):f}", bid, score, rank, phase, round_id]


def _reserve(db: sqlite3.Connection, out: str | None, content: bytes) -> None:
    """Note that `content` is ours, and fail if writing it to `out` would replace something that is not."""
    if out is None:
        return
    db.execute("INSERT OR IGNORE INTO written VALUES (?)", [hashlib.sha256(content).hexdigest()])
    try:
        there = hashlib.sha256(storage.read_bytes(out)).hexdigest()
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"{out}: {error.strerror or error}; nothing was changed") from None
    if not db.execute("SELECT 1 FROM written WHERE sha256 = ?", [there]).fetchone():
        raise InputError(f"{out}: this campaign did not write that file, or it was edited; choose another --out")
