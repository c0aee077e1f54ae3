"""A candidate as it is published: a line of events.jsonl, and a message on the bus.

A new field is declared in `Record`, and filled in `make_record` or `with_source`.
 Tables, the page and the bus all
take it from there. One that comes from the source has the default None, since a candidate may have
none. Any other needs a value for stored records, in the upgrade step of io/events_jsonl.py.
"""

import json
import math
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
from msgspec import Meta, Struct

from stream_rp.bank.table import chirp_mass
from stream_rp.core.time import NS_PER_S

if TYPE_CHECKING:
    from stream_rp.events.candidate import Description
    from stream_rp.inference.source import Source
    from stream_rp.significance.judge import Judged

SCHEMA = 1

# A record may come from a file or the bus. These bounds keep out what could not be shown.
_Name = Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]{1,64}\Z")]
_Count = Annotated[int, Meta(ge=0, le=2**53)]
_Number = Annotated[float, Meta(ge=-1e30, le=1e30)]
_Amount = Annotated[float, Meta(ge=0, le=1e30)]
_Rate = Annotated[float, Meta(gt=0, le=1e30)]
_Probability = Annotated[float, Meta(ge=0, le=1)]
_GpsTime = Annotated[float, Meta(ge=-1e6, le=4e9)]
_Interval = Annotated[list[_Amount], Meta(min_length=3, max_length=3)]
_FEW = Meta(max_length=16)
_OF_THE_TEMPLATE = ("template", "detectors", "gps_time", "network_snr", "early_warning_seconds")
_ALWAYS_WRITTEN = ("p_astro_is_lower_limit", "injection")


class BankTemplate(Struct, frozen=True):
    """A row of the bank, in the detector frame."""

    id: _Count
    mass1: _Amount
    mass2: _Amount
    spin1z: _Number
    spin2z: _Number
    chirp_mass: _Amount


class Peak(Struct, frozen=True):
    """What one detector has, even below threshold."""

    gps_time: _GpsTime
    snr: _Amount
    phase: _Number
    chisq: _Amount


class Record(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """docs/formats.md explains the fields. Most are not written while they have their default."""

    schema: int
    id: _Name
    revision: _Count
    gps_time: _GpsTime
    network_snr: _Amount
    ranking_statistic: _Number
    ranking_terms: Annotated[dict[_Name, _Number], _FEW]
    sensitivity_offset: _Number
    far_hz: _Rate | None
    far_is_upper_limit: bool
    far_estimate_hz: _Rate | None
    p_astro: _Probability | None
    template: BankTemplate
    detectors: Annotated[dict[_Name, Peak], _FEW]
    flagged: Annotated[list[_Name], _FEW]
    missing: Annotated[list[Annotated[str, Meta(max_length=64)]], Meta(max_length=4096)]
    early_warning_seconds: _Amount
    early_warning_hz: _Amount | None
    related: Annotated[list[_Name], Meta(max_length=256)]
    classification: Annotated[dict[_Name, _Probability], _FEW] | None = None
    chirp_mass_interval: _Interval | None = None
    distance_interval_mpc: _Interval | None = None
    intervals_withheld: Annotated[str, Meta(max_length=256)] | None = None
    far_final_hz: _Rate | None = None
    far_final_is_modelled: bool = False
    p_astro_final: _Probability | None = None
    p_astro_is_lower_limit: bool = False
    injection: _Count | None = None
    hardware_injection: bool = False
    trigger_detector: _Name | None = None
    harmonic_snr: Annotated[dict[_Name, _Amount], _FEW] | None = None
    properties: Annotated[dict[_Name, _Probability], _FEW] | None = None
    sky_area_90_deg2: _Amount | None = None
    sky_peak_deg: Annotated[list[_Number], Meta(min_length=2, max_length=2)] | None = None
    effective_samples: _Count | None = None

    @property
    def trigger_gps(self) -> float:
        """When its template ends. For an early warning, that is before `gps_time`."""
        return self.gps_time - self.early_warning_seconds

    @property
    def best_far_hz(self) -> float | None:
        """The estimated rate, or else the counted limit."""
        return self.far_estimate_hz or self.far_hz

    def with_source(self, source: "Source") -> "Record":
        """Return this record with what a source says."""
        assert self.p_astro is not None
        classes = {name: self.p_astro * share for name, share in source.classes.items()}
        is_sure = source.doubt is None
        return msgspec.structs.replace(
            self,
            classification={**classes, "Terrestrial": 1 - self.p_astro},
            properties=dict(source.properties),
            chirp_mass_interval=source.chirp_masses.tolist() if is_sure else None,
            distance_interval_mpc=source.distances_mpc.tolist() if is_sure else None,
            intervals_withheld=source.doubt,
            sky_area_90_deg2=source.sky_area_90_deg2,
            sky_peak_deg=list(source.sky_peak_deg),
            effective_samples=source.effective_samples and round(source.effective_samples),
        )

    def with_source_of(self, other: "Record") -> "Record":
        """Return this record with another's template and `p_astro`, and all that may be lacking."""
        optional = [own.name for own in msgspec.structs.fields(self) if not own.required]
        taken = {name: getattr(other, name) for name in ("p_astro", *_OF_THE_TEMPLATE, *optional)}
        return msgspec.structs.replace(self, **taken)

    def as_dict(self) -> dict[str, Any]:
        """Return the record in Python's own types."""
        always = {name: getattr(self, name) for name in _ALWAYS_WRITTEN}
        return {**msgspec.to_builtins(self), **always}

    def as_json(self) -> str:
        """Return the record as one line of strict JSON, without the line's end."""
        return json.dumps(self.as_dict(), allow_nan=False)


def make_record(
    judged: "Judged", description: "Description | None" = None, source: "Source | None" = None
) -> Record:
    """Return a version of a candidate as it is published, with what inference knows of it."""
    candidate, verdict = judged.candidate, judged.significance
    description = description or candidate.description
    template, triggers = description.template, description.detectors
    record = Record(
        schema=SCHEMA,
        id=judged.id,
        revision=judged.revision,
        gps_time=(description.time_ns + template.advance_ns) / NS_PER_S,
        network_snr=math.hypot(*(trigger["snr"] for trigger in triggers.values())),
        ranking_statistic=candidate.ranking_statistic,
        ranking_terms=dict(candidate.ranking_terms),
        trigger_detector=candidate.trigger_detector,
        sensitivity_offset=candidate.sensitivity_offset,
        far_hz=verdict.far_hz,
        far_is_upper_limit=verdict.is_upper_limit,
        far_estimate_hz=verdict.estimate_hz,
        p_astro=verdict.p_astro,
        p_astro_is_lower_limit=verdict.p_astro_is_lower_limit,
        template=BankTemplate(
            id=template.bank_row,
            mass1=template.mass1,
            mass2=template.mass2,
            spin1z=template.spin1z,
            spin2z=template.spin2z,
            chirp_mass=float(chirp_mass(template.mass1, template.mass2)),
        ),
        detectors={
            detector: Peak(
                gps_time=(int(trigger["time_ns"]) + template.advance_ns) / NS_PER_S,
                snr=float(trigger["snr"]),
                phase=float(trigger["phase"]),
                chisq=float(trigger["chisq"]),
            )
            for detector, trigger in triggers.items()
        },
        harmonic_snr=dict(description.harmonic_snr),
        flagged=list(description.flagged),
        missing=list(candidate.missing),
        early_warning_seconds=template.advance_ns / NS_PER_S,
        early_warning_hz=template.warning_hz,
        related=[],
    )
    return record.with_source(source) if source else record


def by_significance(record: Record) -> tuple[float, float]:
    """Return a key that sorts the rarest candidates first, and those with no rate last."""
    return record.far_final_hz or record.best_far_hz or math.inf, -record.ranking_statistic
