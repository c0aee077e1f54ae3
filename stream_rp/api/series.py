"""Any template's SNR series, from its masses or from a factor file."""

from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from stream_rp.api import inputs
from stream_rp.api.arguments import cells_of, is_name, time_range, typed
from stream_rp.api.options import from_args, from_keywords
from stream_rp.core.parallel import thread_map
from stream_rp.errors import InputError
from stream_rp.settings import SearchSettings, require_range

if TYPE_CHECKING:
    from gwpy.timeseries import TimeSeriesDict

    from stream_rp.stages.refactorizer import InitialFactors

_PARAMETERS = ("mass1", "mass2", "spin1z", "spin2z", "lambda1", "lambda2")


def snr_series(
    factors: Any = None,
    strain: Any = None,
    template: Any = None,
    *,
    mass1: Any = None,
    mass2: Any = None,
    spin1z: float | None = None,
    spin2z: float | None = None,
    lambda1: float | None = None,
    lambda2: float | None = None,
    approximant: str | None = None,
    f_lower: Any = None,
    psd: Any = None,
    start: Any = None,
    end: Any = None,
    channel: str | Iterable[str] | None = None,
    state_channel: str | Iterable[str] | None = None,
    quality: str | Iterable[str] | None = None,
    segments: Any = None,
    vetoes: Any = None,
    injections: Any = None,
    refactorize: bool = True,
) -> "TimeSeriesDict":
    """Return one template's complex SNR against the time of merger, as the search rebuilds it.

    Call it as ``snr_series(strain, mass1=36, mass2=29)``, or as ``snr_series(factors, strain,
    template)`` for a row of a factor file. The strain is judged, whitened and gated as in a replay.

    Parameters
    ----------
    factors : path, optional
        A file from ``stream-rp factorize``. With masses, it gives only its settings and its PSD.
    strain : mapping, series or paths
        As for `find_candidates`.
    template : int, mapping or row, optional
        A row of the factors' bank: a candidate's ``template_id`` serves if its search had that
        bank. Or anything that has the masses and spins, such as a candidate or its row of a table.
    mass1, mass2 : float or Quantity, optional
        In the detector frame, in solar masses.
    spin1z, spin2z, lambda1, lambda2 : float, optional
        The aligned spins and the tidal deformabilities. By default they are 0.
    approximant, f_lower, psd : optional
        As for `find_candidates`. By default the PSD comes from the strain.
    start, end : time, optional
        The times of the series. Strain is read from as far before as the template needs.
    channel, state_channel, quality, segments, vetoes, injections : optional
        As for `find_candidates`.
    refactorize : bool
        Whether a PSD from the strain takes the place of the first, if that does not fit.

    Returns
    -------
    gwpy.timeseries.TimeSeriesDict
        By detector, at 2048 Hz, with the phase of ``pycbc.filter.matched_filter``. It is NaN where
        a replay searches nothing: in gaps, and in the first second after one or of the strain.

    Raises
    ------
    InputError
        If an argument or a file cannot be used.

    Examples
    --------
    >>> snr = snr_series("frames", mass1=36, mass2=29)  # doctest: +SKIP
    >>> snr["H1"].abs().plot()  # doctest: +SKIP
    """
    keywords = dict(locals())
    if strain is None:
        keywords |= {"strain": factors, "factors": None}
    elif not (factors is None or is_name(factors)):
        raise InputError("give a factor file first, or else the strain and then only keywords")
    settings = {name: keywords.pop(name) for name in ("f_lower", "refactorize")}
    args = from_keywords(settings, **keywords, bank=None, dq_channel=None)
    if not inputs.is_set(args.strain):
        raise InputError("there is no strain to search")
    time_range(args.start, args.end)

    from gwpy.timeseries import TimeSeries, TimeSeriesDict

    from stream_rp.core.time import RATE_HZ
    from stream_rp.replay.series import MARGINS_S, template_snr

    initial, row = _template(args)
    before_s, after_s = MARGINS_S
    margins_s = before_s + inputs.longest_template_s(initial), after_s
    archive = inputs.archive(args, args.strain, inputs.channels(args), margins_s)
    inputs.warn_of_psds(initial, archive.timelines)
    search = from_args(SearchSettings, args, stride_s=initial.settings.hop_s)
    with thread_map(1):
        t0, series = template_snr(archive, initial, row, search, inputs.injections(args))
    return TimeSeriesDict(
        (name, TimeSeries(snr, t0=t0, sample_rate=RATE_HZ, name=f"{name} SNR", copy=False))
        for name, snr in series.items()
    )


def _template(args: Namespace) -> tuple["InitialFactors", int]:
    """Return what the factors come from, and the template's row in their bank."""
    from stream_rp.io.banks import column_meaning

    given = {name: getattr(args, name) for name in _PARAMETERS if getattr(args, name) is not None}
    if args.template is not None and given:
        raise InputError(f"give either template or {', '.join(given)}, and not both")
    if (cells := cells_of(args.template)) is not None:
        given = _parameters_in(cells)
    elif args.template is not None:
        row = typed("template", args.template, int)
        if args.factors is None:
            raise InputError(f"template {row} is a row of a factor file, but there is no factors")
        initial = inputs.starting_point(args)
        require_range("template", row, 0, len(initial.bank) - 1)
        return initial, row
    if lacking := [name for name in _PARAMETERS[:2] if name not in map(column_meaning, given)]:
        raise InputError(f"the template needs {' and '.join(lacking)}, or a row of a factor file")

    own = Namespace(**vars(args) | {"bank": given})
    if args.factors is None:
        initial = inputs.starting_point(own)
    else:
        stored = inputs.starting_point(Namespace(**vars(args) | {"approximant": None}))
        settings = replace(stored.settings, early_warning_hz=())
        initial = replace(stored, bank=inputs.bank(own), settings=settings, ready=None)
    if len(initial.bank) != 1:
        raise InputError(f"the masses are those of {len(initial.bank)} templates, and not of one")
    return initial, 0


def _parameters_in(cells: dict[Any, Any]) -> dict[str, Any]:
    """Return the template in a row of a bank, of the candidates or of the catalogue."""
    from stream_rp.io.banks import column_meaning

    inner = cells_of(cells.get("template")) or cells
    plain = {str(name).removeprefix("template_"): own for name, own in inner.items()}
    return {name: own for name, own in plain.items() if column_meaning(name) and own != ""}
