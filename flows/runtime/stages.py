"""What a stage needs from its surroundings: processes, a cache, someone to tell, and a way to be tracked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from etl.parallel import Processes
from flows.runtime import cluster
from flows.runtime.release import code_check

Result = TypeVar("Result")


class Listener(Protocol):
    """Where messages go: the terminal, or a flow run's log."""

    def note(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...

    def progress(self, label: str, done: int, total: int) -> None: ...


class Tracker(Protocol):
    """Where stages and summary tables are recorded: in Prefect, or nowhere."""

    def stage(self, name: str, work: Callable[[], Result]) -> Result: ...

    def table(self, key: str, description: str, rows: list[dict[str, Any]]) -> None: ...


class Untracked:
    def stage(self, name: str, work: Callable[[], Result]) -> Result:
        return work()

    def table(self, key: str, description: str, rows: list[dict[str, Any]]) -> None:
        """Without Prefect there is nowhere to put an artifact."""


@dataclass(frozen=True)
class Runtime:
    address: str | None  # of the Dask scheduler; None to work in this process
    foreign: bool  # whether the cluster is the user's, and so needs checking
    wait_seconds: float
    cache: str
    listener: Listener
    tracker: Tracker

    def stage(self, name: str, work: Callable[[Processes], Result]) -> Result:
        """One Prefect task, with plain Dask futures inside it. Each try connects anew."""

        def connected() -> Result:
            with cluster.connect(self.address) as client:
                check = code_check(remote=client is not None)
                return work(Processes(client, self.listener.progress, self.listener.warn, self.wait_seconds, check))

        return self.tracker.stage(name, connected)
