"""The flags that say where work runs, and starting and stopping what they ask for."""

import os
import shlex
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from etl.errors import InputError
from flows.cli.console import Terminal

if TYPE_CHECKING:
    from flows.runtime import Runtime, Where

Result = TypeVar("Result")

Out = Annotated[str, typer.Option(metavar="DIR", help="The output folder: local, or a URL such as s3://bucket/name.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this Dask cluster.")]
Count = Annotated[
    int | None,
    typer.Option(
        "--processes", metavar="N", help="Local Dask processes; 0 works in this one. Default: one per core, up to 8."
    ),
]
Cache = Annotated[
    str | None, typer.Option(metavar="DIR", help="Where prepared data is kept. Default: $CACI_CACHE, or ~/.cache/caci.")
]
NoTracking = Annotated[bool, typer.Option("--no-tracking", help="Run the same stages without Prefect.")]
Cron = Annotated[str | None, typer.Option(metavar="EXPR", help="Fire at these times, such as '0 3 * * *'.")]
Every = Annotated[str | None, typer.Option(metavar="TIME", help="Fire at this interval, such as 30min or 6h.")]
Timezone = Annotated[str, typer.Option(metavar="ZONE", help="The time zone of --cron.")]
Port = Annotated[
    int, typer.Option(metavar="N", help="The loopback port of the Prefect server, if one is started. 0: any.")
]


def where(scheduler: str | None, processes: int | None, cache: str | None) -> "Where":
    from etl import storage
    from flows.runtime import Where
    from flows.validation import flag, validate

    if scheduler and processes is not None:
        raise InputError("give --scheduler or --processes, not both")
    return validate(
        Where, {"scheduler": scheduler, "processes": processes, "cache": cache and storage.absolute(cache)}, flag
    )


def launch(
    flow: str | None, out: str, names: Iterable[str], place: "Where", work: Callable[["Runtime"], Result]
) -> Result:
    """Do the work as a run of the named Prefect flow, or with None untracked. The input has been checked."""
    from etl import folder
    from flows import cluster, server
    from flows.errors import BAD_INPUT
    from flows.runtime import Untracked, started

    folder.refuse_foreign(out, names)
    try:
        with folder.locked(out), Terminal() as terminal, ExitStack() as stack:
            if place.scheduler:
                with cluster.connect(place.scheduler):
                    pass  # an unreachable scheduler fails before Prefect is waited for
            ready = stack.enter_context(server.api()) if flow else None
            terminal.progress("Starting", 0, 1)
            runtime = stack.enter_context(started(place, out, terminal, Untracked()))
            if flow is None or ready is None:
                terminal.progress("Starting", 1, 1)
                return work(runtime)
            os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")

            from flows.tracking import Tracked, as_flow_run

            ready()
            terminal.progress("Starting", 1, 1)
            return as_flow_run(flow, {"arguments": sys.argv[1:]}, lambda: work(replace(runtime, tracker=Tracked())))
    except BAD_INPUT:
        raise
    except BaseException as error:
        resume = f"Finished work is kept. To resume, run again: {shlex.join(['caci', *sys.argv[1:]])}"
        if isinstance(error, Exception):
            error.add_note(resume)
            raise
        print(f"Interrupted. {resume}", file=sys.stderr)
        raise SystemExit(130) from None
