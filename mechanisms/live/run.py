"""An on-line mechanism and its budget, driven from outside one round at a time.

It does not remember whose outcomes are awaited: `Recruiter` keeps that in memory, and a campaign in its database.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mechanisms.adaptive.adaptive import Adaptive
from mechanisms.adaptive.people import People
from mechanisms.errors import MechanismError, RoundRefusedError
from mechanisms.interface import Mechanism, Task, decide
from mechanisms.kernels.arrays import Flags, Floats, Ints
from mechanisms.kernels.draws import stream_key
from mechanisms.live import state
from mechanisms.live.forms import RECORDS, Field
from mechanisms.money import TICKS, exact, in_bid_max, to_money
from mechanisms.paper.baseline import Baseline
from mechanisms.registry import resolve
from mechanisms.workers import Workers

FORMAT_VERSION = 2  # 1 lacks the fields in `forms.py` that have a `before`
_MOST_LEVELS = 1000

WorkerIds = Sequence[int] | Sequence[str] | NDArray[Any]


class Offer(NamedTuple):
    """One hire.

    Attributes:
        worker_id: as it was given.
        payment: at least the bid and at most `bid_max`.
        score: the mechanism's view of the worker; None for a worker hired to explore, who is paid `bid_max`.
        rank: the place in the auction by score over bid, from 1; None for a worker hired to explore.
    """

    worker_id: int | str
    payment: float
    score: float | None
    rank: int | None


@dataclass(frozen=True, kw_only=True)
class Terms:
    """The arguments of `Recruiter`."""

    mechanism: str
    budget: float
    k: int
    dims: int
    bid_max: float
    seed: int
    alpha: float
    granularity: int | None
    unit: float | None
    levels: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", tuple(self.levels) if any(self.levels) else ())  # JSON gives a list

    def saved(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "levels"} | (
            {"levels": list(self.levels)} if self.levels else {}
        )


class Round(NamedTuple):
    """The hires of one round."""

    offers: list[Offer]
    rows: Ints  # (hires,): their places among the candidates
    contexts: Floats  # (hires, dims)
    ticks: Ints  # (hires,): their payments
    bids: Floats  # (hires,)


class LiveRun:
    """A mechanism with its money.

    Attributes:
        scale: the ticks in `bid_max`, and `tick` what one is worth.
        budget, left: in ticks.
        rounds: how many have hired.
    """

    def __init__(self, terms: Terms, kind: type[Mechanism] | None = None) -> None:
        """`kind` is the mechanism's class, if the name in the terms is not to be looked up."""
        self.terms, argument = terms, None
        if kind is None:
            kind, argument = resolve(terms.mechanism, "online")
        elif not (isinstance(kind, type) and issubclass(kind, Mechanism) and "online" in kind.settings):
            raise MechanismError(f"{kind!r} is not a subclass of Mechanism that runs on-line")
        if issubclass(kind, Baseline):
            raise MechanismError(f"{terms.mechanism} needs the workers' true abilities, so it runs only in simulation")
        for name in ("k", "dims", "granularity"):
            if (value := getattr(terms, name)) is not None and not (isinstance(value, int) and value >= 1):
                raise MechanismError(f"{name} must be a whole number of at least 1, not {value!r}")
        if terms.levels and not (
            len(terms.levels) == terms.dims and all(type(n) is int and 0 <= n <= _MOST_LEVELS for n in terms.levels)
        ):
            raise MechanismError(f"levels must have a whole number from 0 to {_MOST_LEVELS} for each of the contexts")
        if not 0 < terms.alpha <= 100:
            raise MechanismError(f"alpha must lie above 0 and at most at 100, not {terms.alpha}")
        budget = in_bid_max(terms.budget, terms.bid_max)
        self.scale = TICKS if terms.unit is None else _ticks_in(terms.bid_max, terms.unit)
        self.tick = exact(terms.bid_max) / self.scale
        self.left = self.budget = int(budget * self.scale)
        task = Task(
            setting="online",
            budget=float(budget),
            k=terms.k,
            dims=terms.dims,
            seed=stream_key(terms.seed, "mechanism"),
            alpha=terms.alpha,
            granularity=terms.granularity or 0,
            argument=argument,
            levels=terms.levels,
        )
        self.mechanism = kind(task)
        self.rounds = 0

    @property
    def spent(self) -> Fraction:
        return (self.budget - self.left) * self.tick

    def hire(self, worker_ids: WorkerIds, contexts: ArrayLike, bids: ArrayLike) -> Round:
        names = as_names(worker_ids)
        if len(names) < self.terms.k:
            message = f"a round needs {self.terms.k} bidders and has {len(names)}; nothing was charged"
            raise RoundRefusedError(message, "too-few-bidders")
        workers, offered = Workers(identities(names), self._contexts(names, contexts)), self._bids(names, bids)
        ordered = np.sort(workers.ids)
        if len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
            row = np.flatnonzero(workers.ids == repeated[0])[1]
            raise MechanismError(f"row {row}: worker {names.item(row)!r} bids twice")
        scaled_bids = self._scaled_bids(offered)
        slot = decide(self.mechanism, workers, scaled_bids, self.scale)
        cost = int(slot.ticks.sum())
        if (needed := max(cost, slot.required)) > self.left:
            amounts = f"needs {float(needed * self.tick):.10g} and {float(self.left * self.tick):.10g} is left"
            raise RoundRefusedError(f"the budget cannot cover this round: it {amounts}; nothing was charged")
        if (slot.ticks > self.scale).any() or (slot.ticks < scaled_bids[slot.chosen] * self.scale - 1e-3).any():
            raise MechanismError(f"{self.terms.mechanism} would pay less than a bid or more than bid_max")
        if self.mechanism._built_in:
            self.mechanism._after_auction(workers, scaled_bids)
        self.left -= cost
        self.rounds += 1
        self.mechanism.t = self.rounds + 1
        if self.terms.unit is None:
            payments = to_money(slot.ticks, self.scale, offered[slot.chosen], self.terms.bid_max).tolist()
        else:
            payments = [float(ticks * self.tick) for ticks in slot.ticks.tolist()]
        hired = zip(names[slot.chosen].tolist(), payments, slot.scores.tolist(), strict=True)
        offers = [
            Offer(name, payment, score, rank) if rank > 0 else Offer(name, payment, None, None)
            for rank, (name, payment, score) in enumerate(hired, 1 - slot.explored)
        ]
        return Round(offers, slot.chosen, workers.contexts[slot.chosen], slot.ticks, offered[slot.chosen])

    def learn(self, worker_ids: WorkerIds, contexts: Floats, exploring: Flags, rewards: Floats, bids: Floats) -> None:
        """Show the mechanism the outcomes of earlier hires. The caller has checked them. A bid may be NaN."""
        shown = np.flatnonzero(exploring | (not self.mechanism.commits))
        if len(shown):
            workers = Workers(identities(as_names(worker_ids)), contexts)[shown]
            if self.mechanism._built_in:
                workers = workers._with_bids(self._scaled_bids(bids[shown]))
            self.mechanism.observe(workers, rewards[shown])

    @property
    def changed_in(self) -> int | None:
        """The round after which the mechanism last noticed that the crowd had changed."""
        return (self.mechanism.changed_in or None) if isinstance(self.mechanism, Adaptive) else None

    @property
    def people(self) -> People | None:
        """The mechanism's records of single people: the one part of its state that grows with every new face."""
        return self.mechanism.model.people if isinstance(self.mechanism, Adaptive) else None

    def load_people(self, ids: Ints, records: Floats) -> None:
        """Give the mechanism back some of the records that `people.unload` handed out."""
        assert self.people is not None
        state.checked(records, RECORDS, {"people": len(ids)})
        if len(ids) > self.people.unloaded:
            raise state.damaged("there are more records than people")
        self.people.load(ids, records)

    def state(self) -> dict[str, Any]:
        progress = {"left": self.left, "rounds": self.rounds, "learned": state.save(self.mechanism)}
        return {"format_version": FORMAT_VERSION, "terms": self.terms.saved(), **progress}

    @classmethod
    def from_state(cls, saved: dict[str, Any], kind: type[Mechanism] | None = None) -> "LiveRun":
        version = saved.get("format_version") if isinstance(saved, dict) else None
        if version not in (1, FORMAT_VERSION):
            raise MechanismError(f"this caci reads states up to format {FORMAT_VERSION}, and this one's is {version}")
        try:
            run = cls(Terms(**saved["terms"]), kind)
            run.left = state.checked(saved["left"], Field("left", int, high=run.budget), {})
            run.rounds = state.checked(saved["rounds"], Field("rounds", int), {})
            state.restore(run.mechanism, saved["learned"], first_format=version == 1)
        except MechanismError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
            raise state.damaged(f"{type(error).__name__}: {error}") from None
        if run.mechanism.t != run.rounds + 1:
            raise state.damaged(f"it has had {run.rounds} rounds, and its mechanism {run.mechanism.t - 1}")
        return run

    def _contexts(self, names: NDArray[Any], contexts: ArrayLike) -> Floats:
        values = numbers(contexts, "contexts")
        values = values.reshape(-1, 1) if values.ndim == 1 and self.terms.dims == 1 else values
        if values.shape != (len(names), self.terms.dims):
            raise MechanismError(f"contexts must have shape {(len(names), self.terms.dims)}, not {values.shape}")
        if not (values.min() >= 0 and values.max() <= 1):
            row = np.flatnonzero(~((values >= 0) & (values <= 1)).all(axis=1))[0]
            raise MechanismError(f"row {row}: the context {values[row]} of {names.item(row)!r} is outside [0, 1]")
        return values

    def _bids(self, names: NDArray[Any], bids: ArrayLike) -> Floats:
        values, most = numbers(bids, "bids"), self.terms.bid_max
        if values.shape != names.shape:
            raise MechanismError(f"bids must have shape {names.shape}, not {values.shape}")
        if not (values.min() > 0 and values.max() <= most):
            row = np.flatnonzero(~((values > 0) & (values <= most)))[0]
            raise MechanismError(f"row {row}: the bid {values[row]} of {names.item(row)!r} is outside (0, {most:g}]")
        return values

    def _scaled_bids(self, bids: Floats) -> Floats:
        """Bids in units of `bid_max`. With a unit, a bid counts as the least payment that covers it: if it were
        rounded only after the auction, a winner's own bid could move its payment."""
        if self.terms.unit is None:
            return bids / self.terms.bid_max
        ticks = np.rint(bids / float(self.tick))
        ticks += ticks * self.tick.numerator / self.tick.denominator < bids
        return ticks / self.scale


def numbers(values: ArrayLike, name: str) -> Floats:
    try:
        return np.require(values, np.float64, ["C", "W"])
    except (TypeError, ValueError) as error:
        raise MechanismError(f"{name} must be numbers: {error}") from None


def _ticks_in(bid_max: float, unit: float) -> int:
    ticks = exact(bid_max) / exact(unit) if 0 < unit < math.inf else Fraction(0)
    if ticks.denominator != 1 or not 1 <= ticks <= TICKS:
        raise MechanismError(f"bid_max ({bid_max:g}) must be a whole number of units ({unit:g}), at most {TICKS:,}")
    return int(ticks)


def as_names(worker_ids: WorkerIds) -> NDArray[Any]:
    names = np.asarray(worker_ids) if hasattr(worker_ids, "__array__") else np.array(worker_ids, object)
    if names.ndim != 1:
        raise MechanismError("worker ids must be a flat sequence of integers or text")
    if names.dtype == object and all(isinstance(name, Integral) for name in names):
        integers = [int(name) for name in names]
        return np.array(integers, np.int64 if all(-(2**63) <= name < 2**63 for name in integers) else object)
    return names


def identities(names: NDArray[Any]) -> Ints:
    """The 64-bit ids that mechanisms see: integers by their bits, signed or not, and text by its hash."""
    if names.dtype.kind in "iu":
        return np.require(names, np.int64, ["C", "W"])
    texts = names.tolist()
    if all(type(name) is int and -(2**63) <= name < 2**64 for name in texts):
        return np.array([name % 2**64 for name in texts], np.uint64).view(np.int64)
    if not all(isinstance(text, str) for text in texts):
        raise MechanismError("worker ids must be all 64-bit integers or all text")
    digests = b"".join(hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest() for text in texts)
    return np.frombuffer(digests, "<i8").astype(np.int64)
