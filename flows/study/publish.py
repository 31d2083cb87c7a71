"""Write a run's tables and its manifest into the output folder."""

import platform
from importlib.metadata import version
from typing import Any

import pyarrow as pa

from etl.files import folder, storage
from etl.parallel import Processes
from flows.results import FORMAT_VERSION, LEDGER_FILE, MANIFEST, POSITIONS, TABLE_FILES, Results, summarise
from flows.runtime.release import release
from flows.study import collect
from flows.study.file import Study
from flows.study.plan import Outputs, Plan

_MOST_POSITIONS = 20_000
_PACKAGES = ("numpy", "numba", "pyarrow", "pandas", "scipy", "dask", "distributed", "prefect")


def provenance(study: Study, plan: Plan, warnings: list[str]) -> dict[str, Any]:
    """What was run, on what, and with what."""
    datasets = {resolved.experiment.dataset: resolved.dataset for resolved in plan.experiments.values()}
    return {
        "format_version": FORMAT_VERSION,
        "study": study.resolved(),
        "experiments": {name: {"contexts": d.contexts, "workers": d.sizes} for name, d in plan.experiments.items()},
        "datasets": {
            name: {"source": d.source, "inputs": d.inputs, "quality": d.quality, "scales": d.scales}
            for name, d in datasets.items()
        },
        "warnings": warnings,
        "versions": {"caci": release(), "python": platform.python_version(), **{p: version(p) for p in _PACKAGES}},
    }


def write_tables(out: str, manifest: dict[str, Any], plan: Plan, outputs: Outputs, processes: Processes) -> Results:
    """Delete the old manifest, then write all outputs except the manifest and the report."""
    runs, cells, parts = collect.results(plan, outputs), collect.cells(plan, outputs), collect.ledger_parts(plan)
    mapped = {
        resolved.experiment.dataset: resolved.dataset.workers
        for resolved in plan.experiments.values()
        if resolved.dataset.workers and "spot" in (resolved.dataset.quality or {})
    }
    positions = pa.concat_tables([POSITIONS.empty_table(), *processes.map(_positions, mapped.items(), label="Mapping")])
    incentives = {
        name: {"mechanism": mechanism, **outputs[plan.audit_request(name, mechanism)]}
        for name, resolved in plan.experiments.items()
        if (mechanism := resolved.experiment.incentives)
    }
    results = Results(manifest, runs.to_pandas(), cells.to_pandas(), positions.to_pandas(), incentives)
    folder.release(out, [MANIFEST, LEDGER_FILE])
    folder.claim(out, [*TABLE_FILES, *([LEDGER_FILE] if parts else [])])
    for name, table in {"results": runs, "cells": cells, "positions": positions}.items():
        storage.write_parquet(storage.join(out, f"{name}.parquet"), table)
    collect.write_csv(storage.join(out, "results.csv"), runs)
    summary = pa.Table.from_pandas(summarise(results.runs))
    collect.write_csv(storage.join(out, "summary.csv"), summary)
    storage.write_json(storage.join(out, "incentives.json"), incentives)
    if parts:
        processes.map(collect.write_ledger, [(storage.join(out, LEDGER_FILE), parts)], label="Writing the ledger")
    return results


def write_manifest(out: str, manifest: dict[str, Any]) -> None:
    """The manifest comes last: a folder that has one is complete."""
    folder.claim(out, [MANIFEST])
    storage.write_json(storage.join(out, MANIFEST), manifest)


def _positions(job: tuple[str, str]) -> Any:
    """A sample of the positions in a dataset's worker table, for its map."""
    name, path = job
    workers = storage.read_parquet(path, ["lon", "lat", "ability"]).to_pandas()
    return collect.from_frame(workers[:: -(-len(workers) // _MOST_POSITIONS)].assign(dataset=name), POSITIONS)
