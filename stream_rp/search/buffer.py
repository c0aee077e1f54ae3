"""The sliding buffer: a ring of the whitened data's spectra, shared by the whole bank."""

import numpy as np
from scipy import fft

from stream_rp.arrays import Array
from stream_rp.clock import Span
from stream_rp.factors.layout import HOPS_PER_TRANSFORM
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp.ring import SampleRing


class SlidingBuffer:
    """Holds one spectrum for each stride of the last `windows` hops, and for `spare` more."""

    def __init__(self, stride: int, hop: int, windows: int, spare: int) -> None:
        self._length = HOPS_PER_TRANSFORM * hop
        self._back = np.arange(windows) * (hop // stride)
        self._samples = SampleRing(self._length, np.float32)
        self._clean = SampleRing(self._length, np.bool_)
        self._head = 0
        depth = int(self._back[-1]) + 1 + spare
        self.spectra = np.zeros((depth, self._length // 2 + 1), np.complex64)
        self._clean_share = np.zeros(depth)
        self._rows = self._back

    def push(self, block: WhitenedBlock) -> None:
        """Slide on by one stride."""
        clean = np.zeros(len(block.data), bool)
        for spans, value in ((block.searched, True), (block.gates, False)):
            for span in spans:
                clean[span.start - block.start : span.end - block.start] = value
        self._samples.append(block.start, block.data)
        self._clean.append(block.start, clean)
        span = Span(block.span.end - self._length, block.span.end)
        self._head = (self._head + 1) % len(self.spectra)
        self._rows = (self._head - self._back) % len(self.spectra)
        # With this factor, unit white noise gives a unit-norm template an SNR squared of mean 2.
        scale = np.float32(np.sqrt(2 / self._length))
        self.spectra[self._head] = fft.rfft(self._samples.read(span)) * scale
        self._clean_share[self._head] = self._clean.read(span).mean()

    def rows(self, ago: int = 0) -> Array:
        """Return the row of `spectra` that each window met `ago` strides before the latest."""
        return np.asarray((self._rows - ago) % len(self.spectra)) if ago else self._rows

    def clean_shares(self) -> Array:
        """Return, for each window, the share of its data that is neither a gap nor a gate."""
        return np.asarray(self._clean_share[self.rows()])
