"""The template that describes a candidate, and its peak in each detector."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from stream_rp.bank.harmonic_kinds import HARMONICS, KINDS, PLACES
from stream_rp.coherent.sky import light_travel_s, window_ns
from stream_rp.core.arrays import Array
from stream_rp.core.time import (
    NS_PER_S,
    RATE_HZ,
    SERIES_RATE_HZ,
    SERIES_STEP,
    Segment,
    covers,
    to_ns,
    to_sample,
)
from stream_rp.events.candidate import Description, Template
from stream_rp.events.clustering import SAME_SIGNAL_NS
from stream_rp.events.follow_up import FollowUp
from stream_rp.events.glitch_rates import flagged_times
from stream_rp.events.prior import TemplatePrior
from stream_rp.events.signal_sum import REACH
from stream_rp.events.site import MARGIN, Site
from stream_rp.events.trigger_clusters import TriggerCluster
from stream_rp.search.snr_source import SnrSource
from stream_rp.search.triggers import join, reweighted_snr

_ERROR_BANDWIDTH = 0.135
"""Two peaks of SNR 5 differ in time by less than this over the bandwidth, at 3 sigma: each has the
error 1 / (2 pi bandwidth SNR)."""
_LEAST_ERROR_S = 0.005
_LARGEST_ERROR_S = 0.05
"""Limits on that error. The first allows for a template that is not quite the signal, and the
second keeps two peaks within `SAME_SIGNAL_NS`."""
_TIMING_MARGIN = 3
"""The same 3 sigma in samples of the series, for a usual bandwidth of 45 Hz."""
_PEAK_REACH = 3
"""The samples on each side of a peak's highest, between which its time is interpolated."""
_GROUPS = 5
"""The groups in which a source's masses are sought. It is a choice."""
_PLAIN_SNR = 7.0
_PLAIN_SHARE = 0.9
"""A peak is a signal's, whatever lies beside it, if its re-weighted SNR is this high and this share
of its SNR. Gaussian noise does not reach the first, and the second allows a chi-squared of 2."""
_SAME_PEAK = 0.8
"""A trigger is of the peak in a series if that has this share of its SNR. Sampling at 1024 Hz loses
up to 15% at the widest bandwidths."""


def describe(follow_up: FollowUp, sites: Mapping[str, Site], prior: TemplatePrior) -> Description:
    """Return a follow-up's peaks, in the template that has the highest network SNR.

    If a sum of harmonics fits clearly better than any trigger, its template is taken.
    """
    cluster = follow_up.cluster
    others = [name for name in follow_up.live if name != cluster.detector]
    undisturbed = [cluster.detector, *(n for n in others if sites[n].is_clean(cluster.sample))]
    # A glitch must not set the times that are allowed in the other detectors.
    order = list(dict.fromkeys([*undisturbed, *others]))
    triggers = {name: _triggers_near(sites[name], cluster) for name in order}
    template = int(cluster.trigger["template_id"])
    if cluster.drawn is not None and not cluster.has_harmonics:
        voting = {name: triggers[name] for name in undisturbed}
        template = _loudest_template(cluster, cluster.drawn.templates, voting, sites)

    factors = sites[cluster.detector].source.factors
    error_ns = _timing_error_ns(factors.bandwidth_hz(template))
    around = Segment((cluster.sample - REACH) * SERIES_STEP, (cluster.sample + REACH) * SERIES_STEP)
    found: dict[str, np.void] = {}
    for name in order:
        allowed = _allowed_times(found, name, error_ns)
        if cluster.has_harmonics and not found:
            allowed = Segment(
                to_sample(cluster.time_ns - error_ns), to_sample(cluster.time_ns + error_ns)
            )
        own = triggers[name][triggers[name]["template_id"] == template]
        fitting = [t for t in own if allowed is None or _holds(allowed, to_sample(t["time_ns"]))]
        if fitting:
            found[name] = max(fitting, key=_snr).copy()
        elif (peak := sites[name].source.peak(template, allowed or around)) is not None:
            found[name] = peak

    triggered = factors.templates.group[[template, *join(triggers.values())["template_id"]]]
    groups = list(dict.fromkeys([*triggered.tolist(), *prior.groups_near(template, _GROUPS)]))
    # A loud signal's side lobes may have passed for glitches.
    clean = [
        name
        for name, trigger in found.items()
        if name in undisturbed
        or reweighted_snr(np.asarray(trigger)) >= max(_PLAIN_SNR, _PLAIN_SHARE * trigger["snr"])
    ]
    return Description(
        template=Template.of(factors, template),
        detectors=dict(sorted(found.items())),
        time_ns=int(max([found[name] for name in clean] or found.values(), key=_snr)["time_ns"]),
        clean=tuple(clean),
        flagged=tuple(
            name
            for name, trigger in sorted(found.items())
            if covers(flagged_times(sites[name].source.flagged), to_sample(trigger["time_ns"]))
        ),
        groups=tuple(groups[:_GROUPS]),
        harmonic_snr=_harmonic_snr(
            template, {name: (sites[name].source, found[name]) for name in clean}
        ),
        needs_harmonics=cluster.has_harmonics,
    )


def with_template(
    description: Description, template: int, sources: Mapping[str, SnrSource], window: Segment
) -> Description:
    """Return a candidate's peaks in another template. That of `clean[0]` lies in `window`.

    If a restart has lost a detector's strain, the description stays as it is.
    """
    first = sources[description.clean[0]]
    error_ns = _timing_error_ns(first.factors.bandwidth_hz(template))
    highest = window.start + int(np.argmax(np.abs(first.series(np.array([template]), window))))
    around = Segment(highest - _PEAK_REACH, highest + _PEAK_REACH + 1)
    found: dict[str, np.void] = {}
    # The clean ones come first, so that no glitch sets the times that are allowed in them.
    for name in dict.fromkeys([*description.clean, *description.detectors]):
        source = sources.get(name)
        allowed = _allowed_times(found, name, error_ns) or around
        if source is None or (peak := source.peak(template, allowed)) is None:
            return description
        # After a gap, a peak is normalized for the latest stride, but a view may be for another.
        sigmasq = source.sigmasq(template)
        peak["snr"] *= np.sqrt(peak["sigmasq"] / sigmasq)
        peak["sigmasq"] = sigmasq
        found[name] = peak
    return replace(
        description,
        template=Template.of(first.factors, template),
        detectors=dict(sorted(found.items())),
        harmonic_snr=_harmonic_snr(
            template, {name: (sources[name], found[name]) for name in description.clean}
        ),
    )


def _harmonic_snr(
    template: int, peaks: Mapping[str, tuple[SnrSource, np.void]]
) -> dict[str, float]:
    """Return the network SNR in each kind of a template's further harmonics, at its peaks.

    That of precession is the loudest sideband's.
    """
    powers = np.zeros(HARMONICS)
    kinds: list[str] = []
    for source, trigger in peaks.values():
        factors = source.factors
        if factors.harmonic_rows[template] < 0:
            continue
        kinds += [
            KINDS[own.plan.kind]
            for own in factors.groups[factors.templates.group[template]].harmonics
        ]
        sample = to_sample(trigger["time_ns"])
        later = (int(trigger["time_ns"]) - to_ns(sample)) * RATE_HZ / NS_PER_S
        snrs = source.harmonics(np.array([template]), Segment(sample - 1, sample + 2))[0]
        parabola = [later * (later - 1) / 2, 1 - later**2, later * (later + 1) / 2]
        powers += (np.square(np.abs(snrs)) @ parabola).clip(0)
    return {kind: float(np.sqrt(powers[PLACES[kind]].max())) for kind in KINDS if kind in kinds}


def _timing_error_ns(bandwidth_hz: float) -> int:
    error_s = _ERROR_BANDWIDTH / bandwidth_hz
    return round(min(max(error_s, _LEAST_ERROR_S), _LARGEST_ERROR_S) * NS_PER_S)


def _snr(trigger: np.void) -> float:
    return float(trigger["snr"])


def _triggers_near(site: Site, cluster: TriggerCluster) -> Array:
    near = (one for one in site.clusters if abs(one.time_ns - cluster.time_ns) < SAME_SIGNAL_NS)
    return join(one.loudest for one in near)


def _loudest_template(
    cluster: TriggerCluster, drawn: Array, triggers: Mapping[str, Array], sites: Mapping[str, Site]
) -> int:
    """Choose among the drawn templates and the triggers'. The cluster's detector is first."""
    table = sites[cluster.detector].source.factors.templates
    templates = np.unique(np.concatenate([drawn, *(t["template_id"] for t in triggers.values())]))
    templates = templates[np.argsort(table.group[templates], kind="stable")]
    window = Segment(cluster.sample - MARGIN, cluster.sample + MARGIN + 1)
    times = np.arange(-MARGIN, MARGIN + 1)

    power = np.zeros(len(templates))
    peak_times = np.zeros((len(templates), 1), int)
    for name, own in triggers.items():
        series = sites[name].source.series(templates, window, SERIES_RATE_HZ)
        is_first = name == cluster.detector
        delay = light_travel_s(cluster.detector, name) * SERIES_RATE_HZ + _TIMING_MARGIN
        heights = np.abs(series) * (np.abs(times - peak_times) <= (REACH if is_first else delay))
        if is_first:
            peak_times = times[np.argmax(heights, axis=1), None]
        snr = heights.max(axis=1)
        # A trigger knows its peak between the samples, and its chi-squared.
        rows, which = np.nonzero(templates[:, None] == own["template_id"])
        same_peak = snr[rows] > _SAME_PEAK * own["snr"][which]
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
