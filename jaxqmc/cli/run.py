"""`jaxqmc run`."""

import argparse
from typing import Any

from jaxqmc.cli import common, flags
from jaxqmc.runs import simulate


def add_parser(subparsers: Any) -> None:
    summary = "simulate one model"
    parser = subparsers.add_parser("run", help=summary, description=summary, allow_abbrev=False)
    flags.add(parser)
    parser.set_defaults(handler=_run)


def _run(arguments: argparse.Namespace) -> int:
    model, options = flags.model_and_options(arguments)
    return common.run_and_show(lambda: simulate(model, **options), arguments.json)
