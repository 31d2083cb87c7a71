"""Take a campaign's new bid and reward files from a folder, in order.

A file is moved away only after its transaction. If a crash comes between, it is taken again, which changes nothing.
"""

import re
from itertools import count
from typing import TYPE_CHECKING, Any

from etl.errors import InputError
from etl.files import folder, storage
from flows.campaign import ledger
from flows.campaign.settling import fingerprint, settled
from flows.errors import BAD_INPUT

if TYPE_CHECKING:
    from flows.runtime.stages import Listener

# The kind, the round, a further file's "+part", and the endings. A round's name may hold dots, as dates do.
_NAME = re.compile(r"(bids|rewards)[-_]([^+]+?)(\+.*?)?(\.(?:csv|tsv|txt|parquet|gz|bz2|xz|zip))+", re.IGNORECASE)
_NOT_READY = re.compile(r"[.~].*|.*\.(tmp|part|partial|crdownload)", re.IGNORECASE)


def process(campaign: str, inbox: str, outbox: str, settle_seconds: float, listener: "Listener") -> dict[str, int]:
    """Stops at a file that has not been seen unchanged for `settle_seconds`, so that the order holds."""
    inbox, outbox = storage.absolute(inbox), storage.absolute(outbox)
    check(campaign, inbox, outbox)
    system, inner = storage.locate(inbox)
    done = {"applied": 0, "set_aside": 0}
    with folder.locked(inbox):
        files = [name for name in storage.names(inbox) if system.isfile(f"{inner}/{name}")]
        waiting = sorted((name for name in files if not _NOT_READY.fullmatch(name)), key=_order)
        fingerprints = settled(inbox, waiting, settle_seconds)
        for name in waiting:
            path, problem = storage.join(inbox, name), None
            if name not in fingerprints or fingerprint(path) != fingerprints[name]:
                listener.note(f"{name}: may still be changing, so it and the files after it wait for a later pass")
                break
            storage.check_leases(path)
            try:
                listener.note(f"{name}: {_apply(campaign, path, name, outbox)}")
            except BAD_INPUT as error:
                problem = error
            if fingerprint(path) != fingerprints[name]:
                listener.warn(f"{name}: changed while it was being read, so it stays in the inbox to be taken again")
                break
            place = _free(storage.join(inbox, "rejected" if problem else "done"), name)
            if problem:
                listener.warn(f"{name} was set aside: {problem}")
                storage.write_bytes(f"{place}.reason.txt", f"{problem}\n".encode(errors="replace"))
            done["set_aside" if problem else "applied"] += 1
            target = storage.locate(place)[1]
            if storage.is_local(inbox):
                system.makedirs(target.rpartition("/")[0], exist_ok=True)
                system.mv(f"{inner}/{name}", target)
            else:  # not mv, which would read brackets in the name as a pattern
                system.cp_file(f"{inner}/{name}", target)
                system.rm_file(f"{inner}/{name}")
    return done


def check(campaign: str, inbox: str, outbox: str) -> None:
    """What is wrong with the campaign or the folders is not the fault of a file, and must not set one aside."""
    ledger.check(campaign)
    if not storage.exists(inbox):
        hint = "" if storage.is_local(inbox) else "; on an object store, make it by putting in a file such as .keep"
        raise InputError(f"{inbox}: no such folder{hint}")
    if inbox in (outbox, storage.absolute(campaign)):
        raise InputError(f"{inbox}: the inbox must be a folder of its own, apart from the campaign and the outbox")
    for path in (inbox, outbox):
        folder.refuse_foreign(path, [])


def _order(name: str) -> tuple[Any, ...]:
    """By round, with numbers as numbers; a round's bids before its rewards."""
    match = _NAME.fullmatch(name)
    parts = re.split(r"([0-9]+)", match[2] if match else "")
    return [int(part) if position % 2 else part for position, part in enumerate(parts)], name.lower()


def _apply(campaign: str, path: str, name: str, outbox: str) -> ledger.Hired | ledger.Observed:
    if not (match := _NAME.fullmatch(name)):
        raise InputError(f"{path}: name it bids-ROUND.csv, rewards-ROUND.csv or rewards-ROUND+PART.csv")
    if match[1].lower() == "rewards":
        return ledger.observe(campaign, path, match[2])
    return ledger.hire(campaign, path, match[2], storage.join(outbox, f"offers-{match[2]}.csv"))


def _free(place: str, name: str) -> str:
    paths = (storage.join(place, f"{name}.{copy}" if copy else name) for copy in count())
    return next(path for path in paths if not storage.exists(path))
