"""What is done with finished replays, as Python functions."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from stream_rp.api.arguments import PathLike, path_of, paths_of, typed
from stream_rp.api.options import REMEDY, from_keywords, progress_of, warn_of_idle
from stream_rp.api.results import Results

if TYPE_CHECKING:
    from stream_rp.events.glitch_fit import GlitchFit


def catalog(
    folders: Iterable[PathLike] | PathLike,
    out: PathLike,
    *,
    overwrite: bool = False,
    report: bool = True,
    posteriors: bool = True,
    progress: bool = False,
) -> Results:
    """Join finished replays into one result with one background, as `stream-rp catalog` does.

    Parameters
    ----------
    folders : paths or Results
        The folders of replays and of catalogues. They are only read.
    out : path
        The catalogue's folder.
    overwrite, report, posteriors, progress : bool, optional
        As for `find_candidates`.

    Returns
    -------
    Results
        Those in `out`.

    Raises
    ------
    InputError
        If a folder holds no finished replay, if the replays cannot be added, or if `out` holds
        results that would be lost.

    Examples
    --------
    >>> events = catalog(["week-1", "week-2"], out="fortnight").catalog()  # doctest: +SKIP
    """
    from stream_rp.replay.catalog import catalog as join

    args = from_keywords(
        {}, overwrite=overwrite, report=report, posteriors=posteriors, progress=progress
    )
    outcome = join(
        paths_of("folders", folders),
        path_of("out", out),
        overwrite=bool(args.overwrite),
        remedy=REMEDY,
        report=args.report is not False,
        posteriors=args.posteriors is not False,
        progress=progress_of(args),
    )
    return Results(outcome.folder)


def inject(
    folder: PathLike,
    out: PathLike,
    *,
    population: Any = None,
    passes: int | None = None,
    seed: int | None = None,
    hopeless_snr: float | None = None,
    injections: Any = None,
    strain: Any = None,
    factors: PathLike | None = None,
    overwrite: bool = False,
    span: int | None = None,
    threads: int | None = None,
    dask: bool = False,
    scheduler: Any = None,
    progress: bool = False,
) -> Results:
    """Measure a finished search's sensitive volume-time, as `stream-rp inject` does.

    Its strain is searched again with injections, which its own background and rate judge.

    Parameters
    ----------
    folder : path or Results
        A replay or a catalogue. It is only read.
    out : path
        A folder for found-and-missed.json and sensitivity.hdf. The same call goes on from the
        chunks that are stored there.
    population : path or mapping, optional
        What the injections are drawn from. By default it is the search's own.
    passes : int, optional
        How often the strain is searched, with new injections each time. By default once.
    seed : int, optional
        Of the draws. By default it is 0.
    hopeless_snr : float, optional
        A merger with a lower optimal network SNR counts as missed, and is not injected.
    injections : path or table, optional
        A set to run, in the place of draws.
    strain : mapping, series or paths, optional
        The search's, if it was held in memory or has moved.
    factors : path, optional
        The file that the search was given, so that they are not built again.
    overwrite, span, threads, dask, scheduler, progress : optional
        As for `find_candidates`.

    Returns
    -------
    Results
        Those in `out`, with `Results.volume_time` and `Results.injections`.

    Raises
    ------
    InputError
        If `folder` holds no finished replay, if the strain is not the one that was searched, if
        `out` holds results that would be lost, or if a chunk has failed.

    Examples
    --------
    >>> inject("fortnight", out="sensitivity", passes=4).volume_time()  # doctest: +SKIP
    """
    args = from_keywords({}, **locals())
    warn_of_idle(args, {})

    from stream_rp.api.injecting import injecting

    folders = path_of("folder", folder), path_of("out", out)
    return Results(injecting(args, *folders, remedy=REMEDY, progress=progress_of(args)).folder)


def fit_glitches(
    folders: Iterable[PathLike] | PathLike, out: PathLike, *, overwrite: bool = False
) -> "GlitchFit":
    """Fit the glitch model to finished replays' lone triggers, as `stream-rp fit-glitches` does.

    Parameters
    ----------
    folders : paths or Results
        The folders of replays and of catalogues. They are only read.
    out : path
        The model's TOML file.
    overwrite : bool, optional
        Whether to replace that file, if it exists.

    Returns
    -------
    named tuple
        The ``model``, the number of trigger ``clusters`` that it was fitted to, and the estimated
        number of ``glitches``. It serves as ``glitch_model`` of `find_candidates`, as `out` does.

    Raises
    ------
    InputError
        If the folders cannot be joined or have no lone trigger, or if `out` would be lost.

    Examples
    --------
    >>> fit = fit_glitches("week-1", out="glitches.toml")  # doctest: +SKIP
    >>> candidates = find_candidates("frames", glitch_model=fit)  # doctest: +SKIP
    """
    from stream_rp.replay import glitch_fit

    return glitch_fit.fit_glitches(
        paths_of("folders", folders),
        path_of("out", out),
        overwrite=typed("overwrite", overwrite, bool),
        remedy="overwrite=True",
    )
