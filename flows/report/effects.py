"""What each context says about rewards, in its own units."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from etl.contexts import Context
from mechanisms.kernels.arrays import Floats
from mechanisms.workers import level_of

OTHER = "other or blank"
_BINS, _STEPS, _SAMPLED = 6, 13, 300


class Effect(NamedTuple):
    """The mean rewards of groups along one context, and what a model expects along it with the others held."""

    name: str
    log: bool
    places: list[float] | list[str]  # each group's median, or its level
    means: list[float]
    halves: list[float]  # of their 95% intervals
    counts: list[int]
    curve: tuple[list[float], list[float]] | None  # for a category, the first list holds the groups' positions

    @property
    def is_clear(self) -> bool:
        """Whether the groups differ by more than luck: a chi-squared test at about 0.1%."""
        weights, freedom = (1.96 / np.array(self.halves)) ** 2, len(self.means) - 1
        misfit = float((weights * (self.means - np.average(self.means, weights=weights)) ** 2).sum())
        return freedom > 0 and misfit > freedom * (1 - 2 / (9 * freedom) + 3.09 * math.sqrt(2 / (9 * freedom))) ** 3

    @property
    def span(self) -> float:
        return abs(self.means[self._ends[1]] - self.means[self._ends[0]])

    @property
    def _ends(self) -> tuple[int, int]:
        """The groups that are surely worst and surely best."""
        return int(np.add(self.means, self.halves).argmin()), int(np.subtract(self.means, self.halves).argmax())

    def __str__(self) -> str:
        if not self.is_clear:
            return f"{self.name}: no clear effect."
        worst, best = (f"{self.means[at]:.2f} {_at(self.places[at])}" for at in self._ends)
        return f"{self.name}: the mean reward runs from {worst} to {best}."


def _at(place: float | str) -> str:
    return f"for {place}" if isinstance(place, str) else f"near {float(f'{place:.3g}'):,.12g}"


def effects(
    axes: Sequence[Context], contexts: Floats, rewards: Floats, model: Callable[[Floats], Floats | None] | None
) -> list[Effect]:
    """`contexts` has shape (rows, dims) and is scaled. Rows count as independent. The strongest comes first."""
    found, sample = [], contexts[:: len(contexts) // _SAMPLED + 1]
    for column, axis in enumerate(axes):
        values = contexts[:, column]
        if axis.levels:
            group = level_of(values, axis.parts)
        elif len(distinct := np.unique(values)) <= _BINS:
            group = np.searchsorted(distinct, values)
        else:
            group = np.searchsorted(np.quantile(values, np.arange(1, _BINS) / _BINS), values)
        members = [group == number for number in np.unique(group)]
        middles, counts = np.array([np.median(values[rows]) for rows in members]), [int(rows.sum()) for rows in members]
        # A small group's own variance says little, so the whole's is mixed in.
        variances = [
            (rewards[rows].var() * rows.sum() + 4 * rewards.var() + 1e-3) / (rows.sum() + 4) for rows in members
        ]
        grid = middles if axis.levels else np.linspace(np.quantile(values, 0.02), np.quantile(values, 0.98), _STEPS)
        curve = None
        if model is not None:
            held = (np.where(np.arange(len(axes)) == column, value, sample) for value in grid)
            along = np.arange(len(grid), dtype=np.float64) if axis.levels else axis.unscaled(grid)
            curve = along.tolist(), [float(np.mean(np.asarray(model(rows)))) for rows in held]
        names = [(*axis.levels, OTHER)[level] for level in level_of(middles, axis.parts)] if axis.levels else None
        means, halves = [float(rewards[rows].mean()) for rows in members], 1.96 * np.sqrt(np.divide(variances, counts))
        places = names or axis.unscaled(middles).tolist()
        found.append(Effect(axis.name, axis.log, places, means, halves.tolist(), counts, curve))
    return sorted(found, key=lambda effect: -effect.span * effect.is_clear)
