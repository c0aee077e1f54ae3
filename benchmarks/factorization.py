"""The paper's 2.5-17.5 bank in one piece on one core, beside LAPACK and scikit-learn."""

import time
from pathlib import Path

from common import DATA, DESIGN, report, use_one_core

use_one_core()

import numpy as np
from scipy import linalg
from sklearn.utils.extmath import randomized_svd

from stream_rp import randomized_qb
from stream_rp.io.banks import load_bank
from stream_rp.io.psds import load_psd
from stream_rp.paper.spectrum import wide_matrix
from stream_rp.paper.study import Study, rank_at, tail_losses


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def main():
    banks = {"wide": load_bank(DATA / "banks" / "paper_2.5-17.5.hdf")}
    matrix = wide_matrix(Study(load_psd(DESIGN, 30), Path(), banks=banks)).whole()
    # LAPACK is spared the singular vectors, which would cost it several times more.
    exact, exact_s = timed(lambda: linalg.svdvals(matrix, check_finite=False))
    rank = int(rank_at(exact, 1e-3))
    best = tail_losses(exact)[rank]
    excess = randomized_qb(matrix, rank=rank).loss / best
    qb, ours_s = timed(lambda: randomized_qb(matrix, rank=round(1.04 * rank)))
    assert qb.loss <= best
    rows = [
        ["LAPACK, values alone", rank, f"{best:.2e}", f"{exact_s:.1f}", ""],
        [
            "ours, at no more loss",
            qb.rank,
            f"{qb.loss:.2e}",
            f"{ours_s:.1f}",
            f"{exact_s / ours_s:.1f}",
        ],
    ]
    # scikit-learn takes no complex matrix, so both get the real one with the same spectrum.
    real, rank = np.block([[matrix.real, matrix.imag], [-matrix.imag, matrix.real]]), 2 * rank
    (_, values, _), theirs_s = timed(lambda: randomized_svd(real, rank, n_iter=1, random_state=0))
    qb, ours_s = timed(lambda: randomized_qb(real, rank=rank))
    svd_s = ours_s + timed(qb.svd)[1]
    loss = 1 - np.sum(np.square(values, dtype=float)) / len(real)
    rows += [
        ["scikit-learn, real", rank, f"{loss:.2e}", f"{theirs_s:.1f}", ""],
        ["ours, real", rank, f"{qb.loss:.2e}", f"{ours_s:.1f}", f"{theirs_s / ours_s:.2f}"],
        [
            "ours, real, with svd()",
            rank,
            f"{qb.loss:.2e}",
            f"{svd_s:.1f}",
            f"{theirs_s / svd_s:.2f}",
        ],
    ]
    title = f"{matrix.shape} complex; at equal rank our loss is {excess:.2f} times the exact SVD's"
    report(title, ["method", "rank", "loss", "seconds", "times faster"], rows)


if __name__ == "__main__":
    main()
