"""The search as one Python function."""

import tempfile
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stream_rp.api.arguments import PathLike
from stream_rp.api.inputs import is_set
from stream_rp.api.options import REMEDY, from_keywords, progress_of, warn_of_idle
from stream_rp.errors import InputError
from stream_rp.io import layout

if TYPE_CHECKING:
    from stream_rp.api.replaying import Replayed


def find_candidates(
    strain: Any = None,
    *,
    start: Any = None,
    end: Any = None,
    run: str | None = None,
    detectors: str | Sequence[str] | None = None,
    event: str | None = None,
    gwosc: str | None = None,
    channel: str | Iterable[str] | None = None,
    state_channel: str | Iterable[str] | None = None,
    dq_channel: str | Iterable[str] | None = None,
    quality: str | Iterable[str] | None = None,
    segments: Any = None,
    vetoes: Any = None,
    bank: Any = None,
    approximant: str | Sequence[str] | None = None,
    psd: Any = None,
    factors: PathLike | None = None,
    injections: Any = None,
    population: Any = None,
    glitch_model: Any = None,
    background: PathLike | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    report: bool | None = None,
    span: int | None = None,
    threads: int | None = None,
    dask: bool = False,
    scheduler: Any = None,
    progress: bool = False,
    **settings: Any,
) -> list[dict[str, Any]]:
    """Search strain as `stream-rp replay` does, and return the candidates by time.

    Each keyword is an option of that command, and takes what the option takes. Astropy's
    quantities are converted, wherever a number has a unit.

    Parameters
    ----------
    strain : mapping, series or paths
        By detector or channel, a gwpy or PyCBC time series, ``(samples, start_gps, rate_hz)``, or
        a list of those with gaps between them. Or series that name their channels. Or files,
        folders and patterns. Samples that are NaN or masked are a gap.
    start, end : time, optional
        GPS seconds, a date in ISO 8601, a ``datetime``, or LAL's or astropy's time.
    run, detectors, event, gwosc : str, optional
        In the place of `strain`: one of GWOSC's observing runs and some of its detectors, or an
        event, and the server that has them.
    channel, state_channel, dq_channel, quality : str or list of str, optional
        Which channels of the files or of `strain` are read, and by which rules.
    segments, vetoes : path, segment list, flag, table or mapping, optional
        The times to search, and those to leave out. A mapping has them by detector or by flag.
    bank : path or table, optional
        The templates. By default, neutron stars and black holes of 1 to 250 solar masses. The
        name "bbh" gives only black holes of 5 to 150, which is many times quicker.
    approximant : str or list of str, optional
        The waveform model of every template, or PyCBC's ranges.
    psd : str, path, frequency series or mapping, optional
        A PyCBC model, a file, a PSD or an ASD to start from, or one of those by detector or
        channel. By default the PSD comes from the data.
    factors : path, optional
        A file from ``stream-rp factorize``, in the place of `bank` and `psd`.
    injections : path or table, optional
        Signals to add to the strain.
    population : path or mapping, optional
        The masses, spins and rates that are expected: a TOML file, or what it would hold.
    glitch_model : path or model, optional
        The glitches that are expected: what `fit_glitches` has written or returned.
    background : path or Results, optional
        An earlier background.hdf to start from, or the search that has it.
    out : path, optional
        A folder for all results, which `Results` opens. The same call goes on from the chunks that
        are stored there. By default nothing is kept.
    overwrite : bool, optional
        Whether to replace the results of another search in `out`.
    report : bool, optional
        Whether `out` gets report.html. By default it does.
    span : int, optional
        The length of a chunk in seconds.
    threads : int, optional
        By default, one for each core.
    dask, scheduler : optional
        True for a local Dask cluster; or your own, as a ``Client``, a cluster or an address.
    progress : bool, optional
        Whether to show progress bars.
    **settings
        The other options, such as ``snr_threshold``, ``f_lower`` and ``skymap``. Their names in
        summary.json serve too, such as ``f_lower_hz``. Only the command uploads to GraceDB.

    Returns
    -------
    list of dict
        The lines of events.jsonl: the significant candidates, and the best in any case.

    Raises
    ------
    InputError
        If an argument, a file or a setting cannot be used, if `out` is in use or holds the
        results of another search, or if a chunk has failed.

    Examples
    --------
    >>> psd = {"H1": "aLIGOZeroDetHighPower", "V1": "AdvVirgo"}
    >>> candidates = find_candidates("frames", psd=psd, snr_threshold=5)  # doctest: +SKIP
    """
    keywords = dict(locals())
    args = from_keywords(keywords.pop("settings"), **keywords)
    args.files, args.observing_run = args.strain, args.run
    _require_sense(args)

    from stream_rp.api.replaying import replaying
    from stream_rp.io.events_jsonl import EventsFile

    with (
        tempfile.TemporaryDirectory() as scratch,
        replaying(
            args, args.out or Path(scratch), remedy=REMEDY, progress=progress_of(args)
        ) as done,
    ):
        if args.out:
            _finish(args, done)
        records = sorted(EventsFile(done.folder / layout.EVENTS), key=lambda own: own.gps_time)
    return [record.as_dict() for record in records]


def _require_sense(args: Namespace) -> None:
    """Refuse what cannot be done from Python, and warn of the keywords that have no effect."""
    from stream_rp.results.bayestar import require_extra

    if not (is_set(args.strain) or args.event or args.run):
        raise InputError("there is no strain to search: give strain, run or event")
    for name, value in vars(args).items():
        if name.startswith("gracedb") and value:
            raise InputError(f"{name}: only the command `stream-rp replay` uploads to GraceDB")
    if (args.run or args.event) and args.scheduler is not None and args.out is None:
        raise InputError("open data on a cluster needs out: a folder that all workers can write to")
    if args.skymap:
        require_extra("skymap")
    idle = {
        "without out": () if args.out else ("overwrite", "report", "skymap"),
        "without run": () if args.run else ("detectors",),
        "without run or event": () if args.run or args.event else ("gwosc",),
        "with refactorize=False": ("drift_threshold",) if args.refactorize is False else (),
    }
    warn_of_idle(args, idle)


def _finish(args: Namespace, done: "Replayed") -> None:
    """Add BAYESTAR's sky maps and the report to a folder that is kept."""
    from stream_rp.results.bayestar import ToolError, localize, wants_sky_map

    failures = []
    for record in done.outcome.events if args.skymap else ():
        if wants_sky_map(record, done.inputs.alerts):
            try:
                localize(layout.candidate_dir(done.folder, record.id))
            except ToolError as error:
                failures.append(f"{record.id}: {error}")
    if args.report is not False:
        done.write_report()
    if failures:
        raise InputError("; ".join(failures))
