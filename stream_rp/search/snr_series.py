"""A close look at one template, through the same factors that made its triggers.

With Q the group's weights and Y_j(f) the output spectrum of its surrogate j, template i has the
complex SNR

    z(t) = sum_f exp(2 pi i f t) sum_j conj(Q_ij) Y_j(f).
"""

import numpy as np
from scipy import fft

from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S, RATE_HZ, Segment, to_ns
from stream_rp.factors.model import window_start_s
from stream_rp.search.chisq import power_chisq, set_weights
from stream_rp.search.correlator import Correlator
from stream_rp.search.triggers import PEAK


class SnrSeries:
    """One template in one detector. It holds until the correlator takes another stride."""

    def __init__(self, correlator: Correlator, template: int) -> None:
        self._correlator = correlator
        self._number, self._row = correlator.factors.places[template].tolist()
        self._group = correlator.factors.groups[self._number]
        self._length = correlator.length_s * RATE_HZ
        self.variance = float(correlator.variance[self._number])
        """That of the whitened noise."""
        sigmasq = self._group.sigmasq[self._row] * correlator.sensitivity[self._number]
        self.sigma = float(np.sqrt(sigmasq))
        self._deviation = float(np.sqrt(correlator.output_variance[self._number]))

    def snr_series(self, segment: Segment) -> Array:
        """Return the complex SNR at the samples of `segment`, and zero where it is not known."""
        outputs = self._correlator.series(self._group, segment)
        return np.asarray((outputs @ self._group.q[self._row]).conj() / np.float32(self._deviation))

    def peak(self, segment: Segment) -> np.void | None:
        """Return the loudest point of `segment` as a trigger, however weak it is."""
        ago = self._latest_stride_reaching(segment.start)
        known = self._correlator.known(ago)
        first = max(segment.start, known.start) - known.start
        last = min(segment.end, known.end) - known.start
        if first >= last:
            return None
        outputs = self._correlator.outputs(self._group, ago)
        power = np.abs(self._series(outputs)[first:last]).astype(float) ** 2
        top = int(np.argmax(power))
        position = float(first + top)
        if 0 < top < len(power) - 1:
            # The vertex of the parabola through three samples.
            left, centre, right = power[top - 1 : top + 2]
            position += 0.5 * (right - left) / max(2 * centre - left - right, 1e-30)
        peaks = self._measure(outputs, turns=position / self._length)
        trigger: np.void = self._correlator.as_triggers({self._number: peaks}, ago)[0]
        return trigger

    def whitened_template(self, trigger: np.void, segment: Segment) -> Array:
        """Return the whitened strain in `segment` that would give just this trigger."""
        group = self._group
        surrogates = group.coefficients[: len(group.lags)].astype(np.float32).view(np.complex64)
        coefficients = surrogates @ group.q[self._row]
        bins = np.repeat(np.arange(len(group.bin_starts) - 1), np.diff(group.bin_starts))
        after_ns = int(trigger["time_ns"]) - to_ns(segment.start)
        merger, billionths = divmod(after_ns * RATE_HZ, NS_PER_S)
        # The delay by a fraction of a sample is a phase that grows with frequency.
        delay = np.exp(-2j * np.pi * bins * billionths / NS_PER_S / self._length)
        coefficients = coefficients * delay

        strain = np.zeros(segment.end - segment.start, complex)
        for lag in range(len(group.lag_power)):
            start_s = float(window_start_s(self._correlator.factors.settings, np.array(lag)))
            start = merger + round(start_s * RATE_HZ)
            first = max(start, 0)
            last = min(start + self._length, len(strain))
            if first < last:
                in_window = group.lags == lag
                spectrum = np.zeros(self._length, complex)
                spectrum[bins[in_window]] = coefficients[in_window]
                window = fft.ifft(spectrum, norm="forward")
                strain[first:last] += window[first - start : last - start]
        # A signal gives the output a times its amplitude, where a is its share in the data.
        snr = trigger["snr"] * np.exp(1j * trigger["phase"]) * self.variance / self._deviation
        return np.asarray((snr * strain).real * np.sqrt(2 / self._length), np.float32)

    def _latest_stride_reaching(self, sample: int) -> int:
        """Return how many strides ago the outputs last reached back to `sample`, or else 0."""
        for ago in range(self._correlator.spare):
            if self._correlator.known(ago).start <= sample:
                return ago
        return 0

    def _measure(self, outputs: Array, turns: float) -> Array:
        """Return one `PEAK`, at the time that is the fraction `turns` of the transform."""
        group = self._group
        row = self._row
        phases = np.exp(2j * np.pi * turns * np.arange(outputs.shape[1]))
        snr = complex(phases @ self._spectrum(outputs))
        weights = np.zeros((2, outputs[:, 0].size), np.float32)
        set_weights(weights, group.q[row])
        whole = self._correlator.presence.whole_bands[self._number]
        chisq, bands = power_chisq(
            weights, outputs, turns, snr, group.band_edges[row], group.band_power[row], whole
        )
        peaks = np.empty(1, PEAK)
        peaks["row"] = row
        peaks["turns"] = turns
        peaks["real"] = snr.real
        peaks["imag"] = snr.imag
        peaks["chisq"] = chisq
        peaks["bands"] = bands
        return peaks

    def _spectrum(self, outputs: Array) -> Array:
        """Return the spectrum of z, given the conjugates of the surrogates' output spectra."""
        spectra = outputs.view(np.complex64)
        columns, _, surrogates = spectra.shape
        weights = np.zeros(columns * surrogates, np.complex64)
        weights[: self._group.rank] = self._group.q[self._row]
        parts = spectra @ weights.reshape(columns, surrogates, 1)
        return np.asarray(parts.sum(axis=0)[:, 0].conj())

    def _series(self, outputs: Array) -> Array:
        return np.asarray(fft.ifft(self._spectrum(outputs), self._length, norm="forward"))
