"""One detector's whitened stream, with the history from which any of it can be sent again."""

from collections.abc import Iterator

from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.noise import conditioning
from stream_rp.noise.blocks import StrainBlock, WhitenedBlock
from stream_rp.noise.estimation import PsdTracker
from stream_rp.settings import SearchSettings
from stream_rp_services.bus import conversions
from stream_rp_services.bus.messages import Epoch
from stream_rp_services.bus.service import AHEAD_S, strides_in

_MARGIN_S = 48
"""Covers what a restarted worker searches to warm up, and the rounding to long strides."""
_CHUNK_S = 64


class Stream:
    """Whitens consecutive strides from `first` on."""

    def __init__(
        self, first: int, stride: int, epoch: Epoch, search: SearchSettings, tracker: PsdTracker
    ) -> None:
        self._first, self._stride = first, stride
        self.next = first
        self.epoch, self.tracker = epoch, tracker
        kept_s = epoch.history_s + AHEAD_S + _MARGIN_S
        self._kept = kept_s * RATE_HZ // stride
        whitening = conversions.whitening(epoch)
        self._conditioner = conditioning.Conditioner(whitening, search, kept_s)
        self._conditioner.switch(whitening, epoch.id)

    @property
    def oldest(self) -> int:
        """The first stride that can be sent again."""
        return max(self._first, self.next - self._kept)

    def process(self, block: StrainBlock) -> WhitenedBlock:
        """Whiten the stride `next`."""
        whitened = self._conditioner.process(block)
        self.next += 1
        return whitened

    def track(self) -> bool:
        """Feed the PSD tracker, and tell whether an estimate is due."""
        return self.tracker.update(self._conditioner.history)

    def switch(self, epoch: Epoch) -> None:
        """Whiten for another epoch from the stride `next` on."""
        self.epoch = epoch
        self._conditioner.switch(conversions.whitening(epoch), epoch.id)

    def again(self, first: int, end: int) -> Iterator[WhitenedBlock]:
        """Yield what there is of some strides, as the present epoch whitens them."""
        end, chunk = min(end, self.next), strides_in(_CHUNK_S, self._stride)
        for start in range(max(first, self.oldest), end, chunk):
            edges = (
                n * self._stride - conditioning.DELAY for n in (start, min(start + chunk, end))
            )
            yield self._conditioner.past(Segment(*edges))
