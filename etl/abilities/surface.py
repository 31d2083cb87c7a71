"""The mean ability at each context: a Bayesian logistic regression on smooth terms, levels, and their pairs.

The features come in blocks, such as one context's curve or one pair's interaction. Each block has a prior variance of
its own, found by maximising the evidence, so a block that the data do not need shrinks to almost nothing.
"""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, expit, logit

Floats = NDArray[np.float64]

_BUMPS = np.linspace(0, 1, 8)  # centres of a context's curve, along its ranks
_MOST_PAIR_FEATURES = 250  # in all; with many contexts, each pair gets fewer
_USUAL_SIZE = 0.08  # of a block's effect, in logits: where the prior variances settle without evidence
_FALSE_ALARMS = 0.004  # the share of logs without any effect in which one is nevertheless found
_BLOCK_ROWS = 20_000


class Surface:
    """The features, and what is known of their weights.

    Attributes:
        weights: shape (features,): the posterior mean, and `covariance` that of Laplace's approximation.
    """

    def __init__(self, contexts: Floats, levels: tuple[int, ...], mean: float) -> None:
        """`levels` has each context's number of levels, or 0 for a number."""
        self._levels, self._ranks = levels, [_ranks(values) for values in contexts.T]
        blocks = self._blocks(contexts)
        self._centres = np.concatenate([block.mean(axis=0) for block in blocks])
        sizes = [block.shape[1] for block in blocks]
        self._scales = np.repeat([max(float(block.var(axis=0).sum()), 1e-3) ** -0.5 for block in blocks], sizes)
        self._block_of, self._variances = np.repeat(np.arange(len(blocks)), sizes), np.full(len(blocks), 0.1)
        self.weights = np.append(logit(np.clip(mean, 0.01, 0.99)), np.zeros(sum(sizes)))
        self.covariance = np.zeros((len(self.weights),) * 2)

    def _blocks(self, contexts: Floats) -> list[Floats]:
        blocks, for_pairs, dims = [], [], contexts.shape[1]
        width = int(np.clip((2 * _MOST_PAIR_FEATURES / max(dims * (dims - 1), 1)) ** 0.5, 1, 4))
        for values, parts, ranks in zip(contexts.T, self._levels, self._ranks, strict=True):
            if parts:
                blocks.append(1.0 * ((values * parts).astype(np.int64)[:, None] == np.arange(parts)))
                for_pairs.append(blocks[-1] - 1 / parts if parts <= 2 * width + 1 else None)
            else:
                rank = np.interp(values, *ranks)[:, None]
                blocks += [rank, np.exp(-(((rank - _BUMPS) / _BUMPS[1]) ** 2))]
                for_pairs.append(np.cos(np.pi * rank * np.arange(1, width + 1)) / np.arange(1, width + 1))
        for one, other in combinations([terms for terms in for_pairs if terms is not None], 2):
            blocks.append((one[:, :, None] * other[:, None, :]).reshape(len(contexts), -1))
        return blocks

    def features(self, contexts: Floats) -> Floats:
        """Shape (rows, features). The first is 1."""
        return np.column_stack(
            [np.ones(len(contexts)), (np.hstack(self._blocks(contexts)) - self._centres) * self._scales]
        )

    def at(self, contexts: Floats, weights: Floats | None = None) -> Floats:
        """The mean ability. With `weights` of shape (features, draws), a column for each."""
        weights, starts = self.weights if weights is None else weights, range(0, len(contexts), _BLOCK_ROWS)
        return np.concatenate([_mean(self.features(contexts[at : at + _BLOCK_ROWS]) @ weights) for at in starts])

    def step(self, features: Floats, shares: Floats, worth: Floats) -> tuple[Floats, Floats]:
        """One of Newton's steps towards the mean outcomes `shares`, each `worth` so many independent trials.

        Returns each row's mean and its standard error.
        """
        mean = _mean(features @ self.weights)
        curvature = (features * (worth * mean * (1 - mean))[:, None]).T @ features
        pull = features.T @ (worth * (shares - mean)) + curvature @ self.weights
        for _ in range(8):  # MacKay's updates of the prior variances
            prior = np.append(10.0, self._variances[self._block_of])
            self.covariance = np.linalg.inv(curvature + np.diag(1 / prior))
            best = self.covariance @ pull
            determined = np.bincount(self._block_of, (1 - self.covariance.diagonal() / prior)[1:])
            self._variances = (np.bincount(self._block_of, best[1:] ** 2) + _USUAL_SIZE**2) / (determined + 1)
        self.weights += (best - self.weights) * min(1.0, 4 / (np.abs(features @ (best - self.weights)).max() + 1e-9))
        mean = _mean(features @ self.weights)
        return mean, mean * (1 - mean) * np.sqrt(((features @ self.covariance) * features).sum(axis=1).clip(0))

    def matters(self, features: Floats, shares: Floats, worth: Floats) -> bool:
        """Whether some block explains the outcomes beyond luck: a score test on each, with Bonferroni's correction."""
        mean = float(np.average(shares, weights=worth))
        centred = (features[:, 1:] - np.average(features[:, 1:], axis=0, weights=worth)) * np.sqrt(worth)[:, None]
        errors, chances = (shares - mean) * np.sqrt(worth / max(mean * (1 - mean), 1e-9)), []
        for number in range(len(self._variances)):
            block = centred[:, self._block_of == number]
            sizes, directions = np.linalg.eigh(block.T @ block)
            # A direction that rests on a few outcomes would not follow the chi-squared law.
            kept = sizes > max(0.02 * sizes.max(), 5 / max(mean * (1 - mean), 1e-9) / len(sizes))
            misfit = ((errors @ block @ directions[:, kept]) ** 2 / sizes[kept]).sum()
            chances.append(chdtrc(kept.sum(), misfit) if kept.any() else 1.0)
        return bool(min(chances) * len(chances) < _FALSE_ALARMS)


def _ranks(values: Floats) -> tuple[Floats, Floats]:
    """Points for `np.interp`, which spread a long tail evenly over [0, 1]."""
    knots, place = np.unique(np.quantile(values, shares := np.linspace(0, 1, 21)), return_inverse=True)
    return knots, np.bincount(place, shares) / np.bincount(place)


def _mean(logits: Floats) -> Floats:
    mean: Floats = expit(logits).clip(1e-3, 1 - 1e-3)
    return mean
