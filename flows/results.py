"""A run's output folder: its file names and schemas, and how it is opened and summarised. The report's only input."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import stdtrit

from etl.errors import InputError
from etl.files import storage

FORMAT_VERSION = 1

MANIFEST = "manifest.json"
LEDGER_FILE = "ledger.parquet"
TABLE_FILES = ("results.parquet", "results.csv", "summary.csv", "cells.parquet", "positions.parquet", "incentives.json")
REPORT_FILES = ("report.html", "summary.tex")
RUN_FILES = (*TABLE_FILES, *REPORT_FILES, MANIFEST)
AUDIT_FILES = ("audit.csv", "audit.html", "audit.json")
LATEST = "latest"  # among dated folders, it points at the newest complete one


def _schema(**types: Any) -> Any:
    return pa.schema(types, metadata={"caci_format_version": str(FORMAT_VERSION)})


TEXT, REAL, WHOLE = pa.string(), pa.float64(), pa.int64()
_WHAT = {"experiment": TEXT, "setting": TEXT, "dataset": TEXT, "source": TEXT, "mechanism": TEXT, "budget": REAL}
_SIZES = {"workers": WHOLE, "k": WHOLE, "dims": WHOLE}
_MONEY = dict.fromkeys(["reward", "expected_reward", "regret", "spent", "explore_spent"], REAL)
RESULTS = _schema(
    **_WHAT, **_SIZES, repeat=WHOLE, **_MONEY, slots=WHOLE, granularity=WHOLE, grid_regret=REAL, replays=WHOLE
)
LEDGER = _schema(
    experiment=TEXT,
    mechanism=TEXT,
    budget=REAL,
    workers=WHOLE,
    repeat=WHOLE,
    slot=WHOLE,
    phase=TEXT,
    worker_id=TEXT,
    bid=REAL,
    cost=REAL,
    payment=REAL,
    reward=REAL,
)
CELLS = _schema(experiment=TEXT, granularity=WHOLE, cell=WHOLE, observations=REAL, learned=REAL, true=REAL)
POSITIONS = _schema(dataset=TEXT, lon=REAL, lat=REAL, ability=REAL)


@dataclass(frozen=True)
class Results:
    """All that the report is built from."""

    manifest: dict[str, Any]
    runs: pd.DataFrame
    cells: pd.DataFrame
    positions: pd.DataFrame
    incentives: dict[str, Any]  # by experiment: the audit of one mechanism


def open_results(out: str) -> Results:
    path = storage.join(out, MANIFEST)
    try:
        manifest = storage.read_json(path)
        if (theirs := manifest["format_version"]) != FORMAT_VERSION:
            raise InputError(f"{path}: has format {theirs}, and this caci reads {FORMAT_VERSION}; upgrade caci")
        frames = []
        for name, layout in {"results": RESULTS, "cells": CELLS, "positions": POSITIONS}.items():
            path = storage.join(out, f"{name}.parquet")
            frames.append(storage.read_parquet(path).select(layout.names).to_pandas())
        path = storage.join(out, "incentives.json")
        return Results(manifest, frames[0], frames[1], frames[2], storage.read_json(path))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: is missing or damaged ({error}); `caci run` again restores it") from None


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
