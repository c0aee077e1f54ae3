"""One detector's likelihood ratio of a signal against Gaussian noise, and a fair draw of its terms.

    S = sum over templates k and times t of (w_k sigma_k^3 / V) g(|z_k(t)|) F_k(t) dt,

with the weights of prior.py, and the g and F of coherent/extrinsic.py. F is 1 for a template that
has no further harmonics, and in noise it is 1 on average. So it may be left out for any template,
by a rule that does not look at those harmonics.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stream_rp.coherent.gain import Points
from stream_rp.coherent.harmonics import lone_likelihood, loudness, rough_log_likelihood, shrinkage
from stream_rp.coherent.likelihood import SHARPEST_SNR, likelihood, softening
from stream_rp.coherent.peaks import peak_heights
from stream_rp.core.arrays import Array
from stream_rp.core.time import SERIES_RATE_HZ, SERIES_STEP, Segment, to_sample
from stream_rp.events.prior import TemplatePrior
from stream_rp.events.terms import draw_terms, template_sums
from stream_rp.search.harmonic_fit import Fit, fit_harmonics
from stream_rp.search.snr_source import SnrSource

REACH = 32
"""Templates that fit one signal peak within this many samples of each other, or 31 ms."""
UNTESTED_MARGIN = 0.5
"""A peak may exceed the threshold by this much without a trigger, as the screen and the clustering
can lose such a one. It is a choice."""

# These are choices, which trade the precision of S and of the follow-up for time.
_GROUPS, _GROUPS_IF_LOUD = 3, 8
"""S is summed over the templates of so many groups. The more are for a peak that is softened."""
_TEMPLATES, _TEMPLATES_WITH_HARMONICS = 16, 24
_POINTS_EACH = 4
"""The other detectors are read for so many of those templates, and so many terms of S for each."""
_FAVOUR = 4.0
"""Terms with harmonics are drawn as if so much larger: other detectors can add more to them."""
_WITH_HARMONICS, _WITH_HARMONICS_IF_LOUD = 96, 1024
"""So many templates get their F: those whose first harmonic fits best."""
_LEAST_GROUP_SHARE = 0.01
"""A group's harmonics are not filtered if the templates that have them hold less of S without."""
_LEAST_POWER = 1.0
"""The other detectors' harmonics are left out if the first one expects less SNR^2 of them."""
_CLEARLY = 1.0
"""A sum of harmonics is tested in place of the trigger if its ln(odds) is so much higher."""


@dataclass(frozen=True)
class DrawnTerms:
    """Templates and times, drawn by their terms in S. Times count from the tested trigger's."""

    templates: Array
    """(k,) ids, with those of one group together."""
    priors: Array
    """(k, h, inclinations) those of their harmonics, as `coherent_sum` takes them."""
    peak_times: Array
    """(k,) where each of them is loudest, in samples of the SNR series."""
    points: Points
    """(1, m) terms of S. Their rows are places in `templates`."""

    @property
    def has_harmonics(self) -> bool:
        """Whether further harmonics are to be summed too."""
        return bool(self.priors.shape[1] > 1)


class Summed(NamedTuple):
    """ln S, a draw of its terms, and the waveform that the glitch tests are to be made for."""

    log_signal: float
    drawn: DrawnTerms | None
    fit: Fit


class _Further(NamedTuple):
    """The n templates that get their F, as places among all."""

    rows: Array
    series: Array
    """(n, HARMONICS, times)"""
    priors: Array
    peak_times: Array
    """(n,) where all harmonics together are loudest."""

    def at_peaks(self) -> Array:
        return np.asarray(self.series[np.arange(len(self.rows)), :, self.peak_times])


class SignalSum:
    """The templates and times around a `trigger`. `loudest` are the others of its cluster."""

    def __init__(
        self,
        source: SnrSource,
        prior: TemplatePrior,
        volume: float,
        trigger: np.void,
        loudest: Array,
    ) -> None:
        self._source = source
        self._trigger = trigger
        self._is_loud = bool(trigger["snr"] > SHARPEST_SNR)
        factors = source.factors
        template = int(trigger["template_id"])
        triggered = factors.templates.group[[template, *loudest["template_id"]]].tolist()
        count = _GROUPS
        if self._is_loud and any(factors.groups[n].harmonics for n in triggered):
            count = _GROUPS_IF_LOUD
        numbers = list(dict.fromkeys([*triggered, *prior.groups_near(template, count)]))[:count]
        self._templates = np.concatenate([factors.groups[n].plan.template_ids for n in numbers])
        self._log_weights = prior.log_weights(
            self._templates, source.sigmasq(self._templates), volume
        )

        centre = to_sample(trigger["time_ns"]) // SERIES_STEP
        self._window = Segment(centre - REACH, centre + REACH + 1)
        self._snr = source.series_of_groups(numbers, self._window, SERIES_RATE_HZ)
        self._heights = peak_heights(self._snr)
        # The glitch tests are those of the trigger. A peak with higher odds would have led the
        # cluster, had it been part of it. So it is another peak's skirt, and is kept out.
        own_weight = prior.log_weights(trigger["template_id"], trigger["sigmasq"], volume)
        self._log_odds = float(trigger["snr"] ** 2 / 2 + own_weight)
        as_likely = np.sqrt(2 * np.maximum(self._log_odds - self._log_weights, 0))
        self._untested = untested_scale(
            self._heights, np.maximum(as_likely, prior.thresholds[self._templates])
        )
        self._scale = float(softening(trigger["snr"]))
        self._sums = self._template_sums(self._scale)

    def plain(self) -> Summed:
        """Return the sum without further harmonics."""
        restored = float(self._trigger["snr"]) ** 2 * (1 - self._scale**2) / 2
        drawn = self._draw(self._sums, self._scale, None, 0)
        return Summed(_log_integral(self._sums) + restored, drawn, Fit(self._trigger))

    def whole(self) -> Summed:
        """Return the sum with the further harmonics that the templates have."""
        further = self._further()
        if further is None:
            return self.plain()
        at_peaks = further.at_peaks()
        exact = rough_log_likelihood(at_peaks, further.priors)
        best = int(np.argmax(exact + self._log_weights[further.rows]))
        fit, scale, sums = Fit(self._trigger), self._scale, self._sums.copy()
        restored = float(self._trigger["snr"]) ** 2 * (1 - scale**2) / 2
        if exact[best] + self._log_weights[further.rows[best]] > self._log_odds + _CLEARLY:
            sample = (self._window.start + int(further.peak_times[best])) * SERIES_STEP
            priors = further.priors[best, None]
            fit = fit_harmonics(
                self._source, int(self._templates[further.rows[best]]), sample, priors
            )
            scale = float(softening(fit.trigger["snr"]))
            sums = self._template_sums(scale)
            restored = exact[best] - rough_log_likelihood(at_peaks[best, None] * scale, priors)[0]

        # F changes slowly with time. So a template's sum over time grows as its highest term does.
        scales = (scale * self._untested[further.rows]).astype(np.float32)
        own = further.series[:, 0] * scales[:, None]
        terms = likelihood(np.square(np.abs(own)))
        highest = lone_likelihood(at_peaks * scales[:, None], further.priors)
        widths = terms.sum(axis=1) / terms.max(axis=1)
        sums[further.rows] = np.exp(self._log_weights[further.rows]) * highest * widths

        expected = further.priors[:, 1:].mean(axis=2).sum(axis=1) * np.abs(own).max(axis=1) ** 2
        matters = expected @ sums[further.rows] >= _LEAST_POWER * sums.sum()
        later = to_sample(fit.trigger["time_ns"]) // SERIES_STEP - self._window.start - REACH
        drawn = self._draw(sums, scale, further if matters else None, later)
        return Summed(_log_integral(sums) + float(restored), drawn, fit)

    def _template_sums(self, scale: float) -> Array:
        return template_sums(self._snr, self._heights, scale * self._untested, self._log_weights)

    def _further(self) -> _Further | None:
        """Filter the further harmonics of the templates that they could make count."""
        factors = self._source.factors
        rows = np.flatnonzero(factors.harmonic_rows[self._templates] >= 0)
        if len(rows) == 0:
            return None
        if not self._is_loud:
            numbers = factors.templates.group[self._templates[rows]]
            by_group = np.bincount(numbers, self._sums[rows])
            rows = rows[by_group[numbers] >= _LEAST_GROUP_SHARE * self._sums.sum()]
            if len(rows) == 0:
                return None
        # Harmonics can make up for a low weight, and so it counts by half.
        promise = (self._heights[rows] * self._untested[rows]) ** 2 + self._log_weights[rows]
        most = _WITH_HARMONICS_IF_LOUD if self._is_loud else _WITH_HARMONICS
        rows = np.sort(rows[np.argsort(-promise, kind="stable")[:most]])

        series = self._source.harmonics(self._templates[rows], self._window, SERIES_RATE_HZ)
        priors = self._source.harmonic_priors(self._templates[rows])
        together = loudness(series, shrinkage(priors, self._heights[rows] ** 2))
        return _Further(rows, series, priors, together.argmax(axis=1))

    def _draw(self, sums: Array, scale: float, further: _Further | None, later: int) -> DrawnTerms:
        """Draw templates by their `sums`, then times. Those count from so much `later`."""
        favour = np.ones(len(sums))
        if further is not None:
            favour[further.rows] = _FAVOUR
        count = _TEMPLATES if further is None else _TEMPLATES_WITH_HARMONICS
        chosen, counts_for = draw_terms(sums * favour, count)
        series = self._snr[chosen, None]
        priors = np.zeros((len(chosen), 1, 1), np.float32)
        if further is not None:
            places = np.searchsorted(further.rows, chosen).clip(max=len(further.rows) - 1)
            has_them = (further.rows[places] == chosen)[:, None, None]
            series = further.series[places] * has_them
            series[:, 0] = self._snr[chosen]
            priors = further.priors[places] * has_them
        series = series * (scale * self._untested[chosen, None, None]).astype(np.float32)

        heights = np.abs(series[:, 0])
        if further is not None:
            heights = loudness(series, shrinkage(priors, heights.max(axis=1) ** 2))
        rough = likelihood(heights**2)
        # The centre of a follow-up moves to the tested peak, and it reads no further than before.
        rough[:, np.abs(np.arange(-REACH, REACH + 1) - later) > REACH] = 0
        terms = rough * (sums[chosen] * counts_for / rough.sum(axis=1))[:, None]
        points, counts_for = draw_terms(
            (terms * favour[chosen, None]).ravel(), _POINTS_EACH * count
        )
        rows, times = np.divmod(points, 2 * REACH + 1)
        snrs = series[rows, :, times]
        likelihoods = rough[rows, times] if further is None else lone_likelihood(snrs, priors[rows])
        peak_times = rough.argmax(axis=1)
        weights = terms[rows, times] * counts_for
        return DrawnTerms(
            templates=self._templates[chosen],
            priors=priors,
            peak_times=peak_times - REACH - later,
            points=Points(
                rows=rows[None],
                times=times[None] - REACH - later,
                snrs=snrs[None],
                likelihoods=likelihoods[None],
                weights=weights[None] / weights.sum(),
            ),
        )


def _log_integral(sums: Array) -> float:
    return math.log(sums.sum() / SERIES_RATE_HZ)


def untested_scale(peak: Array, tested: Array) -> Array:
    """Return the factor on an SNR series whose `peak` is above the SNR that has been `tested`.

    A signal that is loud enough makes a trigger, which is tested for being a glitch. So a louder
    peak is likely the side lobe of something else, and is scaled down by the cube of its excess.
    Any power above 1 would make it count the less, the louder it is.
    """
    explained = tested + UNTESTED_MARGIN
    ratio = explained / np.maximum(peak, explained)
    return np.asarray(ratio * ratio * ratio)
