"""Play runs in a world. The world is drawn once for all of them, a chunk at a time."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from mechanisms.arrays import Floats, Ints
from mechanisms.base import Mechanism, Task
from mechanisms.baselines import Informed
from mechanisms.draws import stream_key
from mechanisms.grid import Grid
from mechanisms.ledger import EXPLORE_SPENT, LAST_SLOT, PLAYED, REWARD, SPENT, Hires, Ledger
from mechanisms.money import TICKS, exact, in_bid_max
from mechanisms.registry import resolve
from mechanisms.world import Slots, World

# What the runs that share a drawing of the world may hold together. More runs than that draw it again.
_MEMORY_BYTES = 200 * 2**20


@dataclass(frozen=True)
class Run:
    mechanism: str
    budget: float
    alpha: float = 1.0
    granularity: int | None = None


@dataclass(frozen=True)
class Outcome:
    reward: float
    expected_reward: float
    spent: float
    explore_spent: float
    slots: int
    granularity: int | None  # None without a grid
    replays: int


def create(world: World, run: Run) -> Mechanism:
    kind, argument = resolve(run.mechanism, world.setting)
    task = Task(
        setting=world.setting,
        budget=float(in_bid_max(run.budget, world.bid_max)),
        k=world.k,
        dims=world.dims,
        seed=stream_key(world.seed, "mechanism"),
        alpha=run.alpha,
        granularity=run.granularity or 0,
        pool=world.size if world.setting == "offline" else None,
        returning=world.returning,
        argument=argument,
    )
    return kind(task)


class Play:
    """One mechanism on its way through a world, for runs that are prefixes of one another."""

    def __init__(self, world: World, runs: Sequence[Run], record: Callable[[Hires], None] | None = None) -> None:
        self.runs = sorted(runs, key=lambda run: run.budget)
        self.mechanism = create(world, self.runs[-1])
        if isinstance(self.mechanism, Informed):
            self.mechanism.inform(world)
        self.ledger = Ledger(world, [int(in_bid_max(run.budget, world.bid_max) * TICKS) for run in self.runs], record)

    def advance(self, slots: Slots) -> None:
        if len(slots) and self.ledger.open:
            play = type(self.mechanism)._play if self.mechanism._built_in else Mechanism._play
            play(self.mechanism, self.ledger, slots)

    def outcomes(self, world: World) -> dict[Run, Outcome]:
        books, grid, tick = self.ledger.books, self.mechanism._grid, exact(world.bid_max) / TICKS
        return {
            run: Outcome(
                reward=float(account[REWARD]),
                expected_reward=expected,
                spent=float(account[SPENT] * tick),
                explore_spent=float(account[EXPLORE_SPENT] * tick),
                slots=account[PLAYED],
                granularity=grid.bins if grid else None,
                replays=world.replays(account[LAST_SLOT]),
            )
            for run, account, expected in zip(
                self.runs, books.accounts[1:].tolist(), books.expected[1:].tolist(), strict=True
            )
        }


def finish(world: World, plays: Sequence[Play]) -> None:
    for slots in world.chunks():
        for play in plays:
            play.advance(slots)
        if not any(play.ledger.open for play in plays):
            return


def simulate(world: World, runs: Sequence[Run]) -> list[Outcome]:
    """The outcome of each run. None depends on which others are asked for."""
    families: dict[Hashable, list[Run]] = {}
    for run in dict.fromkeys(runs):
        mechanism = create(world, run)
        families.setdefault((run.mechanism, mechanism._prefix()) if mechanism._built_in else run, []).append(run)
    # Off-line there is nothing to draw as the slots go by, so runs go one at a time.
    together = 1 if world.setting == "offline" else max(1, _MEMORY_BYTES // (world.reviews.nbytes + 100 * world.size))
    waiting, outcomes = list(families.values()), {}
    for first in range(0, len(waiting), together):
        plays = [Play(world, family) for family in waiting[first : first + together]]
        finish(world, plays)
        for play in plays:
            outcomes.update(play.outcomes(world))
    return [outcomes[run] for run in runs]


def simulate_recorded(world: World, run: Run, record: Callable[[Hires], None]) -> Outcome:
    """One run, whose hires go to `record` in order, some at a time."""
    play = Play(world, [run], record)
    finish(world, [play])
    return play.outcomes(world)[run]


@dataclass(frozen=True)
class CellMeans:
    """What a mechanism had learned when its run ended, beside the truth. A row per occupied cell."""

    granularity: int
    cell: Ints
    observations: Floats
    learned: Floats  # NaN where nothing was observed
    true: Floats


def learned_cells(world: World, run: Run) -> CellMeans | None:
    """None for a mechanism without a grid."""
    play = Play(world, [run])
    if (grid := play.mechanism._grid) is None:
        return None
    finish(world, [play])
    workers, ability = world.census
    truth = Grid(grid.bins, world.dims)
    truth.add(workers, ability)
    cells, rows = np.unique(workers.cells(grid.bins), return_index=True)
    mine, true = grid.places(workers[rows]), truth.places(workers[rows])
    return CellMeans(grid.bins, cells, grid.counts[mine], grid.means(np.nan)[mine], truth.means(np.nan)[true])
