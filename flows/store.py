"""Finished work, a file per partition. Each answer in a file is keyed by everything that it depends on."""

import json
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from etl import folder, storage
from flows.keys import digest

FORMAT_VERSION = 1
_READERS = 16  # an object store answers each request slowly, but many at once


def shelf(home: str, key: str) -> str:
    """The folder for the partitions of one experiment on one dataset."""
    return folder.private(home, "partitions", key)


def write(place: str, answers: dict[str, Any]) -> None:
    content = {"format_version": FORMAT_VERSION, "checksum": digest(answers), "answers": answers}
    storage.write_bytes(storage.join(place, f"{digest(sorted(answers))}.json"), json.dumps(content).encode())


def read(place: str) -> tuple[dict[str, Any], int]:
    """All sound answers on a shelf, and the number of damaged files, which are deleted."""
    names = storage.names(place)
    for name in names:
        if name.startswith(storage.UNFINISHED):
            storage.remove(storage.join(place, name))
    paths = [storage.join(place, name) for name in names if name.endswith(".json")]
    with ThreadPoolExecutor(1 if storage.is_local(place) else _READERS) as pool:
        found = list(pool.map(_read_file, paths))
    return {key: answer for answers in found for key, answer in (answers or {}).items()}, found.count(None)


def _read_file(path: str) -> dict[str, Any] | None:
    try:
        content = storage.read_json(path)
        if content["format_version"] != FORMAT_VERSION:
            return {}  # another release's, and left for it
        if content["checksum"] == digest(content["answers"]):
            return dict(content["answers"])
    except (ValueError, KeyError, TypeError):
        pass
    storage.remove(path)
    return None


def keep_only(home: str, shelves: Iterable[str]) -> None:
    for place in {shelf(home, key) for key in storage.names(folder.private(home, "partitions"))} - set(shelves):
        storage.remove(place)
