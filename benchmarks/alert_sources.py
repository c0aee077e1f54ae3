"""Sources for the calibration of alerts, and a population file that has exactly their rates.

Each kind gets a fixed number of trials in a comoving volume, so its rate has no counting error.
The draws use astropy's cosmology and LAL's detectors, and nothing of the search.
"""

import lal
import numpy as np
from astropy.cosmology import FlatLambdaCDM

import scenes
from scenes import START_GPS, chirp_mass
from stream_rp.simulation.signals import Injection

FAINTEST_SNR = 4.0
"""Noise raises faint signals, and p_astro counts them. Of those that are found at SNR 7, a fifth
have an optimal SNR below 5.5, and a twentieth one below 4.5."""
EVOLUTION = 2.7
COSMOLOGY = FlatLambdaCDM(67.9, 0.3065)
CLASSES = ("BBH", "NSBH", "BNS")
HEAVY = {"max_spin1": 0.9, "max_spin2": 0.9, "spin_mean": 0.04, "spin_width": 0.2}
LIGHT = {"mass1_power": 0, "mass2_power": 0, "spin_mean": 0, "spin_width": 0.1, "max_spin2": 0.05}
KINDS = {
    "stars": {"mass1": [2.6, 3], "mass2": [2.6, 3], "max_spin1": 0.05, **LIGHT},
    "mixed": {"mass1": [3, 3.6], "mass2": [2.6, 3], "max_spin1": 0.15, **LIGHT},
    "light": {"mass1": [3, 3.6], "mass2": [3, 3.6], "max_spin1": 0.15, **LIGHT},
    "power-law": {"mass1": [8, 90], "mass2": [8, 90], "mass1_power": -5.5, "mass2_power": 1.1},
    "peak": {"mass1": [28, 42], "mass2": [12, 42], "mass1_power": -2, "mass2_power": 2},
}
KINDS["power-law"] |= HEAVY | {"max_mass_ratio": 10}
KINDS["peak"] |= HEAVY
_BATCH = 20_000
_PILOT = 100


def _masses(kind, rng, count):
    """Return `count` pairs from the power laws."""
    pairs = np.empty((2, 0))
    while pairs.shape[1] < count:
        mass1, mass2 = (
            rng.uniform(*sorted(np.power(kind[f"mass{n}"], power, dtype=float)), 4 * _BATCH)
            ** (1 / power)
            for n in (1, 2)
            for power in [kind[f"mass{n}_power"] + 1]
        )
        kept = (mass2 <= mass1) & (mass1 <= kind.get("max_mass_ratio", np.inf) * mass2)
        pairs = np.hstack([pairs, [mass1[kept], mass2[kept]]])
    return pairs[:, :count]


def _spin(kind, body, rng):
    while abs(spin := rng.normal(kind["spin_mean"], kind["spin_width"])) > kind[f"max_spin{body}"]:
        pass
    return spin


def _sigma(*parameters):
    """Return the SNR at 1 Mpc, face on and overhead."""
    spectrum = scenes._face_on(scenes.POPULATIONS["bbh"], *parameters, length_s=1)
    return 2 * np.linalg.norm(spectrum[20:-1] / scenes.o3_asd(1)[20:-1])


def _response(detectors, longitude, dec, polarization, inclination):
    """Return a network's SNR, over that of a LIGO detector for a source face on and overhead."""
    east = np.array([-np.sin(longitude), np.cos(longitude), 0 * dec])
    north = np.array([*(-np.sin(dec) * [np.cos(longitude), np.sin(longitude)]), np.cos(dec)])
    x = np.sin(polarization) * north - np.cos(polarization) * east
    y = np.cos(polarization) * north + np.sin(polarization) * east
    cosine, power = np.cos(inclination), 0
    for name in detectors:
        tensor = lal.cached_detector_by_prefix[name].response
        plus, cross = (
            np.sum(x * (tensor @ x) - y * (tensor @ y), 0),
            2 * np.sum(x * (tensor @ y), 0),
        )
        power += scenes.RANGES[name] ** 2 * (
            (plus * (1 + cosine**2) / 2) ** 2 + (cross * cosine) ** 2
        )
    return np.sqrt(power)


class _Trials:
    """Mergers of one kind, in a volume that holds all that are above `FAINTEST_SNR`."""

    def __init__(self, kind, detectors, rng):
        self._kind, self._detectors, self._rng = kind, detectors, rng
        self._z = np.linspace(0, 0.3 if kind["mass1"][1] < 5 else 2, 2001)
        shells = 4 * np.pi * COSMOLOGY.differential_comoving_volume(self._z).to_value("Gpc3/sr")
        shells *= (1 + self._z) ** (EVOLUTION - 1)
        self._volumes = (np.cumsum(shells) - shells / 2) * self._z[1]
        self._distances = COSMOLOGY.luminosity_distance(self._z).value
        self.volume_gpc3 = self._volumes[-1]
        # Equal masses with high spins are loudest. That spares most sources their waveform.
        self._chirps = np.geomspace(2, 150, 40)
        self._loudest = [1.05 * _sigma(*[own * 2**0.2] * 2, 0.9, 0.9) for own in self._chirps]

    def share(self):
        """Return roughly the share of the trials that are loud enough."""
        found = tried = 0
        while found < _PILOT:
            found, tried = found + len(self.sources(_BATCH)), tried + _BATCH
        return found / tried

    def sources(self, trials):
        """Return those among so many that are loud enough, with a longitude in place of `ra`."""
        sizes = np.diff([*range(0, trials, _BATCH), trials])
        return [source for size in sizes for source in self._batch(size)]

    def _batch(self, count):
        rng = self._rng
        z = np.interp(rng.uniform(0, self.volume_gpc3, count), self._volumes, self._z)
        distances = np.interp(z, self._z, self._distances)
        masses = _masses(self._kind, rng, count)
        longitude, polarization, phase = rng.uniform(0, 2 * np.pi, (3, count))
        dec, inclination = (
            np.arcsin(rng.uniform(-1, 1, count)),
            np.arccos(rng.uniform(-1, 1, count)),
        )
        angles = {"ra": longitude, "dec": dec, "polarization": polarization}
        angles["inclination"] = inclination
        per_sigma = _response(self._detectors, *angles.values()) / distances
        bounds = per_sigma * np.interp(chirp_mass(*masses) * (1 + z), self._chirps, self._loudest)
        for row in np.flatnonzero(bounds > FAINTEST_SNR):
            intrinsic = *masses[:, row] * (1 + z[row]), *(_spin(self._kind, n, rng) for n in (1, 2))
            if _sigma(*intrinsic) * per_sigma[row] > FAINTEST_SNR:
                source = dict(zip(("mass1", "mass2", "spin1z", "spin2z"), intrinsic, strict=True))
                source |= {name: own[row] for name, own in angles.items()}
                source |= {"distance": distances[row], "coa_phase": phase[row]}
                yield source, CLASSES[np.count_nonzero(masses[:, row] < 3)]


def draw_population(counts, detectors, interval_s, rng, path):
    """Return injections with their classes, and write the population at their rates to `path`.

    `counts` has about how many there are to be of each of some `KINDS`.
    """
    sources, densities = [], {}
    for name, count in counts.items():
        trials = _Trials(KINDS[name], detectors, rng)
        number = round(count / trials.share())
        sources += trials.sources(number)
        densities[name] = number / trials.volume_gpc3
    lines = [f"evolution = {EVOLUTION}"]
    for name, density in densities.items():
        rate = density / (len(sources) * interval_s / lal.YRJUL_SI)
        lines += [f"[{name}]", f"rate = {rate}", *(f"{k} = {v}" for k, v in KINDS[name].items())]
    path.write_text("\n".join(lines))

    drawn = []
    for place, row in enumerate(rng.permutation(len(sources))):
        source, kind = sources[row]
        time = START_GPS + scenes.LEAD_S + interval_s * (place + rng.random() / 2)
        ra = (source["ra"] + lal.GreenwichMeanSiderealTime(time)) % (2 * np.pi)
        drawn.append((Injection(time, **source | {"ra": ra}, approximant="IMRPhenomD"), kind))
    return drawn
