"""CSV that opens safely in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

from etl.spreadsheet import as_text


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """UTF-8 in which no text is a formula, with the mark that Excel needs to read what is not ASCII."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(header)
    writer.writerows([as_text(value) if isinstance(value, str) else value for value in row] for row in rows)
    content = text.getvalue()
    return content.encode("utf-8" if content.isascii() else "utf-8-sig")
