"""Who earned most in each experiment, and whether the lead is more than noise."""

import math
from dataclasses import dataclass

import pandas as pd

from flows.results import half_width, summarise

CAPTION = "Means over the repeats at each experiment's largest budget and size, ± half the 95% interval"
INFORMED = ("baseline", "cell-baseline")


def _largest(runs: pd.DataFrame) -> pd.DataFrame:
    for column in ("budget", "workers"):
        runs = runs[runs[column] == runs.groupby("experiment")[column].transform("max")]
    return runs


def standings(runs: pd.DataFrame) -> pd.DataFrame:
    """The summary's rows at each experiment's largest budget and size."""
    return summarise(_largest(runs))


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 or value == round(value) else f"{value:.3g}"


def share(value: float) -> str:
    return "n/a" if math.isnan(value) else f"{value:.1%}"


def _interval(mean: float, half: float) -> str:
    return amount(mean) if math.isnan(half) else f"{amount(mean)} ± {amount(half)}"


def shown(table: pd.DataFrame) -> pd.DataFrame:
    """Standings as text, the same in the terminal, the report, LaTeX and Prefect."""
    columns = {
        "experiment": table["experiment"],
        "source": table["source"],
        "budget": table["budget"].map(amount),
        "workers": table["workers"].map(amount),
        "mechanism": table["mechanism"],
        "expected reward": list(map(_interval, table["expected_reward_mean"], table["expected_reward_ci95"])),
        "of baseline": table["share_of_baseline"].map(share),
        "regret": list(map(_interval, table["regret_mean"], table["regret_ci95"])),
    }
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class Winner:
    experiment: str
    source: str
    mechanism: str
    share: str  # of the baseline
    runner_up: str | None
    lead: str
    clear: bool | None  # whether the paired lead's 95% interval leaves out 0; None if that cannot be told


def winners(runs: pd.DataFrame) -> list[Winner]:
    """The best mechanism of each experiment. The baselines compete only where nothing else ran."""
    found = []
    for name, rows in _largest(runs).groupby("experiment", sort=False):
        learners = rows[~rows["mechanism"].isin(INFORMED)]
        earned = (rows if learners.empty else learners).pivot(
            index="repeat", columns="mechanism", values="expected_reward"
        )
        best, *rest = earned.mean().sort_values(ascending=False, kind="stable").index
        baseline = (rows["expected_reward"] + rows["regret"]).mean()
        lead, clear = "", None
        if rest:
            gaps = earned[best] - earned[rest[0]]
            half = half_width(gaps.std(), len(gaps))
            lead, clear = _interval(gaps.mean(), half), None if math.isnan(half) else bool(gaps.mean() > half)
        of_baseline = share(earned[best].mean() / baseline if baseline else math.nan)
        found.append(
            Winner(str(name), rows["source"].iloc[0], best, of_baseline, rest[0] if rest else None, lead, clear)
        )
    return found


def verdicts(findings: pd.DataFrame) -> pd.DataFrame:
    """A row per experiment and mechanism: how its checks came out, and what lying over a whole run gained."""
    rows = []
    for (experiment, source, mechanism), own in findings.groupby(["experiment", "source", "mechanism"], sort=False):
        gains = own.loc[own["check"] == "truthful over the run", "value"]
        rows.append(
            {
                "experiment": experiment,
                "source": source,
                "mechanism": mechanism,
                "held": str((own["verdict"] == "holds").sum()),
                "broken": ", ".join(own.loc[own["verdict"] == "broken", "check"].unique()) or "none",
                "gain by lying all run": amount(round(gains.max(), 6)) if len(gains) else "n/a",
            }
        )
    return pd.DataFrame(rows)
