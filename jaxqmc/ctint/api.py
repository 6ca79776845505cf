"""The public functions of `jaxqmc.ctint`."""

from collections.abc import Mapping
from typing import Any, cast

from jax import Array

from jaxqmc import stored_names
from jaxqmc.ctint import readout, sweep
from jaxqmc.ctint.method import METHOD
from jaxqmc.ctint.types import Params, State
from jaxqmc.models.hubbard import Hubbard, Problem
from jaxqmc.sampling.contract import not_differentiated
from jaxqmc.sampling.samples import Info


def prepare(model: Hubbard, *, beta: float | None = None, **options: Any) -> Params:
    """Compute the parameters that `init` and `step` take. This runs on the host, outside of `jit`.

    Args:
        model: The model to simulate.
        beta: The inverse temperature.
        **options: `capacity`, `delta_r`, `delta_tau`, `moves`, `regulator` and `dtype`, as in `jaxqmc.simulate`. Those
            left out are guessed from the model, and are not tuned.

    Returns:
        The parameters, as a pytree. Its fields are internal.

    Raises:
        InputError: If an argument is invalid, or if float64 is wanted while JAX has it switched off.

    Example:
        >>> import jax, jaxqmc
        >>> from jaxqmc import ctint
        >>> with jax.enable_x64(True):
        ...     params = ctint.prepare(jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0), beta=2.0, capacity=64)
        >>> all(isinstance(x, jax.Array) for x in jax.tree.leaves(params))
        True
    """
    problem = Problem(model, beta, options.pop("projection", None))
    return METHOD.prepare(problem, METHOD.settings(problem, options), {})


def init(params: Params) -> State:
    """Make the state in which a chain starts, which has no vertices. This is a pure JAX function.

    Args:
        params: The parameters from `prepare`.

    Returns:
        The state of one chain, as a pytree. Its fields are internal.

    Example:
        >>> import jax, jaxqmc
        >>> from jaxqmc import ctint
        >>> params = ctint.prepare(jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0), beta=2.0, dtype="float32")
        >>> states = jax.eval_shape(jax.vmap(lambda _: ctint.init(params)), jax.numpy.arange(8))
        >>> {len(x) for x in jax.tree.leaves(states)}
        {8}
    """
    return sweep.init(params)


def step(params: Params, key: Array, state: State) -> tuple[State, Info]:
    """Make one sweep of one chain. This is a pure JAX function, for use under `jit`, `scan` and `vmap`.

    Nothing is tuned or repaired: discard the first sweeps, and check `info.overflow` and `info.drift`.

    Args:
        params: The parameters from `prepare`.
        key: A JAX random key. Give each sweep of each chain its own.
        state: The state from `init`, or from the previous sweep.

    Returns:
        The new state, and an `info`. Its `samples` are a dictionary of arrays, whose means over sweeps `observables`
        takes, and its `order` is the expansion order. The sweep is invalid if `info.overflow` is set, which calls for a
        larger `capacity`, or if the rounding error `info.drift` is not small, which calls for fewer `moves`.

    Raises:
        InputError: If JAX differentiates through `params` or `state`, which would miss the change of the weights.

    Example:
        >>> import jax, jaxqmc
        >>> from jaxqmc import ctint
        >>> params = ctint.prepare(jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0), beta=2.0, dtype="float32")
        >>> def chain(keys):
        ...     return jax.lax.scan(lambda state, key: ctint.step(params, key, state), ctint.init(params), keys)
        >>> state, info = jax.eval_shape(chain, jax.random.split(jax.random.key(0), 500))  # Or jax.jit(chain)(...).
        >>> info.order.shape
        (500,)
    """
    params, state = not_differentiated(params, state)
    state, info = sweep.step(params, key, state)
    return state, info._replace(samples=cast(Any, stored_names.spelt(info.samples)))


def observables(model: Hubbard, means: Mapping[str, Any], *, beta: float) -> dict[str, Any]:
    """Compute the observables from the means of the samples. This runs on the host, and gives no error bars.

    Args:
        model: The model that was given to `prepare`.
        means: The mean of each of `info.samples` over sweeps. Leading axes, such as those of a jackknife, are kept.
        beta: The inverse temperature that was given to `prepare`.

    Returns:
        The value of each observable, by name.

    Raises:
        InputError: If `beta` is not a positive number.

    Example:
        >>> import jax, jaxqmc
        >>> from jaxqmc import ctint
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.15)
        >>> with jax.enable_x64(True):
        ...     params, keys = ctint.prepare(model, beta=2.0), jax.random.split(jax.random.key(0), 500)
        ...     _, info = jax.lax.scan(lambda state, key: ctint.step(params, key, state), ctint.init(params), keys)
        ...     means = {name: values[50:].mean(axis=0) for name, values in info.samples.items()}
        >>> sampled = ctint.observables(model, means, beta=2.0)["double_occupancy"]
        >>> exact = jaxqmc.simulate(model, beta=2.0, method="exact")["double_occupancy"].mean
        >>> bool(abs(sampled - exact) < 0.02)
        True
    """
    return readout.observables(Problem(model, beta), stored_names.parsed(means))
