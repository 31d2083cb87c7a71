"""Check each experiment against its mechanisms and its dataset, and settle its contexts and sizes."""

import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from etl import limits, storage
from etl.errors import InputError
from etl.workers import read_workers
from flows import datasets, plugins
from flows.crowds import Stored, WorldSpec, load
from flows.datasets import Ready
from flows.outputs import LEDGER, RUN
from flows.plugins import Plugin
from flows.study import Experiment, Study, Synthetic, Table
from flows.validation import suggest
from mechanisms import MechanismError
from mechanisms.draws import stream_key
from mechanisms.grid import check_grid
from mechanisms.money import in_bid_max
from mechanisms.registry import qualified, resolve
from mechanisms.simulation import Run
from mechanisms.world import LOWEST_COST

WORKERS_PER_SLOT = 200
SYNTHETIC_POOL = 100_000
_CONTEXTS = {"taxi": ("distance", "battery"), "yelp": ("fans", "friends", "elite")}


@dataclass(frozen=True)
class Checked:
    """A study in which a quick look finds nothing wrong."""

    study: Study
    plugins: dict[str, Plugin]  # by mechanism name
    ready: dict[str, Ready]  # the datasets that need no preparing

    @property
    def outputs(self) -> tuple[str, ...]:
        return (*RUN, LEDGER) if any(experiment.ledger for experiment in self.study.experiments) else RUN

    @property
    def inputs(self) -> list[str]:
        paths = [getattr(dataset, "path", None) or [] for dataset in self.study.datasets.values()]
        return [path for some in paths for path in ([some] if isinstance(some, str) else some)]


@dataclass(frozen=True)
class Design:
    """An experiment as it will really run."""

    experiment: Experiment
    dataset: Ready
    contexts: tuple[str, ...]
    sizes: list[int]
    seed: int

    def world(self, size: int, repeat: int) -> WorldSpec:
        plan = self.experiment
        origin, seed = self.dataset.origins[plan.setting], stream_key(self.seed, plan.name, repeat)
        return WorldSpec(origin, self.contexts, plan.setting, size, plan.k, seed, plan.bid_max, plan.bids)

    def run(self, mechanism: str, budget: float) -> Run:
        return Run(mechanism, budget, self.experiment.alpha, self.experiment.granularity)


def check(study: Study) -> Checked:
    folders = [study.folder, os.getcwd()] if storage.is_local(study.folder) else [os.getcwd()]
    found: dict[str, Plugin] = {}
    for experiment in study.experiments:
        named = [("mechanisms", name) for name in experiment.mechanisms]
        for key, name in named + ([("incentives", experiment.incentives)] if experiment.incentives else []):
            try:
                found[name] = found.get(name) or plugins.collect(qualified(name), folders)
                found[name].activate()
                resolve(name, experiment.setting)
            except MechanismError as error:
                raise InputError(f"{study.place(experiment, key)}: {error}") from None
    ready = {name: dataset for name in study.datasets if (dataset := datasets.check(study, name))}
    for experiment in study.experiments:
        _check_sizes(study, experiment, ready.get(experiment.dataset))
        if experiment.dataset in ready:
            design(study, experiment, ready[experiment.dataset], warn=lambda text: None)
        else:
            _check_contexts(study, experiment, _CONTEXTS[study.datasets[experiment.dataset].kind])
    return Checked(study, found, ready)


def design(study: Study, experiment: Experiment, dataset: Ready, warn: Callable[[str], None]) -> Design:
    online, offer = experiment.setting == "online", dataset.capacities.get(experiment.setting)
    spec = study.datasets[experiment.dataset]
    if isinstance(spec, Synthetic):
        if experiment.contexts:
            raise InputError(f"{study.place(experiment, 'contexts')}: a synthetic dataset has `dims`, not contexts")
        contexts = tuple(f"s{axis + 1}" for axis in range(spec.dims))
    else:
        assert offer is not None
        wanted = _check_contexts(study, experiment, _CONTEXTS.get(spec.kind, offer.contexts))
        contexts = tuple(name for name in wanted or offer.contexts if name in offer.contexts)
        if lacking := ", ".join(name for name in wanted if name not in contexts):
            if not contexts:
                raise InputError(f"{study.place(experiment, 'contexts')}: the dump has no {lacking}")
            warn(f"{experiment.name}: the dump has no {lacking}; using {', '.join(contexts)} only")
    most = limits.MAX_WORKERS if offer is None else offer.slot if online else offer.pool
    asked = experiment.workers or [WORKERS_PER_SLOT if online else offer.pool if offer else SYNTHETIC_POOL]
    sizes, what = sorted({min(size, most) for size in asked}), "in its largest slot" if online else "in all"
    if experiment.k > sizes[0]:
        pool = f"{sizes[0]:,} workers" + (
            f" that {experiment.dataset!r} has {what}" if sizes[0] == most else " on offer"
        )
        raise InputError(f"{study.place(experiment, 'k')}: k = {experiment.k} is more than the {pool}")
    if max(asked) > most:
        warn(f"{experiment.name}: {experiment.dataset!r} has {most:,} workers {what}, not {max(asked):,}; using those")
    try:
        check_grid(experiment.granularity or 1, len(contexts))
    except MechanismError as error:
        raise InputError(f"{study.place(experiment, 'granularity')}: {error}") from None
    return Design(experiment, dataset, contexts, sizes, study.seed)


def _check_contexts(study: Study, experiment: Experiment, known: tuple[str, ...]) -> list[str]:
    wanted = [name.lower().removeprefix("context_") for name in experiment.contexts or []]
    for name in wanted:
        if name not in known:
            raise InputError(f"{study.place(experiment, 'contexts')}: no context {name!r}; {suggest(name, [*known])}")
    return wanted


def _check_sizes(study: Study, experiment: Experiment, dataset: Ready | None) -> None:
    fewest = min(experiment.workers or [WORKERS_PER_SLOT if experiment.setting == "online" else experiment.k])
    if experiment.k > fewest:
        raise InputError(f"{study.place(experiment, 'k')}: k = {experiment.k} is more than the {fewest:,} workers")
    try:
        in_bid_max(max(experiment.budgets), experiment.bid_max)
    except MechanismError as error:
        raise InputError(f"{study.place(experiment, 'budgets')}: {error}") from None
    cheapest_slot = experiment.k * LOWEST_COST * experiment.bid_max
    if dataset and isinstance(study.datasets[experiment.dataset], Table):
        table = dataset.origins[experiment.setting]
        assert isinstance(table, Stored)
        crowd = load(table).crowd
        # A cost stands in for the bid, or bounds it from below, where there is no bid or bids are truthful.
        use_cost = crowd.cost is not None and (crowd.bid is None or experiment.bids == "truthful")
        if (floors := crowd.cost if use_cost else crowd.bid) is not None:
            if floors.max() > experiment.bid_max or floors.min() <= 0:
                read_workers(table.path, bid_max=experiment.bid_max)  # fails with the line, if it can tell
                raise InputError(f"{table.path}: costs that serve as bids must lie in (0, {experiment.bid_max:g}]")
            lowest = np.sort(floors)[: experiment.k]
            if use_cost and experiment.bids == "markup":  # about the least markup that so many workers draw
                lowest += (experiment.bid_max - lowest) / len(floors)
            cheapest_slot = float(lowest.mean()) * experiment.k
    if (slots := max(experiment.budgets) / cheapest_slot) > limits.MAX_SLOTS:
        problem = f"this budget could last {slots:,.0f} slots, and the limit is {limits.MAX_SLOTS:,}"
        raise InputError(f"{study.place(experiment, 'budgets')}: {problem}")
