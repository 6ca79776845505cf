"""`jaxqmc benchmark`."""

import argparse
import json
import sys
from typing import Any

from jaxqmc.cli import flags
from jaxqmc.studies import throughput
from jaxqmc.support.text import aligned

_LEFT_OUT = ("sweeps", "target_error", "wall_time", "chains", "entropy", "out", "overwrite", "resume")
"""These options of a run are no flags of this command, which chooses its own budget and chains and saves nothing."""


def add_parser(subparsers: Any) -> None:
    summary = "find the device and the number of chains that are fastest for a model"
    description = f"{summary}; each trial warms up, and measures for 5 seconds or --seconds"
    parser = subparsers.add_parser("benchmark", help=summary, description=description, allow_abbrev=False)
    flags.add(parser, ["model", "running", "method"], _LEFT_OUT)
    parser.set_defaults(handler=_benchmark)


def _benchmark(arguments: argparse.Namespace) -> None:
    trials = []
    for trial in throughput.trials(*flags.model_and_options(arguments)):
        trials.append(trial)
        print(f"{trial.device}, {trial.chains} chain(s): {trial.sweeps_per_second:.4g} sweeps/s", file=sys.stderr)
    best = throughput.best(trials)
    if arguments.json:
        print(json.dumps({"trials": [trial._asdict() for trial in trials], "best": best._asdict()}))
        return
    rows = [[*map(str, x[:4]), f"{x.sweeps_per_second:.4g}", f"{x.seconds_to_start:.0f}"] for x in trials]
    print(aligned([["device", "workers", "chains", "dtype", "sweeps/s", "seconds to start"], *rows]))
    print(f"\nUse: --device {best.device} --workers {best.workers} --chains {best.chains}")
