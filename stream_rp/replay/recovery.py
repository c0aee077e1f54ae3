"""The injections of a replay, judged by its final background as the catalogue's events are."""

from stream_rp.io import layout
from stream_rp.replay.parts import Parts
from stream_rp.results.sensitivity_hdf import write_sensitivity
from stream_rp.results.writer import Placer, ResultWriter
from stream_rp.significance.background import Background


def write_recovery(
    chunks: Parts, background: Background, writer: ResultWriter, place: Placer
) -> None:
    """Write found-and-missed.json and sensitivity.hdf, once the `writer` has all candidates."""
    found_missed = writer.found_missed
    if not found_missed.injections:
        return
    for part in chunks.parts:
        result = part.read()
        found_missed.add_ranked(result.candidates)
        found_missed.add_optimal_snrs(result.sensitivity.optimal_snrs, part.window)
    found_missed.background = background
    writer.write_found_missed()
    run = found_missed.run()
    if len(run.rows):
        with place(writer.folder / layout.SENSITIVITY) as path:
            write_sensitivity(path, run, background)
