"""What the public functions of the two samplers share, for users who write their own loop over sweeps.

Besides its measurements, each sweep reports the parameters with which it was made, among its samples. So what reads
the samples later cannot be misled about them.
"""

import itertools
import zlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc import stored_names
from jaxqmc.derivatives import slopes
from jaxqmc.derivatives.labels import observable_of
from jaxqmc.models.ensemble import problem_of, with_times
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.models.problem import Problem
from jaxqmc.sampling.contract import Functions, not_differentiated
from jaxqmc.sampling.family import Family, Traceable, formulas
from jaxqmc.sampling.points import Point, checked_at, point_of, traced_at, unit_model
from jaxqmc.sampling.ranges import Ranges, as_real
from jaxqmc.sampling.readout import Readout
from jaxqmc.sampling.samples import Info, Sample
from jaxqmc.sampling.settings import Fixed
from jaxqmc.support.arrays import namespace
from jaxqmc.support.errors import InputError
from jaxqmc.support.tracing import is_traced

_REPORTS = ("given", "varied", "option", "chain")
"""The prefixes of the reported values, in the order of `Reported`."""


class Params(NamedTuple):
    """What the public `prepare` returns."""

    sampler: Any
    """The parameters of the sampler at `point`."""
    point: Point
    tau: Array
    model: Array
    """The `fingerprint` of the model."""
    family: Family | None = None
    reference: Any = None
    """The parameters of the sampler for the family's reference problem."""


class State(NamedTuple):
    """What the public `init` returns."""

    sampler: Any
    sweeps: Array


class Reported(NamedTuple):
    """The samples of the public `step`, sorted by what they are."""

    samples: dict[Sample, Any]
    given: Point
    """The parameters that were given to `prepare`."""
    varied: Point
    """Those that `with_parameters` may have changed."""
    options: dict[str, Any]
    chain: dict[str, Any]
    """The number of `sweeps` that the chain had made, the fingerprint of its `model`, and any displaced times `tau`."""

    @classmethod
    def of(cls, samples: Mapping[str, Any]) -> "Reported":
        parts = [{x.removeprefix(f"{p}:"): samples[x] for x in samples if x.startswith(f"{p}:")} for p in _REPORTS]
        measured = {name: x for name, x in samples.items() if name.partition(":")[0] not in _REPORTS}
        return cls(stored_names.parsed(measured), *parts)


def prepare(method: Traceable[Any], ranges: Ranges, options: Fixed, functions: Functions) -> Params:
    fixed = {name: x for name, x in options.items() if x is not None}
    if any(fixed.pop(name, None) for name in ("operators", "currents")):
        raise InputError("your own loop has no operators or currents: use jaxqmc.simulate or jaxqmc.expectation")
    problem = with_times(ranges.problem, *(fixed.pop(name, None) for name in ("dynamics", "tau_points", "tau_max")))
    point, tau = {name: as_real(x) for name, x in ranges.start().items()}, jnp.asarray(problem.tau)
    known = point, tau, as_real(fingerprint(problem.model))
    if not ranges.bounds:
        return Params(method.for_own_loop(problem, method.settings(problem, fixed), functions), *known)
    if problem.dynamics:
        raise InputError("dynamics cannot be combined with vary: prepare each point by itself")
    family = Family.of(method, ranges, fixed)
    reference = method.for_own_loop(family.reference, family.settings, functions)
    return Params(_moved(family, reference, point), *known, family, reference)


def fingerprint(model: Hubbard) -> int:
    """A number for all of a model that is not in its `Point`. Single precision holds it exactly."""
    arrays: tuple[Any, ...] = model.lattice.bonds, unit_model(model).bond_hoppings(), model.lattice.interaction
    energies = model.site_energies()
    arrays = (*arrays, energies) if energies.any() else arrays
    return zlib.crc32(b"".join((np.round(x, 10) + 0.0).tobytes() for x in arrays)) >> 8


def with_parameters(params: Params, values: Mapping[str, Any]) -> Params:
    if params.family is None:
        raise InputError("these parameters were prepared for one point: give prepare the ranges, as vary={'U': (2, 6)}")
    point = params.family.ranges.moved(params.point, values)
    params.family.ranges.refuse_outside(point)
    point, _ = not_differentiated(point, None)
    return params._replace(sampler=_moved(params.family, params.reference, point), point=point)


@jax.jit
def _moved(family: Family, reference: Any, point: Point) -> Any:
    return family.at(reference, point)


def init(start: Callable[[Any], Any], params: Params) -> State:
    return State(start(params.sampler), jnp.int32(0))


def step(method: Traceable[Any], params: Params, key: Array, state: State) -> tuple[State, Info]:
    params, state = not_differentiated(params, state)
    new, info = method.step(params.sampler, key, state.sampler)
    varied = params.family.ranges.bounds if params.family else {}
    if params.family:
        # Outside the ranges the sweep was made at the nearest point inside, and nothing may be concluded from it.
        one = jnp.where(params.family.ranges.inside(params.point), 1, jnp.nan).astype(info.drift.dtype)
        info = info._replace(**jax.tree.map(lambda x: one * x, {"samples": info.samples, "drift": info.drift}))
    parts = (
        {name: x for name, x in params.point.items() if name not in varied},
        {name: x for name, x in params.point.items() if name in varied},
        method.options(params.sampler),
        {"sweeps": state.sweeps, "model": params.model} | ({"tau": params.tau} if params.tau.size else {}),
    )
    reports = {f"{p}:{name}": as_real(x) for p, part in zip(_REPORTS, parts, strict=True) for name, x in part.items()}
    return State(new, state.sweeps + 1), info._replace(samples=cast(Any, stored_names.spelt(info.samples) | reports))


def observables(
    readout: Readout, model: Hubbard, means: Mapping[str, Any], ensemble: tuple[Any, Any, Any], withholding: bool
) -> dict[str, Any]:
    """The observables, given the user's `beta`, `temperature` and `projection` as the `ensemble`."""
    reported = Reported.of(means)
    problem = problem_of(model, *((1.0, None, None) if "beta" in reported.varied else ensemble))
    # The values of the parameters that vary may be traced. So what exists is decided where none of them is zero.
    problem = checked_at(problem, point_of(problem) | dict.fromkeys(reported.varied, 1.0))
    if "tau" in reported.chain:
        # The readout needs only the number of times.
        problem = with_times(problem, True, np.shape(reported.chain["tau"])[-1], None)
    withheld = _withheld(readout, problem, reported.varied.keys() - {"beta"}) if withholding else {(): {}}

    def read(varied: Point, samples: dict[Sample, Any]) -> dict[str, Any]:
        at = traced_at(problem, point_of(problem) | varied) if varied else problem
        values = slopes.observables(problem, samples, at) | readout.observables(at, samples)
        for zeros in filter(None, withheld):
            one = namespace(*varied.values()).where(sum(abs(varied[name]) for name in zeros) == 0, np.nan, 1)
            values |= {name: one * x for name, x in values.items() if observable_of(name) in withheld[zeros]}
        return {name: value for name, value in values.items() if observable_of(name) not in withheld[()]}

    # Each entry along a leading axis may belong to another point.
    for _ in range(max(map(np.ndim, reported.varied.values()), default=0)):
        read = jax.vmap(read) if any(map(is_traced, means.values())) else partial(_for_each, read)
    with formulas():
        return read(reported.varied, reported.samples)


def _withheld(readout: Readout, problem: Problem, names: set[str]) -> dict[tuple[str, ...], dict[str, str]]:
    """For each choice of the named parameters, what is withheld where those are zero."""
    choices = (x for size in range(len(names) + 1) for x in itertools.combinations(sorted(names), size))
    return {x: readout.withheld(checked_at(problem, point_of(problem) | dict.fromkeys(x, 0.0))) for x in choices}


def _for_each(function: Callable[..., dict[str, Any]], *arguments: dict[Any, Any]) -> dict[str, Any]:
    """What `jax.vmap` does, but with NumPy, which keeps double precision whatever JAX's settings are."""
    leaves, tree = jax.tree.flatten(arguments)
    rows = [function(*jax.tree.unflatten(tree, row)) for row in zip(*map(np.asarray, leaves), strict=True)]
    return {name: np.stack([row[name] for row in rows]) for name in rows[0]}
