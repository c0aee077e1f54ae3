"""A close look at one template, through the same factors that made its triggers."""

import numpy as np
from scipy import fft

from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S, RATE_HZ, Segment, clip_segments, to_ns
from stream_rp.factors.model import window_start_s
from stream_rp.search.chisq import power_chisq, set_weights
from stream_rp.search.correlator import Correlator


class SnrSeries:
    """One template in one detector. It holds until the correlator takes another stride."""

    def __init__(self, correlator: Correlator, template: int) -> None:
        self._correlator = correlator
        self._number, self._row = correlator.factors.places[template].tolist()
        self._group = correlator.factors.groups[self._number]
        self._length = correlator.length_s * RATE_HZ
        self.variance = float(correlator.variance[self._number])
        self.sigmasq = float(self._group.sigmasq[self._row]) / self.variance

    def snr_series(self, segment: Segment) -> Array:
        """Return the complex SNR at the samples of `segment`, and zero where it is not known."""
        series, end = np.zeros(segment.end - segment.start, np.complex64), segment.end
        for ago in range(self._correlator.spare + 1):
            known = self._correlator.known(ago)
            if known.start < end and max(known.start, segment.start) < min(end, known.end):
                first, last = max(known.start, segment.start), min(end, known.end)
                exact = self._series(self._correlator.outputs(self._group, ago))
                series[first - segment.start : last - segment.start] = exact[
                    first - known.start : last - known.start
                ]
                end = first
        return series / np.float32(np.sqrt(self.variance))

    def peak(self, segment: Segment) -> np.void | None:
        """Return the loudest point of `segment` as a trigger, however weak it is."""
        correlator = self._correlator
        ago = next(
            (n for n in range(correlator.spare) if correlator.known(n).start <= segment.start), 0
        )
        known, outputs = correlator.known(ago), correlator.outputs(self._group, ago)
        if not clip_segments([segment], known):
            return None
        first, last = (sample - known.start for sample in clip_segments([segment], known)[0])
        power = np.abs(self._series(outputs)[first:last]).astype(float) ** 2
        top = int(np.argmax(power))
        position = float(first + top)
        if 0 < top < len(power) - 1:
            left, centre, right = power[top - 1 : top + 2]
            position += 0.5 * (right - left) / max(2 * centre - left - right, 1e-30)
        turns, group, row = position / self._length, self._group, self._row
        snr = complex(np.exp(2j * np.pi * turns * np.arange(len(outputs))) @ self._own(outputs))
        weights = np.zeros((2, outputs.shape[1]), np.float32)
        set_weights(weights, group.q[row])
        test = power_chisq(
            weights, outputs, turns, snr, group.band_edges[row], group.band_power[row]
        )
        peak = np.array([[row, turns, snr.real, snr.imag, *test]])
        trigger: np.void = correlator.as_triggers({self._number: peak}, ago)[0]
        return trigger

    def whitened_template(self, trigger: np.void, segment: Segment) -> Array:
        """Return the whitened strain in `segment` that would give just this trigger."""
        group, settings = self._group, self._correlator.factors.settings
        cells = group.coefficients[: len(group.lags)].astype(np.float32).view(np.complex64)
        values = cells @ group.q[self._row]
        bins = np.repeat(np.arange(len(group.bin_starts) - 1), np.diff(group.bin_starts))
        merger, fraction = divmod(
            (int(trigger["time_ns"]) - to_ns(segment.start)) * RATE_HZ, NS_PER_S
        )
        values = values * np.exp(-2j * np.pi * bins * fraction / NS_PER_S / self._length)
        strain = np.zeros(segment.end - segment.start, complex)
        for lag in range(len(group.lag_power)):
            start = merger + round(float(window_start_s(settings, np.array(lag))) * RATE_HZ)
            for first, last in clip_segments(
                [Segment(start, start + self._length)], Segment(0, len(strain))
            ):
                spectrum = np.zeros(self._length, complex)
                spectrum[bins[group.lags == lag]] = values[group.lags == lag]
                strain[first:last] += fft.ifft(spectrum, norm="forward")[
                    first - start : last - start
                ]
        snr = trigger["snr"] * np.exp(1j * trigger["phase"]) * np.sqrt(self.variance)
        return np.asarray((snr * strain).real * np.sqrt(2 / self._length), np.float32)

    def _own(self, outputs: Array) -> Array:
        spectra = outputs.view(np.complex64)[:, : self._group.rank]
        return np.asarray((spectra @ self._group.q[self._row]).conj())

    def _series(self, outputs: Array) -> Array:
        return np.asarray(fft.ifft(self._own(outputs), self._length, norm="forward"))
