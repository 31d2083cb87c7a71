"""Context and person together: learning from a reward, and turning what is known into a score."""

import math
from typing import NamedTuple

import numpy as np

from mechanisms.adaptive.people import EARNED, EXPECTED, HIRES, MARK, TRUSTS, People, credence, mark, surplus
from mechanisms.adaptive.surface import Planes, Surface, expect
from mechanisms.adaptive.tree import CONTEXT, TOTAL, WEIGHT
from mechanisms.arrays import Floats, Ints
from mechanisms.compiled import compiled
from mechanisms.index import probe
from mechanisms.workers import Workers

_GROWTH = 1.25  # the surface is fitted again when the rewards seen have grown by this factor,
_LONGEST_WAIT = 1 << 14  # or by this many
_LIFT = 0.5


class Outlook(NamedTuple):
    """How a belief becomes a score: the mean, plus so many standard errors of each part, at most 1, plus `lift`."""

    context: float
    person: float
    lift: float


class Beliefs(NamedTuple):
    """A model as compiled code takes it."""

    planes: Planes
    sites: Floats
    buckets: Ints
    keys: Ints
    records: Floats
    errors: Floats
    trust: float
    returning: bool
    sizes: Ints  # sites and people in use


@compiled
def rate(beliefs: Beliefs, outlook: Outlook, ids: Ints, cells: Ints, contexts: Floats, scores: Floats) -> None:
    planes, records, trust = beliefs.planes, beliefs.records, beliefs.trust
    personal = trust > 0 and beliefs.sizes[1] > 0
    for row in range(len(ids)):
        mean, variance = expect(planes, cells[row], contexts, row)
        unknown = trust
        person = beliefs.buckets[probe(beliefs.buckets, beliefs.keys, ids[row])] if personal else -1
        if person >= 0:
            hires = records[person, HIRES]
            share = credence(trust, hires)
            mean = min(max(mean + share * surplus(records, person, mark(contexts, row), mean), 0.0), 1.0)
            variance *= (1 - hires * share) ** 2
            unknown = credence(trust, hires + 1)
        doubt = outlook.context**2 * variance + outlook.person**2 * unknown * mean * (1 - mean)
        scores[row] = min(mean + math.sqrt(doubt), 1.0) + outlook.lift


@compiled
def learn(beliefs: Beliefs, id_: int, cell: int, contexts: Floats, row: int, reward: float) -> None:
    """Take in one reward. There must be room for one more site and one more person."""
    weight, records, sizes = 1.0, beliefs.records, beliefs.sizes
    if beliefs.returning:
        mean, here = expect(beliefs.planes, cell, contexts, row)[0], mark(contexts, row)
        bucket = probe(beliefs.buckets, beliefs.keys, id_)
        person = beliefs.buckets[bucket]
        if person < 0:
            person = beliefs.buckets[bucket] = sizes[1]
            beliefs.keys[person], records[person, MARK] = id_, here
            sizes[1] += 1
        else:
            hires, trust, ahead = records[person, HIRES], beliefs.trust, surplus(records, person, here, mean)
            for choice in range(len(TRUSTS)):
                foretold = min(max(mean + credence(TRUSTS[choice], hires) * ahead, 0.0), 1.0)
                beliefs.errors[choice] += (reward - foretold) ** 2
            # n rewards of one person tell as much about its context as n / (1 + (n - 1) trust) people would.
            weight = (1 - trust) / ((1 + hires * trust) * (1 + (hires - 1) * trust))
            if records[person, MARK] != here:
                records[person, MARK] = -1.0
        records[person, HIRES] += 1
        records[person, EARNED] += reward
        records[person, EXPECTED] += mean
    site = beliefs.sites[sizes[0]]
    site[WEIGHT], site[TOTAL] = weight, weight * reward
    for axis in range(contexts.shape[1]):
        site[CONTEXT + axis] = contexts[row, axis]
    sizes[0] += 1


@compiled
def _learn_all(beliefs: Beliefs, ids: Ints, cells: Ints, contexts: Floats, rewards: Floats) -> None:
    for row in range(len(ids)):
        learn(beliefs, ids[row], cells[row], contexts, row, rewards[row])


class Model:
    """Attributes:
    seen: the number of rewards so far, and `earned` their sum.
    due: the number of rewards at which the next fit comes.
    """

    def __init__(self, dims: int, returning: bool) -> None:
        self.surface, self.people = Surface(dims), People()
        self.returning = returning
        self.seen, self.earned, self.due = 0, 0.0, 1

    @property
    def lift(self) -> float:
        """What is added to every score, because prices in proportion to ability overpay the able."""
        return _LIFT * (self.earned + 0.5) / (self.seen + 1)

    @property
    def returns(self) -> float:
        """Hires per person."""
        return self.seen / self.people.index.size if self.people.index.size else 1.0

    def rows(self, workers: Workers) -> tuple[Ints, Ints, Floats]:
        """The workers' ids, cells of the entry grid and contexts."""
        return workers.ids, workers.cells(self.surface.bins), workers.contexts

    def beliefs(self) -> Beliefs:
        people, index = self.people, self.people.index
        memory = (index.buckets, index.keys, people.records, people.errors, people.trust, self.returning)
        return Beliefs(self.surface.planes, self.surface.sites, *memory, np.array([self.surface.size, index.size]))

    def scores(self, workers: Workers, outlook: Outlook) -> Floats:
        scores = np.empty(len(workers))
        rate(self.beliefs(), outlook, *self.rows(workers), scores)
        return scores

    def reserve(self, rewards: int) -> Beliefs:
        """Beliefs with room for the people of so many rewards."""
        if self.returning:
            self.people.reserve(rewards)
        return self.beliefs()

    def count(self, beliefs: Beliefs, rewards: Floats) -> None:
        """Note that these beliefs have learned from these rewards."""
        self.surface.size, self.people.index.size = beliefs.sizes.tolist()
        self.seen += len(rewards)
        self.earned += float(rewards.sum())

    def add(self, workers: Workers, rewards: Floats) -> None:
        ids, cells, contexts = self.rows(workers)
        done = 0
        while done < len(rewards):
            if not self.surface.room:
                self.surface.merge()
            part = slice(done, min(done + self.surface.room, len(rewards)))
            beliefs = self.reserve(part.stop - done)
            _learn_all(beliefs, ids[part], cells[part], contexts[part], rewards[part])
            self.count(beliefs, rewards[part])
            done = part.stop

    def fit(self, steps: int = 1) -> None:
        self.surface.fit(steps)
        self.people.revise(self.surface.noise)
        self.due = min(math.ceil(self.seen * _GROWTH), self.seen + _LONGEST_WAIT)
