"""The glitch hypothesis: how much better a glitch explains a trigger than a signal does.

There are three kinds of glitch. A *burst* has one of the shapes of bursts.py. A *misfit* is
anything else that rings a template, and shows in the power chi-squared. A *look-alike* passes both
tests.

Neither a glitch nor a signal is exactly its model. A share e of its SNR^2 lies outside, which
raises the variance of the n degrees of freedom that a test looks at to 1 + e SNR^2 / n. Each
hypothesis is a mixture over e, so loud signals and loud glitches are both allowed theirs.

What the tests measure is a row of `TESTS`, which holds no fitted number. A `GlitchModel` weighs it.
"""

from typing import NamedTuple

import numpy as np

from stream_rp.coherent.likelihood import softening
from stream_rp.core.arrays import Array
from stream_rp.events.glitch_model import BURST_SHARES, MISFIT_SHARES, GlitchModel
from stream_rp.search.bursts import RINGS_S, Burst, snr_spectrum
from stream_rp.search.harmonic_fit import Fit
from stream_rp.search.snr_source import SnrSource

TESTS = np.dtype(
    [
        ("time_ns", "<i8"),
        ("snr", "<f4"),
        ("log_signal", "<f4"),  # ln S
        ("signal_rate_hz", "<f4"),  # of signals above SNR 6, as the population expects them
        ("glitch_rate_hz", "<f4"),  # of glitches above SNR 6
        ("has_harmonics", "?"),  # whether a sum of harmonics fits clearly better than a template
        ("is_rung", "?"),  # whether a louder glitch is near
        ("misfit_gains", "<f4", len(MISFIT_SHARES)),  # ln of each misfit's likelihood, over S
        ("burst_snr", "<f4"),  # 0 if there is none
        ("burst_kind", "<i1"),
        ("is_burst", "?"),  # whether it is one beyond doubt
        ("burst_gains", "<f4", len(BURST_SHARES)),  # ln of each burst's likelihood, over S
        ("explained", "<f4"),  # ln of the most that the burst can stand for, over S
    ]
)
"""What one detector's tests say of a trigger cluster."""


class Residual(NamedTuple):
    """The power that a model leaves."""

    power: float
    """In Gaussian noise and with no mismatch, it is a chi-squared."""
    dof: float
    snr: float
    """The SNR of the model."""

    def log_gains(self, shares: tuple[float, ...]) -> Array:
        """Return ln of its density with each mismatch e, over that without any.

        For the power x in n degrees of freedom, and the variance v = 1 + e SNR^2 / n,

            gain = v^(-n / 2) exp(x (1 - 1 / v) / 2).
        """
        variance = 1 + np.array(shares) * (self.snr**2 / self.dof)
        return np.asarray(self.power / 2 * (1 - 1 / variance) - self.dof / 2 * np.log(variance))


class Mismatch(NamedTuple):
    """The shares e of a signal's SNR^2 that may lie outside its template, and their chances."""

    shares: tuple[float, ...]
    weights: tuple[float, ...]

    def log_gain(self, residual: Residual) -> float:
        """Return ln of a residual's density with this mismatch, over that without any."""
        return float(np.logaddexp.reduce(residual.log_gains(self.shares) + np.log(self.weights)))


SIGNAL_IN_BANDS = Mismatch((0.005, 0.02, 0.06, 0.15, 0.4), (0.35, 0.35, 0.2, 0.09, 0.01))
"""A signal's mismatch in the power chi-squared. Shares and weights are choices.

A template with the match m leaves e = 1 / m^2 - 1. So nine signals in ten are taken to have a match
of 0.97 or more. The rest reach down to 0.85, for precession and higher modes.
"""
SIGNAL_ALONG_BURST = Mismatch((0.002, 0.01, 0.04, 0.12), (0.5, 0.3, 0.15, 0.05))
"""The part of a signal's mismatch that lies in the one direction in which the burst differs.

Shares and weights are choices. Since it is a part, the shares lie below those of `SIGNAL_IN_BANDS`.
"""

_HIGHEST_OVERLAP = 0.995
"""A choice, which keeps 1 / (1 - |o|^2) from magnifying the errors of the two fits beyond 100."""
_LEAK_MARGIN = 2
"""A glitch may add this many times as much to a template's SNR as its fitted burst does.

It is a choice. At 1 nothing is allowed for the part of the glitch that the burst does not fit. The
higher it is, the more a glitch takes from a signal beside it.
"""
_LOOK_ALIKE_POWER = 6
"""Above SNR 8, look-alikes thin out faster than signals by this power of the SNR. It is a choice.
Any power above 0 makes a louder signal rank higher."""
_SIGNALS_WITH_HARMONICS = 0.03
"""About this share of the default population's triggers are tested as a sum of harmonics."""
_EQUAL_DENSITY_SNR = 108**0.5
"""Glitches have the density 6 / A^2 in SNR, and signals 3 * 6^3 / A^4. Here the two are equal."""


def misfit_gains(trigger: np.void) -> Array:
    """Return ln of how much likelier each misfit makes a trigger's chi-squared than a signal."""
    residual = _in_bands(trigger)
    return residual.log_gains(MISFIT_SHARES) - SIGNAL_IN_BANDS.log_gain(residual)


def _in_bands(trigger: np.void) -> Residual:
    dof = float(trigger["chisq_dof"])
    return Residual(float(trigger["chisq"]) * dof, dof, float(trigger["snr"]))


def _unseen_mismatch(trigger: np.void) -> Array:
    """Return ln of how much less likely each mismatch of a burst is, given the chi-squared.

    A glitch that departs from its burst towards a template departs as much in other directions,
    which the chi-squared sees. A high one costs nothing, since the burst itself may be the cause.
    """
    gains = _in_bands(trigger).log_gains((0, *BURST_SHARES))
    return np.asarray(gains - np.maximum.accumulate(gains))[1:]


def compare_burst(burst: Burst, fit: Fit, source: SnrSource) -> tuple[Array, float]:
    """Return ln of a burst's likelihood with each mismatch, and the most that it can explain.

    Template and burst span a plane, in which the data have the power E. With their overlap o, the
    power that the template leaves is w = |z_burst - o z|^2 / (1 - |o|^2), and E = |z|^2 + w. The
    burst leaves E - |z_burst|^2. Each is one complex amplitude, and so has 2 degrees of freedom.

    Each hypothesis has to put what it leaves down to its mismatch. The signal's allowance is taken
    off here, so that its own likelihood can stay that of the template. A glitch's mismatch is as
    short as the glitch. So a template meets only the share |o|^2 of it, as it does of the burst.

    A sum of harmonics was free to turn towards the data in several directions. The burst's mismatch
    has the same variance in each, and so pays for as many degrees of freedom as the signal does.

    A burst may also lie beside a signal. It then adds |o| |z_burst| to the template's SNR, and can
    explain no more than `_LEAK_MARGIN` times that.
    """
    trigger = fit.trigger
    snr = float(trigger["snr"])
    waveform = source.whitened_template(trigger, burst.segment, fit.amplitudes)
    fitted = snr_spectrum(waveform, burst.variance)
    shared = complex(np.vdot(burst.spectrum, fitted))
    overlap = min(abs(shared) / snr, _HIGHEST_OVERLAP)
    template_leaves = abs(burst.amplitude - shared) ** 2 / (1 - overlap**2)
    template_leaves = max(template_leaves, burst.snr**2 - snr**2)
    burst_leaves = snr**2 + template_leaves - burst.snr**2

    exact = burst.snr**2 / 2 + burst.log_trials + 2 * np.log(burst.snr / _EQUAL_DENSITY_SNR)
    met = overlap * burst.snr * np.sqrt(fit.freedom)
    gains = Residual(burst_leaves, 2 * fit.freedom, met).log_gains(BURST_SHARES)
    allowance = SIGNAL_ALONG_BURST.log_gain(Residual(template_leaves, 2, snr))
    unexplained = max(snr - _LEAK_MARGIN * overlap * burst.snr, 0)
    return exact + gains + _unseen_mismatch(trigger) - allowance, (snr**2 - unexplained**2) / 2


def log_misfits(tests: Array, model: GlitchModel) -> Array:
    """Return the (n, e) ln of each misfit's part of G / S.

    A glitch that is there to be seen rings templates, however rare such glitches are.
    """
    by_chance = tests["glitch_rate_hz"][:, None] * _shares(tests, model)[:, 1:]
    by_ringing = tests["is_rung"][:, None] * np.array(model.rung) / RINGS_S
    return np.asarray(np.log(by_chance + by_ringing) + tests["misfit_gains"])


def log_look_alikes(tests: Array, model: GlitchModel) -> Array:
    """Return the (n, 1) ln of a look-alike's part of G / S.

    It may be a glitch of its own, or a part of a louder one that is there to be seen.
    """
    rate_hz = tests["glitch_rate_hz"] + tests["is_rung"] / RINGS_S
    thinned = softening(tests["snr"].astype(float)) ** _LOOK_ALIKE_POWER
    return np.asarray(np.log(rate_hz * _shares(tests, model)[:, 0] * thinned)[:, None])


def _shares(tests: Array, model: GlitchModel) -> Array:
    """Return the (n, 1 + e) look-alikes and misfits of a glitch, over the like share of signals."""
    of_sums = np.array(model.harmonics) / _SIGNALS_WITH_HARMONICS
    return np.where(tests["has_harmonics"][:, None], of_sums, [model.look_alikes, *model.misfits])


def log_bursts(tests: Array, model: GlitchModel) -> Array:
    """Return the (n, e) ln of each burst's part of G / S."""
    rate_hz = tests["glitch_rate_hz"] * np.array(model.bursts)[tests["burst_kind"]]
    parts = np.log(rate_hz[:, None] * model.burst_mismatch) + tests["burst_gains"]
    beyond = np.logaddexp.reduce(parts, axis=1) - tests["explained"]
    return np.asarray(parts - np.maximum(beyond, 0)[:, None])


def log_glitch_odds(tests: Array, model: GlitchModel) -> Array:
    """Return ln(G / S), for each row of `tests`."""
    parts = [kind(tests, model) for kind in (log_misfits, log_look_alikes, log_bursts)]
    return np.asarray(np.logaddexp.reduce(np.hstack(parts), axis=1))
