"""The declaration of an option, from which its keyword, its flag and its key in a study follow."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Option:
    help: str
    kind: type | None = None
    """`int`, `float`, `str`, or `bool` for a switch. `dict` is a table of numbers. Without a kind there is no flag."""
    metavar: str | None = None
    check: Callable[[str, Any], Any] | None = None
    """Given the name and a value other than None, returns the value to use or raises `InputError`."""
    study: Literal["axis", "size", "whole"] | None = None
    """In a study it may be a list of values, or a table by size, or it holds for the study as a whole."""
    section: str = "method"
    """Where `jaxqmc run --help` lists it. Those of the section "running" are also flags of `jaxqmc resume`."""

    def read(self, name: str, value: Any) -> Any:
        """The value to use. A number or a switch may come as text, and a whole number as 1e6."""
        if self.kind is bool and isinstance(value, str):
            value = {"true": True, "false": False}.get(word(value), value)
        if self.kind in (int, float):
            value = number(value)
        if self.kind is int and isinstance(value, float) and value.is_integer():
            value = int(value)
        return self.check(name, value) if self.check else value


def number(value: Any) -> Any:
    """The number that a text spells, or else the value as it is, for its check to refuse."""
    if isinstance(value, str):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(value.replace("\N{MINUS SIGN}", "-"))
    return value


def word(value: Any) -> Any:
    """A name without regard to its case and the spaces around it."""
    return value.strip().lower() if isinstance(value, str) else value
