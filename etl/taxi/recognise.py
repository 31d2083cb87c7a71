"""Work out a file's layout from its first lines."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from etl.reading import delimited
from etl.reading.documents import Document, Parquet, Skipped
from etl.taxi import times
from etl.taxi.columns import TIME_KINDS, AmbiguousError, Column, Columns, kind_of, rank
from etl.taxi.layout import PER_DEGREE, POINT, Layout, clock_of, coordinate, plain
from etl.taxi.options import TaxiOptions

_SPREAD = 40  # lines sampled from the rest of the head
# A date that shows its order: the first field above 12, or the second. 13/04/18 might still start with the year.
DAY_FIRST = re.compile(rb"(?<![\d./:-])(?:1[3-9]|2\d|3[01])([-/.])(?:0?[1-9]|1[0-2])\1(?:19|20)\d\d(?![\d./-])")
MONTH_FIRST = re.compile(rb"(?<![\d./:-])(?:0?[1-9]|1[0-2])([-/.])(?:1[3-9]|2\d|3[01])\1(?:19|20)?\d\d(?![\d./-])")


class DateOrderError(AmbiguousError):
    """Day and month cannot be told apart from what has been seen so far."""


class Recognised(NamedTuple):
    layout: Layout
    header_lines: int  # the header and any title above it


@dataclass(frozen=True)
class Head:
    name: str
    place: str
    content: bytes
    decode: Callable[[bytes], str]
    is_whole: bool

    @property
    def stem(self) -> str:
        base = self.name.rpartition("/")[2]
        return re.sub(r"(\.[A-Za-z][A-Za-z0-9]{0,6})+$", "", base) or base


def head_of(document: Document) -> Head:
    if not isinstance(document, Parquet):
        return Head(document.name, document.place, document.head, document.decode, document.is_short)
    names = flat_columns(document)
    header = "\t".join(map(delimited.normal_name, names)).encode() + b"\n"
    rows = as_lines(document.head(1000).select(names)) if names else b""
    return Head(document.name, document.place, header + rows, lambda line: line.decode(), document.rows <= 1000)


def flat_columns(document: Parquet) -> list[str]:
    names = document.schema.names
    types = [
        getattr(kind, "value_type", kind) if pa.types.is_dictionary(kind) else kind for kind in document.schema.types
    ]
    flat = [not kind.num_fields and "binary" not in str(kind) and "extension" not in str(kind) for kind in types]
    return [name for name, is_flat in zip(names, flat, strict=True) if is_flat and names.count(name) == 1]


def as_lines(batch: Any) -> memoryview:
    """Parquet rows as tab-separated lines, so that one parser and one set of rules serve both."""
    texts = []
    for column in batch.columns:
        if pa.types.is_floating(column.type) and 1e9 < (pc.max(column).as_py() or 0) < 1e20:  # Unix times
            usable = pc.if_else(pc.greater(column, -1e20), column, None)
            texts.append(usable.cast(pa.decimal128(30, 6), safe=False).cast(pa.string()))
        elif pa.types.is_primitive(column.type):
            texts.append(column.cast(pa.string()))
        else:
            texts.append(pc.replace_substring_regex(column.cast(pa.string()), r'[\t\r\n"]', " "))
    lines = pc.binary_join_element_wise(*texts, "\t", null_handling="replace")
    return memoryview("".join(f"{line}\n" for line in lines.to_pylist()).encode())


def recognise(head: Head, options: TaxiOptions, usual: Layout | None = None) -> Recognised | Skipped:
    """`usual` is the layout of the dump's other files. It settles what this one's few lines leave open."""
    if usual and (found := _as_usual(head, usual)):
        return found
    raw = head.content.split(b"\n")
    top = delimited.TITLE_LINES
    numbers = [*range(min(top, len(raw))), *range(top, len(raw), len(raw) // _SPREAD + 1)]
    lines = {at: line for at in numbers if not delimited.is_filler(line := head.decode(raw[at][:4000]))}
    if not lines:
        return Skipped(head.name, "empty")
    separator, rows = _rows(lines)
    header_at, header = _header(lines, separator, rows)
    body = sum(at > header_at for at in lines)
    if not rows or (len(rows) < body / 2 and head.is_whole and len(rows) < 20):
        return _no_fixes(head, lines)
    width = Counter(len(fields) for fields, _ in rows.values()).most_common(1)[0][0]
    full = [row for row in rows.values() if len(row[0]) == width]
    header = _aligned(header, full[0][1], separator)
    found_columns = [
        Column(at, header[at] if at < len(header) else "", [row[0][at] for row in full], [row[1][at] for row in full])
        for at in range(width)
    ]
    columns = Columns(head.place, found_columns, options.roles)
    if options.columns and "=" not in options.columns:
        columns.free = []  # the list is complete, so nothing is left to guess
    if columns.are_trips():
        return Skipped(head.name, "trips, with an origin and a destination in each row, not GPS fixes", True)
    if not (position := columns.position()) or not (when := columns.time()):
        return _no_fixes(head, lines)
    date, time = when
    day_first, sample = _times(head, date, time, options, usual)
    lon, lat, lat_first, doubts = _order(head, position, sample[0].offset_s, options, usual)
    used = [time.index, lon.index, lat.index, *([date.index] if date else [])]
    vehicle = columns.vehicle(head.stem, min(used))
    if vehicle and "id" not in columns.given and len(full) >= 20 and vehicle.is_counter():
        doubts += ("The ids count up row by row. If that column only numbers the rows, say so with --columns.",)
    filled = max(column.index for column in found_columns if column.kind != "empty")
    layout = Layout(
        separator=separator,
        header=tuple(header),
        least=max(filled, *used, vehicle.index if vehicle else 0) + 1,
        most=max(width, len(header)),
        id=vehicle.index if vehicle else None,
        date=date.index if date else None,
        time=time.index,
        lon=lon.index,
        lat=lat.index,
        lat_first=lat_first,
        day_first=day_first,
        clock=Counter(map(clock_of, sample)).most_common(1)[0][0],
        time_form=Counter(found.form for found in sample).most_common(1)[0][0],
        offset_s=min((found.offset_s for found in sample if found.offset_s is not None), default=None),
        doubts=doubts,
    )
    return Recognised(layout, header_at + 1)


def _as_usual(head: Head, usual: Layout) -> Recognised | None:
    """The usual layout, if the file opens with its header or with a row, and most of a few more rows fit it."""
    content = head.content
    starts = {content.rfind(b"\n", 0, len(content) * step // 5) + 1 for step in range(5)}
    first, *rest = (head.decode(content[at : at + 4000].partition(b"\n")[0]) for at in sorted(starts))
    has_header = tuple(map(delimited.normal_name, delimited.split(first, usual.separator))) == usual.header
    if not has_header and not usual.fix(first):
        return None
    sample = rest if has_header else [first, *rest]
    fixes = [fix for fix in map(usual.fix, sample) if fix and abs(fix.lat) <= 90 * PER_DEGREE]
    return Recognised(usual, int(has_header)) if len(fixes) > len(sample) / 2 else None


Row = tuple[list[str], list[str]]  # fields, and their kinds


def _rows(lines: dict[int, str]) -> tuple[str, dict[int, Row]]:
    """The separator that makes most lines look like fixes, and those lines."""
    best: tuple[str, dict[int, Row]] = (",", {})
    for separator in delimited.SEPARATORS:
        rows = {}
        for at, line in lines.items():
            if separator in line and len(fields := delimited.split(line, separator)) <= 200:
                kinds = [kind_of(field) for field in fields]
                has_position = "point" in kinds or kinds.count("decimal") + kinds.count("integer") >= 2
                if has_position and any(kind in TIME_KINDS for kind in kinds):
                    rows[at] = fields, kinds
        if len(rows) > len(best[1]):
            best = separator, rows
        if len(rows) > len(lines) / 2:
            break
    return best


def _header(lines: dict[int, str], separator: str, rows: dict[int, Row]) -> tuple[int, list[str]]:
    """Of the lines above the first row, the one with most known names; or else the last with a word per column."""
    first = min(rows, default=0)
    best: tuple[int, int, list[str]] = (0, -1, [])
    for at, line in lines.items():
        if at >= first:
            break
        fields = delimited.split(line, separator)
        names = [delimited.normal_name(field) for field in fields]
        known = sum(any(rank(role, name) is not None for name in names) for role in ("id", "time", "lon", "lat"))
        wordy = all(kind_of(field) in ("text", "empty") for field in fields) and sum(map(bool, names)) >= 2
        if wordy and (known >= 2 or len(fields) == len(rows[first][0])):
            best = max(best, (known, at, names))
    return best[1], best[2]


def _aligned(header: list[str], kinds: list[str], separator: str) -> list[str]:
    """The names of rows that have one field more: a date split from its time by the separator, or R's row number."""
    if len(header) + 1 != len(kinds):
        return header
    if separator == " " and "date" in kinds:
        return [*header[: kinds.index("date")], "", *header[kinds.index("date") :]]
    named = [at for at, name in enumerate(header) if rank("time", name) is not None]
    shifted = named and kinds[named[0]] not in (*TIME_KINDS, "date") and kinds[named[0] + 1] in (*TIME_KINDS, "date")
    return ["", *header] if shifted else header


def _no_fixes(head: Head, lines: dict[int, str]) -> Skipped:
    numeric = [(at, line) for at, line in lines.items() if len(re.findall(r"\d[.,]\d", plain(line))) >= 2]
    if len(numeric) < len(lines) / 2:
        return Skipped(head.name, "notes or other text, with few fixes or none", len(numeric) > 2 or not head.is_whole)
    at, line = numeric[0]
    shown = f"line {at + 1} reads {line.strip()[:120]!r}"
    return Skipped(head.name, f"no time in a known spelling with a longitude and a latitude; {shown}", True)


def _times(
    head: Head, date: Column | None, time: Column, options: TaxiOptions, usual: Layout | None
) -> tuple[bool | None, list[times.Time]]:
    texts = [plain(f"{date.values[at]} {value}" if date else value) for at, value in enumerate(time.values)]
    day_first = None
    if sum(times.parse(text) is None for text in texts) > len(texts) / 2 and any(
        times.parse(text, order) for text in texts for order in (True, False)
    ):
        day_first = date_order(len(DAY_FIRST.findall(head.content)), len(MONTH_FIRST.findall(head.content)))
        if options.date_order:
            day_first = options.date_order == "day-first"
        elif day_first is None and usual:
            day_first = usual.day_first
        if day_first is None:
            raise DateOrderError(
                f"{head.place}: cannot tell day from month in dates such as {texts[0]!r}; "
                "give --date-order day-first or --date-order month-first"
            )
    if not (sample := [found for text in texts if (found := times.parse(text, day_first))]):
        source = f"{date.label} with {time.label}" if date else time.label
        flags = "--columns" + (" and --date-order" if options.date_order else "")
        raise AmbiguousError(f"{head.place}: {source} holds {texts[0][:60]!r}, which is not a time; check {flags}")
    return day_first, sample


def date_order(day_first: int, month_first: int) -> bool | None:
    """Whether the day comes first, from the numbers of dates that show either order. A few may be damaged."""
    return day_first > month_first if max(day_first, month_first) > 10 * min(day_first, month_first) else None


def _order(
    head: Head, position: tuple[Column, Column, bool], offset_s: int | None, options: TaxiOptions, usual: Layout | None
) -> tuple[Column, Column, bool, tuple[str, ...]]:
    """The longitude's column, the latitude's, whether the latitude comes first, and any doubt about that."""
    lon, lat, is_named = position
    first, second = sorted((lon, lat), key=lambda column: column.index)
    a, b = median(first.degrees), median(second.degrees)
    if first is second:
        pairs = [point.groups() for value in first.values if (point := POINT.fullmatch(value))] or [("0", "0")]
        a, b = (median((coordinate(pair[at]) or 0) / PER_DEGREE for pair in pairs) for at in (0, 1))
    by_range = abs(b) > 90 if (abs(a) > 90) != (abs(b) > 90) else None
    by_name = lat is first if is_named else None
    by_flag = options.coordinate_order == "lat-lon" if options.coordinate_order else None
    told = by_name if "lon" in options.roles or "lat" in options.roles else None
    said = by_flag if told is None else told
    doubts: tuple[str, ...] = ()
    if said is not None and by_range not in (None, said):
        flag = "--coordinate-order" if told is None else "--columns"
        raise AmbiguousError(f"{head.place}: {flag} makes the latitude {a if said else b:g}, and none lies beyond ±90")
    if by_name is not None and next(known for known in (said, by_range, by_name) if known is not None) != by_name:
        doubts = ("The header names longitude and latitude the wrong way round; they were swapped.",)
    lat_first = next((known for known in (said, by_range, by_name) if known is not None), None)
    if lat_first is None and usual and not usual.doubts and {usual.lon, usual.lat} == {lon.index, lat.index}:
        lat_first = usual.lat_first
    # Clocks run up to 40 degrees ahead of the sun, as in Spain's summer, and seldom more than 15 behind.
    if lat_first is None and offset_s and len(fits := [x for x in (a, b) if -40 <= x - offset_s / 240 <= 15]) == 1:
        lat_first = fits[0] == b
        doubts = (
            f"Nothing names the longitude and the latitude. The {'second' if lat_first else 'first'} number was taken "
            "for the longitude, since only it fits the times' UTC offset; --coordinate-order settles it.",
        )
    if lat_first is None:
        raise AmbiguousError(
            f"{head.place}: cannot tell latitude from longitude in positions such as {a:g}, {b:g}; "
            "give --coordinate-order lat-lon or --coordinate-order lon-lat"
        )
    return (second, first, True, doubts) if lat_first else (first, second, False, doubts)
