"""The likelihood of a binary's masses and spins, given its SNR series in each detector.

It is the ranking's sum over time, sky, orientation and distance, with loud detectors softened by
the factors s_d:

    ln L = ln sum_t g(s_1 |z_1(t)|) + ln C + sum_d (1 - s_d^2) max_t |z_d(t)|^2 / 2.

C is the network gain of coherent/gain.py. The last term puts back what the softening takes. The
detectors' sigmas are in the ratio that the candidate's template has.
"""

from collections.abc import Sequence

import numpy as np

from stream_rp.coherent.extrinsic import NO_PRIORS
from stream_rp.coherent.gain import Points, network_gain, rough_log_gain
from stream_rp.coherent.likelihood import likelihood, softening
from stream_rp.coherent.peaks import peak_heights, peak_powers
from stream_rp.coherent.sky import light_travel_s
from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ

# These are choices, which trade the precision of the likelihood for time.
_REACH_S = (0.035, 0.2)
"""Binaries that fit peak within one over the bandwidth of each other, between these limits."""
_SAMPLES_PER_CYCLE = 48
"""Of the bandwidth. A peak of SNR 8 is then 48 / (2 pi 8), or about a sample, wide."""
_TIMES = 12
"""The first detector's loudest samples that are summed. They hold three widths on each side."""


class CoherentSum:
    """Sums the series of binaries that are like a candidate's template.

    `snrs` and `sigmas` are that template's in the `detectors`. `allowance` is the factor on every
    SNR that allows for errors of calibration and model.
    """

    def __init__(
        self,
        detectors: Sequence[str],
        *,
        snrs: Sequence[float],
        sigmas: Array,
        bandwidth_hz: float,
        allowance: float,
    ) -> None:
        self._detectors = tuple(detectors)
        self._allowance = np.float32(allowance)
        step = max(1, int(RATE_HZ / bandwidth_hz / _SAMPLES_PER_CYCLE))
        self._rate_hz = RATE_HZ / step
        reach = int(np.clip(1 / bandwidth_hz, *_REACH_S) * self._rate_hz)
        delay_s = max(light_travel_s(detectors[0], name) for name in detectors)
        self._margin = int(np.ceil(delay_s * self._rate_hz))
        self.reach = reach * step
        """How many samples from the candidate's time the first detector's peak may lie."""
        self.samples: Array = step * np.arange(-reach - self._margin, reach + self._margin + 1)
        """The times of the series that are summed, in samples from the candidate's."""

        peaks = allowance * np.array(snrs)
        self._scales = softening(peaks)
        self._sensitivities = sigmas / (sigmas[0] * self._scales[0])
        self._rough_gains = rough_log_gain(peaks * self._scales, self._sensitivities * self._scales)

    def log_bound(self, series: Array) -> Array:
        """Return the (n,) sum of each detector's highest |z|^2 / 2, in (d, n, `samples`) series."""
        powers = [peak_heights(np.ascontiguousarray(own)) ** 2 for own in series]
        return np.asarray(np.sum(powers, axis=0) * self._allowance**2 / 2)

    def log_likelihood(self, series: Array, directions: int) -> Array:
        """Return the (n,) ln L of (detectors, n, `samples`) series, drawing so many directions."""
        series = series * self._allowance
        _, count, samples = series.shape
        first = series[0, :, self._margin : samples - self._margin]
        powers = np.square(np.abs(first))
        times = np.sort(np.argpartition(powers, -_TIMES, axis=1)[:, -_TIMES:], axis=1)
        snrs = np.take_along_axis(first, times, axis=1) * np.float32(self._scales[0])
        terms = likelihood(np.square(np.abs(snrs)))
        summed = terms.sum(axis=1)
        log_likelihood = np.log(summed)

        for d in np.flatnonzero(self._scales < 1):
            peaks = peak_powers(np.square(np.abs(series[d])) if d else powers)
            log_likelihood += (1 - self._scales[d] ** 2) * peaks / 2
        if others := len(series) - 1:
            rows = np.repeat(np.arange(count)[:, None], _TIMES, axis=1)
            gains = network_gain(
                self._detectors,
                Points(rows, times, snrs[:, :, None], terms, terms / summed[:, None]),
                series[1:, :, None],
                NO_PRIORS,
                rate_hz=self._rate_hz,
                centres=np.full((count, others), self._margin),
                scales=np.tile(self._scales[1:], (count, 1)),
                sensitivities=self._sensitivities[1:],
                leads=np.full(count, np.argmax(self._rough_gains[1:])),
                draws=np.full(count, directions),
            )
            log_likelihood += np.log(gains)
        return np.asarray(log_likelihood)
