"""Serve a flow on a schedule from this process."""

import os
import re
import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import psutil

from etl.errors import InputError
from etl.files import digest, folder
from flows.runtime import server
from flows.runtime.schedule import Schedule
from flows.runtime.stages import Listener

_SERVED_BY = "CACI_SERVED_BY"


class Served(NamedTuple):
    """A Prefect flow with the parameters that it is deployed with."""

    flow: Any
    parameters: dict[str, Any]


def serve(
    flows: Callable[[], list[Served]], label: str, home: str, schedule: Schedule, port: int, listener: Listener
) -> None:
    """Fire the first of the flows until interrupted. The others are deployed beside it, to be started on demand.

    `flows` is called once Prefect may be imported. Only one command at a time serves the folder `home`.
    """
    # Prefect looks for due work only every 60 and 10 seconds by default, too seldom for a short interval.
    os.environ.setdefault("PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS", "10")
    os.environ.setdefault("PREFECT_RUNNER_POLL_FREQUENCY", "3")
    os.environ[_SERVED_BY] = str(os.getpid())
    with ExitStack() as stack:
        try:
            stack.enter_context(folder.locked(folder.private(home, "serving")))
        except folder.BusyError:
            raise InputError(f"{home}: another caci is serving this folder") from None
        ready = stack.enter_context(server.api(scheduling=True, port=port))

        import prefect
        from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
        from prefect.schedules import Cron, Interval
        from prefect.types.entrypoint import EntrypointType

        def deploy(served: Served, name: str, **options: Any) -> Any:
            return served.flow.to_deployment(
                name, parameters=served.parameters, entrypoint_type=EntrypointType.MODULE_PATH, **options
            )

        first, *on_demand = flows()
        address, zone = ready(), schedule.timezone
        times = (
            Interval(schedule.interval, timezone=zone)
            if schedule.interval
            else Cron(schedule.cron or "", timezone=zone)
        )
        scheduled = deploy(
            first,
            # Two commands that share a server must not replace each other's deployment.
            f"{re.sub(r'[^A-Za-z0-9_-]+', '-', label)}-{digest.of_values(home)[:6]}",
            schedule=times,
            concurrency_limit=ConcurrencyLimitConfig(limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW),
        )
        others = [deploy(served, "on-demand") for served in on_demand]
        _mark_dead_firings(f"{scheduled.flow_name}/{scheduled.name}")
        listener.note(f"Prefect UI: {address}")
        for deployment in [scheduled, *others]:
            listener.note(f"Serving {deployment.flow_name}/{deployment.name}")
        listener.note(f"To start one now: PREFECT_API_URL={address}/api prefect deployment run NAME. Ctrl-C stops.")
        prefect.serve(scheduled, *others, print_starting_message=False)


def _mark_dead_firings(name: str) -> None:
    """A firing that was killed with its server still counts as running, and would block every later one."""
    from prefect.client.orchestration import get_client
    from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
    from prefect.client.schemas.filters import FlowRunFilter
    from prefect.exceptions import ObjectNotFound
    from prefect.states import Crashed

    with get_client(sync_client=True) as client, suppress(ObjectNotFound):
        deployment = client.read_deployment_by_name(name)
        unfinished = {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}
        wanted = FlowRunFilter.model_validate({"deployment_id": {"any_": [deployment.id]}, "state": unfinished})
        for run in client.read_flow_runs(flow_run_filter=wanted):
            client.set_flow_run_state(run.id, Crashed(message="The command that served it was killed."), force=True)
        if limit := deployment.global_concurrency_limit:
            client.update_global_concurrency_limit(limit.name, GlobalConcurrencyLimitUpdate(active_slots=0))


def end_with_serving_command() -> None:
    """In a firing's process: leave Ctrl-C to the serving command, and end if that command does."""
    if (served_by := os.environ.pop(_SERVED_BY, None)) is None:
        return
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            command = psutil.Process(int(served_by))
            while command.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
