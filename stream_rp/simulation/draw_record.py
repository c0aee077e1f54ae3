"""How a set of injections was drawn: all that is needed to reweight it."""

from dataclasses import dataclass, replace

from stream_rp.core.arrays import Array
from stream_rp.core.time import Segment

MASSES_AND_REDSHIFT = "lnpdraw_mass1_source_mass2_source_redshift"
ALIGNED = f"{MASSES_AND_REDSHIFT}_spin1z_spin2z"
CARTESIAN = f"{MASSES_AND_REDSHIFT}_spin1x_spin1y_spin1z_spin2x_spin2y_spin2z"
"""The LVK names a draw density by its variables. The first two are for sets with fewer spins."""
POPULATION = "ln_population_density"
"""The column of the density in masses and spins, over which volumes are averaged."""


@dataclass(frozen=True)
class Draws:
    """The rows are those of `total` draws that were not hopeless.

    A population with the rate dR/dx for each unit of our time has the expected number of detections

        time_s / total x sum over the found rows of weight x (dR/dx) / (draw density in x).
    """

    columns: dict[str, Array]
    """mass1_source, mass2_source, redshift, weights, `POPULATION` and `density`."""
    density: str
    """The name of the column with ln of the draw density."""
    total: int
    time_s: float
    segments: list[Segment]
    """The times in which the draws lie."""
    mass_shares: Array
    """The part of `POPULATION` that lies in each bin of chirp mass."""
    label: str
    """The same for sets that cover the same sources, and so can be joined."""

    def of_rows(self, rows: Array) -> "Draws":
        """Return these draws, with only some of the rows."""
        return replace(self, columns={name: own[rows] for name, own in self.columns.items()})
