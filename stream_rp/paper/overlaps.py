"""The overlap series in k dimensions: without noise as in the paper, and then in noise."""

import numpy as np
from scipy import fft

from stream_rp.bank.checking import template_matrix
from stream_rp.bank.table import Bank
from stream_rp.core.arrays import Array
from stream_rp.paper.study import F_LOWER_HZ, Row, Study, verdict
from stream_rp.projection.sketches import GaussianSketch, StructuredSketch, correlate

_TRIALS, _SHOWN_SNR = 32, 12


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
    rate_hz, six = 512 if study.quick else 2048, np.array([6.0])
    bank = Bank.from_columns({"mass1": six, "mass2": six}).with_approximant("TaylorT4")
    template = np.sqrt(2) * time_series(study, bank.starting_from(F_LOWER_HZ), 8, rate_hz)[0]
    n, peak = len(template), 4 * rate_hz
    signal = np.roll(template.real, peak)
    noise = np.random.default_rng(1).standard_normal((_TRIALS, n))
    figure, axes = study.figure(2)
    times_s, direct, rows = np.arange(n) / rate_hz, np.abs(correlate(template, signal)), []
    axes[0].plot(times_s, direct, "k", lw=3, alpha=0.3, label="direct")
    axes[1].plot(
        times_s, np.abs(correlate(template, _SHOWN_SNR * signal + noise[0])), "k", lw=3, alpha=0.3
    )
    for share in (2, 8):
        for kind, formula in (
            (GaussianSketch, "1/sqrt(1 + Ns/k)"),
            (StructuredSketch, "sqrt(k/Ns)"),
        ):
            sketch, label = kind(n, n // share), f"k = Ns/{share}, {kind.__name__[:-6].lower()}"
            clean = np.abs(correlate(template, signal, sketch))
            noisy = correlate(template, noise, sketch)
            sigma = np.sqrt(np.mean(np.abs(noisy) ** 2) / 2)
            kept, worst = clean[peak] / sigma, np.abs(clean - direct).max()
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
                axes[0].plot(times_s, clean, lw=1, label=label)
                seen = correlate(template, _SHOWN_SNR * signal + noise[0], sketch)
                axes[1].plot(times_s, np.abs(seen) / sigma, lw=1)
    axes[0].set(title="Without noise", ylabel="overlap")
    axes[1].set(title=f"SNR {_SHOWN_SNR} in noise", ylabel="SNR")
    for own in axes:
        own.set(xlabel="time shift (s)", xlim=(3.9, 4.1))
    axes[0].legend()
    figure.savefig(study.out / "overlaps.png")
    return rows
