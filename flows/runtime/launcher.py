"""Start what a job needs, run it and stop it all again. The command line and the deployed flows both come here."""

import os
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import TypeVar

from etl.files import folder
from flows.runtime import cluster, server
from flows.runtime.cluster import ClusterOptions
from flows.runtime.stages import Listener, Runtime, Tracker, Untracked

Result = TypeVar("Result")


def launch(
    work: Callable[[Runtime], Result],
    out: str,
    outputs: Iterable[str],
    options: ClusterOptions,
    listener: Listener,
    *,
    tracker: Tracker | None = None,
    new_flow: str | None = None,
) -> Result:
    """Do the work as the only writer of the folder `out`, into which it will write the names in `outputs`.

    Inside a flow run, pass its `tracker`. Outside one, `new_flow` names the Prefect flow of which the work becomes a
    run. With neither, Prefect is not used.
    """
    folder.refuse_foreign(out, outputs)
    with folder.locked(out), ExitStack() as stack:
        if new_flow and options.scheduler:
            with cluster.connect(options.scheduler):
                pass  # an unreachable scheduler fails before Prefect is waited for
        wait_for_server = stack.enter_context(server.api()) if new_flow else None
        listener.progress("Starting", 0, 1)
        needs_local = not options.scheduler and options.processes != 0
        address = stack.enter_context(cluster.local(options.processes)) if needs_local else options.scheduler
        runtime = Runtime(address, bool(options.scheduler), options.cache_for(out), listener, tracker or Untracked())
        if new_flow is None or wait_for_server is None:
            listener.progress("Starting", 1, 1)
            return work(runtime)
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")

        from flows.runtime.tracking import Tracked, as_flow_run

        wait_for_server()
        listener.progress("Starting", 1, 1)
        return as_flow_run(new_flow, {"arguments": sys.argv[1:]}, lambda: work(replace(runtime, tracker=Tracked())))
