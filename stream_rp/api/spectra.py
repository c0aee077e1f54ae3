"""Noise curves that callers hold or name, on the search's grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stream_rp.api.arguments import described, in_unit, is_a, is_name, name_of, split_key
from stream_rp.errors import InputError
from stream_rp.io.psds import Samples, held_psd, load_psds
from stream_rp.io.reading import reading
from stream_rp.noise.psd import Psd


def psds_of(given: Any, f_lower_hz: float) -> dict[str, Psd]:
    """Return the curves by detector. The key "" serves any."""
    if given is None:
        return {}
    if isinstance(given, list | tuple) and all(map(is_name, given)):
        return load_psds([name_of("psd", own) for own in given], f_lower_hz)
    if not isinstance(given, Mapping):
        return _one("psd", "", given, f_lower_hz)
    psds: dict[str, Psd] = {}
    for key, curve in given.items():
        detector, _ = split_key("psd", key)
        if detector in psds:
            raise InputError(f"psd has two keys for {detector}")
        psds |= _one(f"psd[{key!r}]", detector, curve, f_lower_hz)
    return psds


def _one(argument: str, detector: str, given: Any, f_lower_hz: float) -> dict[str, Psd]:
    if is_name(given):
        source = name_of(argument, given)
        return load_psds(f"{detector}={source}" if detector else source, f_lower_hz)
    frequencies, values = _parts(argument, given)
    with reading(argument):
        _require_precision(values)
        values, is_asd = _without_unit(values)
        try:
            if np.iscomplexobj(values):
                raise TypeError("its values are complex")
            curve = Samples(
                np.array(in_unit("its frequency", frequencies, "Hz"), float),
                np.ma.filled(np.asanyarray(values, float), np.inf),
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"it is not a PSD or an ASD: {error}") from error
        if curve.values.ndim != 1 or curve.values.shape != curve.frequencies_hz.shape:
            raise InputError(
                f"its frequencies have the shape {curve.frequencies_hz.shape}, and its values "
                f"{curve.values.shape}, where one row of each is needed"
            )
    return {detector: held_psd(argument, curve, f_lower_hz, is_asd=is_asd)}


def _parts(argument: str, curve: Any) -> tuple[Any, Any]:
    """Return the frequencies and the values of gwpy's or PyCBC's series, or of two arrays."""
    if is_a(curve, "gwpy.frequencyseries.FrequencySeries"):
        return curve.frequencies, curve
    if is_a(curve, "pycbc.types.FrequencySeries"):
        return np.arange(len(curve)) * curve.delta_f, curve.numpy()
    if type(curve) is np.ndarray and curve.ndim == 2 and curve.shape[1] == 2:
        return curve[:, 0], curve[:, 1]
    if isinstance(curve, tuple | list) and len(curve) == 2:
        return curve[0], curve[1]
    raise InputError(
        f"{argument} must be a name or a path, a frequency series or (frequencies, values), "
        f"not {described(curve)}"
    )


def _require_precision(values: Any) -> None:
    """Refuse what gwpy and PyCBC estimate from strain in single precision, which ends at 1e-38."""
    is_single = getattr(values, "dtype", None) == np.float32
    if is_single and np.median(np.asarray(values)) < np.finfo(np.float32).tiny:
        raise InputError(
            "its values are too small for single precision. Estimate it from strain in float64"
        )


def _without_unit(values: Any) -> tuple[Any, bool | None]:
    """Return plain values, and whether they are an ASD if their unit tells."""
    if not is_a(values, "astropy.units.Quantity"):
        return values, None
    unit = values.unit.decompose()
    # gwpy's and LAL's "strain" is a unit of its own, which stands for 1.
    powers = {str(base): power for base, power in zip(unit.bases, unit.powers, strict=True)}
    powers.pop("strain", None)
    if powers not in ({}, {"s": 1}, {"s": 0.5}):
        raise InputError(
            f"its unit is {values.unit}, but that of a PSD is 1 / Hz, and of an ASD 1 / Hz(1/2)"
        )
    is_asd = powers["s"] == 0.5 if powers else None
    return np.float64(unit.scale) * values.value, is_asd
