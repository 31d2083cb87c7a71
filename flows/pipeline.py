"""The stages of each job, in order. The same code runs with and without Prefect; the caller holds the folder's lock."""

import os
import uuid
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Any, Literal

import pandas as pd
import pyarrow as pa

from etl import folder, prepare, storage
from etl.options import TaxiOptions, YelpOptions
from etl.parallel import Processes
from flows import cluster, datasets, outputs, results, store, tables
from flows.design import Checked, design
from flows.plan import Plan, answer
from flows.report import pages, standings
from flows.runtime import Runtime


def prepare_dataset(
    kind: Literal["taxi", "yelp"], paths: Sequence[str], options: TaxiOptions | YelpOptions, out: str, runtime: Runtime
) -> prepare.Prepared:
    def work(processes: Processes) -> prepare.Prepared:
        return prepare.prepare(kind, paths, options, cache=runtime.cache, processes=processes, out=out)

    _check_cluster(paths, out, runtime)
    prepared = runtime.stage(f"prepare {kind}", work)
    datasets.tell(prepared, runtime.listener)
    return prepared


def run_study(checked: Checked, out: str, runtime: Runtime) -> pd.DataFrame:
    """Returns the standings."""
    plan, warnings = _plan(checked, out, runtime)
    return _run(checked, plan, warnings, out, runtime)


def run_dated(checked: Checked, home: str, runtime: Runtime) -> str:
    """Run into a new dated folder under `home`, reusing what earlier ones computed, and point `latest` at it."""
    name = stamp = datetime.now(UTC).strftime("%Y-%m-%dT%H%M%SZ")
    while storage.exists(storage.join(home, name)):
        name = f"{stamp}-{uuid.uuid4().hex[:4]}"
    plan, warnings = _plan(checked, home, runtime)
    _run(checked, plan, warnings, storage.join(home, name), runtime)
    _point_latest(home, name)
    store.keep_only(home, plan.shelves.values())
    return storage.join(home, name)


def audit_study(checked: Checked, out: str, runtime: Runtime) -> pd.DataFrame:
    """Returns the findings."""
    plan, warnings = _plan(checked, out, runtime)
    questions = [
        plan.audit_of(name, mechanism, repeat)
        for name, experiment in plan.designs.items()
        for mechanism in experiment.experiment.mechanisms
        for repeat in range(plan.repeats)
    ]
    audits = runtime.stage("audit", partial(answer, plan, questions, runtime.listener))
    findings = tables.findings(plan, audits)
    for row in findings[findings["verdict"] == "unchecked"].drop_duplicates(["experiment", "mechanism"]).itertuples():
        warnings.append(f"{row.experiment!s}: {row.mechanism!s} held no auction at any budget, so none was checked")
        runtime.listener.warn(warnings[-1])
    provenance = results.provenance(checked.study, plan, warnings)

    def collect(processes: Processes) -> None:
        folder.release(out, ["audit.json"])
        folder.claim(out, outputs.AUDIT)
        tables.write_csv(storage.join(out, "audit.csv"), pa.Table.from_pandas(findings))
        first = {(q.experiment, q.mechanism): audit for q, audit in audits.items() if q.repeat == 0}
        pages.write_audit(out, provenance, findings, first, processes)
        storage.write_json(storage.join(out, "audit.json"), provenance)

    runtime.stage("collect", collect)
    runtime.tracker.table("caci-audit", "Checks by verdict", _records(standings.verdicts(findings)))
    return findings


def _check_cluster(inputs: Sequence[str], out: str, runtime: Runtime) -> None:
    if runtime.foreign:
        runtime.stage("check cluster", lambda processes: cluster.check(processes, inputs, [out, runtime.cache]))


def _plan(checked: Checked, home: str, runtime: Runtime) -> tuple[Plan, list[str]]:
    study, ready, warnings = checked.study, dict(checked.ready), list[str]()
    _check_cluster(checked.inputs, home, runtime)
    for name in [name for name in study.datasets if name not in ready]:
        work = partial(datasets.make_ready, study, name, runtime.cache, runtime.listener)
        ready[name] = runtime.stage(f"prepare {study.datasets[name].kind}", work)
    designs = {e.name: design(study, e, ready[e.dataset], warnings.append) for e in study.experiments}
    for warning in warnings:
        runtime.listener.warn(warning)
    return Plan(designs, checked.plugins, study.repeats, home), warnings


def _run(checked: Checked, plan: Plan, warnings: list[str], out: str, runtime: Runtime) -> pd.DataFrame:
    answers = runtime.stage("simulate", partial(answer, plan, plan.study_questions(), runtime.listener))
    idle = tables.idle_warnings(plan, answers)
    for warning in idle:
        runtime.listener.warn(warning)
    manifest = results.provenance(checked.study, plan, warnings + idle)
    stored = runtime.stage("collect", partial(results.write_tables, out, manifest, plan, answers))
    runtime.stage("report", partial(pages.write_report, out, stored))
    results.publish(out, manifest)
    table = standings.standings(stored.runs)
    runtime.tracker.table("caci-summary", standings.CAPTION, _records(standings.shown(table)))
    return table


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return [{str(name): value for name, value in row.items()} for row in frame.to_dict("records")]


def _point_latest(home: str, name: str) -> None:
    """A symbolic link where there are any; on an object store, a file that holds the folder's name."""
    folder.claim(home, [outputs.LATEST])
    latest = storage.join(home, outputs.LATEST)
    if storage.is_local(home) and os.name == "posix":
        link = storage.join(home, storage.UNFINISHED + outputs.LATEST)
        os.symlink(name, link)
        os.replace(link, latest)
    else:
        storage.write_bytes(latest, f"{name}\n".encode())
