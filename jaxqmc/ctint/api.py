"""The public functions of `jaxqmc.ctint`."""

from collections.abc import Mapping
from typing import Any, cast

from jax import Array

from jaxqmc import methods, own_loop
from jaxqmc.ctint.method import METHOD
from jaxqmc.ctint.signed import method as signed
from jaxqmc.ctint.signed.types import Params as SignedParams
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.own_loop import Params, State
from jaxqmc.sampling.family import Traceable
from jaxqmc.sampling.ranges import Ranges, Vary
from jaxqmc.sampling.samples import Info
from jaxqmc.support.errors import InputError


def prepare(
    model: Hubbard,
    *,
    beta: float | None = None,
    temperature: float | None = None,
    vary: Vary | None = None,
    **options: Any,
) -> Params:
    """Compute the parameters that `init` and `step` take. This runs on the host, outside of `jit`.

    Args:
        model: The model to simulate.
        beta: The inverse temperature.
        temperature: The temperature, in place of `beta`.
        vary: The lowest and the highest value of each parameter that `with_parameters` may change, by its name.
        **options: `capacity`, `delta_r`, `delta_tau`, `moves`, `regulator` and `dtype`, as in `jaxqmc.simulate`. Those
            left out are guessed from the model, and are not tuned. Away from half filling there are only `capacity`,
            `moves` and `dtype`.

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
    if options.get("dynamics"):
        raise InputError("CT-INT measures no correlations in imaginary time: for dynamics use lctaux")
    ranges = Ranges.checked(model, beta, temperature, options.pop("projection", None), vary)
    return own_loop.prepare(
        cast(Traceable[Any], methods.named(methods.choose("ctint", ranges.grid()))), ranges, options, {}
    )


def with_parameters(params: Params, **values: Any) -> Params:
    """Move the parameters to another point of their ranges. This is a pure JAX function, which keeps all shapes.

    Args:
        params: The parameters from `prepare`, which must have been given `vary`.
        **values: One number each for any of `U`, `t_up`, `t_down`, `mu`, `field`, and `beta` or `temperature`, if it
            has a range.

    Returns:
        The new parameters. Start their chains from `init`, since a state belongs to the point at which it was made.

    Raises:
        InputError: If a parameter has no range or lies outside it, or if JAX differentiates it. Under `jit` and `vmap`
            a value outside its range cannot be refused, and makes the samples and the drift NaN.

    Example:
        >>> import jax, jaxqmc
        >>> from jaxqmc import ctint
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0)
        >>> params = ctint.prepare(model, beta=2.0, vary={"U": (2, 6)}, dtype="float32")
        >>> def sweep(U):
        ...     moved = ctint.with_parameters(params, U=U)
        ...     return ctint.step(moved, jax.random.key(0), ctint.init(moved))[1]
        >>> jax.eval_shape(jax.vmap(sweep), jax.numpy.linspace(2, 6, 5)).order.shape
        (5,)
    """
    return own_loop.with_parameters(params, values)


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
    return own_loop.init(_method(params).init, params)


def step(params: Params, key: Array, state: State) -> tuple[State, Info]:
    """Make one sweep of one chain. This is a pure JAX function, for use under `jit`, `scan` and `vmap`.

    Nothing is tuned or repaired: discard the first sweeps, and check `info.overflow` and `info.drift`.

    Args:
        params: The parameters from `prepare`.
        key: A JAX random key. Give each sweep of each chain its own.
        state: The state from `init`, or from the previous sweep.

    Returns:
        The new state, and an `info`, from which `jaxqmc.analyse` makes a result. Its `samples` are a dictionary of
        arrays, whose means over sweeps `observables` takes, and its `order` is the expansion order. The sweep is
        invalid if `info.overflow` is set, which calls for a larger `capacity`, or if the rounding error `info.drift`
        is not small, which calls for fewer `moves`.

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
    return own_loop.step(_method(params), params, key, state)


def observables(
    model: Hubbard, means: Mapping[str, Any], *, beta: float | None = None, temperature: float | None = None
) -> dict[str, Any]:
    """Compute the observables from the means of the samples. JAX may trace the means. There are no error bars.

    Args:
        model: The model that was given to `prepare`.
        means: The mean of each of `info.samples` over sweeps. Leading axes, such as those of a jackknife, are kept.
        beta: The inverse temperature that was given to `prepare`. It is not needed if it varies.
        temperature: The temperature, in place of `beta`.

    Returns:
        The value of each observable, by name. If the sweeps were made `with_parameters`, it is that at their point.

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
    name = methods.SIGNED if "sign" in means else "ctint"
    return own_loop.observables(
        methods.readout(name), model, means, (beta, temperature, None), withholding=name == methods.SIGNED
    )


def _method(params: Params) -> Traceable[Any]:
    """The variant of CT-INT for which `prepare` has made the parameters."""
    return signed.METHOD if isinstance(params.sampler, SignedParams) else METHOD
