"""The declaration of an option, from which its keyword, its flag and its key in a study follow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Option:
    help: str
    kind: Callable[[str], Any] | None = None
    """Reads its value from text. `bool` makes a switch, and without a kind there is no flag."""
    metavar: str | None = None
    check: Callable[[str, Any], Any] | None = None
    """Given the name and a value other than None, returns the value to use or raises `InputError`."""
    study: Literal["axis", "size", "whole"] | None = None
    """In a study it may be a list of values, or a table by size, or it holds for the study as a whole."""
    section: str = "method"
    """Where `jaxqmc run --help` lists it. Those of the section "running" are also flags of `jaxqmc resume`."""
