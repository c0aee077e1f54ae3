"""Fitting factors of the default bank, by PyCBC's own waveforms and match.

Only the templates that our coarse matches put first are tried, so each figure is a lower bound.
"""

import numpy as np
from pycbc.filter import match

from common import DESIGN, report

# isort: split
import oracle
from stream_rp.bank.coarse import coarse_waveforms
from stream_rp.bank.grouping import unit_amplitudes
from stream_rp.bank.placement import best_matches
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.io.banks import load_bank
from stream_rp.io.psds import load_psd
from stream_rp.noise.whitening import Whitening

SOURCES, NEIGHBOURS, TRIED, DURATION_S = 400, 2000, 2, 32


def draw_sources(rng):
    """Return binaries that are uniform in spin and in the logarithm of each mass."""
    masses = np.exp(rng.uniform(np.log(5), np.log(150), (2, 2 * SOURCES)))
    masses = masses[:, masses.max(axis=0) <= 10 * masses.min(axis=0)][:, :SOURCES]
    columns = [*masses, *rng.uniform(-0.9, 0.9, (2, SOURCES))]
    return Bank.from_columns(
        dict(zip(("mass1", "mass2", "spin1z", "spin2z"), columns, strict=True))
    )


def fitting_factors(both, coarse, name):
    weights = Whitening.design(load_psd(name, 20), 20).weights(coarse.frequencies_hz)
    outline = unit_amplitudes(coarse, np.arange(len(both)), weights), coarse.phase
    log_chirp = np.log(chirp_mass(both.mass1, both.mass2))
    for source in range(SOURCES):
        rows = SOURCES + np.argsort(np.abs(log_chirp[SOURCES:] - log_chirp[source]))[:NEIGHBOURS]
        sources = np.full(NEIGHBOURS, source)
        coarse = best_matches(*outline, coarse.frequencies_hz, sources, rows[:, None], 1.0)
        signal, psd = oracle.template(both, source, DURATION_S), oracle.psd_series(DURATION_S, name)
        templates = (
            oracle.template(both, r, DURATION_S) for r in rows[np.argsort(coarse)[-TRIED:]]
        )
        yield max(match(signal, h, psd, 20, subsample_interpolation=True)[0] for h in templates)


def main():
    bank = load_bank(None)
    both = Bank.concatenate([draw_sources(np.random.default_rng(1)), bank]).starting_from(20)
    coarse, rows = coarse_waveforms(both, points=128), []
    for name in (DESIGN, "aLIGOaLIGOO3LowT1800545"):
        found = np.fromiter(fitting_factors(both, coarse, name), float)
        rows.append(
            [name, f"{np.mean(found >= 0.97):.1%}", f"{found.min():.3f}", f"{found.mean():.3f}"]
        )
    title = f"Fitting factors of {SOURCES} random binaries in {len(bank)} templates"
    report(title, ["PSD", "at least 0.97", "lowest", "mean"], rows)


if __name__ == "__main__":
    main()
