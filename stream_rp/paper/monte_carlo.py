"""The Monte Carlo study: the SNR that a factorized bank loses on signals in noise."""

import numpy as np
from scipy import fft, linalg

from stream_rp.bank.checking import template_matrix
from stream_rp.bank.table import Bank
from stream_rp.core.arrays import Array
from stream_rp.paper.study import F_LOWER_HZ, Row, Study, tail_losses, verdict, without_spin
from stream_rp.projection.qb import QB, randomized_qb

_SNR = 8.0
_PAPER_LOSS = 2e-4
"""The paper's injections have that SNR, and lose this share of it on average."""
_LENGTH_S = 8
_HEAVIEST = 15


def run(study: Study) -> list[Row]:
    """Compare each template's direct peak with its reconstruction, and average over the bank."""
    count = 20 if study.quick else 500
    lightest = 9.0 if study.quick else 5.0
    bank = study.bank("small", without_spin(lightest, _HEAVIEST, max_mass_ratio=3))
    if study.quick:
        bank = bank.take(slice(80))
    matrix = _whitened(study, bank)
    rank = min(16 if study.quick else 100, len(bank) // 2)
    qb = randomized_qb(matrix, rank=rank)
    single_pass = randomized_qb(matrix, rank=rank, oversampling=0, power_iterations=0)

    rng = np.random.default_rng(0)
    mass1, mass2 = rng.uniform(lightest, _HEAVIEST, (2, count))
    sources = Bank.from_columns({"mass1": mass1, "mass2": mass2}).starting_from(F_LOWER_HZ)
    losses = np.empty(count)
    for number, signal in enumerate(_whitened(study, sources)):
        noise = rng.standard_normal(2 * len(signal), np.float32).view(np.complex64)
        losses[number] = _mean_loss(matrix, qb, _SNR * signal + noise)
    _plot(study, losses, predicted=qb.loss)

    measured = losses.mean()
    best = tail_losses(linalg.svdvals(matrix))[rank]
    error = losses.std() / np.sqrt(count)
    return [
        Row(
            f"mean loss of {count} injections at SNR 8, l = {2 * rank}, {len(bank)} templates",
            "2e-4",
            f"{measured:.2e} +- {error:.0e}; the exact SVD predicts {best:.2e}",
            verdict(0.5 < measured / _PAPER_LOSS < 1.5),
        ),
        Row(
            "it follows the prediction from the norm of B",
            "yes",
            f"predicted {qb.loss:.2e}",
            verdict(0.5 < measured / qb.loss < 1.5),
        ),
        Row(
            "the paper's single pass reaches it",
            "2e-4",
            f"predicted {single_pass.loss:.2e}",
            verdict(single_pass.loss < 1.5 * _PAPER_LOSS),
        ),
    ]


def _whitened(study: Study, bank: Bank) -> Array:
    """Return the whitened spectra, of unit norm, of a bank's TaylorT4 waveforms."""
    frequencies_hz = np.arange(F_LOWER_HZ, 1000, 1 / _LENGTH_S)
    bank = bank.with_approximant("TaylorT4")
    return template_matrix(bank, study.psd, frequencies_hz, study.mapper).whole()


def _mean_loss(matrix: Array, qb: QB, data: Array) -> float:
    """Return the mean over the templates of 1 - |rebuilt SNR| / |direct SNR| at their peaks."""
    size = fft.next_fast_len(matrix.shape[1])
    direct = np.abs(fft.fft(matrix * data.conj(), size))
    surrogates = fft.fft(qb.b * data.conj(), size)
    rebuilt = np.sum(qb.q * surrogates[:, direct.argmax(axis=1)].T, axis=1)
    return float(np.mean(1 - np.abs(rebuilt) / direct.max(axis=1)))


def _plot(study: Study, losses: Array, predicted: float) -> None:
    figure, axes = study.figure()
    axes.hist(losses, 30, color="0.75")
    axes.axvline(losses.mean(), color="r", linestyle="-", label="measured mean")
    axes.axvline(predicted, color="k", linestyle=":", label="predicted")
    axes.axvline(_PAPER_LOSS, color="b", linestyle="--", label="paper")
    axes.set(xlabel="SNR loss, averaged over the bank", ylabel="injections")
    axes.legend()
    figure.savefig(study.out / "monte-carlo.png")
