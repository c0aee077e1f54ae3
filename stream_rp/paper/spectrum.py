"""Figure 2: singular values from LAPACK and from the randomized factorization."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import linalg

from stream_rp.bank.checking import template_matrix
from stream_rp.core.arrays import Array
from stream_rp.paper.study import F_LOWER_HZ, Row, Study, tail_losses, verdict
from stream_rp.projection.blocks import RowBlocks
from stream_rp.projection.qb import factorization_flops, randomized_qb

T = TypeVar("T")
_AGREEMENT = 0.1
"""The median relative error within which singular values are said to agree."""


class _Cost(NamedTuple):
    seconds: float
    peak_bytes: int


def wide_matrix(study: Study) -> RowBlocks:
    """Return the wide bank's matrix: in full, 24 s of template at 1024 Hz, as spectra."""
    frequencies_hz = np.arange(F_LOWER_HZ, 512, 1 / (6 if study.quick else 24))
    return template_matrix(study.wide_bank(), study.psd, frequencies_hz, study.mapper)


def run(study: Study) -> list[Row]:
    """LAPACK needs the whole matrix, and gives only the values. Ours makes rows as it goes."""
    blocks = wide_matrix(study)
    matrix, making = _measured(blocks.whole)
    exact, lapack = _measured(partial(linalg.svdvals, matrix, check_finite=False))
    wanted = (20, 50) if study.quick else (100, 300)
    ranks = [min(rank, len(exact) // 2) for rank in wanted]
    rows = _compare_values(study, matrix, exact, ranks)

    exact_s = making.seconds + lapack.seconds
    exact_bytes = matrix.nbytes + lapack.peak_bytes
    del matrix
    _, ours = _measured(lambda: randomized_qb(blocks, rank=ranks[0]).svd())
    templates, samples = blocks.shape
    counted = templates**2 * samples / factorization_flops(ranks[0], templates, samples)
    return [
        *rows,
        Row(
            f"time for {templates} x {samples} complex, l = {2 * ranks[0]}",
            "less than the SVD's",
            f"exact {exact_s:.1f} s, randomized {ours.seconds:.1f} s, with waveforms; "
            f"the counted ratio is {counted:.0f}",
            verdict(ours.seconds < exact_s),
        ),
        Row(
            "peak memory of this process for it",
            "less than the SVD's",
            f"exact {exact_bytes / 1e6:.0f} MB, randomized {ours.peak_bytes / 1e6:.0f} MB",
            verdict(ours.peak_bytes < exact_bytes),
        ),
    ]


def _compare_values(study: Study, matrix: Array, exact: Array, ranks: list[int]) -> list[Row]:
    """Draw and judge the singular values at each rank, with and without a power iteration."""
    figure, axes = study.figure()
    real_index = 2 * np.arange(len(exact))
    axes.semilogy(real_index, exact / exact[0], "k", lw=3, alpha=0.3, label="exact SVD")
    rows = []
    for rank in ranks:
        single_pass = randomized_qb(matrix, rank=rank, power_iterations=0, oversampling=0)
        for qb, style, method in (
            (single_pass, "--", "single pass, as in the paper"),
            (randomized_qb(matrix, rank=rank, power_iterations=1), "-", "one power iteration"),
        ):
            _, values, _ = qb.svd()
            label = f"l = {2 * rank}, {method}"
            axes.semilogy(real_index[:rank], values / exact[0], style, lw=1, label=label)
            error = np.median(1 - values / exact[:rank])
            excess = qb.loss / tail_losses(exact)[rank]
            rows.append(
                Row(
                    f"top {2 * rank} singular values, {method}",
                    "agree very well",
                    f"median error {error:.1%}; loss {excess:.2f} times the exact SVD's",
                    verdict(error < _AGREEMENT and excess < 1.5),
                )
            )
    axes.set(
        xlabel="index, counted for real rows",
        ylabel="singular value / largest",
        xlim=(0, 3 * ranks[-1]),
        ylim=(1e-5, 1.5),
    )
    axes.legend(fontsize="small")
    figure.savefig(study.out / "singular-values.png")
    return rows


def _measured(work: Callable[[], T]) -> tuple[T, _Cost]:
    """Return the result, with the time taken and the peak of the memory allocated meanwhile."""
    tracemalloc.start()
    try:
        began = time.perf_counter()
        result = work()
        seconds = time.perf_counter() - began
        _, peak_bytes = tracemalloc.get_traced_memory()
        return result, _Cost(seconds, peak_bytes)
    finally:
        tracemalloc.stop()
