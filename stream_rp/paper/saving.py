"""The tenfold saving over SVD alone, for the last 2 s of neutron star-black hole signals."""

import time
from typing import NamedTuple

import numpy as np
from scipy import linalg

from stream_rp.core.arrays import Array
from stream_rp.paper.overlaps import time_series
from stream_rp.paper.study import Row, Study, rank_at, verdict, without_spin
from stream_rp.projection.qb import online_flops

_LOSS = 1e-3
"""The mean loss of SNR that each method is allowed."""
_SLICE_S = 2


class _Filter(NamedTuple):
    """The sizes of one factorized bank, counted for real rows."""

    rank: int
    k: int
    templates: int


def run(study: Study) -> list[Row]:
    """Count and time one second of each method. As in the paper, sketching the data is free."""
    rate_hz = 512 if study.quick else 2048
    chirp_masses = (3.0, 3.1) if study.quick else (2.2, 3.4)
    bank = study.bank("mixed", without_spin(1.2, 15, max_mass_ratio=12.5), chirp_masses)
    bank = bank.take((bank.mass2 < 2) & (bank.mass1 > 5))
    n = _SLICE_S * rate_hz
    parts = []
    for start in range(0, len(bank), study.sub_bank):
        sub_bank = bank.take(slice(start, start + study.sub_bank))
        parts.append(time_series(study, sub_bank, 32, rate_hz)[:, -n:].copy())

    split = [_Filter(rank=_real_rank(part), k=n, templates=len(part)) for part in parts]
    split_flops = _counted(split, rate_hz)
    split_s = _timed(split, rate_hz)
    rank = _real_rank(np.vstack(parts))
    rows = []
    for reduction in (1, 2, 8):
        whole = [_Filter(rank=rank, k=n // reduction, templates=len(bank))]
        counted = split_flops / _counted(whole, rate_hz)
        timed = split_s / _timed(whole, rate_hz)
        saving = min(counted, timed)
        ours = f"counted {counted:.1f}, timed {timed:.1f}"
        if reduction == 1:
            claim = f"saving over SVD alone, QB alone, {len(bank)} templates"
            rows.append(Row(claim, "3 to 4", ours, verdict(saving >= 2.5)))
        else:
            claim = f"saving over SVD alone, k = Ns/{reduction}, {len(bank)} templates"
            ours += f"; keeps {(1 + reduction) ** -0.5:.0%} of the SNR"
            rows.append(Row(claim, "about 10", ours, verdict(saving >= 7)))
    return rows


def _real_rank(matrix: Array) -> int:
    return 2 * int(rank_at(linalg.svdvals(matrix), _LOSS))


def _counted(filters: list[_Filter], rate_hz: int) -> float:
    return sum(online_flops(rank, k, templates, rate_hz) for rank, k, templates in filters)


def _timed(filters: list[_Filter], rate_hz: int) -> float:
    """Time the products that the paper counts. Their time does not depend on the values."""
    total_s = 0.0
    for rank, k, templates in filters:
        q = np.ones((2 * templates, rank), np.float32)
        b = np.ones((rank, k), np.float32)
        shifted_data = np.ones((k, rate_hz), np.float32)
        times_s = []
        for _ in range(3):
            began = time.perf_counter()
            q @ (b @ shifted_data)
            times_s.append(time.perf_counter() - began)
        total_s += min(times_s)
    return total_s
