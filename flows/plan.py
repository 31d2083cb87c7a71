"""Decide what has to be computed, leave out what is stored, and fan the rest out."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

from etl.parallel import Processes
from flows import store
from flows.crowds import Formula
from flows.design import Design
from flows.errors import RunError
from flows.keys import digest, simulation_code
from flows.partitions import Failure, Kind, Partition, compute, ledger_is_sound, ledger_path
from flows.plugins import Plugin
from flows.runtime import Listener
from mechanisms.registry import qualified

_BUILT_IN = Plugin({})
_FAILURES_SHOWN = 5


class Question(NamedTuple):
    experiment: str
    size: int
    repeat: int
    kind: Kind
    mechanism: str
    budgets: tuple[float, ...]


@dataclass(frozen=True)
class Plan:
    """A study whose datasets are ready. `home` is the folder whose partitions it reuses and adds to."""

    designs: dict[str, Design]
    plugins: dict[str, Plugin]
    repeats: int
    home: str

    @cached_property
    def shelves(self) -> dict[str, str]:
        return {name: store.shelf(self.home, _identity(design)) for name, design in self.designs.items()}

    @cached_property
    def _code(self) -> dict[str, str]:
        return {name: digest(qualified(name), plugin.key) for name, plugin in self.plugins.items() if plugin.modules}

    def key(self, question: Question) -> str:
        """Names the answer on its experiment's shelf."""
        experiment = self.designs[question.experiment].experiment
        mechanism = self._code.get(question.mechanism, question.mechanism)
        # The baseline has no grid, so regret keeps its stored reference when the grid is edited.
        grid = None if mechanism == "baseline" else (experiment.alpha, experiment.granularity)
        return digest(self.shelves[question.experiment][-24:], mechanism, grid, *question._replace(mechanism=""))

    def run_of(self, name: str, size: int, repeat: int, mechanism: str, budget: float) -> Question:
        experiment = self.designs[name].experiment
        kind: Kind = "ledger" if experiment.ledger and mechanism in experiment.mechanisms else "outcome"
        return Question(name, size, repeat, kind, mechanism, (budget,))

    def cells_of(self, name: str) -> Question | None:
        design = self.designs[name]
        if "caci" not in design.experiment.mechanisms:
            return None
        return Question(name, design.sizes[-1], 0, "cells", "caci", (max(design.experiment.budgets),))

    def audit_of(self, name: str, mechanism: str, repeat: int = 0) -> Question:
        design = self.designs[name]
        return Question(name, design.sizes[-1], repeat, "audit", mechanism, tuple(sorted(design.experiment.budgets)))

    def study_questions(self) -> list[Question]:
        """The listed runs, the baselines that regret is measured against, and what the report's figures need."""
        questions = []
        for name, design in self.designs.items():
            experiment = design.experiment
            unlisted = ["baseline", *(["cell-baseline"] if "caci" in experiment.mechanisms else [])]
            questions += [self.audit_of(name, experiment.incentives)] if experiment.incentives else []
            questions += [cells] if (cells := self.cells_of(name)) else []
            questions += [
                self.run_of(name, size, repeat, mechanism, budget)
                for size in design.sizes
                for repeat in range(self.repeats)
                for mechanism in dict.fromkeys(experiment.mechanisms + unlisted)
                for budget in experiment.budgets
            ]
        return questions


def _identity(design: Design) -> str:
    world = design.world(0, 0)
    origin = vars(world.origin) if isinstance(world.origin, Formula) else world.origin.key
    return digest(simulation_code(), {**vars(world), "origin": origin})


def answer(plan: Plan, questions: list[Question], listener: Listener, processes: Processes) -> dict[Question, Any]:
    keys = {question: plan.key(question) for question in questions}
    known = _stored(plan, keys, listener, processes)
    missing = [question for question in questions if keys[question] not in known]
    if reused := len(questions) - len(missing):
        listener.note(f"Reused {reused:,} of {len(questions):,} runs from {plan.home}; computing {len(missing):,}.")
    partitions, failures = _batch(plan, missing, keys), []
    for _, answers in processes.as_completed(compute, partitions, label="Running partitions"):
        if isinstance(answers, Failure):
            failures.append(answers)
        else:
            known.update(answers)
    if failures:
        causes = {failure.cause: failure.label for failure in sorted(failures, key=lambda f: f.label, reverse=True)}
        lines = [f"  {label}: {cause}" for cause, label in causes.items()][:_FAILURES_SHOWN]
        raise RunError("\n".join([f"{len(failures):,} of {len(partitions):,} partitions failed:", *lines]))
    return {question: known[key] for question, key in keys.items()}


def _stored(plan: Plan, keys: dict[Question, str], listener: Listener, processes: Processes) -> dict[str, Any]:
    known: dict[str, Any] = {}
    damaged = 0
    for shelf in plan.shelves.values():
        answers, lost = store.read(shelf)
        known.update(answers)
        damaged += lost
    ledgers = {
        key: (ledger_path(plan.shelves[question.experiment], key), known[key]["ledger_hash"])
        for question, key in keys.items()
        if question.kind == "ledger" and key in known
    }
    for key, sound in zip(ledgers, processes.map(ledger_is_sound, ledgers.values(), label="Checking"), strict=True):
        if not sound:
            del known[key]
            damaged += 1
    if damaged:
        listener.warn(f"{damaged:,} stored partitions were damaged and will be computed again.")
    return known


def _batch(plan: Plan, questions: list[Question], keys: dict[Question, str]) -> list[Partition]:
    """On-line, drawing the world is much of the work, so the built-in mechanisms share a partition. Off-line it is
    not, and a partition per mechanism spreads better. A user's mechanism is always apart, and fails alone."""
    batches: dict[Question, list[Question]] = defaultdict(list)
    for question in questions:
        shared = (
            plan.designs[question.experiment].experiment.setting == "online" and question.mechanism not in plan._code
        )
        together = question._replace(mechanism="" if shared else question.mechanism, budgets=())
        batches[together if question.kind == "outcome" else question].append(question)
    full_name, partitions = cache(qualified), []
    for (name, size, repeat, kind, mechanism, _), batch in batches.items():
        design = plan.designs[name]
        runs = {
            keys[one]: tuple(design.run(full_name(one.mechanism), budget) for budget in one.budgets) for one in batch
        }
        label = ", ".join(filter(None, [name, mechanism, f"{size:,} workers", f"repeat {repeat}"]))
        plugin = plan.plugins.get(mechanism, _BUILT_IN)
        partitions.append(Partition(label, plan.shelves[name], design.world(size, repeat), kind, runs, plugin))
    return partitions
