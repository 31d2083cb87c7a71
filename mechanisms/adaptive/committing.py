"""`adaptive-commit`: a short exploration that follows the rewards, then one auction."""

import math

import numpy as np

from mechanisms.adaptive.model import Model, Outlook
from mechanisms.arrays import Floats, Ints
from mechanisms.base import Mechanism, Task
from mechanisms.draws import sample
from mechanisms.ledger import Ledger
from mechanisms.workers import Workers
from mechanisms.world import Slots

_HIRES = 4.0
_HEAT = 4
_OPTIMISM = 1.5
_STEPS = 3


class AdaptiveCommit(Mechanism):
    settings = ("offline",)
    commits = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.model = Model(task.dims, returning=True)
        self.explore_slots = max(1, round(_HIRES * math.sqrt(task.budget) / task.k))

    def explore(self, workers: Workers) -> Ints:
        if self.t > self.explore_slots:
            return np.zeros(0, np.int64)
        k = self.task.k
        heats = np.empty((k, min(_HEAT, len(workers) // k)), np.int64)
        sample(self.task.seed, self.t, len(workers), np.zeros(len(workers), np.bool_), heats.reshape(-1))
        scores = self.model.scores(workers[heats.reshape(-1)], Outlook(_OPTIMISM, 0.0, 0.0))
        picks: Ints = heats[np.arange(k), scores.reshape(k, -1).argmax(axis=1)]
        return picks

    def score(self, workers: Workers) -> Floats:
        return self.model.scores(workers, Outlook(0.0, 0.0, self.model.lift))

    def observe(self, workers: Workers, rewards: Floats) -> None:
        self.model.add(workers, rewards)
        if self.model.seen >= self.model.due or self.t > self.explore_slots:
            self.model.fit(_STEPS)

    def _play(self, ledger: Ledger, slots: Slots) -> None:
        while len(slots) and ledger.open and ledger.played < self.explore_slots:
            Mechanism._play(self, ledger, slots[:1])
            slots = slots[1:]
        if len(slots) and ledger.open:
            ledger.auction(slots, self.score(slots.workers), np.arange(len(slots.workers)))
