"""What one detector says of a peak: which templates and times fit, and whether it is a glitch.

Against Gaussian noise, a signal has the likelihood ratio

    S = sum over templates k and times t of (w_k sigma_k^3 / V) g(|z_k(t)|) dt,

with the weights of prior.py and the g of coherent/likelihood.py. The noise is Gaussian or holds a
glitch. So it has the ratio 1 + G, with the G of glitches.py.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stream_rp.coherent.gain import Points
from stream_rp.coherent.likelihood import likelihood, peak_likelihood, softening
from stream_rp.coherent.peaks import peak_heights
from stream_rp.core.arrays import Array
from stream_rp.core.time import (
    SERIES_RATE_HZ,
    SERIES_STEP,
    Segment,
    clip_segments,
    to_ns,
    to_sample,
    to_samples,
)
from stream_rp.events import glitches
from stream_rp.events.clustering import SAME_SIGNAL_NS
from stream_rp.events.glitch_model import GlitchModel
from stream_rp.events.glitch_rates import flag_penalty
from stream_rp.events.prior import TemplatePrior
from stream_rp.events.terms import draw_terms, template_sums
from stream_rp.search.bursts import RINGS_S, fit_burst, has_burst_before, snr_spectrum
from stream_rp.search.snr_source import SnrSource
from stream_rp.search.triggers import leaders

REACH = 32
"""Templates that fit one signal peak within this many samples of each other, or 31 ms."""

# These four are choices, which trade the precision of S and of the follow-up for time.
_GROUPS = 3
"""S is summed over the templates of so many groups."""
_TEMPLATES = 16
_POINTS = 64
"""The other detectors are read for so many of those templates, and so many terms of S."""
_LOUDEST_KEPT = 16
"""The triggers of a cluster among which a candidate's template is sought."""

_SLIGHT = -3.0
"""A G below exp(-3) takes under 0.05 off a ranking. Tests that could add no more are not made."""
_SIGNAL_LIKE = 2.0
"""Gaussian noise gives this ln S about once a minute. Above it, a cluster may be a look-alike."""
_GATE_RINGS_S = 0.5
"""The whitening filter rings for so long before a glitch that is loud enough to be gated."""
_REMAINS_HZ = 1.0
"""The rate of glitches where one has been subtracted. Its remains are there for certain, and last
for a part of a second."""
UNTESTED_MARGIN = 0.5
"""A peak may exceed the threshold by this much without a trigger, as the screen and the clustering
can lose such a one. It is a choice."""
_NOT_FOLLOWED_UP = 14.0
"""A trigger whose chi-squared gives G / S this many e-folds ranks at 3 - 14 by itself. Other
detectors add about 20 before they trigger themselves, so none could make it significant."""
_SURE_BURST_SNR = 7.0
"""Gaussian noise gives a burst this loud about 1000 exp(-7^2 / 2) times a second: once a year."""
_SURE_BURST_EXCESS = 1.08
"""A burst is surely no signal if it has this many times the template's SNR. It is a choice, well
above the 1.03 that the bank's minimal match leaves."""


@dataclass(frozen=True)
class DrawnTerms:
    """Templates and times, drawn by their terms in S. Times count from the cluster's."""

    templates: Array
    """(k,) ids, with those of one group together."""
    peak_times: Array
    """(k,) where each of them is loudest, in samples of the SNR series."""
    points: Points
    """(1, m) terms of S. Their rows are places in `templates`."""


@dataclass(frozen=True)
class TriggerCluster:
    """One detector's triggers within 0.1 s."""

    detector: str
    trigger: np.void
    """The one that is likeliest to be a signal's."""
    loudest: Array
    """The loudest few, in falling order."""
    log_signal: float
    """ln S, plus the detector's `Expectation.offset`."""
    log_noise: float
    """ln(1 + G)."""
    is_loud_glitch: bool
    """Whether it is too loud for Gaussian noise, and a glitch explains it better than a signal."""
    is_burst: bool
    """Whether it is a glitch beyond doubt, which no signal that the bank holds would pass for."""
    drawn: DrawnTerms | None
    """It is None for a trigger whose chi-squared is too high for a follow-up."""
    tests: Array
    """Its row of `glitches.TESTS`. There is none if it could teach a glitch model nothing."""
    flag_penalty: float | None = None
    """In flagged time, the part of `log_noise` that is due to the flag."""

    @cached_property
    def time_ns(self) -> int:
        """The trigger's time."""
        return int(self.trigger["time_ns"])

    @cached_property
    def sample(self) -> int:
        """The trigger's time, in samples of the SNR series."""
        return to_sample(self.time_ns) // SERIES_STEP

    @property
    def snr(self) -> float:
        """The trigger's SNR."""
        return float(self.trigger["snr"])

    @property
    def highest_snr(self) -> float:
        """The SNR of the cluster's loudest trigger."""
        return float(self.loudest["snr"][0])

    def flagged(self, excess: float) -> "TriggerCluster":
        """Return the cluster in a time that has `excess` times the usual glitches."""
        penalty = flag_penalty(self.log_noise, excess)
        return replace(self, log_noise=self.log_noise + penalty, flag_penalty=penalty)


class TriggerClusterer:
    """Clusters one detector's triggers in one stride. Its glitches come at `glitch_rate_hz`."""

    def __init__(
        self,
        detector: str,
        source: SnrSource,
        prior: TemplatePrior,
        glitch_rate_hz: float,
        model: GlitchModel,
    ) -> None:
        self._detector = detector
        self._source = source
        self._prior = prior
        self._volume = prior.volume(detector, source)
        self._expected = prior.expected(detector, source)
        self._glitch_rate_hz = glitch_rate_hz
        self._model = model

    def clusters(self, triggers: Array) -> Iterator[TriggerCluster]:
        """Yield each cluster that reaches the threshold of a coherent follow-up."""
        templates = triggers["template_id"]
        snr = triggers["snr"].astype(float)
        odds = snr**2 / 2 + self._log_weights(templates, triggers["sigmasq"])
        leading = np.where(snr >= self._prior.thresholds[templates], odds, -np.inf)
        for row in leaders(triggers["time_ns"], leading, SAME_SIGNAL_NS):
            same = np.abs(triggers["time_ns"] - triggers["time_ns"][row]) < SAME_SIGNAL_NS
            rows = np.flatnonzero(same & (leading > -np.inf))
            loudest = triggers[rows[np.argsort(-snr[rows])[:_LOUDEST_KEPT]]]
            yield self._cluster(triggers[row].copy(), loudest)

    def _log_weights(self, templates: Array, sigmasq: Array) -> Array:
        """Return ln of each template's share of this detector's signals."""
        log_shares = self._prior.log_shares[templates] - math.log(self._volume)
        return np.asarray(log_shares + 1.5 * np.log(sigmasq, dtype=float))

    def _cluster(self, trigger: np.void, loudest: Array) -> TriggerCluster:
        """Return a cluster with its S and G."""
        snr = float(trigger["snr"])
        is_remains = self._may_be_remains(trigger)
        tests = np.zeros(1, glitches.TESTS)
        tests["time_ns"], tests["snr"] = trigger["time_ns"], snr
        tests["glitch_rate_hz"] = _REMAINS_HZ if is_remains else self._glitch_rate_hz
        tests["misfit_gains"] = glitches.misfit_gains(trigger)
        tests["explained"] = -np.inf

        scale = float(softening(snr))
        if self._log_misfit(tests) > _NOT_FOLLOWED_UP:
            drawn = None
            summed = self._own_term(trigger, scale)
        else:
            summed, drawn = self._sum_templates(trigger, loudest, scale)
        tests["log_signal"] = log_signal = summed + snr**2 * (1 - scale**2) / 2

        sure_snr = max(_SURE_BURST_SNR, _SURE_BURST_EXCESS * snr)
        if burst := fit_burst(self._source, trigger):
            tests["burst_snr"], tests["burst_kind"] = burst.snr, burst.kind
            tests["is_burst"] = burst.snr >= sure_snr
            if drawn is not None:
                gains, explained = glitches.compare_burst(burst, trigger, self._source)
                tests["burst_gains"], tests["explained"] = (
                    gains - log_signal,
                    explained - log_signal,
                )
        tests["is_rung"] = True
        if not (is_remains or tests["is_burst"][0]):
            could_matter = self._log_misfit(tests) + log_signal > _SLIGHT
            tests["is_rung"] = could_matter and self._has_glitch_before(trigger, sure_snr)

        log_glitch = log_signal + float(glitches.log_glitch_odds(tests, self._model)[0])
        log_noise = float(np.logaddexp(0, log_glitch))
        teaches = not is_remains and (log_glitch > _SLIGHT or log_signal > _SIGNAL_LIKE)
        if teaches:
            tests["signal_rate_hz"] = self._expected.signals_hz
        return TriggerCluster(
            detector=self._detector,
            trigger=trigger,
            loudest=loudest,
            log_signal=log_signal + self._expected.offset,
            log_noise=log_noise,
            is_loud_glitch=bool(loudest["snr"][0] > _SURE_BURST_SNR and log_noise > log_signal),
            is_burst=bool(tests["is_burst"][0]),
            drawn=drawn,
            tests=tests[: int(teaches)],
        )

    def _log_misfit(self, tests: Array) -> float:
        """Return ln of the part of G / S that rests on the chi-squared."""
        return float(np.logaddexp.reduce(glitches.log_misfits(tests, self._model)[0]))

    def _has_glitch_before(self, trigger: np.void, snr: float) -> bool:
        """Tell whether a gate, or a burst of some SNR, may have rung a trigger's template.

        A glitch gives a template no more SNR than it has itself. A signal has no louder part.
        """
        sample = to_sample(trigger["time_ns"])
        reach = Segment(sample - to_samples(RINGS_S), sample + to_samples(_GATE_RINGS_S))
        is_gated = bool(clip_segments(self._source.gates, reach))
        return is_gated or has_burst_before(self._source, trigger, snr)

    def _may_be_remains(self, trigger: np.void) -> bool:
        """Tell whether a trigger may be what is left of a glitch that has been subtracted.

        It may be if it has the glitch's time, or if the glitch gave its template half as much SNR.
        """
        for glitch in self._source.subtracted:
            template = self._source.whitened_template(trigger, glitch.segment)
            is_near = abs(int(trigger["time_ns"]) - to_ns(glitch.sample)) < SAME_SIGNAL_NS
            overlap = np.vdot(snr_spectrum(template, 1), snr_spectrum(glitch.strain, 1))
            if is_near or abs(overlap) > trigger["snr"] ** 2 / 2:
                return True
        return False

    def _own_term(self, trigger: np.void, scale: float) -> float:
        """Return ln of the softened S, from the trigger's own template alone."""
        bandwidth_hz = self._source.factors.bandwidth_hz(int(trigger["template_id"]))
        weight = self._log_weights(trigger["template_id"], trigger["sigmasq"])
        return float(weight + np.log(peak_likelihood(trigger["snr"] * scale, bandwidth_hz)))

    def _sum_templates(
        self, trigger: np.void, loudest: Array, scale: float
    ) -> tuple[float, DrawnTerms]:
        """Return ln of the softened S, and a draw of its terms."""
        factors = self._source.factors
        template = int(trigger["template_id"])
        triggered = factors.templates.group[[template, *loudest["template_id"]]].tolist()
        numbers = list(dict.fromkeys([*triggered, *self._prior.groups_near(template, _GROUPS)]))
        members = {n: factors.groups[n].plan.template_ids for n in numbers[:_GROUPS]}
        templates = np.concatenate(list(members.values()))
        log_weights = self._log_weights(templates, self._source.sigmasq(templates))

        centre = to_sample(trigger["time_ns"]) // SERIES_STEP
        window = Segment(centre - REACH, centre + REACH + 1)
        snr = self._source.series_of_groups(list(members), window, SERIES_RATE_HZ)
        heights = peak_heights(snr)
        scales = scale * self._untested_scales(trigger, templates, log_weights, heights)
        sums = template_sums(snr, heights, scales, log_weights)

        chosen, counts_for = draw_terms(sums, _TEMPLATES)
        softened = snr[chosen] * scales[chosen, None].astype(np.float32)
        powers = np.square(np.abs(softened))
        terms = (likelihood(powers) * (np.exp(log_weights[chosen]) * counts_for)[:, None]).ravel()
        points, counts_for = draw_terms(terms, _POINTS)
        weights = terms[points] * counts_for
        rows, times = np.divmod(points, 2 * REACH + 1)
        drawn = DrawnTerms(
            templates=templates[chosen],
            peak_times=powers.argmax(axis=1) - REACH,
            points=Points(
                rows=rows[None],
                times=times[None] - REACH,
                snrs=softened[rows, times][None],
                weights=weights[None] / weights.sum(),
            ),
        )
        return math.log(sums.sum() / SERIES_RATE_HZ), drawn

    def _untested_scales(
        self, trigger: np.void, templates: Array, log_weights: Array, peaks: Array
    ) -> Array:
        """Return each template's factor that keeps another peak's skirt out of a cluster's S.

        The glitch tests are those of the cluster's trigger. A peak with higher odds would have led
        the cluster, had it been part of it.
        """
        own_weight = self._log_weights(trigger["template_id"], trigger["sigmasq"])
        as_likely = np.sqrt(np.maximum(trigger["snr"] ** 2 + 2 * (own_weight - log_weights), 0))
        return untested_scale(peaks, np.maximum(as_likely, self._prior.thresholds[templates]))


def untested_scale(peak: Array, tested: Array) -> Array:
    """Return the factor on an SNR series whose `peak` is above the SNR that has been `tested`.

    A signal that is loud enough makes a trigger, which is tested for being a glitch. So a louder
    peak is likely the side lobe of something else, and is scaled down by the cube of its excess.
    Any power above 1 would make it count the less, the louder it is.
    """
    explained = tested + UNTESTED_MARGIN
    ratio = explained / np.maximum(peak, explained)
    return np.asarray(ratio * ratio * ratio)
