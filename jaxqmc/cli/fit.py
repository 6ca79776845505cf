"""`jaxqmc fit`: finite-size scaling of result files or text tables."""

import argparse
import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxqmc.cli import figures
from jaxqmc.support.errors import InputError

if TYPE_CHECKING:
    from jaxqmc.scaling import Data, Fit


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "fit",
        help="find a critical point and its exponents by finite-size scaling",
        description="Fit y = L^(-exponent) F(L^(1/nu) (x - x_c)). No starting values are needed.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="result files or CSV reports; or tables of L, x, y and the error of y, one for each observable or size",
    )
    add("--observable", action="append", metavar="NAME", help="of runs; repeat for a joint fit (default: m2)")
    add(
        "--x",
        metavar="NAME",
        help="of runs: U, beta, temperature, t_up, t_down or a parameter of the lattice (default: the one that varies)",
    )
    add(
        "--columns",
        action="append",
        metavar="L,X,Y,ERROR",
        help="of a table, by name or by number from 1, without L for files of one size; repeat for a joint fit",
    )
    add(
        "--sizes",
        metavar="L,L,...",
        help="of tables with no column L, one for each file (default: from names like order_L128.dat)",
    )
    add("--encoding", metavar="NAME", help="of a table whose column names are in an unusual code page")
    add(
        "--fix",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="hold critical_point, nu, exponent, exponent_NAME or omega; may be repeated",
    )
    add("--correction", action="store_true", help="add a correction to scaling, L^(-omega) G")
    add("--x-range", nargs=2, type=float, metavar=("LOW", "HIGH"), help="fit only this range of x")
    add(
        "--window",
        type=float,
        metavar="W",
        help="fit only |L^(1/nu) (x - x_c)| <= W; inf keeps all (default: from the data)",
    )
    add("--min-size", type=float, metavar="L", help="the smallest size; 0 keeps all (default: from the data)")
    add("--bootstrap", type=int, default=256, metavar="N", help="replicas; 0 uses the Hessian (default: 256)")
    add("--seed", type=int, default=0, help="the seed of the bootstrap (default: 0)")
    add(
        "--plot",
        metavar="FILE",
        help="draw the curves, the collapse and the residuals (.png, .pdf, .svg)",
    )
    add("--verbose", action="store_true", help="also print refits with fewer points, and the crossings")
    add("--json", action="store_true", help="print JSON, and nothing else")
    parser.set_defaults(handler=_handle, device="cpu")


def _handle(arguments: argparse.Namespace) -> int:
    from jaxqmc.scaling import crossings, fit, text

    plot = None if arguments.plot is None else figures.checked(arguments.plot)
    result = fit(
        _read(arguments),
        fixed=dict(map(_assignment, arguments.fix)),
        correction=arguments.correction,
        x_range=arguments.x_range,
        window=arguments.window,
        min_size=arguments.min_size,
        bootstrap=arguments.bootstrap,
        seed=arguments.seed,
    )
    ratios = _dimensionless(result) if arguments.json or arguments.verbose else []
    others = [data for data in result.data if data not in ratios]
    crossed = {data.name: crossings(data, others=others, seed=arguments.seed) for data in ratios}
    if arguments.json:
        listed = {name: [asdict(crossing) for crossing in found] for name, found in crossed.items()}
        print(json.dumps(result.to_dict() | {"crossings": listed}, indent=2))
    else:
        print(text.report(result, crossed, arguments.verbose), flush=True)
    of_crossings = [warning for found in crossed.values() for crossing in found for warning in crossing.warnings]
    for warning in (*result.warnings, *of_crossings):
        print(f"Warning: {warning}", file=sys.stderr)
    if plot:
        from jaxqmc import plots

        figures.save(plots.collapse(result), plot)
    return 0


def _read(arguments: argparse.Namespace) -> list["Data"]:
    from jaxqmc.scaling import read_runs
    from jaxqmc.scaling.reading.sources import holds_runs

    files = arguments.files
    of_runs = [arguments.columns is None and holds_runs(path, arguments.encoding) for path in files]
    if all(of_runs):
        if arguments.sizes is not None:
            raise InputError("--sizes is for tables: runs know their size")
        names = [name for given in arguments.observable or ["m2"] for name in given.split(",")]
        return read_runs(files, names, x=arguments.x, replicas=max(arguments.bootstrap, 256), seed=arguments.seed)
    if any(of_runs):
        raise InputError(f"{files[of_runs.index(True)]} holds runs and {files[of_runs.index(False)]} does not")
    if arguments.observable or arguments.x:
        raise InputError("--observable and --x are for runs: choose the columns of a table with --columns")
    return _read_tables(arguments)


def _read_tables(arguments: argparse.Namespace) -> list["Data"]:
    from jaxqmc.scaling.reading.tables import by_observable, joined, read_parts

    try:
        sizes = None if arguments.sizes is None else [float(size) for size in arguments.sizes.split(",")]
    except ValueError:
        raise InputError(f"--sizes takes one size for each file, such as 8,16,32, not {arguments.sizes!r}") from None
    choices = [[name.strip() for name in given.split(",")] for given in arguments.columns or ()]
    groups = [
        by_observable(read_parts(arguments.files, columns or None, arguments.encoding, sizes), sizes is not None)
        for columns in choices or [[]]
    ]
    data = []
    for same_files in zip(*groups, strict=True):
        for columns, (stem, parts) in zip(choices or [[]], same_files, strict=True):
            table = joined(parts)
            words = [stem] if stem and len(groups[0]) > 1 else []
            if len(choices) > 1:
                words.append(columns[-2] if table.name == "y" else table.name)
            table.name = "_".join(words) or table.name
            data.append(table)
            if len(parts) > 1:
                listed = ", ".join(f"L = {part.size:g} from {part.path}" for part in parts)
                print(f"Read {table.name}: {listed}", file=sys.stderr)
    return data


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise InputError(f"--fix takes NAME=VALUE, such as nu=1, not {text!r}") from None


def _dimensionless(result: "Fit") -> list["Data"]:
    """The observables whose exponent is zero, by definition or within a small error."""
    exponents = [result[result._exponent_name(data)] for data in result.data]
    return [
        data
        for data, p in zip(result.data, exponents, strict=True)
        if data.dimensionless or abs(p.value) <= min(3 * p.error, 0.1)
    ]
