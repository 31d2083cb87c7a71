"""Abilities that are known only through counts of outcomes: an empirical Bayes estimate, and draws from it.

A person's ability has a Beta prior, whose mean is a logistic regression on the contexts and their squares. How tightly
people gather around that mean is found by maximum likelihood, which only those with several outcomes can show.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betaln, expit

from mechanisms.kernels.arrays import Floats, Ints
from mechanisms.workers import level_of

_FITTED_ROWS = 200_000
_CONCENTRATIONS = 2.0 ** np.arange(-1, 10.5, 0.5)
_USUAL_CONCENTRATION, _LOG_WIDTH = 8.0, 2.0  # a weak log-normal prior, which decides where all have a single outcome


class Posterior(NamedTuple):
    """Each row's ability is Beta(good, bad)."""

    good: Floats
    bad: Floats


def estimate(contexts: Floats, levels: tuple[int, ...], trials: Ints, successes: Ints) -> Posterior:
    """`levels` is as in `Task`. The counts have shape (rows,)."""
    step = len(trials) // _FITTED_ROWS + 1
    features, n, wins = _features(contexts[::step], levels), trials[::step], successes[::step]
    concentration, weights = _USUAL_CONCENTRATION, np.zeros(features.shape[1])
    for _ in range(12):  # Newton's steps on the quasi-likelihood, with a standard normal prior on each weight
        worth, mean = n * (concentration + 1) / (concentration + n), _mean(features, weights)
        curvature = np.einsum("ni,nj->ij", features * (worth * mean * (1 - mean))[:, None], features)
        slope = np.einsum("ni,n->i", features, worth * (wins / n - mean)) - weights
        weights += np.linalg.solve(curvature + np.eye(len(weights)), slope)
        concentration = _concentration(_mean(features, weights)[n > 1], n[n > 1], wins[n > 1])
    blocks = range(0, len(trials), _FITTED_ROWS)
    mean = np.concatenate([_mean(_features(contexts[at : at + _FITTED_ROWS], levels), weights) for at in blocks])
    return Posterior(concentration * mean + successes, concentration * (1 - mean) + trials - successes)


def _features(contexts: Floats, levels: tuple[int, ...]) -> Floats:
    columns = [np.ones((len(contexts), 1))]
    for values, parts in zip(contexts.T, levels or [0] * contexts.shape[1], strict=True):
        level, centred = level_of(values, parts), 4 * values - 2
        columns.append(level[:, None] == np.arange(parts) if parts else np.column_stack([centred, centred**2 / 2]))
    return np.hstack(columns)


def _mean(features: Floats, weights: Floats) -> Floats:
    mean: Floats = expit(np.einsum("ni,i->n", features, weights)).clip(1e-4, 1 - 1e-4)
    return mean


def _concentration(mean: Floats, trials: Ints, successes: Ints) -> float:
    def fit(size: float) -> float:
        good, bad = size * mean, size * (1 - mean)
        likelihood = (betaln(good + successes, bad + trials - successes) - betaln(good, bad)).sum()
        return float(likelihood - (np.log(size / _USUAL_CONCENTRATION) / _LOG_WIDTH) ** 2 / 2)

    return float(max(_CONCENTRATIONS, key=fit))
