"""`jaxqmc resume`."""

import argparse
from typing import Any

from jaxqmc.cli import common
from jaxqmc.runs import resume


def add_parser(subparsers: Any) -> None:
    summary = "finish a run, or extend it"
    parser = subparsers.add_parser("resume", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("file", metavar="FILE.h5")
    common.add_running_flags(parser, more=" more")
    parser.set_defaults(handler=_resume)


def _resume(arguments: argparse.Namespace) -> int:
    options = common.running_options(arguments)
    return common.run_and_show(lambda: resume(arguments.file, **options), arguments.json)
