"""The ranking statistic: ln of the odds of a signal against noise, in the whole network.

    ranking = constant + ln S - ln(1 + G) + ln(gain / prod_d (1 + G_d))

S and G are those of the `Single` that starts the look. The gain is what the other detectors d add
to the likelihood. They enter only through `network_term`, at their true times or at slid ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.events.likelihood import (
    SHARPEST_SNR,
    likelihood_table,
    loudest_nearby,
    network_gain,
    softening,
)
from stream_rp.events.singles import REACH, Single
from stream_rp.events.sky import light_travel_s, sky_samples
from stream_rp.search.history import SERIES_RATE_HZ

CONSTANT = 3.0
"""It sets the scale, on which Gaussian noise in two detectors reaches 12 about once a day."""
_INCOHERENT = 1e-3
"""The share of signals that the other detectors miss for a reason of their own, such as a fault."""
_UNVOUCHED = 0.5
"""A series is believed up to this far above the threshold, or a trigger that was tested there."""
_DISTURBED_VARIANCE = 2.0
"""Around a glitch, the SNR series is taken to have this many times its usual variance."""
_SAME_PEAK = 0.9
_DRAWS = 256
_DRAWS_IF_LOUD = 4096
"""The sources drawn. They leave an error of about 0.2 in the ranking, and loud peaks need more."""
_EXACT_SLIDES = 24
_THINNING = 24
"""The loudest slides are all ranked. Of the others, one in so many is, and stands for the rest."""


@dataclass(frozen=True)
class Alignments:
    """The d other detectors, as each of p alignments puts them against a `Single`."""

    detectors: tuple[str, ...]
    sensitivities: Array
    """(d,) each one's sigma, over that of the single's detector."""
    series: Array
    """(d, templates, times) conj(z) for the single's posterior."""
    centres: Array
    """(p, d) the time in `series` that is set against the single's."""
    silent: Array
    """(p, d) whether a gate is near. It would take a signal out too, so silence says nothing."""
    disturbed: Array
    """(p, d) whether a loud glitch has just passed."""
    single_snr: Array
    single_log_noise: Array
    tested_snr: Array
    """(p, d) of that detector's own single there: SNR, ln(1 + G) and loudest trigger. Or zeros."""


def lone_terms(single: Single) -> dict[str, float]:
    """Return the terms of the ranking that the single's own detector gives."""
    terms = {
        "snr": single.snr**2 / 2,
        "prior": CONSTANT + single.log_signal - single.snr**2 / 2,
        "glitch": (single.flag_penalty or 0.0) - single.log_noise,
    }
    if single.flag_penalty is not None:
        terms["data_quality"] = 0.0 - single.flag_penalty
    return terms


def network_term(single: Single, others: Alignments, threshold: float) -> Array:
    """Return what the other detectors add to a single's ranking, for each alignment.

    Two cases add up. They all hold the signal and no glitch, or some hold a glitch and say nothing.
    The first is left to the other detector's look if that has the same peak louder, so that no
    coincidence counts twice in the slides.
    """
    assert single.posterior is not None
    peaks = _peaks(single.detector, others, single.posterior.peak_times, 2)
    scales = _trust(single, others, threshold)

    # What softening takes from the likelihood is put back, as it is for the first detector.
    restored = others.single_snr**2 * (1 - softening(others.single_snr) ** 2) / 2
    clean = np.where(others.silent, 0, restored - others.single_log_noise)
    same_peak = (peaks >= _SAME_PEAK * single.snr) | (others.single_snr > SHARPEST_SNR)
    clean[(others.single_snr > single.snr) & same_peak & ~others.silent] = -np.inf

    sensitivities = others.sensitivities / softening(single.snr)
    promise = _loudness(peaks * scales, sensitivities * scales).sum(axis=1) + clean.sum(axis=1)
    ranked, stand_in = _thin(promise)

    def log_gain(rows: Array, scales: Array) -> Array:
        return _log_gain(single, others, sensitivities, rows, peaks[rows], scales)

    term = log_gain(ranked, scales[ranked]) + clean[ranked].sum(axis=1)
    # The chance of a glitch is G / (1 + G).
    chances = -np.expm1(-others.single_log_noise[ranked])
    glitchy = (chances > 0.05) & ~others.silent[ranked]
    if (some := glitchy.any(axis=1)).any():
        rows, glitchy = ranked[some], glitchy[some]
        factors = np.where(glitchy, np.log(np.maximum(chances[some], 0.05)), clean[rows])
        apart = log_gain(rows, scales[rows] * ~glitchy) + factors.sum(axis=1)
        term[some] = np.logaddexp(term[some], apart)
    return np.asarray(np.logaddexp(term, np.log(_INCOHERENT))[stand_in])


def _trust(single: Single, others: Alignments, threshold: float) -> Array:
    """Return the (p, d) factor on each detector's SNR series and sensitivity.

    A signal that is loud enough makes a trigger, which is tested for being a glitch. So a series
    that is louder than any trigger there is a side lobe of something else. The louder it is, the
    less it counts.
    """
    loudest = _peaks(single.detector, others, np.zeros(others.series.shape[1], int), REACH).clip(1)
    believed = np.maximum(others.tested_snr, threshold) + _UNVOUCHED
    scales = np.minimum(softening(others.single_snr), (SHARPEST_SNR + 2 * _UNVOUCHED) / loudest)
    scales *= np.minimum(believed / loudest, 1) ** 3
    scales[others.disturbed & (others.single_snr == 0)] /= np.sqrt(_DISTURBED_VARIANCE)
    scales[others.silent] = 0
    return np.asarray(scales)


def _peaks(detector: str, others: Alignments, times: Array, margin: int) -> Array:
    """Return the (p, d) largest SNR within the light-travel time of each template's time."""
    peaks = np.empty(others.centres.shape)
    for d, name in enumerate(others.detectors):
        reach = round(light_travel_s(detector, name) * SERIES_RATE_HZ) + margin
        centres = np.ascontiguousarray(others.centres[:, d])
        peaks[:, d] = loudest_nearby(others.series[d], times, centres, reach)
    return peaks


def _loudness(peaks: Array, sensitivities: Array) -> Array:
    """Return about the ln of the gain that a peak can give, if a signal of SNR 6 is expected."""
    expected = (6 * sensitivities) ** 2
    return np.asarray(peaks**2 * expected / (2 * expected + 4))


def _thin(promise: Array) -> tuple[Array, Array]:
    """Return the alignments to rank, and for every alignment the one that stands for it."""
    order = np.argsort(-promise, kind="stable")
    # The rest go by time, so that the one which stands for them is a fair draw.
    rest = np.sort(order[_EXACT_SLIDES:])
    loudest = order[:_EXACT_SLIDES]
    stand_in = np.empty(len(promise), int)
    stand_in[loudest] = np.arange(len(loudest))
    stand_in[rest] = len(loudest) + np.arange(len(rest)) // _THINNING
    return np.concatenate([loudest, rest[::_THINNING]]), stand_in


def _log_gain(
    single: Single,
    others: Alignments,
    sensitivities: Array,
    rows: Array,
    peaks: Array,
    scales: Array,
) -> Array:
    """Return ln of the gain at some alignments, given the detectors' peaks and scales there."""
    assert single.posterior is not None
    loudness = np.where(scales > 0, _loudness(peaks * scales, sensitivities * scales), -1)
    ordered: Sequence[Array] = np.sort(loudness, axis=1).T[::-1]  # type: ignore[assignment]
    loud = (ordered[0] > 16) | (single.snr > SHARPEST_SNR)
    if len(ordered) > 1:
        loud |= ordered[1] > 8
    sky = sky_samples(single.detector, others.detectors)
    gains = network_gain(
        points=single.posterior.points,
        series=others.series,
        centres=others.centres[rows],
        scales=scales,
        sensitivities=sensitivities,
        leads=np.argmax(loudness, axis=1),
        draws=np.where(loud, _DRAWS_IF_LOUD, _DRAWS),
        sky=(sky.delays, sky.responses, sky.starts),
        table=likelihood_table(),
    )
    return np.asarray(np.log(gains))
