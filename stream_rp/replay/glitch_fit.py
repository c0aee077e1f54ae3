"""Fits a glitch model to what finished replays have stored."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S, RATE_HZ, Segment, coalesce, to_samples
from stream_rp.errors import InputError
from stream_rp.events.glitch_fit import GlitchFit, fit_glitch_model
from stream_rp.events.glitch_model import DEFAULT_GLITCH_MODEL
from stream_rp.io.atomic import require_writable
from stream_rp.io.glitch_model_toml import write_glitch_model
from stream_rp.replay.glitch_tests import StoredTests, stored_tests
from stream_rp.search.bursts import RINGS_S
from stream_rp.significance.rates import CONFIRMED
from stream_rp.significance.record import Record
from stream_rp.significance.signal_times import inside

DEFAULT_GLITCHES = 1000
"""The default model counts as so many glitches, which is about as many as it was fitted to."""


def fit_glitches(
    folders: Sequence[Path], out: Path, *, overwrite: bool = False, remedy: str = "--overwrite"
) -> GlitchFit:
    """Fit a model to the lone trigger clusters in some replays' folders, and write it to `out`.

    Raises
    ------
    InputError
        If the folders cannot be joined or hold no cluster, or if `out` would be lost.
    """
    require_writable(out)
    if out.exists() and not overwrite:
        raise InputError(
            f"{out}: it exists, and a search may rest on it. Give another, or {remedy}"
        )
    stored = stored_tests(folders)
    signals = _signal_times(stored)
    lone = [tests[~inside(signals, _samples(tests))] for tests in stored.tests.values()]
    if not any(map(len, lone)):
        raise InputError("the replays have no lone trigger to fit a model to. Replay more strain")
    fit = fit_glitch_model(lone, DEFAULT_GLITCH_MODEL, DEFAULT_GLITCHES)
    write_glitch_model(out, fit)
    return fit


def _signal_times(stored: StoredTests) -> list[Segment]:
    """Return the times in which injections and confirmed signals may have rung a template."""
    times_s = [injection.time for injection in stored.injections]
    times_s += [record.gps_time for record in stored.records if _is_known_signal(record)]
    segments = [Segment(to_samples(time_s), to_samples(time_s)) for time_s in times_s]
    segments += [one for own in stored.hardware_injections.values() for one in own]
    reach = to_samples(RINGS_S)
    widened = [Segment(start - reach, end + reach) for start, end in segments]
    return coalesce(widened) if widened else []


def _is_known_signal(record: Record) -> bool:
    """One that only the model takes for a signal stays in, or the fit could never correct that."""
    is_confirmed = record.ranking_terms.get("network", 0) > CONFIRMED
    return record.injection is not None or (is_confirmed and (record.p_astro_final or 0) > 0.5)


def _samples(tests: Array) -> Array:
    return np.asarray(tests["time_ns"] * (RATE_HZ / NS_PER_S))
