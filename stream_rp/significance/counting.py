"""Adds slides to a background, but for those near a signal or in time that it already has."""

from stream_rp.core.time import RATE_HZ, Segment, clip_segments, subtract, total_length
from stream_rp.events.slides import Slides, SlidTime
from stream_rp.events.thinning import relative, slide_weights
from stream_rp.significance.background import Background
from stream_rp.significance.signal_times import SignalTimes, inside


def count_slides(background: Background, slides: Slides, signals: SignalTimes) -> float:
    """Count some slides. Return the seconds of them that the background had before."""
    if slides.rankings.size:
        _count_rankings(background, slides, signals)
    if slides.lone.size:
        _count_lone_rankings(background, slides, signals)
    return _count_time(background, slides, signals)


def _count_rankings(background: Background, slides: Slides, signals: SignalTimes) -> None:
    kind = slides.warning_hz, slides.live
    histogram, samples = background.of(*kind), slides.samples[0]
    counted = histogram.counted(Segment(int(samples.min()), int(samples.max()) + 1))
    kept = ~(signals.touches(slides.samples) | inside(counted, samples))
    rankings = slides.rankings[kept]
    relative_rankings = relative(rankings, slides.offsets[kept])
    weights = slide_weights(relative_rankings, len(slides.live))
    histogram.add(rankings, weights)
    background.relative_of(*kind).add(relative_rankings, weights)


def _count_lone_rankings(background: Background, slides: Slides, signals: SignalTimes) -> None:
    samples = slides.lone["sample"]
    span = Segment(int(samples.min()), int(samples.max()) + 1)
    counted = background.of(slides.warning_hz, slides.live).counted(span)
    kept = slides.lone[~(signals.touches(samples[None]) | inside(counted, samples))]
    for place, name in enumerate(slides.live):
        own = kept["ranking"][kept["detector"] == place]
        background.relative_of(slides.warning_hz, (name,)).add(own)


def _count_time(background: Background, slides: Slides, signals: SignalTimes) -> float:
    cut, live = slides.warning_hz, slides.live
    histogram, by_relative = background.of(cut, live), background.relative_of(cut, live)
    alone = [background.relative_of(cut, (name,)) for name in live if len(live) > 1]
    repeated = 0
    for time in map(SlidTime._make, slides.livetime.tolist()):
        segment = Segment(time.start, time.end)
        count = time.slides * _clear_share(time, signals) ** (len(live) - 1)
        if counted := histogram.counted(segment):
            repeated += total_length(clip_segments(counted, segment))
        left_out = counted + signals.near(segment)
        for part in subtract([segment], left_out) if left_out else [segment]:
            real_s = (part.end - part.start) / RATE_HZ
            if time.slides:
                histogram.add_time(part, real_s, count)
                by_relative.add_seconds(real_s, count)
            for own in alone:
                own.add_seconds(real_s, 1)
    return repeated / RATE_HZ


def _clear_share(time: SlidTime, signals: SignalTimes) -> float:
    """Return the share of the slides in which one other detector holds no signal."""
    past = Segment(time.past_start, time.past_end)
    if past.start < past.end and (near := signals.near(past)):
        return 1 - total_length(clip_segments(near, past)) / (past.end - past.start)
    return 1.0
