"""The flows that Prefect deploys: by `caci serve`, by infra/prefect.yaml, or from your own Python.

Paths are read where the flow runs. `scheduler`, `processes` and `cache` are the command line's flags; `retries` is how
often a stage is tried again after a fault that is not bad input.
"""

import logging
from collections.abc import Callable, Iterable
from typing import Any

from prefect import Flow, flow
from prefect.exceptions import CancelledRun
from prefect.states import Cancelled, Failed

from etl import prepare
from etl.files import folder, storage
from etl.ingest.kind import DumpKind
from etl.kinds import KINDS
from flows import pipeline
from flows.campaign import inbox as campaign_inbox
from flows.errors import BAD_INPUT
from flows.results import LATEST
from flows.runtime import serving
from flows.runtime.cluster import ClusterOptions
from flows.runtime.launcher import launch
from flows.runtime.stages import Runtime
from flows.runtime.tracking import Logged, Tracked
from flows.study import resolve
from flows.study.file import load_study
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
    dumps: dict[str, str] | None = None,
    figures: bool = True,
) -> Any:
    """Run a study into `out`, or with `dated` into a new folder under it. Returns the folder.

    `dumps` gives a path by kind of dump, for which `taxi` and `yelp` are short.
    """
    out = storage.absolute(out)

    def job() -> str:
        paths = (dumps or {}) | {kind: path for kind, path in {"taxi": taxi, "yelp": yelp}.items() if path}
        checked = resolve.check(load_study(study, dumps=paths, repeats=repeats))

        def work(runtime: Runtime) -> str:
            if dated:
                return pipeline.run_dated(checked, out, runtime, figures=figures)
            pipeline.run_study(checked, out, runtime, figures=figures)
            return out

        outputs = [LATEST] if dated else pipeline.study_files(checked)
        return _launch(work, out, outputs, retries, scheduler=scheduler, processes=processes, cache=cache)

    return _without_traceback(job, gives_way=dated)


def _prepare_flow(kind: DumpKind[Any]) -> Flow[..., Any]:
    def prepare_dump(
        paths: list[str],
        out: str,
        options: Any = None,
        scheduler: str | None = None,
        processes: int | None = None,
        cache: str | None = None,
        retries: int = 2,
    ) -> Any:
        paths, out, options = list(map(storage.absolute, paths)), storage.absolute(out), options or kind.options()

        def work(runtime: Runtime) -> str:
            pipeline.prepare_dataset(kind.name, paths, options, out, runtime)
            return out

        def job() -> str:
            prepare.check(kind.name, paths, options)
            return _launch(work, out, prepare.OUTPUTS, retries, scheduler=scheduler, processes=processes, cache=cache)

        return _without_traceback(job)

    # Prefect finds a deployed flow again by its function's name, and checks parameters against the annotations.
    prepare_dump.__name__ = prepare_dump.__qualname__ = f"prepare_{kind.name}"
    prepare_dump.__annotations__["options"] = kind.options | None
    prepare_dump.__doc__ = f"{kind.summary} Writes the worker table into `out`, and returns that folder."
    return flow(name=f"caci-prepare-{kind.name}")(prepare_dump)


# Each kind of dump has a flow `prepare_KIND` in this module. Type checkers are told of two.
PREPARE_FLOWS = {f"prepare_{name}": _prepare_flow(kind) for name, kind in KINDS.items()}
globals().update(PREPARE_FLOWS)
prepare_taxi: Flow[..., Any] = PREPARE_FLOWS["prepare_taxi"]
prepare_yelp: Flow[..., Any] = PREPARE_FLOWS["prepare_yelp"]


@flow(name="caci-campaign-inbox")
def process_inbox(campaign: str, inbox: str, outbox: str, settle_seconds: float = 5, retries: int = 2) -> Any:
    """Apply a campaign's new bid and reward files in order. Returns how many were applied and how many set aside."""

    def work() -> dict[str, int]:
        return campaign_inbox.process(campaign, inbox, outbox, settle_seconds, Logged())

    return _without_traceback(lambda: Tracked(retries).stage("process inbox", work), gives_way=True)


def _without_traceback(job: Callable[[], Any], *, gives_way: bool = False) -> Any:
    """Bad input fails the run with its message and no traceback. With `gives_way`, a busy folder cancels the run."""
    serving.end_with_serving_command()
    try:
        return job()
    except BAD_INPUT as error:
        for name in ("prefect.engine", "prefect.flow_runs"):
            logging.getLogger(name).addFilter(_is_unexpected)
        if gives_way and isinstance(error, folder.BusyError):
            return Cancelled(message=str(error))
        return Failed(message=str(error), data=error)


def _is_unexpected(record: logging.LogRecord) -> bool:
    """Prefect raises a failed run's error once more, and would log it as unexpected."""
    return not (record.exc_info and isinstance(record.exc_info[1], (*BAD_INPUT, CancelledRun)))


def _launch(work: Callable[[Runtime], str], out: str, outputs: Iterable[str], retries: int, **cluster: Any) -> str:
    options = validate(ClusterOptions, cluster | {"scheduler": cluster["scheduler"] or None}, str)
    return launch(work, out, outputs, options, Logged(), tracker=Tracked(retries))
