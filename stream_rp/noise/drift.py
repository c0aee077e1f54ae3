"""The measure of drift, and the decision to act on it.

Drift is the share of SNR that templates whitened for one PSD lose in noise that has another.
Every estimate of that other PSD scatters, so against it any filter would seem to lose something.
The present filter is therefore compared with one fitted to half of the recent data, and both are
judged on data that they have not seen.
"""

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ
from stream_rp.noise.estimation import WINDOW_S, PsdEstimate
from stream_rp.noise.psd import FREQUENCIES_HZ
from stream_rp.noise.whitening import Whitening, cell_edges

_FEWEST_SEGMENTS = 24
_CONFIRMATIONS = 2
_PAUSE_S = 32


def expected_losses(
    power: Array, at_hz: Array, whitening: Whitening, estimate: PsdEstimate
) -> tuple[Array, float]:
    """Return each signal's loss of SNR, net of the estimate's scatter, and the noise's scale.

    `power` is (signals, frequencies), the squared amplitudes before whitening. The scale is the
    variance of the SNR. It does not enter the loss, since the search divides it out.
    """
    usable = np.isfinite(estimate.psd.values) & (whitening.f_lower_hz <= FREQUENCIES_HZ)
    usable &= at_hz[-1] >= FREQUENCIES_HZ
    assumed = 1 / whitening.psd.values
    cell = np.searchsorted(cell_edges(at_hz)[1:-1], FREQUENCIES_HZ)

    def integral(weight: Array) -> Array:
        return np.asarray(power @ np.bincount(cell, weight * usable, len(at_hz)))

    signal, noise = integral(assumed), integral(assumed * (assumed * estimate.measured))
    reachable = integral(estimate.trial_weight) / np.sqrt(integral(estimate.trial_noise))
    return np.maximum(1 - signal / np.sqrt(noise) / reachable, 0), float(np.median(noise / signal))


class Hysteresis:
    """Calls for an update when the loss stays above a threshold.

    The first update after a change rests on a window that is partly old noise. So until the window
    has been renewed, half the threshold is enough for another, and then there is a last one.
    """

    def __init__(self, threshold: float) -> None:
        self._threshold = threshold
        self._above = 0
        self._last_call = 0
        self._settling = False

    def calls_for_update(self, loss: float, estimate: PsdEstimate) -> bool:
        """Take the loss under the latest estimate."""
        since_s = (estimate.end - self._last_call) / RATE_HZ
        level = self._threshold / 2 if self._settling else self._threshold
        trusted = estimate.segments >= _FEWEST_SEGMENTS
        self._above = self._above + 1 if trusted and loss > level else 0
        drifted = self._above >= _CONFIRMATIONS and since_s >= _PAUSE_S
        settled = self._settling and trusted and since_s >= WINDOW_S
        if drifted or settled:
            self._above, self._last_call, self._settling = 0, estimate.end, drifted
        return drifted or settled
