"""One detector's factors and the sliding buffer that fits them."""

from collections.abc import Iterable, Mapping

import numpy as np

from stream_rp.arrays import Array
from stream_rp.clock import NS_PER_S, RATE_HZ, Span, append_span, to_ns, to_samples
from stream_rp.factors.layout import SLACK_S, transform_s
from stream_rp.factors.model import Factors, Group
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp.ring import SampleRing
from stream_rp.search.buffer import SlidingBuffer
from stream_rp.search.correlation import output_spectra
from stream_rp.search.triggers import NO_TRIGGERS, TRIGGER

PEAK_MARGIN_S = 1 / 32
"""How far past the end of a stride the SNR is known, to see whether a peak is the top."""
SHOWN_S = 8
"""The whitened strain before a merger that can still be had when its candidate is final."""


class Correlator:
    """Gives the surrogates' outputs for the latest stride, and for a few before it."""

    def __init__(self, factors: Factors, stride_s: float, epoch: int = 0) -> None:
        settings = factors.settings
        self.stride = to_samples(stride_s)
        self.delay = to_samples(settings.post_merger_s + PEAK_MARGIN_S)
        """How many samples the searched merger times lag the whitened data."""
        self.length_s = transform_s(settings)
        self.valid = to_samples(settings.hop_s + SLACK_S)
        """How many samples of a stride's circular output are exact."""
        self.spare = (2 * settings.hop_s + 2) * RATE_HZ // self.stride
        self.switch(factors, epoch, ())

    def switch(self, factors: Factors, epoch: int, past: Iterable[WhitenedBlock]) -> None:
        """Go on with the factors of `epoch`, given the strides before as it whitens them."""
        self.factors, self.epoch = factors, epoch
        self.windows = max(len(group.lag_power) for group in factors.groups)
        hop = factors.settings.hop_s * RATE_HZ
        self.buffer = SlidingBuffer(self.stride, hop, self.windows, self.spare)
        self.strain = SampleRing(self.spare * self.stride + SHOWN_S * RATE_HZ, np.float32)
        self.searched: list[Span] = []
        self.gates: list[Span] = []
        self.variance = np.ones(len(factors.groups))
        """Each group's SNR variance in the latest stride. Whoever measures it sets it."""
        for block in past:
            self.push(block)

    def push(self, block: WhitenedBlock) -> None:
        """Slide on by one stride."""
        if block.epoch != self.epoch:
            raise ValueError(
                f"a block of epoch {block.epoch} met the factors of epoch {self.epoch}"
            )
        self.buffer.push(block)
        self.strain.append(block.start, block.data)
        for spans, new in ((self.searched, block.searched), (self.gates, block.gates)):
            spans[:] = [span for span in spans if span.end > self.strain.start]
            for span in new:
                append_span(spans, span)

    @property
    def owned(self) -> Span:
        """The merger times that the latest stride is to report."""
        end = self.strain.end - self.delay
        return Span(end - self.stride, end)

    def known(self, ago: int = 0) -> Span:
        """Return the merger times for which the outputs of `ago` strides before are exact."""
        end = self.owned.end + to_samples(PEAK_MARGIN_S) - ago * self.stride
        return Span(end - self.valid, end)

    def outputs(self, group: Group, ago: int = 0) -> Array:
        """Return the conjugate spectra of the surrogates' outputs, which begin at `known`."""
        cells = group.coefficients, group.lags, group.bin_starts
        return output_spectra(*cells, self.buffer.spectra, self.buffer.rows(ago))

    def as_triggers(self, peaks: Mapping[int, Array], ago: int = 0) -> Array:
        """Make triggers of each group's peaks."""
        peaks = {number: own for number, own in peaks.items() if len(own)}
        if not peaks:
            return NO_TRIGGERS
        groups = [(self.factors.groups[n], own[:, 0].astype(int)) for n, own in peaks.items()]
        variance = np.repeat(self.variance[list(peaks)], [len(rows) for _, rows in groups])
        _, turns, real, imag, chisq, bands = np.concatenate(list(peaks.values())).T
        # Amplitude and phase take two degrees of freedom. The time is fitted too, and takes one.
        dof = np.maximum(2 * bands - 3, 1)
        after_ns = np.rint(turns * self.length_s * NS_PER_S).astype(np.int64)
        triggers = np.empty(len(turns), TRIGGER)
        triggers["time_ns"] = to_ns(self.known(ago).start) + after_ns
        triggers["template_id"] = np.concatenate([g.plan.template_ids[rows] for g, rows in groups])
        triggers["snr"] = np.sqrt((real**2 + imag**2) / variance)
        triggers["phase"] = np.arctan2(imag, real)
        triggers["chisq"] = chisq / dof / variance
        triggers["chisq_dof"] = dof
        triggers["sigmasq"] = np.concatenate([g.sigmasq[rows] for g, rows in groups]) / variance
        return triggers
