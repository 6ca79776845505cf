"""What the driver needs from a Monte Carlo method. The driver knows no algorithm."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from jax import Array

from jaxqmc.models.hubbard import Problem
from jaxqmc.support.errors import InputError

Settings = dict[str, Any]
"""A method's knobs as plain JSON values. Every method has "dtype": "float64" or "float32"."""

Functions = Mapping[str, Callable[..., Array]]
"""The user's own observables: functions of the Green's function, by name."""


def dtype_of(settings: Settings) -> np.dtype:
    """Refuse a precision that JAX would silently lower."""
    dtype = np.dtype(settings["dtype"])
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise InputError("float64 is switched off in JAX: work inside `with jax.enable_x64(True):`")
    return dtype


class Info(NamedTuple):
    """What one sweep of one chain measured, and whether it can be trusted."""

    samples: dict[str, Array]
    """Scalars and arrays whose means over sweeps give the observables. Their names and shapes depend on the
    problem alone, never on the settings. A scalar named "control_..." has an expectation of exactly zero;
    a short run uses only the first of these in alphabetical order."""
    order: Array
    """The expansion order after the sweep."""
    term_orders: Array
    """(m,) the power of U that each entry of `terms` carries."""
    terms: dict[str, Array]
    """(m,) each: the scalar observables resolved by order. With r = U'/U, O(U') is the mean of
    Σ terms[O] r^term_orders over that of Σ terms["weight"] r^term_orders."""
    drift: Array
    """The largest relative rounding error seen in the sweep; not finite if anything was not."""
    overflow: Array
    """Whether the capacity was too small. The sweep is then void, and must be repeated with a larger one."""


class Method(Hashable, Protocol):
    """A sampler as the driver sees it. `init` and `step` are pure JAX; the rest runs on the host."""

    def settings(self, problem: Problem, options: Settings) -> Settings:
        """Check the problem and the user's options, and choose the rest. Quick, and allocates nothing large."""

    def memory(self, problem: Problem, settings: Settings) -> int:
        """An upper estimate of the bytes that one chain needs."""

    def batch(self, problem: Problem) -> int:
        """How many chains to vmap on one CPU core; with 1 the driver calls `step` without vmap.

        More than 1 says that kernels are so small that their overhead dominates, so they are compiled quickly.
        """

    def tolerance(self, settings: Settings) -> float:
        """The drift above which a sweep is void."""

    def prepare(self, problem: Problem, settings: Settings, functions: Functions) -> Any:
        """The parameters as a pytree. Numbers are arrays, so that equal shapes share one compilation."""

    def init(self, params: Any) -> Any:
        """One chain's starting state: a NamedTuple of arrays."""

    def step(self, params: Any, key: Array, state: Any) -> tuple[Any, Info]:
        """One sweep of one chain."""

    def tune(self, problem: Problem, settings: Settings, options: Settings, history: Info) -> Settings:
        """Better settings from a stretch of warm-up, or the same if they will do. Leaves `options` alone.

        `history` holds NumPy arrays with leading axes (sweeps, chains); of the samples, the scalars only.
        """

    def repair(self, problem: Problem, settings: Settings, overflow: bool) -> Settings:
        """Settings with which to repeat a void sweep: more capacity, or else less drift.

        Raises `InputError` if nothing more can be done.
        """

    def adapt(self, state: Any, old: Any, new: Any) -> Any:
        """Carry one chain's configuration from the parameters `old` to `new`."""


@runtime_checkable
class Staged(Method, Protocol):
    """A method whose state caches what follows from its configuration, and whose sweeps may be of several kinds.

    `init` and `adapt` leave the cache unfilled, and a checkpoint leaves it out.
    """

    cached: tuple[str, ...]
    """The fields of the state that follow from the others."""

    def rebuilding(self, params: Any) -> Any:
        """Parameters of the same shapes, under which a step only fills the cache, exactly as sweeps would have."""

    def warming(self, params: Any) -> Any:
        """Parameters of the same shapes, with the kinds of sweep that reach equilibrium soonest."""

    def at_sweep(self, params: Any, number: Array) -> Any:
        """The parameters for the sweep with this number. Pure JAX."""

    def upgrade(self, problem: Problem, settings: Settings) -> Settings:
        """The settings with which to continue those of a file, which may be an earlier version's."""
