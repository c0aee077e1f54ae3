"""Whether p_astro, the classes, the intervals and the sky maps mean what they say.

Sources are drawn from a population file into glitchy noise, with the file's rates set to the
injected ones. One process searches H1 and L1, and another V1 too. ligo.skymap reads the maps.

The population has the default's two main kinds of black holes, and three light kinds that lie on
both sides of 3 solar masses. Only the default bank's rows that these need are searched.
"""

import argparse
import json
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
from astropy.coordinates import SkyCoord
from ligo.skymap import bayestar, distance, io, moc
from ligo.skymap.postprocess import crossmatch
from scipy import stats

import scenes
from alert_sources import CLASSES, draw_population
from common import report
from scenes import START_GPS, chirp_mass
from stream_rp.inference import source
from stream_rp.io.banks import built_in_bank
from stream_rp.io.population_toml import load_population
from stream_rp.io.timeline import StoredSeries, Timeline
from stream_rp.replay.archive import Archive
from stream_rp.replay.inputs import Inputs
from stream_rp.replay.run import replay
from stream_rp.settings import AlertSettings, FactorSettings, SearchSettings
from stream_rp.stages.findings import Details
from stream_rp.stages.refactorizer import InitialFactors
from verdict import conclude, require

INTERVAL_S = 6
PERCENTILES = np.linspace(0.005, 0.995, 100)
SHARES = {"stars": 0.12, "mixed": 0.16, "light": 0.12, "power-law": 0.35, "peak": 0.25}
NETWORKS = scenes.LIGO, (*scenes.LIGO, "V1")


def needed_rows():
    bank = built_in_bank("default")
    chirp = chirp_mass(bank.mass1, bank.mass2)
    spin = (bank.mass1 * bank.spin1z + bank.mass2 * bank.spin2z) / (bank.mass1 + bank.mass2)
    light = (chirp > 2.25) & (chirp < 3.6) & (bank.mass1 < 2.2 * bank.mass2) & (abs(spin) < 0.2)
    heavy = (chirp > 6.9) & (abs(spin) < 0.6) & ((bank.mass1 < 5 * bank.mass2) | (chirp > 12))
    return bank.take(light | heavy)


def search(detectors, args):
    """Return a row for each candidate, with what is true of it."""
    out = args.work / "".join(detectors)
    out.mkdir(parents=True, exist_ok=True)
    seed = 2 * args.seed + len(detectors)
    counts = {name: share * args.injections for name, share in SHARES.items()}
    rng = np.random.default_rng(seed)
    drawn = draw_population(counts, detectors, INTERVAL_S, rng, out / "population.toml")
    duration_s = (scenes.LEAD_S + len(drawn) * INTERVAL_S) // 32 * 32 + 32
    scene = scenes.Scene("bbh", "glitchy", seed, 0, duration_s)
    timelines = {
        name: Timeline(
            [StoredSeries.in_memory(name, name, START_GPS, 2048, scenes.noise_strain(scene, name))]
        )
        for name in detectors
    }

    source.LEVELS = PERCENTILES
    seconds = {}

    sampled = Details.sampled

    def timed(details):
        began = time.perf_counter()
        found = sampled(details)
        seconds[details.excerpt.sample] = time.perf_counter() - began
        return found

    Details.sampled = timed
    inputs = Inputs(
        InitialFactors(needed_rows(), FactorSettings()),
        SearchSettings(far_threshold_hz=1 / 30),
        injections=[injection for injection, _ in drawn],
        population=load_population(out / "population.toml"),
        alerts=AlertSettings(alert_far_hz=1 / 300),
    )
    outcome = replay(Archive.between(timelines, None, None), inputs, out)
    rows = []
    for record in (own.as_dict() for own in outcome.events):
        if not drawn[0][0].time <= record["gps_time"] <= drawn[-1][0].time:
            continue
        injection, kind = min(drawn, key=lambda pair: abs(pair[0].time - record["gps_time"]))
        nearest = min(seconds, key=lambda sample: abs(sample / scenes.RATE_HZ - record["gps_time"]))
        row = {**record, "true": "Terrestrial", "seconds": seconds[nearest]}
        if abs(injection.time - record["gps_time"]) < 0.15:
            row |= {"true": kind, **percentiles(record, injection, out)}
        rows.append(row)
    mapped = [row for row in rows if "area" in row]
    for row in mapped[: args.bayestar]:
        row |= run_bayestar(out / "candidates" / row["id"])
    (out / "rows.json").write_text(json.dumps(rows))
    return rows


def on_the_sky(sky_map, place=None):
    """Leave the distances out, since their credible volumes take seconds."""
    return crossmatch(sky_map["UNIQ", "PROBDENSITY"], place, contours=[0.9])


def percentiles(record, injection, out):
    """Return where the truth lies in a significant candidate's posteriors."""
    path = out / "candidates" / record["id"] / "skymap.fits"
    if "effective_samples" not in record or "intervals_withheld" in record:
        return {}
    sky_map = io.read_sky_map(path, moc=True)
    matched = on_the_sky(sky_map, SkyCoord(injection.ra, injection.dec, unit="rad"))
    probability = sky_map["PROBDENSITY"] * moc.uniq2pixarea(sky_map["UNIQ"])
    columns = (np.asarray(sky_map[name]) for name in ("DISTMU", "DISTSIGMA", "DISTNORM"))
    nearer = distance.marginal_cdf(injection.distance, np.asarray(probability), *columns)
    chirp = chirp_mass(injection.mass1, injection.mass2)
    return {
        "sky position": float(matched.searched_prob),
        "distance": np.interp(injection.distance, record["distance_interval_mpc"], PERCENTILES),
        "distance, in the map": float(nearer),
        "chirp mass": np.interp(chirp, record["chirp_mass_interval"], PERCENTILES),
        "area": float(matched.contour_areas[0]),
    }


def run_bayestar(folder):
    path = str(folder / "coinc.xml.gz")
    (coinc,) = io.events.ligolw.open(path, psd_file=path).values()
    began = time.perf_counter()
    sky_map = bayestar.localize(coinc, waveform="IMRPhenomD", f_low=20)
    return {
        "bayestar seconds": time.perf_counter() - began,
        "bayestar area": float(on_the_sky(sky_map).contour_areas[0]),
    }


def show_calibration(rows):
    """Compare the probabilities given with what was true, in ranges of probability."""
    table = []
    for name in ("p_astro", *CLASSES):
        p = np.array([{**row, **row["classification"]}[name] for row in rows])
        true = np.array([row["true"] in (CLASSES if name == "p_astro" else [name]) for row in rows])
        error = np.sqrt(np.sum(p * (1 - p)))
        require(abs(p.sum() - true.sum()) < 3.3 * error, f"{name} adds up to the true number")
        table.append([name, "all", len(p), f"{p.sum():.1f} +- {error:.1f}", true.sum()])
        edges = [0, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1.01]
        for number in np.unique(bins := np.digitize(p, edges)):
            own = bins == number
            expected, error = p[own].sum(), np.sqrt(np.sum(p[own] * (1 - p[own])))
            counts = own.sum(), f"{expected:.1f} +- {error:.1f}", true[own].sum()
            table.append([name, f"{edges[number - 1]}-{min(edges[number], 1)}", *counts])
    signals = [row for row in rows if row["true"] in CLASSES]
    for name in CLASSES:
        p = np.array([row["classification"][name] / row["p_astro"] for row in signals])
        error, true = np.sqrt(np.sum(p * (1 - p))), sum(row["true"] == name for row in signals)
        table.append([name, "given a signal", len(p), f"{p.sum():.1f} +- {error:.1f}", true])
    report("Calibration", ["of", "probability", "candidates", "expected", "true"], table)


def show_posteriors(rows):
    mapped = [row for row in rows if "area" in row]
    table = []
    for name in ("sky position", "distance", "distance, in the map", "chirp mass"):
        levels = np.array([row[name] for row in mapped])
        test = stats.kstest(levels, "uniform")
        require(test.pvalue >= 0.001, f"the P-P plot of the {name} is uniform")
        inside = levels < 0.9 if name == "sky position" else abs(levels - 0.5) < 0.45
        table.append([name, f"{test.statistic:.3f}", f"{test.pvalue:.3f}", f"{inside.mean():.0%}"])
    withheld = sum("intervals_withheld" in row for row in rows if row["true"] in CLASSES)
    title = f"P-P plots of {len(mapped)} injections with a sky map; {withheld} have no intervals"
    report(title, ["of", "KS distance", "p-value", "in the 90% region"], table)

    if both := [row for row in rows if "bayestar area" in row]:
        keys = ("area", "bayestar area", "seconds", "bayestar seconds")
        medians = [f"{np.median([row[key] for row in both]):.2f}" for key in keys]
        header = ["our 90% area", "BAYESTAR's", "our seconds, masses included", "BAYESTAR's"]
        report(f"Medians of {len(both)} maps, on one core", header, [medians])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--injections", type=int, default=800, help="about, for each network")
    parser.add_argument("--bayestar", type=int, default=10, help="its maps for each network")
    parser.add_argument("--seed", type=int, default=2, help="1 is for development")
    parser.add_argument("--work", type=Path, help="keep the results here")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(2) as pool:
        args.work = args.work or Path(scratch)
        rows = [row for own in pool.map(partial(search, args=args), NETWORKS) for row in own]
    print(f"About {2 * args.injections} injections, {len(needed_rows())} templates")
    show_calibration(rows)
    show_posteriors(rows)


if __name__ == "__main__":
    main()
    conclude()
