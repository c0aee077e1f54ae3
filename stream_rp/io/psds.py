"""Noise curves: PyCBC's named models, two-column text of a PSD or an ASD, and LIGO_LW."""

import difflib
from pathlib import Path
from typing import TypeVar

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.io.reading import Format, reading, sniff
from stream_rp.io.text import read_numbers
from stream_rp.noise.blocks import INPUT_RATES_HZ
from stream_rp.noise.psd import DELTA_F_HZ, Psd
from stream_rp.settings import DETECTORS

T = TypeVar("T")
_MODELS_FROM_HZ = 4.0
# The lowest point of any ground-based detector's curve lies in one of these, with room to spare.
_ASD_RANGE = (1e-27, 1e-18)
_PSD_RANGE = (1e-54, 1e-36)


def load_psds(name_or_path: str, f_lower_hz: float) -> dict[str, Psd]:
    """Return the noise curves on the search's grid, by detector. The key "" serves any."""
    psds = {name: Psd.from_samples(*curve) for name, curve in _load_curves(name_or_path).items()}
    with reading(name_or_path):
        for psd in psds.values():
            psd.band_hz(f_lower_hz)
    return psds


def load_psd(name_or_path: str, f_lower_hz: float) -> Psd:
    """Return the one noise curve in a file, or the PyCBC model of that name."""
    return _the_one(name_or_path, load_psds(name_or_path, f_lower_hz))


def load_curve(name_or_path: str) -> tuple[Array, Array]:
    """Return the ascending frequencies and the PSD of a file or a model, as they are given."""
    return _the_one(name_or_path, _load_curves(name_or_path))


def _the_one(name_or_path: str, found: dict[str, T]) -> T:
    if "" not in found:
        raise InputError(
            f"{name_or_path}: it has PSDs of {', '.join(found)}; choose one, as in "
            f"{name_or_path}:{next(iter(found))}"
        )
    return found[""]


def _load_curves(name_or_path: str) -> dict[str, tuple[Array, Array]]:
    name, _, detector = name_or_path.rpartition(":")
    path, detector = (Path(name), detector) if detector in DETECTORS else (Path(name_or_path), "")
    if path.exists() or not name_or_path.isidentifier():
        with reading(path):
            tables = read_psd_tables(path) if sniff(path) is Format.XML else {"": _read_text(path)}
            if detector and detector not in tables:
                raise InputError(f"it has no PSD that is named {detector}")
            tables = {detector: tables[detector]} if detector else tables
            return {name * (len(tables) > 1): _as_psd(own) for name, own in sorted(tables.items())}
    from pycbc.psd import from_string, get_psd_model_list

    models = {name.lower(): name for name in get_psd_model_list()}
    if name_or_path.lower() not in models:
        near = difflib.get_close_matches(name_or_path.lower(), models, n=3, cutoff=0.4)
        hint = f"; the nearest are {', '.join(models[name] for name in near)}" if near else ""
        raise InputError(f"{name_or_path}: no such file, and no such PyCBC noise model{hint}")
    length = round(INPUT_RATES_HZ[-1] / 2 / DELTA_F_HZ) + 1
    series = from_string(models[name_or_path.lower()], length, DELTA_F_HZ, _MODELS_FROM_HZ)
    return {"": (np.arange(length) * DELTA_F_HZ, series.numpy())}


def _read_text(path: Path) -> Array:
    if (kind := sniff(path)) is not Format.TEXT:
        raise InputError(f"it is {kind.value}, not text with columns of frequency and PSD or ASD")
    return read_numbers(path, (2,))


def _as_psd(table: Array) -> tuple[Array, Array]:
    """Return the frequencies and PSD in rows of frequency and either PSD or ASD."""
    frequencies, values = table[np.argsort(table[:, 0], kind="stable")].T
    if not np.all(np.isfinite(frequencies) & (frequencies >= 0)) or np.any(values < 0):
        raise InputError("frequencies must be finite, and neither they nor the values negative")
    usable = values[np.isfinite(values) & (values > 0)]
    if usable.size < 2:
        raise InputError("it has fewer than two finite, positive values")
    lowest = np.quantile(usable, 0.05)
    if _ASD_RANGE[0] <= lowest <= _ASD_RANGE[1]:
        return frequencies, np.where(values < 1e100, values, np.inf) ** 2
    if _PSD_RANGE[0] <= lowest <= _PSD_RANGE[1]:
        return frequencies, values
    raise InputError(
        f"its low values are near {lowest:.0e}, which is neither a strain ASD (about 1e-23) nor a "
        "strain PSD (about 1e-46)"
    )


def read_psd_tables(path: Path) -> dict[str, Array]:
    """Return each detector's rows of frequency and PSD."""
    from lalmetaio.series import read_psd_xmldoc

    from stream_rp.io.ligolw import load_document

    document = load_document(path)
    try:
        found = read_psd_xmldoc(document, root_name=None)
    except (ValueError, RuntimeError, AttributeError) as error:
        raise InputError(f"its PSDs cannot be read ({error})") from error
    tables = {
        name: np.column_stack([own.f0 + own.deltaF * np.arange(own.data.length), own.data.data])
        for name, own in found.items()
        if own is not None
    }
    if not tables:
        raise InputError("it is LIGO_LW XML, but holds no PSD")
    return tables
