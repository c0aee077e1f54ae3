"""Random projections from n to k dimensions, and the paper's correlation in them."""

import math
from abc import ABC, abstractmethod

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.errors import InputError

LARGEST_GAUSSIAN = 2**27
"""The most entries that a Gaussian matrix may have. In single precision they take 512 MiB."""


class Sketch(ABC):
    """An (n, k) matrix Omega with ``Omega @ Omega.T`` equal to the identity on average."""

    def __init__(self, n: int, k: int) -> None:
        if not 1 <= k <= n:
            raise InputError(f"k is {k}, but must lie between 1 and the {n} samples projected")
        self.n, self.k = n, k

    @abstractmethod
    def project(self, rows: Array) -> Array:
        """Return ``rows @ Omega``."""

    @abstractmethod
    def lift(self, rows: Array) -> Array:
        """Return ``rows @ Omega.T``."""

    @abstractmethod
    def variance(self, occupied: float = 1.0) -> float:
        """Return how much a filter's noise grows, if noise fills a share of the dimensions."""

    @property
    def snr_kept(self) -> float:
        """The share of a signal's SNR that is left in white noise."""
        return float(self.variance() ** -0.5)


class GaussianSketch(Sketch):
    """The paper's projection: independent entries of variance 1 / k. It costs n k."""

    def __init__(self, n: int, k: int, seed: int = 0) -> None:
        super().__init__(n, k)
        if n * k > LARGEST_GAUSSIAN:
            raise InputError(
                f"a Gaussian matrix of {n} by {k} has more than {LARGEST_GAUSSIAN} entries: use "
                "the structured sketch (--projection structured), which stores no matrix"
            )
        self._omega = np.random.default_rng(seed).standard_normal((n, k), np.float32)
        self._omega /= np.float32(np.sqrt(k))

    def project(self, rows: Array) -> Array:
        return _times_real(rows, self._omega)

    def lift(self, rows: Array) -> Array:
        return _times_real(rows, self._omega.T)

    def variance(self, occupied: float = 1.0) -> float:
        return 1 + (occupied * self.n + 1) / self.k


class StructuredSketch(Sketch):
    """Random signs, a cosine transform, and k of its outputs. It costs n log n."""

    def __init__(self, n: int, k: int, seed: int = 0) -> None:
        super().__init__(n, k)
        rng = np.random.default_rng(seed)
        self._signs = rng.choice(np.array([-1, 1], np.float32), n) * np.float32(np.sqrt(n / k))
        self._kept = np.sort(rng.choice(n, k, replace=False))

    def project(self, rows: Array) -> Array:
        from scipy import fft

        return np.asarray(fft.dct(rows * self._signs, norm="ortho")[..., self._kept])

    def lift(self, rows: Array) -> Array:
        from scipy import fft

        spread = np.zeros((*rows.shape[:-1], self.n), rows.dtype)
        spread[..., self._kept] = rows
        return np.asarray(fft.idct(spread, norm="ortho") * self._signs)

    def variance(self, occupied: float = 1.0) -> float:
        return 1 + occupied * (self.n / self.k - 1)


def _times_real(rows: Array, matrix: Array) -> Array:
    """Multiply without a copy of `matrix` in a wider type."""
    if rows.dtype.kind == "c":
        return np.asarray(_times_real(rows.real, matrix) + 1j * _times_real(rows.imag, matrix))
    return np.asarray(np.ascontiguousarray(rows, matrix.dtype) @ matrix)


def correlate(templates: Array, data: Array, sketch: Sketch | None = None) -> Array:
    """Return each template's circular correlation with `data`, at every time shift.

    With a `sketch`, the data and each shifted template are projected first. Since
    ``(h @ Omega) . (s @ Omega) = h . (s @ Omega @ Omega.T)``, one projection serves all shifts.
    For a factorized bank, ``qb.q.conj() @ correlate(qb.b, data, sketch)`` gives every template's.
    """
    from scipy import fft

    seen = data if sketch is None else sketch.lift(sketch.project(data))
    return np.asarray(fft.ifft(fft.fft(templates).conj() * fft.fft(seen)))


def johnson_lindenstrauss(points: int, distortion: float) -> int:
    """Return a k at which a projection exists that keeps all squared distances within 1 +- eps.

    This is the bound of Dasgupta and Gupta (2003).
    """
    if points < 2 or not 0 < distortion < 1:
        raise ValueError("there must be two points or more, and a distortion between 0 and 1")
    return math.ceil(4 * math.log(points) / (distortion**2 / 2 - distortion**3 / 3))
