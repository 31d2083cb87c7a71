"""`adaptive`: auction every slot on optimistic scores, and learn from every hire."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from mechanisms.adaptive.model import Memory, Model, Outlook, Rows, learn, rate
from mechanisms.adaptive.planes import Finder, look_up
from mechanisms.arrays import Floats, Ints
from mechanisms.auction import Desk, hold
from mechanisms.base import Mechanism, Task
from mechanisms.compiled import compiled
from mechanisms.draws import uniform
from mechanisms.ledger import GAINED, LOGGED, Books, Ledger, settle
from mechanisms.money import TICKS
from mechanisms.workers import Workers
from mechanisms.world import Lineup, Slots

_CONTENDERS = 4  # off-line, per place: those who are scored and ranked in every slot
_FIRST_SURVEY = 32  # slots' worth of rewards; from then on, the slot after each fit is a survey
_SURVEY = Outlook(context=8.0, person=0.0, lift=0.0)
_SHUFFLE = 0.2  # the most that chance adds to a score in a survey, as a share of it


class _Stretch(NamedTuple):
    """Slots between which nothing is fitted, as compiled code takes them. The last four are working space."""

    memory: Memory
    finder: Finder
    outlook: Outlook
    contexts: Floats
    k: int
    bar: float  # the ratio under which lie all workers who were left out of the slots; 0 if none was
    places: Ints
    means: Floats
    errors: Floats
    scores: Floats


@compiled
def _auctions(books: Books, lineup: Lineup, stretch: _Stretch, desk: Desk) -> None:
    """Play the slots, but stop before one whose outcome those left out could change."""
    k, memory, scores = stretch.k, stretch.memory, stretch.scores
    chosen, ticks = desk.chosen[:k], desk.ticks[:k]
    for s in range(len(lineup.numbers)):
        start, stop = lineup.starts[s], lineup.stops[s]
        asks = lineup.asks[start:stop]
        rows = Rows(lineup.ids[start:stop], stretch.contexts[start:stop], stretch.means, stretch.errors)
        if s == 0 or start != lineup.starts[s - 1]:
            look_up(stretch.finder, rows.contexts, rows.means, rows.errors)
        rate(memory, stretch.outlook, rows, scores)
        if stretch.bar > 0:
            reached = 0
            for i in range(len(asks)):
                reached += scores[i] / asks[i] >= stretch.bar
            if reached <= k:
                break
        hold(scores, stretch.places, asks, 0, k, TICKS, desk)
        if not settle(books, lineup, s, chosen, ticks, 0, ticks.sum()):
            break
        logged = books.accounts[0, LOGGED] - k
        for place in range(k):
            learn(memory, rows, chosen[place], float(books.log[logged + place, GAINED]))


@compiled
def _shuffle(seed: int, t: int, ids: Ints, scores: Floats) -> None:
    for i in range(len(ids)):
        scores[i] *= 1 + _SHUFFLE * uniform(seed, t, ids[i])


class Adaptive(Mechanism):
    """Scores each worker by an upper bound on its ability, from the rewards of similar workers and from its own.

    Attributes:
        survey: the number of the latest slot that was set aside to look for missed peaks.
    """

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.model = Model(task.dims, task.returning)
        self.survey = 0

    def score(self, workers: Workers) -> Floats:
        model = self.model
        if self.t != self.survey:
            return model.scores(workers, self._outlook)
        # Where bids lie close together, ordinary slots hire only around the best known place, and a peak that the
        # surface has smoothed away would never be seen. So here all who just might beat the average hire are alike.
        scores = np.minimum(model.scores(workers, _SURVEY), model.earned / model.seen) + model.lift
        _shuffle(self.task.seed, self.t, workers.ids, scores)
        return scores

    def observe(self, workers: Workers, rewards: Floats) -> None:
        self.model.add(workers, rewards)
        self._refresh()

    @property
    def _outlook(self) -> Outlook:
        """Getting to know a person is worth more, the more often people are hired again."""
        person = math.sqrt(2 * math.log(self.model.returns) * self.model.surface.dispersion)
        return Outlook(context=1.0, person=person, lift=self.model.lift)

    def _refresh(self) -> None:
        if self.model.seen >= self.model.due:
            self.model.fit()
            if self.model.seen >= _FIRST_SURVEY * self.task.k:
                self.survey = self.t

    def _prefix(self) -> Hashable:
        return ()

    def _play(self, ledger: Ledger, slots: Slots) -> None:
        model, k = self.model, self.task.k
        while len(slots) and ledger.open:
            before = ledger.played
            length = min(math.ceil((model.due - model.seen) / k), model.surface.room // k)
            if length and self.t != self.survey:
                self._stretch(ledger, slots[:length])
            else:
                Mechanism._play(self, ledger, slots[:1])
            slots = slots[ledger.played - before :]

    def _stretch(self, ledger: Ledger, slots: Slots) -> None:
        """Play at least one of these slots, for whose rewards there is room and before whose end no fit is due."""
        k, bar = self.task.k, 0.0
        if self.task.setting == "offline" and len(slots.workers) > _CONTENDERS * k:
            slots, bar = self._contenders(slots)
        memory, finder = self.model.memory(k * len(slots)), self.model.surface.planes.finder()
        size = int((slots.lineup.stops - slots.lineup.starts).max())
        space = (np.arange(size), *np.empty((3, size)))
        stretch = _Stretch._make((memory, finder, self._outlook, slots.workers.contexts, k, bar, *space))
        self.model.count(memory, ledger.play(_auctions, slots, stretch, ledger.desk)[1])
        self.t = ledger.played + 1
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
