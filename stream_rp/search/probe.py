"""A close look at one template, through the same factors that made its triggers."""

import numpy as np
from scipy import fft

from stream_rp.arrays import Array
from stream_rp.clock import NS_PER_S, RATE_HZ, Span, clip_spans, to_ns
from stream_rp.factors.layout import window_start_s
from stream_rp.search.chisq import power_chisq, set_weights
from stream_rp.search.correlator import Correlator


class Probe:
    """One template in one detector. It holds until the correlator takes another stride."""

    def __init__(self, correlator: Correlator, template: int) -> None:
        self._correlator = correlator
        self._number, self._row = correlator.factors.places[template].tolist()
        self._group = correlator.factors.groups[self._number]
        self._length = correlator.length_s * RATE_HZ
        self.variance = float(correlator.variance[self._number])
        self.sigmasq = float(self._group.sigmasq[self._row]) / self.variance

    def snr_series(self, span: Span) -> Array:
        """Return the complex SNR at the samples of `span`, and zero where it is not known."""
        series, end = np.zeros(span.end - span.start, np.complex64), span.end
        for ago in range(self._correlator.spare + 1):
            known = self._correlator.known(ago)
            if known.start < end and max(known.start, span.start) < min(end, known.end):
                first, last = max(known.start, span.start), min(end, known.end)
                exact = self._series(self._correlator.outputs(self._group, ago))
                series[first - span.start : last - span.start] = exact[
                    first - known.start : last - known.start
                ]
                end = first
        return series / np.float32(np.sqrt(self.variance))

    def peak(self, span: Span) -> np.void | None:
        """Return the loudest point of `span` as a trigger, however weak it is."""
        correlator = self._correlator
        ago = next(
            (n for n in range(correlator.spare) if correlator.known(n).start <= span.start), 0
        )
        known, outputs = correlator.known(ago), correlator.outputs(self._group, ago)
        if not clip_spans([span], known):
            return None
        first, last = (sample - known.start for sample in clip_spans([span], known)[0])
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

    def whitened_template(self, trigger: np.void, span: Span) -> Array:
        """Return the whitened strain in `span` that would give just this trigger."""
        group, settings = self._group, self._correlator.factors.settings
        cells = group.coefficients[: len(group.lags)].astype(np.float32).view(np.complex64)
        values = cells @ group.q[self._row]
        bins = np.repeat(np.arange(len(group.bin_starts) - 1), np.diff(group.bin_starts))
        merger, fraction = divmod((int(trigger["time_ns"]) - to_ns(span.start)) * RATE_HZ, NS_PER_S)
        values = values * np.exp(-2j * np.pi * bins * fraction / NS_PER_S / self._length)
        strain = np.zeros(span.end - span.start, complex)
        for lag in range(len(group.lag_power)):
            start = merger + round(float(window_start_s(settings, np.array(lag))) * RATE_HZ)
            for first, last in clip_spans(
                [Span(start, start + self._length)], Span(0, len(strain))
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
