"""One template's SNR through all of some stored strain. Only its own group is filtered."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from stream_rp.core import limits
from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S, RATE_HZ, Segment, clip_segments
from stream_rp.errors import InputError
from stream_rp.factors.model import Factors
from stream_rp.noise.estimation import WINDOW_S
from stream_rp.noise.quality import REASONS
from stream_rp.replay.archive import Archive
from stream_rp.replay.start import start_detectors
from stream_rp.replay.strain import StrainReader
from stream_rp.replay.stream import DetectorStream
from stream_rp.results.livetime import Livetime
from stream_rp.search.snr_source import SnrSource
from stream_rp.settings import SearchSettings
from stream_rp.simulation.signals import Injection
from stream_rp.stages.messages import Stride
from stream_rp.stages.refactorizer import InitialFactors, Refactorizer
from stream_rp.stages.worker import Worker

_log = logging.getLogger(__name__)
_LEAD_IN_S = 64
"""The strain that is read before the template begins, to check the PSD and measure the variance."""
MARGINS_S = 2 * _LEAD_IN_S, WINDOW_S
"""No strain is read from further before the template's start, or after the series."""


def template_snr(
    archive: Archive,
    initial: InitialFactors,
    template: int,
    search: SearchSettings,
    injections: Sequence[Injection] = (),
) -> tuple[float, dict[str, Array]]:
    """Return the GPS time of the first sample, and each detector's complex SNR.

    That fills the archive's segment, with NaN where it is not searched.
    """
    first, last = archive.segment
    if last - first > limits.SAMPLES_AT_ONCE:
        raise InputError(
            f"the strain spans {(last - first) / RATE_HZ:.0f} s, and a series at most "
            f"{limits.SAMPLES_AT_ONCE // RATE_HZ} s: give start and end"
        )
    series = {name: np.full(last - first, np.nan, np.complex64) for name in archive.timelines}
    for detector, factors in _first_factors(archive, initial, search, injections).items():
        one_group = replace(factors, groups=(factors.groups[factors.templates.group[template]],))
        start_gps = first / RATE_HZ - one_group.history_s - _LEAD_IN_S
        wider = Archive.between(archive.timelines, start_gps, last / RATE_HZ + 1)
        reader = StrainReader(wider, injections, factors.settings.f_lower_hz, search)
        is_given = initial.psd_for(detector) is not None
        livetime = Livetime()
        for stride, source in _strides(reader, detector, one_group, has_given_psd=is_given):
            livetime.add(stride)
            owned = clip_segments(source.searched, source.owned)
            for segment in clip_segments(owned, archive.segment):
                values = source.series(np.array([template]), segment)[0]
                series[detector][segment.start - first : segment.end - first] = values
        for reason, seconds in livetime.unfit_seconds(archive.segment).items():
            _log.warning("%s: %.1f s of the SNR are NaN: %s", detector, seconds, REASONS[reason])
    # A template that --f-upper has cut peaks before the merger that it predicts.
    return first / RATE_HZ + factors.templates.advance_ns[template] / NS_PER_S, series


def _first_factors(
    archive: Archive,
    initial: InitialFactors,
    search: SearchSettings,
    injections: Sequence[Injection],
) -> dict[str, Factors]:
    """Return each detector's factors. A PSD that is not given comes from the strain nearby."""
    if initial.ready is not None:
        return dict.fromkeys(archive.timelines, initial.ready)
    first_gps, last_gps = (sample / RATE_HZ for sample in archive.segment)
    nearby = Archive.between(archive.timelines, first_gps - _LEAD_IN_S, last_gps + WINDOW_S)
    reader = StrainReader(nearby, injections, initial.settings.f_lower_hz, search)
    refactorizer = Refactorizer(initial, search)
    start_detectors(reader, refactorizer, defaultdict(Livetime))
    return refactorizer.factors


def _strides(
    reader: StrainReader, detector: str, factors: Factors, *, has_given_psd: bool
) -> Iterator[tuple[Stride, SnrSource]]:
    """Yield each stride, and the detector after it. A worker measures the SNR's variance."""
    stretches = reader.stretches(factors)
    first = Segment(stretches[0].start, stretches[0].stop)
    stream = DetectorStream(
        detector,
        reader,
        Refactorizer(InitialFactors.of(factors), reader.search),
        stretches=stretches,
        factors=factors,
        first_noise=reader.first_psd(detector, first, checking=True).result,
        has_given_psd=has_given_psd,
    )
    worker = Worker(reader.search)
    for start in chain.from_iterable(stretches):
        if stride := stream.stride(start):
            worker.process(detector, stride)
            yield stride, SnrSource(worker.engines[detector].correlator)
