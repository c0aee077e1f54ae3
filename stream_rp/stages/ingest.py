"""The ingest stage: one detector's raw strain in, whitened strain and PSD estimates out.

A stream begins with `FirstPsd`, which looks at the strain before any of it is searched. Its
estimate lets the refactorizer build the first factors, or check those that were given. `Ingest`
then whitens the same strain from its beginning.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace

from stream_rp.core.time import RATE_HZ, Segment, strides_in, to_samples
from stream_rp.noise import conditioning, estimation
from stream_rp.noise.blocks import StrainBlock, WhitenedBlock
from stream_rp.noise.estimation import PsdEstimate, PsdTracker
from stream_rp.noise.history import StrainHistory
from stream_rp.noise.whitening import Whitening
from stream_rp.settings import SearchSettings

_log = logging.getLogger(__name__)

_SEGMENTS_TO_BUILD = 16
"""A live stream waits for this many Welch segments, 20 s of strain, for its first factors."""
_SEGMENTS_TO_CHECK = 28
"""A given PSD is compared with the first 32 s. A later change of the noise is drift."""
_LONGEST_CHECK_S = 64
_LONGEST_LIVE_CHECK_S = 12
"""How long broken strain is looked at before a given PSD is used unchecked: stored, and live."""
_CHUNK_S = 64
"""The past is whitened in pieces of this length, each of which fits into a message."""


class FirstPsd:
    """Estimates the PSD at the beginning of a stream.

    It is `done` when it has a whole window of strain, or enough and no more to be had for now.
    With `checking` there is a filter already, so less is enough, and even no estimate at all.
    """

    def __init__(
        self, detector: str, f_lower_hz: float, search: SearchSettings, *, checking: bool
    ) -> None:
        self._detector = detector
        self.f_lower_hz = f_lower_hz
        self.checking = checking
        self._kept = 2 * estimation.SEGMENT_S * RATE_HZ + to_samples(search.stride_s)
        self._history = StrainHistory(f_lower_hz, self._kept)
        self._tracker = PsdTracker(f_lower_hz)
        self._end = 0
        self.data: Segment | None = None
        """From the first block with strain to the last."""
        self.done = False
        self.estimate: PsdEstimate | None = None
        self.fault = ""
        """Why the last attempt at an estimate failed, if it did."""

    @property
    def why_none(self) -> str:
        """The reason that there is no estimate yet, for a message."""
        return self.fault or (
            f"{self._detector} has no unbroken strain (not NaN, zero or flagged) for longer than "
            f"{estimation.SHORTEST / RATE_HZ:g} s, which a PSD needs (see --psd)"
        )

    @property
    def in_gap(self) -> bool:
        """Whether the last block had no strain."""
        return self.data is None or self.data.end < self._end

    def add(self, block: StrainBlock) -> None:
        """Take the next block, which may lie after a gap."""
        if block.start != self._end:
            self._history = StrainHistory(self.f_lower_hz, self._kept)
        self._end = block.segment.end
        if block.has_strain:
            self.data = Segment(self.data.start if self.data else block.start, self._end)
        self._history.append(block)
        self._tracker.update(self._history)
        if self.data is None:
            return
        if self.checking:
            enough = len(self._tracker) >= _SEGMENTS_TO_CHECK
            enough |= self._end - self.data.start >= _LONGEST_CHECK_S * RATE_HZ
        else:
            enough = self._tracker.full
        long_gap = self._end - self.data.end >= estimation.WINDOW_S * RATE_HZ
        if enough or long_gap:
            self.pause(for_good=True)

    def pause(self, *, for_good: bool) -> None:
        """Note that there is no more strain for now. What there is may be enough."""
        if self.data is None or self.done:
            return
        hurry = for_good or self.checking
        if len(self._tracker) >= (estimation.FEWEST_SEGMENTS if hurry else _SEGMENTS_TO_BUILD):
            estimate, self.fault = _estimate(self._detector, self._tracker, self.f_lower_hz)
            if estimate is None:
                self._tracker = PsdTracker(self.f_lower_hz)
            else:
                self.estimate = replace(estimate, is_first=True)
        waited = for_good or self._end - self.data.start >= _LONGEST_LIVE_CHECK_S * RATE_HZ
        self.done = self.estimate is not None or (self.checking and waited)


class Ingest:
    """Whitens consecutive strides, from the one numbered `first` on.

    A stride's number is its first raw sample over its length. The last `history_s` seconds can be
    whitened again, with whichever filter is then in use.
    """

    def __init__(
        self,
        detector: str,
        search: SearchSettings,
        *,
        first: int,
        whitening: Whitening,
        epoch: int,
        history_s: int,
    ) -> None:
        self._detector = detector
        self._stride = to_samples(search.stride_s)
        self._kept_strides = history_s * RATE_HZ // self._stride
        self._conditioner = conditioning.Conditioner(whitening, search, history_s)
        self._conditioner.switch(whitening, epoch)
        self._tracker = PsdTracker(whitening.f_lower_hz)
        self.first = first
        self.next = first
        self.estimate_due = False
        self.fault = ""
        """Why the last PSD estimate failed, if it did."""

    @property
    def epoch(self) -> int:
        """The epoch whose filter is in use."""
        return self._conditioner.epoch

    @property
    def oldest(self) -> int:
        """The first stride that can be whitened again."""
        return max(self.first, self.next - self._kept_strides)

    def process(self, block: StrainBlock) -> WhitenedBlock:
        """Whiten the stride `next`."""
        whitened = self._conditioner.process(block)
        self.estimate_due = self._tracker.update(self._conditioner.history)
        self.next += 1
        return whitened

    def estimate_psd(self) -> PsdEstimate | None:
        """Return a new estimate, if the last stride has made one due.

        It takes longer than whitening does, so the stride should be sent on first.
        """
        if not self.estimate_due:
            return None
        f_lower_hz = self._conditioner.whitening.f_lower_hz
        estimate, self.fault = _estimate(self._detector, self._tracker, f_lower_hz)
        return estimate

    def switch(self, whitening: Whitening, epoch: int) -> None:
        """Whiten for another epoch from the stride `next` on."""
        self._conditioner.switch(whitening, epoch)

    def past(self, first: int, end: int) -> Iterator[WhitenedBlock]:
        """Yield what there is of the strides from `first` up to `end`, several to a block."""
        end = min(end, self.next)
        chunk = strides_in(_CHUNK_S, self._stride)
        for start in range(max(first, self.oldest), end, chunk):
            stop = min(start + chunk, end)
            yield self._conditioner.past(
                Segment(
                    start * self._stride - conditioning.DELAY,
                    stop * self._stride - conditioning.DELAY,
                )
            )


def _estimate(
    detector: str, tracker: PsdTracker, f_lower_hz: float
) -> tuple[PsdEstimate | None, str]:
    """Return an estimate that a filter can be made from, or else what is wrong."""
    try:
        estimate = tracker.estimate()
        estimate.psd.band_hz(f_lower_hz)
    except (ValueError, IndexError, ArithmeticError) as error:
        # Strain can be odd in ways without end, and none of them may stop the search.
        fault = f"{detector}'s strain gives no usable PSD ({error})"
        _log.warning("%s", fault)
        return None, fault
    return estimate, ""
