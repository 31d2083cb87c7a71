"""What a stage needs from its surroundings: processes, a cache, someone to tell, and a way to be tracked."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from etl import folder, storage
from etl.parallel import Processes
from flows import cluster

Result = TypeVar("Result")


class Listener(Protocol):
    def note(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...

    def progress(self, label: str, done: int, total: int) -> None: ...


class Tracker(Protocol):
    def stage(self, name: str, work: Callable[[], Result]) -> Result: ...

    def table(self, key: str, description: str, rows: list[dict[str, Any]]) -> None: ...


class Untracked:
    def stage(self, name: str, work: Callable[[], Result]) -> Result:
        return work()

    def table(self, key: str, description: str, rows: list[dict[str, Any]]) -> None:
        """Without Prefect there is nowhere to put an artifact."""


class Where(BaseModel):
    """Where work runs: on the cluster at `scheduler`, or on `processes` local ones (0: in this process)."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    scheduler: str | None = None
    processes: int | None = Field(None, ge=0, le=1024)
    cache: str | None = None

    def cache_for(self, out: str) -> str:
        """A cluster's processes cannot be expected to share the user's home, but they do share the output."""
        if chosen := self.cache or os.environ.get("CACI_CACHE"):
            return storage.absolute(chosen)
        if self.scheduler:
            return folder.private(out, "cache")
        return storage.absolute(os.path.join(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "caci"))


@dataclass(frozen=True)
class Runtime:
    address: str | None
    foreign: bool  # whether the cluster is the user's, and so needs checking
    cache: str
    listener: Listener
    tracker: Tracker

    def stage(self, name: str, work: Callable[[Processes], Result]) -> Result:
        """One Prefect task, with plain Dask futures inside it. Each try connects anew."""

        def connected() -> Result:
            with cluster.connect(self.address) as client:
                return work(Processes(client, self.listener.progress))

        return self.tracker.stage(name, connected)


@contextmanager
def started(where: Where, out: str, listener: Listener, tracker: Tracker) -> Iterator[Runtime]:
    """Starts a local cluster if one is needed, and stops it afterwards."""
    given = where.scheduler or where.processes == 0
    with nullcontext(where.scheduler) if given else cluster.local(where.processes) as address:
        yield Runtime(address, bool(where.scheduler), where.cache_for(out), listener, tracker)
