"""A sampler whose parameters JAX may trace: one set of shapes that serves a whole range of problems."""

import json
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
from jax import Array

from jaxqmc.models.problem import Problem
from jaxqmc.sampling.contract import Functions, Method
from jaxqmc.sampling.points import Point, traced_at
from jaxqmc.sampling.ranges import Ranges
from jaxqmc.sampling.samples import Sample
from jaxqmc.sampling.settings import Fixed, Settings

_Settings = TypeVar("_Settings", bound=Settings)


@contextmanager
def formulas() -> Iterator[None]:
    """The settings of JAX under which a formula that was written for NumPy means the same, whatever the user's are."""
    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
        yield


class Traceable(Method[_Settings]):
    """What a sampler adds to run without the driver, where nothing is tuned or repaired on the host."""

    @abstractmethod
    def covering(self, problems: Sequence[Problem], fixed: Fixed) -> _Settings:
        """Settings for the first of the problems, whose shapes leave room for all of them."""

    @abstractmethod
    def moved(self, family: "Family", params: Any, problem: Problem) -> Any:
        """The parameters for a problem that JAX is tracing, given those for the family's `reference`."""

    @abstractmethod
    def options(self, params: Any) -> dict[str, Any]:
        """The options with which `settings` would give these parameters. One that does not apply is zero."""

    def for_own_loop(self, problem: Problem, settings: _Settings, functions: Functions) -> Any:
        """Like `prepare`, for a loop that does not count its sweeps. Each of them measures all that a result needs."""
        return self.prepare(problem, settings, functions)

    def for_expectation(self, problem: Problem, settings: _Settings, functions: Functions) -> Any:
        """Like `prepare`, for estimates on the device, which need no short-projection chains."""
        return self.prepare(problem, settings, functions)

    def adjusted(self, params: Any, fixed: Fixed, means: Mapping[Sample, Array], order: Array) -> Any:
        """The part of `tune` that changes no shape, in pure JAX, given the means over a stretch of warm-up."""
        return params


@jax.tree_util.register_static
@dataclass(frozen=True)
class Family:
    """A sampler with settings for some ranges. Equal families share their compilations."""

    method: Traceable[Any]
    identity: str
    ranges: Ranges = field(compare=False)
    fixed: Fixed = field(compare=False)
    reference: Problem = field(compare=False)
    """The problem with the largest magnitude of each parameter. The parameters are built for it, and then moved."""
    settings: Any = field(compare=False)

    @classmethod
    def of(cls, method: Traceable[Any], ranges: Ranges, fixed: Fixed) -> "Family":
        grid = ranges.grid()
        settings = method.covering(grid, fixed)
        identity = json.dumps([ranges.identity, sorted(fixed), repr(settings)])
        return cls(method, identity, ranges, fixed, grid[0], settings)

    def at(self, params: Any, point: Point) -> Any:
        """The parameters at the nearest point inside the ranges, given those for the `reference`."""
        with formulas():
            return self.method.moved(self, params, traced_at(self.reference, self.ranges.nearest(point)))
