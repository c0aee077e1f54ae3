"""The distributions from which binaries are drawn.

The posterior is a thin, curved ridge. So the coordinates are drawn one after another, each around a
linear sum of terms in those before it. The scatter is logistic, whose tails outlast a normal
posterior's. A faint signal has several ridges, so such proposals are mixed, and each is fitted to
its part of the draws (Cappe et al. 2008, arXiv:0710.4242).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.inference.weights import effective_count

Terms = Callable[[Array, int], Array]
"""Gives the (n, terms) of one axis, from the earlier axes of (n, axes) points. The first is 1."""

_SCALE_PER_WIDTH = np.sqrt(3) / np.pi
"""A logistic distribution's scale, over its standard deviation."""

# These are choices. They steer the draws, and the weights undo what they do.
_LEAST_SHARE = 0.005
"""A proposal ends when it has less than this share of the posterior."""
_RIDGE = 1e-7
"""A term is damped if its mean square is below this."""
_POINTS_EACH = 90
"""A mixture grows until it has no more points in effect than this for each proposal."""
_MOST_PROPOSALS = 8
_STEPS = 3


@dataclass(frozen=True)
class Points:
    """(n, axes) `values`, with the terms of each axis."""

    values: Array
    terms: Sequence[Array]

    @classmethod
    def of(cls, values: Array, terms: Terms) -> "Points":
        """Work the terms out, once for all proposals."""
        return cls(values, [terms(values, axis) for axis in range(values.shape[1])])

    def take(self, rows: Array) -> "Points":
        """Return some of them."""
        return Points(self.values[rows], [own[rows] for own in self.terms])

    def joined(self, other: "Points") -> "Points":
        """Return these and then the others."""
        terms = list(map(np.concatenate, zip(self.terms, other.terms, strict=True)))
        return Points(np.concatenate([self.values, other.values]), terms)


@dataclass(frozen=True)
class Proposal:
    """Each axis's coefficients of its terms, and its standard deviation about their sum."""

    coefficients: Sequence[Array]
    widths: Array

    @classmethod
    def fitted(cls, points: Points, weights: Array, wider: float = 1.0) -> "Proposal":
        """Fit weighted points. The fewer they are, the less is a weak trend followed."""
        weights = weights / weights.sum()
        count = effective_count(weights)
        coefficients, widths = [], []
        for values, terms in zip(points.values.T, points.terms, strict=True):
            mean, middle = weights @ values, weights @ terms[:, 1:]
            values, terms = values - mean, terms[:, 1:] - middle
            weighted = terms.T * weights
            products, moments = weighted @ terms, weighted @ values
            products += _RIDGE * np.eye(len(middle))
            variance = weights @ values**2 + np.finfo(float).tiny
            left = max(1 - moments @ np.linalg.solve(products, moments) / variance, 0)
            # Each term is taken to explain an equal share of the variance beforehand.
            damping = np.diag(products) * left * len(middle) / count
            slopes = np.linalg.solve(products + np.diag(damping), moments)
            coefficients.append(np.append(mean - middle @ slopes, slopes))
            scatter = weights @ (values - terms @ slopes) ** 2
            widths.append(np.sqrt(scatter * (1 + 2 * (len(middle) + 1) / count)))
        return cls(coefficients, wider * np.array(widths))

    def at_least(self, widths: Array) -> "Proposal":
        """Return it with no width below some."""
        return Proposal(self.coefficients, np.maximum(self.widths, widths))

    def log_density(self, points: Points) -> Array:
        """Return ln of the density: for each axis, exp(-x) / (1 + exp(-x))^2 over the scale."""
        means = [a @ b for a, b in zip(points.terms, self.coefficients, strict=True)]
        scales = self.widths * _SCALE_PER_WIDTH
        x = np.abs(points.values.T - means) / scales[:, None]
        tails = np.prod(1 + np.exp(-x), axis=0)
        return np.asarray(-x.sum(axis=0) - 2 * np.log(tails) - np.log(scales).sum())


@dataclass(frozen=True)
class Mixture:
    """Some proposals, and the share of the draws that each makes."""

    proposals: Sequence[Proposal]
    shares: Array

    def draw(self, rng: np.random.Generator, count: int, terms: Terms) -> Array:
        """Return (count, axes) points."""
        origins = rng.choice(len(self.shares), count, p=self.shares)
        widths = np.array([own.widths for own in self.proposals])[origins]
        points = rng.logistic(0, widths * _SCALE_PER_WIDTH)
        for axis in range(points.shape[1]):
            coefficients = np.array([own.coefficients[axis] for own in self.proposals])[origins]
            points[:, axis] += np.sum(coefficients * terms(points, axis), axis=1)
        return np.asarray(points)

    def log_density(self, points: Points) -> Array:
        """Return ln of the density at each point."""
        each = self._log_densities(points)
        highest = each.max(axis=0)
        return np.asarray(highest + np.log(np.exp(each - highest).sum(axis=0)))

    def adapted(self, points: Points, weights: Array, most_narrowing: float) -> "Mixture":
        """Fit it to weighted points. If they are enough, it gets one more proposal."""
        least = [own.widths / most_narrowing for own in self.proposals]
        claims = self._claims(points) * weights
        if len(claims) < min(effective_count(weights) / _POINTS_EACH, _MOST_PROPOSALS):
            largest = int(np.argmax(claims.sum(axis=1)))
            upper = claims[largest] * _upper_half(points, claims[largest], self.proposals[largest])
            claims[largest] -= upper
            claims, least = np.vstack([claims, upper]), [*least, least[largest]]
        for _ in range(_STEPS):
            masses = claims.sum(axis=1)
            kept = np.flatnonzero(masses >= _LEAST_SHARE * masses.sum())
            least = [least[n] for n in kept]
            fits = (Proposal.fitted(points, claims[n]) for n in kept)
            proposals = [own.at_least(widths) for own, widths in zip(fits, least, strict=True)]
            claims = Mixture(proposals, masses[kept])._claims(points) * weights
        return mix(proposals, masses[kept])

    def _log_densities(self, points: Points) -> Array:
        each = np.array([own.log_density(points) for own in self.proposals])
        return np.asarray(each + np.log(self.shares)[:, None])

    def _claims(self, points: Points) -> Array:
        """Return the (proposals, points) chance that each has drawn each."""
        each = self._log_densities(points)
        claims = np.exp(each - each.max(axis=0))
        return np.asarray(claims / claims.sum(axis=0))


def mix(proposals: Sequence[Proposal], masses: Array) -> Mixture:
    """Mix proposals, a little more evenly than their parts of the posterior are."""
    shares = masses**0.75
    return Mixture(proposals, shares / shares.sum())


def _upper_half(points: Points, weights: Array, proposal: Proposal) -> Array:
    """Tell which points lie above the mean, along the axis in which they are least normal."""
    means = [a @ b for a, b in zip(points.terms, proposal.coefficients, strict=True)]
    weights = weights / weights.sum()
    x = points.values.T - means
    x -= (x @ weights)[:, None]
    x /= np.sqrt(x**2 @ weights + np.finfo(float).tiny)[:, None]
    skewness, excess = (x * x * x) @ weights, (x * x) ** 2 @ weights - 3
    return np.asarray(x[np.argmax(skewness**2 + np.minimum(excess, 0) ** 2)] > 0)
