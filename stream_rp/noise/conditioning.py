"""From one detector's raw strain to whitened, gated strain.

If the settings ask for it, each whitened stride also passes through the paper's sketch.
Correlating sketched data with sketched surrogates equals correlating the surrogates with data
that were sketched and lifted again. So only the data change, and the noise that they carry.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import signal

from stream_rp.core.arrays import Array, median, ramp
from stream_rp.core.time import RATE_HZ, Segment, clip_segments, subtract, to_samples
from stream_rp.noise import gating, resampling
from stream_rp.noise.blocks import BANDS, StrainBlock, WhitenedBlock, unfit_near
from stream_rp.noise.estimation import PsdEstimate
from stream_rp.noise.gating import fit_glitch
from stream_rp.noise.history import SETTLE
from stream_rp.noise.monitor import misfit
from stream_rp.noise.quality import QualityControl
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
    """Judges, resamples, high-passes, whitens and gates, block by block.

    `first_estimate` tells how the noise departs from the filter's PSD from the very first block on.
    """

    def __init__(
        self,
        whitening: Whitening,
        search: SearchSettings,
        history_s: int,
        *,
        epoch: int = 0,
        first_estimate: PsdEstimate | None = None,
        noiseless: bool = False,
    ) -> None:
        self.whitening = whitening
        self.epoch = epoch
        expected = whitening.psd
        self._misfit = np.ones(BANDS)
        """The whitened variance, by band, of noise that is as the monitor expects."""
        if first_estimate is not None:
            self._misfit = misfit(whitening.psd, whitening.f_lower_hz, first_estimate)
            if np.any(self._misfit != 1):
                expected = first_estimate.psd
        length = (history_s + FILTER_S + 1) * RATE_HZ
        self.quality = QualityControl(
            whitening.f_lower_hz, search, length, expected=expected, noiseless=noiseless
        )
        self.history = self.quality.history
        self._gate = gating.Gate(search.gate_threshold)
        self._glitches: list[tuple[int, Array]] = []
        """The first sample and the strain of each glitch that has been taken out of the history."""
        self._sketch = sketch_for(search)

    @property
    def noise(self) -> Array:
        """The variance of the whitened noise in each band."""
        return np.asarray(self._misfit * self.quality.monitor.levels)

    def process(self, block: StrainBlock) -> WhitenedBlock:
        """Take the next raw block and return as many whitened samples, `DELAY` behind."""
        self._judge(block)
        segment = Segment(block.segment.start - DELAY, block.segment.end - DELAY)
        reach = Segment(segment.start, self.history.samples.end)
        whitened = self._whiten(reach)
        inspected = segment.start + gating.LOOK_AHEAD
        expected_level = self.whitening.noise_level * np.sqrt(median(self.noise))
        self._gate.measure_level(whitened[gating.LOOK_AHEAD :], expected_level)
        while glitch := self._gate.inspect(inspected, whitened[inspected - segment.start :]):
            self._inpaint(glitch)
            inspected = glitch.end + gating.AFTERMATH
            whitened = self._whiten(reach)
        oldest = self.history.samples.start
        self._gate.forget(before=oldest)
        self._glitches = [glitch for glitch in self._glitches if glitch[0] > oldest]
        return self._finish(segment, whitened[: -gating.LOOK_AHEAD])

    def switch(self, whitening: Whitening, epoch: int) -> None:
        """Use a new filter from the next block on."""
        self.whitening = whitening
        self.epoch = epoch
        self._misfit = np.ones(BANDS)
        self.quality.monitor.expect(whitening.psd)
        self._gate.forget_level()

    def past(self, segment: Segment) -> WhitenedBlock:
        """Return part of the history, whitened anew with the present filter."""
        return self._finish(segment, self._whiten(segment))

    def _judge(self, block: StrainBlock) -> None:
        """Add a block to the history. If the noise has changed, the past is of no more use."""
        if self.quality.noiseless and self.history.samples.end == 0 and block.data[0] == 0:
            # A test signal in zeros is searched from its start, so the filters settle before it.
            zeros = np.zeros(block.rate_hz)
            for start in range(block.start - 2 * SETTLE, block.start, RATE_HZ):
                self.quality.append(replace(block, start=start, data=zeros))
        monitor = self.quality.monitor
        changed_at = monitor.changed_at
        self.quality.append(block)
        if monitor.changed_at != changed_at:
            self.history.forget(before=monitor.changed_at)
            self._glitches.clear()
            self._gate.forget_level()

    def _inpaint(self, glitch: Segment) -> None:
        """Take a glitch out of the history. One that is long or meets a gap is only gated."""
        fitted = Segment(glitch.start, glitch.end + gating.AFTERMATH)
        hole = glitch.end - glitch.start
        for run in self.history.runs:
            if hole <= _LONGEST_HOLE and run.start <= fitted.start and fitted.end <= run.end:
                strain = fit_glitch(self._filter(run, fitted), self.whitening.taps, hole)
                self.history.samples.subtract(glitch.start, strain)
                self._glitches.append((glitch.start, strain))

    def _filter(self, run: Segment, segment: Segment) -> Array:
        """Whiten `segment` from the samples of its own unbroken `run` alone."""
        first = segment.start - len(self.whitening.taps) + 1
        strain = self.history.samples.read(Segment(first, segment.end))
        strain[: max(0, run.start - first)] = 0
        return self.whitening.apply(strain)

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
        ungated = self._with_glitches(segment, whitened)
        self._gate.apply(segment.start, whitened)
        silenced = ungated - whitened
        unfit = unfit_near(self.quality.unfit, segment)
        present = subtract(self.history.present(), [part.segment for part in unfit])
        return WhitenedBlock(
            start=segment.start,
            data=self._as_data(whitened),
            present=tuple(clip_segments(present, segment)),
            searched=tuple(clip_segments(self.history.settled(), segment)),
            gates=tuple(clip_segments(self._gate.segments, segment)),
            epoch=self.epoch,
            unfit=unfit,
            noise=tuple(self.noise.tolist()),
            noiseless=self.quality.noiseless,
            silenced=self._as_data(silenced) if silenced.any() else None,
        )

    def _with_glitches(self, segment: Segment, whitened: Array) -> Array:
        """Return a copy of whitened strain, as it would be had no glitch been taken out."""
        restored = whitened.copy()
        for start, strain in self._glitches:
            rung = Segment(start, start + len(strain) + len(self.whitening.taps) - 1)
            for first, last in clip_segments([rung], segment):
                response = signal.fftconvolve(strain, self.whitening.taps)
                part = response[first - start : last - start]
                restored[first - segment.start : last - segment.start] += part
        return restored

    def _as_data(self, whitened: Array) -> Array:
        if self._sketch is not None:
            pass_through(self._sketch, whitened)
        return np.asarray(np.clip(whitened, -_LOUDEST, _LOUDEST), np.float32)


@lru_cache(maxsize=1)
def sketch_for(search: SearchSettings) -> Sketch | None:
    """Return the sketch that the settings choose, if any."""
    kind = _SKETCHES.get(search.projection)
    return kind(to_samples(search.stride_s), search.k) if kind else None


def pass_through(sketch: Sketch, whitened: Array) -> None:
    """Sketch and lift each whole stride, counted back from the end, in place."""
    strides = whitened[len(whitened) % sketch.n :].reshape(-1, sketch.n)
    strides[:] = sketch.lift(sketch.project(strides))
