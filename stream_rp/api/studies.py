"""What is done with finished replays, as Python functions."""

from collections.abc import Iterable

from stream_rp.api.arguments import PathLike, path_of, paths_of
from stream_rp.api.options import REMEDY, from_keywords, progress_of
from stream_rp.api.results import Results


def catalog(
    folders: Iterable[PathLike] | PathLike,
    out: PathLike,
    *,
    overwrite: bool = False,
    report: bool = True,
    progress: bool = False,
) -> Results:
    """Join finished replays into one result with one background, as `stream-rp catalog` does.

    Parameters
    ----------
    folders : paths or Results
        The folders of replays and of catalogues. They are only read.
    out : path
        The catalogue's folder.
    overwrite, report, progress : bool, optional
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

    args = from_keywords({}, overwrite=overwrite, report=report, progress=progress)
    outcome = join(
        paths_of("folders", folders),
        path_of("out", out),
        overwrite=bool(args.overwrite),
        remedy=REMEDY,
        report=args.report is not False,
        progress=progress_of(args),
    )
    return Results(outcome.folder)
