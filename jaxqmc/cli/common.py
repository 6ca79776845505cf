"""The flags and the output that `run` and `resume` share."""

import argparse
import json
import sys
from collections.abc import Callable
from typing import Any

from jaxqmc.errors import InputError
from jaxqmc.runs import Interrupted, Result, RunError, formatting
from jaxqmc.runs.driver import quiet
from jaxqmc.runs.stopping import Terminated


def add_running_flags(parser: argparse.ArgumentParser, more: str = "") -> None:
    group = parser.add_argument_group("running")
    length = group.add_mutually_exclusive_group()
    length.add_argument("--seconds", type=float, metavar="S", help=f"measure for S{more} seconds of wall time")
    length.add_argument("--sweeps", type=int, metavar="N", help=f"measure N{more} sweeps in each chain")
    group.add_argument(
        "--target-error",
        action="append",
        metavar="NAME=ERROR",
        help="stop once this observable has this error; may be repeated",
    )
    group.add_argument("--wall-time", type=float, metavar="S", help="save and stop after S seconds in all")
    group.add_argument("--workers", type=int, metavar="W", help="processes (default: one for each core)")
    group.add_argument("--json", action="store_true", help="print JSON in place of the table")
    group.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: on a terminal)",
    )


def running_options(arguments: argparse.Namespace) -> dict[str, Any]:
    targets = {}
    for text in arguments.target_error or ():
        name, _, error = text.partition("=")
        try:
            targets[name.strip()] = float(error)
        except ValueError:
            raise InputError(f"--target-error must look like energy=0.001, not {text!r}") from None
    names = ("seconds", "sweeps", "wall_time", "workers", "progress")
    return {name: getattr(arguments, name) for name in names} | {"target_error": targets or None}


def run_and_show(run: Callable[[], Result], as_json: bool) -> int:
    """Print the result, also of a run that was cut short, and return the exit status."""
    try:
        with quiet():
            result, status = run(), 0
    except (Interrupted, Terminated) as stop:
        result, status = stop.result, 130 if isinstance(stop, Interrupted) else 143
    except RunError as error:
        if error.result is not None:
            show(error.result, as_json)
        raise
    show(result, as_json)
    return status


def show(result: Result, as_json: bool) -> None:
    print(json.dumps(result.to_dict(), allow_nan=False) if as_json else formatting.as_text(result), flush=True)
    warn(result)


def warn(result: Result, source: str = "") -> None:
    for warning in result.warnings:
        print(f"Warning: {source}{warning}", file=sys.stderr)
