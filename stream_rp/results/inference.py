"""A candidate's posterior, sampled from its folder and written into it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from stream_rp.errors import InputError
from stream_rp.inference.posterior import SAMPLES, Posterior, default_priors, sample_posterior
from stream_rp.inference.priors import Priors
from stream_rp.inference.source import Source
from stream_rp.io import layout
from stream_rp.io.atomic import atomic_path
from stream_rp.io.excerpt_hdf import read_excerpt
from stream_rp.io.skymap_fits import is_own_sky_map
from stream_rp.results.candidate_files import posterior_files
from stream_rp.settings import require_range
from stream_rp.significance.record import Record

MOST_SAMPLES = 20_000
"""Each takes up to 0.2 MB of memory while it is drawn."""


class Inferred(NamedTuple):
    """A posterior, and the candidate's record with what that says."""

    record: Record
    posterior: Posterior


def infer_folder(
    folder: Path,
    out: Path | None = None,
    samples: int = SAMPLES,
    priors: Mapping[str, Any] | None = None,
) -> Inferred:
    """Sample a candidate, with some fields of `Priors` changed, and write the files to `out`."""
    require_range("samples", samples, 50, MOST_SAMPLES)
    if not (folder / layout.EXCERPT).is_file():
        raise InputError(
            f"{folder} has no {layout.EXCERPT}. Give the folder OUT/candidates/ID of a significant "
            "candidate. To get one for another, replay its time with a higher --alert-far"
        )
    excerpt, record = read_excerpt(folder / layout.EXCERPT)
    chosen = None
    if priors:
        usual = default_priors(excerpt)
        if priors.get("binary", usual.binary) != usual.binary:
            any_spins = Priors.of_any_spins(excerpt.template, has_harmonics=True)
            usual = Priors.of_two_stars() if priors["binary"] == "tidal" else any_spins
        chosen = replace(usual, **priors)
        if "max_lambda" in priors and chosen.binary != "tidal":
            raise InputError("--max-lambda has no effect without --binary tidal")
    posterior = sample_posterior(excerpt, chosen, samples)
    record = record.with_source(Source.of(posterior))

    out, files = out or folder, posterior_files(record, posterior)
    is_bayestar = (out / layout.SKYMAP).exists() and not is_own_sky_map(out / layout.SKYMAP)
    for name, content in files.items():
        if not (is_bayestar and name in (layout.SKYMAP, layout.SKYMAP_PICTURE)):
            with atomic_path(out / name) as path:
                path.write_bytes(content)
    return Inferred(record, posterior)
