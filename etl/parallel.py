"""Fan a function out over Dask, or run it in this process."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# Enough queued work to hide the round trip to the scheduler, without the client holding a future per block.
_QUEUED_PER_PROCESS = 16


def _no_progress(label: str, done: int, total: int) -> None:
    """The default progress callback."""


@dataclass(frozen=True)
class Processes:
    """Where work runs: on a Dask client's processes, or here if there is none.

    A task may run twice, so it must be idempotent. Items and answers stay small: data moves by path.
    """

    client: "Client | None" = None
    progress: Callable[[str, int, int], None] = _no_progress

    def map(self, function: Callable[[Item], Answer], items: Iterable[Item], *, label: str) -> list[Answer]:
        """The answers in the order of the items. The first error cancels the rest and is raised."""
        answers = dict(self.as_completed(function, items, label=label))
        return [answers[index] for index in range(len(answers))]

    def as_completed(
        self, function: Callable[[Item], Answer], items: Iterable[Item], *, label: str
    ) -> Iterator[tuple[int, Answer]]:
        """(position of the item, answer), as they finish."""
        todo = list(items)
        if not todo:
            return
        self.progress(label, 0, len(todo))
        finished = enumerate(map(function, todo)) if self.client is None else _on_dask(self.client, function, todo)
        for done, pair in enumerate(finished, 1):
            self.progress(label, done, len(todo))
            yield pair

    @property
    def count(self) -> int:
        """How many tasks run at once. Results must never depend on it."""
        return 1 if self.client is None else _threads(self.client)


def _threads(client: "Client") -> int:
    return max(1, sum(client.nthreads().values()))


def _call(function: Callable[[Item], Answer], sealed: Callable[[], Item]) -> Answer:
    return function(sealed())


class _Sealed:
    """Hides an item from Dask, which would otherwise search it for keys and tasks."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __call__(self) -> Any:
        return self.item


def _on_dask(client: "Client", function: Callable[[Item], Answer], todo: list[Item]) -> Iterator[tuple[int, Answer]]:
    from distributed import as_completed

    waiting = enumerate(todo)
    running: dict[Any, int] = {}
    finishing = as_completed(loop=client.loop)
    window = _QUEUED_PER_PROCESS * max(2, _threads(client))
    try:
        while True:
            if batch := list(islice(waiting, window - len(running))):
                sealed = [_Sealed(item) for _, item in batch]
                futures = client.map(_call, [function] * len(batch), sealed, pure=False)
                running.update(zip(futures, (index for index, _ in batch), strict=True))
                finishing.update(futures)
            if not running:
                return
            ready = finishing.next_batch()
            for future, answer in zip(ready, client.gather(ready), strict=True):
                yield running.pop(future), answer
    finally:
        if running and client.status == "running":
            client.cancel(list(running))
