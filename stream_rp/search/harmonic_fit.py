"""The sum of a template's harmonics that fits one detector's strain, and how well it does."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from stream_rp.coherent.harmonics import shrinkage
from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ, Segment, to_ns, to_samples
from stream_rp.search.chisq import chisq_of_spectrum
from stream_rp.search.snr_source import SnrSource
from stream_rp.search.triggers import TRIGGER

_BANDS = 24
"""Of the chi-squared. With the fit's own freedom taken off, they leave about a trigger's 29."""
_REACH = 2
"""The peak is sought within so many samples of strain, which is one of the SNR series."""


class Fit(NamedTuple):
    """A waveform at one time."""

    trigger: np.void
    """Its template, time, SNR and power chi-squared."""
    amplitudes: Array | None = None
    """(HARMONICS,) those of a unit-norm sum of the orthonormal harmonics, if it is one."""
    freedom: float = 1.0
    """How many complex amplitudes were fitted. Each counts as far as its prior lets it."""


def fit_harmonics(source: SnrSource, template: int, sample: int, priors: Array) -> Fit:
    """Return the likeliest sum of a template's harmonics, at its peak near a sample.

    Each harmonic counts as far as its (1, HARMONICS, k) `priors` let it be signal and not noise.
    """
    around = Segment(sample - _REACH, sample + _REACH + 1)
    snrs = source.harmonics(np.array([template]), around)[0]
    powers = np.square(np.abs(snrs))
    shares = shrinkage(priors, powers[0].max())[0]
    peak = int(np.argmax(shares @ powers))
    amplitudes = shares * snrs[:, peak]
    amplitudes /= np.linalg.norm(amplitudes)

    trigger = np.zeros(1, TRIGGER)[0]
    trigger["time_ns"], trigger["template_id"] = to_ns(around.start + peak), template
    trigger["snr"] = np.vdot(amplitudes, snrs[:, peak]).real
    trigger["sigmasq"] = source.sigmasq(template)
    chisq, bands = _power_chisq(source, Fit(trigger, amplitudes), around.start + peak)
    # Each fitted amplitude takes two degrees of freedom, and the time takes one.
    trigger["chisq_dof"] = max(2 * bands - round(2 * shares.sum()) - 1, 1)
    trigger["chisq"] = chisq / trigger["chisq_dof"]
    return Fit(trigger, amplitudes, float(shares.sum()))


def _power_chisq(source: SnrSource, fit: Fit, sample: int) -> tuple[float, int]:
    """Return the test of chisq.py for a sum of harmonics, in bands of equal shares of its power.

    What lies in a gap or a gate has met no strain, and is left out of the waveform too.
    """
    factors = source.factors
    number = int(factors.templates.group[fit.trigger["template_id"]])
    group = factors.groups[number]
    windows = max(own.windows for own in (group, *group.harmonics))
    end = sample + to_samples(group.post_merger_s)
    whole = Segment(end - fft.next_fast_len((windows + 1) * factors.settings.hop_s * RATE_HZ), end)
    strain = source.strain(whole)
    strain[: max(source.filled_from - whole.start, 0)] = 0
    waveform = fft.rfft(
        source.whitened_template(fit.trigger, whole, fit.amplitudes) * (strain != 0)
    )
    return chisq_of_spectrum(waveform, strain, float(source.variance(number)), _BANDS)
