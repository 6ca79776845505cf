"""What the driver needs from a Monte Carlo sampler. The driver itself knows no algorithm."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax import Array

from jaxqmc.models.problem import Problem
from jaxqmc.sampling.samples import Info
from jaxqmc.sampling.settings import Fixed, Settings
from jaxqmc.support.arrays import Arrays
from jaxqmc.support.errors import InputError
from jaxqmc.support.tracing import ROUTES, without_derivative

Functions = Mapping[str, Callable[..., Array]]
"""The user's own observables: functions of the Green's function, by name."""

_Settings = TypeVar("_Settings", bound=Settings)


def not_differentiated(params: Any, state: Any) -> tuple[Any, Any]:
    """Return the inputs of a user's own sweep unchanged, but refuse it if JAX differentiates through them."""
    cause = "a sweep cannot be differentiated, since that would miss the change in which configurations are drawn"
    return without_derivative((params, state), InputError(f"{cause}. {ROUTES}"))


def dtype_of(settings: Settings) -> np.dtype:
    """The precision of the settings. One that JAX would silently lower is refused."""
    dtype = np.dtype(settings.dtype)
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise InputError(
            'float64 is switched off in JAX: call jax.config.update("jax_enable_x64", True) first, '
            "or work inside `with jax.enable_x64(True):`"
        )
    return dtype


class Method(ABC, Generic[_Settings]):
    """A sampler as the driver sees it. `init`, `step` and `at_sweep` are pure JAX, and the rest runs on the host.

    The *state* of a chain is a NamedTuple of arrays. Its *configuration* is the state without the `cached` fields,
    and is all that a checkpoint holds.
    """

    cached: tuple[str, ...] = ()
    """The fields of the state that follow from the others. `init` need not fill them: see `rebuilding`."""
    shared: tuple[str, ...] = ()
    """The options that `together` makes equal, and that tuning would set apart again if it were free to."""

    @abstractmethod
    def settings(self, problem: Problem, fixed: Fixed) -> _Settings:
        """Check the problem and the user's options, and choose the rest. This is quick and allocates nothing large."""

    @abstractmethod
    def memory(self, problem: Problem, settings: _Settings) -> int:
        """An upper estimate of the bytes that one chain needs."""

    @abstractmethod
    def batch(self, problem: Problem) -> int:
        """How many chains to vmap on one CPU core. With 1, the driver calls `step` without vmap.

        More than 1 means that the kernels are so small that their overhead dominates, so they are compiled quickly.
        """

    @abstractmethod
    def tolerance(self, settings: _Settings) -> float:
        """The rounding drift above which a sweep is invalid."""

    @abstractmethod
    def prepare(self, problem: Problem, settings: _Settings, functions: Functions) -> Any:
        """The parameters as a pytree. Numbers are arrays, so that equal shapes share one compilation."""

    @abstractmethod
    def init(self, params: Any) -> Any:
        """The state in which one chain starts."""

    @abstractmethod
    def step(self, params: Any, key: Array, state: Any) -> tuple[Any, Info]:
        """Make one sweep of one chain, and return the new state and the measurements."""

    @abstractmethod
    def tune(self, problem: Problem, settings: _Settings, fixed: Fixed, history: Info) -> _Settings:
        """Better settings after a stretch of warm-up, or the same ones if they will do.

        `history` holds NumPy arrays with the leading axes (sweeps, chains). Of the samples it has the scalars only.
        """

    @abstractmethod
    def repair(self, problem: Problem, settings: _Settings, overflow: bool) -> _Settings:
        """Settings with which to repeat an invalid sweep: more capacity after an `overflow`, or else less drift.

        Raises `InputError` if nothing more can be done.
        """

    @abstractmethod
    def adapt(self, problem: Problem, configuration: Arrays, old: _Settings, new: _Settings) -> Arrays:
        """Carry one chain's configuration over from the settings `old` to `new`."""

    def together(self, each: Sequence[_Settings]) -> list[_Settings]:
        """The settings of several problems on one lattice, widened so that as many as possible have equal shapes."""
        return list(each)

    def sharing_code(self, each: Sequence[_Settings]) -> list[_Settings]:
        """Like `together`, for runs that follow each other. Settings are widened only if that costs little time."""
        return list(each)

    def rebuilding(self, params: Any) -> Any:
        """Parameters of the same shapes, under which a step only fills the `cached` fields, as sweeps would have."""
        return params

    def warming(self, params: Any) -> Any:
        """Parameters of the same shapes, with the kinds of sweep that reach equilibrium soonest."""
        return params

    def has_head_start(self, problem: Problem) -> bool:
        """Whether the first sweep of warm-up takes the parameters of `head_start`. The first stretch is then short."""
        return False

    def head_start(self, params: Any) -> Any:
        """Parameters of the same shapes, under which one sweep brings a new chain near to equilibrium.

        That sweep need not keep the distribution, since it is never measured.
        """
        return params

    def at_sweep(self, params: Any, number: Array) -> Any:
        """The parameters for the sweep with this number, if sweeps of several kinds take turns."""
        return params
