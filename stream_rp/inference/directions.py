"""Densities on the sky, on HEALPix pixels of several sizes: to draw from, and from weighted draws.

A direction is the nested number of a pixel of `_FINEST` order, in equatorial coordinates.
"""

from typing import NamedTuple

import numpy as np

from stream_rp.core.arrays import Array

_FINEST = 16
_FINEST_SPLIT = 11
"""A map's finest pixels are 1.7 arcminutes wide, as BAYESTAR's are."""
_LEAST_SPLIT = 1e-5
"""A pixel with less probability is not divided."""
_PARENT_DRAWS = 2
"""A pixel's means lean on its parent's as on so many draws. It is a choice."""


class Tiling(NamedTuple):
    """Pixels that cover the sky once, and the probability of each."""

    orders: Array
    pixels: Array
    probability: Array

    @classmethod
    def isotropic(cls) -> "Tiling":
        """Return the prior."""
        return cls(np.zeros(12, int), np.arange(12), np.full(12, 1 / 12))

    @property
    def shares(self) -> Array:
        """Each pixel's share of the sky."""
        return np.asarray(1 / 12 / 4.0**self.orders)

    def tempered(self, power: float) -> "Tiling":
        """Return the tiling whose density is a power of this one's."""
        probability = (self.probability / self.shares) ** power * self.shares
        return self._replace(probability=probability / probability.sum())

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return some directions."""
        rows = evenly_drawn(self.probability, count, rng)
        sizes = 4 ** (_FINEST - self.orders[rows].astype(np.int64))
        return np.asarray(self.pixels[rows] * sizes + rng.integers(sizes))

    def density(self, directions: Array) -> Array:
        """Return the density in each direction, over the isotropic one."""
        starts = self.pixels.astype(np.int64) << 2 * (_FINEST - self.orders)
        order = np.argsort(starts)
        rows = order[np.searchsorted(starts[order], directions, side="right") - 1]
        return np.asarray((self.probability / self.shares)[rows])


def evenly_drawn(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return rising places, each as often as its weight says, to within one."""
    levels = np.cumsum(weights)
    drawn = np.searchsorted(levels, (np.arange(count) + rng.random()) / count * levels[-1], "right")
    return np.asarray(drawn.clip(max=len(weights) - 1))


def unit_vectors(directions: Array) -> Array:
    """Return the (n, 3) vectors towards some directions."""
    from astropy_healpix import healpix_to_xyz

    return np.column_stack(healpix_to_xyz(directions, 2**_FINEST, order="nested"))


def histogram(
    directions: Array, weights: Array, fewest: float, values: Array
) -> tuple[Tiling, Array]:
    """Return the density of weighted draws, and the (kinds, pixels) means of their `values`.

    A pixel is divided in four as long as it has `fewest` draws in effect. So the map is finest
    where it is best known. Each quarter gets a quarter of a draw, and none is left empty.
    """
    order = np.argsort(directions)
    directions, weights = directions[order], weights[order] / weights.sum()
    summed = np.vstack([weights, weights**2, weights * values[:, order]])
    below = np.pad(np.cumsum(summed, axis=1), ((0, 0), (1, 0)))

    pixels, siblings = np.arange(12), 12
    mass, squares, *moments = below[:, -1:]
    parent = np.repeat([np.ones(1), mass, mass**2 / squares, *moments], 12, axis=1)
    done = []
    for level in range(_FINEST_SPLIT + 1):
        edges = np.array([pixels, pixels + 1]) * 4 ** (_FINEST - level)
        start, end = np.searchsorted(directions, edges)
        mass, squares, *moments = (below[:, end] - below[:, start]).clip(0)
        parent_probability, parent_mass, parent_count, *parent_means = parent
        drawn = parent_count * mass / parent_mass
        probability = parent_probability * (drawn + 1 / siblings) / (parent_count + 1)
        means = [
            (own / parent_mass * parent_count + _PARENT_DRAWS * before) / (drawn + _PARENT_DRAWS)
            for own, before in zip(moments, parent_means, strict=True)
        ]
        count = mass**2 / (squares + np.finfo(float).tiny)
        is_split = (count >= fewest) & (mass > _LEAST_SPLIT) & (level < _FINEST_SPLIT)
        done.append(
            np.array([np.full(len(pixels), level), pixels, probability, *means])[:, ~is_split]
        )
        parent = np.repeat(np.array([probability, mass, count, *means])[:, is_split], 4, axis=1)
        pixels, siblings = (4 * pixels[is_split, None] + np.arange(4)).ravel(), 4
    whole = np.hstack(done)
    return Tiling(whole[0].astype(int), whole[1].astype(int), whole[2]), whole[3:]
