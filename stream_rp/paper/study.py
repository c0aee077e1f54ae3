"""What the studies share: their banks and figures, and the rows of their table.

The paper counts two real rows for each template. Ours are complex, so its l is twice our rank.
The paper gives most values as "about", and the range within which one holds is our choice.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from stream_rp.bank.placement import place_bank
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.core.arrays import Array
from stream_rp.core.parallel import Mapper
from stream_rp.noise.psd import Psd
from stream_rp.noise.whitening import Whitening
from stream_rp.settings import PlacementSettings, Region

F_LOWER_HZ = 30.0
"""Where the templates of every study start."""


class Row(NamedTuple):
    """One line of the table."""

    claim: str
    paper: str
    ours: str
    verdict: str


def verdict(holds: bool | np.bool_) -> str:
    """Return the table's word for a claim that holds, or does not."""
    return "holds" if holds else "DOES NOT HOLD"


@dataclass
class Study:
    """The noise, the banks that were given, and where figures go."""

    psd: Psd
    out: Path
    quick: bool = False
    mapper: Mapper = map
    banks: dict[str, Bank] = field(default_factory=dict)

    @property
    def sub_bank(self) -> int:
        """How many templates the SVD method factorizes together."""
        return 50 if self.quick else 500

    def bank(
        self, name: str, region: Region, chirp_masses: tuple[float, float] | None = None
    ) -> Bank:
        """Return the bank of that name by falling chirp mass. If none was given, place one."""
        if name not in self.banks:
            settings = PlacementSettings(uncovered=0.05 if self.quick else 0.01)
            whitening = Whitening.design(self.psd, F_LOWER_HZ)
            self.banks[name] = place_bank(region, whitening, settings, chirp_masses=chirp_masses)
        bank = self.banks[name].starting_from(F_LOWER_HZ)
        return bank.take(np.argsort(-chirp_mass(bank.mass1, bank.mass2)))

    def wide_bank(self) -> Bank:
        """Return the bank of the paper's singular values, or in quick mode its heavy end."""
        lightest = 6 if self.quick else 2.5
        bank = self.bank("wide", without_spin(lightest, 17.5, max_mass_ratio=7))
        return bank.take(slice(300)) if self.quick else bank

    def figure(self, columns: int = 1) -> tuple[Figure, Any]:
        """Return a new figure and its axes."""
        figure = Figure((1.5 + 4.5 * columns, 4), layout="constrained")
        return figure, figure.subplots(1, columns)


def without_spin(min_mass: float, max_mass: float, *, max_mass_ratio: float) -> Region:
    """Return a region of binaries that do not spin."""
    return Region(min_mass, max_mass, max_mass_ratio, max_spin=0, max_neutron_star_spin=0)


def tail_losses(singular_values: Array) -> Array:
    """Return the mean loss at each rank l from 0 up: sum_(i > l) s_i^2 / sum_i s_i^2."""
    tail = np.cumsum(np.square(singular_values[::-1], dtype=float))[::-1]
    return np.append(tail / tail[0], 0)


def rank_at(singular_values: Array, losses: Array | float) -> Array:
    """Return the least rank whose mean loss is within each of `losses`."""
    return np.asarray(np.searchsorted(-tail_losses(singular_values), -np.asarray(losses)))
