"""What a user can choose, with the defaults and the allowed ranges."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from stream_rp.errors import InputError

DETECTORS = ("H1", "L1", "V1", "K1", "G1", "I1", "H2")
PROJECTIONS = ("time-frequency", "gaussian", "structured")
HARMONICS_CHOICES = ("auto", "none", "all")
NEUTRON_STAR_BELOW_MSUN = 3.0
NARROWEST_BAND_HZ = 4.0
EARLY_WARNING_HZ = (29.0, 35.0, 44.0, 56.0)
"""The usual cuts. Two stars of 1.4 solar masses pass them 59, 35, 19 and 10 s before they merge."""
CHUNK_S = 4096
"""The default length of a replay's chunks. It is that of GWOSC's files, and many lead-ins."""
LIGHT_MSUN = 20.0
LIGHT_POST_MERGER_S = 1 / 8
"""Up to that total mass, keeping so little after merger costs at most 0.06% more SNR than the
default, with O3's PSD. The whitening delays low frequencies most, and light binaries pass those
long before they merge."""
STRIDES_S = tuple(2.0**power for power in range(-4, 5))


def require_range(name: str, value: float, low: float, high: float) -> None:
    """Refuse a setting that lies outside ``[low, high]`` or is not a number."""
    if not low <= value <= high:
        raise InputError(f"{name} is {value:g}, but must lie between {low:g} and {high:g}")


def hop_for_stride(stride_s: float) -> int:
    """Return the spacing of the surrogates' windows. Strides up to 1 s share one set of factors."""
    if stride_s not in STRIDES_S:
        choices = ", ".join(f"{stride:g}" for stride in STRIDES_S)
        raise InputError(f"stride is {stride_s:g} s, but must be one of {choices}")
    return max(1, int(stride_s))


@dataclass(frozen=True)
class FactorSettings:
    """Everything besides the bank and the PSD that decides the factors."""

    f_lower_hz: float = 20.0
    f_upper_hz: float = 1024.0
    """Where every template is cut. Below the default, candidates come before their merger."""
    stride_s: float = 1.0
    """The stride that the groups are cheapest for. They serve any up to `hop_s`."""
    tolerance: float = 0.002
    """The fraction of SNR that any template may lose to rank and projection together."""
    post_merger_s: float = 0.3125
    """How much of the whitened template is kept after merger. It adds to the latency."""
    group_size: int = 2048
    seed: int = 0
    early_warning_hz: tuple[float, ...] = ()
    """The rising frequencies at which copies of the neutron-star templates are cut."""
    stars_look_ahead_less: bool = False
    """Whether the groups of neutron stars keep only `LIGHT_POST_MERGER_S` after merger."""
    harmonics: str = "auto"
    """Which templates have higher modes and precession: those where it gains volume, or others."""

    def __post_init__(self) -> None:
        hop_for_stride(self.stride_s)
        if self.harmonics not in HARMONICS_CHOICES:
            choices = ", ".join(HARMONICS_CHOICES)
            raise InputError(f"harmonics is {self.harmonics[:40]!r}, not one of {choices}")
        require_range("f-lower", self.f_lower_hz, 8, 200)
        require_range("f-upper", self.f_upper_hz, self.f_lower_hz + NARROWEST_BAND_HZ, 1024)
        cuts_hz = tuple(sorted(set(map(float, self.early_warning_hz))))
        object.__setattr__(self, "early_warning_hz", cuts_hz)
        require_range("the number of early warnings", len(cuts_hz), 0, 16)
        for cut_hz in cuts_hz:
            lowest_hz = self.f_lower_hz + NARROWEST_BAND_HZ
            require_range("early-warning", cut_hz, lowest_hz, self.f_upper_hz - 1)
        require_range("tolerance", self.tolerance, 2e-4, 0.05)
        require_range("post-merger", self.post_merger_s, 0.125, 2)
        require_range("group-size", self.group_size, 1, 8192)
        require_range("seed", self.seed, 0, 2**32 - 1)
        if self.post_merger_s * 16 % 1:
            raise InputError(f"post-merger is {self.post_merger_s:g} s, not a multiple of 1/16 s")

    @property
    def cuts_hz(self) -> tuple[float, ...]:
        """Where the templates end: first those of the whole bank, and then those that warn."""
        return (self.f_upper_hz, *self.early_warning_hz)

    def warning_hz(self, cut: int) -> float | None:
        """Return one of `cuts_hz` if it is that of an early warning, and else None."""
        return self.cuts_hz[cut] if cut else None

    @property
    def hop_s(self) -> int:
        """The spacing of the surrogates' windows."""
        return hop_for_stride(self.stride_s)

    @property
    def residual(self) -> float:
        """The relative squared residual of a template at which it loses `tolerance`."""
        return 1 - (1 - self.tolerance) ** 2


def post_merger_for(heaviest_total_mass: float) -> float:
    """Return how much of a bank's whitened templates to keep after merger, unless the user says."""
    is_light = heaviest_total_mass <= LIGHT_MSUN
    return LIGHT_POST_MERGER_S if is_light else FactorSettings.post_merger_s


@dataclass(frozen=True)
class SearchSettings:
    """How strain is searched once the factors exist."""

    stride_s: float = 1.0
    snr_threshold: float | None = None
    """The lowest SNR of a trigger. Without one, each group has its own."""
    false_dismissal: float = 0.01
    """The share of triggers, nearly all at the threshold, that may be lost. 0 is no screen."""
    far_threshold_hz: float = 1 / 60
    ranking_threshold: float = 12.0
    """What a candidate needs while the background is too short to tell its false-alarm rate."""
    gate_threshold: float = 50.0
    """The whitened amplitude, in standard deviations, at which a gate opens."""
    min_range_mpc: float = 0.1
    max_range_mpc: float = 10_000.0
    """Noise with another range for neutron stars is a gap. GEO600 has 1 Mpc, and no planned
    detector has more than a few thousand."""
    refactorize: bool = True
    drift_threshold: float = 0.005
    """The expected loss of SNR to a changed PSD at which filter and factors are updated."""
    projection: str = PROJECTIONS[0]
    k: int = 0
    """The dimensions to which a random projection takes each stride of whitened data."""

    def __post_init__(self) -> None:
        hop_for_stride(self.stride_s)
        if self.projection not in PROJECTIONS:
            raise InputError(
                f"projection is {self.projection}, not one of {', '.join(PROJECTIONS)}"
            )
        if (self.projection == PROJECTIONS[0]) != (self.k == 0):
            raise InputError("--k goes with --projection gaussian or structured, and they need it")
        if self.snr_threshold is not None:
            require_range("snr-threshold", self.snr_threshold, 3, 1000)
        require_range("false-dismissal", self.false_dismissal, 0, 0.3)
        require_range("far-threshold", self.far_threshold_hz, 1e-12, 10)
        require_range("ranking-threshold", self.ranking_threshold, -100, 1000)
        require_range("gate-threshold", self.gate_threshold, 8, float("inf"))
        # JSON has no infinity. No whitened sample comes near this.
        object.__setattr__(self, "gate_threshold", min(self.gate_threshold, 1e30))
        require_range("min-range", self.min_range_mpc, 0, 1e6)
        require_range("max-range", self.max_range_mpc, max(2 * self.min_range_mpc, 1), 1e7)
        require_range("drift-threshold", self.drift_threshold, 1e-3, 0.5)


@dataclass(frozen=True)
class WaitSettings:
    """How long the daemon's `events` waits for an input, once another has come."""

    detector_wait_s: float = 2.0
    """For a detector whose data have not reached its ingest."""
    service_wait_s: float = 30.0
    """For an ingest or a worker that has fallen silent. It covers a restart."""

    def __post_init__(self) -> None:
        require_range("detector-wait", self.detector_wait_s, 0, 60)
        require_range("service-wait", self.service_wait_s, 0.5, 3600)


@dataclass(frozen=True)
class RetentionSettings:
    """How much of its triggers, minor candidates and history the daemon keeps."""

    keep_days: float = math.inf
    max_disk_gb: float = math.inf

    def __post_init__(self) -> None:
        require_range("keep", self.keep_days, 1e-5, math.inf)
        require_range("max-disk", self.max_disk_gb, 1e-3, math.inf)

    @property
    def keep_s(self) -> float:
        """The greatest age."""
        return 86400 * self.keep_days

    @property
    def most_bytes(self) -> float:
        """The greatest size of the output folder."""
        return 1e9 * self.max_disk_gb

    @property
    def is_set(self) -> bool:
        """Whether anything is ever to be deleted."""
        return math.isfinite(min(self.keep_days, self.max_disk_gb))


@dataclass(frozen=True)
class AlertSettings:
    """What is done with a significant candidate besides publishing it."""

    skymap: bool = False
    gracedb: str = ""
    gracedb_group: str = "Test"
    gracedb_pipeline: str = "pycbc"
    gracedb_search: str = ""
    alert_far_hz: float = 1 / 3600
    gracedb_rehearsal: bool = False
    posteriors: bool = True
    """Whether its posterior is sampled. If not, its source is as rough as a first alert's."""

    def __post_init__(self) -> None:
        require_range("alert-far", self.alert_far_hz, 1e-12, 10)
        if self.gracedb and not self.gracedb.startswith(("http://", "https://")):
            raise InputError("gracedb must be the URL of a server's API, as in https://HOST/api/")

    def is_significant(self, far_hz: float | None) -> bool:
        """Tell whether a candidate with this estimated rate gets a sky map, and is uploaded."""
        return far_hz is not None and far_hz <= self.alert_far_hz


@dataclass(frozen=True)
class Region:
    """The binaries that a bank is to cover. Masses are in the detector frame."""

    min_mass: float = 5.0
    max_mass: float = 150.0
    max_mass_ratio: float = 10.0
    max_spin: float = 0.9
    max_neutron_star_spin: float = 0.05
    max_partner_mass: float | None = None
    max_partner_spin: float | None = None
    """Of a black hole that merges with a neutron star. By default they are any black hole's."""

    def __post_init__(self) -> None:
        require_range("min-mass", self.min_mass, 0.2, 1000)
        require_range("max-mass", self.max_mass, self.min_mass * 1.001, 1000)
        require_range("max-mass-ratio", self.max_mass_ratio, 1, 1000)
        require_range("max-spin", self.max_spin, 0, 0.998)
        require_range("max-neutron-star-spin", self.max_neutron_star_spin, 0, 0.998)
        if self.max_partner_mass is not None:
            require_range("max-partner-mass", self.max_partner_mass, NEUTRON_STAR_BELOW_MSUN, 1000)
        if self.max_partner_spin is not None:
            require_range("max-partner-spin", self.max_partner_spin, 0, 0.998)


@dataclass(frozen=True)
class PlacementSettings:
    """How densely a bank is placed."""

    minimal_match: float = 0.97
    uncovered: float = 0.002
    approximant: str | Sequence[str] = ""
    seed: int = 0

    def __post_init__(self) -> None:
        require_range("minimal-match", self.minimal_match, 0.5, 0.999)
        require_range("uncovered", self.uncovered, 1e-5, 0.5)
        require_range("seed", self.seed, 0, 2**32 - 1)


@dataclass(frozen=True)
class CheckSettings:
    """How a bank's fitting factors are measured."""

    sources: int = 200
    neighbours: int = 12_000
    """How many of the templates nearest in chirp mass are tried."""
    sketch: int = 256
    """The k of the sketched matches that choose among those. With 0, all get an exact match."""
    shortlist: int = 16
    seed: int = 0

    def __post_init__(self) -> None:
        require_range("sources", self.sources, 1, 1e6)
        require_range("neighbours", self.neighbours, 1, 1e8)
        require_range("sketch", self.sketch, 0, 4096)
        require_range("shortlist", self.shortlist, 1, 1e6)
        require_range("seed", self.seed, 0, 2**32 - 1)
