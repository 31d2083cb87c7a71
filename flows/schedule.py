"""Serve a flow on a schedule from this process."""

import os
import re
import signal
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import psutil
from cronsim import CronSim, CronSimError

from etl import folder
from etl.errors import InputError
from flows import server
from flows.keys import digest
from flows.runtime import Listener

_SERVED_BY = "CACI_SERVED_BY"
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}


@dataclass(frozen=True)
class When:
    cron: str | None
    interval: timedelta | None
    timezone: str


def when(cron: str | None, every: str | None, timezone: str) -> When:
    if (cron is None) == (every is None):
        raise InputError("give either --cron, such as '0 3 * * *', or --every, such as 6h")
    try:
        ZoneInfo(timezone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"--timezone {timezone}: not a time zone such as UTC or Asia/Shanghai") from None
    if cron is not None:
        try:
            if len(cron.split()) != 5:
                raise CronSimError("it needs five fields: minute, hour, day, month, weekday")
            next(CronSim(cron, datetime.now()))
        except (CronSimError, StopIteration) as error:
            raise InputError(f"--cron {cron!r}: {error or 'it never fires'}") from None
        return When(cron, None, timezone)
    match = re.fullmatch(r"(\d{1,6}(?:\.\d+)?) *(s|min|m|h|d)?", (every or "").strip())
    if not match or (seconds := float(match[1]) * _SECONDS[match[2] or "s"]) < 1:
        raise InputError(f"--every {every}: not a length of time of a second or more, such as 90s, 30min, 6h or 1d")
    return When(None, timedelta(seconds=seconds), timezone)


def serve(
    flow: str,
    label: str,
    home: str,
    parameters: dict[str, Any],
    schedule: When,
    port: int,
    listener: Listener,
    on_demand: Sequence[tuple[str, dict[str, Any]]] = (),
) -> None:
    """Fire the named flow of `flows.deployments` until interrupted. `on_demand` flows are deployed beside it.

    Only one command at a time serves the folder `home`.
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

        from flows import deployments

        def deploy(flow: str, name: str, **options: Any) -> Any:
            return getattr(deployments, flow).to_deployment(name, entrypoint_type=EntrypointType.MODULE_PATH, **options)

        address, zone = ready(), schedule.timezone
        times = (
            Interval(schedule.interval, timezone=zone)
            if schedule.interval
            else Cron(schedule.cron or "", timezone=zone)
        )
        scheduled = deploy(
            flow,
            # Two commands that share a server must not replace each other's deployment.
            f"{re.sub(r'[^A-Za-z0-9_-]+', '-', label)}-{digest(home)[:6]}",
            parameters=parameters,
            schedule=times,
            concurrency_limit=ConcurrencyLimitConfig(limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW),
        )
        others = [deploy(name, "on-demand", parameters=defaults) for name, defaults in on_demand]
        _bury_dead_firings(f"{scheduled.flow_name}/{scheduled.name}")
        listener.note(f"Prefect UI: {address}")
        for deployment in [scheduled, *others]:
            listener.note(f"Serving {deployment.flow_name}/{deployment.name}")
        listener.note(f"To start one now: PREFECT_API_URL={address}/api prefect deployment run NAME. Ctrl-C stops.")
        prefect.serve(scheduled, *others, print_starting_message=False)


def _bury_dead_firings(name: str) -> None:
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


def follow_server() -> None:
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
