"""The output that the commands share."""

import json
import sys
from collections.abc import Callable

from jaxqmc.results import Result, tables
from jaxqmc.runs import Interrupted, RunError
from jaxqmc.runs.driver import quiet
from jaxqmc.runs.workers.stopping import Terminated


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
    print(json.dumps(result.to_dict(), allow_nan=False) if as_json else tables.as_text(result), flush=True)
    warn(result)


def warn(result: Result, source: str = "") -> None:
    for warning in result.warnings:
        print(f"Warning: {source}{warning}", file=sys.stderr)
