"""`jaxqmc run`."""

import argparse
from typing import Any

from jaxqmc import lattice
from jaxqmc.cli import common
from jaxqmc.model import Hubbard
from jaxqmc.runs import simulate

_OPTIONS = {
    "gamma": (float, "lctaux: Γ, in (−|U|/4, 0) or above 0"),
    "windows": (int, "lctaux: the number of imaginary-time windows"),
    "proposals": (float, "lctaux: the density of proposed vertices"),
    "capacity": (int, "the number of vertex slots to start with"),
    "delta_tau": (float, "ctint: the range in time of pair updates"),
    "delta_r": (int, "ctint: the range in bonds of pair updates"),
}


def add_parser(subparsers: Any) -> None:
    summary = "simulate one model"
    parser = subparsers.add_parser("run", help=summary, description=summary, allow_abbrev=False)
    model = parser.add_argument_group("model")
    model.add_argument("--lattice", required=True, help=", ".join(lattice.DIMENSIONS))
    model.add_argument("--size", required=True, help="cells along each direction: 8 or 4x3")
    model.add_argument("--boundary", default="periodic", help="periodic (default) or open")
    model.add_argument("--U", required=True, type=float, help="the interaction")
    model.add_argument("--t-up", type=float, default=1.0, metavar="T", help="the hopping of ↑ (default: 1)")
    model.add_argument("--t-down", type=float, default=1.0, metavar="T", help="the hopping of ↓ (default: 1)")
    model.add_argument("--beta", type=float, metavar="B", help="the inverse temperature")
    model.add_argument(
        "--projection", type=float, metavar="THETA", help="the whole projection time, in place of --beta"
    )
    common.add_running_flags(parser)
    files = parser.add_argument_group("file")
    files.add_argument("--out", metavar="FILE.h5", help="where to keep checkpoints and the result")
    files.add_argument("--overwrite", action="store_true", help="replace the file if it exists")
    files.add_argument("--resume", action="store_true", help="if the file exists, continue it up to this budget")
    method = parser.add_argument_group("method", "What is left out is chosen automatically.")
    method.add_argument("--method", default="lctaux", help="lctaux (default), ctint or exact")
    method.add_argument("--seed", type=int, default=0, help="default: 0")
    method.add_argument("--chains", type=int, metavar="C", help="chains over all workers")
    method.add_argument("--warmup", type=int, metavar="N", help="sweeps of warm-up")
    method.add_argument("--dtype", default="float64", help="float64 (default) or float32")
    for name, (kind, text) in _OPTIONS.items():
        method.add_argument(f"--{name.replace('_', '-')}", type=kind, help=text)
    method.add_argument(
        "--distribution",
        action="store_true",
        default=None,
        help="lctaux: also measure the distribution of the staggered magnetisation",
    )
    method.add_argument(
        "--entropy", action="store_true", help="also find the entropy, by auxiliary runs within the budget"
    )
    parser.set_defaults(handler=_run)


def _run(arguments: argparse.Namespace) -> int:
    geometry = lattice.named(arguments.lattice, arguments.size, arguments.boundary)
    model = Hubbard(geometry, arguments.U, arguments.t_up, arguments.t_down)
    names = (
        "beta",
        "projection",
        "method",
        "seed",
        "chains",
        "warmup",
        "dtype",
        "out",
        "overwrite",
        "resume",
    )
    options = {name: getattr(arguments, name) for name in (*names, *_OPTIONS, "distribution", "entropy")}
    options |= common.running_options(arguments)
    return common.run_and_show(lambda: simulate(model, **options), arguments.json)
