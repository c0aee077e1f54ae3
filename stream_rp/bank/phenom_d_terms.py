"""The numbers of IMRPhenomD for many binaries: its post-Newtonian series, its fits, its remnant.

The references are Husa et al. 2016 (arXiv:1508.07250), and Appendix B and Table V of Khan et al.
2016 (arXiv:1508.07253). The total mass is 1, and G = c = 1.
"""

from functools import cache
from importlib import resources
from typing import NamedTuple

import lal
import lalsimulation
import numpy as np
from numpy import pi
from numpy.polynomial.polynomial import polyval

from stream_rp.bank.table import Bank
from stream_rp.core.arrays import Array

_FIT_POWERS = np.array([(0, 0), (1, 0), *((i, j) for j in (1, 2, 3) for i in (0, 1, 2))])
"""Of eta and of chi_PN - 1, in the columns of phenom_d_fits.csv."""
_TABULATED_SPINS = 0.9996 * np.sin(np.linspace(-pi / 2, pi / 2, 401))
"""They crowd towards the ends of LAL's table, where the ringdown changes fastest."""


class Binaries(NamedTuple):
    """The (2, n) masses of the heavier and the lighter body, and their spins along the orbit."""

    masses: Array
    spins: Array

    @classmethod
    def of(cls, bank: Bank) -> "Binaries":
        """Scale a bank's rows."""
        masses = np.array([bank.mass1, bank.mass2])
        return cls(masses / masses.sum(axis=0), np.array([bank.spin1z, bank.spin2z]))

    @property
    def eta(self) -> Array:
        """The symmetric mass ratio."""
        return np.asarray(self.masses[0] * self.masses[1])

    def with_spin(self, factors: Array) -> Array:
        """Return the sum over both bodies of some (2, n) factors times the spin."""
        return np.asarray(factors[0] * self.spins[0] + factors[1] * self.spins[1])


def fitted(binaries: Binaries) -> dict[str, Array]:
    """Return the 19 coefficients that were fitted to numerical relativity, by the paper's names."""
    names, table = _fits()
    chi_pn = binaries.with_spin(binaries.masses - 38 / 113 * binaries.eta)
    by_eta = np.vander(binaries.eta, 3, increasing=True)[:, _FIT_POWERS[:, 0]]
    by_spin = np.vander(chi_pn - 1, 4, increasing=True)[:, _FIT_POWERS[:, 1]]
    return dict(zip(names, table @ (by_eta * by_spin).T, strict=True))


def phase_series(binaries: Binaries) -> tuple[dict[int, Array], dict[int, Array]]:
    """Return the factors of v^k and of v^k ln(v) in TaylorF2's phase, over its first term.

    The model leaves out the products of spins at 3PN. A constant phase is left out here.
    """
    m, eta = binaries.masses, binaries.eta
    chi1, chi2 = binaries.spins
    with_spin = binaries.with_spin
    spin_orbit_5 = m * (13915 / 84 - 10 / 3 * eta + m * (12760 / 81 + 170 / 9 * eta))
    spin_orbit_7 = m * polyval(eta, [-170978035 / 48384, 2876425 / 672, 4735 / 144])
    spin_orbit_7 += m**2 * polyval(eta, [-7189233785 / 1524096, 458555 / 3024, -5345 / 72])
    spin_spin = 395 / 4 * eta * chi1 * chi2 + 405 / 8 * with_spin(m**2 * binaries.spins)
    constant_6 = 11583231236531 / 4694215680 - 640 / 3 * pi**2
    constant_6 -= 6848 / 21 * (np.euler_gamma + np.log(4))
    by_eta_6 = [constant_6, 2255 / 12 * pi**2 - 15737765635 / 3048192, 76055 / 1728, -127825 / 1296]
    plain = {
        0: np.ones_like(eta),
        2: 3715 / 756 + 55 / 9 * eta,
        3: with_spin(m * (25 + 38 / 3 * m)) - 16 * pi,
        4: polyval(eta, [15293365 / 508032, 27145 / 504, 3085 / 72]) - spin_spin,
        6: polyval(eta, by_eta_6) + pi * with_spin(m * (1490 / 3 + 260 * m)),
        7: pi * polyval(eta, [77096675 / 254016, 378515 / 1512, -74045 / 756])
        + with_spin(spin_orbit_7),
    }
    with_logarithm = {
        5: pi * (38645 / 252 - 65 / 3 * eta) - 3 * with_spin(spin_orbit_5),
        6: np.full_like(eta, -6848 / 21),
    }
    return plain, with_logarithm


def amplitude_series(binaries: Binaries) -> dict[int, Array]:
    """Return the factors of v^k in the inspiral's amplitude, over its first term."""
    m, eta = binaries.masses, binaries.eta
    chi1, chi2 = binaries.spins
    with_spin = binaries.with_spin
    excess = 2 * m - 1  # Over the other body's mass.

    squares_4 = with_spin(81 / 32 * (eta - m) * binaries.spins) - 47 / 16 * eta * chi1 * chi2
    orbit_5 = 570394 * m - (367608 + 6316 * excess) * eta - 35632 * eta**2
    orbit_6 = pi * (155222065152 * m - 70100287488 * eta)
    squares_6 = 1503796650048 * m + 989074969344 * eta**2
    squares_6 -= 931392 * eta * (2610335 + 995766 * excess)
    by_eta_6 = [-1242641879927, 6544617945468 - 256617123840 * pi**2, -1091613283152, 324322727232]
    mixed_6 = eta * (2117894131584 - 1121999510016 * eta) * chi1 * chi2
    sum_6 = polyval(eta, by_eta_6) + with_spin(orbit_6 + squares_6 * binaries.spins) + mixed_6
    return {
        0: np.ones_like(eta),
        2: 451 / 168 * eta - 323 / 224,
        3: with_spin(27 / 8 * m - 11 / 12 * eta),
        4: polyval(eta, [-27312085 / 8128512, -1975055 / 338688, 105271 / 24192]) + squares_4,
        5: with_spin(orbit_5) / 32256 + 85 / 64 * pi * (4 * eta - 1),
        6: sum_6 / 60085960704,
    }


def ringdown(binaries: Binaries) -> tuple[Array, Array]:
    """Return the frequency of the remnant's ringing, and that of its damping."""
    eta = binaries.eta
    momentum = binaries.with_spin(binaries.masses**2)
    by_momentum = [
        polyval(
            eta, [3.4641016151377544, -4.399247300629289, 9.397292189321194, -13.180949901606242]
        ),
        -0.0850917821418767 - 5.837029316602263 * eta,
        0.1014665242971878 - 2.0967746996832157 * eta,
        -1.3546806617824356 + 4.108962025369336 * eta,
        -0.8676969352555539 + 2.064046835273906 * eta,
    ]
    final_spin = momentum + eta * polyval(momentum, by_momentum, tensor=False)

    spin = momentum / (1 - 2 * eta)
    radiated = polyval(
        eta, [0, 0.055974469826360077, 0.5809510763115132, -0.9606726679372312, 3.352411249771192]
    )
    radiated *= 1 + spin * polyval(
        eta, [-0.0030302335878845507, -2.0066110851351073, 7.7050567802399215]
    )
    radiated /= 1 + spin * polyval(
        eta, [-0.6714403054720589, -1.4756929437702908, 7.304676214885011]
    )
    mode = np.interp(final_spin, _TABULATED_SPINS, _kerr_modes()) / (1 - radiated)
    return mode.real, mode.imag


@cache
def _fits() -> tuple[list[str], Array]:
    with (resources.files("stream_rp.bank") / "phenom_d_fits.csv").open() as file:
        cells = np.genfromtxt(file, str, delimiter=",")
    return cells[:, 0].tolist(), cells[:, 1:].astype(float)


@cache
def _kerr_modes() -> Array:
    """Return the complex frequency of the 220 mode, for a unit mass and `_TABULATED_SPINS`."""
    mode = lal.CreateCOMPLEX16Vector(1)
    modes = []
    for spin in _TABULATED_SPINS.tolist():
        lalsimulation.SimIMREOBGenerateQNMFreqV2fromFinal(mode, 1.0, spin, 2, 2, 1)
        modes.append(complex(mode.data[0]) * lal.MTSUN_SI / (2 * pi))
    return np.array(modes)
