"""The best that any search can do in the challenge's Gaussian noise. It does not use stream-rp.

By the lemma of Neyman and Pearson, the largest volume at a rate of false alarms is found by

    L = integral of (likelihood of a signal / likelihood of noise) dV dt,

over the true population, in the challenge's measure of volume, with the true PSD. It needs no
noise to find its threshold. Noise gives some data as often as signals do, over L. So

    rate of noise with L > x  =  sum of V_i / L_i, over the injections i with L_i > x.

The integral is a sum over a list of binaries, and the injections are drawn from that list. This
gives two bounds, which meet as the list grows:

- The upper bound keeps the injected binary in the sum. That search has been told that the signal
  is one of the list, which no real one knows.
- The lower bound leaves it out. That is a search that could be run, and it has the same threshold.

Each signal has the noise that it has in the segment's strain, so the luck that this search shares
with a real one cancels in their ratio.

Three approximations remain. The waveforms end at 604 Hz, and each has an unknown overall phase,
which with higher modes is slightly less than one could know. Both lower the result. Delays are
rounded to 1 ms in the signals and the search alike, which raises it slightly.

Indices: k binaries, d detectors, p polarizations, f frequencies, t times, m and n random draws.
"""

import functools

import numpy as np
from scipy import ndimage, special

from challenge_sets import BANDS_HZ, CHIRP_DISTANCES_MPC, band_weights, directions

STEP_S = 1 / 1024
TIMES_S = STEP_S * np.arange(-48, 48)
"""Binaries that fit one signal peak within 31 ms of each other, and the sites are 10 ms apart."""
_LONGEST_LAG = 10
_ROWS, _PEAKS, _DIRECTIONS = 384, 1024, 16
"""The sum draws so many binaries, pairs of times among them, and directions for each pair."""
_TABLE_STEP = 0.1
_UNIT = 1e-21
"""Waveforms are held in this unit, since their squares underflow in single precision."""


@functools.cache
def _distance_table():
    """Return `log_mean_likelihood` less rho^2 / 2, at SNRs of up to 30 and 20."""
    near, far = CHIRP_DISTANCES_MPC
    edges = np.geomspace(near, far, 151)
    shares = np.diff(edges**3) / (far**3 - near**3)
    snr = np.arange(0, 30, _TABLE_STEP)[:, None, None]
    optimal = np.arange(0, 20, _TABLE_STEP)[:, None] * far / np.sqrt(edges[1:] * edges[:-1])
    terms = special.i0e(optimal * snr) * np.exp(-((optimal - snr) ** 2) / 2)
    return np.log(terms @ shares)


def log_mean_likelihood(snr, farthest_snr):
    """Return ln of I0(A rho) exp(-A^2 / 2), in the mean over the challenge's distances.

    rho is the matched-filter `snr`. A is the optimal one, which is `farthest_snr` at the far limit.
    """
    places = np.array([snr, farthest_snr]) / _TABLE_STEP
    return snr**2 / 2 + ndimage.map_coordinates(_distance_table(), places, order=1, mode="nearest")


def _systematic(rng, preference, count):
    """Draw `count` evenly by `preference`. Return those drawn, and how many each stands for."""
    below = np.cumsum(preference, dtype=float)
    picks = np.searchsorted(below, (np.arange(count) + rng.random()) / count * below[-1])
    return picks, below[-1] / count / preference[picks]


def _exp_half_power(snr):
    """Return exp(|z|^2 / 2) for the (k, d, t) z, on a scale on which it does not overflow."""
    power = np.square(snr.real) + np.square(snr.imag)
    power -= power.max(axis=(0, 2), keepdims=True)
    # The floor keeps the product of two detectors above zero in single precision.
    return np.exp(np.maximum(power / 2, -35))


class IdealSearch:
    """The likelihood ratio of a list of `Binaries`, in the noise of one segment."""

    def __init__(self, binaries, segment):
        self._binaries = binaries
        self._roots = np.sqrt(band_weights(binaries.data_set, segment))
        self._overlaps = binaries.overlaps(segment)
        self._shifts = np.exp(2j * np.pi * np.outer(BANDS_HZ, TIMES_S))
        self._conjugates = (binaries.in_bands.conj() / _UNIT).astype(np.complex64)

        # One mixture of the polarizations has most of a binary's power. It guides the draws.
        whitened = binaries.in_bands * np.linalg.norm(self._roots, axis=0)
        mixtures = np.linalg.eigh(whitened @ whitened.conj().mT)[1][:, :, -1]
        main = np.einsum("kp,kpf->kf", mixtures, binaries.in_bands.conj())
        sigmas = np.sqrt(np.abs(main) ** 2 @ self._roots.T**2)
        self._main = (main / _UNIT).astype(np.complex64)
        self._main_scales = (1 / sigmas[:, :, None]).astype(np.float32)
        self._seen = binaries.volumes_mpc3 * (sigmas[:, 0] / binaries.limits_mpc[:, 1]) ** 3

        self._patterns, delays_s = directions()
        self.lags = np.rint((delays_s[:, 1] - delays_s[:, 0]) / STEP_S).astype(int)
        """The steps by which each direction's signal is later in the second detector."""
        self._by_lag = np.argsort(self.lags)
        self._lag_counts = np.bincount(self.lags + _LONGEST_LAG)

    def data(self, row, towards, distance_mpc, noise, rng):
        """Return a signal in noise, as (d, f) whitened spectra.

        The phases of the `noise` count from the signal's, and each of its parts has the variance 1.
        """
        arrivals_s = STEP_S * (rng.random() + self.lags[towards] * np.array([-0.5, 0.5]))
        turns = rng.random() - np.outer(arrivals_s, BANDS_HZ)
        signal = self._patterns[towards] @ self._binaries.in_bands[row] * np.exp(2j * np.pi * turns)
        return signal * self._roots / distance_mpc + noise * np.exp(1j * np.angle(signal))

    def log_terms(self, data, rng):
        """Return a random draw of binaries, and ln of terms that add up to L, in Mpc^3 s."""
        filters = ((data * self._roots * _UNIT).T[:, :, None] * self._shifts[:, None]).astype("c8")
        rows, stands_for = self._draw_rows(filters, rng)
        picks, times, factors = self._draw_peaks(filters, rows, stands_for, rng)

        lags = times[:, 1] - times[:, 0] + _LONGEST_LAG
        counts = self._lag_counts[lags, None]
        firsts = np.cumsum(self._lag_counts)[lags, None] - counts
        towards = self._by_lag[firsts + rng.integers(counts, size=(_PEAKS, _DIRECTIONS))]
        patterns = self._patterns[towards].reshape(_PEAKS, _DIRECTIONS, -1)

        # With the antenna patterns F, rho = |sum F (d|h)| / sigma and sigma^2 = sum F (h|h) F.
        series = np.tensordot(self._conjugates[rows], filters, 1)
        at_peaks = series[picks[:, None], :, [0, 1], times].reshape(_PEAKS, -1, 1)
        rows = rows[picks]
        overlaps = np.einsum("mdpq,de->mdpeq", self._overlaps[rows], np.eye(2)).reshape(-1, 4, 4)
        sigmas = np.sqrt(np.sum(patterns @ overlaps * patterns, axis=2))
        snrs = np.abs(patterns @ at_peaks)[:, :, 0] / sigmas
        logs = log_mean_likelihood(snrs, sigmas / self._binaries.limits_mpc[rows, 1:])

        shares = counts[:, 0] / len(self.lags) / _DIRECTIONS
        measure = self._binaries.volumes_mpc3[rows] * STEP_S * shares * factors
        return rows, special.logsumexp(logs, axis=1) + np.log(measure)

    def _main_terms(self, filters, rows):
        series = np.tensordot(self._main[rows], filters, 1)
        return _exp_half_power(series * self._main_scales[rows])

    def _draw_rows(self, filters, rng):
        """Draw binaries by their likelihood in each detector alone, at every other time."""
        terms = self._main_terms(filters[:, :, ::2], slice(None))
        picks, factors = _systematic(rng, self._seen * terms.sum(axis=2).prod(axis=1), _ROWS)
        rows, places = np.unique(picks, return_inverse=True)
        return rows, np.bincount(places, factors)

    def _draw_peaks(self, filters, rows, stands_for, rng):
        """Draw places in `rows` with their (m, d) times, and say how many each stands for."""
        terms = self._main_terms(filters, rows)
        steps = np.arange(len(TIMES_S))
        possible = np.abs(steps[:, None] - steps) <= _LONGEST_LAG
        pairs = terms[:, 0] * (terms[:, 1] @ possible) * (self._seen[rows] * stands_for)[:, None]
        drawn, factors = _systematic(rng, pairs.ravel(), _PEAKS)
        picks, first = np.divmod(drawn, len(steps))

        later = terms[picks, 1] * possible[first]
        below = np.cumsum(later, axis=1, dtype=float)
        second = np.argmax(below > rng.random((_PEAKS, 1)) * below[:, -1:], axis=1)
        factors *= stands_for[picks] * below[:, -1] / later[np.arange(_PEAKS), second]
        return picks, np.column_stack([first, second]), factors


def log_ratios(segment):
    """Return the (2, n) ln L of a segment's signals: with the signal's own binary, and without."""
    search = IdealSearch(segment.binaries, segment.number)
    rng = segment.rng("ideal search")
    signals = segment.signals
    columns = signals.rows, signals.directions, signals.distances_mpc
    ratios = []
    for row, *rest in zip(*columns, segment.noise_along_signals(), strict=True):
        rows, terms = search.log_terms(search.data(row, *rest, rng), rng)
        ratios.append([special.logsumexp(terms), special.logsumexp(terms[rows != row])])
    return np.transpose(ratios)
