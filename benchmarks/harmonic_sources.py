"""The sources on which higher modes and precession are measured, and their strain.

They are made with IMRPhenomTPHM, of which no template uses any part. Masses are in the detector
frame, and space is Euclidean.
"""

from dataclasses import dataclass, replace

import lal
import lalsimulation
import numpy as np

import scenes
from glitches import RATE_HZ, log_uniform, power_law
from scenes import LIGO, START_GPS, chirp_mass
from stream_rp.bank.cosmology import redshift
from stream_rp.bank.population import DEFAULT_POPULATION
from stream_rp.bank.weights import typical_sigma
from stream_rp.simulation.noise import Curve
from stream_rp.simulation.signals import Injection

MODEL = "IMRPhenomTPHM"
SNRS = (6.5, 30.0)
_SNR_INDEX = 3
_POOL = 12
"""Each source is picked from so many, by about its volume, so that all have like weights."""
_GRID_HZ = np.geomspace(20, 800, 96)
_O3 = Curve(np.arange(1, 1025.0), scenes.o3_asd(1)[1:] ** 2)


@dataclass(frozen=True)
class Source:
    injection: Injection
    weight: float
    """The volume that it stands for, over the cube of its SNR at 1 Mpc."""


def _isotropic(rng, body, largest):
    direction = rng.standard_normal(3)
    spin = direction / np.linalg.norm(direction) * rng.uniform(0, largest)
    return dict(zip((f"spin{body}{axis}" for axis in "xyz"), spin, strict=True))


def _tilted(rng):
    in_plane, angle = rng.uniform(0.6, 0.9), rng.uniform(0, 2 * np.pi)
    along = rng.uniform(-1, 1) * np.sqrt(0.98**2 - in_plane**2)
    return {"spin1x": in_plane * np.cos(angle), "spin1y": in_plane * np.sin(angle), "spin1z": along}


def heavy(rng):
    """Total masses of 100 to 300, mass ratios of 4 to 10, and isotropic spins up to 0.9."""
    total, ratio = rng.uniform(100, 300), rng.uniform(4, 10)
    masses = {"mass1": total * ratio / (1 + ratio), "mass2": total / (1 + ratio)}
    return masses | _isotropic(rng, 1, 0.9) | _isotropic(rng, 2, 0.9)


def precessing(rng):
    """Mass ratios of 4 to 20, companions of 1.3 to 10, and spins of 0.6 to 0.9 in the plane."""
    mass2, ratio = log_uniform(rng, 1.3, 10), log_uniform(rng, 4, 20)
    return {"mass1": mass2 * ratio, "mass2": mass2} | _tilted(rng)


def loud(rng):
    """Primaries of 25 to 170, mass ratios of 3 to 8, and spins of 0.6 to 0.9 in the plane."""
    mass1 = rng.uniform(25, 170)
    return {"mass1": mass1, "mass2": mass1 / rng.uniform(3, 8)} | _tilted(rng)


def default(rng):
    """The default population's black holes, by how many are seen. Its spins are isotropic."""
    kinds = DEFAULT_POPULATION.sources[1:]
    seen = [own.rate * _seen(own).sum() / own.grid[2].sum() for own in kinds]
    kind = kinds[rng.choice(len(kinds), p=np.divide(seen, sum(seen)))]
    place = rng.choice(_seen(kind).size, p=_seen(kind) / _seen(kind).sum())
    masses = np.array([own.ravel()[place] for own in kind.grid[:2]])
    masses *= 1 + redshift(typical_sigma(chirp_mass(*masses)) * 0.05)
    binary = {"mass1": masses[0], "mass2": masses[1]}
    for body, largest in (1, kind.max_spin1), (2, kind.max_spin2):
        spin = np.full(3, np.inf)
        while np.linalg.norm(spin) > largest:
            spin = rng.normal([0, 0, kind.spin_mean], min(kind.spin_width, largest / 2))
        binary |= dict(zip((f"spin{body}{axis}" for axis in "xyz"), spin, strict=True))
    return binary


_SEEN = {}


def _seen(kind):
    if kind not in _SEEN:
        mass1, mass2, weights = kind.grid
        _SEEN[kind] = (weights * typical_sigma(chirp_mass(mass1, mass2)) ** 3).ravel()
    return _SEEN[kind]


def _rough_sigma(one, detectors):
    """Return the network SNR at 1 Mpc, with a quicker model."""
    grid = lal.CreateREAL8Vector(len(_GRID_HZ))
    grid.data = _GRID_HZ
    spins = (getattr(one, f"spin{body}{axis}") for body in "12" for axis in "xyz")
    plus, cross = lalsimulation.SimInspiralChooseFDWaveformSequence(
        *(one.coa_phase, one.mass1 * lal.MSUN_SI, one.mass2 * lal.MSUN_SI, *spins, 20),
        *(1e6 * lal.PC_SI, one.inclination, None, lalsimulation.IMRPhenomXP, grid),
    )
    sky = one.ra, one.dec, one.polarization, lal.GreenwichMeanSiderealTime(START_GPS + one.time)
    patterns = [
        lal.ComputeDetAMResponse(lal.cached_detector_by_prefix[name].response, *sky)
        for name in detectors
    ]
    power = np.sum(np.abs(np.array(patterns) @ [plus.data.data, cross.data.data]) ** 2, axis=0)
    return np.sqrt(4 * np.trapezoid(power / _O3.at(_GRID_HZ), _GRID_HZ))


def draw(kind, rng, time_s, detectors=LIGO):
    """Draw a binary, and its angles as they are distributed among signals of one SNR."""
    binary = kind(rng)
    pool = [
        Injection(
            time_s,
            **binary,
            **dict(
                zip(("ra", "polarization", "coa_phase"), rng.uniform(0, 2 * np.pi, 3), strict=True)
            ),
            dec=np.arcsin(rng.uniform(-1, 1)),
            inclination=np.arccos(rng.uniform(-1, 1)),
            approximant=MODEL,
            snr=power_law(rng, _SNR_INDEX, *SNRS),
        )
        for _ in range(_POOL)
    ]
    cubes = np.array([_rough_sigma(one, detectors) ** 3 for one in pool])
    place = rng.choice(_POOL, p=cubes / cubes.sum())
    weight = cubes.mean() / cubes[place] * pool[place].snr ** (_SNR_INDEX - 4)
    if kind is default:  # Its masses have been drawn by their volumes already.
        weight /= typical_sigma(chirp_mass(binary["mass1"], binary["mass2"])) ** 3
    return Source(pool[place], float(weight))


def as_template(source):
    """Return a source with the same SNR, whose waveform is one like the bank's."""
    flat = dict.fromkeys(("spin1x", "spin1y", "spin2x", "spin2y"), 0.0)
    return replace(source, injection=replace(source.injection, approximant="IMRPhenomD", **flat))


def add_signals(strains, sources):
    """Add sources to each detector's strain, and return their network SNRs at 1 Mpc."""
    sigmas = []
    for source in sources:
        near = replace(source.injection, distance=1.0)
        signals = near.project(START_GPS, dict.fromkeys(strains, _O3), RATE_HZ)
        sigmas.append(np.linalg.norm([own.snr for own in signals.values()]))
        for name, own in signals.items():
            scaled = own.strain * (near.snr / sigmas[-1])
            scenes.add_series(strains[name], own.first - START_GPS * RATE_HZ, scaled)
    return np.array(sigmas)
