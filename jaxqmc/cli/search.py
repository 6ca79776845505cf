"""`jaxqmc search`."""

import argparse
import json
import sys
from typing import Any

from jaxqmc.studies.reading import gather
from jaxqmc.studies.searching import procedure

_OVERRIDES = {"out": "FOLDER", "workers": "W", "device": None, "wall_time": "S"}


def add_parser(subparsers: Any) -> None:
    summary = "find where the Binder ratios of a study's sizes cross, within its range of one parameter"
    parser = subparsers.add_parser("search", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("study", metavar="STUDY.toml")
    parser.add_argument("--observable", metavar="NAME", help="the ratio (default: binder, or binder_cdw for U < 0)")
    parser.add_argument(
        "--steps", type=int, default=procedure.STEPS, metavar="N", help="the most points to add (default: %(default)s)"
    )
    parser.add_argument("--tolerance", type=float, metavar="X", help="add points until each crossing has this error")
    for name, metavar in _OVERRIDES.items():
        parser.add_argument(f"--{name.replace('_', '-')}", metavar=metavar, help=f"in place of the study's {name}")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    parser.set_defaults(handler=_search)


def _search(arguments: argparse.Namespace) -> None:
    def announce(line: str) -> None:
        print(line, file=sys.stderr)

    flags = {name: value for name in _OVERRIDES if (value := getattr(arguments, name)) is not None}
    keys = gather(arguments.study, flags)
    found = procedure.run(keys, arguments.observable, arguments.steps, arguments.tolerance, None, announce)
    print(json.dumps(found.to_dict(), allow_nan=False) if arguments.json else found.table(), flush=True)
    for warning in found.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
