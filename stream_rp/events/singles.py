"""What one detector says of a peak: which templates and times fit, and whether it is a glitch.

Against Gaussian noise, a signal has the likelihood ratio

    S = sum over templates k and times t of share_k sigma_k^3 g(|z_k(t)|) dt.

The noise is Gaussian or holds a glitch, which come at the rate r. So it has the ratio 1 + G, with
G = r (B + R S), for a burst's likelihood ratio B and the odds R of any other glitch to a signal.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import Segment, to_sample
from stream_rp.events import flags, glitches
from stream_rp.events.clustering import SAME_SIGNAL_NS, leaders
from stream_rp.events.likelihood import likelihood, peak_likelihood, softening
from stream_rp.events.prior import Prior
from stream_rp.search.correlator import Correlator
from stream_rp.search.history import SERIES_RATE_HZ, STEP, History
from stream_rp.search.snr_series import SnrSeries

REACH = 32
"""Templates that fit one signal peak within this many samples of each other, or 31 ms."""
_GROUPS = 3
_TEMPLATES = 16
_POINTS = 64
"""The sum over templates covers three groups. The other detectors are read for a draw of it."""
_NEGLIGIBLE = 9.0
"""A template whose peak is this many e-folds below the best one's is left out of the sum."""
_LOUDEST_KEPT = 16

_MISFIT_SHARE = 1.5
"""Misfits that ring a template above SNR 6, for each glitch."""
_LOOK_ALIKES = 1e-4
"""The share of glitches that no test can tell from a signal. It bounds a lone ranking."""
_HOPELESS = 14.0
"""With glitch odds r R of this many e-folds, no other detector could make a trigger significant."""
_SURE_BURST_SNR = 7.0


@dataclass(frozen=True)
class Posterior:
    """Templates and times, drawn by their terms in S. Times count from the `Single`'s."""

    templates: Array
    """(k,) rows of the bank, sorted by group."""
    peak_times: Array
    """(k,) where each of them is loudest."""
    points: tuple[Array, Array, Array, Array]
    """For each point: its index in `templates`, its time, its softened conj(z), and its weight."""


@dataclass(frozen=True)
class Single:
    """A cluster of one detector's triggers."""

    detector: str
    trigger: np.void
    """The one that is likeliest to be a signal's."""
    loudest: Array
    """The loudest few, in falling order."""
    log_signal: float
    """ln S."""
    log_noise: float
    """ln(1 + G)."""
    posterior: Posterior | None
    """It is None for a trigger whose chi-squared leaves no hope."""
    is_burst: bool
    """Whether it is a glitch beyond doubt, which no signal that the bank holds would pass for."""
    flag_penalty: float | None = None
    """In flagged time, the part of `log_noise` that is due to the flag."""

    @cached_property
    def time_ns(self) -> int:
        """The trigger's time."""
        return int(self.trigger["time_ns"])

    @cached_property
    def sample(self) -> int:
        """The trigger's time, in samples of the SNR series."""
        return to_sample(self.time_ns) // STEP

    @property
    def snr(self) -> float:
        """The trigger's SNR."""
        return float(self.trigger["snr"])

    @property
    def highest_snr(self) -> float:
        """The SNR of the cluster's loudest trigger."""
        return float(self.loudest["snr"][0])

    @property
    def is_loud_glitch(self) -> bool:
        """Whether it is too loud for Gaussian noise, and a glitch explains it far better."""
        unflagged = self.log_noise - (self.flag_penalty or 0)
        return self.highest_snr > _SURE_BURST_SNR and unflagged > self.log_signal

    def flagged(self, excess: float) -> "Single":
        """Return the single in a time that has `excess` times the usual glitches."""
        penalty = flags.penalty(self.log_noise, excess)
        return replace(self, log_noise=self.log_noise + penalty, flag_penalty=penalty)


class Examiner:
    """Makes `Single`s of one detector's triggers in the latest stride.

    Signals are counted against the `reference` volume. Glitches come at `glitch_rate_hz`.
    """

    def __init__(
        self,
        detector: str,
        correlator: Correlator,
        history: History,
        prior: Prior,
        reference: float,
        glitch_rate_hz: float,
    ) -> None:
        self._detector = detector
        self._correlator = correlator
        self._outputs = history.latest
        self._prior = prior
        self._volume = prior.volume(detector, correlator)
        self._log_sensitivity = float(np.log(self._volume / reference))
        self._log_rate = float(np.log(glitch_rate_hz))

    def singles(self, triggers: Array) -> Iterator[Single]:
        """Yield one for each cluster that reaches the threshold of a coherent look."""
        templates = triggers["template_id"]
        snr = triggers["snr"].astype(float)
        odds = snr**2 / 2 + self._log_weights(templates, triggers["sigmasq"])
        leading = np.where(snr >= self._prior.thresholds[templates], odds, -np.inf)
        for row in leaders(triggers["time_ns"], leading, SAME_SIGNAL_NS):
            same = np.abs(triggers["time_ns"] - triggers["time_ns"][row]) < SAME_SIGNAL_NS
            rows = np.flatnonzero(same & (leading > -np.inf))
            loudest = triggers[rows[np.argsort(-snr[rows])[:_LOUDEST_KEPT]]]
            yield self._examine(triggers[row].copy(), loudest)

    def _log_weights(self, templates: Array, sigmasq: Array) -> Array:
        """Return ln of each template's share of this detector's signals."""
        volumes = self._prior.shares[templates] * np.asarray(sigmasq, float) ** 1.5
        return np.asarray(np.log(volumes / self._volume))

    def _examine(self, trigger: np.void, loudest: Array) -> Single:
        template = int(trigger["template_id"])
        snr = float(trigger["snr"])
        scale = float(softening(snr))
        # Glitches are taken to thin out with SNR as signals do, and look-alikes much faster.
        # Otherwise a loud signal would rank below a weaker one.
        misfit = np.log(_MISFIT_SHARE) + glitches.misfit_odds(trigger)
        log_other = self._log_rate + np.logaddexp(misfit, np.log(_LOOK_ALIKES * scale**6))

        if log_other > _HOPELESS:
            posterior = None
            summed = self._own_term(trigger, scale)
        else:
            summed, posterior = self._sum_templates(trigger, loudest, scale)
        log_signal = summed + snr**2 * (1 - scale**2) / 2
        log_noise = np.logaddexp(0, log_other + log_signal)

        series = SnrSeries(self._correlator, template)
        burst = glitches.fit_burst(self._correlator, trigger, series.variance)
        if burst is not None and posterior is not None:
            evidence, explained = glitches.burst_evidence(burst, trigger, series)
            log_noise = np.logaddexp(log_noise, min(self._log_rate + evidence, explained))
        return Single(
            detector=self._detector,
            trigger=trigger,
            loudest=loudest,
            log_signal=float(log_signal + self._log_sensitivity),
            log_noise=float(log_noise),
            posterior=posterior,
            is_burst=burst is not None and burst.snr >= max(_SURE_BURST_SNR, 1.08 * snr),
        )

    def _own_term(self, trigger: np.void, scale: float) -> float:
        """Return ln of the softened S, from the trigger's own template alone."""
        factors = self._correlator.factors
        bandwidth_hz = factors.moments_hz[factors.places[trigger["template_id"], 0], 1]
        weight = self._log_weights(trigger["template_id"], trigger["sigmasq"])
        return float(weight + np.log(peak_likelihood(trigger["snr"] * scale, bandwidth_hz)))

    def _sum_templates(
        self, trigger: np.void, loudest: Array, scale: float
    ) -> tuple[float, Posterior]:
        """Return ln of the softened S, and a draw of its terms."""
        factors = self._correlator.factors
        triggered = factors.places[[trigger["template_id"], *loudest["template_id"]], 0].tolist()
        numbers = dict.fromkeys(
            [*triggered, *self._prior.groups_near(int(trigger["template_id"]), _GROUPS)]
        )
        groups = {number: factors.groups[number] for number in list(numbers)[:_GROUPS]}
        templates = np.concatenate([group.plan.template_ids for group in groups.values()])
        sigmasq = [group.sigmasq * self._outputs.sensitivity[n] for n, group in groups.items()]
        log_weights = self._log_weights(templates, np.concatenate(sigmasq))

        centre = to_sample(trigger["time_ns"]) // STEP
        window = Segment(centre - REACH, centre + REACH + 1)
        snr = np.zeros((len(templates), 2 * REACH + 1), np.complex64)
        first = 0
        for number, group in groups.items():
            self._outputs.fill(number, slice(None), window, snr[first : first + len(group.q)])
            first += len(group.q)
        heights = np.abs(snr)

        peaks = log_weights + (heights.max(axis=1) * scale) ** 2 / 2
        kept = np.flatnonzero(peaks > peaks.max() - _NEGLIGIBLE)
        terms = np.exp(log_weights[kept, None]) * likelihood((heights[kept] * scale) ** 2)
        drawn, counts_for = _draw(terms.sum(axis=1), _TEMPLATES)
        drawn_terms = (terms[drawn] * counts_for[:, None]).ravel()
        points, counts_for = _draw(drawn_terms, _POINTS)
        weights = drawn_terms[points] * counts_for
        rows, times = np.divmod(points, 2 * REACH + 1)
        chosen = kept[drawn]
        softened = snr[chosen[rows], times] * np.float32(scale)
        posterior = Posterior(
            templates=templates[chosen],
            peak_times=np.argmax(heights[chosen], axis=1) - REACH,
            points=(rows, times - REACH, softened, weights / weights.sum()),
        )
        return float(np.log(terms.sum() / SERIES_RATE_HZ)), posterior


def _draw(terms: Array, count: int) -> tuple[Array, Array]:
    """Pick at most `count` terms of a sum, and return them with how many each stands for.

    The chances are flatter than the terms, since another detector may favour a lesser one. A term
    whose chance would exceed 1 is always picked, and its surplus goes to the others.
    """
    preference = (terms / terms.max()) ** 0.6
    chances = np.zeros(len(terms))
    for _ in range(3):
        unsure = chances < 1
        rest = preference[unsure].sum()
        if rest < 1e-3:
            break
        chances[unsure] = preference[unsure] * (count - np.count_nonzero(~unsure)) / rest
        chances = np.minimum(chances, 1)
    picked = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))
    return picked, 1 / chances[picked]
