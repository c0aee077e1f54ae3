"""All that decides a replay's results, besides its strain."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path

from stream_rp.bank.population import DEFAULT_POPULATION, Population
from stream_rp.events.glitch_model import DEFAULT_GLITCH_MODEL, GlitchModel
from stream_rp.settings import AlertSettings, SearchSettings
from stream_rp.simulation.signals import Injection
from stream_rp.stages.refactorizer import InitialFactors


@dataclass(frozen=True)
class Inputs:
    """What is searched for, what is added to the strain, and how candidates are judged."""

    initial: InitialFactors
    search: SearchSettings = field(default_factory=SearchSettings)
    _: KW_ONLY
    injections: Sequence[Injection] = ()
    population: Population = DEFAULT_POPULATION
    glitch_model: GlitchModel = DEFAULT_GLITCH_MODEL
    alerts: AlertSettings = field(default_factory=AlertSettings)
    background: Path | None = None
    """An earlier background.hdf to start from."""
    bank_name: str = "default"
    """What the report calls the bank."""
