"""What contexts say about ability: a bounded summary of the rewards, and the surface that is fitted to it."""

import math
from typing import NamedTuple

import numpy as np

from mechanisms.adaptive.process import Process
from mechanisms.adaptive.tree import CONTEXT, TOTAL, WEIGHT, Tree, fill_entries, grow
from mechanisms.arrays import Floats, Ints
from mechanisms.compiled import compiled

_SITES = 4096  # when so many are held, they are merged
_MERGED = 512  # into at most so many
_LEAVES = 128  # a fit's time goes with the cube of this
_ENTRY_BITS = 10
_TRACE = 1e-3  # the weight that every box has at its centre, so that an empty one is fitted like the others
_PSEUDO = 4.0
_FITS = 2
_L0, _L1 = 12, 1.0

CUT, VARIANCE, INTERCEPT, SLOPES = range(4)  # columns of Planes.values; the slopes take the rest of the row


class Planes(NamedTuple):
    """The surface as compiled code takes it: a tree with a plane in each leaf."""

    entries: Ints  # by cell of the entry grid: the node from which to descend
    left: Ints
    axis: Ints
    values: Floats


@compiled
def expect(planes: Planes, cell: int, contexts: Floats, row: int) -> tuple[float, float]:
    """The mean ability at one row's context, which lies in this cell of the entry grid, and its variance."""
    node = np.uint64(planes.entries[np.uint64(cell)])
    while planes.left[node]:
        upper = contexts[row, np.uint64(planes.axis[node])] >= planes.values[node, CUT]
        node = np.uint64(planes.left[node] + upper)
    mean = planes.values[node, INTERCEPT]
    for axis in range(contexts.shape[1]):
        mean += planes.values[node, SLOPES + axis] * contexts[row, axis]
    return min(max(mean, 0.0), 1.0), planes.values[node, VARIANCE]


class Surface:
    """Attributes:
    sites: the evidence; the first `size` rows are in use.
    bins: per axis of the entry grid, which spares a look-up most of its descent.
    level: the mean reward.
    noise: the variance of a reward around the surface.
    """

    def __init__(self, dims: int) -> None:
        self.sites = np.zeros((_SITES, CONTEXT + dims))
        self.size = 0
        self.process = Process(dims)
        self.level, self.noise = 0.5, 0.25
        self.bins = 1 << (_ENTRY_BITS // max(dims, 1))
        self.entries = np.zeros(self.bins**dims, np.int64)
        self.left, self.axis = np.zeros(1, np.int64), np.zeros(1, np.int64)
        self.values = np.zeros((1, SLOPES + dims))
        self.values[0, INTERCEPT] = self.level

    @property
    def planes(self) -> Planes:
        return Planes(self.entries, self.left, self.axis, self.values)

    @property
    def room(self) -> int:
        return len(self.sites) - self.size

    def merge(self) -> None:
        """Make room: replace the sites of each box of a fine tree by one at their centre of weight."""
        tree = self._grow(_MERGED)
        merged = tree.sums[(tree.left == 0) & (tree.sums[:, WEIGHT] > 0)]
        merged[:, CONTEXT:] /= merged[:, [WEIGHT]]
        self.size = len(merged)
        self.sites[: self.size], self.sites[self.size :] = merged, 0

    def fit(self, steps: int = 1) -> None:
        """Cut the space anew and fit the boxes' mean rewards."""
        weight, total = self.sites[: self.size, WEIGHT].sum(), self.sites[: self.size, TOTAL].sum()
        self.level = float((total + 0.5) / (weight + 1))
        tree = self._grow(min(_LEAVES, _L0 + int(_L1 * math.sqrt(weight))))
        leaves = np.flatnonzero(tree.left == 0)
        sums, centres = tree.sums[leaves], (tree.low + tree.high) / 2
        weights = sums[:, WEIGHT] + _TRACE
        contexts = (sums[:, CONTEXT:] + _TRACE * centres[leaves]) / weights[:, None]
        means = (sums[:, TOTAL] + _TRACE * self.level) / weights
        rates = (sums[:, TOTAL] + _PSEUDO * self.level) / (sums[:, WEIGHT] + _PSEUDO)
        noise = rates * (1 - rates)
        self.noise = float((noise * weights).sum() / weights.sum())
        for _ in range(steps * _FITS):
            posterior = self.process.fit(contexts, means, noise / weights, self.level)
        self.left, self.axis = tree.left.copy(), tree.axis.copy()
        self.values = np.zeros((len(self.left), self.values.shape[1]))
        self.values[:, CUT] = centres[np.arange(len(centres)), tree.axis]
        self.values[leaves, VARIANCE] = posterior.variances
        self.values[leaves, INTERCEPT] = posterior.means - (posterior.slopes * contexts).sum(axis=1)
        self.values[leaves, SLOPES:] = posterior.slopes
        fill_entries(tree, self.bins, self.entries)

    def _grow(self, leaves: int) -> Tree:
        return grow(self.sites[: self.size], leaves, self.process.reach, self.process.variance, self.noise)
