"""The ranking statistic: ln of the odds of a signal against noise, in the whole network.

    ranking = constant + ln S + ln(V / V_reference) - ln(1 + G) + ln N

S and G are those of the trigger cluster, and V is its detector's sensitive volume. N is the factor
by which the other detectors raise the odds. A term that rests on the cluster alone belongs in
`lone_terms`, and one that rests on the others in `network_term`. Zero lag and slides take both from
here, so the false-alarm rates hold for whatever is added.
"""

from dataclasses import dataclass

import numpy as np

from stream_rp.coherent.gain import network_gain, rough_log_gain
from stream_rp.coherent.likelihood import SHARPEST_SNR, softening
from stream_rp.coherent.peaks import loudest_nearby
from stream_rp.coherent.sky import light_travel_s
from stream_rp.core.arrays import Array
from stream_rp.core.time import SERIES_RATE_HZ
from stream_rp.events.signal_sum import REACH, UNTESTED_MARGIN, untested_scale
from stream_rp.events.trigger_clusters import TriggerCluster

CONSTANT = 3.0
"""It sets the scale, on which Gaussian noise in two reference detectors reaches 12 about once a
day. benchmarks/sensitivity.py prints that threshold."""

# These are choices. Each guards against noise that the likelihood does not know.
_INCOHERENT = 1e-3
"""The share of signals that the other detectors miss for a reason of their own, such as a fault.
So they take at most ln(1000) = 6.9 off a ranking."""
_DISTURBED_VARIANCE = 2.0
"""After a loud glitch, the SNR series is taken to have this many times its usual variance."""
_SAME_PEAK = 0.9
"""Another detector has the same peak if these templates give it this share of our SNR."""
_LEAST_GLITCH_CHANCE = 0.05
"""A smaller chance of a glitch in another detector changes N by less than the sum's own error."""

# These are choices, which trade the precision of N for time.
_DRAWS = 80
_DRAWS_IF_LOUD = 640
"""The directions drawn. Loud peaks need more, since fewer sources fit them.
tests/coherent/test_gain.py measures the error that they leave."""
_LOUD_LEAD, _LOUD_SECOND = 16.0, 8.0
"""The `rough_log_gain` that counts as loud, in the first and second of the other detectors. They
are those of SNRs of about 5.8 and 4.1."""
_TIMING_MARGIN = 2
"""The samples by which a peak of SNR 6 strays: 1 / (2 pi bandwidth SNR) is under 1 ms."""
_EXACT_ONE_IN = 10
_THINNING = 24
"""The slides are ordered by a rough bound. The highest tenth are all ranked. Of the others, one in
so many is, and stands for the rest."""


@dataclass(frozen=True)
class Alignments:
    """The d other detectors, as p alignments put them against a cluster. The first is zero lag."""

    detectors: tuple[str, ...]
    sensitivities: Array
    """(d,) each one's sigma, over that of the cluster's detector."""
    series: Array
    """(d, templates, harmonics, times) z of the cluster's drawn templates, at `SERIES_RATE_HZ`."""
    loudness: Array
    """(d, templates, times) complex numbers, whose moduli are the SNR of all those harmonics."""
    centres: Array
    """(p, d) the time in `series` that is set against the cluster's."""
    silent: Array
    """(p, d) whether a gate is near. It would take a signal out too, so silence says nothing."""
    disturbed: Array
    """(p, d) whether a loud glitch has just passed."""
    cluster_snr: Array
    cluster_log_noise: Array
    tested_snr: Array
    """(p, d) of that detector's own cluster there: SNR, ln(1 + G) and loudest trigger. Or zeros."""


def lone_terms(cluster: TriggerCluster) -> dict[str, float]:
    """Return the terms of the ranking that the cluster's own detector gives."""
    terms = {
        "snr": cluster.snr**2 / 2,
        "prior": CONSTANT + cluster.log_signal - cluster.snr**2 / 2,
        "glitch": (cluster.flag_penalty or 0.0) - cluster.log_noise,
    }
    if cluster.flag_penalty is not None:
        terms["data_quality"] = 0.0 - cluster.flag_penalty
    return terms


def network_term(cluster: TriggerCluster, others: Alignments, threshold: float) -> Array:
    """Return ln N, for each alignment.

    Two cases add up. The others all hold the signal and no glitch, or some hold a glitch and say
    nothing. A peak that triggers in two detectors is followed up from both. So that it counts once
    in the slides, only the louder detector's follow-up has the first case.
    """
    assert cluster.drawn is not None
    peaks = _peaks(cluster.detector, others, cluster.drawn.peak_times, _TIMING_MARGIN)
    scales = _series_scales(cluster, others, threshold)

    # What softening takes from the likelihood is put back, as it is for the first detector.
    # G counts signals as if they thinned out like SNR^-4. But the first detector has already fixed
    # the distance, and given that, this one's SNR has a density like 1 / SNR.
    softened = softening(others.cluster_snr)
    restored = others.cluster_snr**2 * (1 - softened**2) / 2 - 3 * np.log(softened)
    clean = np.where(others.silent, 0, restored - others.cluster_log_noise)
    same_peak = (peaks >= _SAME_PEAK * cluster.snr) | (others.cluster_snr > SHARPEST_SNR)
    clean[(others.cluster_snr > cluster.snr) & same_peak & ~others.silent] = -np.inf

    sensitivities = others.sensitivities / softening(cluster.snr)
    rough = rough_log_gain(peaks * scales, sensitivities * scales).sum(axis=1) + clean.sum(axis=1)
    ranked, stand_in = _thin(rough)

    def log_gain(rows: Array, scales: Array) -> Array:
        return _log_gain(cluster, others, sensitivities, rows, peaks[rows], scales)

    term = log_gain(ranked, scales[ranked]) + clean[ranked].sum(axis=1)
    # The chance of a glitch is G / (1 + G).
    chances = -np.expm1(-others.cluster_log_noise[ranked])
    glitchy = (chances > _LEAST_GLITCH_CHANCE) & ~others.silent[ranked]
    if (some := glitchy.any(axis=1)).any():
        rows, glitchy = ranked[some], glitchy[some]
        log_chances = np.log(np.maximum(chances[some], _LEAST_GLITCH_CHANCE))
        factors = np.where(glitchy, log_chances, clean[rows])
        apart = log_gain(rows, scales[rows] * ~glitchy) + factors.sum(axis=1)
        term[some] = np.logaddexp(term[some], apart)
    return np.asarray(np.logaddexp(term, np.log(_INCOHERENT))[stand_in])


def _series_scales(cluster: TriggerCluster, others: Alignments, threshold: float) -> Array:
    """Return the (p, d) factor on each detector's SNR series and sensitivity."""
    loudest = _peaks(cluster.detector, others, np.zeros(others.series.shape[1], int), REACH)
    # A series of zeros must not be divided by. Any floor below the threshold gives the same scales.
    loudest = loudest.clip(1)
    # A tested peak stays within one margin of `SHARPEST_SNR`. A second margin caps all others.
    highest_softened = SHARPEST_SNR + 2 * UNTESTED_MARGIN
    scales = np.minimum(softening(others.cluster_snr), highest_softened / loudest)
    scales *= untested_scale(loudest, np.maximum(others.tested_snr, threshold))
    scales[others.disturbed & (others.cluster_snr == 0)] /= np.sqrt(_DISTURBED_VARIANCE)
    scales[others.silent] = 0
    return np.asarray(scales)


def _peaks(detector: str, others: Alignments, times: Array, margin: int) -> Array:
    """Return the (p, d) largest SNR within the light-travel time of each template's time."""
    peaks = np.empty(others.centres.shape)
    for d, name in enumerate(others.detectors):
        reach = round(light_travel_s(detector, name) * SERIES_RATE_HZ) + margin
        centres = np.ascontiguousarray(others.centres[:, d])
        peaks[:, d] = loudest_nearby(others.loudness[d], times, centres, reach)
    return peaks


def _thin(rough: Array) -> tuple[Array, Array]:
    """Return the alignments to rank, and for every alignment the one that stands for it."""
    order = np.concatenate([[0], 1 + np.argsort(-rough[1:], kind="stable")])
    exact = min(1 + -(-len(rough) // _EXACT_ONE_IN), len(rough))
    # The rest go by time, so that the one which stands for them is a fair draw.
    order[exact:].sort()
    places = np.arange(len(rough))
    stand_in = np.empty(len(rough), int)
    stand_in[order] = np.where(places < exact, places, exact + (places - exact) // _THINNING)
    return np.concatenate([order[:exact], order[exact::_THINNING]]), stand_in


def _log_gain(
    cluster: TriggerCluster,
    others: Alignments,
    sensitivities: Array,
    rows: Array,
    peaks: Array,
    scales: Array,
) -> Array:
    """Return ln of the gain at some alignments, given the detectors' peaks and scales there."""
    assert cluster.drawn is not None
    rough = np.where(scales > 0, rough_log_gain(peaks * scales, sensitivities * scales), -1)
    ordered = np.sort(rough, axis=1).T[::-1]
    loud = (ordered[0] > _LOUD_LEAD) | (cluster.snr > SHARPEST_SNR)
    if len(ordered) > 1:
        loud |= ordered[1] > _LOUD_SECOND
    gains = network_gain(
        (cluster.detector, *others.detectors),
        cluster.drawn.points,
        others.series,
        cluster.drawn.priors,
        rate_hz=SERIES_RATE_HZ,
        centres=others.centres[rows],
        scales=scales,
        sensitivities=sensitivities,
        leads=np.argmax(rough, axis=1),
        draws=np.where(loud, _DRAWS_IF_LOUD, _DRAWS),
    )
    return np.asarray(np.log(gains))
