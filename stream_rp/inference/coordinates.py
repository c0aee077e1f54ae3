"""The coordinates in which binaries are drawn.

A parameter that the strain says little of is the normal deviate x of its prior's cumulative
probability. Its prior is then a unit normal distribution, which has no edges. The chirp mass and
the first body's aligned spin stay as they are, since the posterior is a thin ridge in them.

Only inclinations below 90 degrees are drawn. The sum over the sky takes each binary's mirror image
in the plane normal to J as well.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import lal
import numpy as np
from scipy import special

from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.core.arrays import Array
from stream_rp.inference.priors import Priors

_AXES = {
    "aligned": "ratio spin2 spin1 log_chirp inclination",
    "tidal": "ratio spin2 lambda1 lambda2 spin1 log_chirp inclination",
    "precessing": "ratio spin2 spin1 plane1 plane2 log_chirp inclination phi_jl phi_12",
}
"""In the order in which they are drawn."""
_LAST_FREQUENCY = 0.15
"""G M f / c^3 at the lowest frequency, at most. Such a binary has rung down below the band."""
_TINY = 1e-12

# These are choices. They steer the first draws, and the weights undo what they do.
_RATIO_JITTER, _SPIN_JITTER = 0.15, 0.04
_CHIRP_JITTER, _LARGEST_CHIRP_JITTER = 5e-5, 0.02


def chirp_jitter(chirp: Array | float) -> Array:
    """Return how well a bank tells ln(chirp mass). It goes as one over the number of cycles."""
    return np.asarray(np.minimum(_CHIRP_JITTER * chirp ** (5 / 3), _LARGEST_CHIRP_JITTER))


@dataclass(frozen=True)
class Binaries:
    """Some (n, axes) `points` as binaries, in the detector frame and with Bilby's names."""

    priors: Priors
    points: Array

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Array) -> "Binaries":
        """Return some of them."""
        return Binaries(self.priors, self.points[rows])

    def axis(self, name: str) -> Array:
        """Return a coordinate. One that this kind of binary lacks is at its prior's lower end."""
        axes = axes_of(self.priors)
        return self.points[:, axes.index(name)] if name in axes else np.full(len(self), -np.inf)

    def _share(self, name: str) -> Array:
        return np.asarray(special.ndtr(self.axis(name)))

    @cached_property
    def mass_ratio(self) -> Array:
        return np.asarray(self.priors.min_mass_ratio ** (1 - self._share("ratio")))

    @cached_property
    def mass_1(self) -> Array:
        return np.asarray(np.exp(self.axis("log_chirp")) / chirp_mass(1.0, self.mass_ratio))

    @property
    def mass_2(self) -> Array:
        return np.asarray(self.mass_1 * self.mass_ratio)

    @property
    def chi_1(self) -> Array:
        return self.axis("spin1")

    @cached_property
    def chi_2(self) -> Array:
        return np.asarray(self.priors.max_spin * np.interp(self._share("spin2"), *_aligned_spins()))

    @property
    def chi_eff(self) -> Array:
        return np.asarray((self.chi_1 + self.mass_ratio * self.chi_2) / (1 + self.mass_ratio))

    def spin(self, body: int) -> tuple[Array, Array]:
        """Return a body's spin magnitude and tilt. Given chi_z, the magnitude is uniform in ln."""
        along = self.chi_1 if body == 1 else self.chi_2
        least = np.abs(along).clip(_TINY, self.priors.max_spin)
        magnitude = least * (self.priors.max_spin / least) ** self._share(f"plane{body}")
        return magnitude, np.arccos((along / magnitude).clip(-1, 1))

    def in_plane(self, body: int) -> Array:
        """Return the magnitude of a body's spin in the orbit's plane."""
        magnitude, tilt = self.spin(body)
        return np.asarray(magnitude * np.sin(tilt))

    def deformability(self, body: int) -> Array:
        """Return a body's Lambda."""
        return np.asarray(self.priors.max_lambda * self._share(f"lambda{body}"))

    @property
    def lambda_tilde(self) -> Array:
        q = self.mass_ratio
        summed = (1 + 12 * q) * self.deformability(1) + (q + 12) * q**4 * self.deformability(2)
        return np.asarray(16 / 13 * summed / (1 + q) ** 5)

    @property
    def theta_jn(self) -> Array:
        return np.asarray(np.arccos(self._share("inclination")))

    def azimuth(self, name: str) -> Array:
        """Return phi_jl or phi_12."""
        return np.asarray(2 * np.pi * self._share(name))

    def are_possible(self, lowest_hz: float) -> Array:
        """Tell which the prior may hold, at some distance."""
        is_heard = (self.mass_1 + self.mass_2) * lal.MTSUN_SI * lowest_hz < _LAST_FREQUENCY
        is_held = (self.mass_2 > self.priors.min_mass) & (np.abs(self.chi_1) < self.priors.max_spin)
        return np.asarray(is_heard & is_held)

    def log_prior(self) -> Array:
        """Return ln of the prior's density in these coordinates, but for the distance's factor.

        Uniform masses have the density m1 m2 in ln(chirp mass) and ln(mass ratio).
        """
        normal = [name not in ("spin1", "log_chirp") for name in axes_of(self.priors)]
        of_spin = aligned_spin_density(self.chi_1, self.priors.max_spin)
        squares = np.sum(self.points[:, normal] ** 2, axis=1)
        return np.asarray(np.log(self.mass_1 * self.mass_2 * of_spin) - squares / 2)

    def terms(self, axis: int) -> Array:
        """Return the (n, terms) in the earlier coordinates, on which one's mean may depend."""
        q = self.mass_ratio
        terms = []
        match axes_of(self.priors)[axis]:
            case "lambda2":
                terms = [self.axis("lambda1")]
            case "spin1":
                terms = [q, np.log(q), q * self.chi_2]
            case "plane1":
                terms = [self.axis("ratio"), self.chi_1]
            case "log_chirp":
                eta, spin = q / (1 + q) ** 2, self.chi_eff
                terms = [q, np.log(q), eta, spin, spin * eta, q * self.chi_2]
                if self.priors.binary == "precessing":
                    terms.append(self.in_plane(1) ** 2)
                if self.priors.binary == "tidal":
                    terms.append(self.lambda_tilde / self.priors.max_lambda)
            case "inclination":
                terms = [self.axis("ratio"), self.axis("log_chirp")]
            case "phi_jl":
                terms = [self.axis("inclination"), self.axis("plane1"), self.chi_1]
        return np.column_stack([np.ones(len(self)), *terms])


def axes_of(priors: Priors) -> list[str]:
    """Return the coordinates' names."""
    return _AXES[priors.binary].split()


def around(templates: Bank, priors: Priors, rng: np.random.Generator) -> Binaries:
    """Return a binary near each template. What a template does not tell is drawn from the prior."""
    axes, count = axes_of(priors), len(templates)
    points = rng.standard_normal((count, len(axes)))
    log_ratios = np.log(templates.mass2 / templates.mass1) + rng.normal(0, _RATIO_JITTER, count)
    shares = 1 - np.abs(log_ratios / np.log(priors.min_mass_ratio))
    points[:, 0] = special.ndtri(np.abs(shares).clip(0.005, 0.995))
    chirps = chirp_mass(templates.mass1, templates.mass2)
    points[:, axes.index("log_chirp")] = rng.normal(np.log(chirps), chirp_jitter(chirps))

    binaries = Binaries(priors, points)
    q = templates.mass2 / templates.mass1
    with_same_effective_spin = templates.spin1z + q * (templates.spin2z - binaries.chi_2)
    within = with_same_effective_spin.clip(-0.9 * priors.max_spin, 0.9 * priors.max_spin)
    points[:, axes.index("spin1")] = rng.normal(within, _SPIN_JITTER * priors.max_spin**0.25)
    return Binaries(priors, points)


def aligned_spin_density(spins: Array, largest: float) -> Array:
    """Return the density of one component of an isotropic spin that is uniform in magnitude."""
    return np.asarray(-np.log((np.abs(spins) / largest).clip(_TINY, 1 - _TINY)) / (2 * largest))


@cache
def _aligned_spins() -> tuple[Array, Array]:
    """Return that density's cumulative probability, at rising spins in units of the largest."""
    y = np.linspace(0, 1, 513)[1:] ** 2
    within = y * (1 - np.log(y))
    return np.concatenate([1 - within[::-1], 1 + within]) / 2, np.concatenate([-y[::-1], y])
