"""Filtering of one detector's whitened strain with the surrogates, by partitioned convolution.

The factors cut each surrogate b into windows p = 0, 1, ..., a hop apart, and keep the Fourier
coefficients B_p(f) that matter. With D_p(f) the spectrum of the data p hops ago, the spectrum of
the surrogate's filter output is

    Y(f) = sum_p conj(B_p(f)) D_p(f).

So each stride costs one short transform of the data, however long the templates are.
"""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from stream_rp.core.arrays import Array, SampleRing
from stream_rp.core.time import (
    LONG_AGO,
    NS_PER_S,
    RATE_HZ,
    Segment,
    append_segment,
    clip_segments,
    to_ns,
    to_samples,
)
from stream_rp.core.time import subtract as without
from stream_rp.factors.model import HOPS_PER_TRANSFORM, SLACK_S, Factors, Filters, transform_s
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp.noise.gating import TAPER
from stream_rp.search.presence import Presence, Tracks
from stream_rp.search.products import output_spectra
from stream_rp.search.triggers import NO_TRIGGERS, TRIGGER
from stream_rp.settings import FactorSettings

PEAK_MARGIN_S = 1 / 32
"""How far past the end of a stride the SNR is known, to see whether a peak is the top."""
_STRAIN_KEPT_S = 8
"""The whitened strain before a merger that can still be had when its candidate is final."""
_RINGING = RATE_HZ
"""For how long after a gate the whitening filter rings with what was taken out."""


def exact_samples(settings: FactorSettings) -> int:
    """Return how many samples of a stride's circular output are exact."""
    return to_samples(settings.hop_s + SLACK_S)


class Subtracted(NamedTuple):
    """A glitch that has been taken out of the whitened strain."""

    sample: int
    snr: float
    segment: Segment
    strain: Array


class Correlator:
    """Gives the surrogates' outputs for the latest stride, a few before it, and `kept_s` more."""

    def __init__(
        self,
        factors: Factors,
        stride_s: float,
        epoch: int = 0,
        kept_s: int = 0,
        past: Iterable[WhitenedBlock] = (),
    ) -> None:
        settings = factors.settings
        if stride_s > settings.hop_s:
            raise ValueError(f"a stride of {stride_s} s exceeds the factors' hop")
        self.stride = to_samples(stride_s)
        self.delay = to_samples(settings.post_merger_s + PEAK_MARGIN_S)
        """How many samples the searched merger times lag the whitened data, at most."""
        self.length_s = transform_s(settings)
        self.valid = exact_samples(settings)
        self.spare = (2 * settings.hop_s + 2) * RATE_HZ // self.stride
        """The strides before the latest in which a candidate that is still open may lie."""
        self.kept = self.spare + kept_s * RATE_HZ // self.stride
        """For how many strides before the latest the outputs can still be had."""
        self._keeps_history = kept_s > 0
        self.switch(factors, epoch, past)

    def switch(self, factors: Factors, epoch: int, past: Iterable[WhitenedBlock]) -> None:
        """Go on with the factors of `epoch`, given the strides before as it whitens them."""
        self.factors = factors
        self.epoch = epoch
        self.windows = max(
            own.windows for group in factors.groups for own in (group, *group.harmonics)
        )
        self.head_start = int(factors.head_starts.max())
        """The largest of the groups'."""
        self.buffer = self._empty_buffer()
        self.filled_from = LONG_AGO
        """The sample at which the noise last changed. The buffer holds nothing from before it."""
        kept = self.spare * self.stride + _STRAIN_KEPT_S * RATE_HZ
        # Inference filters all the strain that a candidate's template reaches.
        whole = max(kept, factors.history_s * RATE_HZ) if self._keeps_history else kept
        self.strain = SampleRing(whole, np.float32)
        self._silenced = SampleRing(kept, np.float32)
        self.lifted = Segment(LONG_AGO, LONG_AGO)
        """The latest time in which what the gates took out has been put back."""
        self.subtracted: list[Subtracted] = []
        """The glitches that have been taken out, as long as the templates reach back to them."""
        self.noise = WhitenedBlock.noise
        """The variance of the strain in the buffer, by band."""
        self._tracks = Tracks(factors)
        self._history = factors.history_s * RATE_HZ
        self._present: list[Segment] = []
        self._gaps: list[Segment] = []
        self.presence = self._tracks.whole
        self._presences: dict[int, Presence] = {}
        """Those of the strides that are kept, by their first merger time."""
        self.searched: list[Segment] = []
        self.gates: list[Segment] = []
        self.flagged: list[Segment] = []
        self.variance = np.ones(len(factors.groups))
        """Each group's SNR variance in the latest stride. Whoever measures it sets it."""
        for block in past:
            self._slide(block)

    def push(self, block: WhitenedBlock) -> None:
        """Slide on by one stride."""
        self._slide(block)
        oldest = self.owned.start - self.kept * self.stride
        reached = Segment(oldest - self._history, self.strain.end)
        self._present = clip_segments(self._present, reached)
        self._gaps = [] if self._present == [reached] else without([reached], self._present)
        self._presences = {start: own for start, own in self._presences.items() if start >= oldest}
        self.subtracted = [own for own in self.subtracted if own.segment.end > reached.start]
        self.presence = self.presence_at(0)

    def presence_at(self, ago: int) -> Presence:
        """Return what the groups had in the data, `ago` strides before the latest."""
        start = self.owned.start - ago * self.stride
        if start not in self._presences:
            owned = Segment(start, start + self.stride)
            self._presences[start] = self._tracks.presence(owned, self._gaps)
        return self._presences[start]

    def _slide(self, block: WhitenedBlock) -> None:
        if block.epoch != self.epoch:
            raise ValueError(
                f"a block of epoch {block.epoch} met the factors of epoch {self.epoch}"
            )
        if block.noise != self.noise:
            self.noise = block.noise
            self.buffer = self._empty_buffer()
            self.filled_from = block.start
            self._present = []
            self._presences = {}
            self.subtracted = []
        silenced = np.zeros_like(block.data) if block.silenced is None else block.silenced
        if block.start < self.lifted.end:
            block = replace(block, data=block.data + silenced)
            silenced = np.zeros_like(silenced)
        self.buffer.push(block)
        self.strain.append(block.start, block.data)
        self._silenced.append(block.start, silenced)
        for segments, new in (
            (self.searched, block.searched),
            (self.gates, block.gates),
            (self.flagged, block.flagged),
        ):
            segments[:] = [own for own in segments if own.end > self._silenced.start]
            for segment in new:
                append_segment(segments, segment)
        for segment in block.present:
            append_segment(self._present, segment)
        if block.unfit:
            self.searched = without(self.searched, [part.segment for part in block.unfit])

    @property
    def output_variance(self) -> Array:
        """Each group's variance in noise, of the part of its templates that has met strain."""
        return np.asarray(self.variance * self.presence.shares)

    @property
    def sensitivity(self) -> Array:
        """The factor on each group's `sigmasq`, for the noise and the strain that there are."""
        return np.asarray(self.presence.shares / self.variance)

    def sigmasq(self) -> Array:
        """Return the squared SNR at 1 Mpc of one template in each group, to compare detectors."""
        return np.asarray([group.sigmasq[0] for group in self.factors.groups] * self.sensitivity)

    def silenced_snr(self, gate: Segment) -> float:
        """Return the SNR of what a gate has taken out, for a template that is just that."""
        silenced = self._silenced.read(self._so_far(gate)).astype(float)
        return float(np.sqrt(silenced @ silenced / np.median(self.variance)))

    def with_gate_lifted(self, gate: Segment) -> "Correlator":
        """Return a copy that holds what a gate has taken out, and what it is yet to take."""
        shared = {id(own): own for own in (self.factors, self._tracks)}
        lifted = copy.deepcopy(self, shared)
        lifted.lifted = Segment(gate.start - TAPER, gate.end + _RINGING)
        segment = self._so_far(lifted.lifted)
        silenced = self._silenced.read(segment)
        lifted._add(segment.start, silenced)
        lifted._silenced.subtract(segment.start, silenced)
        return lifted

    def subtract(self, glitch: Subtracted) -> None:
        """Take a glitch out of the strain."""
        self._add(glitch.segment.start, -glitch.strain)
        self.subtracted.append(glitch)

    def put_back(self, glitch: Subtracted) -> None:
        """Undo `subtract`, while the strain is still held."""
        self._add(glitch.segment.start, glitch.strain)
        self.subtracted = [own for own in self.subtracted if own is not glitch]

    def _add(self, start: int, strain: Array) -> None:
        self.buffer.add(start, strain)
        self.strain.subtract(start, -strain)

    def _so_far(self, segment: Segment) -> Segment:
        return Segment(segment.start, min(segment.end, self.strain.end))

    def _empty_buffer(self) -> "SlidingBuffer":
        hop = self.factors.settings.hop_s * RATE_HZ
        return SlidingBuffer(self.stride, hop, self.windows, self.kept)

    @property
    def owned(self) -> Segment:
        """The merger times that the latest stride is to report.

        A group with a head start reports times that are later by so much.
        """
        end = self.strain.end - self.delay
        return Segment(end - self.stride, end)

    @property
    def reported(self) -> Segment:
        """The merger times that any group reports in the latest stride."""
        start, end = self.owned
        return Segment(start, end + self.head_start)

    def known(self, ago: int = 0, number: int | None = None) -> Segment:
        """Return the merger times for which the outputs of `ago` strides before are exact.

        They are those of the group with that `number`, or else of one without a head start.
        """
        end = self.strain.end - self.delay + to_samples(PEAK_MARGIN_S) - ago * self.stride
        if number is not None:
            end += int(self.factors.head_starts[number])
        return Segment(end - self.valid, end)

    def outputs(self, group: Filters, ago: int = 0) -> Array:
        """Return the conjugate spectra of the surrogates' outputs, from the group's `known` on."""
        return output_spectra(group, self.buffer.spectra, self.buffer.offsets(ago))

    def as_triggers(self, found: Array, ago: int = 0) -> Array:
        """Make triggers of rows of `PEAK`."""
        if len(found) == 0:
            return NO_TRIGGERS
        numbers = found["group"]
        template_ids = self.factors.ids_of(numbers, found["row"])
        # Amplitude and phase take two degrees of freedom. The time is fitted too, and takes one.
        dof = np.maximum(2 * found["bands"] - 3, 1)
        after_ns = np.rint(found["turns"] * self.length_s * NS_PER_S).astype(np.int64)
        triggers = np.empty(len(found), TRIGGER)
        after_ns += self.factors.head_starts_ns[numbers]
        triggers["time_ns"] = to_ns(self.known(ago).start) + after_ns
        triggers["template_id"] = template_ids
        triggers["snr"] = (
            np.hypot(found["real"], found["imag"]) / self.output_variance[numbers] ** 0.5
        )
        triggers["phase"] = np.arctan2(found["imag"], found["real"])
        triggers["chisq"] = found["chisq"] / dof / self.variance[numbers]
        triggers["chisq_dof"] = dof
        triggers["sigmasq"] = self.factors.sigmasq[template_ids] * self.sensitivity[numbers]
        return triggers


class SlidingBuffer:
    """Holds one spectrum for each stride of the last `windows` hops, and for `spare` more."""

    def __init__(self, stride: int, hop: int, windows: int, spare: int) -> None:
        self._stride = stride
        self._length = HOPS_PER_TRANSFORM * hop
        self._strides_back = np.arange(windows) * (hop // stride)
        self.samples = SampleRing(self._length, np.float32)
        self._clean = SampleRing(self._length, np.bool_)
        self._head = 0
        self._depth = int(self._strides_back[-1]) + 1 + spare
        self.spectra = np.zeros((self._depth, self._length // 2 + 1), np.complex64)
        """A ring of them."""
        self._clean_share = np.zeros(self._depth)
        self._rows = self._strides_back

    def push(self, block: WhitenedBlock) -> None:
        """Slide on by one stride."""
        clean = np.zeros(len(block.data), bool)
        for start, end in block.searched:
            clean[start - block.start : end - block.start] = True
        for start, end in block.gates:
            clean[start - block.start : end - block.start] = False
        self.samples.append(block.start, block.data)
        self._clean.append(block.start, clean)
        segment = Segment(block.segment.end - self._length, block.segment.end)
        self._head = (self._head + 1) % self._depth
        self._rows = (self._head - self._strides_back) % self._depth
        self.spectra[self._head] = self._transform(self.samples.read(segment))
        self._clean_share[self._head] = np.count_nonzero(self._clean.read(segment)) / self._length

    def add(self, start: int, extra: Array) -> None:
        """Add samples, from `start` on, to strain that has already come."""
        for ago in range(self._depth):
            end = self.samples.end - ago * self._stride
            origin = end - self._length
            first = max(start, origin)
            last = min(start + len(extra), end)
            if first >= last:
                continue
            window = np.zeros(self._length, np.float32)
            window[first - origin : last - origin] = extra[first - start : last - start]
            self.spectra[(self._head - ago) % self._depth] += self._transform(window)
            if ago == 0:
                self.samples.subtract(origin, -window)

    def _transform(self, samples: Array) -> Array:
        # With this factor, unit white noise gives a unit-norm template an SNR squared of mean 2.
        return np.asarray(fft.rfft(samples) * np.float32(np.sqrt(2 / self._length)))

    def offsets(self, ago: int = 0) -> Array:
        """Return where each window's spectrum began in `spectra`, `ago` strides before."""
        return np.asarray((self._rows - ago) % self._depth * self.spectra.shape[1])

    def clean_shares(self) -> Array:
        """Return, for each window, the share of its data that is neither a gap nor a gate."""
        return np.asarray(self._clean_share[self._rows])
