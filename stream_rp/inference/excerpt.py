"""All that a candidate's posterior is sampled from. It is small, and may be stored."""

from collections.abc import Mapping
from dataclasses import dataclass

from stream_rp.bank.table import Bank
from stream_rp.core.arrays import Array
from stream_rp.inference.localization import Series
from stream_rp.inference.stretch import Stretch


@dataclass(frozen=True)
class Excerpt:
    """The strain around a candidate, and what the search has found in it."""

    sample: int
    """The GPS time in samples at which the template ends, in the first detector."""
    template: Bank
    cut_hz: float
    advance_s: float
    """The frequency at which it ends, and the time from there to the merger."""
    bandwidth_hz: float
    has_harmonics: bool
    """Whether the search may use any."""
    stretches: Mapping[str, Stretch]
    series: Mapping[str, Series]
    """The strain and the template's SNR in each detector that is trusted, the loudest first."""
    starts: Bank
    start_groups: Array
    """Templates that are drawn by their posterior, and the group of each."""
