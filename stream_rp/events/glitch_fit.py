"""Fits a `GlitchModel` to the trigger clusters of single detectors.

Against Gaussian noise, cluster i has the likelihood 1 + R S_i + G_i, for the rate R of signals.
G is a sum of parts, each in proportion to one number of the model. Expectation-maximization shares
every cluster out among the parts, and then sets each number to

    (the clusters that fell to it + K times its earlier value) / (N + K),

for N glitches. The earlier model thus counts as K glitches, and no number falls to 0 for want of
data.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S
from stream_rp.events import glitches
from stream_rp.events.glitch_model import GlitchModel
from stream_rp.events.glitch_rates import MEMORY_S
from stream_rp.search.bursts import KINDS

_COUNTED_SNR = 6.0
_ROUNDS = 30
"""After so many, no number moves by a percent in a round."""
_SAME_GLITCH_NS = NS_PER_S
_DIGITS = 3
_RIVAL_SHARE = 0.75
"""The mismatch is fitted where a template has this share of the burst's SNR. It is a choice.

Only there does the test decide. Elsewhere the loudest of many templates is one that noise has
helped, which would pass for a mismatch.
"""


class GlitchFit(NamedTuple):
    """A fitted model, and what it rests on."""

    model: GlitchModel
    glitches: float
    clusters: int


def fit_glitch_model(
    by_detector: Sequence[Array], earlier: GlitchModel, earlier_glitches: float
) -> GlitchFit:
    """Fit a model to each detector's rows of `glitches.TESTS`, which hold no known signal."""
    in_order = [own[np.argsort(own["time_ns"], kind="stable")] for own in by_detector if len(own)]
    tests = np.concatenate([np.empty(0, glitches.TESTS), *in_order])
    leads = np.concatenate([np.empty(0, bool), *map(_leads, in_order)])
    count = sum(map(_expected_glitches, in_order))

    def blended(clusters: Array, before: Sequence[float], among: float) -> tuple[float, ...]:
        shares = (clusters + earlier_glitches * np.array(before)) / (among + earlier_glitches)
        return tuple(float(f"{share:.{_DIGITS}g}") for share in shares)

    model = earlier
    for _ in range(_ROUNDS):
        bursts, mismatch, rung, misfits, look_alikes, sums = _shared_out(tests, leads, model)
        model = GlitchModel(
            bursts=blended(bursts, earlier.bursts, count),
            burst_mismatch=blended(mismatch, earlier.burst_mismatch, mismatch.sum()),
            rung=blended(rung, earlier.rung, count),
            misfits=blended(misfits, earlier.misfits, count),
            look_alikes=blended(look_alikes, [earlier.look_alikes], count)[0],
            harmonics=blended(sums, earlier.harmonics, count),
        )
    return GlitchFit(model, count, len(tests))


def _shared_out(tests: Array, leads: Array, model: GlitchModel) -> tuple[Array, ...]:
    """Return the number of clusters that falls to each number of a model, in its order."""
    parts = [
        np.logaddexp(-tests["log_signal"], np.log(tests["signal_rate_hz"] + 1e-30))[:, None],
        glitches.log_misfits(tests, model),
        glitches.log_look_alikes(tests, model),
        glitches.log_bursts(tests, model),
    ]
    edges = np.cumsum([part.shape[1] for part in parts[:-1]])
    _, misfits, look_alikes, bursts = np.hsplit(special.softmax(np.hstack(parts), axis=1), edges)

    counted = (tests["snr"] > _COUNTED_SNR) & ~tests["has_harmonics"]
    is_sum = (tests["snr"] > _COUNTED_SNR) & tests["has_harmonics"]
    # A glitch makes many clusters, and is one burst. A sure one may have had no comparison.
    is_first = leads & (tests["burst_snr"] > _COUNTED_SNR)
    as_burst = np.where(tests["is_burst"], 1, bursts.sum(axis=1))
    has_rival = tests["snr"] > _RIVAL_SHARE * tests["burst_snr"]
    return (
        np.bincount(tests["burst_kind"][is_first], as_burst[is_first], KINDS),
        bursts[is_first & has_rival].sum(axis=0),
        misfits[counted & tests["is_rung"]].sum(axis=0),
        misfits[counted & ~tests["is_rung"]].sum(axis=0),
        look_alikes[counted].sum(axis=0),
        np.hstack([look_alikes, misfits * ~tests["is_rung"][:, None]])[is_sum].sum(axis=0),
    )


def _leads(tests: Array) -> Array:
    """Tell which of one detector's clusters, in order of time, are the loudest of their glitch."""
    time_ns, snr = tests["time_ns"], tests["snr"]
    first = np.searchsorted(time_ns, time_ns - _SAME_GLITCH_NS)
    end = np.searchsorted(time_ns, time_ns + _SAME_GLITCH_NS)
    loudest = np.maximum.reduceat(np.append(snr, 0), np.column_stack([first, end]).ravel())[::2]
    return np.asarray(snr >= loudest)


def _expected_glitches(tests: Array) -> float:
    """Return the integral of one detector's rate of glitches over its searched time.

    Even Gaussian noise gives a row about once a minute, so a far longer pause is a gap.
    """
    pauses_s = np.diff(tests["time_ns"]) / NS_PER_S
    return float((pauses_s * (pauses_s < MEMORY_S)) @ tests["glitch_rate_hz"][:-1])
