"""The outcome of a Monte Carlo simulation at a point that JAX is tracing."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc import methods, summary
from jaxqmc.derivatives import slopes
from jaxqmc.derivatives.labels import label, observable_of, unit_of
from jaxqmc.dynamics import matsubara
from jaxqmc.functional import estimates
from jaxqmc.functional.chains import Plan, Sampled, sample
from jaxqmc.functional.outcome import Outcome
from jaxqmc.models.problem import Problem
from jaxqmc.sampling.contract import Functions
from jaxqmc.sampling.family import Family, Traceable
from jaxqmc.sampling.points import Point, point_of, traced_at
from jaxqmc.sampling.ranges import Ranges
from jaxqmc.sampling.readout import Means, Readout
from jaxqmc.sampling.samples import Kind, Sample, keyed, named
from jaxqmc.sampling.settings import Fixed
from jaxqmc.statistics import sign
from jaxqmc.statistics.accumulator import ORDER, ORDER_SAMPLE

_DIFFERENTIATING = "lctaux"
"""The sampler whose chains give the slopes for one that has no estimator of them."""


@dataclass(frozen=True, eq=False)
class Simulation:
    """A sampler with its settings, for ranges in which U keeps to one sign. It is a `Solver`."""

    method: str
    ranges: Ranges
    fixed: Fixed
    functions: Functions
    plan: Plan
    withheld: frozenset[str]
    derivatives: bool
    """Whether the derivatives of the scalars are among the observables, with error bars."""

    def __call__(self, key: Array, point: Point, wanted: tuple[str, ...]) -> Outcome:
        problem = traced_at(self.ranges.problem, point)
        differentiated = bool(wanted or self.derivatives)
        own = methods.sampler(self.method).derivatives
        sampled = theirs = self._sample(*(self.with_slopes if differentiated and own else self.plain), key, point)
        if differentiated and not own:
            theirs = self._sample(*self.with_slopes, jax.random.fold_in(key, 1), point)
        found, failed = self._values(self.method, problem, sampled)
        other = found if theirs is sampled else self._values(_DIFFERENTIATING, problem, theirs)[0]
        mean, error = found.mean, found.error
        if self.derivatives:
            extra = self._derivatives(problem, theirs, error)
            mean, error = mean | extra[0], error | extra[1]
        kept = {
            name for name in mean if observable_of(name) in found.mean.keys() - self.withheld or name == "specific_heat"
        }
        gradient = {parameter: self._slopes(problem, theirs, parameter) for parameter in wanted}
        return Outcome(
            {name: mean[name] for name in kept},
            {name: error[name] for name in kept},
            {
                "overflow": sampled.overflow | theirs.overflow,
                "drift": sampled.drift | theirs.drift,
                "warmup": found.unsettled | other.unsettled,
                "too_short": found.too_short | other.too_short,
                "sampler_check": failed,
                **self._signed_failures(problem, sampled, found),
            },
            {by: {name: x[name] for name in kept & x.keys() - self.functions.keys()} for by, x in gradient.items()},
        )

    @cached_property
    def plain(self) -> tuple[Family, Any]:
        """The family and the parameters of its reference, for values alone."""
        return self._prepared(self.method, self.fixed)

    @cached_property
    def with_slopes(self) -> tuple[Family, Any]:
        """The same, for the slopes too."""
        if methods.sampler(self.method).derivatives:
            return self._prepared(self.method, {**self.fixed, "derivatives": True})
        methods.check_derivatives(self.plain[0].reference)
        return self._prepared(_DIFFERENTIATING, {"dtype": self.fixed["dtype"], "derivatives": True})

    def _prepared(self, name: str, fixed: Fixed) -> tuple[Family, Any]:
        family = Family.of(cast(Traceable[Any], methods.named(name)), self.ranges, fixed)
        with jax.ensure_compile_time_eval():
            return family, family.method.for_expectation(family.reference, family.settings, self.functions)

    def _sample(self, family: Family, reference: Any, key: Array, point: Point) -> Sampled:
        streams = jax.random.bits(key, (self.plan.chains, 2), jnp.uint32)
        return sample(family, self.plan, family.at(reference, point), streams)

    def _signed_failures(self, problem: Problem, sampled: Sampled, found: estimates.Estimates) -> dict[str, Array]:
        """Whether the sign is lost and whether sites are frozen, for a sampler to which that can happen."""
        if not (frozen := methods.readout(self.method).frozen):
            return {}
        halves, length = self.plan.halves(sampled.blocks)
        return {
            "sign": sign.is_lost(found.mean["sign"], found.error["sign"]),
            "frozen": frozen(problem, halves, length),
        }

    def _floor(self, rounding: float, name: str, mean: Array) -> Array:
        return rounding * jnp.maximum(1e-2 * unit_of(self.plain[0].reference, name), jnp.abs(mean).max())

    def _values(self, method: str, problem: Problem, sampled: Sampled) -> tuple[estimates.Estimates, Array]:
        """The estimates of the observables, and whether a check of the sampler has failed."""
        readout, rounding = methods.readout(method), self.plain[0].settings.rounding
        sampled = _mapped(sampled, lambda samples: {key: x for key, x in samples.items() if key.kind is not Kind.SLOPE})
        evaluate = partial(_with_order, readout, problem, self.withheld)
        found = estimates.estimate(self.plan, sampled, evaluate, readout.controls, partial(self._floor, rounding))
        unseen = readout.unseen(problem, self.plan.sweeps * self.plan.chains)
        error = found.error | {name: jnp.hypot(x, unseen[name]) for name, x in found.error.items() if name in unseen}
        for name, step in self._quanta(problem, error).items():
            error[name] = jnp.where(error[name] < 2 * step, jnp.hypot(error[name], step), error[name])
        for name, relative in matsubara.relative_errors(error).items():
            error[name] = jnp.where(relative <= matsubara.LARGEST_RELATIVE_ERROR, error[name], jnp.inf)
        failed = estimates.any_off_zero(sampled.blocks, partial(readout.checks, problem), rounding)
        return found._replace(error=error), failed

    def _quanta(self, problem: Problem, values: Mapping[str, Array]) -> dict[str, Any]:
        """By how much one more rare excitation in the whole run would change each observable that counts them."""
        quanta, sweeps = summary.quanta(problem), self.plan.sweeps * self.plan.chains
        return {name: x / sweeps for name, x in quanta.items() if name in values and name not in self.functions}

    def _derivatives(
        self, problem: Problem, sampled: Sampled, errors: Mapping[str, Array]
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """The means and the errors of the scalars' derivatives, in every parameter that is one number."""
        mean: dict[str, Array] = {}
        error: dict[str, Array] = {}
        floor = partial(self._floor, slopes.ROUNDING)
        for parameter in (name for name in slopes.offered(self.plain[0].reference) if name in point_of(problem)):
            own = _mapped(sampled, partial(_scalar_slopes, problem, parameter))
            found = estimates.estimate(
                self.plan, own, partial(slopes.derivatives, problem, parameter), slopes.CONTROLS, floor
            )
            names = [name for name in found.mean if observable_of(name) not in self.functions]
            mean |= {name: found.mean[name] * slopes.defined(problem, parameter) for name in names}
            error |= {name: found.error[name] * slopes.defined(problem, parameter) for name in names}
            for name, step in self._quanta(problem, errors).items():
                rare = errors[name] < jnp.hypot(2 * step, step)
                error[label(name, parameter)] = jnp.where(rare, jnp.inf, error[label(name, parameter)])
        return mean, error

    def _slopes(self, problem: Problem, sampled: Sampled, parameter: str) -> dict[str, Array]:
        """The derivative of each observable in one parameter, by the observable's name."""
        mixed = replace(sampled.blocks, means=slopes.for_parameter(problem, parameter, sampled.blocks.means))
        means = estimates.means(mixed, slopes.CONTROLS)
        scalars = slopes.derivatives(problem, parameter, {key: x for key, x in means.items() if not x.ndim})
        # No array has a dimension, so for β these need no further term.
        values = {name: x for name, x in named(means, Kind.SLOPE).items() if x.ndim or name == "weight"}
        steps = {name: means[Sample(name, Kind.SLOPE, 1)] for name in values}
        read = partial(methods.readout(_DIFFERENTIATING).observables, problem)
        found = jax.jvp(read, (keyed(values),), (keyed(steps),))[1]
        found |= {observable_of(name): x for name, x in scalars.items() if name != "specific_heat"}
        return {name: x * slopes.defined(problem, parameter) for name, x in found.items()}


def _with_order(readout: Readout, problem: Problem, withheld: frozenset[str], means: Means) -> dict[str, Any]:
    return readout.judged(problem, withheld, means) | {ORDER: means[ORDER_SAMPLE]}


def _scalar_slopes(problem: Problem, parameter: str, samples: Means) -> dict[Sample, Any]:
    order = samples[ORDER_SAMPLE]
    return slopes.for_parameter(problem, parameter, {key: x for key, x in samples.items() if x.ndim == order.ndim})


def _mapped(sampled: Sampled, change: Any) -> Sampled:
    """The same run with other samples. `change` must be linear."""
    blocks = replace(sampled.blocks, means=change(sampled.blocks.means))
    return sampled._replace(blocks=blocks, history=change(sampled.history))
