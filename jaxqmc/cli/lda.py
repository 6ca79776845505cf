"""`jaxqmc lda`."""

import argparse
import json
import sys
from typing import Any

from jaxqmc.studies.replicas import load_points
from jaxqmc.support.option import number
from jaxqmc.traps import lda


def add_parser(subparsers: Any) -> None:
    summary = "a trapped cloud in the local density approximation, from a scan in mu"
    parser = subparsers.add_parser("lda", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("files", nargs="+", metavar="FILE.h5")
    parser.add_argument("--trap", required=True, type=number, metavar="V", help="the trap adds the energy V r²")
    parser.add_argument(
        "--atoms",
        required=True,
        nargs="+",
        type=number,
        metavar="N",
        help="the total number of atoms; or, for a scan in the field too, the numbers of ↑ and of ↓ atoms",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.set_defaults(handler=_lda)


def _lda(arguments: argparse.Namespace) -> None:
    cloud = lda([result for _, result in load_points(arguments.files)], arguments.trap, arguments.atoms)
    print(json.dumps(cloud.to_dict(), allow_nan=False) if arguments.json else cloud)
    for warning in cloud.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
