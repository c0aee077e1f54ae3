"""The seeded scenes of the sensitivity benchmark: noise, glitches, sources and a bank.

Nothing here uses stream-rp, so a change to the search cannot change the scene. The banks are kept
as tables in `banks/`, whose first lines say how they were placed.
"""

import functools
import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path

import h5py
import lal
import lalframe
import lalsimulation
import numpy as np

import glitches
import real_glitches
from glitches import RATE_HZ, log_uniform, power_law

START_GPS = 1_262_304_000
FRAME_S = 32
CHANNEL = "SIMULATED"
RANGES = {"H1": 1.0, "L1": 1.0, "V1": 1 / 3}
"""Each detector's range, against that of the O3 curve."""
LIGO = ("H1", "L1")
INTERVAL_S = 17
LEAD_S = 160
"""The time before the first merger. PyCBC Live needs 64 s for a PSD, and a neutron star 80 s."""
REAL_GLITCH_INTERVAL_S = 60
"""About that of the glitches above SNR 6.5 in Livingston in O3, the more glitchy of the two."""
_NOISE_FROM_HZ = 10
_LOUDEST_SNR = 100.0
_POOL = 64
_SNR_INDEX = 3
_MASS_INDEX = 1.5
"""Sources are drawn in proportion to snr^-3 and chirp mass^1.5, where those that are found follow
snr^-4 and about chirp mass^2.5. So half are found, every mass has some, and no weight is large."""


@dataclass(frozen=True)
class Population:
    """Binaries that are log-uniform in each detector-frame mass, and uniform in aligned spin."""

    masses: tuple[float, float]
    max_spin: float
    approximant: str
    f_lower_hz: float
    faintest_snr: float
    """The lowest optimal SNR in H1 and L1 together. Hardly any fainter source can be found."""
    injections: int
    chirp_mass_edges: tuple[float, ...]


POPULATIONS = {
    "bbh": Population(
        masses=(10, 80),
        max_spin=0.2,
        approximant="IMRPhenomD",
        f_lower_hz=20,
        faintest_snr=5,
        injections=600,
        chirp_mass_edges=(8, 20, 35, 70),
    ),
    "bns": Population(
        masses=(1.39, 1.41),
        max_spin=0.05,
        approximant="TaylorF2",
        f_lower_hz=30,
        faintest_snr=5.5,
        injections=300,
        chirp_mass_edges=(),
    ),
}


@dataclass(frozen=True)
class Source:
    """One injection. `time_s` is its merger at the Earth's centre, from the scene's start."""

    time_s: float
    mass1: float
    mass2: float
    spin1z: float
    spin2z: float
    ra: float
    dec: float
    polarization: float
    inclination: float
    coa_phase: float
    distance_mpc: float
    snr: float
    volume_mpc3: float
    """Its weight. The mean over all injections, with 0 for those missed, is the volume found."""


@dataclass(frozen=True)
class Scene:
    """All that decides a stretch of strain, and the bank that searches it."""

    population: str
    noise: str
    """`gaussian`, or `glitchy`, which also drifts."""
    seed: int
    injections: int
    duration_s: int
    thinning: int = 1
    """The bank keeps one template in so many. More than 1 is for a quick check."""

    @classmethod
    def of(cls, population, noise, seed, injections, thinning=1):
        """Return the scene that is just long enough for so many injections."""
        frames = -(-(LEAD_S + injections * INTERVAL_S) // FRAME_S) + 1
        return cls(population, noise, seed, injections, frames * FRAME_S, thinning)

    @property
    def name(self):
        return f"{self.population}-{self.noise}-{self.seed}"

    def rng(self, purpose):
        """Return a generator that no other scene or purpose shares."""
        return np.random.default_rng(list(f"{self.name} {purpose}".encode()))

    def bank(self):
        """Return the templates, as a table of masses and spins in order of chirp mass."""
        path = Path(__file__).with_name("banks") / f"{self.population}.csv"
        rows = [line for line in path.read_text().splitlines() if not line.startswith("#")]
        return np.genfromtxt(rows, delimiter=",", names=True)[:: self.thinning]


def chirp_mass(mass1, mass2):
    """Return (m1 m2)^(3/5) / (m1 + m2)^(1/5)."""
    return (mass1 * mass2) ** 0.6 / (mass1 + mass2) ** 0.2


@functools.cache
def o3_asd(length_s):
    """Return LAL's O3 curve of LIGO (T1800545) at steps of 1 / `length_s`, and 0 below 10 Hz."""
    size = length_s * RATE_HZ // 2 + 1
    psd = lal.CreateREAL8FrequencySeries("psd", 0, 0, 1 / length_s, lal.DimensionlessUnit, size)
    lalsimulation.SimNoisePSDaLIGOaLIGOO3LowT1800545(psd, _NOISE_FROM_HZ)
    asd = np.sqrt(psd.data.data)
    asd[: _NOISE_FROM_HZ * length_s] = 0
    return asd


def asd_at(scene, detector, time_s, length_s):
    """Return a detector's ASD at one time.

    In a glitchy scene the whole curve swings by 10%, and the part below about 60 Hz by 25% more,
    each with a period of 25 to 70 minutes.
    """
    asd = o3_asd(length_s) / RANGES[detector]
    if scene.noise == "gaussian":
        return asd
    rng = scene.rng(f"drift {detector}")
    whole, low = np.sin(2 * np.pi * (time_s / rng.uniform(1500, 4200, 2) + rng.uniform(0, 1, 2)))
    frequencies_hz = np.arange(len(asd)) / length_s
    return asd * np.exp(0.1 * whole + 0.25 * low / (1 + (frequencies_hz / 60) ** 4))


def add_series(strain, first, series):
    """Add `series` from sample `first` on, as far as it lies within the strain."""
    start = max(first, 0)
    end = min(first + len(series), len(strain))
    strain[start:end] += series[start - first : end - first]


def draw_glitches(scene, detector):
    """Yield the time, whitened spectrum and SNR of each glitch in a detector of a glitchy scene.

    Among black holes, which glitches mimic, some are real ones that no model was fitted to. They
    take the place of as many simulated ones, so that all scenes have the same rate.
    """
    simulated = glitches.draw_glitches(scene.rng(f"glitches {detector}"), scene.duration_s)
    if scene.population != "bbh":
        yield from simulated
        return
    rng = scene.rng(f"real glitches {detector}")
    yield from real_glitches.draw_glitches(rng, scene.duration_s, REAL_GLITCH_INTERVAL_S)
    real_share = glitches.MEAN_INTERVAL_S / REAL_GLITCH_INTERVAL_S
    yield from (glitch for glitch in simulated if rng.random() >= real_share)


def noise_strain(scene, detector):
    """Return a detector's strain without signals.

    Independent blocks, each with the ASD of its time, overlap by half under sine windows, whose
    squares add up to 1. White noise of unit variance has the one-sided PSD 2 / rate.
    """
    rng = scene.rng(f"noise {detector}")
    strain = np.zeros(scene.duration_s * RATE_HZ)
    size = FRAME_S * RATE_HZ
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size)
    for middle in range(0, len(strain) + 1, size // 2):
        asd = asd_at(scene, detector, middle / RATE_HZ, FRAME_S)
        spectrum = np.fft.rfft(rng.standard_normal(size)) * asd * np.sqrt(RATE_HZ / 2)
        add_series(strain, middle - size // 2, window * np.fft.irfft(spectrum))
    if scene.noise == "glitchy":
        for time_s, whitened, snr in draw_glitches(scene, detector):
            asd = asd_at(scene, detector, time_s, glitches.LENGTH_S)
            series = glitches.glitch_strain(whitened, snr, asd)
            add_series(strain, round(time_s * RATE_HZ) - len(series) // 2, series)
    return strain


def _face_on(population, mass1, mass2, spin1z, spin2z, length_s):
    """Return h+(f) of a face-on binary at 1 Mpc that merges at time 0.

    It fades in over the 3 Hz below the templates' band, and out from 900 to 1000 Hz, since an
    abrupt end would ring.
    """
    start_hz = population.f_lower_hz - 3
    plus, _ = lalsimulation.SimInspiralChooseFDWaveform(
        *(mass1 * lal.MSUN_SI, mass2 * lal.MSUN_SI, 0, 0, spin1z, 0, 0, spin2z),
        *(1e6 * lal.PC_SI, 0, 0, 0, 0, 0),
        *(1 / length_s, start_hz, RATE_HZ / 2, start_hz, None),
        lalsimulation.GetApproximantFromString(population.approximant),
    )
    spectrum = plus.data.data[: length_s * RATE_HZ // 2 + 1]
    frequencies_hz = np.arange(len(spectrum)) / length_s
    ramp = np.minimum((frequencies_hz - start_hz) / 3, (1000 - frequencies_hz) / 100)
    return spectrum * np.sin(np.pi / 2 * np.clip(ramp, 0, 1)) ** 2


def _response(detector, gps_time, ra, dec, polarization, inclination):
    """Return F+ (1 + cos^2 i) / 2 - i Fx cos i, which turns a face-on h+ into the strain."""
    plus, cross = lal.ComputeDetAMResponse(
        lal.cached_detector_by_prefix[detector].response,
        *(ra, dec, polarization, lal.GreenwichMeanSiderealTime(gps_time)),
    )
    cosine = np.cos(inclination)
    return plus * (1 + cosine**2) / 2 - 1j * cross * cosine


def _pick(rng, preference):
    """Pick one of a pool of fair draws by `preference`. Return it, and its weight."""
    index = rng.choice(len(preference), p=preference / preference.sum())
    return index, preference.mean() / preference[index]


def _draw_source(population, rng, time_s):
    """Draw one source, with the weight that makes the set uniform in Euclidean volume.

    A source with the SNR sigma at 1 Mpc has the SNR rho at the distance d = sigma / rho. If rho is
    drawn with the density q, the source stands for 4 pi d^2 |dd/drho| / q = 4 pi d^3 / (rho q).
    """
    pool = np.sort(log_uniform(rng, *population.masses, (_POOL, 2)))
    index, mass_weight = _pick(rng, chirp_mass(*pool.T) ** _MASS_INDEX)
    mass2, mass1 = pool[index]
    spin1z, spin2z = rng.uniform(-population.max_spin, population.max_spin, 2)

    ra, polarization = rng.uniform(0, 2 * np.pi, (2, _POOL))
    dec = np.arcsin(rng.uniform(-1, 1, _POOL))
    inclination = np.arccos(rng.uniform(-1, 1, _POOL))
    responses = [
        [RANGES[name] * _response(name, START_GPS + time_s, *angles) for name in LIGO]
        for angles in zip(ra, dec, polarization, inclination, strict=True)
    ]
    network = np.linalg.norm(responses, axis=1)
    index, angle_weight = _pick(rng, network**3)

    band = slice(int(population.f_lower_hz), -1)
    face_on = _face_on(population, mass1, mass2, spin1z, spin2z, length_s=1)
    sigma = network[index] * 2 * np.linalg.norm(face_on[band] / o3_asd(1)[band])
    snr = power_law(rng, _SNR_INDEX, population.faintest_snr, _LOUDEST_SNR)
    area = population.faintest_snr ** (1 - _SNR_INDEX) - _LOUDEST_SNR ** (1 - _SNR_INDEX)
    density = (_SNR_INDEX - 1) * snr**-_SNR_INDEX / area
    distance_mpc = sigma / snr
    return Source(
        time_s=time_s,
        mass1=mass1,
        mass2=mass2,
        spin1z=spin1z,
        spin2z=spin2z,
        ra=ra[index],
        dec=dec[index],
        polarization=polarization[index],
        inclination=inclination[index],
        coa_phase=rng.uniform(0, 2 * np.pi),
        distance_mpc=distance_mpc,
        snr=snr,
        volume_mpc3=mass_weight * angle_weight * 4 * np.pi * distance_mpc**3 / (snr * density),
    )


@functools.cache
def sources(scene):
    """Return the scene's injections, in order of time."""
    rng = scene.rng("sources")
    times_s = LEAD_S + INTERVAL_S * np.arange(scene.injections) + rng.random(scene.injections)
    return [_draw_source(POPULATIONS[scene.population], rng, float(time)) for time in times_s]


def add_signals(scene, detector, strain):
    """Add the scene's injections to a detector's strain. The Earth's rotation is left out."""
    population = POPULATIONS[scene.population]
    length_s = 128 if scene.population == "bns" else 16
    after_merger_s = 2
    frequencies_hz = np.fft.rfftfreq(length_s * RATE_HZ, 1 / RATE_HZ)
    location = lal.cached_detector_by_prefix[detector].location
    for one in sources(scene):
        gps_time = START_GPS + one.time_s
        arrival_s = one.time_s + lal.TimeDelayFromEarthCenter(location, one.ra, one.dec, gps_time)
        first_s = int(one.time_s) + after_merger_s - length_s
        spectrum = _face_on(population, one.mass1, one.mass2, one.spin1z, one.spin2z, length_s)
        spectrum *= _response(
            detector, gps_time, one.ra, one.dec, one.polarization, one.inclination
        )
        spectrum *= np.exp(2j * (one.coa_phase - np.pi * frequencies_hz * (arrival_s - first_s)))
        add_series(strain, first_s * RATE_HZ, np.fft.irfft(spectrum) * RATE_HZ / one.distance_mpc)


def fingerprint(strain):
    """Return whole numbers, one for each frame, that change with any signal or glitch in it.

    Each is the frame's product with a fixed random vector, in units of 1e-23. A signal of SNR 5
    moves it by tens of units, and another machine's rounding by far less than a thousandth.
    """
    probe = np.random.default_rng(0).standard_normal(FRAME_S * RATE_HZ)
    return np.rint(strain.reshape(-1, len(probe)) @ probe / 1e-23).astype(int).tolist()


def digest(description):
    """Return a short checksum of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:16]


def checksum(scene, fingerprints):
    """Return a checksum of the scene's description, its bank, and H1's and L1's fingerprints."""
    population = asdict(POPULATIONS[scene.population])
    return digest([asdict(scene), population, scene.bank().tolist(), fingerprints])


def write_bank(scene, path):
    """Write the bank in PyCBC's layout, which both searches read."""
    bank = scene.bank()
    with h5py.File(path, "w") as file:
        for name in bank.dtype.names:
            file[name] = bank[name]
        file["f_lower"] = np.full(len(bank), float(POPULATIONS[scene.population].f_lower_hz))
        file.attrs["parameters"] = list(file)


def _write_frames(folder, detector, strain):
    folder.mkdir(parents=True, exist_ok=True)
    for index, samples in enumerate(strain.reshape(-1, FRAME_S * RATE_HZ)):
        start = START_GPS + index * FRAME_S
        path = folder / f"{detector[0]}-{detector}_{CHANNEL}-{start}-{FRAME_S}.gwf"
        series = lal.CreateREAL8TimeSeries(
            f"{detector}:{CHANNEL}", start, 0, 1 / RATE_HZ, lal.StrainUnit, len(samples)
        )
        series.data.data = samples
        frame = lalframe.FrameNew(start, FRAME_S, "simulation", 0, index, 0)
        lalframe.FrameAddREAL8TimeSeriesProcData(frame, series)
        lalframe.FrameWrite(frame, str(path))


def write_detector(scene, detector, folder):
    """Write a detector's frames into `noise/` and `injected/`, and return their fingerprint."""
    strain = noise_strain(scene, detector)
    _write_frames(folder / "noise" / detector, detector, strain)
    if scene.injections:
        add_signals(scene, detector, strain)
        _write_frames(folder / "injected" / detector, detector, strain)
    return fingerprint(strain)
