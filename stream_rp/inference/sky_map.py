"""A sky map with distances, on HEALPix pixels of several sizes."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.inference.directions import Tiling

_LEAST_DEVIATION = 0.01
"""A pixel's distance is uncertain by at least this share. It is a choice, below the error of
calibration, that keeps rounding from leaving a variance of zero."""
_TINY = 1e-300
"""It is added to a probability that may be zero. One over it still fits in a double."""


@dataclass(frozen=True)
class SkyMap:
    """Each pixel's probability, and the mean and standard deviation of the distance in it."""

    orders: Array
    pixels: Array
    """HEALPix's nested numbers in equatorial coordinates, each at its order."""
    probability: Array
    mean_mpc: Array
    deviation_mpc: Array
    detectors: tuple[str, ...]
    """Those that it rests on."""

    @classmethod
    def of(
        cls, tiling: Tiling, mean_mpc: Array, square_mpc2: Array, detectors: tuple[str, ...]
    ) -> "SkyMap":
        """Return the map that has these means of the distance and of its square."""
        variance = np.maximum(square_mpc2 - mean_mpc**2, (_LEAST_DEVIATION * mean_mpc) ** 2)
        return cls(*tiling, mean_mpc, np.sqrt(variance), detectors)

    @property
    def areas(self) -> Array:
        """Each pixel's, in steradians."""
        return np.asarray(np.pi / 3 / 4.0**self.orders)

    def credible_levels(self) -> Array:
        """Return for each pixel the probability in it and in all of a higher density."""
        order = np.argsort(-self.probability / self.areas, kind="stable")
        levels = np.empty(len(order))
        levels[order] = np.cumsum(self.probability[order])
        return levels

    def area_deg2(self, level: float) -> float:
        """Return the area of the smallest region that holds some probability."""
        inside = ((level - self.credible_levels()) / (self.probability + _TINY) + 1).clip(0, 1)
        return float(inside @ self.areas * np.degrees(1) ** 2)

    def peak_deg(self) -> tuple[float, float]:
        """Return the right ascension and the declination of the densest pixel."""
        from astropy_healpix import healpix_to_xyz

        row = np.argmax(self.probability / self.areas)
        x, y, z = healpix_to_xyz(self.pixels[row], 2 ** int(self.orders[row]), order="nested")
        return float(np.degrees(np.arctan2(y, x)) % 360), float(np.degrees(np.arcsin(z)))

    def distance_mpc(self) -> tuple[float, float]:
        """Return the mean and the standard deviation over the whole sky."""
        mean = self.probability @ self.mean_mpc
        variance = self.probability @ (self.deviation_mpc**2 + (self.mean_mpc - mean) ** 2)
        return float(mean), float(np.sqrt(variance))

    def ansatz(self) -> tuple[Array, Array, Array]:
        """Return mu, sigma and N of the density N r^2 normal(r; mu, sigma) with our two moments.

        That is how sky maps state a distance (Singer et al. 2016, arXiv:1605.04242).
        """
        shapes, widths, means, norms = _ansatz_table()
        # Where the distance is sharp, mean / deviation tends to mu / sigma.
        place = self.mean_mpc / self.deviation_mpc
        shape, mean, log_norm = (
            np.interp(place, 1 / widths, own) for own in (shapes, means, norms)
        )
        sigma = self.mean_mpc / mean
        return shape * sigma, sigma, np.exp(log_norm) / sigma**2


@cache
def _ansatz_table() -> tuple[Array, Array, Array, Array]:
    """Return rising mu, and the relative width, the mean and ln N of the ansatz with sigma = 1."""
    # The grids are choices. They cover relative widths from 0.5% to 55%, and 8 sigma around mu.
    shapes = np.append(np.arange(-6, 10, 0.05), np.geomspace(10, 200, 100))
    r = (shapes.clip(8)[:, None] + np.linspace(-8, 8, 801)).clip(0)
    density = r**2 * np.exp(-((r - shapes[:, None]) ** 2) / 2) / np.sqrt(2 * np.pi)
    whole, first, second = (np.trapezoid(density * r**power, r) for power in range(3))
    mean = first / whole
    return shapes, np.sqrt(second / whole - mean**2) / mean, mean, -np.log(whole)
