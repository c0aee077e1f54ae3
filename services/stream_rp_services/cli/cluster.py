"""The options that choose between threads and a Dask cluster."""

from stream_rp.api.options import chosen_map as chosen_map
from stream_rp_services.cli.parser import Parser, Switch, along_with


def add_cluster_options(parser: Parser) -> None:
    """Add the options that choose Dask. The command must also have --threads."""
    parser.add_argument("--dask", action=Switch, help="work on a local Dask cluster")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="work on this Dask cluster")
    parser.no_effect(along_with("--scheduler"), "--no-dask", "--threads")
