"""The error for bad input, and the checks that every entry point shares."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real

DTYPES = ("float64", "float32")


class InputError(ValueError):
    """A request that cannot be run. The message names the cause."""


def finite(name: str, value: object) -> float:
    """Return `value` as a float, or refuse anything but a finite real number."""
    value = _unwrap(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite real number, not {value!r}")
    return float(value)


def positive(name: str, value: object) -> float:
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}")
    return number


def whole(name: str, value: object, minimum: int = 1) -> int:
    value = _unwrap(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is among `choices`; otherwise refuse it and suggest the nearest."""
    known = list(choices)
    if isinstance(value, str) and value in known:
        return value
    folded = {choice.lower(): choice for choice in known}
    near = difflib.get_close_matches(str(value).lower(), folded, n=1)
    hint = f"did you mean {folded[near[0]]!r}?" if near else f"choose from {', '.join(known)}"
    raise InputError(f"unknown {name} {value!r}: {hint}")


def _unwrap(value: object) -> object:
    """Turn a zero-dimensional NumPy or JAX array into a Python scalar."""
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        return value.item()
    return value
