"""The flags of `run` and `resume`, made from the declarations of the options."""

import argparse
from collections.abc import Iterable
from typing import Any

from jaxqmc import methods
from jaxqmc.runs.options import ModelOptions, Options, declared, defaults
from jaxqmc.support.option import Option

_SECTIONS = {"model": None, "running": None, "file": None, "method": "What is left out is chosen automatically."}


def _options() -> dict[str, Option]:
    return declared(ModelOptions) | declared(Options) | methods.all_options()


def _repeats(option: Option) -> bool:
    """Whether it is a table, given as NAME=VALUE once for each entry."""
    return "=" in (option.metavar or "")


def add(parser: argparse.ArgumentParser, sections: Iterable[str] = _SECTIONS) -> None:
    groups = {name: parser.add_argument_group(name, _SECTIONS[name]) for name in sections}
    usual = dict.fromkeys(methods.all_options()) | defaults(ModelOptions) | defaults(Options)
    for name, option in _options().items():
        if option.kind is None or option.section not in groups:
            continue
        owners = [method for method, sampler in methods.SAMPLERS.items() if name in sampler.options]
        text = f"{owners[0]}: {option.help}" if len(owners) == 1 else option.help
        form: dict[str, Any] = {"type": option.kind, "metavar": option.metavar, "required": name not in usual}
        if option.kind is bool:
            form = {"action": argparse.BooleanOptionalAction if option.section == "running" else "store_true"}
        elif _repeats(option):
            form, text = {"action": "append", "metavar": option.metavar}, f"{text}; may be repeated"
        elif usual.get(name) is not None:
            text += f" (default: {usual[name]})"
        groups[option.section].add_argument(f"--{name.replace('_', '-')}", default=None, help=text, **form)
    groups["running"].add_argument("--json", action="store_true", help="print JSON in place of the table")


def given(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options on the command line, as keywords."""
    keywords = {}
    for name, option in _options().items():
        if option.kind and (value := getattr(arguments, name, None)) is not None:
            keywords[name] = dict(map(option.kind, value)) if _repeats(option) else value
    return keywords
