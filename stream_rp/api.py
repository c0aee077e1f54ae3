"""The search as one Python function. Its heavy imports wait until it is called."""

import os
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from stream_rp.core.parallel import available_cores, thread_map
from stream_rp.errors import InputError
from stream_rp.settings import DETECTORS, FactorSettings, SearchSettings

if TYPE_CHECKING:
    from stream_rp.io.timeline import Timeline

PathLike = str | os.PathLike[str]


def find_candidates(
    strain: Mapping[str, Any] | Iterable[PathLike] | PathLike,
    *,
    bank: PathLike | None = None,
    psd: PathLike | None = None,
    out: PathLike | None = None,
    threads: int | None = None,
    **settings: Any,
) -> list[dict[str, Any]]:
    """Search strain as `stream-rp replay` does, and return the candidates by time.

    Parameters
    ----------
    strain : mapping, or paths
        By detector, a gwpy or PyCBC time series, or ``(samples, start_gps, rate_hz)``. Or files,
        folders and patterns.
    bank : path, optional
        The templates. By default, black holes of 5 to 150 solar masses.
    psd : str or path, optional
        A PyCBC model or a file to start from. By default the PSD comes from the data.
    out : path, optional
        A folder for all of a replay's results but the report. By default they are not kept.
    threads : int, optional
        By default, one for each core.
    **settings
        By the names that they have in summary.json, such as ``snr_threshold`` and ``f_lower_hz``.

    Returns
    -------
    list of dict
        The lines of events.jsonl: the significant candidates, and the best in any case.

    Raises
    ------
    InputError
        If a file or a setting cannot be used.
    """
    from stream_rp.io.banks import load_bank
    from stream_rp.io.psds import load_psds
    from stream_rp.io.strain import open_strain
    from stream_rp.replay.archive import Archive
    from stream_rp.replay.recipe import Recipe
    from stream_rp.replay.run import replay

    names = [{field.name for field in fields(kind)} for kind in (FactorSettings, SearchSettings)]
    if unknown := sorted(settings.keys() - names[0] - names[1]):
        raise InputError(
            f"there is no setting {unknown[0]}; there are {', '.join(sorted(names[0] | names[1]))}"
        )
    for_factors, for_search = ({k: v for k, v in settings.items() if k in own} for own in names)
    factor_settings, search = FactorSettings(**for_factors), SearchSettings(**for_search)
    if isinstance(strain, Mapping):
        timelines = {name: _timeline(name, strain[name]) for name in sorted(strain)}
    else:
        paths = [strain] if isinstance(strain, str | os.PathLike) else strain
        timelines = open_strain([Path(path) for path in paths])
    if not timelines:
        raise InputError("there is no strain to search")
    psds = load_psds(os.fspath(psd), factor_settings.f_lower_hz) if psd else {}
    recipe = Recipe(load_bank(Path(bank) if bank else None), factor_settings, psds)
    with (
        tempfile.TemporaryDirectory() as scratch,
        thread_map(threads or available_cores()) as mapper,
    ):
        archive = Archive.between(timelines, None, None)
        outcome = replay(archive, recipe, search, Path(out or scratch), mapper=mapper)
    return sorted(outcome.events, key=lambda event: event["gps_time"])


def _timeline(detector: str, series: Any) -> "Timeline":
    from stream_rp.io.timeline import StoredSeries, Timeline
    from stream_rp.noise.blocks import INPUT_RATES_HZ

    if hasattr(series, "t0"):
        series = series.value, series.t0.value, series.sample_rate.value
    elif hasattr(series, "start_time"):
        series = series.numpy(), series.start_time, series.sample_rate
    if detector not in DETECTORS or not isinstance(series, tuple) or len(series) != 3:
        raise InputError(
            f"strain must map some of {', '.join(DETECTORS)} to a time series, or to "
            "(samples, start_gps, rate_hz)"
        )
    samples = np.atleast_1d(np.asarray(series[0], float))
    start_gps, rate_hz = map(float, series[1:])
    stored = StoredSeries.in_memory("the strain", detector, start_gps, rate_hz, samples)
    if samples.ndim != 1 or len(samples) == 0 or stored.rate_hz not in INPUT_RATES_HZ:
        raise InputError(f"{detector}'s strain must be one row, at one of {INPUT_RATES_HZ} Hz")
    return Timeline([stored])
