"""Sources that are drawn from a posterior's priors, and what a search keeps of each.

The draws and the waveforms go through astropy, LAL and PyCBC, and through none of the sampler.
"""

from dataclasses import dataclass, replace
from itertools import islice

import lal
import lalsimulation
import numpy as np
from astropy.cosmology import FlatLambdaCDM

import harmonic_sources
from helpers import GPS, factors_for, pipeline_for, psd, scene_of
from stream_rp.bank.table import chirp_mass
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.inference.priors import Priors
from stream_rp.io.banks import built_in_bank
from stream_rp.settings import SearchSettings
from stream_rp.simulation.scene import Simulator
from stream_rp.simulation.signals import Injection

DETECTORS = ("H1", "L1")
UNIVERSE = FlatLambdaCDM(67.9, 0.3065)
FOUND_SNR = 10.0
"""Sources are chosen by the SNR that the search finds, which leaves a P-P test fair."""
_FAINTEST_SNR = 7.0
"""A fainter one hardly ever reaches that, and is not injected."""
_STARS_CHIRP_MASS = (1.2, 1.204)
"""Of the detector frame. Only this slice is drawn, which is some ten times a posterior's width."""


@dataclass(frozen=True)
class Kind:
    priors: Priors
    chirps: tuple[float, float]
    """Of the templates."""
    f_lower_hz: float = 20.0
    cut_hz: float | None = None
    interval_s: float = 5.0


_HOLES = {"min_mass": 10.0, "max_mass": 80.0, "min_mass_ratio": 1 / 8, "max_distance_mpc": 8000.0}
_STARS = {"max_mass": 3.0, "min_mass_ratio": 1 / 3, "max_spin": 0.05}
KINDS = {
    "holes": Kind(Priors("precessing", **_HOLES), (7, 200)),
    "loud": Kind(Priors(), (4, 300), interval_s=8),
    "aligned": Kind(Priors("aligned", **_HOLES), (7, 200)),
    "stars": Kind(Priors("tidal", **_STARS, max_distance_mpc=650.0), (1.198, 1.206), 30, None, 3),
    "warnings": Kind(Priors("tidal", **_STARS, max_distance_mpc=400.0), (1.198, 1.206), 30, 56, 8),
}


def _masses_and_distance(priors, rng):
    """Return detector-frame masses and a distance, or None if the prior does not hold them."""
    z, volume, distances = _TABLE
    z = np.interp(rng.uniform(0, np.interp(priors.max_distance_mpc, distances, volume)), volume, z)
    if priors.binary == "tidal":
        # Uniform masses have the density (1 + q)^(2/5) / q^(6/5) / (1 + z)^2 within the slice.
        q = rng.uniform(0.5, 1)
        if 3 * rng.random() > (1 + q) ** 0.4 / q**1.2 / (1 + z) ** 2:
            return None
        mass1 = rng.uniform(*_STARS_CHIRP_MASS) / chirp_mass(1.0, q)
        mass2 = q * mass1
    else:
        mass2, mass1 = np.sort(rng.uniform(priors.min_mass, priors.max_mass, 2)) * (1 + z)
    is_held = mass2 > priors.min_mass * (1 + z) and mass2 > priors.min_mass_ratio * mass1
    return (mass1, mass2, np.interp(z, _TABLE[0], distances)) if is_held else None


_Z = np.linspace(0, 2, 4001)
_TABLE = _Z, UNIVERSE.comoving_volume(_Z).value, UNIVERSE.luminosity_distance(_Z).value


def _draw(kind, rng):
    """Return PyCBC's parameters of a source, and its true values under Bilby's names."""
    priors = kind.priors
    while (drawn := _masses_and_distance(priors, rng)) is None:
        pass
    mass1, mass2, distance = map(float, drawn)
    theta_jn, tilt_1, tilt_2, polar = np.arccos(rng.uniform(-1, 1, 4))
    phi_jl, phi_12, phase, ra, psi = rng.uniform(0, 2 * np.pi, 5)
    a_1, a_2 = rng.uniform(0, priors.max_spin, 2)
    inclination, spins = theta_jn, [0, 0, a_1 * np.cos(tilt_1), 0, 0, a_2 * np.cos(tilt_2)]
    if priors.binary == "precessing":
        inclination, *spins = lalsimulation.SimInspiralTransformPrecessingNewInitialConditions(
            *(theta_jn, phi_jl, tilt_1, tilt_2, phi_12, a_1, a_2),
            *(mass1 * lal.MSUN_SI, mass2 * lal.MSUN_SI, 20, phase),
        )
    tides = rng.uniform(0, priors.max_lambda, 2) * (priors.binary == "tidal")
    place = {"ra": ra, "dec": np.pi / 2 - polar}
    parameters = {
        **{"mass1": mass1, "mass2": mass2, "distance": distance, **place, "polarization": psi},
        **dict(zip((f"spin{body}{axis}" for body in "12" for axis in "xyz"), spins, strict=True)),
        **{"lambda1": tides[0], "lambda2": tides[1], "inclination": inclination},
        **{"coa_phase": phase, "approximant": priors.approximant},
        **{"f_lower": kind.f_lower_hz - 2, "f_ref": 20.0},
    }
    truth = {
        "chirp_mass": chirp_mass(mass1, mass2),
        "mass_ratio": mass2 / mass1,
        "chi_eff": (mass1 * spins[2] + mass2 * spins[5]) / (mass1 + mass2),
        "luminosity_distance": distance,
        "theta_jn": theta_jn,
    }
    return parameters, truth | place


def _optimal_snr(one, kind):
    """Return about the network SNR of an injection."""
    f = np.geomspace(kind.f_lower_hz, kind.cut_hz or 800, 64)
    grid = lal.CreateREAL8Vector(len(f))
    grid.data = f
    spins = (getattr(one, f"spin{body}{axis}") for body in "12" for axis in "xyz")
    model = lalsimulation.GetApproximantFromString(one.approximant.partition("_")[0])
    plus, cross = lalsimulation.SimInspiralChooseFDWaveformSequence(
        *(one.coa_phase, one.mass1 * lal.MSUN_SI, one.mass2 * lal.MSUN_SI, *spins, 20),
        *(one.distance * 1e6 * lal.PC_SI, one.inclination, None, model, grid),
    )
    sky = one.ra, one.dec, one.polarization, lal.GreenwichMeanSiderealTime(GPS + one.time)
    sites = (lal.cached_detector_by_prefix[name].response for name in DETECTORS)
    patterns = np.array([lal.ComputeDetAMResponse(site, *sky) for site in sites])
    power = np.sum(np.abs(patterns @ [plus.data.data, cross.data.data]) ** 2, axis=0)
    return np.sqrt(4 * np.trapezoid(power / psd().at(f), f))


def found(kind, count, seed):
    """Yield the truth and the excerpt of so many found sources, and their scene."""
    rng = np.random.default_rng(seed)
    injections, truths = [], []
    while len(injections) < 4 * count + 20:
        parameters, truth = _draw(kind, rng)
        one = Injection(80 + kind.interval_s * len(injections) + rng.random(), **parameters)
        if _optimal_snr(one, kind) > _FAINTEST_SNR:
            injections.append(one)
            truths.append(truth)
    return islice(kept(kind, injections, truths, seed), count)


def loud_injections(count, seed):
    """Return harmonics.py's loud sources, at the distances that give them an SNR of 25."""
    rng = np.random.default_rng(seed)
    injections = []
    for time_s in 80 + KINDS["loud"].interval_s * np.arange(count) + rng.random(count):
        one = replace(
            harmonic_sources.draw(harmonic_sources.loud, rng, time_s).injection, distance=1.0
        )
        signals = one.project(GPS, dict.fromkeys(DETECTORS, scene_of().curve), RATE_HZ)
        injections.append(
            replace(one, distance=np.linalg.norm([s.snr for s in signals.values()]) / 25)
        )
    return injections, [{"luminosity_distance": one.distance} for one in injections]


def kept(kind, injections, truths, seed):
    """Search for some injections, and yield as `found` does."""
    times_s = GPS + np.array([one.time for one in injections])
    bank = built_in_bank("default" if kind.priors.binary == "tidal" else "bbh")
    chirps = chirp_mass(bank.mass1, bank.mass2)
    rows = (kind.chirps[0] < chirps) & (chirps < kind.chirps[1])
    rows &= (bank.mass1 < 2.1) | (kind.priors.binary != "tidal")
    cuts = (kind.cut_hz,) if kind.cut_hz else ()
    factors = factors_for(bank.take(rows), f_lower_hz=kind.f_lower_hz, early_warning_hz=cuts)
    search = pipeline_for(factors, SearchSettings(refactorize=False), DETECTORS)
    scene = scene_of(detectors=DETECTORS, injections=injections, seed=seed)
    simulator = Simulator(scene)
    seen = set()
    for second in range(GPS, int(times_s[-1]) + 8):
        segment = Segment(second * RATE_HZ, (second + 1) * RATE_HZ)
        findings = search.process({name: simulator.block(name, segment) for name in DETECTORS})
        for candidate in findings.ranked.final:
            own = candidate.description
            apart_s = np.abs(times_s - (own.time_ns + own.template.advance_ns) / 1e9)
            snr = np.linalg.norm([trigger["snr"] for trigger in own.detectors.values()])
            is_wanted = own.template.warning_hz == kind.cut_hz and snr >= FOUND_SNR
            if is_wanted and apart_s.min() < 0.5 and (row := int(apart_s.argmin())) not in seen:
                seen.add(row)
                yield truths[row], search.events.capture(candidate).observation.excerpt, scene
