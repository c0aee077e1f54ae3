"""The template that describes a candidate, and its peak in each detector."""

from collections.abc import Mapping

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S, Segment, covers, to_sample
from stream_rp.events.candidate import Candidate
from stream_rp.events.clustering import SAME_SIGNAL_NS
from stream_rp.events.flags import flagged_times
from stream_rp.events.network import MARGIN, Look, Site
from stream_rp.events.prior import Prior
from stream_rp.events.singles import REACH, Single
from stream_rp.events.sky import light_travel_s, window_ns
from stream_rp.search.correlator import Correlator
from stream_rp.search.history import SERIES_RATE_HZ, STEP
from stream_rp.search.snr_series import SnrSeries
from stream_rp.search.triggers import join, reweighted_snr

_LEAST_ERROR_S = 0.005
_ERROR_BANDWIDTH = 0.135
"""Two peaks of SNR 5 differ in time by less than this over the bandwidth, at 3 sigma."""
_LARGEST_ERROR_S = 0.05
_GROUPS = 5
_PLAIN_SNR = 7.0


def describe(
    look: Look, sites: Mapping[str, Site], correlators: Mapping[str, Correlator], prior: Prior
) -> Candidate:
    """Return a look's candidate, in the template that has the highest network SNR."""
    single = look.single
    order = [single.detector, *(name for name in look.live if name != single.detector)]
    triggers = {name: _triggers_near(sites[name], single) for name in order}
    template = int(single.trigger["template_id"])
    if single.posterior is not None:
        template = _loudest_template(single, single.posterior.templates, triggers, sites)

    factors = correlators[single.detector].factors
    bandwidth_hz = factors.moments_hz[factors.places[template, 0], 1]
    error_s = np.clip(_ERROR_BANDWIDTH / bandwidth_hz, _LEAST_ERROR_S, _LARGEST_ERROR_S)
    centre = single.sample * STEP
    found: dict[str, np.void] = {}
    for name in order:
        allowed = _allowed_times(found, name, round(error_s * NS_PER_S))
        own = triggers[name][triggers[name]["template_id"] == template]
        fitting = [t for t in own if allowed is None or _holds(allowed, to_sample(t["time_ns"]))]
        if fitting:
            found[name] = max(fitting, key=lambda trigger: float(trigger["snr"])).copy()
            continue
        allowed = allowed or Segment(centre - REACH * STEP, centre + REACH * STEP)
        if (peak := SnrSeries(correlators[name], template).peak(allowed)) is not None:
            found[name] = peak

    triggered = factors.places[[template, *join(triggers.values())["template_id"]], 0].tolist()
    groups = list(dict.fromkeys([*triggered, *prior.groups_near(template, _GROUPS)]))
    # A loud signal's side lobes may have passed for glitches.
    clean = [
        name
        for name, trigger in found.items()
        if name == single.detector
        or reweighted_snr(np.asarray(trigger)) >= max(_PLAIN_SNR, 0.9 * trigger["snr"])
        or sites[name].is_clean(single.sample)
    ]
    return Candidate(
        detectors=dict(sorted(found.items())),
        ranking_terms=look.terms,
        clean=tuple(clean),
        flagged=tuple(
            name
            for name, trigger in sorted(found.items())
            if covers(flagged_times(correlators[name].flagged), to_sample(trigger["time_ns"]))
        ),
        groups=tuple(groups[:_GROUPS]),
    )


def _triggers_near(site: Site, single: Single) -> Array:
    near = (one for one in site.singles if abs(one.time_ns - single.time_ns) < SAME_SIGNAL_NS)
    return join(one.loudest for one in near)


def _loudest_template(
    single: Single, drawn: Array, triggers: Mapping[str, Array], sites: Mapping[str, Site]
) -> int:
    """Choose among the posterior's templates and the triggers'. The single's detector is first."""
    factors = sites[single.detector].history.latest.factors
    templates = np.unique(np.concatenate([drawn, *(t["template_id"] for t in triggers.values())]))
    templates = templates[np.argsort(factors.places[templates, 0], kind="stable")]
    window = Segment(single.sample - MARGIN, single.sample + MARGIN + 1)
    times = np.arange(-MARGIN, MARGIN + 1)

    power = np.zeros(len(templates))
    peak_times = np.zeros((len(templates), 1), int)
    for name, own in triggers.items():
        series = np.zeros((len(templates), len(times)), np.complex64)
        sites[name].history.read_latest(templates, window, series)
        is_first = name == single.detector
        reach = REACH if is_first else light_travel_s(single.detector, name) * SERIES_RATE_HZ + 3
        heights = np.abs(series) * (np.abs(times - peak_times) <= reach)
        if is_first:
            peak_times = times[np.argmax(heights, axis=1), None]
        snr = heights.max(axis=1)
        # A trigger knows its peak between the samples, and its chi-squared.
        rows, which = np.nonzero(templates[:, None] == own["template_id"])
        same_peak = snr[rows] > 0.8 * own["snr"][which]
        snr[rows[same_peak]] = reweighted_snr(own[which[same_peak]])
        power += snr**2
    return int(templates[np.argmax(power)])


def _allowed_times(found: Mapping[str, np.void], detector: str, error_ns: int) -> Segment | None:
    """Return when the signal can have reached another detector, if any has it yet."""
    starts = []
    ends = []
    for name, trigger in found.items():
        reach_ns = window_ns(name, detector, error_ns)
        starts.append(to_sample(trigger["time_ns"] - reach_ns) + 1)
        ends.append(to_sample(trigger["time_ns"] + reach_ns))
    return Segment(max(starts), min(ends)) if found else None


def _holds(segment: Segment, sample: int) -> bool:
    return segment.start <= sample < segment.end
