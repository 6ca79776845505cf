"""`jaxqmc reweight`."""

import argparse
import json
import sys
from typing import Any

from jaxqmc.reweighting import reweight
from jaxqmc.statistics import Estimate
from jaxqmc.studies.replicas import load_points
from jaxqmc.support.text import aligned


def add_parser(subparsers: Any) -> None:
    summary = "an observable and its derivative in U, from runs that differ in U alone"
    parser = subparsers.add_parser("reweight", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("files", nargs="+", metavar="FILE.h5")
    parser.add_argument("--observable", required=True, metavar="NAME")
    parser.add_argument("--U", nargs="+", type=float, help="where to evaluate it (default: at the runs)")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    parser.set_defaults(handler=_reweight)


def _reweight(arguments: argparse.Namespace) -> None:
    results = [result for _, result in load_points(arguments.files)]
    curve = reweight(results, arguments.observable)
    couplings = arguments.U or sorted({result.problem.model.U for result in results})
    columns = {"value": curve.estimate(couplings), "derivative": curve.derivative(couplings)}
    if arguments.json:
        values = {name: {"mean": x.mean.tolist(), "error": x.error.tolist()} for name, x in columns.items()}
        print(json.dumps({"U": couplings, **values, "ranges": curve.ranges, "warnings": curve.warnings}))
    else:
        rows = [
            [f"{U:g}", *(str(Estimate(x.mean[row], x.error[row])) for x in columns.values())]
            for row, U in enumerate(couplings)
        ]
        print(aligned([["U", arguments.observable, "derivative"], *rows]))
    for warning in curve.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
