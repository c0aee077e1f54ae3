"""Notices noise that two detectors share, which would confirm each of its own peaks.

Time slides cannot show that, since they part the two copies. So each window of 1/4 s gives the
cross-correlation of the two whitened strains, from the phases of their spectra alone:

    c(lag) = sum over f of u(f) exp(2 pi i f lag),    u = D_1 conj(D_2) / |D_1 D_2|.

A signal correlates the detectors too, but in few windows or few bins. Shared noise does so in all.
"""

import logging
from collections.abc import Mapping
from itertools import combinations

import numpy as np
from scipy import fft, signal

from stream_rp.core.arrays import Array, median
from stream_rp.core.time import LONG_AGO, RATE_HZ, Segment
from stream_rp.noise.blocks import BAND_EDGES_HZ, BANDS
from stream_rp.search.correlator import Correlator

_log = logging.getLogger(__name__)

SHARED, SHARED_CAUSE = "shared", "another detector has the same noise"
"""The reason of the gap that a detector has while it is left out, and the same in words."""

_WINDOW = RATE_HZ // 4
_HANN = signal.get_window("hann", _WINDOW).astype(np.float32)
_LAGS = 256
"""They are 1 ms apart, and reach 1/8 s each way."""
_BINS = 120
"""They end at 480 Hz, which strain of every sample rate reaches."""
_IN_BAND = np.digitize(np.arange(_BINS) * 4, BAND_EDGES_HZ) == np.arange(BANDS)[:, None]
_IN_BAND = np.vstack([_IN_BAND, np.ones(_BINS, bool)])
"""(bands + 1, bins) Noise may be shared in one band alone. The last row has all bins."""
_FAINTEST, _LOUDEST = 1e-3, 6.0
"""A bin with less of the noise's mean power lies in a gap, or out of band. One with more is likely
a signal's, as noise has that in one bin of 400."""

_MEMORY = 128
"""The windows that are summed, 32 s. More would let a run of like injections add up."""
_LEAST_RAYLEIGH = 25.0
"""The phases of c in n windows give Z = |sum c / |c||^2 / n. Independent noise exceeds this with
the chance exp(-25) at one lag, so less than once a year. A correlation of 0.1 reaches it."""
_COPY_COHERENCE = 0.5
"""Z needs at least 25 windows. A near copy shows sooner, by two windows in a row in which |c| is
this share of the bins. Independent noise gives 0.1, and no merger fills two windows."""
_CLEARLY_BETTER = 1.2
"""Of two detectors that share their noise, the first by name is searched, unless the other has
this many times its sigma^2. So the choice does not waver between two copies."""


class SharedNoise:
    """Watches each pair of detectors."""

    def __init__(self) -> None:
        self._pairs: dict[tuple[str, str], _Pair] = {}

    def dependent(self, correlators: Mapping[str, Correlator]) -> set[str]:
        """Take the latest stride of some detectors. Return those that are to be left out of it."""
        left_out: set[str] = set()
        if len(correlators) < 2:
            return left_out
        phases = {name: _phases(own) for name, own in correlators.items()}
        end = next(iter(correlators.values())).strain.end
        for first, second in combinations(sorted(correlators), 2):
            pair = self._pairs.setdefault((first, second), _Pair())
            was_shared = pair.is_shared
            pair.add(phases[first] * phases[second].conj(), end)
            if not pair.is_shared or left_out & {first, second}:
                continue
            ratio = median(correlators[second].sigmasq() / correlators[first].sigmasq())
            kept, other = (second, first) if ratio > _CLEARLY_BETTER else (first, second)
            left_out.add(other)
            if not was_shared:
                _log.warning(
                    "%s and %s share their noise at GPS %d, as two sites do not. While that lasts, "
                    "%s is left out. See that each has its own file and channel",
                    *(kept, other, end // RATE_HZ, other),
                )
        return left_out


class _Pair:
    """The recent cross-correlations of two detectors."""

    def __init__(self) -> None:
        self._phasors = np.zeros((_MEMORY, len(_IN_BAND), _LAGS), np.complex64)
        """c / |c|, in a ring of windows."""
        self._used = np.zeros((_MEMORY, len(_IN_BAND)), bool)
        self._sum = np.zeros(self._phasors.shape[1:], complex)
        self._coherence = np.zeros(_LAGS)
        """That of the last window which had most of its bins."""
        self._next = 0
        self._last_shared = LONG_AGO
        self.is_shared = False

    def add(self, products: Array, end: int) -> None:
        """Take the (windows, bins) u of the last windows that end by the sample `end`."""
        first = end // _WINDOW - len(products)
        if first != self._next:
            self._phasors[:] = self._sum[:] = self._used[:] = 0
        self._next = first + len(products)
        counts = (products != 0) @ _IN_BAND.T.astype(int)
        correlations = fft.ifft(products[:, None] * _IN_BAND, _LAGS, norm="forward")
        sizes = np.abs(correlations)
        for n, (phasors, count) in enumerate(zip(_unit(correlations, sizes), counts, strict=True)):
            place = (first + n) % _MEMORY
            self._sum += phasors
            self._sum -= self._phasors[place]
            self._phasors[place], self._used[place] = phasors, count > 0
            if count[-1] > _BINS // 2:
                before, self._coherence = self._coherence, sizes[n, -1] / count[-1]
                if np.minimum(before, self._coherence).max() > _COPY_COHERENCE:
                    self._last_shared = end
        rayleigh = np.abs(self._sum).max(axis=1) ** 2 / self._used.sum(axis=0).clip(1)
        if rayleigh.max() > _LEAST_RAYLEIGH:
            self._last_shared = end
        self.is_shared = 0 <= end - self._last_shared < _MEMORY * _WINDOW


def _phases(correlator: Correlator) -> Array:
    """Return (windows, bins) D / |D| for the windows that the latest stride completes.

    It is zero in bins that are not plain noise, and beside loud ones.
    """
    edges = correlator.strain.end - correlator.stride, correlator.strain.end
    strain = correlator.strain.read(Segment(*(edge // _WINDOW * _WINDOW for edge in edges)))
    spectra = fft.rfft(strain.reshape(-1, _WINDOW) * _HANN)[:, :_BINS]
    sizes = np.abs(spectra)
    power = sizes**2 / (median(correlator.variance) * (_HANN @ _HANN))
    is_quiet = power <= _LOUDEST
    is_plain = (power > _FAINTEST) & is_quiet
    is_plain[:, 1:] &= is_quiet[:, :-1]
    is_plain[:, :-1] &= is_quiet[:, 1:]
    return np.asarray(_unit(spectra, sizes) * is_plain)


def _unit(values: Array, sizes: Array) -> Array:
    return np.asarray(values * (1 / np.maximum(sizes, np.float32(1e-20))))
