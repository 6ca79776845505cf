"""How the commands print a result and its warnings."""

import argparse
import json
import sys

from jaxqmc.results import Result, tables


def add_verbose(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--verbose", action="store_true", help="print every scalar, the diagnostics and the settings")


def show(result: Result, arguments: argparse.Namespace) -> None:
    """Print the result as `--json` and `--verbose` ask, and then its warnings."""
    text = (
        json.dumps(result.to_dict(), allow_nan=False) if arguments.json else tables.as_text(result, arguments.verbose)
    )
    print(text, flush=True)
    warn(result)


def warn(result: Result, source: str = "") -> None:
    """Print the result's warnings to standard error, each after the prefix `source`."""
    for warning in result.warnings:
        print(f"Warning: {source}{warning}", file=sys.stderr)
