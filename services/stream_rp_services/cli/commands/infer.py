"""`stream-rp infer`: sample one candidate's posterior again."""

import argparse
from pathlib import Path

from stream_rp_services.cli import options
from stream_rp_services.cli.parser import Command, Parser

_BOUNDS = {
    "--min-mass": ("min_mass", "MSUN", "of either body in the source frame (default 1)"),
    "--max-mass": ("max_mass", "MSUN", "the same (default 1000, or 3 with tides)"),
    "--min-mass-ratio": ("min_mass_ratio", "Q", "m2 / m1 (default 0.05, or 1/3 with tides)"),
    "--max-spin": ("max_spin", "A", "of either body (default 0.99, or 0.05 with tides)"),
    "--max-lambda": ("max_lambda", "L", "either star's tidal deformability (default 5000)"),
    "--min-distance": ("min_distance_mpc", "MPC", "luminosity distance (default 0.001)"),
    "--max-distance": ("max_distance_mpc", "MPC", "the same (default 100000)"),
}
_SHOWN = (
    "chirp_mass mass_1_source mass_2_source chi_eff chi_p lambda_tilde luminosity_distance theta_jn"
)


def _add_options(parser: Parser) -> None:
    parser.add_argument(
        "folder", nargs="?", type=Path, metavar="CANDIDATE_FOLDER", help="OUT/candidates/ID"
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="where the files go (default: in place of its own)"
    )
    parser.add_argument(
        "--samples", type=int, metavar="N", help="effective samples, 50 to 20000 (default 1000)"
    )
    priors = parser.add_argument_group("priors")
    priors.add_argument(
        "--binary",
        choices=("precessing", "aligned", "tidal"),
        help="isotropic spins with higher modes, aligned spins, or aligned spins with tides "
        "(default: as the search chose)",
    )
    for flag, (_, metavar, text) in _BOUNDS.items():
        priors.add_argument(flag, type=float, metavar=metavar, help=text)


def _run(args: argparse.Namespace) -> None:
    import numpy as np

    from stream_rp.inference.posterior import SAMPLES
    from stream_rp.inference.source import LEVELS
    from stream_rp.io.layout import POSTERIOR
    from stream_rp.results.inference import infer_folder

    folder = Path(options.required(args, "folder", "a candidate's folder, OUT/candidates/ID"))
    given = {own[0]: getattr(args, flag[2:].replace("-", "_")) for flag, own in _BOUNDS.items()}
    given["binary"] = args.binary
    priors = {name: value for name, value in given.items() if value is not None}
    samples = SAMPLES if args.samples is None else args.samples
    record, posterior = infer_folder(folder, args.out and Path(args.out), samples, priors)

    model = posterior.priors.approximant
    print(f"{record.id}: {posterior.effective_count:,.0f} effective samples, with {model}")
    print(f"{'':20} {'5%':>10} {'median':>10} {'95%':>10}")
    for name in filter(posterior.samples.__contains__, _SHOWN.split()):
        points = np.quantile(posterior.samples[name], LEVELS)
        print(f"{name:20}", *(f"{point:10.5g}" for point in points))
    print(f"90% of the sky map lies in {record.sky_area_90_deg2:,.0f} square degrees.")
    if record.intervals_withheld:
        print(record.intervals_withheld)
    print(f"Samples: {Path(args.out or folder) / POSTERIOR}")


COMMAND = Command(
    name="infer",
    summary="sample a candidate's posterior again",
    description="Sample one candidate's posterior from what its folder holds, with other priors or "
    "more samples. Its line in events.jsonl and its alert stay as they were sent.",
    add_options=_add_options,
    run=_run,
)
