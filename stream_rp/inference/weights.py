"""The weights of importance sampling, and how they are kept from resting on a few draws."""

import numpy as np

from stream_rp.core.arrays import Array

# These are choices.
_FEWEST_DRAWS = 40
"""Tempering flattens weights until they leave this many."""
_LARGEST_SHARE = 1 / 4
"""No more than this share of the points is asked for, so that the weights still say something."""
_FLATTENING_POWERS = 0.8 ** np.arange(36)
"""The powers that are tried. The last, 0.0004, flattens the likelihood of an SNR of 130."""
_LEAST_PRIOR = 1e-4
"""A point is unlikely if its prior is below this share of the best one's."""
_LEAST_WEIGHT = 1e-3
"""Flattening raises no unlikely point that has far less than this share of the highest weight."""
_TINY = 1e-200
"""It is added to a claim that may be zero."""


def are_unlikely(prior: Array) -> Array:
    """Tell which points the population hardly has."""
    return np.asarray(prior < _LEAST_PRIOR * prior.max())


def effective_count(weights: Array) -> float:
    """Return how many draws of equal weight would tell as much."""
    return float(weights.sum() ** 2 / (weights @ weights))


def flattened(log_weights: Array, fewest: int, claims: Array | float = 1.0) -> Array:
    """Return weights, raised to the highest power up to 1 that leaves `fewest` in effect.

    Each is multiplied by its claim, and they add up to 1.
    """
    log_claims = np.log(claims + np.full(len(log_weights), _TINY))
    wanted = min(fewest, np.exp(log_claims).sum() * _LARGEST_SHARE)
    for power in _FLATTENING_POWERS:
        logs = power * log_weights + log_claims
        weights = np.exp(logs - logs.max())
        if effective_count(weights) >= wanted:
            break
    return np.asarray(weights / weights.sum())


def tempered(log_weights: Array, prior: Array) -> Array:
    """Return the mean of weights as they are and flattened, so that no few draws hold them all."""
    flat = flattened(log_weights, _FEWEST_DRAWS, credit(log_weights, prior))
    return np.asarray((flattened(log_weights, 0) + flat) / 2)


def credit(log_weights: Array, prior: Array) -> Array:
    """Return claims that keep unlikely points out of flattened weights, unless they fit well."""
    earned = np.minimum(np.exp(log_weights - log_weights.max()) / _LEAST_WEIGHT, 1)
    return np.where(are_unlikely(prior), earned, 1)
