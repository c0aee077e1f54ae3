"""Noise curves: PyCBC's named models, text of a PSD or an ASD, LIGO_LW, and PyCBC's HDF5.

A source is a model's name or a file, and ``FILE:H1`` picks one detector's curve from a file. Curves
are kept by detector, and the key "" serves any detector.
"""

import difflib
import logging
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from stream_rp.core import limits
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.io.reading import Format, open_hdf, reading, require_credible_datasets, sniff
from stream_rp.io.tables import read_named_columns, read_number_table
from stream_rp.noise.blocks import INPUT_RATES_HZ
from stream_rp.noise.psd import DELTA_F_HZ, Psd
from stream_rp.settings import DETECTORS

if TYPE_CHECKING:
    import h5py

_log = logging.getLogger(__name__)
T = TypeVar("T")

_MODELS_FROM_HZ = 4.0
"""The lowest frequency from which an injection may start."""
_ASD_RANGE = (1e-27, 1e-18)
_PSD_RANGE = (1e-54, 1e-36)
"""The floor of any ground-based detector's curve lies in one of these, with room to spare."""
_HIGHEST_HZ = 1e9
"""Far above any detector's band. A frequency beyond it is a GPS time, or a fault."""
_NO_WEIGHT = 1e100
"""From this value up a curve is taken to be infinite, so that sums of it cannot overflow."""
_SITES = {"HANFORD": "H1", "LIVINGSTON": "L1", "VIRGO": "V1", "KAGRA": "K1"}
_PYCBC_DYNAMIC_RANGE = 2.0**69
"""pycbc.DYN_RANGE_FAC, by which PyCBC multiplies strain so that it fits single precision."""


class Samples(NamedTuple):
    """A curve at the frequencies at which it was given."""

    frequencies_hz: Array
    values: Array


def load_psds(options: str | Sequence[str], f_lower_hz: float) -> dict[str, Psd]:
    """Return the noise curves on the search's grid, by detector. The key "" serves any.

    Parameters
    ----------
    options : str, or sequence of str
        The values of ``--psd``: ``H1=SOURCE`` for any number of detectors, and at most one plain
        source, which serves the rest.
    f_lower_hz : float
        Where the search starts. A curve must cover some of the band above it.

    Examples
    --------
    >>> sorted(load_psds(["aLIGOZeroDetHighPower", "V1=AdvVirgo"], 20))
    ['', 'V1']
    """
    psds = {}
    # The plain source sorts first, so that a detector's own takes its place.
    for detector, source in sorted(_sources_by_detector(options).items()):
        curves = _load_curves(source)
        if detector:
            curves = {detector: _curve_for(detector, source, curves)}
        elif len(curves) == 1:
            curves = {"": _the_one(source, curves)}
        for name, curve in curves.items():
            psds[name] = _on_grid(source, curve, f_lower_hz)
    return psds


def load_psd(options: str | Sequence[str], f_lower_hz: float) -> Psd:
    """Return the one noise curve that a command needs, on the search's grid."""
    sources = list(_sources_by_detector(options).values())
    if len(sources) != 1:
        raise InputError(f"--psd is given {len(sources)} times, but one PSD is needed here")
    return _the_one(sources[0], load_psds(options, f_lower_hz))


def load_curve(source: str) -> Samples:
    """Return the ascending frequencies and the PSD of a file or a model, as they are given."""
    return _the_one(source, _load_curves(source))


def held_psd(name: str, curve: Samples, f_lower_hz: float, *, is_asd: bool | None) -> Psd:
    """Bring a curve that is in no file onto the grid. Its unit may tell whether it `is_asd`."""
    with reading(name):
        if is_asd is None:
            curve = curve._replace(values=curve.values / _implied_range(name, curve.values) ** 2)
        elif _within(floor := _floor(curve.values), _PSD_RANGE if is_asd else _ASD_RANGE):
            said, seen = ("an ASD", "a PSD") if is_asd else ("a PSD", "an ASD")
            raise InputError(f"it has the unit of {said}, but values near {floor:.0e}, like {seen}")
        ordered = _as_psd(curve)
        _require_one_curve(curve)
    return _on_grid(name, ordered, f_lower_hz)


def _sources_by_detector(options: str | Sequence[str]) -> dict[str, str]:
    sources: dict[str, str] = {}
    for option in [options] if isinstance(options, str) else options:
        detector, source = _split_option(option)
        if detector in sources:
            both = f"({sources[detector]} and {source})"
            if detector:
                raise InputError(f"--psd names {detector} twice {both}")
            raise InputError(
                f"--psd is given twice with no detector {both}; "
                f"say whose each is, as in --psd H1={sources[detector]} --psd L1={source}"
            )
        sources[detector] = source
    return sources


def _split_option(option: str) -> tuple[str, str]:
    """Return the detector, or "", and the source. A file that is named like H1=x is a file."""
    named = re.fullmatch(r"([A-Za-z]\d)=(.*)", option)
    if not named or _exists(option):
        return "", option
    detector = named[1].upper()
    if detector not in DETECTORS:
        raise InputError(f"--psd {option}: the detectors are {', '.join(DETECTORS)}")
    if not named[2]:
        raise InputError(f"--psd {option}: a file or a model must follow the = sign")
    return detector, named[2]


def _exists(name: str) -> bool:
    """Tell whether there is such a file. Unlike `Path.exists`, this takes any text."""
    return os.path.lexists(name)


def _curve_for(detector: str, source: str, curves: Mapping[str, Samples]) -> Samples:
    """Return the curve that ``DETECTOR=SOURCE`` means."""
    if detector in curves:
        return curves[detector]
    curve = _the_one(source, curves)
    if "" not in curves:
        _log.warning("%s: its PSD is %s's, and is used for %s", source, *curves, detector)
    return curve


def _the_one(source: str, found: Mapping[str, T]) -> T:
    first = next(iter(found))
    if len(found) > 1:
        raise InputError(
            f"{source}: it has PSDs of {', '.join(found)}; choose one, as in {source}:{first}"
        )
    return found[first]


def _on_grid(source: str, curve: Samples, f_lower_hz: float) -> Psd:
    psd = Psd.from_samples(curve.frequencies_hz, curve.values)
    with reading(source):
        start_hz, _ = psd.band_hz(f_lower_hz)
    # A curve's first sample seldom falls on the very frequency that it was meant to start at.
    if start_hz > f_lower_hz + 1:
        _log.warning(
            "%s: the PSD starts at %g Hz, so the band does too, and not at %g Hz",
            source,
            start_hz,
            f_lower_hz,
        )
    return psd


def _load_curves(source: str) -> dict[str, Samples]:
    """Return a source's PSDs, by the names that it gives them. One that is picked has none."""
    if source.isidentifier() and not _exists(source):
        return {"": _model(source)}
    name, _, picked = source.rpartition(":")
    if _exists(source) or not (picked.upper() in DETECTORS or _exists(name)):
        return _read_file(Path(source))
    curves = _read_file(Path(name))
    for spelling in (picked, picked.upper()):
        if spelling in curves:
            return {"": curves[spelling]}
    held = "one without a name" if "" in curves else ", ".join(curves)
    raise InputError(f"{name}: it has no PSD that is named {picked}, only {held}")


def _model(name: str) -> Samples:
    from pycbc.psd import from_string, get_psd_model_list

    models = {model.lower(): model for model in get_psd_model_list()}
    if name.lower() not in models:
        near = difflib.get_close_matches(name.lower(), models, n=3, cutoff=0.4)
        hint = f"; the nearest are {', '.join(models[model] for model in near)}" if near else ""
        raise InputError(f"{name}: no such file, and no such PyCBC noise model{hint}")
    length = round(INPUT_RATES_HZ[-1] / 2 / DELTA_F_HZ) + 1
    try:
        series = from_string(models[name.lower()], length, DELTA_F_HZ, _MODELS_FROM_HZ)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name}: PyCBC cannot make it from its name alone ({error})") from error
    return Samples(np.arange(length) * DELTA_F_HZ, series.numpy())


def _read_file(path: Path) -> dict[str, Samples]:
    readers = {Format.TEXT: _read_text, Format.XML: _read_xml, Format.HDF5: _read_hdf}
    with reading(path):
        kind = sniff(path)
        if kind not in readers:
            raise InputError(f"it is {kind.value}, not a PSD")
        found = readers[kind](path)
        curves = {name: _as_psd(found[name]) for name in sorted(found)}
        for curve in found.values():
            _require_one_curve(curve)
    # Rounding repeats a few frequencies, and two curves in one table repeat half of them.
    if any(np.mean(np.diff(curve.frequencies_hz) == 0) >= 1 / 3 for curve in curves.values()):
        _log.warning("%s: its frequencies repeat, and their values are read as one curve", path)
    return curves


def _require_one_curve(curve: Samples) -> None:
    """Refuse a table that goes through the same frequencies again, with other values.

    Rounding repeats frequencies too, but only in rows that follow each other.
    """
    steps = np.diff(curve.frequencies_hz)
    if np.all(steps >= 0) or np.all(steps <= 0):
        return
    order = np.argsort(curve.frequencies_hz, kind="stable")
    repeats = np.diff(curve.frequencies_hz[order]) == 0
    values = curve.values[order]
    if np.mean(repeats & (values[1:] != values[:-1])) >= 1 / 3:
        raise InputError(
            "its frequencies repeat with other values, so it holds several curves; give each a "
            "file, or a column under its detector's name"
        )


def _read_text(path: Path) -> dict[str, Samples]:
    """Read two columns, or more if a header says which are the curves.

    Of two, frequency is the first, unless the header says that it is the second.
    """
    try:
        table = read_number_table(path, (2,))
    except InputError:
        if curves := _read_named_curves(path):
            return curves
        raise
    is_frequency = [_is_frequency(name) for name in table.names]
    rows = table.rows[:, ::-1] if is_frequency == [False, True] else table.rows
    return {"": Samples(frequencies_hz=rows[:, 0], values=rows[:, 1])}


def _read_named_curves(path: Path) -> dict[str, Samples]:
    """Return the curves of a table of over two columns, or none if its header does not tell."""
    try:
        table = read_named_columns(path, _is_frequency, "frequency")
    except InputError:
        return {}  # The caller has the cause for which it is no table of two columns either.
    frequency = next(filter(_is_frequency, table.cells))
    others = [name for name in table.cells if name != frequency]
    names = [name for name in others if _detector_in(name)]
    names = names or [name for name in others if re.search("psd|asd", name.lower())]
    by_detector = {_detector_in(name): name for name in names}
    if len(others) < 2 or not names or len(by_detector) < len(names):
        return {}
    if unused := [name for name in others if name not in names]:
        _log.warning("%s: these columns are not used: %s", path, ", ".join(unused))
    return {
        detector: Samples(table.numbers(frequency), table.numbers(name))
        for detector, name in by_detector.items()
    }


def _is_frequency(name: str) -> bool:
    return bool(re.fullmatch(r"(f|freq|frequency|frequencies)([_/ ]?hz)?", name.lower()))


def _detector_in(name: str) -> str:
    """Return the detector that a column's name speaks of, or ""."""
    for word in re.findall(r"[A-Z\d]+", name.upper()):
        if (detector := _SITES.get(word, word)) in DETECTORS:
            return detector
    return ""


def _read_xml(path: Path) -> dict[str, Samples]:
    from stream_rp.io.ligolw import load_document, read_psd_series

    curves = {
        detector: Samples(
            frequencies_hz=_steps(series.f0, series.deltaF, series.data.length),
            values=np.array(series.data.data, float),
        )
        for detector, series in read_psd_series(load_document(path)).items()
    }
    if not curves:
        raise InputError("it is LIGO_LW XML, but holds no PSD")
    return curves


def _read_hdf(path: Path) -> dict[str, Samples]:
    """Read what pycbc_calculate_psd writes, or frequency series that PyCBC or gwpy saved."""
    with open_hdf(path, "a PSD file") as file:
        require_credible_datasets(file)
        estimates = _frequency_series(file)
        if not estimates:
            raise InputError("it is an HDF5 file, but holds no PSD: no dataset has a delta_f")
        curves = {}
        for name, datasets in estimates.items():
            if len(datasets) > 1:
                _log.warning("%s: the mean of its %d PSDs of %s is used", path, len(datasets), name)
            frequencies_hz, values = _harmonic_mean(datasets)
            values /= _dynamic_range(path, file, values) ** 2
            # PyCBC's strain is high-passed, so its estimate is too low below the cutoff.
            values[frequencies_hz < file.attrs.get("low_frequency_cutoff", 0)] = np.inf
            curves[name] = Samples(frequencies_hz, values)
    if len(curves) == 1 and not curves.keys() <= set(DETECTORS):
        return {"": _the_one(str(path), curves)}
    return curves


def _frequency_series(file: "h5py.File") -> dict[str, list["h5py.Dataset"]]:
    """Return the datasets that are frequency series, by detector or else by their own name."""
    found: dict[str, list[h5py.Dataset]] = {}

    def collect(name: str, item: "h5py.HLObject") -> None:
        if "delta_f" in item.attrs or str(item.attrs.get("xunit")) == "Hz":
            detector = re.match(r"([A-Z]\d)(/psds/\d+|/psd)?$", name)
            found.setdefault(detector[1] if detector else name, []).append(item)

    file.visititems(collect)
    return found


def _harmonic_mean(datasets: Sequence["h5py.Dataset"]) -> Samples:
    """Average estimates over time as pycbc_average_psd does: S = n / sum(1 / S_i).

    A signal's squared SNR is linear in 1 / S, so this curve gives its mean.
    """
    frequencies_hz = _frequencies_hz(datasets[0])
    inverse_sum = np.zeros(len(frequencies_hz))
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        for dataset in datasets:
            if not np.array_equal(_frequencies_hz(dataset), frequencies_hz):
                raise InputError(f"{dataset.name} and {datasets[0].name} differ in frequencies")
            inverse_sum += 1 / dataset[()].astype(float)
        return Samples(frequencies_hz, len(datasets) / inverse_sum)


def _frequencies_hz(dataset: "h5py.Dataset") -> Array:
    if dataset.ndim != 1 or dataset.dtype.kind != "f":
        raise InputError(f"{dataset.name} is not one row of real numbers, so it is not a PSD")
    limits.require_at_most(dataset.size, limits.ROWS, "frequencies")
    step_hz = dataset.attrs["delta_f" if "delta_f" in dataset.attrs else "dx"]
    return _steps(float(dataset.attrs.get("x0", 0)), float(step_hz), dataset.size)


def _steps(first_hz: float, step_hz: float, count: int) -> Array:
    if not (0 <= first_hz < _HIGHEST_HZ and 0 < step_hz < _HIGHEST_HZ):
        raise InputError(f"its frequencies start at {first_hz:g} Hz, in steps of {step_hz:g} Hz")
    return first_hz + step_hz * np.arange(count)


def _dynamic_range(path: Path, file: "h5py.File", values: Array) -> float:
    """Return the factor by which the strain was multiplied before its PSD was estimated."""
    if "dynamic_range_factor" in file.attrs:
        factor = float(file.attrs["dynamic_range_factor"])
        if not 1e-100 < factor < 1e100:
            raise InputError(f"its dynamic_range_factor is {factor:g}")
        return factor
    return _implied_range(path, values)


def _implied_range(source: Path | str, values: Array) -> float:
    """PyCBC's FrequencySeries does not record the factor, but the size of the values shows it."""
    if _within(_floor(values) / _PYCBC_DYNAMIC_RANGE**2, _PSD_RANGE):
        _log.warning("%s: its values are taken to include PyCBC's dynamic-range factor", source)
        return _PYCBC_DYNAMIC_RANGE
    return 1.0


def _as_psd(curve: Samples) -> Samples:
    """Sort a curve by frequency, and square it if its size shows that it is an ASD."""
    order = np.argsort(curve.frequencies_hz, kind="stable")
    frequencies_hz = curve.frequencies_hz[order]
    values = np.where(curve.values[order] >= _NO_WEIGHT, np.inf, curve.values[order])
    for frequency_hz in frequencies_hz[[0, -1]] if len(order) else ():
        if not 0 <= frequency_hz < _HIGHEST_HZ:
            raise InputError(f"it has {frequency_hz:g} where a frequency in Hz should be")
    if np.any(values < 0):
        raise InputError(
            f"its value at {frequencies_hz[np.argmax(values < 0)]:g} Hz is negative, so it is "
            "not a PSD or an ASD"
        )
    floor = _floor(values)
    if _within(floor, _PSD_RANGE):
        return Samples(frequencies_hz, values)
    if _within(floor, _ASD_RANGE):
        return Samples(frequencies_hz, values**2)
    advice = ""
    if frequencies_hz[-1] < 1:
        advice = "; frequency must be the first column"
    elif _within(floor / _PYCBC_DYNAMIC_RANGE**2, _PSD_RANGE):
        advice = "; if it is scaled for PyCBC, divide a PSD by pycbc.DYN_RANGE_FAC squared"
    raise InputError(
        f"its low values are near {floor:.0e}, which is neither a strain ASD (about 1e-23) nor a "
        f"strain PSD (about 1e-46){advice}"
    )


def _floor(values: Array) -> float:
    """Return a curve's low level. A quantile is not misled by a filter's roll-off at the ends."""
    usable = values[np.isfinite(values) & (values > 0)]
    if usable.size < 2:
        raise InputError("it has fewer than two finite, positive values")
    return float(np.quantile(usable, 0.05))


def _within(value: float, bounds: tuple[float, float]) -> bool:
    return bounds[0] <= value <= bounds[1]
