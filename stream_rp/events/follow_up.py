"""The coherent follow-up: a trigger cluster against the other detectors, true and slid."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stream_rp.coherent.extrinsic import GOLDEN
from stream_rp.coherent.harmonics import loudness, shrinkage
from stream_rp.coherent.likelihood import SHARPEST_SNR
from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ, SERIES_RATE_HZ, SERIES_STEP, Segment
from stream_rp.events.ranking import Alignments, lone_terms, network_term
from stream_rp.events.site import MARGIN, SLIDES_PER_S, Site
from stream_rp.events.trigger_clusters import TriggerCluster

_FAINT = 0.6
_DOUBLING = 1.4
"""A cluster whose relative ranking alone is near the first number is slid against one second, and
against twice as much with each rise by the second. Noise thins out as exp(-ranking), so that gives
the background the least variance for its cost. Slides that reach one false alarm a day come from
clusters above 5, and at the default stride those get all."""


@dataclass(frozen=True)
class FollowUp:
    """A trigger cluster's ranking, with the d other detectors at zero lag and in p slides."""

    cluster: TriggerCluster
    live: tuple[str, ...]
    """The detectors that were on, its own among them."""
    terms: dict[str, float]
    """The terms of its ranking at zero lag."""
    slid: Array
    """(p,) the ranking in each slide. One detector alone has one slide, which is its zero lag.

    Of a faint cluster's slides only some are made, and each of those stands in several places.
    """
    slid_samples: Array
    """(d, p) the sample of strain that each slide takes in each other detector."""

    @property
    def ranking(self) -> float:
        """The ranking at zero lag."""
        return sum(self.terms.values())


def slide_count(live: Sequence[str], sites: Mapping[str, Site]) -> int:
    """Return how many slides a set of detectors has at present."""
    return min(len(sites[name].slid_times) for name in live) if len(live) > 1 else 1


def follow_up(
    cluster: TriggerCluster, live: tuple[str, ...], sites: Mapping[str, Site], threshold: float
) -> FollowUp:
    """Rank a cluster of the latest stride with the detectors that are `live`.

    `threshold` is the SNR from which its template would have triggered in them.
    """
    others = {name: sites[name] for name in live if name != cluster.detector}
    count = slide_count(live, sites)
    terms = lone_terms(cluster)
    alone = sum(terms.values())
    terms["network"] = 0.0
    if not others:
        return FollowUp(cluster, live, terms, np.full(1, alone), np.empty((0, 1), int))

    doublings = (alone - sites[cluster.detector].log_sensitivity - _FAINT) // _DOUBLING
    made = min(count, SLIDES_PER_S * 2 ** int(min(max(doublings, 0), math.log2(count + 1))))
    times = _slid_times(cluster, others, count, made)
    network = np.zeros(1 + made)
    if cluster.drawn is not None:
        network = network_term(cluster, _align(cluster, others, times), threshold)
    terms["network"] = float(network[0])
    stands_in = 1 + np.arange(count) * made // max(count, 1)
    slid_samples = times[stands_in].T * SERIES_STEP
    return FollowUp(cluster, live, terms, alone + network[stands_in], slid_samples)


def _slid_times(
    cluster: TriggerCluster, others: Mapping[str, Site], count: int, made: int
) -> Array:
    """Return the (1 + made, d) times in the others: at zero lag, and in each slide."""
    times = np.full((1 + made, len(others)), cluster.sample)
    for d, site in enumerate(others.values()):
        # A template with a head start has its strides' edges elsewhere. Reading one is cheaper.
        head_start = site.source.head_start(int(cluster.trigger["template_id"]))
        skipped = min(-head_start % RATE_HZ * SLIDES_PER_S // RATE_HZ, count - made)
        # Over time, each second of the past is used as often, and so stands for all.
        turn = site.source.owned.start // RATE_HZ * GOLDEN % 1
        skipped += SLIDES_PER_S * int(turn * ((count - made - skipped) // SLIDES_PER_S + 1))
        first = len(site.slid_times) - skipped - made
        # The other detectors are slid against each other too.
        turned = (np.arange(made) - d * made // len(others)) % max(made, 1)
        times[1:, d] = site.slid_times[first + turned]
    return times


def _align(cluster: TriggerCluster, others: Mapping[str, Site], times: Array) -> Alignments:
    """Gather what the others have at the (p, d) `times`. The series hold zero lag, then slides."""
    assert cluster.drawn is not None
    templates = cluster.drawn.templates
    earliest, latest = (
        (times[1:].min(axis=0), times[1:].max(axis=0)) if len(times) > 1 else (*times, *times)
    )
    width = 2 * MARGIN - 1
    priors = cluster.drawn.priors
    shape = len(others), *priors.shape[:2], 2 * width + int((latest - earliest).max())
    series = np.zeros(shape, np.complex64)
    for d, site in enumerate(others.values()):
        present = Segment(cluster.sample + 1 - MARGIN, cluster.sample + MARGIN)
        past = Segment(int(earliest[d]) + 1 - MARGIN, int(latest[d]) + MARGIN)
        for segment, out in (present, series[d]), (past, series[d, :, :, width:]):
            if cluster.drawn.has_harmonics:
                site.source.harmonics(templates, segment, SERIES_RATE_HZ, out)
            else:
                site.source.series(templates, segment, SERIES_RATE_HZ, out[:, 0])
    together = series[:, :, 0]
    if cluster.drawn.has_harmonics:
        shares = shrinkage(priors, min(cluster.snr, SHARPEST_SNR) ** 2 / 2)
        together = np.array([loudness(own, shares) for own in series], np.complex64)
    centres = times - earliest + (width + MARGIN - 1)
    centres[0] = MARGIN - 1

    sigmasq = [site.source.sigmasq(int(cluster.trigger["template_id"])) for site in others.values()]
    by_site = [
        (site, own, site.horizon(cluster))
        for site, own in zip(others.values(), times.T, strict=True)
    ]
    nearby = np.array([site.clusters_at(own, horizon) for site, own, horizon in by_site])
    snr, log_noise, highest = nearby.transpose(1, 2, 0)
    return Alignments(
        detectors=tuple(others),
        sensitivities=np.sqrt(np.array(sigmasq, float) / cluster.trigger["sigmasq"]),
        series=series,
        loudness=together,
        centres=centres,
        silent=np.array([site.gated(own) for site, own, _ in by_site]).T,
        disturbed=np.array([site.disturbed(own, horizon) for site, own, horizon in by_site]).T,
        cluster_snr=snr,
        cluster_log_noise=log_noise,
        tested_snr=highest,
    )
