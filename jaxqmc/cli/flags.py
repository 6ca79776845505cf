"""The flags that describe a model and a run. They are generated from the declarations of the options."""

import argparse
from collections.abc import Container, Iterable
from typing import Any

from jaxqmc import methods
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.runs.options import ModelOptions, Options, declared, defaults
from jaxqmc.support.errors import InputError
from jaxqmc.support.option import Option, number

_SECTIONS = {"model": None, "running": None, "file": None, "method": "What is left out is chosen automatically."}
"""These are the headings of the help, each with the note that stands under it."""


def _options() -> dict[str, Option]:
    return declared(ModelOptions) | declared(Options) | methods.all_options()


def add(parser: argparse.ArgumentParser, sections: Iterable[str] = _SECTIONS, left_out: Container[str] = ()) -> None:
    """Add a flag for each option in these `sections` of the help, except for those that are `left_out`."""
    groups = {name: parser.add_argument_group(name, _SECTIONS[name]) for name in sections}
    usual = dict.fromkeys(methods.all_options()) | defaults(ModelOptions) | defaults(Options)
    for name, option in _options().items():
        if option.kind is None or option.section not in groups or name in left_out:
            continue
        owners = {methods.public_name(method) for method in methods.SAMPLERS if name in methods.options_of(method)}
        text = f"{min(owners)}: {option.help}" if len(owners) == 1 else option.help
        form: dict[str, Any] = {"metavar": option.metavar, "required": name not in usual}
        if option.kind is bool:
            form = {"action": argparse.BooleanOptionalAction if option.section == "running" else "store_true"}
        elif option.kind is dict:
            form, text = {"action": "append", "metavar": option.metavar}, f"{text} It may be repeated."
        elif usual.get(name) is not None:
            text += f" The default is {usual[name]}."
        groups[option.section].add_argument(_flag(name), default=None, help=text, **form)
    groups["running"].add_argument("--json", action="store_true", help="Print JSON in place of the table.")


def model_and_options(arguments: argparse.Namespace) -> tuple[Hubbard, dict[str, Any]]:
    """Return the model that the flags describe, and the other flags as keywords of `simulate`."""
    options = given(arguments)
    model = ModelOptions.checked(options).model()
    return model, {name: value for name, value in options.items() if name not in declared(ModelOptions)}


def given(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the options that are on the command line, as keywords. A single number is still text."""
    keywords = {}
    for name, option in _options().items():
        if option.kind and (value := getattr(arguments, name, None)) is not None:
            keywords[name] = _table(name, option, value) if option.kind is dict else value
    return keywords


def _table(name: str, option: Option, entries: list[str]) -> dict[str, float]:
    """Turn the NAME=VALUE entries of a repeated flag into a dictionary."""
    table: dict[str, float] = {}
    for entry in entries:
        key, _, text = entry.partition("=")
        if isinstance(value := number(text), str):
            raise InputError(f"{_flag(name)} must look like {option.metavar}, with a number, not {entry!r}")
        if (key := key.strip()) in table and table[key] != value:
            raise InputError(f"{_flag(name)} gives {key} two values, {table[key]} and {value}")
        table[key] = value
    return table


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
