"""How well a second detector agrees with the first, as the log of a likelihood ratio."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from stream_rp.core.arrays import Array
from stream_rp.core.kernels import kernel
from stream_rp.core.time import NS_PER_S, RATE_HZ

_LIGHT_M_PER_S = 299_792_458.0
_DRAWS, _KEPT = 60_000, 4096


@dataclass(frozen=True)
class Population:
    """Equally likely signals that one detector sees, as an equally sensitive second one has them.

    The arrays are sorted by `delay_s`.
    """

    delay_s: Array
    phase: Array
    log_ratio: Array


@cache
def _site(name: str) -> tuple[Array, Array]:
    import lal

    site = lal.cached_detector_by_prefix[name]
    return np.array(site.location), np.array(site.response, float)


@cache
def light_travel_s(first: str, second: str) -> float:
    """Return the longest time that a wave can take from one site to the other."""
    return float(np.linalg.norm(_site(first)[0] - _site(second)[0]) / _LIGHT_M_PER_S)


@cache
def population(first: str, second: str) -> Population:
    """Draw sources that are uniform in volume and orientation, at a fixed SNR in `first`."""
    rng = np.random.default_rng(0)
    towards, x = rng.standard_normal((2, _DRAWS, 3))
    towards /= np.linalg.norm(towards, axis=1, keepdims=True)
    x = np.cross(towards, x)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    y, cos_inclination = np.cross(towards, x), rng.uniform(-1, 1, _DRAWS)

    def amplitude(name: str) -> Array:
        xx, yy, xy = (np.sum(a @ _site(name)[1] * b, axis=1) for a, b in ((x, x), (y, y), (x, y)))
        return np.asarray((xx - yy) * (1 + cos_inclination**2) / 2 + 2j * xy * cos_inclination)

    seen = amplitude(first)
    volume = np.cumsum(np.abs(seen) ** 3)
    kept = np.searchsorted(volume, (np.arange(_KEPT) + 0.5) / _KEPT * volume[-1])
    delay_s = towards[kept] @ (_site(first)[0] - _site(second)[0]) / _LIGHT_M_PER_S
    order = np.argsort(delay_s)
    ratio = (amplitude(second) / seen)[kept][order]
    return Population(delay_s[order], np.angle(ratio), np.log(np.abs(ratio)))


# Calibration and a template that is not quite the signal add these to the errors from noise.
_TIME_FLOOR_S, _PHASE_FLOOR, _RATIO_FLOOR = 4e-4, 0.2, 0.12
_OUTLIERS = 0.01
"""The share of signals that the model is not trusted to describe."""
_LOG_RATIO_RANGE = 4.0
_RATIO_STEP = 0.125
_SNR_LEVELS = 32
_LOUDEST = 6.0
"""With no chi-squared to vouch for it, a series is believed only up to this SNR."""


def of_triggers(names: tuple[str, str], first: Array, second: Array, shift_ns: Array) -> Array:
    """Return ln of the signals' density in delay and ln amplitude ratio, with phase against noise.

    `first` and `second` are ranked triggers. `shift_ns` is added to the times of `second`.
    """
    signals = population(*names)
    scatter = 1 / first["snr"].astype(float) ** 2 + 1 / second["snr"].astype(float) ** 2
    bandwidth_hz = (first["bandwidth_hz"] + second["bandwidth_hz"]) / 2
    distance = np.sqrt(first["sigmasq"].astype(float) / second["sigmasq"])
    measured = np.column_stack(
        [
            (second["time_ns"] + shift_ns - first["time_ns"]) / NS_PER_S,
            second["phase"] - first["phase"],
            np.log(second["snr"] / first["snr"] * distance),
        ]
    )
    errors = np.sqrt(
        np.column_stack([scatter / (2 * np.pi * bandwidth_hz) ** 2, scatter, scatter])
        + np.square([_TIME_FLOOR_S, _PHASE_FLOOR, _RATIO_FLOOR])
    )
    turning = np.pi * (first["frequency_hz"] + second["frequency_hz"]).astype(float)
    density = _density(signals.delay_s, signals.phase, signals.log_ratio, measured, errors, turning)
    anywhere = 1 / (2 * (light_travel_s(*names) + 2 * errors[:, 0]) * _LOG_RATIO_RANGE)
    return np.asarray(np.log(2 * np.pi * density + _OUTLIERS * anywhere))


@kernel
def _density(
    delays: Array, phases: Array, ratios: Array, measured: Array, errors: Array, turning: Array
) -> Array:
    """Smear the signals by each measurement's errors. An error in time turns the phase with it."""
    density = np.zeros(len(measured))
    for i in range(len(measured)):
        first = np.searchsorted(delays, measured[i, 0] - 4 * errors[i, 0])
        last = np.searchsorted(delays, measured[i, 0] + 4 * errors[i, 0])
        for s in range(first, last):
            late = measured[i, 0] - delays[s]
            turned = measured[i, 1] - phases[s] - turning[i] * late
            turned -= 2 * np.pi * np.rint(turned / (2 * np.pi))
            squares = (late / errors[i, 0]) ** 2 + (turned / errors[i, 1]) ** 2
            squares += ((measured[i, 2] - ratios[s]) / errors[i, 2]) ** 2
            if squares < 25:
                density[i] += np.exp(-squares / 2)
        density[i] /= len(delays) * (2 * np.pi) ** 1.5 * errors[i, 0] * errors[i, 1] * errors[i, 2]
    return density


def of_series(
    names: tuple[str, str],
    trigger: np.void,
    snr: Array,
    sigmasq: float,
    at: Array,
    threshold: float,
) -> Array:
    """Return how much likelier a signal makes the second detector's SNR around the samples `at`.

    A peak above `threshold` counts for nothing here. It is a trigger, and counts as a coincidence.
    """
    ratios, shares = _ratios(*names)
    expected = trigger["snr"] * np.sqrt(sigmasq / trigger["sigmasq"]) * ratios
    levels = np.linspace(0, min(threshold, _LOUDEST), _SNR_LEVELS)[:, None]
    likelihoods = special.i0e(levels * expected) * np.exp(expected * (levels - expected / 2))
    odds = np.log(likelihoods @ shares + 1e-30)
    reach = round((light_travel_s(*names) + trigger["error_ns"] / NS_PER_S / 2) * RATE_HZ)
    windows = np.abs(snr).take(at[:, None] + np.arange(-reach, reach + 1), mode="clip")
    mean = np.exp(np.interp(windows, levels[:, 0], odds)).mean(axis=1)
    return np.where(windows.max(axis=1) < threshold, np.log(mean + _OUTLIERS / 4), 0)


@cache
def _ratios(first: str, second: str) -> tuple[Array, Array]:
    steps = np.rint(population(first, second).log_ratio / _RATIO_STEP)
    values, counts = np.unique(steps, return_counts=True)
    return np.exp(values * _RATIO_STEP), counts / len(steps)
