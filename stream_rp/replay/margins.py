"""The strain around the times that a replay is asked for. It is read, but gives no results.

With it, two replays that meet at some time give what one replay across that time gives.
"""

from dataclasses import replace

from stream_rp.core.time import ALWAYS, RATE_HZ, Segment, clip_segments, coalesce
from stream_rp.replay.archive import Archive
from stream_rp.replay.stream import LEAD_IN_S, PERIOD_S, SHORTEST_FIRST_PERIOD_S

BEFORE_S = LEAD_IN_S + PERIOD_S + SHORTEST_FIRST_PERIOD_S
"""With so much before it, a lead-in lies in the same period as in any longer replay."""
AFTER_S = 64
"""It covers the look-ahead, the time until a candidate is final, and a first PSD."""


def wanted_times(archive: Archive, widened: Archive) -> Segment:
    """Return the times that give results. On a side that has no margin, nothing is cut off."""
    ends = zip(archive.segment, widened.segment, ALWAYS, strict=True)
    return Segment(*(endless if asked == held else asked for asked, held, endless in ends))


def with_margins(archive: Archive) -> Archive:
    """Return an archive with the margins that its files hold."""
    start, end = archive.segment
    widest = Segment(start - BEFORE_S * RATE_HZ, end + AFTER_S * RATE_HZ)
    covered = coalesce(own for line in archive.timelines.values() for own in line.segments)
    held = clip_segments(covered, widest)
    return replace(archive, segment=Segment(min(start, held[0].start), max(end, held[-1].end)))
