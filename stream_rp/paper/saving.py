"""The tenfold saving over SVD alone, for the last 2 s of neutron star-black hole signals."""

import time

import numpy as np
from scipy import linalg

from stream_rp.paper.overlaps import time_series
from stream_rp.paper.study import Row, Study, rank_at, verdict
from stream_rp.projection.qb import online_flops
from stream_rp.settings import Region

_LOSS, _SLICE_S = 1e-3, 2


def run(study: Study) -> list[Row]:
    """Count and time one second of each method. As in the paper, projecting the data is free."""
    rate_hz, chirp_masses = (512, (3.0, 3.1)) if study.quick else (2048, (2.2, 3.4))
    bank = study.bank("mixed", Region(1.2, 15, 12.5, 0, 0), chirp_masses)
    bank, n = bank.take((bank.mass2 < 2) & (bank.mass1 > 5)), _SLICE_S * rate_hz
    starts = range(0, len(bank), study.sub_bank)
    parts = [
        time_series(study, bank.take(slice(s, s + study.sub_bank)), 32, rate_hz)[:, -n:].copy()
        for s in starts
    ]
    split = [(2 * int(rank_at(linalg.svdvals(part), _LOSS)), n, len(part)) for part in parts]
    rank = 2 * int(rank_at(linalg.svdvals(np.vstack(parts)), _LOSS))
    counted, timed = sum(online_flops(*part, rate_hz) for part in split), _timed(split, rate_hz)
    rows = []
    for share in (1, 2, 8):
        whole = rank, n // share, len(bank)
        ratios = counted / online_flops(*whole, rate_hz), timed / _timed([whole], rate_hz)
        kept = (1 + share) ** -0.5
        ours = f"counted {ratios[0]:.1f}, timed {ratios[1]:.1f}"
        method = f"k = Ns/{share}" if share > 1 else "QB alone"
        rows.append(
            Row(
                f"saving over SVD alone, {method}, {len(bank)} templates",
                "about 10" if share > 1 else "3 to 4",
                f"{ours}; keeps {kept:.0%} of the SNR" if share > 1 else ours,
                verdict(min(ratios) >= (7 if share > 1 else 2.5)),
            )
        )
    return rows


def _timed(parts: list[tuple[int, int, int]], rate_hz: int) -> float:
    """Time the products that the paper counts. Their time does not depend on the values."""
    total_s = 0.0
    for rank, k, templates in parts:
        shapes = (2 * templates, rank), (rank, k), (k, rate_hz)
        q, b, shifted_data = (np.ones(shape, np.float32) for shape in shapes)
        times_s = []
        for _ in range(3):
            began = time.perf_counter()
            q @ (b @ shifted_data)
            times_s.append(time.perf_counter() - began)
        total_s += min(times_s)
    return total_s
