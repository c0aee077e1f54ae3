"""The factor file. docs/formats.md describes its layout."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream_rp.bank.table import Bank
from stream_rp.core.arrays import Array
from stream_rp.factors.coefficients import as_integers
from stream_rp.factors.model import NO_HARMONICS, Factors, Group, GroupPlan, Harmonic, transform_s
from stream_rp.factors.screening import describe_screen, integer_weights
from stream_rp.io import banks
from stream_rp.io.reading import open_hdf, reading, require_format, stamp
from stream_rp.io.records_hdf import create_file, get_arrays, get_records, map_file, put_records
from stream_rp.noise.psd import DELTA_F_HZ, Psd
from stream_rp.noise.whitening import Whitening
from stream_rp.settings import FactorSettings

VERSION = 3
_UPGRADED_FIELDS = "coefficients", "cell_units", "weights", "scale", "screen"
_WHAT = "a factor file, which `stream-rp factorize` makes"


def write_factors(path: Path, factors: Factors) -> None:
    """Write `factors` to `path`, which should come from `atomic_path`."""
    with create_file(path) as file:
        stamp(file, "factors", VERSION)
        file.attrs["reach_s"] = factors.reach_s
        file.create_group("settings").attrs.update(vars(factors.settings))
        banks.write_columns(file.create_group("bank"), factors.bank)
        file.create_dataset("taps", data=factors.whitening.taps, fletcher32=True)
        psd = file.create_dataset("psd", data=factors.whitening.psd.values, fletcher32=True)
        psd.attrs["delta_f"] = DELTA_F_HZ
        put_records(file.create_group("groups"), factors.groups, "harmonics")
        if harmonics := [own for group in factors.groups for own in group.harmonics]:
            put_records(file.create_group("harmonics"), harmonics)


def read_factors(path: Path) -> Factors:
    """Map a factor file. Checksums guard every array."""
    with reading(path), open_hdf(path, _WHAT) as file:
        require_format(file, "factors", VERSION)
        stored = {name: np.asarray(own).tolist() for name, own in file["settings"].attrs.items()}
        settings = FactorSettings(**{"harmonics": "none", **stored})
        whitening = Whitening(Psd(file["psd"][()]), settings.f_lower_hz, file["taps"][()])
        bank = _bank(file)
        content = map_file(path)
        is_old = file.attrs["version"] < VERSION
        upgraded = _upgraded_fields(file, content, len(bank), settings) if is_old else {}
        harmonics = _harmonics(file, content)
        groups = get_records(file["groups"], Group, content, harmonics=harmonics, **upgraded)
        reach_s = float(file.attrs.get("reach_s", math.inf))
        return Factors(bank, settings, whitening, tuple(groups), reach_s)


def factors_bank(path: Path) -> Bank:
    """Read only the bank of a factor file."""
    with reading(path), open_hdf(path, _WHAT) as file:
        require_format(file, "factors", VERSION)
        return _bank(file)


def _bank(file: h5py.File) -> Bank:
    return Bank.from_columns({name: banks.read_column(own) for name, own in file["bank"].items()})


def _harmonics(file: h5py.File, content: Array) -> list[tuple[Harmonic, ...]]:
    """Return those of each group."""
    by_group: list[tuple[Harmonic, ...]] = [()] * len(file["groups/lags_shapes"])
    for own in get_records(file["harmonics"], Harmonic, content) if "harmonics" in file else []:
        by_group[own.plan.group] += (own,)
    return by_group


def _upgraded_fields(
    file: h5py.File, content: Array, bank_length: int, settings: FactorSettings
) -> dict[str, list[Any]]:
    """Return the fields of the groups that versions 1 and 2 hold in another form."""
    groups = file["groups"]
    # A template's id is its row of the bank, plus its cut times the bank's length.
    ids = get_arrays(groups["plan"], "template_ids", content)
    rows = [own % bank_length for own in ids]
    cuts = [int(own[0] // bank_length) for own in ids]
    stored = (get_arrays(groups, name, content) for name in ("q", "coefficients", "bin_starts"))
    upgraded = map(partial(_upgraded, transform_s(settings)), *stored)
    by_field = zip(_UPGRADED_FIELDS, map(list, zip(*upgraded, strict=True)), strict=True)
    return {
        "plan": get_records(groups["plan"], GroupPlan, content, bank_rows=rows, cut=cuts),
        "post_merger_s": [settings.post_merger_s] * len(ids),
        "orthonormalizers": [NO_HARMONICS] * len(ids),
        **dict(by_field),
    }


def _upgraded(length_s: int, q: Array, coefficients: Array, bin_starts: Array) -> tuple[Any, ...]:
    """Return a group's `_UPGRADED_FIELDS`, given its Q in floats and its B in 16-bit integers.

    Such a file has no coarse grid, so the cells stand in for one. The overlaps of their windows
    are left out, which makes the screen count on less noise than there is.
    """
    cells = coefficients[: bin_starts[-1]].astype(np.float32).view(np.complex64)
    norms = np.linalg.norm(cells, axis=0)
    weights, scale = integer_weights(q * norms)
    grid_hz = np.repeat(np.arange(len(bin_starts) - 1), np.diff(bin_starts)) / length_s
    power = np.square(np.abs(q @ cells.T))
    screen = describe_screen(weights, (cells * (scale / norms)).T, power, grid_hz)
    return *as_integers(cells, norms), weights, scale, screen
