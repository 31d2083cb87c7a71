"""The result tables: their schemas, and how they are made from the partitions' answers."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import stdtrit

from etl import storage
from flows.csv_text import to_csv
from flows.partitions import HIRES, ledger_path
from flows.plan import Plan, Question

FORMAT_VERSION = 1


def schema(**types: Any) -> Any:
    return pa.schema(types, metadata={"caci_format_version": str(FORMAT_VERSION)})


TEXT, REAL, WHOLE = pa.string(), pa.float64(), pa.int64()
_WHAT = {"experiment": TEXT, "setting": TEXT, "dataset": TEXT, "source": TEXT, "mechanism": TEXT, "budget": REAL}
_SIZES = {"workers": WHOLE, "k": WHOLE, "dims": WHOLE}
_MONEY = dict.fromkeys(["reward", "expected_reward", "regret", "spent", "explore_spent"], REAL)
RESULTS = schema(
    **_WHAT, **_SIZES, repeat=WHOLE, **_MONEY, slots=WHOLE, granularity=WHOLE, grid_regret=REAL, replays=WHOLE
)
LEDGER = schema(
    experiment=TEXT, mechanism=TEXT, budget=REAL, workers=WHOLE, repeat=WHOLE, **{f.name: f.type for f in HIRES}
)
CELLS = schema(experiment=TEXT, granularity=WHOLE, cell=WHOLE, observations=REAL, learned=REAL, true=REAL)

Answers = dict[Question, Any]


def _listed(plan: Plan) -> list[Question]:
    return [
        plan.run_of(name, size, repeat, mechanism, budget)
        for name, design in plan.designs.items()
        for mechanism in design.experiment.mechanisms
        for budget in sorted(design.experiment.budgets)
        for size in design.sizes
        for repeat in range(plan.repeats)
    ]


def results(plan: Plan, answers: Answers) -> Any:
    rows = []
    for question in _listed(plan):
        name, size, repeat, _, mechanism, (budget,) = question
        design, outcome = plan.designs[name], answers[question]
        baseline = answers[plan.run_of(name, size, repeat, "baseline", budget)]["expected_reward"]
        row = {"experiment": name, "setting": design.experiment.setting, "dataset": design.experiment.dataset}
        row |= {"source": design.dataset.source, "mechanism": mechanism}
        sizes = {"budget": budget, "workers": size, "k": design.experiment.k, "dims": len(design.contexts)}
        regrets = {"regret": baseline - outcome["expected_reward"]}
        if mechanism == "caci":
            cells = answers[plan.run_of(name, size, repeat, "cell-baseline", budget)]
            regrets["grid_regret"] = baseline - cells["expected_reward"]
        rows.append({**row, **sizes, "repeat": repeat, **outcome, **regrets})
    return pa.Table.from_pylist(rows, RESULTS)


def cells(plan: Plan, answers: Answers) -> Any:
    found = {name: answers[question] for name in plan.designs if (question := plan.cells_of(name))}
    frames = [pd.DataFrame({"experiment": name, **columns}) for name, columns in found.items()]
    return pa.concat_tables([CELLS.empty_table(), *(from_frame(frame, CELLS) for frame in frames)])


def from_frame(frame: pd.DataFrame, layout: Any) -> Any:
    return pa.Table.from_pandas(frame, layout, preserve_index=False).replace_schema_metadata(layout.metadata)


def half_width(deviation: Any, count: Any) -> Any:
    """Of the 95% Student interval of a mean; NaN for a single value."""
    return stdtrit(count - 1, 0.975) * deviation / np.sqrt(count)


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """A row per experiment, mechanism, budget and size, with means over the repeats and their 95% intervals."""
    groups = runs.groupby([*_WHAT, *_SIZES], sort=False)
    summary = groups.size().to_frame("repeats")
    for name in [*_MONEY, "slots", "grid_regret"]:
        summary[f"{name}_mean"] = groups[name].mean()
        summary[f"{name}_ci95"] = half_width(groups[name].std(), summary["repeats"])
    baseline = summary["expected_reward_mean"] + summary["regret_mean"]
    summary["share_of_baseline"] = summary["expected_reward_mean"] / baseline.where(baseline > 0)
    return summary.reset_index()


def write_csv(path: str, table: Any) -> None:
    rows = zip(*(column.to_pylist() for column in table.columns), strict=True)
    storage.write_bytes(path, to_csv(table.column_names, rows))


def ledger_parts(plan: Plan) -> list[tuple[str, tuple[Any, ...]]]:
    """Each run's stored hires, with the values of the columns that say which run it was."""
    return [
        (
            ledger_path(plan.shelves[q.experiment], plan.key(q)),
            (q.experiment, q.mechanism, *q.budgets, q.size, q.repeat),
        )
        for q in _listed(plan)
        if q.kind == "ledger"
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


def idle_warnings(plan: Plan, answers: Answers) -> list[str]:
    idle: dict[tuple[str, float], dict[str, None]] = {}
    for question in _listed(plan):
        if answers[question]["slots"] == 0:
            idle.setdefault((question.experiment, question.budgets[0]), {})[question.mechanism] = None
    return [
        f"{name}: a budget of {budget:g} is too small for one slot of {', '.join(mechanisms)}; those rows are zeros"
        for (name, budget), mechanisms in idle.items()
    ]


def findings(plan: Plan, audits: Answers) -> pd.DataFrame:
    rows = [
        {
            "experiment": question.experiment,
            "setting": plan.designs[question.experiment].experiment.setting,
            "source": plan.designs[question.experiment].dataset.source,
            "mechanism": question.mechanism,
            "repeat": question.repeat,
            **finding,
        }
        for question, audit in audits.items()
        for finding in audit["findings"]
    ]
    return pd.DataFrame(rows).astype({"value": float, "limit": float})
