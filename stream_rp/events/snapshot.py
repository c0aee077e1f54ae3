"""The series behind a candidate, for coinc.xml and for people to look at."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ, Segment, to_sample
from stream_rp.events.candidate import Candidate
from stream_rp.noise.psd import FREQUENCIES_HZ
from stream_rp.search.correlator import SHOWN_S, Correlator
from stream_rp.search.snr_series import SnrSeries

SERIES_REACH = RATE_HZ // 8
_AFTER = RATE_HZ // 2


@dataclass(frozen=True)
class Snapshot:
    """One detector's data around a candidate, at the analysis rate."""

    centre: int
    """The sample nearest to the trigger."""
    snr: Array
    """The complex SNR from `SERIES_REACH` before `centre` to as far after it."""
    start: int
    strain: Array
    """The whitened strain from `start` on."""
    template: Array
    """What the template adds to `strain`."""
    psd: Array
    """The PSD at `FREQUENCIES_HZ` by which the SNR is normalized, infinite outside the band."""


def gather(candidate: Candidate, correlators: Mapping[str, Correlator]) -> dict[str, Snapshot]:
    """Return a snapshot of each of its detectors. Call it as the candidate becomes final."""
    snapshots = {}
    for name, trigger in candidate.detectors.items():
        correlator, centre = correlators.get(name), to_sample(trigger["time_ns"])
        if correlator is None or not correlator.strain.start < centre < correlator.strain.end:
            continue  # The detector's data were lost to a restart since the trigger.
        series, whitening = SnrSeries(correlator, candidate.template), correlator.factors.whitening
        shown = Segment(centre + _AFTER - SHOWN_S * RATE_HZ, centre + _AFTER)
        strain = correlator.strain.read(Segment(shown.start, min(shown.end, correlator.strain.end)))
        number = correlator.factors.places[candidate.template, 0]
        in_band = max(whitening.band_hz[0], correlator.presence.lowest_hz[number]) <= FREQUENCIES_HZ
        snapshots[name] = Snapshot(
            centre,
            series.snr_series(Segment(centre - SERIES_REACH, centre + SERIES_REACH + 1)),
            shown.start,
            np.pad(strain, (0, SHOWN_S * RATE_HZ - len(strain))),
            series.whitened_template(trigger, shown),
            np.where(in_band, whitening.psd.values * series.variance, np.inf),
        )
    return snapshots
