"""A bank with all of its factorization that holds for every PSD."""

import math
from collections.abc import Sequence

from stream_rp.bank.table import Bank
from stream_rp.core.parallel import Mapper
from stream_rp.core.progress import Progress, silent
from stream_rp.factors.build import factorize
from stream_rp.factors.harmonics import HarmonicSpan
from stream_rp.factors.model import Factors, GroupPlan
from stream_rp.factors.span import Span
from stream_rp.io.span_cache import cached_groups, cached_harmonics, cached_spans
from stream_rp.noise.psd import Psd
from stream_rp.settings import FactorSettings


class PreparedBank:
    """Takes the groups and their spans from the cache, or makes them, when first needed."""

    def __init__(
        self,
        bank: Bank,
        settings: FactorSettings,
        mapper: Mapper = map,
        progress: Progress = silent,
    ) -> None:
        self._bank = bank
        self._settings = settings
        self._mapper = mapper
        self._progress = progress
        self._plans: Sequence[GroupPlan] = ()
        self._spans: Sequence[Span] = ()
        self._harmonics: Sequence[HarmonicSpan] | None = None

    def keep_groups_of(self, factors: Factors) -> None:
        """Use the groups of factors that exist, and their look-ahead, which all detectors share."""
        self._settings = factors.settings
        self._plans = [group.plan for group in factors.groups]

    def factorize(self, psd: Psd, reach_s: float = math.inf) -> Factors:
        """Return the factors for a PSD, and for data that last `reach_s`."""
        if not self._plans:
            self._plans = cached_groups(self._bank, self._settings, self._mapper, self._progress)
        return factorize(
            self._bank,
            psd,
            self._settings,
            plans=self._plans,
            spans=self.spans(self._progress),
            harmonics=self.harmonics(self._progress),
            reach_s=reach_s,
            mapper=self._mapper,
            progress=self._progress,
        )

    def spans(self, progress: Progress = silent) -> Sequence[Span]:
        """Return the groups' spans. Factors that came ready need them only for an update."""
        spans = self._spans or cached_spans(
            self._bank, self._plans, self._settings, self._mapper, progress
        )
        # Those that are mapped from the cache are quick to map again, and take no memory meanwhile.
        if spans[0].q.flags.owndata:
            self._spans = spans
        return spans

    def harmonics(self, progress: Progress = silent) -> Sequence[HarmonicSpan]:
        """Return the spans of the groups' further harmonics, in the same way."""
        if self._harmonics is not None:
            return self._harmonics
        found = cached_harmonics(self._bank, self._plans, self._settings, self._mapper, progress)
        if not found or found[0].span.q.flags.owndata:
            self._harmonics = found
        return found
