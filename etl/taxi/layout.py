"""The layout of a file of fixes, and the rule that reads one line by it."""

import re
import unicodedata
from dataclasses import dataclass
from decimal import ROUND_HALF_UP, Decimal
from typing import NamedTuple

from etl.limits import MAX_ID_CHARACTERS
from etl.reading import delimited
from etl.taxi import times

# Positions are whole numbers of 1e-7 degrees, about a centimetre, so that sums do not depend on the order of rows.
PER_DEGREE = 10**7
OFF_THE_GLOBE = 200 * PER_DEGREE  # stands for anything larger, and still fits in 32 bits
CLOCKS = ("time of day", "local", "with offset", "Unix")  # the rows of one file all use the same one

NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d{1,3})?"
POINT = re.compile(rf"(?:POINT ?)?\( *({NUMBER}),? +({NUMBER}) *\)", re.ASCII | re.IGNORECASE)
_NUMBER = re.compile(NUMBER, re.ASCII)
_CONTROL = re.compile(r"[\x00-\x1f]")


class Fix(NamedTuple):
    vehicle: str  # "" where the file's name is the id
    micros: int
    lon: int
    lat: int


@dataclass(frozen=True)
class Layout:
    """Columns count from 0. `lon` and `lat` are the same column where it holds POINT(a b)."""

    separator: str
    header: tuple[str, ...]  # () if there is none
    least: int  # fields in a row: with fewer it is cut off,
    most: int  # and a value beyond these means that two rows have run together
    id: int | None
    date: int | None
    time: int
    lon: int
    lat: int
    lat_first: bool
    day_first: bool | None
    clock: str
    time_form: str
    offset_s: int | None
    doubts: tuple[str, ...] = ()

    def describe(self) -> str:
        def column(index: int) -> str:
            named = index < len(self.header) and self.header[index]
            return self.header[index] if named else f"column {index + 1}"

        when = column(self.time) if self.date is None else f"{column(self.date)} + {column(self.time)}"
        where = f"lon = {column(self.lon)}, lat = {column(self.lat)}"
        if self.lon == self.lat:
            where = f"POINT({'lat lon' if self.lat_first else 'lon lat'}) = {column(self.lon)}"
        who = "the file's name" if self.id is None else column(self.id)
        form = self.time_form + (" with offset" if self.clock == "with offset" else "")
        return f"id = {who}, time = {when} ({form}), {where}"

    def is_row(self, line: str) -> bool:
        """Blank lines and a repeated header are not rows, and so are not counted as unparsable."""
        if delimited.is_filler(line):
            return False
        fields = delimited.split(line, self.separator)[: len(self.header) + 1]
        return not self.header or set(map(delimited.normal_name, fields)) | {""} != {*self.header, ""}

    def fix(self, line: str) -> Fix | None:
        """What a line says. This is the rule; `scan` is a quick way to the same answer for common spellings."""
        fields = delimited.split(line, self.separator)
        if len(fields) < self.least or any(fields[self.most :]):
            return None
        vehicle = "" if self.id is None else fields[self.id]
        if self.id is not None and (not 0 < len(vehicle) <= MAX_ID_CHARACTERS or _CONTROL.search(vehicle)):
            return None
        when = fields[self.time] if self.date is None else f"{fields[self.date]} {fields[self.time]}"
        time = times.parse(plain(when), self.day_first)
        if self.lon != self.lat:
            lon, lat = coordinate(fields[self.lon]), coordinate(fields[self.lat])
        elif point := POINT.fullmatch(fields[self.lon]):
            lon, lat = map(coordinate, point.groups()[:: -1 if self.lat_first else 1])
        else:
            return None
        if time is None or clock_of(time) != self.clock or lon is None or lat is None:
            return None
        return Fix(vehicle, time.micros, lon, lat)


def plain(text: str) -> str:
    """Full-width digits and the like as ASCII."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-")


def clock_of(time: times.Time) -> str:
    if time.form == "Unix time":
        return "Unix"
    return "time of day" if not time.dated else "local" if time.offset_s is None else "with offset"


def coordinate(text: str) -> int | None:
    if len(text) > 40 or not _NUMBER.fullmatch(text := plain(text)):
        return None
    scaled = Decimal(text.replace(",", ".")).scaleb(7).to_integral_value(ROUND_HALF_UP)
    return max(-OFF_THE_GLOBE, min(OFF_THE_GLOBE, int(scaled)))
