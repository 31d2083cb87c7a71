"""Cut the context space into boxes that are small where hires are many and where ability changes fast.

Every cut halves a box. The input is a table of sites: a row holds a weight, a weighted sum of rewards and a context.
"""

from typing import NamedTuple

import numpy as np

from mechanisms.arrays import Floats, Ints
from mechanisms.compiled import compiled

WEIGHT, TOTAL, CONTEXT = range(3)  # columns of a table of sites; the context takes the rest of the row

_EVEN_SHARE = 0.25  # boxes are cut as if this much more weight lay evenly, so that unvisited parts get boxes too
_CHANCE = 4.0  # in noise variances: what the contrast between two halves must pass to count as more than luck
_NARROWEST = 2.0**-20


class Tree(NamedTuple):
    """A row per node, the root first. A node's children are `left` and `left + 1`; a leaf has `left` 0."""

    left: Ints
    axis: Ints
    starts: Ints  # a node's sites are order[starts:stops]
    stops: Ints
    low: Floats
    high: Floats
    gain: Floats  # of cutting a leaf along its `axis`
    sums: Floats  # like a site, but with the weighted sum of the contexts


@compiled
def _assess(tree: Tree, node: int, sites: Floats, order: Ints, reach: Floats, variance: float, noise: float) -> None:
    """Find the cut that removes the most squared error: what the kernel expects, plus what the rewards show."""
    volume = 1.0
    for axis in range(len(reach)):
        volume *= tree.high[node, axis] - tree.low[node, axis]
    tree.gain[node] = 0.0
    for axis in range(len(reach)):
        width = tree.high[node, axis] - tree.low[node, axis]
        cut = tree.low[node, axis] + width / 2
        weight = total = moment = upper_weight = upper_total = 0.0
        for i in range(tree.starts[node], tree.stops[node]):
            row = np.uint64(order[np.uint64(i)])
            mine, gained, at = sites[row, WEIGHT], sites[row, TOTAL], sites[row, np.uint64(CONTEXT + axis)]
            weight += mine
            total += gained
            moment += mine * at
            upper_weight += mine * (at >= cut)
            upper_total += gained * (at >= cut)
        tree.sums[node, WEIGHT], tree.sums[node, TOTAL], tree.sums[node, CONTEXT + axis] = weight, total, moment
        span = (width / reach[axis]) ** 2
        gain = (weight + _EVEN_SHARE * volume * tree.sums[0, WEIGHT]) * variance * span / (5 + 2 * span)
        if 1e-6 * weight < upper_weight < (1 - 1e-6) * weight:
            contrast = (upper_total - upper_weight * total / weight) ** 2 / (upper_weight * (1 - upper_weight / weight))
            gain += max(contrast - _CHANCE * noise, 0.0)
        if gain > tree.gain[node] and width > _NARROWEST:
            tree.gain[node], tree.axis[node] = gain, axis


@compiled
def _grow(tree: Tree, sites: Floats, order: Ints, reach: Floats, variance: float, noise: float) -> int:
    """Cut the most rewarding leaf until the tree is full. Returns the number of nodes."""
    assessed, size = 0, 1
    while True:
        while assessed < size:
            _assess(tree, assessed, sites, order, reach, variance, noise)
            assessed += 1
        node, best = 0, 0.0
        for other in range(size):
            if tree.gain[other] > best:
                node, best = other, tree.gain[other]
        if size == len(tree.left) or best == 0:
            return size
        axis, middle = tree.axis[node], tree.starts[node]
        cut = (tree.low[node, axis] + tree.high[node, axis]) / 2
        for i in range(tree.starts[node], tree.stops[node]):
            row = order[i]
            order[i], order[middle] = order[middle], row
            middle += sites[row, CONTEXT + axis] < cut
        for child in range(size, size + 2):
            for j in range(len(reach)):
                tree.low[child, j], tree.high[child, j] = tree.low[node, j], tree.high[node, j]
        tree.high[size, axis] = tree.low[size + 1, axis] = cut
        tree.starts[size], tree.stops[size] = tree.starts[node], middle
        tree.starts[size + 1], tree.stops[size + 1] = middle, tree.stops[node]
        tree.left[node], tree.gain[node] = size, 0.0
        size += 2


def grow(sites: Floats, leaves: int, reach: Floats, variance: float, noise: float) -> Tree:
    """A tree of at most so many leaves, for a field of this variance and these length scales under this noise."""
    nodes, dims = 2 * leaves - 1, len(reach)
    left, axis, starts, stops = np.zeros((4, nodes), np.int64)
    low, high, sums = np.zeros((nodes, dims)), np.ones((nodes, dims)), np.zeros((nodes, CONTEXT + dims))
    stops[0] = len(sites)
    tree = Tree(left, axis, starts, stops, low, high, np.zeros(nodes), sums)
    size = _grow(tree, sites, np.arange(len(sites)), reach, variance, noise)
    return Tree._make(column[:size] for column in tree)


@compiled
def fill_entries(tree: Tree, bins: int, entries: Ints) -> None:
    """For each cell of a grid, whose `bins` is a power of two, the deepest node that holds all of it."""
    dims, bits = tree.low.shape[1], 0
    while 1 << bits < bins:
        bits += 1
    for cell in range(len(entries)):
        node = 0
        while tree.left[node]:
            axis = tree.axis[node]
            low, high = tree.low[node, axis] * bins, tree.high[node, axis] * bins
            if high - low <= 1:
                break
            node = tree.left[node] + (2 * ((cell >> (bits * (dims - 1 - axis))) & (bins - 1)) >= low + high)
        entries[cell] = node
