"""The mergers that a population sends to the detectors in some time, for simulated strain."""

from collections.abc import Mapping

import lal
import numpy as np

from stream_rp.bank.population import Population
from stream_rp.core.arrays import Array
from stream_rp.noise.psd import Psd
from stream_rp.simulation.draws import Kind, Mixture, joined, taken
from stream_rp.simulation.horizon import APPROXIMANT, Columns, Horizon
from stream_rp.simulation.injection_table import DEFAULTS
from stream_rp.simulation.signals import Injection

BATCH = 50_000
"""So many mergers are drawn at once, which takes 30 MB."""


def draw_mergers(
    population: Population,
    psds: Mapping[str, Psd],
    start_gps: int,
    duration_s: float,
    *,
    seed: int,
    lowest_snr: float = 4.0,
    rate_factor: float = 1.0,
    f_lower_hz: float = 20.0,
) -> list[Injection]:
    """Return one realization of a population, in order of time, as a `Scene` takes it.

    Parameters
    ----------
    psds
        Each detector's, at its quietest.
    start_gps
        What the injections' times count from.
    lowest_snr
        Mergers with a lower optimal SNR in that network are left out.
    rate_factor
        It multiplies all of the population's rates.
    """
    rng = np.random.default_rng(seed)
    horizon = Horizon(population, psds, f_lower_hz)
    kinds = kinds_within(horizon, population, lowest_snr)
    rates_hz = rate_factor * np.array([kind.rate_hz for kind in kinds])
    mixture = Mixture(kinds, rates_hz)
    count = rng.poisson(rates_hz.sum() * duration_s)
    parts = []
    for first in range(0, count + 1, BATCH):
        drawn = mixture.draw(min(BATCH, count - first), rng)
        drawn = taken(drawn, horizon.bounds(drawn) >= lowest_snr)
        parts.append(taken(drawn, horizon.snrs(drawn) >= lowest_snr))
    mergers = joined(parts)
    times_s = np.sort(rng.uniform(0, duration_s, len(mergers["redshift"])))
    columns = as_injected(mergers, start_gps + times_s, f_lower_hz) | {"time": times_s}
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [Injection(**dict(zip(columns, row, strict=True))) for row in rows]


def kinds_within(horizon: Horizon, population: Population, snr: float) -> list[Kind]:
    """Return a population's kinds, each as far out as it can have this SNR."""
    return [Kind(population, own, horizon.highest_redshift(own, snr)) for own in population.sources]


def as_injected(mergers: Columns, gps_times: Array, f_lower_hz: float) -> Columns:
    """Return the parameters of `Injection` for mergers that arrive at these times."""
    sidereal = np.array([lal.GreenwichMeanSiderealTime(own) for own in gps_times.tolist()])
    shared = {"approximant": APPROXIMANT, "f_lower": f_lower_hz, "f_ref": f_lower_hz}
    return {
        **{name: values for name, values in mergers.items() if name in DEFAULTS},
        **{name: np.full(len(gps_times), value) for name, value in shared.items()},
        "time": gps_times,
        "ra": (mergers["longitude"] + sidereal) % (2 * np.pi),
    }
