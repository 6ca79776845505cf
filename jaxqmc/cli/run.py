"""`jaxqmc run` and `jaxqmc resume`."""

import argparse
from collections.abc import Callable
from typing import Any

from jaxqmc.cli import common, flags
from jaxqmc.results import Result
from jaxqmc.runs import Interrupted, RunError, resume, simulate
from jaxqmc.runs.driver import quiet
from jaxqmc.runs.workers.stopping import Terminated


def add_parser(subparsers: Any) -> None:
    summary = "simulate one model"
    parser = subparsers.add_parser("run", help=summary, description=summary, allow_abbrev=False)
    flags.add(parser)
    common.add_verbose(parser)
    parser.set_defaults(handler=_run)

    summary = "finish a run, or extend it by a further number of seconds or sweeps"
    parser = subparsers.add_parser("resume", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("file", metavar="FILE.h5")
    flags.add(parser, ["running"])
    common.add_verbose(parser)
    parser.set_defaults(handler=_resume)


def _run(arguments: argparse.Namespace) -> int:
    model, options = flags.model_and_options(arguments)
    return _run_and_show(lambda: simulate(model, **options), arguments)


def _resume(arguments: argparse.Namespace) -> int:
    options = flags.given(arguments)
    return _run_and_show(lambda: resume(arguments.file, **options), arguments)


def _run_and_show(run: Callable[[], Result], arguments: argparse.Namespace) -> int:
    """Call `run`, print its result even if it was cut short, and return the exit status."""
    try:
        with quiet():
            result, status = run(), 0
    except (Interrupted, Terminated) as stop:
        result, status = stop.result, 130 if isinstance(stop, Interrupted) else 143
    except RunError as error:
        if error.result is not None:
            common.show(error.result, arguments)
        raise
    common.show(result, arguments)
    return status
