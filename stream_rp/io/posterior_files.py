"""A posterior as a table and as one of Bilby's results, and the PSDs as Bilby takes them."""

import json
from dataclasses import asdict
from typing import Any, BinaryIO

import numpy as np

from stream_rp.bank.cosmology import HUBBLE_KM_S_MPC, MATTER_SHARE
from stream_rp.core.version import __version__
from stream_rp.inference.models import REFERENCE_HZ
from stream_rp.inference.posterior import Posterior
from stream_rp.inference.stretch import Stretch
from stream_rp.noise.psd import FREQUENCIES_HZ
from stream_rp.significance.record import Record

_TURN = 2 * np.pi
_TIME_RANGE_S = 0.5
"""The time's prior is flat. Bilby needs bounds, which lie so far beyond all samples."""


def write_table(file: BinaryIO, record: Record, posterior: Posterior) -> None:
    """Write posterior.csv."""
    samples = posterior.samples
    formats = ["%.6f" if name == "geocent_time" else "%.9g" for name in samples]
    table = np.column_stack(list(samples.values()))
    np.savetxt(file, table, formats, delimiter=",", header=",".join(samples), comments="")


def write_bilby_result(file: BinaryIO, record: Record, posterior: Posterior) -> None:
    """Write posterior.json, with the arguments of `bilby.core.result.Result`."""
    priors = _bilby_priors(posterior)
    waveform = {
        "waveform_approximant": posterior.priors.approximant,
        "reference_frequency": REFERENCE_HZ,
        "minimum_frequency": posterior.band_hz[0],
        "maximum_frequency": posterior.band_hz[1],
    }
    columns = {name: values.tolist() for name, values in posterior.samples.items()}
    result = {
        "label": record.id,
        "sampler": "stream-rp",
        # PESummary tells the format by this word in the version.
        "version": f"stream-rp {__version__}, in the format of bilby",
        "search_parameter_keys": list(priors),
        "fixed_parameter_keys": [],
        "constraint_parameter_keys": [],
        "priors": priors | _bilby_constraints(posterior),
        "sampler_kwargs": {},
        "meta_data": {
            "likelihood": {
                "waveform_arguments": waveform,
                "interferometers": {name: {} for name in posterior.fits},
            },
            "stream_rp": {
                "priors": asdict(posterior.priors),
                "effective_samples": posterior.effective_count,
                "cosmology": {"H0": HUBBLE_KM_S_MPC, "Om0": MATTER_SHARE},
            },
        },
        "posterior": {"__dataframe__": True, "content": columns},
    }
    file.write(json.dumps(result, allow_nan=False).encode())


def write_psd(file: BinaryIO, stretch: Stretch) -> None:
    """Write frequencies in Hz and the one-sided PSD, wherever the search gives it weight."""
    low_hz, high_hz = stretch.psd.band_hz(stretch.f_lower_hz)
    values = stretch.psd.values * stretch.variance
    known = np.isfinite(values) & (low_hz <= FREQUENCIES_HZ) & (high_hz >= FREQUENCIES_HZ)
    np.savetxt(file, np.column_stack([FREQUENCIES_HZ, values])[known], ["%.3f", "%.6e"])


def _bilby_priors(posterior: Posterior) -> dict[str, str]:
    """Return the sampled parameters' priors, as Bilby's prior files have them."""
    own, times = posterior.priors, posterior.samples["geocent_time"]
    distance = _prior(
        "bilby.gw.prior.UniformComovingVolume",
        own.min_distance_mpc,
        own.max_distance_mpc,
        name="luminosity_distance",
        cosmology="Planck15_LAL",
    )
    spin = _prior("Uniform", 0, own.max_spin)
    priors = {
        **_each("mass_1_source mass_2_source", _prior("Uniform", own.min_mass, own.max_mass)),
        **_each("a_1 a_2", spin),
        **_each("chi_1 chi_2", f"bilby.gw.prior.AlignedSpin(a_prior={spin})"),
        **_each("lambda_1 lambda_2", _prior("Uniform", 0, own.max_lambda)),
        **_each("tilt_1 tilt_2 theta_jn", _prior("Sine", 0, np.pi)),
        **_each("phi_12 phi_jl ra phase", _prior("Uniform", 0, _TURN, boundary="periodic")),
        "luminosity_distance": distance,
        "dec": _prior("Cosine", -np.pi / 2, np.pi / 2),
        "psi": _prior("Uniform", 0, np.pi, boundary="periodic"),
        "geocent_time": _prior("Uniform", times.min() - _TIME_RANGE_S, times.max() + _TIME_RANGE_S),
    }
    return {name: text for name, text in priors.items() if name in posterior.samples}


def _bilby_constraints(posterior: Posterior) -> dict[str, str]:
    return {"mass_ratio": _prior("Constraint", posterior.priors.min_mass_ratio, 1)}


def _each(names: str, prior: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), prior)


def _prior(kind: str, minimum: float, maximum: float, **others: Any) -> str:
    arguments = {"minimum": float(minimum), "maximum": float(maximum), **others}
    return f"{kind}({', '.join(f'{name}={value!r}' for name, value in arguments.items())})"
