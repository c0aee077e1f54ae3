"""Figure 2: singular values from LAPACK and from the randomized factorization."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import linalg

from stream_rp.bank.checking import template_matrix
from stream_rp.paper.study import F_LOWER_HZ, Row, Study, tail_losses, verdict
from stream_rp.projection.blocks import RowBlocks
from stream_rp.projection.qb import factorization_flops, randomized_qb

T = TypeVar("T")
_AGREEMENT = 0.1


def wide_matrix(study: Study) -> RowBlocks:
    """Return the wide bank's matrix: in full, 24 s of template at 1024 Hz, as spectra."""
    frequencies_hz = np.arange(F_LOWER_HZ, 512, 1 / (6 if study.quick else 24))
    return template_matrix(study.wide_bank(), study.psd, frequencies_hz, study.mapper)


def run(study: Study) -> list[Row]:
    """LAPACK needs the whole matrix, and gives only the values. Ours makes rows as it goes."""
    blocks = wide_matrix(study)
    matrix, making_s, _ = _measured(blocks.whole)
    exact, exact_s, exact_bytes = _measured(partial(linalg.svdvals, matrix, check_finite=False))
    figure, axes = study.figure()
    axes.semilogy(
        2 * np.arange(len(exact)), exact / exact[0], "k", lw=3, alpha=0.3, label="exact SVD"
    )
    rows = []
    ranks = [min(rank, len(exact) // 2) for rank in ((20, 50) if study.quick else (100, 300))]
    for rank in ranks:
        for passes, style, label in (
            (0, "--", "single pass, as in the paper"),
            (1, "-", "one power iteration"),
        ):
            qb = randomized_qb(matrix, rank=rank, power_iterations=passes, oversampling=10 * passes)
            values = qb.svd()[1]
            axes.semilogy(
                2 * np.arange(rank),
                values / exact[0],
                style,
                lw=1,
                label=f"l = {2 * rank}, {label}",
            )
            error, excess = np.median(1 - values / exact[:rank]), qb.loss / tail_losses(exact)[rank]
            ours = f"median error {error:.1%}; loss {excess:.2f} times the exact SVD's"
            rows.append(
                Row(
                    f"top {2 * rank} singular values, {label}",
                    "agree very well",
                    ours,
                    verdict(error < _AGREEMENT and excess < 1.5),
                )
            )
    axes.set(
        xlabel="index, counted for real rows",
        ylabel="singular value / largest",
        xlim=(0, 3 * ranks[1]),
        ylim=(1e-5, 1.5),
    )
    axes.legend(fontsize="small")
    figure.savefig(study.out / "singular-values.png")
    held_bytes = matrix.nbytes
    del matrix
    _, ours_s, ours_bytes = _measured(lambda: randomized_qb(blocks, rank=ranks[0]).svd())
    shape = f"{blocks.shape[0]} x {blocks.shape[1]} complex"
    counted = blocks.shape[0] ** 2 * blocks.shape[1] / factorization_flops(ranks[0], *blocks.shape)
    times = f"exact {making_s + exact_s:.1f} s, randomized {ours_s:.1f} s, with waveforms"
    times += f"; the counted ratio is {counted:.0f}"
    memory = (
        f"exact {(held_bytes + exact_bytes) / 1e6:.0f} MB, randomized {ours_bytes / 1e6:.0f} MB"
    )
    return [
        *rows,
        Row(
            f"time for {shape}, l = {2 * ranks[0]}",
            "less than the SVD's",
            times,
            verdict(ours_s < making_s + exact_s),
        ),
        Row(
            "peak memory of this process for it",
            "less than the SVD's",
            memory,
            verdict(ours_bytes < held_bytes + exact_bytes),
        ),
    ]


def _measured(work: Callable[[], T]) -> tuple[T, float, int]:
    """Return the result, the time taken, and the peak of the memory allocated meanwhile."""
    tracemalloc.start()
    try:
        began = time.perf_counter()
        return work(), time.perf_counter() - began, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
