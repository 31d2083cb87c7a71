"""Which column is which: by what the user says, then by the header, then by the values."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from statistics import median

from etl.errors import InputError
from etl.reading.delimited import normal_name
from etl.taxi import times
from etl.taxi.layout import NUMBER, PER_DEGREE, POINT, coordinate, plain

# Usual spellings, without separators, the most telling first.
NAMES = {
    "id": r"(vehicle|taxi|cab|car|veh|driver)(id|num|number|no|name|code)? (licen[cs]e)?plate(id|num|number|no)? "
    r"车牌(号|号码)? (车辆|出租车|车)(id|编号|号|标识)? chepai(hao)? cph?m? (device|terminal|unit|sim)(id|no)? "
    r"终端(id|号|编号) 设备(id|号|编号) name traj(ectory)?(id)? id 编号",
    "time": r"gps(date)?time (gps|定位|采集)(时间|时刻) (date)?time(stamp)?(utc|s|ms)? "
    r"时间戳? shijian|sj stime ts|t date|日期",
    "date": r"(gps)?date|day|日期|riqi",
    "lon": r"(gps)?(lon|lng|long|longitude|longtitude)(deg|degrees|wgs84|e)? (gps)?经度 jd|jingdu x "
    r".*(longitude|经度).*|.+(lon|lng)|(lon|lng).{1,3}",
    "lat": r"(gps)?(lat|latitude)(deg|degrees|wgs84|n)? (gps)?[纬维]度 wd|weidu y .*(latitude|纬度).*|.+lat|lat.{1,3}",
    "other": r".*(speed|velocity|status|state|angle|heading|direction|bearing|occup|passenger|altitude).* "
    r"index|unnamed.* v|dir|alt|fare|flag|sudu|zhuangtai|fangxiang .*(速度|状态|方向|角度|载客|序号|海拔).*",
}
_PATTERNS = {role: [re.compile(pattern) for pattern in text.split()] for role, text in NAMES.items()}
_KINDS = re.compile(
    rf"(?P<integer>[+-]?\d+)|(?P<decimal>{NUMBER})|(?P<clock>\d\d?:\d\d?(:\d\d?([.,]\d+)?)? ?([AP]M|Z|[+-][\d:]+)?)"
    rf"|(?P<moment>.{{6,20}}\d:\d.{{0,25}}|\d{{8}}[T ]\d{{6}}Z?)|(?P<point>{POINT.pattern})|(?P<empty>)",
    re.ASCII | re.IGNORECASE,
)
_COUNTED_ROWS = 20  # the sample starts with at least this many rows in a run
TIME_KINDS = ("moment", "clock", "stamp")


class AmbiguousError(InputError):
    """The file holds fixes, and can be read in more than one way."""


def kind_of(field: str) -> str:
    field = plain(field[:80])
    kind = match.lastgroup if (match := _KINDS.fullmatch(field)) else None
    if kind in ("integer", "decimal") and len(field) >= 9 and field[:9].isdigit() and times.parse(field):
        return "stamp"
    if kind == "moment" and not (times.parse(field, True) or times.parse(field, False)):
        return "text"
    if not kind and field[-1].isalnum() and (times.parse_date(field, True) or times.parse_date(field, False)):
        return "date"
    return kind or "text"


def rank(role: str, name: str) -> int | None:
    """How telling this name is of the role, 0 being the most."""
    name = name.replace("_", "")
    return next((at for at, pattern in enumerate(_PATTERNS[role]) if pattern.fullmatch(name)), None)


@dataclass
class Column:
    index: int
    name: str
    values: list[str]
    kinds: list[str]

    @cached_property
    def kind(self) -> str:
        counts = Counter(self.kinds)
        if counts["decimal"] and counts["decimal"] + counts["integer"] > len(self.kinds) / 2:
            return "decimal"  # a receiver without a position writes a plain 0
        return counts.most_common(1)[0][0]

    @cached_property
    def degrees(self) -> list[float]:
        return sorted(number / PER_DEGREE for number in map(coordinate, self.values) if number) or [0.0]

    @property
    def label(self) -> str:
        return f"column {self.index + 1} ({self.name or self.values[0][:40]})"

    def is_precise(self) -> bool:
        """Whether it has the many decimals and the narrow range of a coordinate, unlike a speed or a heading."""
        decimals = median(len(re.split("[.,]", value + ".")[1].rstrip("0")) for value in self.values)
        quarter = len(self.degrees) // 4
        return decimals >= 3 and self.degrees[-1 - quarter] - self.degrees[quarter] < 5

    def is_counter(self) -> bool:
        """Whether it may be no more than the number of the row."""
        numbers = [int(value) for value in self.values if value.isascii() and value.isdigit() and len(value) < 19]
        distinct = len(set(numbers)) == len(self.values)
        return distinct and numbers[0] <= 1 and all(b == a + 1 for a, b in pairwise(numbers[:_COUNTED_ROWS]))


class Columns:
    """Hands out each column at most once."""

    def __init__(self, place: str, columns: list[Column], given: dict[str, int | str]) -> None:
        self.place, self.all = place, columns
        self.given = {role: self._given(role, wanted) for role, wanted in given.items()}
        self.free = [column for column in columns if column not in self.given.values()]

    def _given(self, role: str, wanted: int | str) -> Column:
        for column in self.all:
            if wanted == column.index or (isinstance(wanted, str) and normal_name(wanted) == column.name):
                return column
        names = ", ".join(column.name for column in self.all if column.name)
        has = f"{len(self.all)} columns" + (f" ({names})" if names else " and no header")
        shown = wanted + 1 if isinstance(wanted, int) else wanted
        raise AmbiguousError(f"{self.place}: --columns puts {role} in column {shown}, and the file has {has}")

    def _unsure(self, what: str, columns: list[Column], example: str) -> AmbiguousError:
        labels = " or ".join(column.label for column in columns)
        return AmbiguousError(f"{self.place}: cannot tell {what}: {labels}. Say so with --columns, such as {example}")

    def _take(self, column: Column) -> Column:
        self.free = [other for other in self.free if other is not column]
        return column

    def named(self, role: str, among: list[Column] | None = None) -> Column | None:
        if role in self.given:
            return self.given[role]
        ranks = [(rank(role, column.name), column) for column in (self.free if among is None else among)]
        if (best := min((at for at, _ in ranks if at is not None), default=None)) is None:
            return None
        found = [column for at, column in ranks if at == best]
        if len(found) > 1:
            raise self._unsure(f"which column is the {role}", found, f"{role}={found[0].index + 1}")
        return self._take(found[0])

    def _of_kind(self, *kinds: str) -> list[Column]:
        return [column for column in self.free if column.kind in kinds]

    def _coordinate_like(self) -> list[Column]:
        found = [column for column in self._of_kind("decimal") if abs(median(column.degrees)) <= 180]
        found = [column for column in found if rank("other", column.name) is None]
        return [column for column in found if column.is_precise()] if len(found) > 2 else found

    def are_trips(self) -> bool:
        if "lon" in self.given or len(self._coordinate_like()) + 2 * len(self._of_kind("point")) < 4:
            return False
        longitudes = sum(rank("lon", column.name) is not None for column in self.all)
        return len(self._of_kind(*TIME_KINDS)) > 1 or longitudes != 1

    def position(self) -> tuple[Column, Column, bool] | None:
        """The two coordinates, and whether they are known to be longitude and latitude in that order."""
        numeric = self._of_kind("decimal", "integer")
        lon, lat = self.named("lon", numeric), self.named("lat", numeric)
        if lon and lat:
            return lon, lat, lon is not lat
        if not lon and not lat and len(points := self._of_kind("point")) == 1:
            return self._take(points[0]), points[0], False
        found, needed = self._coordinate_like(), 1 if lon or lat else 2
        if len(found) > needed:
            raise self._unsure("which columns are the position", found, "lon=3,lat=4")
        if len(found) < needed:
            return None
        for column in found:
            self._take(column)
        return lon or found[0], lat or found[-1], needed == 1

    def time(self) -> tuple[Column | None, Column] | None:
        """The date, if it has a column of its own, and the time."""
        if not (time := self.named("time", self._of_kind(*TIME_KINDS))):
            found = self._of_kind("moment") or self._of_kind("clock") or self._of_kind("stamp")
            if len(found) > 1:
                raise self._unsure("which column is the time", found, f"time={found[0].index + 1}")
            if not found:
                return None
            time = self._take(found[0])
        if time.kind != "clock":
            return None, time
        if date := self.named("date"):
            return date, time
        dates = self._of_kind("date") or [
            column for column in self._of_kind("integer") if all(map(times.parse_date, column.values))
        ]
        if len(dates) > 1:
            raise self._unsure("which column is the date", dates, f"date={dates[0].index + 1}")
        return self._take(dates[0]) if dates else None, time

    def vehicle(self, stem: str, before: int) -> Column | None:
        """The id, or None if the file's name is the id. An id usually stands `before` the time and the position."""
        if named := self.named("id"):
            return named
        found = [column for column in self._of_kind("text", "integer", "stamp") if rank("other", column.name) is None]
        if any(column.name for column in self.all):
            found = [column for column in found if column.name]  # an unnamed first column numbers the rows
        if same := [column for column in found if set(column.values) == {stem} and len(stem) > 1]:
            return same[0]
        leading = [column for column in found if column.index < before]
        if len(leading) > 1:
            leading = [column for column in leading if not column.is_counter()] or leading
        # One digit is a status. A plate has digits, and an id has more of them than a speed or a heading.
        possible = leading or [column for column in found if any(len(value) > 1 for value in column.values)]
        likely = [column for column in possible if all(re.search(r"\d", v) and len(v) > 3 for v in column.values)]
        if len(leading) == 1 or len(likely) == 1:
            return leading[0] if len(leading) == 1 else likely[0]
        if possible:
            example = f"id={possible[0].index + 1} (or list all the columns, with no id, if the file's name is the id)"
            raise self._unsure("whether the vehicle's id is", possible, example)
        return None
