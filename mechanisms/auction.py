"""The top-K auction with critical payments that every mechanism shares (Algorithm 1, lines 1 to 3).

Worker i's score is `table[index[i]]`, which lets the workers of a cell share one entry. A negative score keeps a worker
out. Bids are in units of `bid_max`. Of equal ratios the earlier position wins.
"""

import math
from typing import NamedTuple

import numpy as np

from mechanisms.arrays import Floats, Ints
from mechanisms.compiled import compiled
from mechanisms.lanes import LANES, count_above

_FEW = 2 * LANES  # up to here, counting each candidate's betters has no branches to mispredict and beats a heap
_NOISE = 1e-4  # in ticks: a price that float arithmetic puts this close under a whole tick is that tick


class Desk(NamedTuple):
    """Working space for the auctions of slots of up to `size` workers, and their outcome."""

    chosen: Ints  # positions: the hires, best first
    ticks: Ints  # their payments
    ratios: Floats
    candidates: Ints
    bar: Floats  # one number: the ratio that the next slot's best are expected to pass

    @classmethod
    def of(cls, size: int) -> "Desk":
        chosen, ticks, candidates = np.empty((3, size + 1), np.int64)
        return cls(chosen, ticks, np.empty(size + _FEW), candidates, np.zeros(1))


@compiled
def price(score: float, threshold: float, bid: float, scale: int) -> int:
    """min(score / ρ_(K+1), bid_max) in ticks, of which `bid_max` has `scale`: rounded down, but not below the bid."""
    critical = min(score / threshold, 1.0) if threshold > 0 else 1.0
    return max(int(critical * scale + _NOISE), math.ceil(bid * scale - _NOISE), 1)


@compiled
def _worse(ratios: Floats, a: int, b: int) -> bool:
    return bool(ratios[a] < ratios[b] or (ratios[a] == ratios[b] and a > b))


@compiled
def _sink(ratios: Floats, heap: Ints, size: int, node: int) -> None:
    item = heap[node]
    while 2 * node + 1 < size:
        child = 2 * node + 1
        if child + 1 < size and _worse(ratios, heap[child + 1], heap[child]):
            child += 1
        if not _worse(ratios, heap[child], item):
            break
        heap[node] = heap[child]
        node = child
    heap[node] = item


@compiled
def _rank(ratios: Floats, count: int, wanted: int, out: Ints) -> None:
    """Put the positions of the `wanted` largest of the first `count` ratios into `out`, best first."""
    if count <= _FEW:
        for i in range(_FEW):
            ratios[count + i] = -np.inf
        total = 0
        for i in range(count):
            rank = count_above(ratios, 0, ratios[i]) + count_above(ratios, LANES, ratios[i])
            out[np.uint64(rank)] = i
            total += rank
        if 2 * total == count * (count - 1):  # or else there were ties
            return
    for i in range(wanted):
        out[i] = i
    for node in range(wanted // 2 - 1, -1, -1):
        _sink(ratios, out, wanted, node)
    for i in range(wanted, count):
        if ratios[i] > ratios[out[0]]:
            out[0] = i
            _sink(ratios, out, wanted, 0)
    for size in range(wanted - 1, 0, -1):
        out[0], out[size] = out[size], out[0]
        _sink(ratios, out, size, 0)


@compiled
def _shortlist(table: Floats, index: Ints, bids: Floats, bar: float, candidates: Ints) -> int:
    count = np.uint64(0)
    for i in range(len(bids)):
        candidates[count] = i
        count += np.uint64(table[np.uint64(index[i])] >= bar * bids[i])
    return np.int64(count)  # type: ignore[return-value]


@compiled
def hold(table: Floats, index: Ints, bids: Floats, first: int, k: int, scale: int, desk: Desk) -> None:
    """Auction the places from `first` to `k`; winners and payments go to those places of `desk.chosen` and `.ticks`.

    Only workers above a bar taken from the last auction are ranked. If too few pass, the bar is lowered, so it changes
    the speed and never the outcome.
    """
    places = k - first
    ranked, ticks, ratios, candidates = desk.chosen[first:], desk.ticks[first:], desk.ratios, desk.candidates
    bar, threshold = desk.bar[0], 0.0
    for attempt in range(3):
        count = _shortlist(table, index, bids, bar, candidates)
        if count > places or bar == 0:
            for i in range(count):
                candidate = np.uint64(candidates[i])
                ratios[i] = table[np.uint64(index[candidate])] / bids[candidate]
            _rank(ratios, count, min(count, places + 1), ranked)
            threshold = ratios[ranked[places]] if count > places else 0.0
            if bar == 0 or threshold > bar * (1 + 1e-9):  # the margin covers the shortlist's own rounding
                break
        bar = 0.75 * bar if attempt == 0 else 0.0
    for place in range(places):
        winner = np.uint64(candidates[np.uint64(ranked[place])])
        ranked[place] = winner
        ticks[place] = price(table[np.uint64(index[winner])], threshold, bids[winner], scale)
    # The (K+1)-th ratio of a fresh sample strays by about 1 / sqrt(K) of itself.
    target = threshold * (1 - 0.52 / math.sqrt(places + 1))
    desk.bar[0] = target if bar == 0 else 0.75 * desk.bar[0] + 0.25 * target


def auction(scores: Floats, bids: Floats, places: int, scale: int) -> tuple[Ints, Ints]:
    """One auction: the winners' positions, best first, and their payments in ticks."""
    desk = Desk.of(len(bids))
    hold(scores, np.arange(len(bids)), bids, 0, places, scale, desk)
    return desk.chosen[:places].copy(), desk.ticks[:places].copy()
