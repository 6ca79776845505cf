"""The exact solver as a JAX function. It runs on the host, in a callback."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc import exact
from jaxqmc.derivatives.exact import along
from jaxqmc.derivatives.labels import split
from jaxqmc.functional.outcome import Outcome
from jaxqmc.sampling.points import Point, checked_at
from jaxqmc.sampling.ranges import Ranges
from jaxqmc.support.errors import InputError


class Diagonalisation:
    """A `Solver` whose errors are zero. With `derivatives`, those of the scalars are among its observables."""

    def __init__(self, ranges: Ranges, derivatives: bool) -> None:
        self._problem, self._derivatives = ranges.grid()[0], derivatives
        # Only a solution tells which observables there are.
        self._shapes = {name: np.shape(x) for name, x in exact.solve(self._problem, derivatives).items()}
        if clashes := ranges.bounds.keys() & self._problem.model.lattice.parameters.keys():
            raise InputError(f"{min(clashes)} cannot vary, since a parameter of the lattice has that name: rename it")
        self._names = [name for name in self._shapes if not split(name) and name != "specific_heat"]

    def __call__(self, key: Array, point: Point, wanted: tuple[str, ...]) -> Outcome:
        dtype = jnp.result_type(float)
        shapes = self._shapes, {by: {name: self._shapes[name] for name in self._names} for by in wanted}
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct((*x, dtype.itemsize), np.uint8), shapes, is_leaf=_is_shape)
        # A callback runs in a thread of its own, where float64 may be switched off. Bytes cross over unchanged.
        raw = {name: lax.bitcast_convert_type(x.astype(dtype), jnp.uint8) for name, x in point.items()}
        found = jax.pure_callback(partial(self._solve, dtype, wanted), like, raw, vmap_method="sequential")
        mean, slopes = jax.tree.map(lambda x: lax.bitcast_convert_type(x, dtype), found)
        return Outcome(mean, jax.tree.map(jnp.zeros_like, mean), {}, slopes)

    def _solve(self, dtype: np.dtype, wanted: tuple[str, ...], raw: dict[str, Any]) -> Any:
        problem = checked_at(self._problem, {name: np.array(x).view(dtype).item() for name, x in raw.items()})
        solve = partial(exact.solve, doped=bool(self._problem.asymmetry))
        found = solve(problem, self._derivatives)
        values = {name: found.get(name, np.full(shape, np.nan)) for name, shape in self._shapes.items()}
        slopes = {by: along(solve, problem, {name: values[name] for name in self._names}, by) for by in wanted}
        return jax.tree.map(lambda x: np.array(x, dtype, order="C")[..., None].view(np.uint8), (values, slopes))


def _is_shape(node: object) -> bool:
    return isinstance(node, tuple) and all(isinstance(x, int) for x in node)
