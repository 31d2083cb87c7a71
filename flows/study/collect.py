"""Make the result tables from the outputs of the runs."""

from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from etl.files import storage
from etl.files.safe_csv import to_csv
from flows.results import CELLS, LEDGER, RESULTS
from flows.study.partitions import ledger_path
from flows.study.plan import Outputs, Plan, RunRequest


def _listed(plan: Plan) -> list[RunRequest]:
    """The runs that the study lists, in the order of the results' rows."""
    return [
        plan.run_request(name, size, repeat, mechanism, budget)
        for name, resolved in plan.experiments.items()
        for mechanism in resolved.experiment.mechanisms
        for budget in sorted(resolved.experiment.budgets)
        for size in resolved.sizes
        for repeat in range(plan.repeats)
    ]


def results(plan: Plan, outputs: Outputs) -> Any:
    rows = []
    for request in _listed(plan):
        name, size, repeat, _, mechanism, (budget,) = request
        resolved, outcome = plan.experiments[name], outputs[request]
        baseline = outputs[plan.run_request(name, size, repeat, "baseline", budget)]["expected_reward"]
        row = {"experiment": name, "setting": resolved.experiment.setting, "dataset": resolved.experiment.dataset}
        row |= {"source": resolved.dataset.source, "mechanism": mechanism}
        sizes = {"budget": budget, "workers": size, "k": resolved.experiment.k, "dims": len(resolved.contexts)}
        regrets = {"regret": baseline - outcome["expected_reward"]}
        if mechanism == "caci":
            cells = outputs[plan.run_request(name, size, repeat, "cell-baseline", budget)]
            regrets["grid_regret"] = baseline - cells["expected_reward"]
        rows.append({**row, **sizes, "repeat": repeat, **outcome, **regrets})
    return pa.Table.from_pylist(rows, RESULTS)


def cells(plan: Plan, outputs: Outputs) -> Any:
    found = {name: outputs[request] for name in plan.experiments if (request := plan.cells_request(name))}
    frames = [pd.DataFrame({"experiment": name, **columns}) for name, columns in found.items()]
    return pa.concat_tables([CELLS.empty_table(), *(from_frame(frame, CELLS) for frame in frames)])


def from_frame(frame: pd.DataFrame, layout: Any) -> Any:
    return pa.Table.from_pandas(frame, layout, preserve_index=False).replace_schema_metadata(layout.metadata)


def write_csv(path: str, table: Any) -> None:
    rows = zip(*(column.to_pylist() for column in table.columns), strict=True)
    storage.write_bytes(path, to_csv(table.column_names, rows))


def ledger_parts(plan: Plan) -> list[tuple[str, tuple[Any, ...]]]:
    """Each run's stored hires, with the values of the columns that say which run it was."""
    return [
        (
            ledger_path(plan.directories[one.experiment], plan.key(one)),
            (one.experiment, one.mechanism, *one.budgets, one.size, one.repeat),
        )
        for one in _listed(plan)
        if one.kind == "ledger"
    ]


def write_ledger(job: tuple[str, list[tuple[str, tuple[Any, ...]]]]) -> None:
    """Join the parts at a path, a batch at a time."""
    path, parts = job
    with storage.writing(path) as stream, pq.ParquetWriter(stream, LEDGER) as writer:
        for part, run in parts:
            with storage.reading(part) as source:
                for hires in pq.ParquetFile(source).iter_batches(2**17):
                    which = [pa.repeat(pa.scalar(value, LEDGER.types[i]), len(hires)) for i, value in enumerate(run)]
                    writer.write_batch(pa.record_batch(which + hires.columns, LEDGER))


def idle_warnings(plan: Plan, outputs: Outputs) -> list[str]:
    idle: dict[tuple[str, float], dict[str, None]] = {}
    for request in _listed(plan):
        if outputs[request]["slots"] == 0:
            idle.setdefault((request.experiment, request.budgets[0]), {})[request.mechanism] = None
    return [
        f"{name}: a budget of {budget:g} is too small for one slot of {', '.join(mechanisms)}; those rows are zeros"
        for (name, budget), mechanisms in idle.items()
    ]


def findings(plan: Plan, audits: Outputs) -> pd.DataFrame:
    rows = [
        {
            "experiment": request.experiment,
            "setting": plan.experiments[request.experiment].experiment.setting,
            "source": plan.experiments[request.experiment].dataset.source,
            "mechanism": request.mechanism,
            "repeat": request.repeat,
            **finding,
        }
        for request, audit in audits.items()
        for finding in audit["findings"]
    ]
    return pd.DataFrame(rows).astype({"value": float, "limit": float})
