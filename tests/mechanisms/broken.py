"""Mechanisms that the audit and the simulator must catch."""

from collections import Counter

import numpy as np

from mechanisms import Mechanism


class Level(Mechanism):
    def score(self, workers):
        return np.ones(len(workers))


class PayAsBid(Level):
    def pay(self, critical, bids):
        return bids


class Overspender(Level):
    def required(self, cost):
        return 0


class Miser(Level):
    def pay(self, critical, bids):
        return critical / 2


class NotANumber(Level):
    def score(self, workers):
        return np.full(len(workers), np.nan)


class Twice(Level):
    def explore(self, workers):
        return [0, 0]


class Vandal(Level):
    def score(self, workers):
        workers.contexts[:] = 0


class Counting(Level):
    def __init__(self, task):
        super().__init__(task)
        self.seen = Counter()


class Summing(Level):
    def __init__(self, task):
        super().__init__(task)
        self.total = 0.0

    def observe(self, workers, rewards):
        self.total += rewards.sum()
