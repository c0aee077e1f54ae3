"""Simulated strain, ranked into stored chunks."""

from contextlib import nullcontext

from helpers import GPS, scene_of
from oracle import RATE
from stream_rp.bank.population import DEFAULT_POPULATION
from stream_rp.core.time import Segment
from stream_rp.io.layout import chunk_triggers
from stream_rp.io.timeline import StoredSeries, Timeline
from stream_rp.replay.archive import Archive
from stream_rp.replay.chunk_hdf import read_result
from stream_rp.replay.job import Job
from stream_rp.replay.ranking import ChunkPaths, rank
from stream_rp.settings import AlertSettings, SearchSettings
from stream_rp.significance.background import Background, conditions
from stream_rp.simulation.scene import Simulator


def job_for(factors, duration_s, *, has_given_psd=True, content=None, **settings):
    """Return the replay of a scene. Nothing is published, so few sources are inferred."""
    scene = scene_of(**content or {})
    simulator, whole = Simulator(scene), Segment(GPS * RATE, (GPS + duration_s) * RATE)
    timelines = {
        name: Timeline([StoredSeries.in_memory(name, name, GPS, RATE, samples)])
        for name in scene.detectors
        for samples in [simulator.block(name, whole).data]
    }
    search = SearchSettings(**{"far_threshold_hz": 1e-9, "ranking_threshold": 999, **settings})
    return Job(
        archive=Archive(timelines, whole),
        injections=(),
        search=search,
        population=DEFAULT_POPULATION,
        alerts=AlertSettings(),
        factors=dict.fromkeys(timelines, factors),
        first_noises=dict.fromkeys(timelines),
        given_psds=list(timelines) if has_given_psd else [],
        background=Background(conditions(factors, search, DEFAULT_POPULATION)),
    )


def ranked(job, chunks, folder):
    """Rank some consecutive chunks in one pass, and return their results as they are stored."""
    folder.mkdir(exist_ok=True)

    def place(chunk):
        path = folder / f"{chunk.start}.hdf"
        return nullcontext(ChunkPaths(path, chunk_triggers(path)))

    list(rank(job, chunks, place))
    return [read_result(folder / f"{chunk.start}.hdf") for chunk in chunks]
