"""Write CSV in which a spreadsheet runs none of the user's text as a formula."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

_RISKY = r"'*(?:[\t\r\n]|\s*[=+\-@＝＋－＠])"
_is_risky = re.compile(_RISKY).match
# Matches what `as_text` has protected, with the original as its group. Reading a table undoes it.
PROTECTED = rf"^'({_RISKY})"


def as_text(value: str) -> str:
    """The value as a CSV cell: behind an apostrophe if it starts like a formula."""
    return "'" + value if _is_risky(value) else value


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """UTF-8 in which no text is a formula, with the mark that Excel needs to read what is not ASCII."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(header)
    writer.writerows([as_text(value) if isinstance(value, str) else value for value in row] for row in rows)
    content = text.getvalue()
    return content.encode("utf-8" if content.isascii() else "utf-8-sig")
