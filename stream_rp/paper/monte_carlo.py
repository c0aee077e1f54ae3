"""The Monte Carlo study: the SNR that a factorized bank loses on signals in noise."""

import numpy as np
from scipy import fft, linalg

from stream_rp.bank.checking import template_matrix
from stream_rp.bank.table import Bank
from stream_rp.core.arrays import Array
from stream_rp.paper.study import F_LOWER_HZ, Row, Study, tail_losses, verdict
from stream_rp.projection.qb import QB, randomized_qb
from stream_rp.settings import Region

_SNR, _PAPER_LOSS = 8.0, 2e-4
_LENGTH_S = 8


def run(study: Study) -> list[Row]:
    """Compare each template's direct peak with its reconstruction, and average over the bank."""
    count, rank, lightest = (20, 25, 9.0) if study.quick else (500, 100, 5.0)
    bank, rng = study.bank("small", Region(lightest, 15, 3, 0, 0)), np.random.default_rng(0)
    bank = bank.take(slice(80)) if study.quick else bank
    masses = dict(zip(("mass1", "mass2"), rng.uniform(lightest, 15, (2, count)), strict=True))
    frequencies_hz = np.arange(F_LOWER_HZ, 1000, 1 / _LENGTH_S)
    matrix, signals = (
        template_matrix(
            own.with_approximant("TaylorT4"), study.psd, frequencies_hz, study.mapper
        ).whole()
        for own in (bank, Bank.from_columns(masses).starting_from(F_LOWER_HZ))
    )
    rank = min(rank, len(bank) // 2)
    qb = randomized_qb(matrix, rank=rank)
    single_pass = randomized_qb(matrix, rank=rank, oversampling=0, power_iterations=0)
    noises = (
        rng.standard_normal(2 * matrix.shape[1], np.float32).view(np.complex64) for _ in signals
    )
    losses = np.array(
        [_mean_loss(matrix, qb, _SNR * h + n) for h, n in zip(signals, noises, strict=True)]
    )
    figure, axes = study.figure()
    axes.hist(losses, 30, color="0.75")
    for value, style, label in (
        (losses.mean(), "r-", "measured mean"),
        (qb.loss, "k:", "predicted"),
        (_PAPER_LOSS, "b--", "paper"),
    ):
        axes.axvline(value, color=style[0], linestyle=style[1:], label=label)
    axes.set(xlabel="SNR loss, averaged over the bank", ylabel="injections")
    axes.legend()
    figure.savefig(study.out / "monte-carlo.png")
    measured, best = losses.mean(), tail_losses(linalg.svdvals(matrix))[rank]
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


def _mean_loss(matrix: Array, qb: QB, data: Array) -> float:
    size = fft.next_fast_len(matrix.shape[1])
    direct, surrogates = (np.asarray(fft.fft(rows * data.conj(), size)) for rows in (matrix, qb.b))
    magnitudes = np.abs(direct)
    peaks = magnitudes.argmax(axis=1)
    rebuilt = np.sum(qb.q * surrogates[:, peaks].T, axis=1)
    return float(np.mean(1 - np.abs(rebuilt) / magnitudes[np.arange(len(peaks)), peaks]))
