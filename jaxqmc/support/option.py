"""The declaration of an option. Its keyword in Python, its flag and its key in a study all follow from it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Option:
    """How one option is read, checked and shown in the help.

    Attributes:
        help: The text in `jaxqmc run --help`.
        kind: `int`, `float`, `str`, `bool` for a switch, or `dict` for a table of numbers. An option without a kind
            has no flag.
        metavar: What stands for the value in the help.
        check: A function of the option's name and of a value other than None. It returns the value to use, or
            raises `InputError`.
        study: What a study may give for it: "axis" allows a list of values to scan, "size" allows a table with a
            value for each lattice size, and "whole" is one value for the whole study. With None it is no key.
        section: The heading under which `jaxqmc run --help` lists it. The options under "running" are also flags
            of `jaxqmc resume`.
    """

    help: str
    kind: type | None = None
    metavar: str | None = None
    check: Callable[[str, Any], Any] | None = None
    study: Literal["axis", "size", "whole"] | None = None
    section: str = "method"

    def read(self, name: str, value: Any) -> Any:
        """Convert and check a value. A number or a switch may come as text, and a whole number as 1e6."""
        if self.kind is bool and isinstance(value, str):
            value = {"true": True, "false": False}.get(word(value), value)
        if self.kind in (int, float):
            value = number(value)
        if self.kind is int and isinstance(value, float) and value.is_integer():
            value = int(value)
        return self.check(name, value) if self.check else value


def number(value: Any) -> Any:
    """Return the number that a text spells. Any other value is returned as it is, and is checked later."""
    if isinstance(value, str):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(value.replace("\N{MINUS SIGN}", "-"))
    return value


def word(value: Any) -> Any:
    """Return a text in lower case and without surrounding spaces. Any other value is returned as it is."""
    return value.strip().lower() if isinstance(value, str) else value
