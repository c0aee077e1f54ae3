"""The overlap series in k dimensions: without noise as in the paper, and then in noise."""

import numpy as np
from scipy import fft

from stream_rp.bank.checking import template_matrix
from stream_rp.bank.table import Bank
from stream_rp.core.arrays import Array
from stream_rp.paper.study import F_LOWER_HZ, Row, Study, verdict
from stream_rp.projection.sketches import GaussianSketch, StructuredSketch, correlate

_TRIALS = 32
"""The draws of noise from which the variance of a sketched filter is measured."""
_SHOWN_SNR = 12
"""The SNR of the signal in the figure."""
_SKETCHES = (
    ("gaussian", GaussianSketch, "1/sqrt(1 + Ns/k)"),
    ("structured", StructuredSketch, "sqrt(k/Ns)"),
)
"""Each sketch with its name, and the formula for the share of SNR that it keeps."""


def time_series(study: Study, bank: Bank, length_s: int, rate_hz: int) -> Array:
    """Return complex whitened templates of unit norm, which merge 1/16 s before their end."""
    first = round(F_LOWER_HZ * length_s)
    f = np.arange(first, length_s * rate_hz // 2) / length_s
    spectra = template_matrix(bank, study.psd, f, study.mapper).whole()
    spectra *= np.exp(2j * np.pi * f / 16).astype(np.complex64)
    return np.asarray(
        fft.ifft(np.pad(spectra, ((0, 0), (first, 0))), length_s * rate_hz, norm="ortho")
    )


def run(study: Study) -> list[Row]:
    """Correlate the 6 + 6 template, 8 s long, with a copy that is 4 s later."""
    rate_hz = 512 if study.quick else 2048
    six = np.array([6.0])
    bank = Bank.from_columns({"mass1": six, "mass2": six}).with_approximant("TaylorT4")
    # With this factor the real part, which is the signal, has unit norm.
    template = np.sqrt(2) * time_series(study, bank.starting_from(F_LOWER_HZ), 8, rate_hz)[0]
    n = len(template)
    peak = 4 * rate_hz
    signal = np.roll(template.real, peak)
    noise = np.random.default_rng(1).standard_normal((_TRIALS, n))
    data = _SHOWN_SNR * signal + noise[0]
    direct = np.abs(correlate(template, signal))

    figure, (without_noise, with_noise) = study.figure(2)
    times_s = np.arange(n) / rate_hz
    without_noise.plot(times_s, direct, "k", lw=3, alpha=0.3, label="direct")
    with_noise.plot(times_s, np.abs(correlate(template, data)), "k", lw=3, alpha=0.3)
    rows = []
    for reduction in (2, 8):
        for name, kind, formula in _SKETCHES:
            sketch = kind(n, n // reduction)
            label = f"k = Ns/{reduction}, {name}"
            clean = np.abs(correlate(template, signal, sketch))
            worst = np.abs(clean - direct).max()
            sigma = np.sqrt(np.mean(np.abs(correlate(template, noise, sketch)) ** 2) / 2)
            kept = clean[peak] / sigma
            in_noise = f"{kept:.1%} of the SNR is kept; {formula} gives {sketch.snr_kept:.1%}"
            rows += [
                Row(
                    f"overlap without noise, {label}",
                    "agrees with the direct one",
                    f"peak {clean[peak]:.3f}, largest difference {worst:.3f}",
                    verdict(worst < 0.1),
                ),
                Row(
                    f"the same in noise, {label}",
                    "not tried; taken to agree",
                    in_noise,
                    verdict(kept > 0.9),
                ),
            ]
            if kind is GaussianSketch:
                without_noise.plot(times_s, clean, lw=1, label=label)
                with_noise.plot(times_s, np.abs(correlate(template, data, sketch)) / sigma, lw=1)
    without_noise.set(title="Without noise", ylabel="overlap")
    with_noise.set(title=f"SNR {_SHOWN_SNR} in noise", ylabel="SNR")
    for axes in (without_noise, with_noise):
        axes.set(xlabel="time shift (s)", xlim=(3.9, 4.1))
    without_noise.legend()
    figure.savefig(study.out / "overlaps.png")
    return rows
