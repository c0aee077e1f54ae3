"""A replay's job with its first factors, and what is said of a detector that is not searched."""

import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping

from stream_rp.core.parallel import Mapper
from stream_rp.core.progress import Progress, silent
from stream_rp.core.time import RATE_HZ
from stream_rp.errors import InputError
from stream_rp.noise.history import SETTLE
from stream_rp.noise.quality import REASONS
from stream_rp.replay.archive import Archive
from stream_rp.replay.inputs import Inputs
from stream_rp.replay.job import Job
from stream_rp.replay.margins import wanted_times, with_margins
from stream_rp.replay.strain import StrainReader, require_injectable
from stream_rp.results.livetime import Livetime
from stream_rp.search.shared_noise import SHARED, SHARED_CAUSE
from stream_rp.significance.background import Background, conditions
from stream_rp.stages.ingest import FirstNoise
from stream_rp.stages.refactorizer import Refactorizer

_log = logging.getLogger(__name__)

_REASONS = REASONS | {SHARED: SHARED_CAUSE}


def make_job(
    archive: Archive,
    inputs: Inputs,
    *,
    lead_in: bool = True,
    mapper: Mapper = map,
    progress: Progress = silent,
    background: Callable[[dict[str, str]], Background] = Background,
) -> Job:
    """Build the first factors, and return all that the chunks share.

    With `lead_in`, the archive gets the margins that its files hold. `background` gives the one to
    start from, for the search's conditions.
    """
    widened = with_margins(archive) if lead_in else archive
    wanted = wanted_times(archive, widened)
    initial, search, injections = inputs.initial, inputs.search, inputs.injections
    require_injectable(widened, injections, progress)
    length_s = (widened.segment.end - widened.segment.start) / RATE_HZ
    refactorizer = Refactorizer(initial, search, mapper, progress, reach_s=length_s)
    reader = StrainReader(widened, injections, initial.settings.f_lower_hz, search, wanted)
    livetimes: dict[str, Livetime] = defaultdict(Livetime)
    first_noises = start_detectors(reader, refactorizer, livetimes)
    any_factors = next(iter(refactorizer.factors.values()))
    return Job(
        archive=widened,
        injections=injections,
        search=search,
        population=inputs.population,
        alerts=inputs.alerts,
        factors=refactorizer.factors,
        first_noises=first_noises,
        given_psds=[name for name in first_noises if initial.psd_for(name)],
        background=background(
            conditions(any_factors, search, inputs.population, inputs.glitch_model)
        ),
        glitch_model=inputs.glitch_model,
        wanted=wanted,
        left_out=dict(livetimes),
    )


def start_detectors(
    reader: StrainReader, refactorizer: Refactorizer, livetimes: Mapping[str, Livetime]
) -> dict[str, FirstNoise | None]:
    """Get each detector its first factors, and return what its first strain has shown."""
    archive = reader.archive
    given = [name for name in archive.timelines if refactorizer.initial.psd_for(name)]
    firsts = {
        name: reader.first_psd(name, archive.segment, checking=name in given)
        for name in archive.timelines
    }
    others = {name: first for name, first in firsts.items() if name not in given}
    results = {name: first.result for name, first in others.items() if first.result}
    estimates = {
        name: first_noise.estimate for name, first_noise in results.items() if first_noise.estimate
    }
    for name in sorted(others.keys() - estimates.keys()):
        cause = f"{archive.timelines[name].name}: {others[name].why_none}"
        if not given and not estimates:
            raise InputError(cause)
        _log.warning("%s is left out: %s", name, cause)
        if unfit := others[name].unfit:
            livetimes[name].unfit.append(unfit)
    refactorizer.start_from_given({name: archive.f_high_hz(name) for name in given})
    failures = refactorizer.start_from_data(estimates)
    if not refactorizer.factors:
        name = min(failures)
        raise InputError(f"{archive.timelines[name].name}: {failures[name].error}")
    for name, failure in failures.items():
        _log.warning("%s is left out: %s", name, failure.error)
    return {name: firsts[name].result for name in refactorizer.factors}


def require_livetime(
    archive: Archive, livetimes: Mapping[str, Livetime], started: Collection[str]
) -> None:
    """Say what was not searched, and why. A search of nothing is an error."""
    nothing = not any(livetime.searched for livetime in livetimes.values())
    for name, livetime in livetimes.items():
        unfit_s = livetime.unfit_seconds(archive.segment)
        if livetime.searched:
            for reason, seconds in unfit_s.items():
                _log.warning("%s: %.1f s of strain are a gap: %s", name, seconds, _REASONS[reason])
            continue
        if unfit_s:
            reason = max(unfit_s, key=unfit_s.__getitem__)
            cause = f"{name}'s strain is not fit to search: {_REASONS[reason]}"
        else:
            cause = (
                f"{name} has no unbroken strain (not NaN, zero or flagged) for longer than "
                f"{SETTLE / RATE_HZ:g} s"
            )
        if nothing:
            raise InputError(f"{archive.timelines[name].name}: {cause}")
        if name in started:
            _log.warning("%s was not searched: %s: %s", name, archive.timelines[name].name, cause)
