"""The context grid, and the count and sum of the rewards seen in each cell."""

import math

import numpy as np

from mechanisms.arrays import Floats, Ints
from mechanisms.compiled import compiled
from mechanisms.errors import MechanismError
from mechanisms.index import Index
from mechanisms.money import exact
from mechanisms.workers import Workers

_SMALL_GRID = 4096  # up to here a cell's code is its place in the arrays; beyond, only occupied cells get a place


def granularity(budget: float, alpha: float, dims: int) -> int:
    """The least d with d ** (3α + M) ≥ B. Rounding the root up would give 11 for 10^5, α = 1 and M = 2."""
    power = 3 * exact(alpha) + dims
    if budget <= 1:
        return 1
    root = math.pow(budget, 1 / float(power))
    nearest = round(root)
    if nearest > 1 and math.isclose(root, nearest, rel_tol=1e-9) and power.denominator <= 1000:
        return nearest + bool(nearest**power.numerator < exact(budget) ** power.denominator)
    return max(2, math.ceil(root))


def check_grid(bins: int, dims: int) -> None:
    if bins < 1 or bins**dims >= 2**63:
        raise MechanismError(f"granularity {bins} in {dims} dimensions must give between 1 and 2^63 cells")


@compiled
def _add(counts: Floats, totals: Floats, places: Ints, rewards: Floats) -> None:
    for i in range(len(places)):
        counts[places[i]] += 1
        totals[places[i]] += rewards[i]


class Tally:
    """Rewards by worker, for a fixed pool. Sums are kept, not a running mean, which would drift."""

    def __init__(self, size: int) -> None:
        self.counts = np.zeros(size)
        self.totals = np.zeros(size)

    def places(self, workers: Workers) -> Ints:
        """Where in `counts` and `totals` each worker's rewards go."""
        return workers.ids

    def add(self, workers: Workers, rewards: Floats) -> None:
        self.add_at(self.places(workers), rewards)

    def add_at(self, places: Ints, rewards: Floats) -> None:
        _add(self.counts, self.totals, places, rewards)

    def means(self, unobserved: float) -> Floats:
        return np.where(self.counts > 0, self.totals / np.maximum(self.counts, 1), unobserved)


class Grid(Tally):
    """Rewards by cell."""

    def __init__(self, bins: int, dims: int) -> None:
        check_grid(bins, dims)
        self.bins = bins
        self.occupied = None if bins**dims <= _SMALL_GRID else Index()
        super().__init__(bins**dims if self.occupied is None else 0)

    def places(self, workers: Workers) -> Ints:
        codes = workers.cells(self.bins)
        if self.occupied is None:
            return codes
        places = self.occupied.number(codes)
        if missing := len(self.occupied.keys) - len(self.counts):
            self.counts, self.totals = np.pad(self.counts, (0, missing)), np.pad(self.totals, (0, missing))
        return places
