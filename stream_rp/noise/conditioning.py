"""The stage that turns one detector's raw strain into whitened, gated strain."""

import numpy as np
from scipy import signal

from stream_rp.arrays import Array
from stream_rp.clock import RATE_HZ, Span, clip_spans
from stream_rp.noise import gating, resampling, sketching
from stream_rp.noise.blocks import StrainBlock, WhitenedBlock
from stream_rp.noise.history import SETTLE, StrainHistory
from stream_rp.noise.inpainting import fit_glitch
from stream_rp.noise.whitening import FILTER_S, Whitening
from stream_rp.settings import SearchSettings
from stream_rp.windows import ramp

DELAY = resampling.DELAY + gating.LOOK_AHEAD
"""How many samples a whitened block lags the raw block that completes it."""
_LONGEST_HOLE = 5 * RATE_HZ // 8
_LOUDEST = 1e6
"""Keeps squares of the whitened strain within single precision when the gate is off."""


class Conditioner:
    """Resamples, high-passes, whitens and gates, block by block."""

    def __init__(self, whitening: Whitening, search: SearchSettings, history_s: int) -> None:
        self.whitening = whitening
        self.epoch = 0
        self._history_s = history_s
        length = (history_s + FILTER_S + 1) * RATE_HZ
        self.history = StrainHistory(whitening.f_lower_hz, length)
        self._gate = gating.Gate(search.gate_threshold)
        self._sketch = sketching.sketch_for(search)

    def process(self, block: StrainBlock) -> WhitenedBlock:
        """Take the next raw block and return as many whitened samples, `DELAY` behind."""
        self.history.append(block)
        span = Span(block.span.start - DELAY, block.span.end - DELAY)
        reach = Span(span.start, self.history.samples.end)
        whitened = self._whiten(reach)
        inspected = span.start + gating.LOOK_AHEAD
        self._gate.measure_level(whitened[gating.LOOK_AHEAD :], self.whitening.noise_level)
        while glitch := self._gate.inspect(inspected, whitened[inspected - span.start :]):
            self._inpaint(glitch)
            inspected = glitch.end + gating.AFTERMATH
            whitened = self._whiten(reach)
        self._gate.forget(before=self.history.samples.start)
        return self._finish(span, whitened[: -gating.LOOK_AHEAD])

    def switch(self, whitening: Whitening, epoch: int) -> None:
        """Use a new filter from the next block on."""
        self.whitening, self.epoch = whitening, epoch
        self._gate.forget_level()

    def past(self, span: Span | None = None) -> WhitenedBlock:
        """Return part of the history, or all of it, whitened anew with the present filter."""
        end = self.history.samples.end - gating.LOOK_AHEAD
        span = span or Span(end - self._history_s * RATE_HZ, end)
        return self._finish(span, self._whiten(span))

    def _inpaint(self, glitch: Span) -> None:
        """Take a glitch out of the history. One that is long or meets a gap is only gated."""
        fitted = Span(glitch.start, glitch.end + gating.AFTERMATH)
        hole = glitch.end - glitch.start
        for run in self.history.runs:
            if hole <= _LONGEST_HOLE and run.start <= fitted.start and fitted.end <= run.end:
                strain = fit_glitch(self._filter(run, fitted), self.whitening.taps, hole)
                self.history.samples.subtract(glitch.start, strain)

    def _filter(self, run: Span, span: Span) -> Array:
        """Whiten `span` from the samples of its own unbroken `run` alone."""
        first = span.start - len(self.whitening.taps) + 1
        strain = self.history.samples.read(Span(first, span.end))
        strain[: max(0, run.start - first)] = 0
        return np.asarray(signal.fftconvolve(strain, self.whitening.taps, "valid"))

    def _whiten(self, span: Span) -> Array:
        whitened = np.zeros(span.end - span.start)
        for run in self.history.runs:
            settled = run.start + SETTLE
            first, last = max(settled, span.start), min(run.end, span.end)
            if first < last:
                part = self._filter(run, Span(first, last))
                if first < settled + gating.TAPER:
                    part *= ramp((np.arange(first, last) - settled) / gating.TAPER)
                whitened[first - span.start : last - span.start] = part
        return whitened

    def _finish(self, span: Span, whitened: Array) -> WhitenedBlock:
        self._gate.apply(span.start, whitened)
        if self._sketch is not None:
            sketching.pass_through(self._sketch, whitened)
        return WhitenedBlock(
            span.start,
            np.clip(whitened, -_LOUDEST, _LOUDEST).astype(np.float32),
            tuple(clip_spans(self.history.present(), span)),
            tuple(clip_spans(self.history.settled(), span)),
            tuple(clip_spans(self._gate.spans, span)),
            self.epoch,
        )
