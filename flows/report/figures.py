"""Draw the figures. Each function fills a matplotlib Figure from a little data."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from flows.report.style import Look

_AXIS = {"budget": "Budget", "workers": "Workers"}
_GRID, _LEARNING = "#777777", "#0072B2"


def _thousands(axes: Axes, *, x: bool = True) -> None:
    for axis in [axes.yaxis, *([axes.xaxis] if x else [])]:
        axis.set_major_formatter(EngFormatter(sep=""))


def sweep(figure: Figure, summary: pd.DataFrame, along: str, looks: dict[str, Look]) -> None:
    """Reward and regret against budget or pool size, with 95% intervals."""
    panels = figure.subplots(1, 2)
    for axes, (measure, label) in zip(
        panels, [("expected_reward", "Expected reward"), ("regret", "Regret")], strict=True
    ):
        handles = {}
        for position, (mechanism, rows) in enumerate(summary.groupby("mechanism", sort=False)):
            colour, marker, dashes = looks[str(mechanism)]
            mean, half = rows[f"{measure}_mean"], rows[f"{measure}_ci95"].fillna(0)
            look: dict[str, Any] = {"color": colour, "marker": marker, "linestyle": dashes, "markersize": 4.5}
            if len(rows) == 1:  # nothing to draw a line through: the mechanisms stand side by side
                handles[str(mechanism)] = axes.errorbar(position, mean, half, capsize=3, **look | {"markersize": 7})[0]
            else:
                (handles[str(mechanism)],) = axes.plot(rows[along], mean, linewidth=1.3, **look)
                axes.fill_between(rows[along], mean - half, mean + half, color=colour, alpha=0.18, linewidth=0)
        axes.set(xlabel=_AXIS[along], ylabel=label)
        axes.set_ylim(bottom=min(0, axes.get_ylim()[0]))
        _thousands(axes)
        if summary[along].nunique() == 1:
            axes.set(
                xticks=[], xlim=(-0.7, len(handles) - 0.3), xlabel=f"{_AXIS[along]} {summary[along].iloc[0]:,.10g}"
            )
    figure.legend(list(handles.values()), list(handles), loc="outside right center")


def regret_split(figure: Figure, summary: pd.DataFrame, along: str) -> None:
    axes, at = figure.subplots(), summary[along].to_numpy()
    width = 0.4 * (np.diff(at).min() if len(at) > 1 else max(at[0], 1) / 2)
    for side, part, colour, hatch in [(-1, "grid", _GRID, "///"), (1, "learning", _LEARNING, "")]:
        mean, half = summary[f"{part}_mean"], summary[f"{part}_ci95"].fillna(0)
        bars: dict[str, Any] = {"color": colour, "hatch": hatch, "edgecolor": "white", "linewidth": 0}
        axes.bar(
            at + side * width / 2, mean, width, yerr=half, error_kw={"linewidth": 0.8}, label=f"Cost of {part}", **bars
        )
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set(xlabel=_AXIS[along], ylabel="Regret of caci")
    _thousands(axes)
    if len(at) <= 6:
        axes.set_xticks(at)
    figure.legend(loc="outside right center")


def cell_means(figure: Figure, cells: pd.DataFrame, contexts: list[str]) -> None:
    """Learned against true, and for two contexts the two grids side by side."""
    bins = int(cells["granularity"].iloc[0])
    top = max(cells["true"].max(), cells["learned"].fillna(0).max(), 0.01)
    as_grids = len(contexts) == 2 and bins <= 64
    *grids, scatter = figure.subplots(1, 3 if as_grids else 1, squeeze=False)[0]
    for axes, column in zip(grids, ("true", "learned"), strict=False):
        values = np.full(bins * bins, np.nan)
        values[cells["cell"]] = cells[column]
        image = axes.imshow(
            values.reshape(bins, bins).T, origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=top, cmap="cividis"
        )
        axes.set(title=column.capitalize(), xlabel=contexts[0], ylabel=contexts[1])
        axes.grid(False)
    if grids:
        figure.colorbar(image, ax=grids, shrink=0.7)
    seen = cells[cells["observations"] > 0]
    area = 6 + 60 * np.sqrt(seen["observations"] / max(cells["observations"].max(), 1))
    scatter.plot([0, top], [0, top], color="black", linewidth=0.8, linestyle="--")
    scatter.scatter(seen["true"], seen["learned"], s=area, color=_LEARNING, marker="s", alpha=0.55, linewidths=0)
    scatter.set(xlabel="True cell mean", ylabel="Learned cell mean")
    scatter.set_box_aspect(1 if grids else 0.6)


def taxi_map(figure: Figure, positions: pd.DataFrame, spot: list[float]) -> None:
    axes = figure.subplots()
    size = min(30, max(3, 20_000 / len(positions)))
    look: dict[str, Any] = {"s": size, "cmap": "cividis", "vmin": 0, "vmax": 1, "linewidths": 0, "rasterized": True}
    dots = axes.scatter(positions["lon"], positions["lat"], c=positions["ability"], **look)
    axes.plot(spot[1], spot[0], "*", markersize=16, color="#D55E00", markeredgecolor="white", label="Task spot")
    axes.set_aspect(1 / max(math.cos(math.radians(spot[0])), 0.1), adjustable="datalim")
    axes.set(xlabel="Longitude (°)", ylabel="Latitude (°)")
    axes.ticklabel_format(useOffset=False)
    figure.legend(loc="outside lower right")
    figure.colorbar(dots, label="Ability")


def incentives(figure: Figure, audit: dict[str, Any], look: Look) -> None:
    """Utility against bid for a sampled winner and loser, and payment against cost."""
    utility, paid = figure.subplots(1, 2)
    latest = [curve for curve in audit["curves"] if curve["slot"] == audit["curves"][-1]["slot"]]
    for won, colour, dashes in [(True, look.colour, "-"), (False, "#999999", "--")]:
        for curve in [curve for curve in latest if curve["won"] == won][-1:]:
            label = f"A {'winner' if won else 'loser'} (cost {curve['cost']:.2g}, bid {curve['bid']:.2g})"
            utility.plot(curve["bids"], curve["utilities"], color=colour, linestyle=dashes, label=label)
            if curve["critical"] is not None:
                utility.axvline(
                    curve["critical"],
                    color=colour,
                    linestyle=":",
                    label=f"Its critical payment, {curve['critical']:.3g}",
                )
    utility.set(xlabel="Bid", ylabel=f"Utility in slot {latest[0]['slot']:,}")
    utility.legend(fontsize=8)
    costs, payments = np.array(audit["payments"]).T
    ends = [0, max(costs.max(), payments.max())]
    paid.plot(ends, ends, color="black", linewidth=0.8, linestyle="--", label="Payment = cost")
    paid.scatter(
        costs, payments, s=9, color=look.colour, marker=look.marker, alpha=0.5, linewidths=0.5, rasterized=True
    )
    paid.set(xlabel="Cost", ylabel="Payment")
    paid.legend(loc="lower right", fontsize=8)
