"""Samples under Bilby's names, in its units: solar masses, Mpc, radians and GPS seconds."""

from typing import NamedTuple

import numpy as np

from stream_rp.bank.cosmology import redshift
from stream_rp.bank.table import chirp_mass
from stream_rp.core.arrays import Array
from stream_rp.inference.coordinates import Binaries, aligned_spin_density
from stream_rp.inference.directions import unit_vectors
from stream_rp.inference.likelihood import Sightlines, Summed
from stream_rp.inference.priors import volume_density

_TURN = 2 * np.pi
_TINY = 1e-300


class Extrinsic(NamedTuple):
    """One draw for each of some binaries."""

    lines: Array
    """Places among the sightlines."""
    times_s: Array
    is_mirrored: Array
    phase: Array
    distance_mpc: Array
    snr: Array
    log_likelihood: Array

    @classmethod
    def picked(cls, summed: Summed, places: Array, mirrors: Array) -> "Extrinsic":
        """Take each binary's draw at some place, and on one side of the mirror."""
        at, draws = (np.arange(len(places)), places, mirrors), summed.draws
        return cls(
            lines=summed.sightlines[at[:2]],
            times_s=summed.times_s[at[:2]],
            is_mirrored=mirrors == 1,
            phase=draws.phase[at] % _TURN,
            distance_mpc=np.exp(draws.log_distance[at]),
            snr=draws.snr[at],
            log_likelihood=draws.log_likelihood[at],
        )

    def row(self, number: int) -> "Extrinsic":
        """Return one binary's."""
        return Extrinsic(*(own[number] for own in self))


def named(
    binaries: Binaries, extrinsic: Extrinsic, lines: Sightlines, geocent_time: Array
) -> dict[str, Array]:
    """Return all parameters of some samples. The likelihood is over that of noise alone."""
    z = redshift(extrinsic.distance_mpc)
    masses = {
        "chirp_mass": chirp_mass(binaries.mass_1, binaries.mass_2),
        "mass_1": binaries.mass_1,
        "mass_2": binaries.mass_2,
    }
    x, y, north = unit_vectors(lines.directions[extrinsic.lines]).T
    samples = {
        **masses,
        "mass_ratio": binaries.mass_ratio,
        **{f"{name}_source": values / (1 + z) for name, values in masses.items()},
        "chi_eff": binaries.chi_eff,
        **_spins_and_tides(binaries, extrinsic.is_mirrored),
        "luminosity_distance": extrinsic.distance_mpc,
        "redshift": z,
        "theta_jn": np.abs(np.pi * extrinsic.is_mirrored - binaries.theta_jn),
        "ra": np.arctan2(y, x) % _TURN,
        "dec": np.arcsin(north),
        "psi": lines.psi[extrinsic.lines],
        "phase": extrinsic.phase,
        "geocent_time": geocent_time,
        "network_optimal_snr": extrinsic.snr,
        "log_likelihood": extrinsic.log_likelihood,
    }
    return {**samples, "log_prior": _log_prior(samples, binaries.priors.max_spin)}


def _spins_and_tides(binaries: Binaries, is_mirrored: Array) -> dict[str, Array]:
    if binaries.priors.binary == "precessing":
        (a_1, tilt_1), (a_2, tilt_2), q = binaries.spin(1), binaries.spin(2), binaries.mass_ratio
        of_second = q * (4 * q + 3) / (4 + 3 * q) * binaries.in_plane(2)
        return {
            "chi_p": np.maximum(binaries.in_plane(1), of_second),
            "a_1": a_1,
            "a_2": a_2,
            "tilt_1": tilt_1,
            "tilt_2": tilt_2,
            "phi_12": binaries.azimuth("phi_12"),
            "phi_jl": (binaries.azimuth("phi_jl") + np.pi * is_mirrored) % _TURN,
        }
    spins = {"chi_1": binaries.chi_1, "chi_2": binaries.chi_2}
    if binaries.priors.binary == "aligned":
        return spins
    tides = {f"lambda_{body}": binaries.deformability(body) for body in (1, 2)}
    return {**spins, **tides, "lambda_tilde": binaries.lambda_tilde}


def _log_prior(samples: dict[str, Array], max_spin: float) -> Array:
    """Return ln of the density in the source's masses and all others, plus a constant."""
    factors = [volume_density(samples["luminosity_distance"]), np.cos(samples["dec"])]
    factors += [
        np.sin(samples[name]) for name in ("theta_jn", "tilt_1", "tilt_2") if name in samples
    ]
    factors += [
        aligned_spin_density(samples[n], max_spin) for n in ("chi_1", "chi_2") if n in samples
    ]
    return np.asarray(np.log(np.array(factors) + _TINY).sum(axis=0))
