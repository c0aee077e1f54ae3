"""From one detector's raw strain to whitened, gated strain.

If the settings ask for it, each whitened stride also passes through the paper's sketch.
Correlating sketched data with sketched surrogates equals correlating the surrogates with data
that were sketched and lifted again. So only the data change, and the noise that they carry.
"""

from functools import lru_cache

import numpy as np
from scipy import signal

from stream_rp.core.arrays import Array, ramp
from stream_rp.core.time import RATE_HZ, Segment, clip_segments, to_samples
from stream_rp.noise import gating, resampling
from stream_rp.noise.blocks import StrainBlock, WhitenedBlock
from stream_rp.noise.gating import fit_glitch
from stream_rp.noise.history import SETTLE, StrainHistory
from stream_rp.noise.whitening import FILTER_S, Whitening
from stream_rp.projection.sketches import GaussianSketch, Sketch, StructuredSketch
from stream_rp.settings import SearchSettings

DELAY = resampling.DELAY + gating.LOOK_AHEAD
"""How many samples a whitened block lags the raw block that completes it."""
_LONGEST_HOLE = 5 * RATE_HZ // 8
"""The longest glitch that is fitted, since the cost of the fit grows as its length cubed."""
_LOUDEST = 1e6
"""Keeps squares of the whitened strain within single precision when the gate is off."""
_SKETCHES = {"gaussian": GaussianSketch, "structured": StructuredSketch}


class Conditioner:
    """Resamples, high-passes, whitens and gates, block by block."""

    def __init__(self, whitening: Whitening, search: SearchSettings, history_s: int) -> None:
        self.whitening = whitening
        self.epoch = 0
        length = (history_s + FILTER_S + 1) * RATE_HZ
        self.history = StrainHistory(whitening.f_lower_hz, length)
        self._gate = gating.Gate(search.gate_threshold)
        self._sketch = sketch_for(search)

    def process(self, block: StrainBlock) -> WhitenedBlock:
        """Take the next raw block and return as many whitened samples, `DELAY` behind."""
        self.history.append(block)
        segment = Segment(block.segment.start - DELAY, block.segment.end - DELAY)
        reach = Segment(segment.start, self.history.samples.end)
        whitened = self._whiten(reach)
        inspected = segment.start + gating.LOOK_AHEAD
        self._gate.measure_level(whitened[gating.LOOK_AHEAD :], self.whitening.noise_level)
        while glitch := self._gate.inspect(inspected, whitened[inspected - segment.start :]):
            self._inpaint(glitch)
            inspected = glitch.end + gating.AFTERMATH
            whitened = self._whiten(reach)
        self._gate.forget(before=self.history.samples.start)
        return self._finish(segment, whitened[: -gating.LOOK_AHEAD])

    def switch(self, whitening: Whitening, epoch: int) -> None:
        """Use a new filter from the next block on."""
        self.whitening = whitening
        self.epoch = epoch
        self._gate.forget_level()

    def past(self, segment: Segment) -> WhitenedBlock:
        """Return part of the history, whitened anew with the present filter."""
        return self._finish(segment, self._whiten(segment))

    def _inpaint(self, glitch: Segment) -> None:
        """Take a glitch out of the history. One that is long or meets a gap is only gated."""
        fitted = Segment(glitch.start, glitch.end + gating.AFTERMATH)
        hole = glitch.end - glitch.start
        for run in self.history.runs:
            if hole <= _LONGEST_HOLE and run.start <= fitted.start and fitted.end <= run.end:
                strain = fit_glitch(self._filter(run, fitted), self.whitening.taps, hole)
                self.history.samples.subtract(glitch.start, strain)

    def _filter(self, run: Segment, segment: Segment) -> Array:
        """Whiten `segment` from the samples of its own unbroken `run` alone."""
        first = segment.start - len(self.whitening.taps) + 1
        strain = self.history.samples.read(Segment(first, segment.end))
        strain[: max(0, run.start - first)] = 0
        return np.asarray(signal.fftconvolve(strain, self.whitening.taps, "valid"))

    def _whiten(self, segment: Segment) -> Array:
        whitened = np.zeros(segment.end - segment.start)
        for run in self.history.runs:
            settled = run.start + SETTLE
            first = max(settled, segment.start)
            last = min(run.end, segment.end)
            if first < last:
                part = self._filter(run, Segment(first, last))
                if first < settled + gating.TAPER:
                    part *= ramp((np.arange(first, last) - settled) / gating.TAPER)
                whitened[first - segment.start : last - segment.start] = part
        return whitened

    def _finish(self, segment: Segment, whitened: Array) -> WhitenedBlock:
        self._gate.apply(segment.start, whitened)
        if self._sketch is not None:
            pass_through(self._sketch, whitened)
        return WhitenedBlock(
            start=segment.start,
            data=np.clip(whitened, -_LOUDEST, _LOUDEST).astype(np.float32),
            present=tuple(clip_segments(self.history.present(), segment)),
            searched=tuple(clip_segments(self.history.settled(), segment)),
            gates=tuple(clip_segments(self._gate.segments, segment)),
            epoch=self.epoch,
        )


@lru_cache(maxsize=1)
def sketch_for(search: SearchSettings) -> Sketch | None:
    """Return the sketch that the settings choose, if any."""
    kind = _SKETCHES.get(search.projection)
    return kind(to_samples(search.stride_s), search.k) if kind else None


def pass_through(sketch: Sketch, whitened: Array) -> None:
    """Sketch and lift each whole stride, counted back from the end, in place."""
    strides = whitened[len(whitened) % sketch.n :].reshape(-1, sketch.n)
    strides[:] = sketch.lift(sketch.project(strides))
