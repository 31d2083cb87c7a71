"""Make a study's datasets ready: check them quickly, then prepare or reuse them."""

import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

from etl import folder, generate, prepare, storage
from etl.errors import InputError
from etl.parallel import Processes
from etl.workers import content_hash
from flows.crowds import Capacity, Formula, Stored, capacity
from flows.keys import code, digest
from flows.runtime import Listener
from flows.study import Study, Synthetic, Table, Taxi, Yelp
from mechanisms.draws import stream_key
from mechanisms.world import Setting


@dataclass(frozen=True)
class Ready:
    """A dataset that worlds can be drawn from."""

    source: Literal["real", "generated", "synthetic"]
    origins: dict[Setting, Formula | Stored]
    capacities: dict[Setting, Capacity] = field(default_factory=dict)  # none for a synthetic crowd
    inputs: dict[str, str] = field(default_factory=dict)  # path to content hash
    quality: dict[str, Any] | None = None
    workers: str | None = None  # the path of a dump's prepared worker table


def check(study: Study, name: str) -> Ready | None:
    """Fail on what a quick look shows. Returns the dataset if it needs no preparing."""
    dataset = study.datasets[name]
    if isinstance(dataset, Synthetic):
        formula = Formula(dataset.field, dataset.dims, stream_key(study.seed, name, "field"))
        return Ready("synthetic", {"offline": formula, "online": formula})
    try:
        if isinstance(dataset, Table):
            table = Stored(dataset.path, content_hash(dataset.path), users_own=True)
            offer = capacity(table)
            both: list[Setting] = ["offline", "online"]
            source = _source_of(dataset.path)
            return Ready(source, dict.fromkeys(both, table), dict.fromkeys(both, offer), {table.path: table.key})
    except OSError as error:
        raise InputError(f"{study.places.dataset(name, 'path')}: {dataset.path}: {error.strerror or error}") from None
    if dataset.path:
        prepare.check(dataset.kind, dataset.path, dataset.options)
    return None


def _source_of(table: str) -> Literal["real", "generated"]:
    """A table that `prepare` made from a generated dump stays labelled as generated."""
    home, _, name = table.rpartition("/")
    with suppress(OSError, ValueError, KeyError, TypeError):
        if name in prepare.OUTPUTS and storage.read_json(storage.join(home, "quality.json"))["source"] == "generated":
            return "generated"
    return "real"


def make_ready(study: Study, name: str, cache: str, listener: Listener, processes: Processes) -> Ready:
    dataset = study.datasets[name]
    assert isinstance(dataset, Taxi | Yelp)
    settings = {experiment.setting for experiment in study.experiments if experiment.dataset == name}
    paths = dataset.path or [_stand_in(dataset, cache, listener, processes)]
    trace = dataset.kind == "taxi" and "online" in settings
    prepared = prepare.prepare(dataset.kind, paths, dataset.options, cache=cache, processes=processes, trace=trace)
    tell(prepared, listener, f"{name}: ")
    tables = {
        setting: Stored(prepared.trace, f"{prepared.key}-trace", users_own=False)
        if prepared.trace and setting == "online"
        else Stored(prepared.workers, prepared.key, users_own=False)
        for setting in sorted(settings)
    }
    offers = processes.map(capacity, tables.values(), label=f"Loading {name}")
    inputs = prepared.inputs if dataset.path else {}
    capacities = dict(zip(tables, offers, strict=True))
    return Ready(prepared.source, dict(tables), capacities, inputs, prepared.quality, prepared.workers)


def tell(prepared: prepare.Prepared, listener: Listener, prefix: str = "") -> None:
    for note in prepared.notes:
        listener.note(prefix + note)
    for warning in prepared.warnings:
        listener.warn(prefix + warning)


def _stand_in(dataset: Taxi | Yelp, cache: str, listener: Listener, processes: Processes) -> str:
    """The folder of a generated dump, which is written once and kept in the cache."""
    recipe = generate.STAND_INS[dataset.stand_in or "demo", dataset.kind]
    home = storage.join(cache, "stand-ins", f"{dataset.kind}-{digest(recipe, code('etl/generate/*.py'))[:12]}")
    complete = folder.private(home, "complete")
    listener.note(f"Using a generated {dataset.kind} dump; pass --{dataset.kind} PATH to use a real one.")
    while not storage.exists(complete):
        try:
            with folder.locked(home):
                generate.generate(dataset.kind, home, processes=processes, **recipe)
                storage.write_bytes(complete, b"")
        except folder.BusyError:  # another command is writing the same dump
            time.sleep(1)
    return home
