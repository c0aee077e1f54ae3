"""An output folder, as tables and time series."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stream_rp.api.arguments import PathLike, cells_of, path_of, time_range, typed
from stream_rp.errors import InputError
from stream_rp.io import layout

if TYPE_CHECKING:
    from astropy.table import Table
    from gwpy.frequencyseries import FrequencySeries
    from gwpy.table import EventTable
    from gwpy.timeseries import TimeSeriesDict

    from stream_rp.significance.record import Record


class Results:
    """The folder of a replay, a catalogue, `inject` or the daemon, also of an earlier release.

    Each method reads its files anew, so the daemon may be running. The tables are gwpy's, which
    are astropy's too. What a row lacks is NaN, or empty text.

    Parameters
    ----------
    folder : path
        The ``--out`` of the search.

    Raises
    ------
    InputError
        If it is no output folder. The methods raise it for a file that is missing or damaged.

    Examples
    --------
    >>> results = Results("stream-rp-demo")
    >>> results.summary()["significant_candidates"] == len(results.candidates())
    True
    """

    def __init__(self, folder: PathLike) -> None:
        self._folder = path_of("folder", folder).absolute()
        if not self._folder.is_dir():
            cause = "it is no folder" if self._folder.exists() else "there is no such folder"
            raise InputError(f"{folder}: {cause}")
        if not any((self._folder / name).exists() for name in (layout.SUMMARY, layout.EVENTS)):
            raise InputError(f"{folder}: it has no {layout.SUMMARY}, so no search has written it")

    def __repr__(self) -> str:
        return f"Results({str(self._folder)!r})"

    def __fspath__(self) -> str:
        return str(self._folder)

    def summary(self) -> dict[str, Any]:
        """Return summary.json: the settings, what was searched, and the background.

        Examples
        --------
        >>> sorted(Results("stream-rp-demo").summary()["detectors"])
        ['H1', 'L1']
        """
        from stream_rp.results.reader import read_json

        return read_json(self._folder / layout.SUMMARY)

    def catalog(self) -> "EventTable":
        """Return the catalogue's events by time, with GWOSC's columns and their units.

        It is the table of catalog.ecsv, so what an event lacks is masked. A folder of the daemon or
        of an earlier release has no ``p_astro_final``, and its events are chosen by ``p_astro``.

        Examples
        --------
        >>> events = Results("stream-rp-demo").catalog()
        >>> len(events), str(events["luminosity_distance"].unit)
        (4, 'Mpc')
        """
        from gwpy.table import EventTable

        from stream_rp.results.event_table import event_table

        return EventTable(event_table(self._records()))

    def rate(self) -> dict[str, Any]:
        """Return the rate of signals that is fitted to the whole search: ``rate`` of summary.json.

        Its ``merger_rate`` has the 5%, 50% and 95% points, as a quantity in 1 / (Gpc3 yr).

        Examples
        --------
        >>> low, median, high = Results("stream-rp-demo").rate()["merger_rate"]
        >>> bool(low < median < high)
        True
        """
        from astropy.units import Quantity

        if not (fit := self.summary().get("rate")):
            raise InputError(
                f"{self._folder}: it has no fitted rate. Only a replay or a catalogue of this "
                "release has one"
            )
        return {"merger_rate": Quantity(fit["merger_rate_gpc3_yr"], "1 / (Gpc3 yr)"), **fit}

    def candidates(self) -> "EventTable":
        """Return the candidates of events.jsonl, the most significant first.

        Inner fields become columns, such as ``mass1``, ``template_id``, ``H1_snr``, ``p_BBH`` and
        ``ranking_glitch``. An interval becomes three: ``distance_mpc_5``, ``_50`` and ``_95``.

        Examples
        --------
        >>> candidates = Results("stream-rp-demo").candidates()
        >>> len(candidates[candidates["p_BNS"] > 0.9])
        1
        """
        from gwpy.table import EventTable

        from stream_rp.results.reader import CANDIDATE_COLUMNS, as_columns, candidate_rows

        return EventTable(as_columns(candidate_rows(self._records()), CANDIDATE_COLUMNS))

    def triggers(self, start: Any = None, end: Any = None) -> "EventTable":
        """Return the triggers of all detectors by time, with PyCBC Live's columns and ``ifo``.

        The daemon's latest triggers come when it closes their file, after 600 s of data.

        Parameters
        ----------
        start, end : time, optional
            The times between which they merge.

        Examples
        --------
        >>> triggers = Results("stream-rp-demo").triggers(1400000024, 1400000025)
        >>> int(triggers["snr"][triggers["ifo"] == "H1"].max()) > 10
        True
        """
        from gwpy.table import EventTable

        from stream_rp.io.triggers_hdf import read_triggers

        start, end = time_range(start, end)
        is_daemons = layout.is_daemon_folder(self._folder)
        paths = (
            layout.trigger_files(self._folder) if is_daemons else [self._folder / layout.TRIGGERS]
        )
        between = -math.inf if start is None else start, math.inf if end is None else end
        table = EventTable(read_triggers(paths, *between))
        table.sort("end_time", kind="stable")
        return table

    def injections(self) -> "EventTable":
        """Return the injections that met data, with ``found`` and the candidate's ``id``.

        Examples
        --------
        >>> injections = Results("study").injections()  # doctest: +SKIP
        >>> injections[~injections["found"]]["distance"].min()  # doctest: +SKIP
        """
        from gwpy.table import EventTable

        from stream_rp.results.reader import INJECTION_COLUMNS, as_columns, read_injections

        rows = read_injections(self._found_and_missed())
        table = EventTable(as_columns(rows, (*INJECTION_COLUMNS, "found")))
        table["found"] = table["found"].astype(bool)
        return table

    def volume_time(self) -> "EventTable":
        """Return the sensitive comoving volume-time and distance, with their errors.

        There is a row for each threshold and each bin from ``chirp_mass_low`` to ``_high``, and one
        for all masses, from 0 to infinity. ``threshold`` is "p_astro_final" for that above 0.5, or
        "far" for a false-alarm rate up to ``far_hz``.

        Examples
        --------
        >>> volumes = Results("sensitivity").volume_time()  # doctest: +SKIP
        >>> volumes["far_hz", "chirp_mass_low", "volume_time_gpc3_yr"]  # doctest: +SKIP
        """
        from gwpy.table import EventTable

        from stream_rp.results.reader import as_columns, read_volume_time

        return EventTable(as_columns(read_volume_time(self._found_and_missed()), ()))

    def snr_series(self, candidate: Any) -> "TimeSeriesDict":
        """Return a candidate's complex SNR in each detector, for 1/8 s on each side of its peak.

        Parameters
        ----------
        candidate : str, row or dict
            Its ``id``, its ``name`` in the catalogue, or its row of any table.

        Examples
        --------
        >>> results = Results("stream-rp-demo")
        >>> best = results.candidates()[0]
        >>> snr = results.snr_series(best["id"])["H1"]
        >>> len(snr), bool(snr.abs().max() > 10)
        (513, True)
        """
        from gwpy.timeseries import TimeSeries, TimeSeriesDict

        from stream_rp.io.coinc_xml import read_snr_series

        path = self._file_of(candidate, layout.COINC)
        return TimeSeriesDict(
            (
                name,
                TimeSeries(series.data.data, t0=series.epoch, dt=series.deltaT, name=f"{name} SNR"),
            )
            for name, series in read_snr_series(path).items()
        )

    def sky_map(self, candidate: Any) -> "Table":
        """Return a candidate's multi-order sky map with distances, as ligo.skymap takes it.

        Parameters
        ----------
        candidate : str, row or dict
            As for `snr_series`. Only significant candidates have a map.

        Examples
        --------
        >>> results = Results("stream-rp-demo")
        >>> results.sky_map(results.catalog()[0]).colnames
        ['UNIQ', 'PROBDENSITY', 'DISTMU', 'DISTSIGMA', 'DISTNORM']
        """
        from stream_rp.results.reader import read_sky_map

        return read_sky_map(self._file_of(candidate, layout.SKYMAP))

    def psd(self, candidate: Any) -> "dict[str, FrequencySeries]":
        """Return the PSDs by which a candidate's SNRs are normalized, by detector.

        They are infinite outside the band that was searched.

        Parameters
        ----------
        candidate : str, row or dict
            As for `snr_series`.

        Examples
        --------
        >>> results = Results("stream-rp-demo")
        >>> psd = results.psd(results.catalog()[0])["H1"]
        >>> str(psd.unit), bool(1e-48 < psd.value_at(100).value < 1e-45)
        ('1 / Hz', True)
        """
        from gwpy.frequencyseries import FrequencySeries

        from stream_rp.results.reader import read_psds

        return {
            name: FrequencySeries(
                own.data.data, "1/Hz", own.f0, own.deltaF, name=f"{name} PSD", epoch=own.epoch
            )
            for name, own in read_psds(self._file_of(candidate, layout.COINC)).items()
        }

    def _found_and_missed(self) -> Path:
        path = self._folder / layout.INJECTIONS
        if not path.exists():
            raise InputError(
                f"{self._folder}: it has no {path.name}, which `inject` or --injections makes"
            )
        return path

    def _records(self) -> "list[Record]":
        from stream_rp.results.reader import read_records

        path = self._folder / layout.EVENTS
        # The daemon makes the file for its first candidate.
        is_awaited = not path.exists() and layout.is_daemon_folder(self._folder)
        return [] if is_awaited else read_records(path)

    def _file_of(self, candidate: Any, name: str) -> Path:
        from stream_rp.results.event_table import named_events

        candidate = (cells_of(candidate) or {}).get("id", candidate)
        key = given = typed("candidate", candidate, str)
        if layout.is_candidate_id(key) and not layout.candidate_dir(self._folder, key).is_dir():
            events = named_events(self._records())
            key = events[key].id if key in events else key
        path = layout.candidate_dir(self._folder, key) / name
        if not layout.is_candidate_id(key) or not path.exists():
            raise InputError(f"{self._folder}: it has no {name} of a candidate {given!r}")
        return path
