"""The flows that Prefect deploys: by `caci serve`, by infra/prefect.yaml, or from your own Python.

Paths are read where the flow runs. `scheduler`, `processes` and `cache` are the command line's flags; `retries` is how
often a stage is tried again after a fault that is not bad input.
"""

import logging
from collections.abc import Callable, Iterable
from typing import Any, Literal

from prefect import flow
from prefect.exceptions import CancelledRun
from prefect.states import Cancelled, Failed

from etl import folder, prepare, storage
from etl.options import TaxiOptions, YelpOptions
from flows import design, outputs, pipeline, schedule
from flows.campaign import inbox as campaign_inbox
from flows.errors import BAD_INPUT
from flows.runtime import Runtime, Where, started
from flows.study import load_study
from flows.tracking import Logged, Tracked
from flows.validation import validate

__all__ = ["prepare_taxi", "prepare_yelp", "process_inbox", "run_study"]


@flow(name="caci-study")
def run_study(
    study: str,
    out: str,
    taxi: str | None = None,
    yelp: str | None = None,
    repeats: int | None = None,
    dated: bool = False,
    scheduler: str | None = None,
    processes: int | None = None,
    cache: str | None = None,
    retries: int = 2,
) -> Any:
    """Run a study into `out`, or with `dated` into a new folder under it. Returns the folder."""
    out = storage.absolute(out)

    def job() -> str:
        checked = design.check(load_study(study, dumps={"taxi": taxi, "yelp": yelp}, repeats=repeats))
        where = _where(scheduler, processes, cache)
        if dated:
            return str(_in(out, [outputs.LATEST], where, retries, lambda rt: pipeline.run_dated(checked, out, rt)))
        _in(out, checked.outputs, where, retries, lambda runtime: pipeline.run_study(checked, out, runtime))
        return out

    return _plainly(job, yields=dated)


@flow(name="caci-prepare-taxi")
def prepare_taxi(
    paths: list[str],
    out: str,
    options: TaxiOptions | None = None,
    scheduler: str | None = None,
    processes: int | None = None,
    cache: str | None = None,
    retries: int = 2,
) -> Any:
    """Turn taxi GPS dumps into a worker table in `out`. Returns the folder."""
    return _plainly(
        lambda: _prepare("taxi", paths, options or TaxiOptions(), out, _where(scheduler, processes, cache), retries)
    )


@flow(name="caci-prepare-yelp")
def prepare_yelp(
    paths: list[str],
    out: str,
    options: YelpOptions | None = None,
    scheduler: str | None = None,
    processes: int | None = None,
    cache: str | None = None,
    retries: int = 2,
) -> Any:
    """Turn a Yelp dump into a worker table in `out`. Returns the folder."""
    return _plainly(
        lambda: _prepare("yelp", paths, options or YelpOptions(), out, _where(scheduler, processes, cache), retries)
    )


@flow(name="caci-campaign-inbox")
def process_inbox(campaign: str, inbox: str, outbox: str, settle_seconds: float = 5, retries: int = 2) -> Any:
    """Apply a campaign's new bid and reward files in order. Returns how many were applied and how many set aside."""

    def work() -> dict[str, int]:
        return campaign_inbox.process(campaign, inbox, outbox, settle_seconds, Logged())

    return _plainly(lambda: Tracked(retries).stage("process inbox", work), yields=True)


def _plainly(job: Callable[[], Any], *, yields: bool = False) -> Any:
    """Bad input fails the run with its message and no traceback. A firing that `yields` gives way to an earlier one."""
    schedule.follow_server()
    try:
        return job()
    except BAD_INPUT as error:
        for name in ("prefect.engine", "prefect.flow_runs"):
            logging.getLogger(name).addFilter(_is_news)
        if yields and isinstance(error, folder.BusyError):
            return Cancelled(message=str(error))
        return Failed(message=str(error), data=error)


def _is_news(record: logging.LogRecord) -> bool:
    """Prefect raises a failed run's error once more, and would log it as unexpected."""
    return not (record.exc_info and isinstance(record.exc_info[1], (*BAD_INPUT, CancelledRun)))


def _where(scheduler: str | None, processes: int | None, cache: str | None) -> Where:
    return validate(Where, {"scheduler": scheduler or None, "processes": processes, "cache": cache}, str)


def _in(out: str, names: Iterable[str], where: Where, retries: int, work: Callable[[Runtime], Any]) -> Any:
    folder.refuse_foreign(out, names)
    with folder.locked(out), started(where, out, Logged(), Tracked(retries)) as runtime:
        return work(runtime)


def _prepare(
    kind: Literal["taxi", "yelp"],
    paths: list[str],
    options: TaxiOptions | YelpOptions,
    out: str,
    where: Where,
    retries: int,
) -> str:
    paths, out = [storage.absolute(path) for path in paths], storage.absolute(out)
    prepare.check(kind, paths, options)
    _in(
        out,
        prepare.OUTPUTS,
        where,
        retries,
        lambda runtime: pipeline.prepare_dataset(kind, paths, options, out, runtime),
    )
    return out
