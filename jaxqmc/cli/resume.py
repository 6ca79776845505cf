"""`jaxqmc resume`."""

import argparse
from typing import Any

from jaxqmc.cli import common, flags
from jaxqmc.runs import resume


def add_parser(subparsers: Any) -> None:
    summary = "finish a run, or extend it by so many more seconds or sweeps"
    parser = subparsers.add_parser("resume", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("file", metavar="FILE.h5")
    flags.add(parser, ["running"])
    parser.set_defaults(handler=_resume)


def _resume(arguments: argparse.Namespace) -> int:
    options = flags.given(arguments)
    return common.run_and_show(lambda: resume(arguments.file, **options), arguments.json)
