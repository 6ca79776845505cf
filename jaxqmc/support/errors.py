"""The error for bad input, and the checks that every entry point shares."""

import re
import sys
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import TypeVar, cast

from jaxqmc.support import tracing

_Value = TypeVar("_Value")
DTYPES = ("float64", "float32")


class InputError(ValueError):
    """The error for a request that cannot be carried out as it was given. Its message names the cause.

    The cause may be an invalid argument, a malformed or unreadable file, or a model that the chosen method cannot
    treat. It is a subclass of `ValueError`. The `jaxqmc` command prints the message and exits with the status 2.

    Example:
        >>> import jaxqmc
        >>> try:
        ...     jaxqmc.chain(4, "opne")
        ... except jaxqmc.InputError as error:
        ...     print(error)
        unknown boundary 'opne': did you mean 'open'?
    """


def finite(name: str, value: object) -> float:
    """Return `value` as a float, or refuse anything but a finite real number."""
    value = _unwrap(name, value)
    if isinstance(value, bool) or not isinstance(value, Real) or not abs(cast(float, value)) <= sys.float_info.max:
        raise InputError(f"{name} must be a finite real number, not {value!r}")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return `value` as a float, or refuse anything but a finite number above zero."""
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}")
    return number


def whole(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as an int, or refuse anything but a whole number of at least `minimum`."""
    value = _unwrap(name, value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is among `choices`. Otherwise refuse it, and suggest the choice that it misspells."""
    known = choices if isinstance(choices, Collection) else list(choices)
    if isinstance(value, str) and value in known:
        return value
    raise InputError(unknown(name, value, known))


def unknown(name: str, value: object, known: Collection[str]) -> str:
    """The message for a `value` that is not among those `known`."""
    typed = _words(str(value))
    near = [choice for choice in known if "".join(_words(choice)) == "".join(typed)]
    near = near or [choice for choice in known if _misspells(typed, _words(choice))]
    hint = f"did you mean {near[0]!r}?" if len(near) == 1 else f"choose from {', '.join(known)}"
    return f"unknown {name} {value!r}: {hint}"


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())


def _misspells(typed: list[str], meant: list[str]) -> bool:
    """Whether the words `typed` differ from those `meant` by one typing error, or by one word that stops short.

    Another first letter, another digit or another short label, such as x for z, usually means a different physical
    quantity. It does not count as a typing error, so that the wrong quantity is never suggested.
    """
    differing = [pair for pair in zip(typed, meant, strict=False) if pair[0] != pair[1]]
    if len(typed) != len(meant) or len(differing) != 1:
        return False
    wrong, right = differing[0]
    if wrong[0] != right[0] or re.sub(r"\D", "", wrong) != re.sub(r"\D", "", right):
        return False

    def shortened(word: str) -> list[str]:
        return [word[:i] + word[i + 1 :] for i in range(len(word))]

    if right.startswith(wrong):
        return True
    if len(right) < 4:
        return any(wrong == right[: i + 1] + right[i:] for i in range(len(right))) and len(set(right)) > 1
    swapped = [right[:i] + right[i + 1] + right[i] + right[i + 2 :] for i in range(len(right) - 1)]
    replaced = len(right) > 5 and any(a == b for a, b in zip(shortened(wrong), shortened(right), strict=False))
    return replaced or wrong in swapped or wrong in shortened(right) or right in shortened(wrong)


def concrete(name: str, value: _Value, advice: str = tracing.ROUTES) -> _Value:
    """Return `value`, or refuse it if JAX is tracing it. Taking its number would set its derivative to zero."""
    if tracing.is_traced(value):
        raise InputError(f"{name} is used outside JAX, so it cannot be traced or differentiated. {advice}")
    return value


def _unwrap(name: str, value: object) -> object:
    """Turn a zero-dimensional NumPy or JAX array into a Python scalar."""
    concrete(name, value)
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        return value.item()
    return value
