"""The measure of drift, and the decision to act on it.

Drift is the share of SNR that templates whitened for one PSD lose in noise that has another.
"""

import numpy as np

from stream_rp.arrays import Array
from stream_rp.clock import RATE_HZ
from stream_rp.noise.estimation import WINDOW_S, PsdEstimate
from stream_rp.noise.psd import DELTA_F_HZ, FREQUENCIES_HZ
from stream_rp.noise.whitening import Whitening, cell_edges

_FEWEST_SEGMENTS = 32
_CONFIRMATIONS = 2
_PAUSE_S = 32
_SETTLING_S = WINDOW_S + _PAUSE_S


def expected_losses(
    power: Array, at_hz: Array, whitening: Whitening, estimate: PsdEstimate
) -> tuple[Array, float]:
    """Return each signal's loss of SNR, net of the estimate's scatter, and the noise's scale.

    `power` is (signals, frequencies), the squared amplitudes before whitening. The scale is the
    variance of the SNR. It does not enter the loss, since the search divides it out.
    """
    usable = np.isfinite(estimate.psd.values) & (whitening.f_lower_hz <= FREQUENCIES_HZ)
    true = np.where(usable, 1 / estimate.psd.values, 0)
    assumed = np.where(usable, 1 / whitening.psd.values, 0)

    def integral(weight: Array) -> Array:
        ends = FREQUENCIES_HZ + DELTA_F_HZ / 2
        # Each cell is summed alone: a running sum would lose a quiet cell after a loud one.
        cell = np.searchsorted(cell_edges(at_hz)[1:-1], ends)
        return np.asarray(power @ np.bincount(cell, weight, len(at_hz)))

    signal, best = integral(assumed), integral(true)
    noise = integral(assumed * np.divide(assumed, true, out=np.zeros_like(true), where=usable))
    loss = 1 - signal / np.sqrt(noise) / np.sqrt(best)
    scatter = integral(true * estimate.relative_variance()) / best / 2
    return np.maximum(loss - scatter, 0), float(np.median(noise / signal))


class Hysteresis:
    """Calls for an update when the loss stays above a threshold.

    The first update after a change rests on a window that is partly old noise. So until the window
    has been renewed, half the threshold is enough for another.
    """

    def __init__(self, threshold: float) -> None:
        self._threshold = threshold
        self._above = 0
        self._last_call: int | None = None

    def calls_for_update(self, loss: float, estimate: PsdEstimate) -> bool:
        """Take the loss under the latest estimate."""
        since_s = np.inf if self._last_call is None else (estimate.end - self._last_call) / RATE_HZ
        level = self._threshold / 2 if since_s <= _SETTLING_S else self._threshold
        trusted = estimate.segments >= _FEWEST_SEGMENTS
        self._above = self._above + 1 if trusted and loss > level else 0
        if self._above < _CONFIRMATIONS or since_s < _PAUSE_S:
            return False
        self._above, self._last_call = 0, estimate.end
        return True
