"""A run's output folder: publishing it, and opening it again."""

import platform
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import pandas as pd
import pyarrow as pa

from etl import folder, storage
from etl.errors import InputError
from etl.parallel import Processes
from flows import tables
from flows.keys import release
from flows.outputs import LEDGER, MANIFEST, TABLES
from flows.plan import Plan
from flows.study import Study

POSITIONS = tables.schema(dataset=tables.TEXT, lon=tables.REAL, lat=tables.REAL, ability=tables.REAL)
_MOST_POSITIONS = 20_000
_PACKAGES = ("numpy", "numba", "pyarrow", "pandas", "scipy", "dask", "distributed", "prefect")


@dataclass(frozen=True)
class Results:
    """All that the report is built from."""

    manifest: dict[str, Any]
    runs: pd.DataFrame
    cells: pd.DataFrame
    positions: pd.DataFrame
    incentives: dict[str, Any]  # by experiment: the audit of one mechanism


def provenance(study: Study, plan: Plan, warnings: list[str]) -> dict[str, Any]:
    """What was run, on what, and with what."""
    datasets = {design.experiment.dataset: design.dataset for design in plan.designs.values()}
    return {
        "format_version": tables.FORMAT_VERSION,
        "study": study.resolved(),
        "experiments": {name: {"contexts": d.contexts, "workers": d.sizes} for name, d in plan.designs.items()},
        "datasets": {
            name: {"source": d.source, "inputs": d.inputs, "quality": d.quality} for name, d in datasets.items()
        },
        "warnings": warnings,
        "versions": {"caci": release(), "python": platform.python_version(), **{p: version(p) for p in _PACKAGES}},
    }


def write_tables(
    out: str, manifest: dict[str, Any], plan: Plan, answers: tables.Answers, processes: Processes
) -> Results:
    """Withdraw the manifest, then write everything but it and the report."""
    runs, cells, parts = tables.results(plan, answers), tables.cells(plan, answers), tables.ledger_parts(plan)
    taxis = {
        design.experiment.dataset: design.dataset.workers
        for design in plan.designs.values()
        if design.dataset.workers and "spot" in (design.dataset.quality or {})
    }
    positions = pa.concat_tables([POSITIONS.empty_table(), *processes.map(_positions, taxis.items(), label="Mapping")])
    incentives = {
        name: {"mechanism": mechanism, **answers[plan.audit_of(name, mechanism)]}
        for name, design in plan.designs.items()
        if (mechanism := design.experiment.incentives)
    }
    results = Results(manifest, runs.to_pandas(), cells.to_pandas(), positions.to_pandas(), incentives)
    folder.release(out, [MANIFEST, LEDGER])
    folder.claim(out, [*TABLES, *([LEDGER] if parts else [])])
    for name, table in {"results": runs, "cells": cells, "positions": positions}.items():
        storage.write_parquet(storage.join(out, f"{name}.parquet"), table)
    tables.write_csv(storage.join(out, "results.csv"), runs)
    summary = pa.Table.from_pandas(tables.summarise(results.runs))
    tables.write_csv(storage.join(out, "summary.csv"), summary)
    storage.write_json(storage.join(out, "incentives.json"), incentives)
    if parts:
        processes.map(tables.write_ledger, [(storage.join(out, LEDGER), parts)], label="Writing the ledger")
    return results


def publish(out: str, manifest: dict[str, Any]) -> None:
    """The manifest comes last: a folder that has one is complete."""
    folder.claim(out, [MANIFEST])
    storage.write_json(storage.join(out, MANIFEST), manifest)


def _positions(job: tuple[str, str]) -> Any:
    name, path = job
    workers = storage.read_parquet(path, ["lon", "lat", "ability"]).to_pandas()
    return tables.from_frame(workers[:: -(-len(workers) // _MOST_POSITIONS)].assign(dataset=name), POSITIONS)


def open_results(out: str) -> Results:
    path = storage.join(out, MANIFEST)
    try:
        manifest = storage.read_json(path)
        if (theirs := manifest["format_version"]) != tables.FORMAT_VERSION:
            raise InputError(f"{path}: has format {theirs}, and this caci reads {tables.FORMAT_VERSION}; upgrade caci")
        frames = []
        for name, layout in {"results": tables.RESULTS, "cells": tables.CELLS, "positions": POSITIONS}.items():
            path = storage.join(out, f"{name}.parquet")
            frames.append(storage.read_parquet(path).select(layout.names).to_pandas())
        path = storage.join(out, "incentives.json")
        return Results(manifest, frames[0], frames[1], frames[2], storage.read_json(path))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: is missing or damaged ({error}); `caci run` again restores it") from None
