"""Type aliases for arrays, the size of a batch, and the choice between NumPy and JAX for formulas that serve both."""

import importlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxqmc.support.tracing import is_traced

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Arrays = dict[str, NDArray[Any]]
Numbers = Any
"""A number or an array, which JAX may be tracing."""


def largest_divisor(count: int, most: int) -> int:
    """The size of the largest equal batches into which `count` things divide. It is at most `most`, but at least 1."""
    return max((size for size in range(1, min(count, most) + 1) if count % size == 0), default=1)


def namespace(*values: Any) -> Any:
    """`jax.numpy` if JAX is tracing any of the values, and otherwise NumPy."""
    return importlib.import_module("jax.numpy") if any(map(is_traced, values)) else np


def special_functions(*values: Any) -> Any:
    """`jax.scipy.special` if JAX is tracing any of the values, and otherwise `scipy.special`."""
    return importlib.import_module("scipy.special" if namespace(*values) is np else "jax.scipy.special")
