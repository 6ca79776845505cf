"""`jaxqmc extrapolate`."""

import argparse
import json
import sys
from typing import Any

from jaxqmc.cli import figures
from jaxqmc.results import extrapolation, load
from jaxqmc.run_warnings import WarningKind


def add_parser(subparsers: Any) -> None:
    summary = "an observable at infinite projection, from runs that differ in their projection alone"
    parser = subparsers.add_parser("extrapolate", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("files", nargs="+", metavar="FILE.h5")
    parser.add_argument("--observable", required=True, metavar="NAME")
    parser.add_argument("--plot", metavar="FILE.png", help="also draw it against the projection")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.set_defaults(handler=_extrapolate)


def _extrapolate(arguments: argparse.Namespace) -> None:
    plot = None if arguments.plot is None else figures.checked(arguments.plot)
    results = [load(name) for name in arguments.files]
    limit, warnings = extrapolation.with_warnings(results, arguments.observable)
    named = zip(arguments.files, results, strict=True)
    warnings += [
        f"{name}: {warning.message}"
        for name, result in named
        for warning in result.warning_details
        if warning.kind is not WarningKind.SHORT_PROJECTION  # That is what the extrapolation corrects.
    ]
    values = {"observable": arguments.observable, "mean": limit.mean, "error": limit.error, "warnings": warnings}
    print(json.dumps(values) if arguments.json else f"{arguments.observable} at infinite projection: {limit}")
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    if plot:
        from jaxqmc import plots

        figures.save(plots.extrapolation(results, arguments.observable), plot)
