"""The volume-time from draw densities, for a search that finds all above an optimal SNR."""

import re
from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pytest
from msgspec import structs
from pycbc.detector import Detector

from helpers import GPS, psd, record
from lab import ROOT
from oracle import RATE
from reach import UNIVERSE, integrated_volume
from stream_rp import InputError
from stream_rp.bank.population import Population, Sources
from stream_rp.core.time import Segment
from stream_rp.results.found_missed import FoundMissed
from stream_rp.results.injection_run import join_runs
from stream_rp.results.recovery_report import Published, recovery_report
from stream_rp.results.sensitivity_hdf import write_sensitivity
from stream_rp.significance.background import Background
from stream_rp.simulation.campaign import SPACING_S, Campaign
from stream_rp.simulation.draw_record import CARTESIAN
from stream_rp.simulation.horizon import Horizon
from stream_rp.simulation.injection_sets import load_injections

YEAR_S = 365.25 * 86400
SPINS = [f"spin{body}{axis}" for body in "12" for axis in "xyz"]
STILL = {"max_spin1": 0.01, "max_spin2": 0.01}
TWO_MASSES = Population(
    (Sources(50, (8, 8.1), (8, 8.1), **STILL), Sources(1, (30, 30.3), (30, 30.3), **STILL))
)
CANDIDATE = record(early_warning_seconds=0, early_warning_hz=None, far_hz=0, far_estimate_hz=0)


def drawn(population, count, seed=0, start=GPS):
    segment = Segment(start * RATE, (start + count * SPACING_S) * RATE)
    return campaign(population).draw([segment], np.random.default_rng(seed))


@cache
def campaign(population):
    return Campaign(population, {"H1": psd()}, 20, hopeless_snr=7)


def is_loud(population, columns):
    """The search finds what has an optimal SNR of 8."""
    sidereal = Detector("H1", reference_time=GPS).gmst_estimate(columns["time"])
    mergers = columns | {"longitude": columns["ra"] - sidereal}
    return Horizon(population, {"H1": psd()}, 20).snrs(mergers) > 8


def run_of(injections, segments=None):
    study = FoundMissed(injections)
    study.add_data(segments or injections.draws.segments)
    return study.run()


def sensitivity(run, found):
    published = [Published(structs.replace(CANDIDATE) if own else None) for own in found]
    return recovery_report(run, 1e-3, None, published)["sensitivity"][0]


def assert_integrated(result, time_s, most_error):
    assert [own["chirp_mass"] for own in result["by_mass"]] == [[5, 10], [20, 40]]
    expected = np.array([integrated_volume(8.05), integrated_volume(30.15)]) * time_s / YEAR_S
    for own, volume in zip(
        [*result["by_mass"], result], [*expected, expected @ [50, 1] / 51], strict=True
    ):
        assert own["volume_time_error_gpc3_yr"] < most_error * volume
        error = own["volume_time_error_gpc3_yr"]
        assert own["volume_time_gpc3_yr"] == pytest.approx(volume, abs=3 * error)


@pytest.mark.slow
def test_the_volume_time_by_mass_is_that_of_a_direct_integral():
    run = run_of(drawn(TWO_MASSES, 1500))
    assert run.total_generated > 3 * len(run.rows)
    assert_integrated(sensitivity(run, is_loud(TWO_MASSES, run.columns)), 1500 * SPACING_S, 0.07)


@pytest.mark.slow
def test_runs_that_overlap_in_part_or_share_a_set_are_joined():
    first = drawn(TWO_MASSES, 600)
    segment = Segment((GPS + 9600) * RATE, (GPS + 28800) * RATE)
    denser = campaign(TWO_MASSES).draw([segment], np.random.default_rng(1), spacing_s=16)
    run = join_runs([run_of(first), run_of(denser)])
    assert run.rows.tolist() == list(range(1800))
    assert_integrated(sensitivity(run, is_loud(TWO_MASSES, run.columns)), 28800, 0.06)

    middle = (GPS + 5000) * RATE
    parts = Segment(GPS * RATE, middle), Segment(middle, (GPS + 90000) * RATE)
    halves = join_runs([run_of(first, [own]) for own in parts], len(first))
    found = is_loud(TWO_MASSES, halves.columns)
    assert halves.rows.tolist() == list(range(600)) and halves.outside == 0
    whole = sensitivity(run_of(first), found)["volume_time_gpc3_yr"]
    assert sensitivity(halves, found)["volume_time_gpc3_yr"] == pytest.approx(whole)


@pytest.mark.slow
def test_the_manuals_reweighting_gives_what_drawing_from_that_population_does(
    tmp_path, monkeypatch
):
    broad = Population((Sources(1, (8, 70), (6, 70), -3, 0.5, spin_width=0.3),))
    run = run_of(drawn(broad, 2000))
    (tmp_path / "sensitivity").mkdir()
    path = tmp_path / "sensitivity" / "sensitivity.hdf"
    write_sensitivity(path, run, Background({}))
    with h5py.File(path, "r+") as file:
        file["events"]["stream_rp_far"] = np.where(is_loud(broad, run.columns), 0.5, np.inf)
    monkeypatch.chdir(tmp_path)
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/rates.md").read_text(), re.DOTALL)
    exec(example, names := {})

    # The example's population, which does not evolve. So its detections are its rate times VT.
    target = Population((Sources(1, (10, 50), (10, 50), spin_width=0.15),), evolution=0)
    direct = run_of(drawn(target, 600))
    share = is_loud(target, direct.columns).sum() / direct.total_generated
    z = np.linspace(0, campaign(target)._horizon.highest_redshift(target.sources[0], 7), 500)
    volumes = 4 * np.pi * UNIVERSE.differential_comoving_volume(z).to_value("Gpc3/sr")
    expected = share * np.trapezoid(volumes / (1 + z), z) * run.time_s / YEAR_S
    assert names["error"] < 0.15 * expected
    assert names["vt"] == pytest.approx(expected, abs=3 * np.hypot(names["error"], 0.03 * expected))


def lvk_like(rng, count):
    """Masses, spins and redshifts as the LVK drew them in O3, with each one's density."""
    mass1 = 10 / (1 - rng.random(count) * (1 - 10 / 60))
    mass2 = rng.uniform(8, mass1)
    # Light sources are drawn nearer, so distances depend on masses.
    highest = mass1 / 40
    z = highest * np.cbrt(rng.random(count))
    densities = {
        "mass1_source": 12 / mass1**2,
        "mass2_source_GIVEN_mass1_source": 1 / (mass1 - 8),
        "z": 3 * z**2 / highest**3,
    }
    columns = {"mass1_source": mass1, "mass2_source": mass2, "z": z}
    for body in "12":
        size, polar = rng.uniform(0, 0.99, count), np.arccos(rng.uniform(-1, 1, count))
        angles = {"magnitude": size, "polar_angle": polar}
        angles["azimuthal_angle"] = rng.uniform(0, 2 * np.pi, count)
        for (name, values), density in zip(
            angles.items(), (1 / 0.99, np.sin(polar) / 2, 0.5 / np.pi), strict=True
        ):
            columns[f"spin{body}_{name}"] = values
            densities[f"spin{body}_{name}"] = np.broadcast_to(density, count)
    columns |= {"time_geocenter": GPS + 30.0 * np.arange(count)}
    return columns | {"right_ascension": 0 * z, "declination": 0 * z}, densities


def is_near(mass1, mass2, z):
    return z < (mass1 + mass2) / 110


def write_lvk(path, layout, columns, densities, kept):
    polar = np.prod([*densities.values()], axis=0)
    cartesian = polar / np.prod(
        [
            columns[f"spin{n}_magnitude"] ** 2 * np.sin(columns[f"spin{n}_polar_angle"])
            for n in "12"
        ],
        axis=0,
    )
    joint = "lnpdraw_mass1_source_mass2_source_redshift_" + "_".join([*densities][3:])
    columns = (
        columns
        | {
            "O3": {"sampling_pdf": 2 * cartesian, "mixture_weight": np.full(len(polar), 2.0)},
            "O4": {f"lnpdraw_{name}": np.log(own) for name, own in densities.items()},
            "cartesian": {CARTESIAN: np.log(3 * cartesian), "weights": np.full(len(polar), 3.0)},
            "polar": {joint: np.log(polar)},
        }[layout]
    )
    columns = {name: own[kept] for name, own in columns.items()}
    with h5py.File(path, "w") as file:
        if layout == "O3":
            file.create_group("injections").update(columns)
            file["injections"].attrs.update(
                total_generated=len(kept), analysis_time_s=30 * len(kept)
            )
        else:
            file["events"] = np.rec.fromarrays([*columns.values()], names=[*columns])
            file.attrs.update(total_generated=len(kept), total_analysis_time=30.0 * len(kept))


@pytest.mark.parametrize("layout", ["O3", "O4", "cartesian", "polar"])
def test_the_lvks_densities_are_used_and_its_hopeless_rows_counted(tmp_path, caplog, layout):
    rng = np.random.default_rng(0)
    columns, densities = lvk_like(rng, 30_000)
    kept = is_near(columns["mass1_source"], columns["mass2_source"], columns["z"] / 1.1)
    write_lvk(tmp_path / "set", layout, columns, densities, kept)
    run = run_of(load_injections(tmp_path / "set"), [Segment(GPS * RATE, (GPS + 450_000) * RATE)])
    sources = run.draws.columns
    result = sensitivity(
        run, is_near(*(sources[own] for own in ("mass1_source", "mass2_source", "redshift")))
    )
    assert not caplog.records

    mass1, mass2 = np.meshgrid(np.linspace(10, 60, 400), np.linspace(8, 60, 400))
    chirp = (mass1 * mass2) ** 0.6 / (mass1 + mass2) ** 0.2
    z = np.linspace(0, 1.2, 1201)
    volumes = 4 * np.pi * UNIVERSE.differential_comoving_volume(z).to_value("Gpc3/sr") / (1 + z)
    within = np.interp((mass1 + mass2) / 110, z, np.cumsum(volumes) * z[1])
    assert [own["chirp_mass"][0] for own in result["by_mass"]] == [5, 10, 20, 40]
    for own in result["by_mass"][:3]:
        low, high = own["chirp_mass"]
        weights = mass1**-4.35 * mass2 * (mass2 < mass1) * (low < chirp) * (chirp < high)
        expected = np.average(within, weights=weights) * 450_000 / YEAR_S
        assert own["volume_time_error_gpc3_yr"] < 0.05 * expected
        assert own["volume_time_gpc3_yr"] == pytest.approx(
            expected, abs=3 * own["volume_time_error_gpc3_yr"]
        )


def test_densities_that_cannot_be_used_are_named(tmp_path, caplog):
    columns, densities = lvk_like(np.random.default_rng(0), 4)
    write_lvk(tmp_path / "set", "O3", columns, densities, np.ones(4, bool))
    with h5py.File(tmp_path / "set", "r+") as file:
        file["injections/sampling_pdf"][2] = 0
    with pytest.raises(InputError, match="injection 2: its sampling_pdf is 0"):
        load_injections(tmp_path / "set")
    with h5py.File(tmp_path / "set", "r+") as file:
        file["injections/sampling_pdf"][2] = 1
        del file["injections"].attrs["total_generated"]
    assert load_injections(tmp_path / "set").draws is None
    assert "it has no attribute total_generated" in caplog.text


def test_a_written_set_gives_the_same_signals_again(tmp_path, caplog):
    injections = drawn(TWO_MASSES, 5)
    write_sensitivity(tmp_path / "set", run_of(injections), Background({}))
    again = load_injections(tmp_path / "set")
    assert list(again) == list(injections) and not caplog.records
    assert replace(again.draws, columns={}, mass_shares=0) == replace(
        injections.draws, columns={}, mass_shares=0
    )
    for name, values in injections.draws.columns.items():
        assert again.draws.columns[name] == pytest.approx(values)
