"""Mechanisms that explore at `bid_max` for a while and then auction on scores that no longer change."""

import math
import sys
from collections.abc import Hashable

import numpy as np

from mechanisms.arrays import Flags, Floats, Ints
from mechanisms.base import Mechanism, Task
from mechanisms.compiled import compiled
from mechanisms.draws import sample_slots, uniform
from mechanisms.errors import MechanismError
from mechanisms.grid import Grid, Tally
from mechanisms.ledger import Ledger
from mechanisms.money import exact
from mechanisms.workers import Workers
from mechanisms.world import Slots


def exploration_budget(budget: float, cells: int) -> float:
    """B# = cells^(1/3) B^(2/3) ln^(1/3) B, with money in units of `bid_max` and μ_max = 1, and at most B."""
    return min(budget, math.cbrt(cells * budget**2 * math.log(budget))) if budget > 1 else 0.0


class ExploreFirst(Mechanism):
    """Hires what `_picks` says for `explore_slots` slots, then auctions on `_table`."""

    commits = True

    def __init__(self, task: Task, tally: Tally, explore_slots: int) -> None:
        super().__init__(task)
        self.tally = tally
        self.explore_slots = explore_slots

    def _picks(self, workers: Workers, sizes: Ints) -> Ints:
        """K positions for each of the next slots, which have these sizes. By default, uniform ones."""
        picks = np.empty((len(sizes), self.task.k), np.int64)
        sample_slots(self.task.seed, self.t, sizes, np.zeros(sizes.max(), np.bool_), picks)
        return picks

    def _table(self) -> Floats:
        """The score of each place of the tally."""
        return self.tally.means(unobserved=0.0)

    def explore(self, workers: Workers) -> Ints:
        if self.t > self.explore_slots:
            return np.zeros(0, np.int64)
        picks: Ints = self._picks(workers, np.array([len(workers)]))[0]
        return picks

    def score(self, workers: Workers) -> Floats:
        places = self.tally.places(workers)
        return self._table()[places]

    def observe(self, workers: Workers, rewards: Floats) -> None:
        self.tally.add(workers, rewards)

    @property
    def _grid(self) -> Grid | None:
        return self.tally if isinstance(self.tally, Grid) else None

    def _play(self, ledger: Ledger, slots: Slots) -> None:
        self.t = ledger.played + 1
        if (exploring := self.explore_slots - ledger.played) > 0:
            now, slots = slots[:exploring], slots[exploring:]
            rows, rewards = ledger.explore(now, self._picks(now.workers, now.lineup.stops - now.lineup.starts))
            self._observe_rows(now.workers, rows, rewards)
        if len(slots) and ledger.open:
            self._exploit(ledger, slots)

    def _observe_rows(self, workers: Workers, rows: Ints, rewards: Floats) -> None:
        """`observe`, with the cells that all runs of the world share."""
        self.tally.add_at(self.tally.places(workers)[rows], rewards)

    def _exploit(self, ledger: Ledger, slots: Slots) -> None:
        places = self.tally.places(slots.workers)
        ledger.auction(slots, self._table(), places)


@compiled
def _go_round(key: int, t: int, cell: int, members: Ints, edges: Ints, taken: Flags, used: Ints, picks: Ints) -> int:
    """Algorithm 3, lines 9 to 13, for consecutive slots. Returns the cell of the last pick."""
    cells = len(used)
    for s in range(len(picks)):
        draw, first = 0, cell
        for place in range(picks.shape[1]):
            cell = (cell + 1) % cells
            while used[cell] == edges[cell + 1] - edges[cell]:
                cell = (cell + 1) % cells
            while True:
                worker = members[edges[cell] + int(uniform(key, t + s, draw) * (edges[cell + 1] - edges[cell]))]
                draw += 1
                if not taken[worker]:
                    break
            taken[worker] = True
            used[cell] += 1
            picks[s, place] = worker
        for place in range(picks.shape[1]):
            taken[picks[s, place]] = False
            used[(first + 1 + place) % cells] = 0  # the K cells after `first`, or all of them: those just visited
    return cell


class OfflineCaci(ExploreFirst):
    """Algorithm 3: go round the cells, then auction on each cell's upper confidence bound."""

    settings = ("offline",)

    def __init__(self, task: Task) -> None:
        tally, cells = self._partition(task)
        super().__init__(task, tally, int(exploration_budget(task.budget, cells) // task.k))
        self.last_cell = 0

    @staticmethod
    def _partition(task: Task) -> tuple[Tally, int]:
        return Grid(task.granularity, task.dims), task.granularity**task.dims

    def _members(self, workers: Workers) -> tuple[Ints, Ints]:
        """The workers by cell, and where each occupied cell begins, and the last one ends, among them."""

        def group() -> tuple[Ints, Ints]:
            cells = workers.cells(self.task.granularity)
            order = np.argsort(cells.astype(np.min_scalar_type(cells.max())), kind="stable")
            return order, np.concatenate([[0], np.flatnonzero(np.diff(cells[order])) + 1, [len(order)]])

        return workers._shared(("members", self.task.granularity), group)

    def _picks(self, workers: Workers, sizes: Ints) -> Ints:
        members, edges = self._members(workers)
        picks = np.empty((len(sizes), self.task.k), np.int64)
        taken, used = np.zeros(len(workers), np.bool_), np.zeros(len(edges) - 1, np.int64)
        self.last_cell = _go_round(self.task.seed, self.t, self.last_cell, members, edges, taken, used, picks)
        return picks

    def _table(self) -> Floats:
        bonus = np.sqrt(math.log(max(self.task.budget, 1)) / np.maximum(self.tally.counts, 1))
        return self.tally.means(unobserved=1.0) + bonus


class Cmab(OfflineCaci):
    """Algorithm 3 with one worker in each cell."""

    @staticmethod
    def _partition(task: Task) -> tuple[Tally, int]:
        return Tally(task.pool or 0), task.pool or 0

    def _members(self, workers: Workers) -> tuple[Ints, Ints]:
        return workers.ids, workers._shared("edges", lambda: np.arange(len(workers) + 1))


class EpsFirst(ExploreFirst):
    """Spends a share ε of the budget on random workers, then trusts the plain means: by worker, or on-line by cell."""

    def __init__(self, task: Task) -> None:
        tally = Grid(task.granularity, task.dims) if task.pool is None else Tally(task.pool)
        super().__init__(task, tally, int(exact(self.share(task.argument)) * exact(task.budget) // task.k))

    @staticmethod
    def share(argument: str | None) -> float:
        try:
            if 0 <= (share := float(argument or "")) <= 1:
                return share
        except ValueError:
            pass
        raise MechanismError("eps-first needs the share of the budget to explore with, from 0 to 1: eps-first:0.3")


class Random(ExploreFirst):
    """Uniform workers at `bid_max`."""

    def __init__(self, task: Task) -> None:
        super().__init__(task, Grid(1, task.dims), sys.maxsize)

    @property
    def _grid(self) -> None:
        """Its one cell only takes the rewards, for which it has no use."""

    def _prefix(self) -> Hashable:
        return ()


class Cheapest(Mechanism):
    """Equal scores: the K lowest bids win, and are paid the next one."""

    commits = True

    def score(self, workers: Workers) -> Floats:
        return np.ones(len(workers))

    def _prefix(self) -> Hashable:
        return ()

    def _play(self, ledger: Ledger, slots: Slots) -> None:
        ledger.auction(slots, np.ones(1), np.zeros(len(slots.workers), np.int64))
