"""What one detector says of a peak: which templates and times fit, and whether it is a glitch.

Against Gaussian noise, a signal has the likelihood ratio S of signal_sum.py. The noise is Gaussian
or holds a glitch. So it has the ratio 1 + G, with the G of glitches.py.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stream_rp.coherent.likelihood import peak_likelihood, softening
from stream_rp.core.arrays import Array
from stream_rp.core.time import (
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
from stream_rp.events.signal_sum import DrawnTerms, SignalSum, Summed
from stream_rp.search.bursts import RINGS_S, fit_burst, has_burst_before, snr_spectrum
from stream_rp.search.harmonic_fit import Fit
from stream_rp.search.snr_source import SnrSource
from stream_rp.search.triggers import leaders

_LOUDEST_KEPT = 16
"""The triggers of a cluster among which a candidate's template is sought. It is a choice."""

_SLIGHT = -3.0
"""A G below exp(-3) takes under 0.05 off a ranking. Tests that could add no more are not made."""
_SUSPECT = 1.0
"""The ln(1 + G) from which a sum of harmonics has failed the tests. It is a choice."""
_SIGNAL_LIKE = 2.0
"""Gaussian noise gives this ln S about once a minute. Above it, a cluster may be a look-alike."""
_GATE_RINGS_S = 0.5
"""The whitening filter rings for so long before a glitch that is loud enough to be gated."""
_REMAINS_HZ = 1.0
"""The rate of glitches where one has been subtracted. Its remains are there for certain, and last
for a part of a second."""
_NOT_FOLLOWED_UP = 14.0
"""A trigger whose chi-squared gives G / S this many e-folds ranks at 3 - 14 by itself. Other
detectors add about 20 before they trigger themselves, so none could make it significant."""
_SURE_BURST_SNR = 7.0
"""Gaussian noise gives a burst this loud about 1000 exp(-7^2 / 2) times a second: once a year."""
_SURE_BURST_EXCESS = 1.08
"""A burst is surely no signal if it has this many times the template's SNR. It is a choice, well
above the 1.03 that the bank's minimal match leaves."""


@dataclass(frozen=True)
class TriggerCluster:
    """One detector's triggers within 0.1 s."""

    detector: str
    trigger: np.void
    """The one that is likeliest to be a signal's, or else that of a sum of harmonics."""
    has_harmonics: bool
    """Whether it is of such a sum."""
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
        """The highest SNR that has been found in the cluster."""
        return max(float(self.loudest["snr"][0]), self.snr)

    @property
    def log_odds(self) -> float:
        """ln of S / (1 + G), plus the detector's `Expectation.offset`."""
        return self.log_signal - self.log_noise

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
        odds = snr**2 / 2 + self._prior.log_weights(templates, triggers["sigmasq"], self._volume)
        leading = np.where(snr >= self._prior.thresholds[templates], odds, -np.inf)
        for row in leaders(triggers["time_ns"], leading, SAME_SIGNAL_NS):
            same = np.abs(triggers["time_ns"] - triggers["time_ns"][row]) < SAME_SIGNAL_NS
            rows = np.flatnonzero(same & (leading > -np.inf))
            loudest = triggers[rows[np.argsort(-snr[rows])[:_LOUDEST_KEPT]]]
            yield self._cluster(triggers[row].copy(), loudest)

    def _cluster(self, trigger: np.void, loudest: Array) -> TriggerCluster:
        """Return a cluster with its S and G.

        A glitch elsewhere may ring a signal's further harmonics. So if a sum of harmonics fails the
        tests, the trigger's own template has its turn. It is no less likely to be a look-alike.
        """
        is_remains = self._may_be_remains(trigger)
        if self._log_misfit(self._first_tests(Fit(trigger), is_remains)) > _NOT_FOLLOWED_UP:
            alone = Summed(self._own_term(trigger), None, Fit(trigger))
            return self._tested(alone, loudest, is_remains, has_harmonics=False)
        terms = SignalSum(self._source, self._prior, self._volume, trigger, loudest)
        whole = terms.whole()
        has_harmonics = whole.fit.amplitudes is not None
        cluster = self._tested(whole, loudest, is_remains, has_harmonics)
        if has_harmonics and cluster.log_noise > _SUSPECT:
            plain = self._tested(terms.plain(), loudest, is_remains, has_harmonics)
            return max(cluster, plain, key=lambda own: own.log_odds)
        return cluster

    def _first_tests(self, fit: Fit, is_remains: bool) -> Array:
        """Return a row of tests that has only the chi-squared."""
        tests = np.zeros(1, glitches.TESTS)
        tests["time_ns"], tests["snr"] = fit.trigger["time_ns"], fit.trigger["snr"]
        tests["glitch_rate_hz"] = _REMAINS_HZ if is_remains else self._glitch_rate_hz
        tests["misfit_gains"] = glitches.misfit_gains(fit.trigger)
        tests["explained"] = -np.inf
        return tests

    def _tested(
        self, summed: Summed, loudest: Array, is_remains: bool, has_harmonics: bool
    ) -> TriggerCluster:
        """Return the cluster that has this ln S, with the G that a waveform's tests give."""
        log_signal, drawn, fit = summed
        trigger = fit.trigger
        snr = float(trigger["snr"])
        tests = self._first_tests(fit, is_remains)
        tests["log_signal"], tests["has_harmonics"] = log_signal, has_harmonics

        sure_snr = max(_SURE_BURST_SNR, _SURE_BURST_EXCESS * snr)
        if burst := fit_burst(self._source, trigger):
            tests["burst_snr"], tests["burst_kind"] = burst.snr, burst.kind
            tests["is_burst"] = burst.snr >= sure_snr
            if drawn is not None:
                gains, explained = glitches.compare_burst(burst, fit, self._source)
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
            has_harmonics=fit.amplitudes is not None,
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

    def _own_term(self, trigger: np.void) -> float:
        """Return ln S, from the trigger's own template alone."""
        snr, scale = float(trigger["snr"]), float(softening(trigger["snr"]))
        bandwidth_hz = self._source.factors.bandwidth_hz(int(trigger["template_id"]))
        weight = self._prior.log_weights(trigger["template_id"], trigger["sigmasq"], self._volume)
        softened = weight + np.log(peak_likelihood(snr * scale, bandwidth_hz))
        return float(softened + snr**2 * (1 - scale**2) / 2)
