"""One colour and one marker per mechanism, wherever it appears.

The colours are Okabe and Ito's and Paul Tol's, chosen for colour-blind readers. No two share a marker either.
"""

import json
from collections.abc import Iterable
from itertools import cycle
from typing import Any, NamedTuple


class Look(NamedTuple):
    colour: str
    marker: Any  # as matplotlib takes it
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
    "linucb": Look("#661100", (5, 1, 36)),
    "cheapest": Look("#44AA99", "p"),
    "random": Look("#AAAAAA", "*"),
}
# For the user's own mechanisms: as strong as ours, with solid lines and filled markers. A pair is (points, 1): a star.
_SPARE_COLOURS = ("#CC0033", "#117733", "#AA4499", "#6699CC", "#997700")
_SPARE_MARKERS = ("8", (4, 1), "H", (6, 1), (3, 1), (8, 1), (7, 1))


def looks(mechanisms: Iterable[str]) -> dict[str, Look]:
    names = set(mechanisms)
    spare = zip(sorted(names - _FIXED.keys()), cycle(_SPARE_COLOURS), cycle(_SPARE_MARKERS), strict=False)
    return {name: _FIXED[name] for name in names & _FIXED.keys()} | {name: Look(c, m) for name, c, m in spare}


def unusual_letters(text: str) -> str:
    """Those that the usual fonts may lack, from Armenian on."""
    return "".join(sorted({letter for letter in set(text) if letter >= "\u0530"}))


def as_text(content: Any) -> str:
    """A figure's data, which may hold DataFrames, as JSON."""
    return json.dumps(content, default=lambda frame: frame.to_dict("list"), ensure_ascii=False)
