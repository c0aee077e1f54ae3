"""The volume in which a search finds signals, averaged over masses and spins.

It is a sum over the found injections, of the volume that each stands for. `Reweighted` takes that
from the draw densities, and `Shells` from the neighbours in a set that has none.
"""

from abc import ABC, abstractmethod

import numpy as np

from stream_rp.bank import cosmology
from stream_rp.bank.cosmology import MPC3_PER_GPC3, YEAR_S
from stream_rp.core.arrays import Array
from stream_rp.results.distance_scales import Scales
from stream_rp.results.injection_run import InjectionRun
from stream_rp.simulation.draw_record import POPULATION


class Volumes(ABC):
    """What some of a run's injections, its `rows`, stand for."""

    rows: Array
    _time_s: float
    _cubes_mpc3: Array
    """Of the luminosity distance."""
    _comoving_gpc3: Array
    _surveyed_gpc3: Array
    """Comoving, over 1 + z, since the sources' clocks run slow by that."""

    def reach(self, found: Array) -> dict[str, float]:
        """Return the distance and the volumes with their errors, given which of a run are found."""
        found = found[self.rows]
        cube, cube_error = self._total(self._cubes_mpc3, found)
        comoving, comoving_error = self._total(self._comoving_gpc3, found)
        surveyed, surveyed_error = self._total(self._surveyed_gpc3, found)
        return {
            "found": int(found.sum()),
            "distance_mpc": float(np.cbrt(cube)),
            "distance_error_mpc": float(np.cbrt(cube + cube_error) - np.cbrt(cube)),
            "comoving_volume_gpc3": comoving,
            "comoving_volume_error_gpc3": comoving_error,
            "surveyed_volume_gpc3": surveyed,
            "surveyed_volume_error_gpc3": surveyed_error,
            "volume_time_gpc3_yr": surveyed * self._time_s / YEAR_S,
            "volume_time_error_gpc3_yr": surveyed_error * self._time_s / YEAR_S,
        }

    def _total(self, volumes: Array, found: Array) -> tuple[float, float]:
        return float(volumes @ found), float(np.sqrt(self._variance(volumes, found)))

    @abstractmethod
    def _variance(self, volumes: Array, found: Array) -> float:
        """Return that of the found volume."""


class Reweighted(Volumes):
    """The volumes for the part `share` of a population, to which some `rows` belong.

    N draws have the density q in masses, spins and redshift, and the population has the density p
    in masses and spins. With the weights w,

        V = 1 / N x sum over found injections of w p / (share q) x dV/dz.
    """

    def __init__(self, run: InjectionRun, rows: Array, share: float) -> None:
        assert run.draws is not None
        self.rows = rows
        self._time_s = run.time_s
        self._draws = run.total_generated or 1
        columns = run.draws.of_rows(rows).columns
        ratios = np.exp(columns[POPULATION] - columns[run.draws.density]) / share
        redshifts = ratios * run.exposures_s[rows] / run.time_s
        z = columns["redshift"]
        squares_mpc2 = cosmology.luminosity_distance_mpc(z) ** 2
        self._cubes_mpc3 = redshifts * 3 * squares_mpc2 * cosmology.distance_per_redshift_mpc(z)
        self._comoving_gpc3 = redshifts * cosmology.volume_per_redshift_gpc3(z)
        self._surveyed_gpc3 = self._comoving_gpc3 / (1 + z)

    def _variance(self, volumes: Array, found: Array) -> float:
        """Return sum(v^2) - (sum v)^2 / N. If none is found, it is what one would have added."""
        if not found.any():
            return float(np.median(volumes) ** 2) if len(volumes) else 0.0
        return max(float(volumes**2 @ found - (volumes @ found) ** 2 / self._draws), 0)


class Shells(Volumes):
    """The volumes for the masses that some `rows` have.

    Within a group of `distance_scales`, u = distance / scale does not depend on the masses. So each
    injection stands for the shell of u up to its neighbours, however u was drawn:

        V = sum over found injections of share x (V(scale x u_outer) - V(scale x u_inner))

    Its share is that of its group among the rows, divided among those that have the same u.
    """

    def __init__(self, run: InjectionRun, rows: Array, all_scales: Scales) -> None:
        self.rows = rows
        self._time_s = run.time_s
        groups, scales = all_scales.groups[rows], all_scales.scales[rows]
        u = run.columns["distance"][rows] / scales
        self._orders = []
        """Each group's rows, from near to far."""
        inner, outer, share = np.zeros((3, len(u)))
        for group in np.unique(groups):
            rows = np.flatnonzero(groups == group)
            levels, shell, counts = np.unique(u[rows], return_inverse=True, return_counts=True)
            edges = np.concatenate([[0], (levels[1:] + levels[:-1]) / 2, levels[-1:]])
            inner[rows] = scales[rows] * edges[shell]
            outer[rows] = scales[rows] * edges[shell + 1]
            share[rows] = len(rows) / len(u) / counts[shell]
            self._orders.append(rows[np.argsort(u[rows], kind="stable")])
        self._cubes_mpc3 = share * (outer**3 - inner**3)
        self._widths = self._cubes_mpc3 / scales**3
        """The shells' sizes in u, which do not depend on what lies in them."""
        inside_mpc3, outside_mpc3 = cosmology.comoving_volume_mpc3(np.array([inner, outer]))
        self._comoving_gpc3 = share * (outside_mpc3 - inside_mpc3) / MPC3_PER_GPC3
        # A shell's sources lie at its middle by volume.
        middle_mpc = np.cbrt((outer**3 + inner**3) / 2)
        self._surveyed_gpc3 = self._comoving_gpc3 / (1 + cosmology.redshift(middle_mpc))

    def _variance(self, volumes: Array, found: Array) -> float:
        """Return that of the found volume.

        The volume is a sum of width x yield. Neighbours' yields come from nearly one distribution,
        so their squared difference is on average twice its variance. What lies nearer than the
        nearest counts as found, and what lies past the farthest as missed.
        """
        variance = 0.0
        for rows in self._orders:
            widths = self._widths[rows]
            if_found = np.divide(volumes[rows], widths, np.zeros(len(rows)), where=widths > 0)
            squares = np.diff(if_found * found[rows], prepend=if_found[0], append=0) ** 2
            variance += widths**2 @ (squares[:-1] + squares[1:]) / 4
        return float(variance)
