"""The two mechanisms that know true abilities (Algorithms 1 and 2). They exist only in simulation."""

from collections.abc import Hashable

import numpy as np

from mechanisms.base import Mechanism, Task
from mechanisms.grid import Grid
from mechanisms.ledger import Ledger
from mechanisms.world import Slots, World


class Informed(Mechanism):
    commits = True

    def inform(self, world: World) -> None:
        """Called once, before the first slot."""


class Baseline(Informed):
    """Scores each worker by its ability."""

    def _prefix(self) -> Hashable:
        return ()

    def _play(self, ledger: Ledger, slots: Slots) -> None:
        ledger.auction(slots, slots.lineup.ability, np.arange(len(slots.workers)))


class CellBaseline(Informed):
    """Scores each worker by the true mean ability of its cell: `caci` with nothing left to learn."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.truth = Grid(task.granularity, task.dims)
        self.overall = 0.0

    @property
    def _grid(self) -> Grid:
        return self.truth

    def inform(self, world: World) -> None:
        workers, ability = world.census
        self.truth.add(workers, ability)
        self.overall = float(ability.mean())

    def _prefix(self) -> Hashable:
        return self.task.granularity

    def _play(self, ledger: Ledger, slots: Slots) -> None:
        cells = self.truth.places(slots.workers)
        ledger.auction(slots, self.truth.means(unobserved=self.overall), cells)
