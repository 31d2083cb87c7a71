"""Mechanisms that keep a count and a sum per cell (or worker) and score anew in every slot."""

import math
from collections.abc import Hashable
from typing import ClassVar, NamedTuple

import numpy as np

from mechanisms.arrays import Floats, Ints
from mechanisms.auction import Desk, hold
from mechanisms.base import Mechanism, Task
from mechanisms.committing import ExploreFirst
from mechanisms.compiled import compiled
from mechanisms.draws import beta, shuffled, substream, uniform
from mechanisms.grid import Grid, Tally, granularity
from mechanisms.ledger import GAINED, LOGGED, PLAYED, Books, Ledger, settle
from mechanisms.money import TICKS
from mechanisms.workers import Workers
from mechanisms.world import Lineup, Slots

UCB, THOMPSON, MEAN = range(3)


class Beliefs(NamedTuple):
    """A learner as compiled code takes it."""

    rule: int
    k: int
    seed: int
    counts: Floats
    totals: Floats
    table: Floats  # the scores, and one more entry, -1, for workers who take no part in the auction
    control: float  # cc-mab's exponent of t; 0 for the others


@compiled
def _score(beliefs: Beliefs, t: int, spread: float, cell: int) -> float:
    count, total = beliefs.counts[cell], beliefs.totals[cell]
    if beliefs.rule == THOMPSON:
        return beta(substream(substream(beliefs.seed, t), cell), 1 + total, 1 + max(count - total, 0.0))
    if count == 0:
        count = total = 1.0
    return float(total / count + (math.sqrt(spread / count) if beliefs.rule == UCB else 0.0))


@compiled
def _fill_table(beliefs: Beliefs, t: int, cells: Ints) -> None:
    """Score at least these cells for slot t. The UCB rule is mean + sqrt((K + 1) ln t / n)."""
    spread = (beliefs.k + 1) * math.log(t)
    if len(beliefs.counts) <= len(cells):
        for cell in range(len(beliefs.counts)):
            beliefs.table[cell] = _score(beliefs, t, spread, cell)
    else:
        for cell in cells:
            beliefs.table[cell] = _score(beliefs, t, spread, cell)


@compiled
def _under_explored(beliefs: Beliefs, t: int, cells: Ints, out: Ints) -> int:
    """Put up to K random workers of cells with n ≤ t^control ln t first in `out`, and return how many."""
    enough, found = t**beliefs.control * math.log(t), 0
    for i in range(len(cells)):
        out[found] = i
        found += beliefs.counts[cells[i]] <= enough
    for place in range(min(found, beliefs.k)):
        other = place + int(uniform(beliefs.seed, t, place) * (found - place))
        out[place], out[other] = out[other], out[place]
    return min(found, beliefs.k)


@compiled
def _learn(books: Books, lineup: Lineup, beliefs: Beliefs, places: Ints, reserve: int, desk: Desk, spare: Ints) -> None:
    k = beliefs.k
    chosen, ticks = desk.chosen[:k], desk.ticks[:k]
    for s in range(len(lineup.numbers)):
        t = books.accounts[0, PLAYED] + 1
        start, stop = lineup.starts[s], lineup.stops[s]
        cells = entries = places[start:stop]
        explored = _under_explored(beliefs, t, cells, desk.chosen) if beliefs.control else 0
        if explored:
            entries = spare[: len(cells)]
            for i in range(len(cells)):
                entries[i] = cells[i]
            for place in range(explored):
                entries[chosen[place]], ticks[place] = len(beliefs.counts), TICKS
        if explored < k:
            _fill_table(beliefs, t, cells)
            hold(beliefs.table, entries, lineup.asks[start:stop], explored, k, TICKS, desk)
        if not settle(books, lineup, s, chosen, ticks, explored, max(ticks.sum(), reserve)):
            break
        logged = books.accounts[0, LOGGED] - k
        for place in range(k):
            beliefs.counts[cells[chosen[place]]] += 1
            beliefs.totals[cells[chosen[place]]] += books.log[logged + place, GAINED]


class Learner(Mechanism):
    rule: ClassVar[int] = UCB
    tally: Tally

    def score(self, workers: Workers) -> Floats:
        places = self.tally.places(workers)
        beliefs = self._beliefs()
        _fill_table(beliefs, self.t, places)
        return beliefs.table[places]

    def observe(self, workers: Workers, rewards: Floats) -> None:
        self.tally.add(workers, rewards)

    @property
    def _grid(self) -> Grid | None:
        return self.tally if isinstance(self.tally, Grid) else None

    @property
    def _control(self) -> float:
        return 0.0

    def _beliefs(self) -> Beliefs:
        counts, totals, table = self.tally.counts, self.tally.totals, np.full(len(self.tally.counts) + 1, -1.0)
        return Beliefs(self.rule, self.task.k, self.task.seed, counts, totals, table, self._control)

    def _play(self, ledger: Ledger, slots: Slots) -> None:
        places = self.tally.places(slots.workers)
        reserve, spare = round(self.required(0) * TICKS), np.empty_like(ledger.desk.chosen)
        ledger.play(_learn, slots, self._beliefs(), places, reserve, ledger.desk, spare)


class OnlineCaci(Learner):
    """Algorithm 4: one worker from each cell, then an auction on the cells' upper confidence bounds in every slot."""

    settings = ("online",)

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.tally = Grid(task.granularity, task.dims)

    def explore(self, workers: Workers) -> Ints:
        if self.t > 1:
            return np.zeros(0, np.int64)
        order = shuffled(self.task.seed, 1, len(workers))
        first_of_cell = np.zeros(len(order), np.bool_)
        first_of_cell[np.unique(workers.cells(self.task.granularity)[order], return_index=True)[1]] = True
        hires = max(self.task.k, min(int(first_of_cell.sum()), int(self.task.budget)))
        return np.concatenate([order[first_of_cell], order[~first_of_cell]])[:hires]

    def required(self, cost: float) -> float:
        return max(cost, self.task.k)

    def _prefix(self) -> Hashable:
        bins = self.task.granularity
        return bins, min(int(self.task.budget), bins**self.task.dims)

    def _play(self, ledger: Ledger, slots: Slots) -> None:
        if ledger.played == 0:
            Mechanism._play(self, ledger, slots[:1])
            slots = slots[1:]
        super()._play(ledger, slots)


class Thompson(Learner):
    """Scores each cell by a draw from Beta(1 + rewards, 1 + misses)."""

    rule = THOMPSON

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.tally = Grid(task.granularity, task.dims)

    def _prefix(self) -> Hashable:
        return self.task.granularity


class CcMab(Learner):
    """After Chen, Xu and Lu (2018): workers of under-explored cells go first; the other places go by cell mean."""

    settings = ("online",)
    rule = MEAN

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.tally = Grid(granularity(task.budget / task.k, 1.0, task.dims), task.dims)

    @property
    def _control(self) -> float:
        return 2 / (3 + self.task.dims)

    def explore(self, workers: Workers) -> Ints:
        places, picks = self.tally.places(workers), np.empty(len(workers) + 1, np.int64)
        return picks[: _under_explored(self._beliefs(), self.t, places, picks)]

    def _prefix(self) -> Hashable:
        return self._grid and self._grid.bins


class Aucb(ExploreFirst, Learner):
    """After Gao et al. (2021): hire everyone once, then auction on each worker's own upper confidence bound."""

    settings = ("offline",)
    commits = False

    def __init__(self, task: Task) -> None:
        super().__init__(task, Tally(task.pool or 0), math.ceil((task.pool or 0) / task.k))

    def _picks(self, workers: Workers, sizes: Ints) -> Ints:
        hires = (self.t - 1) * self.task.k + np.arange(len(sizes) * self.task.k)
        return hires.reshape(len(sizes), -1) % len(workers)

    def score(self, workers: Workers) -> Floats:
        return Learner.score(self, workers)

    def _prefix(self) -> Hashable:
        return ()

    def _exploit(self, ledger: Ledger, slots: Slots) -> None:
        Learner._play(self, ledger, slots)
