"""Context and person together: learning from a reward, and turning what is known into a score."""

import math
from typing import NamedTuple

import numpy as np

from mechanisms.adaptive.people import EARNED, EXPECTED, HIRES, MARK, MOVED, TRUSTS, People, credence, mark, surplus
from mechanisms.adaptive.surface import Surface
from mechanisms.adaptive.tree import CONTEXT, TOTAL, WEIGHT
from mechanisms.arrays import Floats, Ints
from mechanisms.compiled import compiled
from mechanisms.index import probe
from mechanisms.workers import Workers

_GROWTH = 1.4  # the surface is fitted again when the rewards seen have grown by this factor,
_LONGEST_WAIT = 1 << 14  # or by this many
_LIFT = 0.3  # of the mean reward so far


class Outlook(NamedTuple):
    """How a belief becomes a score: the mean, plus so many standard errors of each part, at most 1, plus `lift`."""

    context: float
    person: float
    lift: float


class Rows(NamedTuple):
    """Workers, with the mean ability at their contexts and its standard error."""

    ids: Ints
    contexts: Floats
    means: Floats
    errors: Floats


class Memory(NamedTuple):
    """What changes with every reward, as compiled code takes it."""

    sites: Floats
    graded: Floats
    buckets: Ints
    keys: Ints
    records: Floats
    misses: Floats
    trust: float
    returning: bool
    sizes: Ints  # sites and people in use


@compiled
def _score(outlook: Outlook, mean: float, error: float, unknown: float) -> float:
    doubt = (outlook.context * error) ** 2 + outlook.person**2 * unknown * mean * (1 - mean)
    return min(mean + math.sqrt(doubt), 1.0) + outlook.lift


@compiled
def rate(memory: Memory, outlook: Outlook, rows: Rows, scores: Floats) -> None:
    """Score these rows: all as strangers, and then again those who have been hired before."""
    ids, means, errors, trust = rows.ids, rows.means, rows.errors, memory.trust
    for i in range(len(ids)):
        scores[i] = _score(outlook, means[i], errors[i], trust)
    if trust == 0 or memory.sizes[1] == 0:
        return
    for i in range(len(ids)):
        person = memory.buckets[probe(memory.buckets, memory.keys, ids[i])]
        if person >= 0:
            record = memory.records[person]
            share = credence(trust, record[HIRES])
            mean = min(max(means[i] + share * surplus(record, mark(rows.contexts[i]), means[i]), 0.0), 1.0)
            error = errors[i] * (1 - record[HIRES] * share)
            scores[i] = _score(outlook, mean, error, credence(trust, record[HIRES] + 1))


@compiled
def learn(memory: Memory, rows: Rows, row: int, reward: float) -> None:
    """Take in one reward. There must be room for one more site and one more person."""
    weight, sizes, context = 1.0, memory.sizes, rows.contexts[row]
    if memory.returning:
        mean, here, bucket = rows.means[row], mark(context), probe(memory.buckets, memory.keys, rows.ids[row])
        if memory.buckets[bucket] < 0:
            memory.buckets[bucket], memory.keys[sizes[1]] = sizes[1], rows.ids[row]
            memory.records[sizes[1], MARK] = here
            sizes[1] += 1
        record = memory.records[memory.buckets[bucket]]
        hires, trust, ahead = record[HIRES], memory.trust, surplus(record, here, mean)
        if hires:
            for choice in range(len(TRUSTS)):
                foretold = min(max(mean + credence(TRUSTS[choice], hires) * ahead, 0.0), 1.0)
                memory.misses[choice] += (reward - foretold) ** 2
            # n rewards of one person tell as much about its context as n / (1 + (n - 1) trust) people would.
            weight = (1 - trust) / ((1 + hires * trust) * (1 + (hires - 1) * trust))
        record[HIRES] += 1
        record[EARNED] += reward
        record[EXPECTED] += mean
        record[MARK] = here if record[MARK] == here else MOVED
    site = memory.sites[sizes[0]]
    site[WEIGHT], site[TOTAL] = weight, weight * reward
    for axis in range(len(context)):
        site[CONTEXT + axis] = context[axis]
    memory.graded[0] += weight * reward * (1 - reward)
    sizes[0] += 1


@compiled
def _learn_all(memory: Memory, rows: Rows, rewards: Floats) -> None:
    for row in range(len(rewards)):
        learn(memory, rows, row, rewards[row])


class Model:
    """All that the two mechanisms know about abilities.

    Attributes:
        seen: the number of rewards so far, and `earned` their sum.
        due: the number of rewards at which the next fit comes.
        lift: what is added to every score, because prices in proportion to ability overpay the able.
        returns: hires per person. Like `lift`, it is as of the last fit.
    """

    def __init__(self, dims: int, returning: bool) -> None:
        self.surface, self.people = Surface(dims), People()
        self.returning = returning
        self.seen, self.earned, self.due = 0, 0.0, 1
        self.lift, self.returns = 0.0, 1.0

    def rows(self, workers: Workers) -> Rows:
        return Rows(workers.ids, workers.contexts, *self.surface.planes.at(workers.contexts))

    def memory(self, rewards: int = 0) -> Memory:
        """With room for so many more rewards. What it learns must be passed to `count`."""
        people, index = self.people, self.people.index
        self.surface.reserve(rewards)
        if self.returning:
            people.reserve(rewards)
        personal = (index.buckets, index.keys, people.records, people.misses, people.trust, self.returning)
        return Memory(self.surface.sites, self.surface.graded, *personal, np.array([self.surface.size, index.size]))

    def count(self, memory: Memory, rewards: Floats) -> None:
        self.surface.size, self.people.index.size = memory.sizes.tolist()
        self.seen += len(rewards)
        self.earned += float(rewards.sum())

    def scores(self, workers: Workers, outlook: Outlook) -> Floats:
        scores = np.empty(len(workers))
        rate(self.memory(), outlook, self.rows(workers), scores)
        return scores

    def add(self, workers: Workers, rewards: Floats) -> None:
        done = 0
        while done < len(rewards):
            if not self.surface.room:
                self.surface.merge()
            part = slice(done, min(done + self.surface.room, len(rewards)))
            memory = self.memory(part.stop - done)
            _learn_all(memory, self.rows(workers[part]), rewards[part])
            self.count(memory, rewards[part])
            done = part.stop

    def fit(self, steps: int = 1) -> None:
        self.surface.fit(steps)
        self.people.revise(self.surface.noise)
        self.lift = _LIFT * (self.earned + 0.5) / (self.seen + 1)
        self.returns = self.seen / len(self.people) if self.returning else 1.0
        self.due = min(math.ceil(self.seen * _GROWTH), self.seen + _LONGEST_WAIT)
