"""`expectation`: a whole simulation as one pure JAX function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqmc import methods
from jaxqmc.derivatives.labels import by_parameter, label
from jaxqmc.functional import gradients, staging
from jaxqmc.functional.chains import Plan
from jaxqmc.functional.exact import Diagonalisation
from jaxqmc.functional.outcome import FAILURES, Expectation, Outcome, Solver
from jaxqmc.functional.sampled import Simulation
from jaxqmc.models import degeneracy
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.record import AUTO
from jaxqmc.runs.driver import LOG
from jaxqmc.runs.options import Options
from jaxqmc.runs.own_observables import with_operators
from jaxqmc.runs.projection import first_guess
from jaxqmc.sampling.contract import Functions, dtype_of
from jaxqmc.sampling.family import formulas
from jaxqmc.sampling.points import Point
from jaxqmc.sampling.ranges import Ranges, Vary, as_real
from jaxqmc.support.errors import InputError, one_of, whole

_LEAST_WARMUP = 64
"""The default warm-up has so many sweeps, or a fifth of the measured ones if that is more."""
_FEWEST_SWEEPS = 32
"""Fewer sweeps than this, over all chains, cannot give an error bar."""


def expectation(
    model: Hubbard,
    *,
    beta: float | None = None,
    temperature: float | None = None,
    projection: float | None = None,
    vary: Vary | None = None,
    method: str | None = None,
    sweeps: int = 200,
    chains: int = 8,
    warmup: int | None = None,
    derivatives: bool = False,
    functions: Functions | None = None,
    operators: Mapping[str, Any] | None = None,
    dtype: str = "float64",
    **options: Any,
) -> Callable[..., Expectation]:
    """Make a whole simulation into a pure function of a random key and of the model's parameters.

    The function warms up, samples, and forms means and error bars, all on the device. It works under `jit`, `vmap`,
    `scan` and `shard_map`, and `jax.grad` gives the derivative of the expectation value. docs/reference/jax.md
    describes it.

    Args:
        model: The model. A parameter that a call leaves out keeps its value here.
        beta: The inverse temperature. It may be left out if it varies.
        temperature: The temperature, in place of `beta`.
        projection: The whole projection time of a ground state, in place of `beta`. Its bias is not estimated.
        vary: The lowest and the highest value of each parameter that a call may give, by its name: `U`, `t_up`,
            `t_down`, `mu`, `field`, and `beta` or `temperature`. One compilation serves all values in these ranges.
        method: "lctaux", "ctint" or "exact". The default is "lctaux" if all the ranges are at half filling, and
            otherwise "ctint". Away from half filling only "exact" has gradients.
        sweeps: The number of sweeps that each chain measures.
        chains: The number of Markov chains.
        warmup: The number of sweeps before those. The default is 64, or a fifth of `sweeps` if that is more.
        derivatives: Whether to add the scalars' derivatives with their error bars, under names such as "dbinder/dU".
            `jax.grad` does not need this.
        functions: Your own observables by name, as JAX functions of the Green's function.
        operators: Hermitian one-body operators by name, as in `simulate`. They stay the same where the model varies.
        dtype: The precision, "float64" or "float32". Gradients need float64.
        **options: The method's own settings, such as `windows` or `capacity`. Those left out are guessed.

    Returns:
        A function `f(key, **parameters)`. Its result has the dictionaries `mean` and `error`, by observable, and the
        flag `valid`. If that is false, all values are NaN, and the dictionary `failures` says why.

    Raises:
        InputError: If an argument is invalid, or if float64 is wanted while JAX has it switched off.

    Example:
        >>> import jax, jaxqmc
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
        >>> f = jaxqmc.expectation(model, beta=2.0, vary={"U": (1, 6)}, method="exact")  # Or a sampler.
        >>> slope = jax.grad(lambda U: f(jax.random.key(0), U=U).mean["double_occupancy"])(2.0)
        >>> print(f"{slope:.3f}")
        -0.050
    """
    chosen = Options.checked({"method": method, "beta": beta, "temperature": temperature, "projection": projection})
    if isinstance(chosen.projection, str):
        raise InputError(f"a JAX function cannot search for its projection: take it from simulate(projection={AUTO!r})")
    ranges = Ranges.checked(model, chosen.beta, chosen.temperature, chosen.projection, vary)
    name = methods.choose(chosen.method, ranges.grid())
    if options.get("dynamics") or options.get("currents"):
        raise InputError("expectation has no dynamics: use simulate, or lctaux.prepare with your own loop and analyse")
    if name == methods.EXACT and (unused := [*options, *["functions"] * bool(functions)]):
        raise InputError(f"the exact method takes no {', '.join(unused)}")
    for option in options:
        one_of(f"option of expectation with the method {methods.in_words(name)}", option, methods.options_of(name))
    sampling = {"chains": chains, "warmup": warmup, "derivatives": derivatives, "functions": functions, "dtype": dtype}
    chosen = Options.checked(sampling | options | {"operators": operators})
    ranges = replace(ranges, problem=with_operators(ranges.problem, chosen.operators or {}, chosen.functions or {}))
    methods.check_operators(name, ranges.grid()[0])
    if name == methods.EXACT:
        return _function(ranges, Diagonalisation(ranges, chosen.derivatives), True, lambda: None)
    plan = _plan(whole("sweeps", sweeps), whole("chains", chains), chosen.warmup)
    fixed, withheld = chosen.own | {"dtype": chosen.dtype}, _withheld(name, ranges)
    parts = [
        Simulation(name, x, fixed, chosen.functions or {}, plan, withheld, chosen.derivatives) for x in ranges.by_sign()
    ]
    # Preparing now refuses bad options here, and not in the first call.
    family, _ = [part.with_slopes if chosen.derivatives else part.plain for part in parts][0]
    _check_projection(ranges)
    solver = parts[0] if len(parts) == 1 else partial(_by_sign, parts)
    return _function(ranges, solver, family.method.batch(family.reference) > 1, partial(dtype_of, family.settings))


def _plan(sweeps: int, chains: int, warmup: int | None) -> Plan:
    if sweeps * chains < _FEWEST_SWEEPS or sweeps < 4:
        raise InputError(
            f"an error bar needs at least {_FEWEST_SWEEPS} sweeps in all and 4 in each chain, not {chains} × {sweeps}"
        )
    return Plan(sweeps, chains, max(_LEAST_WARMUP, sweeps // 5) if warmup is None else warmup)


def _withheld(method: str, ranges: Ranges) -> frozenset[str]:
    """The observables that the method cannot give somewhere in the ranges. Those it could give elsewhere are logged."""
    each = [methods.readout(method).withheld(x) for part in ranges.by_sign() for x in part.grid()]
    partly = {name: reason for x in each for name, reason in x.items() if not all(name in other for other in each)}
    for reason in set(partly.values()):
        names = ", ".join(name for name in partly if partly[name] == reason)
        LOG.warning("Some observables are left out: %s. In a part of the ranges, %s.", names, reason)
    return frozenset().union(*each)


def _check_projection(ranges: Ranges) -> None:
    """Warn of a projection that may not reach the ground state. The function itself cannot tell."""
    if not ranges.problem.ground_state:
        return
    interacting = [x for x in ranges.grid() if x.model.site_interactions().any()]
    if (wanted := max((first_guess(x).time for x in interacting), default=0)) > ranges.problem.time:
        LOG.warning(
            "A projection of %g may be too short for the ground state, and expectation does not estimate its bias. "
            "Use %g or more, or check it with simulate at the ends of the ranges.",
            ranges.problem.time,
            wanted,
        )
    for cause in {degeneracy.cause(x.model) for x in interacting} - {None}:
        LOG.warning("The ground state is degenerate, since %s. Its correlations may depend on the trial state.", cause)


def _by_sign(parts: Sequence[Simulation], key: Array, point: Point, wanted: tuple[str, ...]) -> Outcome:
    """The outcome of the repulsive or of the attractive simulation, with the observables that both have."""
    repulsive, attractive = (
        jax.jit(lambda key, x, part=part: part(key, part.ranges.nearest(x), wanted)) for part in parts
    )
    like = [jax.eval_shape(solver, key, point) for solver in (repulsive, attractive)]

    def shared(solver: Any) -> Outcome:
        found, names = solver(key, point), like[0].mean.keys() & like[1].mean.keys()
        mean, error, *slopes = (
            {x: part[x] for x in names & part.keys()} for part in (*found[:2], *found.slopes.values())
        )
        return Outcome(mean, error, found.failures, dict(zip(found.slopes, slopes, strict=True)))

    return lax.cond(point["U"] < 0, partial(shared, attractive), partial(shared, repulsive))


def _function(ranges: Ranges, solver: Solver, quick: bool, check: Callable[[], Any]) -> Callable[..., Expectation]:
    """The function that the user calls. `check` refuses a call in the wrong precision."""
    start = ranges.start()

    def guarded(key: Array, varied: Point, wanted: tuple[str, ...]) -> Outcome:
        point = {name: as_real(x) for name, x in start.items()} | varied
        with formulas():
            found = solver(key, ranges.nearest(point), wanted)
        failures = dict.fromkeys(FAILURES, jnp.bool_(False)) | found.failures | {"range": ~ranges.inside(point)}
        invalid = reduce(jnp.logical_or, failures.values())
        mean, error, slopes = jax.tree.map(lambda x: jnp.where(invalid, jnp.nan, x), (*found[:2], found.slopes))
        return Outcome(mean, error, {name: x.astype(float) for name, x in failures.items()}, slopes)

    values = gradients.differentiable(staging.compiled(guarded, quick))

    def function(key: Array, **parameters: Any) -> Expectation:
        """Simulate with a JAX random key, at the given values of the parameters that vary. See `jaxqmc.expectation`."""
        check()
        point = ranges.moved(start, parameters)
        found = values(_typed(key), {name: point[name] for name in ranges.bounds})
        failures = {name: x > 0 for name, x in found.failures.items()}
        mean, error = _in_temperature(found.mean, point, -1), _in_temperature(found.error, point, 1)
        return Expectation(mean, error, ~reduce(jnp.logical_or, failures.values()), failures)

    return function


def _in_temperature(values: dict[str, Array], point: Point, sign: int) -> dict[str, Array]:
    """Add the derivatives in the temperature, which are `sign` times β² times those in β."""
    in_beta = by_parameter(values).get("beta", {})
    return values | {
        label(name, "temperature"): (sign * point["beta"] ** 2 * x).astype(x.dtype) for name, x in in_beta.items()
    }


def _typed(key: Any) -> Array:
    """One key of the kind that `jax.random.key` makes, which may be given as `jax.random.PRNGKey` makes it."""
    if getattr(key, "dtype", None) == jnp.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key)
    if not (isinstance(key, Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.ndim):
        raise InputError(
            f"the first argument must be one key, as from jax.random.key(0), not {key!r}. For several, use jax.vmap"
        )
    return key
