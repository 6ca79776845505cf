"""Means and error bars on the device, by the jackknife, the controls and the tests that the host uses too."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxqmc.functional.chains import Plan, Sampled
from jaxqmc.observables.catalogue import describe
from jaxqmc.sampling.samples import Sample
from jaxqmc.statistics import assumptions
from jaxqmc.statistics.analysis import FEWEST_TAUS
from jaxqmc.statistics.autocorrelation import Autocorrelation
from jaxqmc.statistics.blocks import Blocks, Evaluate, Resampler
from jaxqmc.statistics.diagnostics import CHECK_SIGMAS


class Estimates(NamedTuple):
    mean: dict[str, Array]
    error: dict[str, Array]
    too_short: Array
    """Whether the chains span too few autocorrelation times for their error bars to hold."""
    unsettled: Array
    """Whether their first sweeps differ from the later ones, or they are too short to show that they have warmed up."""


def means(blocks: Blocks[Sample], controls: Sequence[Sample]) -> dict[Sample, Array]:
    """The mean of each sample, with the control variates regressed out."""
    return {key: x[0] for key, x in Resampler(blocks, controls).means(np.ones((1, len(blocks.counts)))).items()}


def estimate(
    plan: Plan,
    sampled: Sampled,
    evaluate: Evaluate[Sample],
    controls: Sequence[Sample],
    floor: Callable[[str, Array], Array],
) -> Estimates:
    """The observables that `evaluate` makes of the samples. `floor` gives an observable's rounding error."""
    resampler = Resampler(sampled.blocks, controls)
    mean, error = _jackknife(resampler, evaluate)
    floors = {name: floor(name, x) for name, x in mean.items()}

    def judge(both: Array, least: Array) -> Array:
        # Out of equilibrium the controls drift too, and can hide the start's effect without removing it.
        series, transient = both[0], jnp.max(jax.vmap(assumptions.transient)(both))
        correlation = Autocorrelation.of([series], plan.step)
        widening = jnp.sqrt(correlation.correction(plan.sweeps / (len(plan.edges) - 1), plan.sweeps))
        # What only rounding errors move says nothing about the chains.
        return jnp.where(series.std() > least, jnp.stack([widening, correlation.tau, transient]), 1)

    series = _series(sampled, resampler, evaluate)
    least = jnp.stack([floors[name] for name in series])
    widenings, taus, transients = jax.vmap(judge)(jnp.stack(list(series.values())), least).T
    own, slowest = dict(zip(series, widenings, strict=True)), widenings[taus.argmax()]
    error = {
        name: jnp.maximum(x * resampler.student() * own.get(name, slowest), floors[name]) for name, x in error.items()
    }
    points = plan.sweeps // plan.step * plan.chains
    cold = assumptions.may_be_cold(plan.warmup, plan.sweeps, plan.step * taus.max())
    unsettled = cold | (transients.max() > assumptions.LARGEST_TRANSIENT)
    return Estimates(mean, error, points < FEWEST_TAUS * taus.max(), unsettled)


def any_off_zero(blocks: Blocks[Sample], checks: Evaluate[Sample], rounding: float) -> Array:
    """Whether any of a sampler's own `checks` fails."""
    resampler = Resampler(blocks)
    values = resampler.jackknife(checks).values()
    scale = resampler.student(CHECK_SIGMAS)
    return jnp.array(
        [abs(x) > CHECK_SIGMAS * jnp.maximum(scale * jnp.linalg.norm(d), rounding) for x, d in values]
    ).any()


def _jackknife(resampler: Resampler[Sample], evaluate: Evaluate[Sample]) -> tuple[dict[str, Array], dict[str, Array]]:
    """The values and their plain errors. The jackknife sees them as one vector, which compiles much faster."""
    restore = []

    def joined(means: Any) -> dict[str, Any]:
        values = evaluate(means)
        restore.append(ravel_pytree({name: x[0] for name, x in values.items()})[1])
        return {"all": jax.vmap(lambda row: ravel_pytree(row)[0])(values)}

    mean, deviations = resampler.jackknife(joined)["all"]
    return restore[0](mean), restore[0](jnp.linalg.norm(deviations, axis=0))


def _series(sampled: Sampled, resampler: Resampler[Sample], evaluate: Evaluate[Sample]) -> dict[str, Array]:
    """The history of each scalar that follows from scalar samples, to first order, with the controls and without."""
    centre = {key: x.mean() for key, x in sampled.history.items()}

    def scalars(means: dict[Sample, Array]) -> dict[str, Array]:
        return {name: x for name, x in evaluate(means).items() if not describe(name).axes}

    linear = jax.vmap(jax.linearize(scalars, centre)[1])
    by_block = linear({key: sampled.blocks.means[key] - x for key, x in centre.items()})
    by_point = linear({key: sampled.history[key].ravel() - x for key, x in centre.items()})
    series, slopes = jnp.stack(list(by_point.values())), jax.vmap(resampler.slopes)(jnp.stack(list(by_block.values())))
    controlled = series - sum(jnp.outer(x, sampled.history[key] - centre[key]) for key, x in slopes.items())
    both = jnp.stack([controlled, series], 1).reshape(-1, 2, *next(iter(sampled.history.values())).shape)
    return dict(zip(by_point, both, strict=True))
