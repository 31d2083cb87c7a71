"""One colour and one marker per mechanism, wherever it appears.

The colours are Okabe and Ito's and Paul Tol's, chosen for colour-blind readers. No two share a marker either.
"""

from collections.abc import Iterable
from itertools import cycle
from typing import NamedTuple


class Look(NamedTuple):
    colour: str
    marker: str
    dashes: str = "-"


_FIXED = {
    "baseline": Look("#000000", "o", "--"),
    "cell-baseline": Look("#777777", "h", "--"),
    "caci": Look("#0072B2", "s"),
    "adaptive": Look("#D55E00", "D"),
    "adaptive-commit": Look("#882255", "d"),
    "cmab": Look("#CC79A7", "X"),
    "eps-first:0.3": Look("#009E73", "^"),
    "eps-first:0.5": Look("#E69F00", "v"),
    "thompson": Look("#56B4E9", "P"),
    "aucb": Look("#332288", "<"),
    "cc-mab": Look("#999933", ">"),
    "cheapest": Look("#44AA99", "p"),
    "random": Look("#AAAAAA", "*"),
}
_SPARE_COLOURS = ("#AA4499", "#117733", "#CC6677", "#6699CC", "#997700")
_SPARE_MARKERS = ("x", "+", "1", "2", "3", "4", "|")


def looks(mechanisms: Iterable[str]) -> dict[str, Look]:
    names = set(mechanisms)
    spare = zip(sorted(names - _FIXED.keys()), cycle(_SPARE_COLOURS), cycle(_SPARE_MARKERS), strict=False)
    return {name: _FIXED[name] for name in names & _FIXED.keys()} | {name: Look(c, m, "-.") for name, c, m in spare}
