"""`adaptive`: auction every slot on optimistic scores, and learn from every hire."""

import math
from collections.abc import Hashable

import numpy as np

from mechanisms.adaptive.model import Beliefs, Model, Outlook, learn, rate
from mechanisms.arrays import Floats, Ints
from mechanisms.auction import Desk, hold
from mechanisms.base import Mechanism, Task
from mechanisms.compiled import compiled
from mechanisms.ledger import GAINED, LOGGED, Books, Ledger, settle
from mechanisms.money import TICKS
from mechanisms.workers import Workers
from mechanisms.world import Lineup, Slots

_CONTEXT_OPTIMISM = 1.5
_PERSON_OPTIMISM = 0.7
_CONTENDERS = 4  # off-line, per place: those who are scored and ranked in every slot


@compiled
def _auctions(
    books: Books,
    lineup: Lineup,
    beliefs: Beliefs,
    outlook: Outlook,
    cells: Ints,
    contexts: Floats,
    k: int,
    bar: float,
    desk: Desk,
    places: Ints,
    scores: Floats,
) -> None:
    """Play slots between which nothing is fitted, until one in which no more than K ratios reach a `bar` above 0."""
    chosen, ticks = desk.chosen[:k], desk.ticks[:k]
    for s in range(len(lineup.numbers)):
        start, stop = lineup.starts[s], lineup.stops[s]
        asks = lineup.asks[start:stop]
        rate(beliefs, outlook, lineup.ids[start:stop], cells[start:stop], contexts[start:stop], scores)
        if bar > 0:
            reached = 0
            for i in range(len(asks)):
                reached += scores[i] / asks[i] >= bar
            if reached <= k:
                break
        hold(scores, places, asks, 0, k, TICKS, desk)
        if not settle(books, lineup, s, chosen, ticks, 0, ticks.sum()):
            break
        logged = books.accounts[0, LOGGED] - k
        for place in range(k):
            row = start + chosen[place]
            learn(beliefs, lineup.ids[row], cells[row], contexts, row, float(books.log[logged + place, GAINED]))


class Adaptive(Mechanism):
    """Scores each worker by an upper bound on its ability, from the rewards of similar workers and from its own."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.model = Model(task.dims, task.returning)
        self.curiosity, self.lift = 0.0, self.model.lift

    @property
    def _outlook(self) -> Outlook:
        return Outlook(_CONTEXT_OPTIMISM, self.curiosity, self.lift)

    def score(self, workers: Workers) -> Floats:
        return self.model.scores(workers, self._outlook)

    def observe(self, workers: Workers, rewards: Floats) -> None:
        self.model.add(workers, rewards)
        self._refresh()

    def _refresh(self) -> None:
        if self.model.seen >= self.model.due:
            self.model.fit()
            # Getting to know a person is worth more, the more often people are hired again.
            self.curiosity = _PERSON_OPTIMISM * math.sqrt(2 * math.log(self.model.returns))
            self.lift = self.model.lift

    def _prefix(self) -> Hashable:
        return ()

    def _play(self, ledger: Ledger, slots: Slots) -> None:
        model, k = self.model, self.task.k
        while len(slots) and ledger.open:
            before = ledger.played
            if length := min(math.ceil((model.due - model.seen) / k), model.surface.room // k):
                self._stretch(ledger, slots[:length])
            else:
                Mechanism._play(self, ledger, slots[:1])
            slots = slots[ledger.played - before :]
        self.t = ledger.played + 1

    def _stretch(self, ledger: Ledger, slots: Slots) -> None:
        """Play at least one of these slots, for whose rewards there is room and before whose end no fit is due."""
        k, bar = self.task.k, 0.0
        if self.task.setting == "offline" and len(slots.workers) > _CONTENDERS * k:
            slots, bar = self._contenders(slots)
        beliefs, size = self.model.reserve(k * len(slots)), int((slots.lineup.stops - slots.lineup.starts).max())
        _, cells, contexts = self.model.rows(slots.workers)
        arguments = (cells, contexts, k, bar, ledger.desk, np.arange(size), np.empty(size))
        self.model.count(beliefs, ledger.play(_auctions, slots, beliefs, self._outlook, *arguments)[1])
        self._refresh()

    def _contenders(self, slots: Slots) -> tuple[Slots, float]:
        """The same slots with only the best of the pool, and the ratio that all of those reach and nobody else.

        Until the next fit only the scores of the hired change, so the others matter once too few stay at that ratio.
        """
        lineup, many = slots.lineup, _CONTENDERS * self.task.k
        ratios = self.score(slots.workers) / lineup.asks
        bar = float(np.partition(ratios, -many)[-many])
        rows = np.flatnonzero(ratios >= bar)
        stops = np.full(len(slots), len(rows))
        few = Lineup(lineup.numbers, lineup.starts, stops, lineup.ids[rows], lineup.asks[rows], lineup.ability[rows])
        return Slots(few, slots.workers[rows], slots.bids[rows], slots.costs[rows]), bar
