"""A Prefect server on loopback that lives no longer than the command that started it.

Prefect's own temporary server outlives a killed parent, and starts only when the first flow needs it. This one ends
when its standard input closes, and warms up while Dask does.
"""

import os
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from etl.errors import InputError
from flows.errors import RunError

_STOP_SECONDS = 10


@contextmanager
def api(*, scheduling: bool = False, port: int = 0) -> Iterator[Callable[[], str]]:
    """Point Prefect at the server in PREFECT_API_URL, or else at one of ours. Enter it before Prefect is imported.

    Yields a function that waits until the server answers and returns its address. With `scheduling`, ours also fires
    schedules and serves the UI.
    """
    if theirs := os.environ.get("PREFECT_API_URL"):
        yield lambda: _check(theirs)
        return
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except (OSError, OverflowError) as error:
            raise InputError(f"--port {port}: {error}") from None
        port = probe.getsockname()[1]
    address = f"http://127.0.0.1:{port}"
    os.environ["PREFECT_API_URL"] = f"{address}/api"
    for name in ("no_proxy", "NO_PROXY"):  # a proxy must not get our loopback traffic
        os.environ[name] = ",".join(filter(None, [os.environ.get(name), "127.0.0.1"]))
    command = [sys.executable, "-P", "-m", __name__, str(port), "scheduling" if scheduling else "tracking"]
    with tempfile.TemporaryFile() as log:
        # In its own session, so that Ctrl-C reaches us first and the run can still be recorded as interrupted.
        child = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, start_new_session=True
        )
        ready = False

        def wait() -> str:
            nonlocal ready
            assert child.stdout is not None
            if not (ready := ready or bool(child.stdout.readline())):
                log.seek(0)
                cause = (log.read().decode(errors="replace").strip().splitlines() or ["it gave no reason"])[-1]
                raise RunError(f"the Prefect server did not start: {cause}; --no-tracking runs without it")
            return address

        try:
            yield wait
        finally:
            del os.environ["PREFECT_API_URL"]
            try:
                child.communicate(timeout=_STOP_SECONDS if ready else 0.1)
            except subprocess.TimeoutExpired:
                child.kill()
                child.communicate()


def _check(url: str) -> str:
    from prefect.client.orchestration import get_client

    with get_client(sync_client=True, httpx_settings={"timeout": 10}) as client:
        if error := client.api_healthcheck():
            raise RunError(f"cannot reach the Prefect server in PREFECT_API_URL ({url}): {error}")
    return url.rstrip("/").removesuffix("/api")


async def _create_database(path: Path) -> None:
    """BuildResult beside its place and renamed: SQLite's migrations, if cut off, leave a database that never opens again."""
    from prefect.server.database import provide_database_interface
    from prefect.server.database.configurations import AioSqliteConfiguration
    from prefect.server.database.dependencies import temporary_database_config

    beside = path.with_name("caci-unfinished.db")
    for leftover in path.parent.glob(f"{beside.name}*"):
        leftover.unlink()
    with temporary_database_config(AioSqliteConfiguration(f"sqlite+aiosqlite:///{beside}")):
        database = provide_database_interface()
        await database.create_db()
        await (await database.engine()).dispose()
    beside.replace(path)


def _serve(port: int, scheduling: bool) -> None:
    ready = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    stop: list[Callable[[], None]] = [lambda: os._exit(0)]

    def watch() -> None:
        while os.read(0, 1):
            pass
        stop[-1]()
        threading.Event().wait(_STOP_SECONDS)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
    os.environ.setdefault("PREFECT_SERVER_UI_API_URL", f"http://127.0.0.1:{port}/api")
    if not scheduling:
        os.environ.update(PREFECT_SERVER_UI_ENABLED="false", PREFECT_SERVER_REGISTER_BLOCKS_ON_START="false")

    import asyncio

    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    settings = get_current_settings()
    settings.home.mkdir(parents=True, exist_ok=True)
    default, url = settings.home / "prefect.db", settings.server.database.connection_url
    with FileLock(settings.home / "caci.lock"):
        if url and url.get_secret_value().endswith(str(default)) and not default.exists():
            asyncio.run(_create_database(default))

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            await super().startup(sockets)
            stop.append(lambda: setattr(self, "should_exit", True))
            print("ready", file=ready, flush=True)

    app = create_app(ephemeral=not scheduling, final=True)
    Server(uvicorn.Config(app, host="127.0.0.1", port=port, log_level="error", timeout_graceful_shutdown=2)).run()
    os._exit(0)


if __name__ == "__main__":
    _serve(int(sys.argv[1]), sys.argv[2] == "scheduling")
