"""A set of injections from a population, spread over the time that a search has had strain."""

from collections.abc import Mapping, Sequence

import numpy as np

from stream_rp.bank.population import Population
from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ, Segment, total_length
from stream_rp.errors import InputError
from stream_rp.noise.psd import Psd
from stream_rp.simulation.draw_record import CARTESIAN, POPULATION, Draws
from stream_rp.simulation.draws import Kind, Mixture, joined, taken
from stream_rp.simulation.horizon import Columns, Horizon
from stream_rp.simulation.injection_table import InjectionSet
from stream_rp.simulation.mergers import BATCH, as_injected, kinds_within

HOPELESS_SNR = 4.0
"""benchmarks/volume_time.py shows how little of the volume lies just above it."""
SPACING_S = 32
"""A choice. Slides read 10 s back, and docs/rates.md has what so many do to the search."""
_JITTER = 1 / 8
"""Times scatter by this part of the spacing, so that they keep in step with nothing."""
_TRIALS = 20_000
"""So many draws of each kind show what part of it is hopeless."""
_FEWEST_HEARD = 3


class Campaign:
    """Draws the mergers that have at least `hopeless_snr` in detectors with `psds`.

    Half of the injections go to the kinds of sources as the detectors hear them, which suits a fit
    to the catalogue. The other half go to all alike, so that each has its volume measured.
    """

    def __init__(
        self,
        population: Population,
        psds: Mapping[str, Psd],
        f_lower_hz: float,
        hopeless_snr: float,
    ) -> None:
        self._label = population.digest()
        self._snr = hopeless_snr
        self._horizon = Horizon(population, psds, f_lower_hz)
        kinds = kinds_within(self._horizon, population, hopeless_snr)
        heard = np.array([self._heard_share(kind) for kind in kinds])
        if not heard.any():
            raise InputError(
                f"next to none of the population's mergers has an SNR of {hopeless_snr:g} in "
                f"this strain above {f_lower_hz:g} Hz, so there is nothing to inject"
            )
        heard = heard.clip(_FEWEST_HEARD / _TRIALS)
        rates_hz = heard * [kind.rate_hz for kind in kinds]
        self._mixture = Mixture(kinds, (rates_hz / rates_hz.sum() + 1 / len(kinds)) / heard)

    def draw(
        self, segments: Sequence[Segment], rng: np.random.Generator, spacing_s: float = SPACING_S
    ) -> InjectionSet:
        """Return injections that merge in the segments, about `spacing_s` apart."""
        times_s = spread_times_s(segments, spacing_s, rng)
        mergers, total = self._first_heard(len(times_s), rng)
        columns = as_injected(mergers, times_s, self._horizon.f_lower_hz)
        draws = Draws(
            columns={
                **{name: mergers[name] for name in ("mass1_source", "mass2_source", "redshift")},
                "weights": np.ones(len(times_s)),
                CARTESIAN: np.log(self._mixture.density(mergers)),
                POPULATION: np.log(self._mixture.local_density(mergers)),
            },
            density=CARTESIAN,
            total=total,
            time_s=total_length(segments) / RATE_HZ,
            segments=list(segments),
            mass_shares=self._mixture.mass_shares,
            label=self._label,
        )
        return InjectionSet(columns, len(times_s), draws)

    def _heard_share(self, kind: Kind) -> float:
        bounds = self._horizon.bounds(kind.draw(_TRIALS, np.random.default_rng(0)))
        return float(np.mean(bounds >= self._snr))

    def _first_heard(self, count: int, rng: np.random.Generator) -> tuple[Columns, int]:
        """Return the first mergers that are not hopeless, and the number of draws that they took.

        The draws count up to the next such merger. If they ended with the last, count / draws would
        be too high on average, by about one part in `count`.
        """
        parts = []
        first = heard = 0
        while heard <= count:
            drawn = self._mixture.draw(BATCH, rng) | {"place": first + np.arange(BATCH)}
            first += BATCH
            drawn = taken(drawn, self._horizon.bounds(drawn) >= self._snr)
            tried = 0
            while heard <= count and tried < len(drawn["place"]):
                some = taken(drawn, slice(tried, tried + count + 1 - heard))
                tried += len(some["place"])
                parts.append(taken(some, self._horizon.snrs(some) >= self._snr))
                heard += len(parts[-1]["place"])
        mergers = joined(parts)
        return taken(mergers, slice(count)), int(mergers["place"][count])


def spread_times_s(
    segments: Sequence[Segment], spacing_s: float, rng: np.random.Generator
) -> Array:
    """Return rising GPS times that keep apart. Every moment of the segments is equally likely."""
    starts, ends = np.transpose(segments)
    before = np.cumsum([0, *(ends - starts)])
    count = max(1, round(before[-1] / RATE_HZ / spacing_s))
    steps = np.arange(count) + rng.random() + rng.uniform(-_JITTER, _JITTER, count)
    samples = np.sort(steps % count) * before[-1] / count
    numbers = np.searchsorted(before[1:-1], samples, "right")
    return np.asarray((starts[numbers] + (samples - before[numbers])) / RATE_HZ)
