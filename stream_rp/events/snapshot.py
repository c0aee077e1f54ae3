"""The series behind a candidate, for coinc.xml and for people to look at."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ, Segment, to_sample

if TYPE_CHECKING:
    from stream_rp.search.snr_source import SnrSource

SERIES_REACH = RATE_HZ // 8
SHOWN_S = 8
"""The length of a snapshot's strain."""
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


def gather(
    triggers: Mapping[str, np.void], sources: "Mapping[str, SnrSource]"
) -> dict[str, Snapshot]:
    """Return a snapshot around each detector's trigger, unless a restart has lost its strain."""
    snapshots = {}
    for name, trigger in triggers.items():
        source = sources.get(name)
        centre = to_sample(trigger["time_ns"])
        template = int(trigger["template_id"])
        if source is None or not source.knows(template, centre):
            continue
        around = Segment(centre - SERIES_REACH, centre + SERIES_REACH + 1)
        shown = Segment(centre + _AFTER - SHOWN_S * RATE_HZ, centre + _AFTER)
        snapshots[name] = Snapshot(
            centre=centre,
            snr=source.series(np.array([template]), around)[0],
            start=shown.start,
            strain=source.strain(shown),
            template=source.whitened_template(trigger, shown),
            psd=source.psd(template),
        )
    return snapshots
