"""The terminal: notes and progress on standard error, results on standard output. Nothing is read as markup."""

import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
from rich.table import Column, Table
from rich.text import Text

if TYPE_CHECKING:
    import pandas as pd

_errors = Console(stderr=True, soft_wrap=True)
_CONTROL = {code: f"\\x{code:02x}" for code in [*range(32), *range(127, 160)] if chr(code) not in "\n\t"}


def _plain(text: str, style: str = "") -> Text:
    return Text(text.translate(_CONTROL).encode(errors="backslashreplace").decode(), style)


def complain(text: str) -> None:
    _errors.print(Text.assemble(("error: ", "bold red"), _plain(text)))


def say(text: str) -> None:
    print(_plain(text).plain, flush=True)


class Terminal:
    """A listener. Inside `with`, it shows progress bars if standard error is a terminal."""

    def __init__(self) -> None:
        columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
        self._bars = Progress(*columns, console=_errors, transient=True, disable=not _errors.is_terminal)
        self._tasks: dict[str, TaskID] = {}

    def __enter__(self) -> Self:
        self._bars.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bars.disable:
            self._bars.stop()

    def note(self, text: str) -> None:
        _errors.print(_plain(text))

    def warn(self, text: str) -> None:
        _errors.print(Text.assemble(("warning: ", "yellow"), _plain(text)))

    def progress(self, label: str, done: int, total: int) -> None:
        if label not in self._tasks:
            self._tasks[label] = self._bars.add_task(_plain(label).plain, total=total)
        self._bars.update(self._tasks[label], completed=done, total=total)
        if done == total:
            self._bars.remove_task(self._tasks.pop(label))


def show(
    table: "pd.DataFrame", heading: Sequence[str], caption: str = "", notes: Mapping[str, str] | None = None
) -> None:
    """Rows in sections by the `heading` columns, whose values are shown once above each section, with its note."""
    console = Console(width=None if sys.stdout.isatty() else 200)
    rest = [name for name in table.columns if name not in heading]
    for values, rows in table.groupby(list(heading), sort=False):
        details = ", ".join(f"{name} {value}" for name, value in zip(heading[2:], values[2:], strict=True))
        console.print(_plain(f"\n{values[0]} ({values[1]} data){': ' if details else ''}{details}", "bold"))
        if note := (notes or {}).get(str(values[0])):
            console.print(_plain(note, "dim"))
        section = Table(Column(rest[0], min_width=15), *(Column(name, justify="right") for name in rest[1:]), box=None)
        for row in rows[rest].itertuples(index=False):
            section.add_row(*map(_plain, row))
        console.print(section)
    console.print(_plain(f"\n{caption}" if caption else ""))


def counted(what: str, counts: dict[str, Any]) -> str:
    dropped = ", ".join(f"{count:,} {reason}" for reason, count in counts["dropped"].items() if count) or "none"
    return f"{what}: {counts['rows_read']:,} read, {counts['rows_kept']:,} kept; dropped: {dropped}"
