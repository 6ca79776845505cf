"""The `jaxqmc` command."""

import argparse
import importlib
import io
import os
import re
import sys
from collections.abc import Iterator, Sequence
from importlib import metadata

from jaxqmc.runs import RunError, resources
from jaxqmc.support.errors import InputError
from jaxqmc.support.option import word

__all__ = ["main"]

_MODULES = (
    *("run", "scan", "search", "report", "reweight", "extrapolate", "lda"),
    *("spectrum", "fit", "lattice", "benchmark"),
)
"""The modules that add commands, in the order of `jaxqmc --help`. Each has a function `add_parser`."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, or by default the one on the process's command line, and return its exit status.

    The status is 0 on success, 1 for a run that failed, and 2 for bad input. After Ctrl-C, a closed pipe or SIGTERM it
    is 128 plus the number of the signal, as in a shell.
    """
    if argv is None:
        _configure_process()
    arguments = _parser().parse_args(_joined(sys.argv[1:] if argv is None else argv))
    if argv is None and word(getattr(arguments, "device", None)) == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"  # JAX then claims no accelerator that another job may need.
    try:
        status = arguments.handler(arguments)
        sys.stdout.flush()
        return int(status or 0)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, RunError, OSError) as error:
        print(f"jaxqmc: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("jaxqmc: interrupted", file=sys.stderr)
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxqmc",
        description="Continuous-time quantum Monte Carlo of mass-imbalanced Hubbard models.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxqmc {metadata.version('jaxqmc')}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in _MODULES:
        importlib.import_module(f"{__name__}.{name}").add_parser(subparsers)
    return parser


def _joined(words: Sequence[str]) -> list[str]:
    """Attach values such as -1e-3 to their flags; argparse would take them for flags themselves."""
    joined: list[str] = []
    for text in _split_at_no_break_spaces(words):
        if (
            joined
            and re.fullmatch(r"--[\w-]+", joined[-1])
            and re.fullmatch(r"-([\d.]+e[-+]?\d+|\d+\.|inf)", text, re.I)
        ):
            joined[-1] += f"={text}"
        else:
            joined.append(text)
    return joined


def _split_at_no_break_spaces(words: Sequence[str]) -> Iterator[str]:
    """A command that was copied from a web page can have no-break spaces, at which a shell does not split words."""
    for text in words:
        pieces = re.split("[\u00a0\u202f]", text)
        if len(pieces) > 1 and any(piece.startswith("--") for piece in pieces):
            yield from filter(None, pieces)
        else:
            yield text


def _configure_process() -> None:
    """Make the settings that are only right if the whole process belongs to the command.

    Without an accelerator XLA gets one thread, since there is a worker process for each core. Characters that the
    terminal cannot encode are printed as escapes.
    """
    if not resources.may_have_accelerators():
        os.environ.setdefault("PJRT_NPROC", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
