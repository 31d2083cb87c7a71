"""Run a mechanism on real bids, round by round."""

import operator
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mechanisms.errors import MechanismError
from mechanisms.interface import Mechanism
from mechanisms.live.run import LiveRun, Offer, Terms, WorkerIds, as_names, numbers
from mechanisms.live.state import damaged


class Recruiter:
    """Bids in, offers out, through the code that the simulator runs.

    Args:
        mechanism: an on-line mechanism that does not need true abilities, named as in a study, or its class.
        budget: the most that all payments together may come to.
        k: the hires that a round needs.
        dims: the number of contexts.
        bid_max: the highest bid allowed, and the highest payment.
        seed: the source of all randomness.
        alpha, granularity: the grid of the mechanisms that have one.
        unit: if given, every payment is a multiple of it, and a bid counts as the least multiple that covers it.
        levels: for each context, its number of levels n if it is a category, or else 0. Give level i as (i + 0.5) / n.

    >>> recruiter = Recruiter("cheapest", budget=10, k=1, dims=1, bid_max=1)
    >>> recruiter.hire(["ann", "bo"], [[0.2], [0.9]], [0.5, 0.25])
    [Offer(worker_id='bo', payment=0.5, score=1.0, rank=1)]
    >>> recruiter.observe(["bo"], [1.0])
    >>> Recruiter.from_state(recruiter.state()).remaining
    9.5
    """

    def __init__(
        self,
        mechanism: str | type[Mechanism] = "adaptive",
        *,
        budget: float,
        k: int,
        dims: int,
        bid_max: float = 1.0,
        seed: int = 0,
        alpha: float = 1.0,
        granularity: int | None = None,
        unit: float | None = None,
        levels: Sequence[int] = (),
    ) -> None:
        kind = None if isinstance(mechanism, str) else mechanism
        terms = Terms(
            mechanism=f"{kind.__module__}:{kind.__name__}" if isinstance(kind, type) else str(mechanism),
            budget=float(budget),
            k=operator.index(k),
            dims=operator.index(dims),
            bid_max=float(bid_max),
            seed=operator.index(seed),
            alpha=float(alpha),
            granularity=None if granularity is None else operator.index(granularity),
            unit=None if unit is None else float(unit),
            levels=tuple(map(operator.index, levels)),
        )
        self._run = LiveRun(terms, kind)
        # worker -> round -> (bid, was exploration, *context), oldest round first
        self._awaited: dict[int | str, dict[int, tuple[Any, ...]]] = {}

    @property
    def spent(self) -> float:
        return float(self._run.spent)

    @property
    def remaining(self) -> float:
        return float(self._run.left * self._run.tick)

    @property
    def rounds(self) -> int:
        """How many rounds have hired. It is also the number of the latest one."""
        return self._run.rounds

    @property
    def awaited(self) -> int:
        """How many hires have no reward yet."""
        return sum(map(len, self._awaited.values()))

    @property
    def changed_in(self) -> int | None:
        """The round after which `adaptive` last noticed that the crowd had changed, and started to learn anew."""
        return self._run.changed_in

    def hire(self, worker_ids: WorkerIds, contexts: ArrayLike, bids: ArrayLike) -> list[Offer]:
        """Choose among this round's candidates and charge the budget.

        Ids are integers or text, contexts have shape (candidates, dims) and lie in [0, 1], and bids lie in
        (0, bid_max]. Ties go to the earlier candidate, so do not order the candidates by their bids.

        Raises:
            RoundRefusedError: the budget cannot cover the round, or it has fewer than `k` candidates.
            MechanismError: an argument is wrong. In both cases nothing is charged.
        """
        hired = self._run.hire(worker_ids, contexts, bids)
        for offer, bid, context in zip(hired.offers, hired.bids.tolist(), hired.contexts.tolist(), strict=True):
            self._awaited.setdefault(offer.worker_id, {})[self.rounds] = (bid, offer.rank is None, *context)
        return hired.offers

    def observe(self, worker_ids: WorkerIds, rewards: ArrayLike, *, round: int | None = None) -> None:
        """Learn from rewards in [0, 1]. They may come late, in part or never.

        A reward belongs to the worker's hire in round number `round`, or else to its oldest hire that awaits one.

        Raises:
            MechanismError: a reward is out of range or matches no hire. None of the rewards is applied.
        """
        names, values = as_names(worker_ids).tolist(), numbers(rewards, "rewards")
        if values.shape != (len(names),):
            raise MechanismError(f"rewards must have shape {(len(names),)}, not {values.shape}")
        matched: dict[tuple[int | str, int], tuple[Any, ...]] = {}
        for row, (name, reward) in enumerate(zip(names, values.tolist(), strict=True)):
            if not 0 <= reward <= 1:
                raise MechanismError(f"row {row}: the reward {reward} of {name!r} is outside [0, 1]")
            hires = self._awaited.get(name, {})
            for number in hires if round is None else [round]:
                if number in hires and (name, number) not in matched:
                    matched[name, number] = hires[number]
                    break
            else:
                raise MechanismError(f"row {row}: no hire of {name!r} awaits a reward")
        if matched:
            facts = np.array(list(matched.values()), np.float64)
            self._run.learn(names, facts[:, 2:].copy(), facts[:, 1] == 1, values, facts[:, 0].copy())
        for name, number in matched:
            del self._awaited[name][number]
            if not self._awaited[name]:
                del self._awaited[name]

    def state(self) -> dict[str, Any]:
        """Everything needed to carry on, as versioned data that `json.dumps` takes."""
        hires = [(name, number, facts) for name, some in self._awaited.items() for number, facts in some.items()]
        awaited = [[name, number, *facts[1:]] for name, number, facts in hires]
        return {**self._run.state(), "awaited": awaited, "awaited_bids": [facts[0] for *_, facts in hires]}

    @classmethod
    def from_state(cls, state: dict[str, Any], mechanism: type[Mechanism] | None = None) -> Self:
        """The recruiter that `state()` saved. Give the `mechanism` if its class cannot be imported by its name.

        Raises:
            MechanismError: the state is damaged, or of a later format.
        """
        recruiter = cls.__new__(cls)
        run = recruiter._run = LiveRun.from_state(state, mechanism)
        if run.people is not None and run.people.unloaded:
            raise damaged("the records of some people are missing")
        if not isinstance(awaited := state.get("awaited"), list):
            raise damaged("awaited is missing")
        recruiter._awaited = {}
        bids = [None] * len(awaited) if state["format_version"] == 1 else state.get("awaited_bids")
        if not (isinstance(bids, list) and len(bids) == len(awaited)):
            raise damaged("awaited_bids does not have a bid for each hire that is awaited")
        for hire, bid in zip(awaited, bids, strict=True):
            if not (bid is None or (isinstance(bid, int | float) and 0 < bid <= run.terms.bid_max)):
                raise damaged(f"{bid!r:.80} is not a bid")
            match hire:
                case [int() | str() as name, int(number), bool(explored), *context] if (
                    1 <= number <= run.rounds
                    and len(context) == run.terms.dims
                    and all(isinstance(value, int | float) and 0 <= value <= 1 for value in context)
                ):
                    recruiter._awaited.setdefault(name, {})[number] = (bid, explored, *context)
                case _:
                    raise damaged(f"{hire!r:.80} is not a worker, a round, whether it explored, and a context")
        return recruiter
