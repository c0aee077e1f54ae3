"""Sketches, the random projections from n to k dimensions, and the paper's correlation in them.

A sketch keeps a signal's overlap with its template on average. But it folds the noise of all n
dimensions into the k, so the variance of a filter's output grows, and the SNR falls by its root.
scipy is imported where it is used, so that ``import stream_rp`` stays quick.
"""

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
        self.n = n
        self.k = k

    @abstractmethod
    def project(self, rows: Array) -> Array:
        """Return ``rows @ Omega``, which takes the last axis from n samples to k."""

    @abstractmethod
    def lift(self, rows: Array) -> Array:
        """Return ``rows @ Omega.T``, which takes the last axis from k back to n."""

    @abstractmethod
    def variance(self, occupied: float = 1.0) -> float:
        """Return the factor on a filter's variance, if noise fills that share of the dimensions."""

    @property
    def snr_kept(self) -> float:
        """The share of a signal's SNR that is left in white noise."""
        return float(self.variance() ** -0.5)


class GaussianSketch(Sketch):
    """The paper's sketch: a matrix of independent normal entries of variance 1 / k.

    Sketching a row costs n k. White noise gains the variance (n + 1) / k.

    Parameters
    ----------
    n : int
        The samples in each row that is to be sketched.
    k : int
        The dimensions that are kept, from 1 to `n`.
    seed : int
        The source of the random numbers.

    Raises
    ------
    InputError
        If the matrix would have more than 2^27 entries. `StructuredSketch` has no such limit.

    Examples
    --------
    >>> import numpy as np
    >>> from stream_rp import GaussianSketch
    >>> sketch = GaussianSketch(2048, k=1024)
    >>> sketch.project(np.ones((3, 2048))).shape
    (3, 1024)
    >>> round(sketch.snr_kept, 2)
    0.58
    """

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
    """A sketch that stores no matrix: random signs, a cosine transform, and k of its outputs.

    Sketching a row costs n log n. The variance of white noise grows by the factor n / k.

    Parameters
    ----------
    n : int
        The samples in each row that is to be sketched.
    k : int
        The dimensions that are kept, from 1 to `n`.
    seed : int
        The source of the random numbers.

    Examples
    --------
    >>> import numpy as np
    >>> from stream_rp import StructuredSketch
    >>> sketch = StructuredSketch(2048, k=512)
    >>> sketch.lift(sketch.project(np.ones(2048))).shape
    (2048,)
    >>> sketch.snr_kept
    0.5
    """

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

    With a `sketch`, the data s and each shifted template h are sketched first. Since
    ``(h @ Omega) . (s @ Omega) = h . (s @ Omega @ Omega.T)``, sketching s once serves all shifts.
    For a factorized bank, ``qb.q.conj() @ correlate(qb.b, data, sketch)`` gives every template's.

    Parameters
    ----------
    templates : (..., n) array
        Real or complex time series.
    data : (n,) array
        The time series to search.
    sketch : GaussianSketch or StructuredSketch, optional
        A sketch of n samples. By default the correlation is exact.

    Returns
    -------
    (..., n) complex array
        At shift t, the sum over j of ``conj(template[j]) * data[(j + t) % n]``.

    Examples
    --------
    >>> import numpy as np
    >>> from stream_rp import StructuredSketch, correlate
    >>> template = np.random.default_rng(0).standard_normal(1024)
    >>> series = correlate(template, np.roll(template, 7), StructuredSketch(1024, k=256))
    >>> int(np.abs(series).argmax())
    7
    """
    from scipy import fft

    seen = data if sketch is None else sketch.lift(sketch.project(data))
    return np.asarray(fft.ifft(fft.fft(templates).conj() * fft.fft(seen)))


def johnson_lindenstrauss(points: int, distortion: float) -> int:
    """Return a k at which some sketch keeps all squared distances within a factor 1 +- eps.

    This is the bound of Dasgupta and Gupta (2003): k >= 4 ln(points) / (eps^2 / 2 - eps^3 / 3).

    Parameters
    ----------
    points : int
        The number of points, two or more.
    distortion : float
        The relative error eps that is allowed, between 0 and 1.

    Returns
    -------
    int
        The least k that meets the bound. It does not depend on the points' own dimension.

    Examples
    --------
    >>> from stream_rp import johnson_lindenstrauss
    >>> johnson_lindenstrauss(1_000_000, distortion=0.5)
    664
    """
    if points < 2 or not 0 < distortion < 1:
        raise ValueError("there must be two points or more, and a distortion between 0 and 1")
    return math.ceil(4 * math.log(points) / (distortion**2 / 2 - distortion**3 / 3))
