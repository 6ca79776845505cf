"""How the commands print a result and its warnings."""

import json
import sys

from jaxqmc.results import Result, tables


def show(result: Result, as_json: bool) -> None:
    print(json.dumps(result.to_dict(), allow_nan=False) if as_json else tables.as_text(result), flush=True)
    warn(result)


def warn(result: Result, source: str = "") -> None:
    """Print the result's warnings to standard error, each after the prefix `source`."""
    for warning in result.warnings:
        print(f"Warning: {source}{warning}", file=sys.stderr)
