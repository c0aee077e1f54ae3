"""A ranked candidate, before it has a false-alarm rate.

The fields of these classes have the same names in stored chunks.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.events.expectation import Expectation
from stream_rp.factors.model import Factors


@dataclass(frozen=True)
class Template:
    """All that is said of a candidate's template. Masses are in the detector frame."""

    id: int
    """Its place in the table of templates."""
    bank_row: int
    mass1: float
    mass2: float
    spin1z: float
    spin2z: float
    f_lower_hz: float
    f_upper_hz: float
    warning_hz: float | None
    """The cut of an early warning, or None for a whole template."""
    advance_ns: int
    """The time from its end, where it triggers, to the merger that it predicts."""

    @classmethod
    def of(cls, factors: Factors, template: int) -> "Template":
        """Look a template up by its id."""
        table, bank = factors.templates, factors.bank
        row = int(table.bank_row[template])
        cut = int(table.cut[template])
        return cls(
            id=template,
            bank_row=row,
            mass1=float(bank.mass1[row]),
            mass2=float(bank.mass2[row]),
            spin1z=float(bank.spin1z[row]),
            spin2z=float(bank.spin2z[row]),
            f_lower_hz=float(bank.f_lower[row]),
            f_upper_hz=float(factors.settings.cuts_hz[cut]),
            warning_hz=factors.settings.warning_hz(cut),
            advance_ns=int(table.advance_ns[template]),
        )


@dataclass(frozen=True)
class Description:
    """One template's peaks in one or more detectors."""

    template: Template
    detectors: Mapping[str, np.void]
    """The loudest point at a fitting time in each live detector, however weak, as a trigger."""
    time_ns: int
    """The time of the loudest of those."""
    clean: tuple[str, ...]
    """The detectors whose SNR series no gate or glitch spoils."""
    flagged: tuple[str, ...]
    """Those whose data-quality channel holds that time suspect."""
    groups: tuple[int, ...]
    """Those that may hold templates which fit too."""
    harmonic_snr: Mapping[str, float]
    """The SNR of the clean detectors together, in each kind of the template's further harmonics."""
    needs_harmonics: bool
    """Whether a sum of those fits clearly better than any template by itself."""


@dataclass(frozen=True)
class Candidate:
    """The best-ranked follow-up near a time. A later stride may make a better version of it."""

    description: Description
    ranking_terms: Mapping[str, float]
    trigger_detector: str
    """The one whose trigger was followed up, and of which all terms but the network's are."""
    live: tuple[str, ...]
    """The detectors whose background it is to be judged by."""
    sensitivity_offset: float
    """ln of the most sensitive of those detectors' volume, over the reference. The rankings of
    noise are higher by this than in reference detectors."""
    expected: Expectation
    """The signals that the population gives in those detectors together."""
    own_rankings: Array
    """(n,) the rankings of its own slides, thinned as all are. Of the low ones it has only those
    that are as high as its own."""
    own_samples: Array
    """(d, n) the times that those slides take in the d other detectors."""
    missing: tuple[str, ...]
    """The detectors and shards whose triggers did not come in time."""
    ranked_at: int
    """The first merger time of the stride that made this version, as a sample."""
    first_ns: int
    """The time of its first version, by which all versions are known to belong together."""
    earlier: tuple["Candidate", ...] = ()
    """The versions that earlier strides made, in order."""

    @property
    def time_ns(self) -> int:
        """The time of the trigger in the detector where the signal is loudest."""
        return self.description.time_ns

    @property
    def template(self) -> Template:
        """The template that describes it."""
        return self.description.template

    @property
    def ranking_statistic(self) -> float:
        """The ln of the odds of a signal against noise."""
        return sum(self.ranking_terms.values())

    @property
    def relative_ranking(self) -> float:
        """Its ranking, less the ln of its detectors' volume over the reference."""
        return self.ranking_statistic - self.expected.offset
