"""Choose the figures of the report and of the audit, and fill their templates."""

from collections import Counter
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from etl.files import folder, storage
from etl.ingest.dropped import UNPARSABLE
from etl.kinds import KINDS
from etl.parallel import Processes
from flows.report import latex, standings
from flows.report.drawing import Drawing, draw_all, stem
from flows.report.style import Look, looks
from flows.results import REPORT_FILES, Results, half_width, summarise


def write_report(out: str, results: Results, processes: Processes, *, draw: bool = True) -> None:
    """Without `draw`, the page has no figures, and earlier ones are deleted."""
    runs, manifest = results.runs, results.manifest
    palette = looks([*runs["mechanism"], *(audit["mechanism"] for audit in results.incentives.values())])
    by_experiment = {str(name): rows for name, rows in runs.groupby("experiment", sort=False)}
    figures = {name: _experiment_figures(name, rows, results, palette) for name, rows in by_experiment.items()}
    maps = {str(name): _map(str(name), rows, manifest) for name, rows in results.positions.groupby("dataset")}
    folder.claim(out, REPORT_FILES)
    drawings = [*(drawing for some in figures.values() for drawing in some), *maps.values()]
    images = draw_all(out, "figures", drawings if draw else [], processes)
    winners, shown = standings.winners(runs), standings.shown(standings.standings(runs))
    page = _render(
        "report.html",
        manifest,
        winners=winners,
        leaders=Counter(winner.mechanism for winner in winners).most_common(),
        shown=shown,
        caption=standings.CAPTION,
        figures=figures,
        maps=maps,
        images=images,
        kinds=KINDS,
        unparsable=UNPARSABLE,
        replays={name: int(rows["replays"].max()) for name, rows in by_experiment.items()},
    )
    storage.write_bytes(storage.join(out, "report.html"), page)
    storage.write_bytes(storage.join(out, "summary.tex"), latex.table(shown, standings.CAPTION).encode())


def write_audit(
    out: str,
    provenance: dict[str, Any],
    findings: pd.DataFrame,
    audits: dict[tuple[str, str], Any],
    processes: Processes,
    *,
    draw: bool = True,
) -> None:
    """`audits` holds the first repeat's, by experiment and mechanism."""
    palette, sources = looks(findings["mechanism"]), dict(zip(findings["experiment"], findings["source"], strict=True))
    figures = {
        (name, mechanism): _incentives(name, sources[name], mechanism, audit, palette)
        for (name, mechanism), audit in audits.items()
        if audit["curves"]
    }
    page = _render(
        "audit.html",
        provenance,
        findings=findings,
        broken=findings[findings["verdict"] == "broken"],
        verdicts=standings.verdicts(findings),
        figures=figures,
        images=draw_all(out, "audit-figures", list(figures.values()) if draw else [], processes),
    )
    storage.write_bytes(storage.join(out, "audit.html"), page)


def _render(template: str, manifest: dict[str, Any], **values: Any) -> bytes:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["amount"] = standings.amount
    return environment.get_template(template).render(manifest=manifest, **values).encode(errors="replace")


def _experiment_figures(name: str, runs: pd.DataFrame, results: Results, palette: dict[str, Look]) -> list[Drawing]:
    source, largest = runs["source"].iloc[0], {column: runs[column].max() for column in ("budget", "workers")}
    drawings = []
    for along in [column for column in largest if runs[column].nunique() > 1] or ["budget"]:
        fixed = "workers" if along == "budget" else "budget"
        rows = runs[runs[fixed] == largest[fixed]]
        size = standings.amount(largest[fixed])
        title = f"{name} ({source} data): " + (f"{size} workers" if fixed == "workers" else f"budget {size}")
        caption = f"Expected reward and regret against {along}, with 95% intervals."
        drawings.append(Drawing(stem(name, along), title, caption, "sweep", (summarise(rows), along, palette)))
        if len(caci := rows[rows["mechanism"] == "caci"]):
            caption = (
                "Regret of caci in two parts. Grid: what knowing only the true cell means loses against the baseline. "
                "Learning: what caci loses against that."
            )
            drawings.append(
                Drawing(stem(name, f"{along}-split"), title, caption, "regret_split", (_split(caci, along), along), 2.6)
            )
    if len(cells := results.cells[results.cells["experiment"] == name]):
        title = f"{name} ({source} data): caci, budget {standings.amount(largest['budget'])}, first repeat"
        caption = "The cell means that caci learned beside the true ones. Larger squares were observed more."
        contexts = results.manifest["experiments"][name]["contexts"]
        drawings.append(Drawing(stem(name, "cells"), title, caption, "cell_means", (cells, contexts), 3.0))
    if (audit := results.incentives.get(name)) and audit["curves"]:
        drawings.append(_incentives(name, source, audit["mechanism"], audit, palette))
    return drawings


def _split(caci: pd.DataFrame, along: str) -> pd.DataFrame:
    parts = pd.DataFrame({"grid": caci["grid_regret"], "learning": caci["regret"] - caci["grid_regret"]}).groupby(
        caci[along]
    )
    return (
        parts.mean().add_suffix("_mean").join(half_width(parts.std(), parts.count()).add_suffix("_ci95")).reset_index()
    )


def _incentives(name: str, source: str, mechanism: str, audit: dict[str, Any], palette: dict[str, Look]) -> Drawing:
    caption = (
        "Left: utility against bid, all other bids unchanged. Right: payment against cost for a sample of the hires."
    )
    title = f"{name} ({source} data): {mechanism}"
    return Drawing(stem(name, mechanism, "incentives"), title, caption, "incentives", (audit, palette[mechanism]))


def _map(name: str, positions: pd.DataFrame, manifest: dict[str, Any]) -> Drawing:
    dataset = manifest["datasets"][name]
    caption = "Where the workers are, and the task spot."
    title = f"{name} ({dataset['source']} data): the window from {dataset['quality']['window_start']}"
    return Drawing(stem(name, "map"), title, caption, "taxi_map", (positions, dataset["quality"]["spot"]), 4.6)
