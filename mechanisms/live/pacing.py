"""How many to hire in a round, so that the budget lasts until the last round and is then nearly used up.

A round's size must not depend on its bids, or a bid could move a payment. So the money at hand must cover all of its
hires at `bid_max`, though they usually cost less. The last rounds can therefore spend only a part of what is left, and
the earlier ones spend a little more to make up for it.
"""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

REMEMBERED = 20  # rounds whose prices count
BIDDERS_PER_PLACE = 3  # with fewer, prices climb towards bid_max
_UNSPENT = 0.01  # of the budget: what is planned to be left, and the most that is held back against a jump in prices


class Past(NamedTuple):
    """An earlier round."""

    price: float  # its mean payment, in units of bid_max
    filled: float  # the share of its intended size for which it had bidders


class Size(NamedTuple):
    """How many a round hires, given how many bid."""

    least: int
    intended: int
    safe: int  # so many leave enough for the later rounds even if each is paid bid_max

    def among(self, bidders: int, *, auction: bool) -> int:
        """An auction needs a loser to set its prices."""
        most = min(max(self.safe, bidders // BIDDERS_PER_PLACE), bidders - 1) if auction else bidders
        return max(self.least, min(self.intended, most))


def round_size(left: float, budget: float, rounds: int, played: int, least: int, recent: Sequence[Past]) -> Size:
    """Money is in units of `bid_max`. The first round, which has seen no price, assumes `bid_max`."""
    prices, filled = [past.price for past in recent] or [1.0], fmean([past.filled for past in recent] or [1.0])
    later, usual, lowest, highest = rounds - played - 1, fmean(prices), min(prices), max(prices)
    dear, cheap = (usual + highest) / 2, filled * (0.2 * usual + 0.8 * lowest)
    free = left - later * least * dear - min(later * least * (1 - dear), _UNSPENT * budget)
    # Rounds that can spend only the share `cheap` of what is left need so many more to bring that down.
    tail = math.log(_UNSPENT * rounds * cheap) / math.log1p(-cheap) - 1 / cheap if cheap < 1 else 0.0
    share = left / max(later + 1 - max(tail, 0.0), (later + 1) / 2, 1.0)
    intended = min(share / (filled * fmean(prices[-3:])) + 0.5, left, free / min(1.2 * highest, 1.0))
    return Size(least, max(least, int(intended + 1e-9)), int(free))
