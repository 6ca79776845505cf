"""`jaxqmc spectrum`."""

import argparse
import json
import sys
from fractions import Fraction
from typing import Any

from jaxqmc.cli import common, figures
from jaxqmc.results import load, merge
from jaxqmc.spectra import export, tables
from jaxqmc.spectra.channels import CONDUCTIVITY, FERMIONS, NAMES
from jaxqmc.spectra.spectra import chosen, spectra
from jaxqmc.support import files
from jaxqmc.support.errors import InputError, one_of
from jaxqmc.support.option import word


def add_parser(subparsers: Any) -> None:
    summary = "compute spectra and the density of states from an exact result or a run with --dynamics"
    parser = subparsers.add_parser("spectrum", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("files", nargs="+", metavar="FILE.h5", help="a result; several runs of one model are merged")
    parser.add_argument(
        "--channel",
        action="append",
        metavar="NAME",
        help=f"{', '.join(NAMES)}; may be repeated (default: up, down, z or for U < 0 density, and with --currents "
        "the conductivity)",
    )
    parser.add_argument(
        "--path",
        metavar="CORNERS",
        help="the corners of the path, in units of the reciprocal vectors: '0,0 1/2,0 1/2,1/2'",
    )
    parser.add_argument("--omega-max", type=float, metavar="X", help="the largest frequency that may have weight")
    parser.add_argument("--plot", metavar="FILE.png", help="also draw them; .pdf and .svg work too")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--csv", action="store_true", help="print the curves in place of their peaks")
    form.add_argument("--json", action="store_true", help="print the curves, and the poles of an exact result")
    form.add_argument("--export", metavar="FOLDER", help="only write the data in imaginary time, and their covariance")
    parser.add_argument(
        "--export-format",
        metavar="NAME",
        help=f"the program that is to read the export: {', '.join(export.FORMATS)} (default: plain, as for ana_cont)",
    )
    parser.set_defaults(handler=_spectrum)


def _spectrum(arguments: argparse.Namespace) -> None:
    if arguments.export is not None and (arguments.plot or arguments.omega_max is not None):
        raise InputError("--export makes no spectrum, so it takes no --plot or --omega-max")
    if arguments.export is None and arguments.export_format is not None:
        raise InputError("--export-format describes the files of --export: add --export FOLDER")
    form = one_of("format", word(arguments.export_format or "plain"), export.FORMATS)
    plot = None if arguments.plot is None else figures.checked(arguments.plot)
    path = None if arguments.path is None else _corners(arguments.path)
    result = merge(arguments.files) if len(arguments.files) > 1 else load(arguments.files[0])
    ordering = "density" if result.problem.model.U < 0 else "z"
    default = FERMIONS if form == "triqs" else (*FERMIONS, ordering, *[CONDUCTIVITY] * result.problem.currents)
    names = list(dict.fromkeys(name.strip().lower() for name in arguments.channel or default))
    common.warn(result)
    if arguments.export is not None:
        written = export.export(result, chosen(result, names, path), files.as_path(arguments.export), form)
        print(f"Wrote {len(written)} files to {arguments.export}")
        return
    found = spectra(result, names, path, arguments.omega_max)
    if arguments.json:
        values = {"channels": {x.channel: tables.as_dict(x) for x in found}, "warnings": result.warnings}
        print(json.dumps(values, allow_nan=False))
    else:
        print(tables.as_csv(found).rstrip() if arguments.csv else tables.as_text(found))
    for warning in (warning for x in found for warning in x.warnings):
        print(f"Warning: {warning}", file=sys.stderr)
    if plot:
        from jaxqmc import plots

        figures.save(plots.spectrum(found), plot)


def _corners(text: str) -> list[list[float]]:
    words = ",".join(part.strip() for part in text.replace("−", "-").split(",")).replace(";", " ").split()
    try:
        return [[float(Fraction(x)) for x in word.strip("()").split(",")] for word in words]
    except (ValueError, ZeroDivisionError, OverflowError):
        raise InputError(f"--path must list corners like '0,0 1/2,0 1/2,1/2', not {text!r}") from None
