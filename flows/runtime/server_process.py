"""The process of our own Prefect server. It tells its parent two lines: what the settings say, and that it is ready."""

import asyncio
import gc
import json
import os
import secrets
import socket
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any
from urllib.parse import urlsplit

_STOP_SECONDS = 10
_LOOPBACK = ("127.0.0.1", "localhost", "::1")


def main() -> None:
    gc.set_threshold(50_000)  # the imports make many objects and little garbage
    port, scheduling = int(sys.argv[1]), sys.argv[2] == "scheduling"
    parent = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    stop: list[Callable[[], None]] = [lambda: os._exit(0)]

    def end_with_parent() -> None:
        while os.read(0, 1):
            pass
        stop[-1]()
        threading.Event().wait(_STOP_SECONDS)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    os.environ.setdefault("PREFECT_SERVER_UI_API_URL", "/api")
    if not scheduling:
        os.environ.update(PREFECT_SERVER_UI_ENABLED="false", PREFECT_SERVER_REGISTER_BLOCKS_ON_START="false")

    import prefect
    from prefect.settings import get_current_settings, temporary_settings

    settings = get_current_settings()
    # Without a UI only the parent has any business here, so there is always a password.
    given = settings.server.api.auth_string
    password = given.get_secret_value() if given else None if scheduling else f"caci:{secrets.token_hex(16)}"
    found = {"theirs": bool(settings.api.url), "url": f"http://127.0.0.1:{port}/api", "password": password}
    print(json.dumps(found), file=parent, flush=True)
    if not settings.api.url:
        changes: dict[Any, Any] = {"server.api.auth_string": password} if password else {}
        # Prefect copies its UI to a folder inside its package, and serves none if it cannot.
        if not (settings.server.ui.static_directory or os.access(prefect.__ui_static_path__.parent, os.W_OK)):
            changes["server.ui.static_directory"] = str(settings.home / "ui")
        with temporary_settings(changes):
            _serve(port, scheduling, parent, stop)
    os._exit(0)


def _serve(port: int, scheduling: bool, parent: IO[str], stop: list[Callable[[], None]]) -> None:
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
            print("ready", file=parent, flush=True)

    app = _without_foreign_pages(create_app(ephemeral=not scheduling, final=True))
    Server(uvicorn.Config(app, host="127.0.0.1", port=port, log_level="error", timeout_graceful_shutdown=2)).run()


def _without_foreign_pages(app: Any) -> Any:
    """Prefect answers any web page that the user has open, and its deployments take paths and run code."""

    async def guarded(scope: dict[str, Any], receive: Any, send: Any) -> None:
        if scope["type"] == "lifespan" or _is_own(
            {name.decode("latin-1"): value.decode("latin-1") for name, value in scope["headers"]}
        ):
            await app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            await send({"type": "http.response.start", "status": 403, "headers": [(b"content-type", b"text/plain")]})
            await send({"type": "http.response.body", "body": b"This server answers only its own pages, on loopback."})

    return guarded


def _is_own(headers: dict[str, str]) -> bool:
    """Whether a request comes from a program, from the server's own page, or from following a link to that page.

    The host is checked because a page can make its own name resolve to loopback. Any port will do, for SSH tunnels.
    """
    host = headers.get("host", "")
    try:
        on_loopback = urlsplit(f"//{host}").hostname in _LOOPBACK
    except ValueError:
        return False
    embedded = (
        headers.get("sec-fetch-site") in ("cross-site", "same-site") and headers.get("sec-fetch-dest") != "document"
    )
    return on_loopback and not embedded and headers.get("origin", f"http://{host}") == f"http://{host}"


async def _create_database(path: Path) -> None:
    """Built beside its place and renamed: SQLite's migrations, if cut off, leave a database that never opens again."""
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
