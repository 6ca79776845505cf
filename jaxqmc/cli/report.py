"""`jaxqmc report`."""

import argparse
import json
from pathlib import Path
from typing import Any

from jaxqmc.cli import common, figures
from jaxqmc.results import Result, merge, tables
from jaxqmc.studies.replicas import load_points
from jaxqmc.support.errors import InputError, one_of

_TABLE_COLUMNS = ("energy", "double_occupancy", "s_af_z", "binder")
"""The table of several results shows these observables, unless `--y` names another."""


def add_parser(subparsers: Any) -> None:
    summary = "print, merge or plot stored results"
    parser = subparsers.add_parser("report", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("files", nargs="+", metavar="FILE.h5")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print JSON: an object for one file, or a list for several")
    form.add_argument("--csv", action="store_true", help="print CSV, with one row for each run")
    parser.add_argument("--merge", action="store_true", help="join independent runs of one model")
    parser.add_argument("--plot", metavar="FILE.png", help="also draw a figure; .pdf and .svg work too")
    parser.add_argument(
        "--y",
        metavar="NAME",
        help="the observable to plot, or to tabulate for several files; `warmup` plots the warm-up of a run",
    )
    parser.add_argument("--x", metavar="PARAMETER", help="the parameter to plot against (default: one that varies)")
    parser.set_defaults(handler=_report)


def _report(arguments: argparse.Namespace) -> None:
    points = [("", merge(arguments.files))] if arguments.merge else load_points(arguments.files)
    results = [result for _, result in points]
    if arguments.plot:
        _plot(results, figures.checked(arguments.plot), arguments.y, arguments.x)
    elif arguments.x or arguments.y == "warmup":
        raise InputError("--x and --y warmup describe a figure: add --plot FILE.png")
    listed = arguments.json and len(arguments.files) > 1 and not arguments.merge
    if len(results) == 1 and not (arguments.csv or listed):
        common.show(results[0], arguments.json)
        return
    if arguments.csv:
        print(tables.as_csv(results), end="")
    elif arguments.json:
        rows = [result.to_dict() | {"file": name} for name, result in points]
        print(json.dumps(rows, allow_nan=False))
    else:
        known = tables.scalar_names(results)
        names = [name for name in _TABLE_COLUMNS if name in known]
        if arguments.y and (arguments.y in known or not arguments.plot):
            names = [one_of("scalar observable", arguments.y, known)]
        print(tables.as_table(results, names))
    for name, result in points:
        common.warn(result, "" if arguments.merge else f"{name}: ")


def _plot(results: list[Result], path: Path, y: str | None, x: str | None) -> None:
    from jaxqmc import plots

    if y is None:
        raise InputError("--plot needs --y NAME or --y warmup")
    if y == "warmup" and len(results) > 1:
        raise InputError("--y warmup shows one run: give one file, or --merge")
    figure = plots.warmup(results[0]) if y == "warmup" else plots.against(results, y, x=x)
    figures.save(figure, path)
