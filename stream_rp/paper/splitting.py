"""Figure 1: beta, the factor by which splitting a bank raises the number of basis vectors.

At a given mean loss, beta = (sum of the ranks of the sub-banks) / (rank of the whole bank).
"""

import numpy as np
from scipy import linalg

from stream_rp.bank.checking import template_matrix
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.bank.waveforms import newtonian_duration_s
from stream_rp.core.arrays import Array
from stream_rp.paper.study import F_LOWER_HZ, Row, Study, rank_at, verdict

_LOSSES = np.geomspace(1e-7, 0.1, 25)
_PRACTICAL = 16
"""The place of 1e-3 in `_LOSSES`, which has four values to a decade."""


def run(study: Study) -> list[Row]:
    """Take ever more of the wide bank, from its heavy end, and split it along chirp mass."""
    bank = study.wide_bank()
    size = study.sub_bank
    matrix = template_matrix(bank, study.psd, _thin_grid(bank), study.mapper).whole()
    sizes = np.linspace(min(2 * size, len(bank)), len(bank), 6).astype(int)
    figure, axes = study.figure()
    betas = []
    for count in sizes:
        parts = (matrix[start : min(start + size, count)] for start in range(0, count, size))
        split = sum(rank_at(linalg.svdvals(part), _LOSSES) for part in parts)
        betas.append(split / rank_at(linalg.svdvals(matrix[:count]), _LOSSES))
        axes.semilogx(_LOSSES, betas[-1], label=f"{count} templates")
    axes.set(xlabel="mean SNR loss", ylabel="beta", title=f"Sub-banks of {size}")
    figure.legend(loc="outside right upper", fontsize="small")
    figure.savefig(study.out / "beta.png")
    beta = betas[-1]
    practical = np.array(betas)[:, _PRACTICAL]
    slope = np.polyfit(np.log(sizes), np.log(practical), 1)[0] if np.ptp(sizes) else 0.0
    million = practical[-1] * (1e6 / len(bank)) ** slope
    return [
        Row(
            f"beta at a loss of 0.1, {len(bank)} templates",
            "about 2 (4209 templates)",
            f"{beta[-1]:.2f}",
            verdict(1.5 <= beta[-1] <= 3),
        ),
        Row(
            "beta at a loss of 1e-3",
            "3 to 4",
            f"{beta[_PRACTICAL]:.2f}",
            verdict(2.5 <= beta[_PRACTICAL] <= 4.5),
        ),
        Row(
            "beta at the smallest loss",
            "tends to 1",
            f"{beta[0]:.2f} at 1e-7",
            verdict(beta[0] < 1.25),
        ),
        Row(
            "beta grows with the bank, at 1e-3",
            "yes",
            ", ".join(f"{b:.2f}" for b in practical),
            verdict(np.all(np.diff(practical) > 0)),
        ),
        Row(
            "beta extrapolated to 1e6 templates",
            "about 100",
            f"{million:.0f}, by a power law",
            verdict(30 <= million <= 300),
        ),
    ]


def _thin_grid(bank: Bank) -> Array:
    """Return frequencies that are just dense enough for the inner products of all templates.

    Two templates differ in time by at most the longest one's duration T(f), so their product turns
    at most T times in each hertz. The grid has 1.5 points to a turn, and at least one in 2 Hz.
    """
    f = np.geomspace(F_LOWER_HZ, 1000, 4096)
    density = 1.5 * newtonian_duration_s(chirp_mass(bank.mass1, bank.mass2).min(), f) + 0.5
    count = np.concatenate([[0], np.cumsum(density[:-1] * np.diff(f))])
    return np.asarray(np.interp(np.arange(count[-1]), count, f))
