"""What the terminal says at the end of a replay or a catalogue."""

from collections.abc import Sequence

from stream_rp.io.layout import EVENTS, SKYMAP, candidate_dir
from stream_rp.replay.run import Outcome
from stream_rp.report.rates import fitted_rate_lines, one_in
from stream_rp.report.recorder import counts_text
from stream_rp.results.event_table import ECSV, is_event, is_injected, is_likely_signal
from stream_rp.significance.record import Record, by_significance
from stream_rp_services.cli import display

_MOST_LISTED = 100
"""A choice. It holds the events of O3."""


def print_outcome(outcome: Outcome) -> None:
    """Print what was searched, the likely signals, and where the results are."""
    summary, out, bank = outcome.summary, outcome.folder, outcome.bank
    templates = f"{summary['templates']} templates"
    if joined := len(summary.get("replays", ())):
        print(f"Joined {joined} replay{'s' * (joined > 1)}, searched with {templates}:")
    else:
        print(f"Searched with {templates} in {summary['wall_seconds']:.1f} s:")
    for name, livetime in summary["detectors"].items():
        print(f"  {name}  {livetime['analysed_seconds']:.1f} s of strain, {counts_text(livetime)}")
    print(f"  {bank}\n")
    print(signals_text([*outcome.events, *outcome.shown], list(summary["detectors"])))
    print(f"\nEvents in {ECSV}: {sum(map(is_event, outcome.events))}")
    for line in fitted_rate_lines(summary):
        print(f"  {line}")

    far_hz = summary["settings"]["far_threshold_hz"]
    searches = 1 + len(summary["early_warning"])
    # This is an upper bound, since the first minute publishes only loud candidates.
    expected = far_hz * outcome.report.foreground.searched_s * searches
    print(f"\nPublished candidates: {summary['significant_candidates']}")
    print(f"  All that pass the threshold of {one_in(far_hz)} are in {EVENTS}.")
    print(f"  The number expected from noise alone is at most {expected:.1f}.")
    if outcome.report.injections:
        print(f"\n{display.recovery_table(outcome.report.injections)}\n")
    print(f"Results are in {out}", flush=True)
    best = outcome.report.best
    if best and (sky_map := candidate_dir(out, best) / SKYMAP).exists():
        print(f"Sky map of the best: {sky_map}", flush=True)


def signals_text(records: Sequence[Record], detectors: Sequence[str]) -> str:
    """List the likely signals in the report's order. Without any, show the best candidate."""
    ordered = sorted({record.id: record for record in records}.values(), key=by_significance)
    likely = list(filter(is_likely_signal, ordered))
    lines = [f"Likely signals (p_astro_final above 0.5): {_count(likely)}"]
    if ordered and not likely:
        lines.append("The most significant candidate is not one:")
    if listed := likely[:_MOST_LISTED] or ordered[:1]:
        lines += ["", display.candidate_table(listed, detectors)]
    if len(likely) > _MOST_LISTED:
        lines.append(f"  The other {len(likely) - _MOST_LISTED} are in {EVENTS}.")
    withheld = [one for one in likely[:_MOST_LISTED] if one.intervals_withheld]
    lines += [f"  {one.id}: {one.intervals_withheld}" for one in withheld]
    return "\n".join(lines)


def _count(likely: Sequence[Record]) -> str:
    mergers = [record for record in likely if record.early_warning_hz is None]
    text = str(len(mergers))
    if injected := sum(map(is_injected, mergers)):
        text += f", of which {injected} injected"
    if warnings := len(likely) - len(mergers):
        text += f"; early warnings: {warnings}"
    return text
