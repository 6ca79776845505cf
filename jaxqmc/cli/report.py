"""`jaxqmc report`."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from jaxqmc.cli import common, figures
from jaxqmc.results import Result, merge, tables
from jaxqmc.studies.replicas import load_points
from jaxqmc.support.errors import InputError, unknown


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
        action="append",
        metavar="NAME",
        help="an observable to plot, or to tabulate for several files; it may be repeated. `warmup` plots the warm-up",
    )
    parser.add_argument(
        "--x", metavar="NAME", help="the parameter or the observable to plot against (default: a parameter that varies)"
    )
    common.add_verbose(parser)
    parser.set_defaults(handler=_report)


def _report(arguments: argparse.Namespace) -> None:
    points = [("", merge(arguments.files))] if arguments.merge else load_points(arguments.files)
    results = [result for _, result in points]
    names = list(dict.fromkeys(name.strip() for given in arguments.y or () for name in given.split(",")))
    if arguments.plot:
        _plot(results, figures.checked(arguments.plot), names, arguments.x)
    elif arguments.x or "warmup" in names:
        raise InputError("--x and --y warmup describe a figure: add --plot FILE.png")
    listed = arguments.json and len(arguments.files) > 1 and not arguments.merge
    if len(results) == 1 and not (arguments.csv or listed):
        _show_one(results[0], [] if arguments.plot or arguments.json else names, arguments)
        return
    if arguments.csv:
        print(tables.as_csv(results), end="")
    elif arguments.json:
        rows = [result.to_dict() | {"file": name} for name, result in points]
        print(json.dumps(rows, allow_nan=False))
    else:
        usual = tables.scalar_names(results) if arguments.verbose else tables.main_columns(results)
        columns = _scalars(results, [arguments.x, *names] if arguments.x else names, strict=not arguments.plot)
        print(tables.as_table(tables.in_order(results), columns or usual))
    for name, result in points:
        common.warn(result, "" if arguments.merge else f"{name}: ")


def _show_one(result: Result, names: list[str], arguments: argparse.Namespace) -> None:
    """Print the named scalars of one run. If it lacks one, a loop over files goes on, with the usual report."""
    try:
        if names:
            print(tables.as_table([result], _scalars([result], names, strict=True)))
            common.warn(result)
            return
    except InputError as error:
        print(f"Warning: {error}", file=sys.stderr)
    common.show(result, arguments)


def _scalars(results: list[Result], names: list[str], strict: bool) -> list[str]:
    """Those of the names that are scalars of some result. If `strict`, any other is refused."""
    found = [name for name in names if any(name in result and not np.ndim(result[name].mean) for result in results)]
    if strict and (others := [name for name in names if name not in found]):
        raise InputError(unknown("scalar observable", others[0], tables.scalar_names(results)))
    return list(dict.fromkeys(found))


def _plot(results: list[Result], path: Path, names: list[str], x: str | None) -> None:
    from jaxqmc import plots

    if not names:
        raise InputError("--plot needs --y NAME or --y warmup")
    if "warmup" in names and len(results) > 1:
        raise InputError("--y warmup shows one run: give one file, or --merge")
    if "warmup" in names and len(names) > 1:
        raise InputError("--y warmup makes a figure of its own: give no other --y with it")
    figure = plots.warmup(results[0]) if "warmup" in names else plots.against(results, names, x=x)
    figures.save(figure, path)
