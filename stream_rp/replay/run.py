"""A search of stored strain from end to end: rank its chunks, add them up, write the results."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import tee
from pathlib import Path

import msgspec

from stream_rp.core.parallel import Mapper
from stream_rp.core.progress import Progress, silent
from stream_rp.core.time import ALWAYS, Segment, to_sample
from stream_rp.errors import InputError
from stream_rp.events.candidate import Candidate
from stream_rp.io import layout
from stream_rp.io.background_hdf import earlier_background, write_background
from stream_rp.replay.archive import Archive
from stream_rp.replay.cluster import Cluster
from stream_rp.replay.details import fetch_details
from stream_rp.replay.ending import Outcome as Outcome
from stream_rp.replay.ending import tidy, write_results
from stream_rp.replay.identity import SearchIdentity, file_digest, text_digest
from stream_rp.replay.inputs import Inputs
from stream_rp.replay.job import Job
from stream_rp.replay.joining import Joined
from stream_rp.replay.recipe import Recipe, write_recipe
from stream_rp.replay.start import make_job, require_livetime
from stream_rp.replay.store import ChunkStore
from stream_rp.replay.stored import ReplayEntry, Search, StoredReplay
from stream_rp.report.bank import bank_text
from stream_rp.results.folder import replacing_results
from stream_rp.results.livetime import Livetime
from stream_rp.results.writer import BankFacts
from stream_rp.settings import CHUNK_S
from stream_rp.significance.background import Background
from stream_rp.stages.findings import Details


def replay(
    archive: Archive,
    inputs: Inputs,
    out: Path,
    *,
    identity: SearchIdentity | None = None,
    lead_in: bool = True,
    chunk_s: int = CHUNK_S,
    mapper: Mapper = map,
    progress: Progress = silent,
) -> Outcome:
    """Search `archive`, and write the results to the folder `out`. Stored chunks are not repeated.

    The results replace what is there, so a user's folder must come from `claim_for_replay`.

    Parameters
    ----------
    identity
        What the folder was claimed with. It goes into summary.json.
    lead_in
        Whether to read the strain around the archive's segment too, where its files hold any.
    mapper
        Threads share the groups of each stride. A `Cluster`'s workers get whole chunks.

    Raises
    ------
    ChunkError
        If some chunks have failed. The others are stored, and no results are written.
    """
    began = time.perf_counter()
    with replacing_results(out) as place:
        background = partial(_background, inputs, out)
        job = make_job(
            archive,
            inputs,
            lead_in=lead_in,
            mapper=mapper,
            progress=progress,
            background=background,
        )
        store = ChunkStore(out, job, chunk_s, identity.label if identity else "")
        store.rank(mapper, progress)

        recipe = Recipe.of(job.archive, inputs)
        entry = _entry(archive, inputs, job, store, recipe.name)
        with place(out / layout.CHUNKS / entry.recipe) as path:
            write_recipe(path, recipe)
        if entry.background:
            with place(out / layout.CHUNKS / entry.background) as path:
                write_background(path, job.background)
        replaced = store.earlier.index
        joined = Joined([StoredReplay(out, entry, replaced.triggers_label, inputs.injections)])
        elsewhere = mapper if isinstance(mapper, Cluster) else map
        outcome = write_results(
            joined,
            job.background.copy(),
            out,
            place,
            began=began,
            facts={"identity": msgspec.to_builtins(identity)},
            check=partial(_require_livetime, archive, job, store),
            fetch=partial(_fetch, job, elsewhere),
            mapper=elsewhere,
            posteriors=job.alerts.posteriors,
            progress=progress,
        )
    tidy(out, replaced, joined)
    store.remove_superseded()
    return outcome


def _fetch(
    job: Job, mapper: Mapper, by_chunk: Iterable[Sequence[Candidate]]
) -> Iterator[Sequence[Details | None]]:
    """Search each chunk's candidates again, and drop the downloads that are then behind."""
    own, again = tee(by_chunk)
    for details, candidates in zip(mapper(partial(fetch_details, job), own), again, strict=True):
        job.archive.keep_for([Segment(to_sample(candidates[0].time_ns), ALWAYS.end)])
        yield details


def _background(inputs: Inputs, out: Path, conditions: dict[str, str]) -> Background:
    if inputs.background is None:
        return Background(conditions)
    own = out / layout.BACKGROUND
    earlier = earlier_background(inputs.background, conditions, own=own, refuse_other_search=True)
    return replace(earlier, rate=earlier.rate and earlier.rate.for_population(inputs.population))


def _entry(
    archive: Archive, inputs: Inputs, job: Job, store: ChunkStore, recipe: str
) -> ReplayEntry:
    """Return all that must be known of a replay to add its chunks up."""
    search = Search(
        conditions=dict(job.background.conditions),
        settings=job.search,
        bank=BankFacts.of(job.any_factors, job.search),
        bank_text=bank_text(inputs.initial.bank, inputs.bank_name),
        population=job.population,
        alert_far_hz=job.alerts.alert_far_hz,
        posteriors=job.alerts.posteriors,
        injections=text_digest(job.injections) if job.injections else "",
        is_simulated=archive.is_made_up,
    )
    background = None
    if inputs.background and job.background.histograms:
        background = f"background-{file_digest(inputs.background)}.h5"
    return ReplayEntry(
        search=search,
        segment=archive.segment,
        wanted=job.wanted,
        beginning=job.archive.segment.start,
        advance=job.advance,
        channels={name: min(own.channels) for name, own in archive.timelines.items()},
        sources=archive.sources,
        left_out=dict(job.left_out),
        background=background,
        recipe=recipe,
        chunks=store.chunks,
    )


def _require_livetime(
    archive: Archive, job: Job, store: ChunkStore, livetimes: Mapping[str, Livetime]
) -> None:
    """Refuse a search of nothing, and keep none of it."""
    try:
        require_livetime(archive, livetimes, job.factors)
    except InputError:
        store.discard()
        raise
