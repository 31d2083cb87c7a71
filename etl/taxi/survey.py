"""What a preview says about a taxi dump."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from etl.ingest.preview import lacking, preview
from etl.reading.documents import Document, Skipped
from etl.reading.listing import File
from etl.taxi.columns import AmbiguousError
from etl.taxi.layout import Layout
from etl.taxi.options import TaxiOptions
from etl.taxi.recognise import DateOrderError, Head, head_of, recognise


class Survey(NamedTuple):
    usual: Layout | None  # the commonest layout seen
    open_dates: DateOrderError | None  # stands unless a date in the rest of the dump shows its order


def survey(place: str, files: Sequence[File], options: TaxiOptions) -> Survey:
    layouts: Counter[Layout] = Counter()
    unsure: list[Head] = []

    def visit(document: Document) -> Skipped | None:
        head = head_of(document)
        try:
            found = recognise(head, options)
        except AmbiguousError:
            unsure.append(head)
            return None
        if isinstance(found, Skipped):
            return found
        layouts[found.layout] += 1
        return None

    skipped, saw_all = preview(files, options.encoding, visit)
    # A header outweighs numbers, since only the first piece of a split file has it.
    usual = max(layouts, key=lambda layout: (bool(layout.header), layouts[layout]), default=None)
    for head in unsure:
        try:
            recognise(head, options, usual)
        except DateOrderError as error:
            if saw_all and all(head.is_whole for head in unsure):
                raise
            return Survey(usual, error)
    if saw_all and not usual:
        raise lacking(place, "GPS fixes", skipped)
    return Survey(usual, None)
