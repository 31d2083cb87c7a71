"""The budget ledger of a simulated run: it charges each slot, draws the rewards and stops the run.

Runs that make the same decisions and differ only in budget are prefixes of one another, so one ledger serves several
budgets and closes each one's account at the first slot that it cannot afford.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mechanisms.arrays import Flags, Floats, Ints
from mechanisms.auction import Desk, hold
from mechanisms.compiled import compiled
from mechanisms.draws import uniform
from mechanisms.money import TICKS
from mechanisms.world import Lineup, Slots, World

# Columns of Books.accounts. CLOSED and LOGGED count closed accounts and rows of the log.
SPENT, EXPLORE_SPENT, PLAYED, LAST_SLOT, REWARD, CLOSED, LOGGED = range(7)
# Columns of Books.log.
ROW, SLOT, PAID, GAINED, EXPLORING = range(5)


class Books(NamedTuple):
    """The ledger as compiled code takes it. Row 0 of `accounts` and `expected` runs; row i + 1 is budget i's."""

    budgets: Ints  # ticks, ascending
    accounts: Ints
    expected: Floats
    key: int
    reviews: Ints  # by id: all, good
    drawn: Ints  # by id, since the worker's reviews were last reshuffled: all, good
    log: Ints  # empty where nobody will read it


@compiled
def _draw_review(reviews: Ints, drawn: Ints, luck: float) -> int:
    if drawn[0] == reviews[0]:
        drawn[0] = drawn[1] = 0
    good = int(luck * (reviews[0] - drawn[0]) < reviews[1] - drawn[1])
    drawn[0] += 1
    drawn[1] += good
    return good


@compiled
def settle(books: Books, lineup: Lineup, s: int, chosen: Ints, ticks: Ints, explored: int, required: int) -> bool:
    """Play slot `s` with these hires, of whom the first `explored` are exploration, if `required` ticks are left.

    Returns False when no account can afford it. Otherwise the hires are the last rows of the log.
    """
    now = books.accounts[0]
    while now[CLOSED] < len(books.budgets) and books.budgets[now[CLOSED]] - now[SPENT] < required:
        now[CLOSED] += 1
        for column in range(CLOSED):
            books.accounts[now[CLOSED], column] = now[column]
        books.expected[now[CLOSED]] = books.expected[0]
    if now[CLOSED] == len(books.budgets):
        return False
    number, start, logged = lineup.numbers[s], lineup.starts[s], now[LOGGED]
    cost, rewards, expected = 0, 0, 0.0
    for place in range(len(chosen)):
        row = np.uint64(start + chosen[place])
        worker, ability = lineup.ids[row], lineup.ability[row]
        luck = uniform(books.key, number, worker)
        if len(books.reviews):
            reward = _draw_review(books.reviews[worker], books.drawn[worker], luck)
        else:
            reward = int(luck < ability)
        if len(books.log):
            entry = books.log[np.uint64(logged + place)]
            entry[ROW], entry[SLOT], entry[PAID] = row, number, ticks[place]
            entry[GAINED], entry[EXPLORING] = reward, place < explored
        cost += ticks[place]
        rewards += reward
        expected += ability
    now[SPENT] += cost
    now[EXPLORE_SPENT] += explored * TICKS
    now[PLAYED] += 1
    now[LAST_SLOT] = number
    now[REWARD] += rewards
    now[LOGGED] += len(chosen)
    books.expected[0] += expected
    return True


@compiled
def _explorations(books: Books, lineup: Lineup, picks: Ints, ticks: Ints) -> None:
    for s in range(len(picks)):
        if not settle(books, lineup, s, picks[s], ticks, len(ticks), len(ticks) * TICKS):
            break


@compiled
def _auctions(books: Books, lineup: Lineup, table: Floats, index: Ints, k: int, desk: Desk) -> None:
    chosen, ticks, cost = desk.chosen[:k], desk.ticks[:k], 0
    for s in range(len(lineup.numbers)):
        start, stop = lineup.starts[s], lineup.stops[s]
        if s == 0 or start != lineup.starts[s - 1]:  # off-line, the same scores and bids give the same winners
            hold(table, index[start:stop], lineup.asks[start:stop], 0, k, TICKS, desk)
            cost = ticks.sum()
        if not settle(books, lineup, s, chosen, ticks, 0, cost):
            break


@dataclass(frozen=True)
class Hires:
    """A row per hire, in money."""

    slot: Ints
    exploring: Flags
    worker: Ints  # the id that mechanisms see; World.people gives the table's person
    bid: Floats
    cost: Floats
    payment: Floats
    reward: Floats


class Ledger:
    def __init__(self, world: World, budgets: list[int], record: Callable[[Hires], None] | None = None) -> None:
        """`budgets` are in ticks, ascending. `record` is given every hire, some at a time."""
        self.k, self.bid_max, self.record = world.k, world.bid_max, record
        self.desk = Desk.of(world.size)
        self.books = Books(
            budgets=np.array(budgets, np.int64),
            accounts=np.zeros((len(budgets) + 1, LOGGED + 1), np.int64),
            expected=np.zeros(len(budgets) + 1),
            key=world.key("rewards"),
            reviews=world.reviews,
            drawn=np.zeros_like(world.reviews),
            log=np.empty((0, EXPLORING + 1), np.int64),
        )

    @property
    def open(self) -> bool:
        return bool(self.books.accounts[0, CLOSED] < len(self.books.budgets))

    @property
    def played(self) -> int:
        return int(self.books.accounts[0, PLAYED])

    def play(
        self, loop: Callable[..., object], slots: Slots, *arguments: object, hires: int = 0
    ) -> tuple[Ints, Floats]:
        """Run a compiled `loop(books, lineup, *arguments)` that settles slots of K hires, or `hires` in all.

        Returns the rows hired and their rewards.
        """
        if (room := max(hires, self.k * len(slots))) > len(self.books.log):
            self.books = self.books._replace(log=np.empty((room, EXPLORING + 1), np.int64))
        self.books.accounts[0, LOGGED] = 0
        loop(self.books, slots.lineup, *arguments)
        log = self.books.log[: self.books.accounts[0, LOGGED]]
        rows, rewards = log[:, ROW].copy(), log[:, GAINED].astype(np.float64)
        if self.record and len(log):
            bids = slots.bids[rows]
            paid = to_money(log[:, PAID], TICKS, bids, self.bid_max)
            ids, exploring = slots.workers.ids[rows], log[:, EXPLORING] == 1
            self.record(Hires(log[:, SLOT].copy(), exploring, ids, bids, slots.costs[rows], paid, rewards))
        return rows, rewards

    def explore(self, slots: Slots, picks: Ints) -> tuple[Ints, Floats]:
        """Hire the K positions in each row of `picks` at `bid_max`, a row a slot."""
        return self.play(_explorations, slots, picks, np.full(self.k, TICKS))

    def auction(self, slots: Slots, table: Floats, index: Ints) -> None:
        """Auction every slot on unchanging scores: row i scores `table[index[i]]`."""
        if self.record:
            self.play(_auctions, slots, table, index, self.k, self.desk)
        else:
            if len(self.books.log):
                self.books = self.books._replace(log=self.books.log[:0].copy())
            _auctions(self.books, slots.lineup, table, index, self.k, self.desk)


def to_money(ticks: Ints, scale: int, bids: Floats, bid_max: float) -> Floats:
    """Payments in the user's money. One that only the conversion's rounding puts under its bid is the bid."""
    payments = np.where(ticks == scale, bid_max, ticks * bid_max / scale)
    return np.where((payments < bids) & (payments > bids - 1e-12 * bid_max), bids, payments)
