"""The statistics on the device are those of the host, and they notice chains that are not to be trusted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from jaxqmc.functional import estimates
from jaxqmc.functional.chains import Plan, Sampled
from jaxqmc.sampling.samples import Sample, control
from jaxqmc.statistics import assumptions
from jaxqmc.statistics.autocorrelation import Autocorrelation
from jaxqmc.statistics.blocks import Blocks, Resampler

pytestmark = pytest.mark.usefixtures("x64")

X, NOISE = Sample("x"), control("noise")


def correlated(generator, rho, shape):
    """A stationary AR(1) process of variance 1 along the last axis but one."""
    kicks = generator.standard_normal((*shape[:-2], shape[-2] + 200, shape[-1]))
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], kicks, axis=-2)[..., 200:, :]


@given(st.integers(1, 5000), st.integers(1, 600))
def test_the_blocks_share_out_every_sweep_of_every_chain(sweeps, chains):
    plan = Plan(sweeps, chains, 0)
    counts = np.outer(np.diff(plan.edges), np.bincount(plan.groups))
    assert counts.sum() == sweeps * chains and counts.min() >= 1
    assert min(16, sweeps * chains) <= counts.size < 256 and 1 <= sweeps // plan.step <= 256


def test_the_jackknife_and_the_autocorrelation_are_the_same_when_traced():
    generator = np.random.default_rng(0)
    noise, other = generator.standard_normal((2, 40))
    means = {X: 1 + noise + 0.3 * other, NOISE: noise, control("twice"): 2 * noise, control("zero"): 0 * noise}
    series = correlated(generator, 0.6, (100, 3))

    def everything(means, series):
        resampler = Resampler(Blocks(means, np.arange(40.0) % 3 + 5, np.zeros(40, int)), sorted(means.keys() - {X}))
        correlation = Autocorrelation.of([series])
        numbers = resampler.freedom, resampler.student(), correlation.tau, correlation.correction(4, 100)
        return resampler.jackknife(lambda x: {"square": x[X] ** 2}), numbers, assumptions.transient(series)

    on_host, traced = everything(means, series), jax.jit(everything)(means, series)
    assert on_host[1][0] == 38 and on_host[1][2] > 1.2
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), on_host, traced)


@pytest.fixture(scope="module")
def estimate():
    plan = Plan(200, 8, 64)

    def one_run(x, noise):
        history = {X: x + 3 * noise, NOISE: noise}
        counts = np.repeat(np.diff(plan.edges), plan.chains).astype(float)
        means = {key: jnp.add.reduceat(y, plan.edges[:-1]).ravel() / counts for key, y in history.items()}
        sampled = Sampled(Blocks(means, counts, np.zeros(len(counts), int)), history, False, False)
        return estimates.estimate(plan, sampled, lambda y: {"x": y[X]}, [NOISE], lambda *_: jnp.array(1e-12))

    return jax.jit(jax.vmap(one_run))


@pytest.mark.parametrize("rho", [0, 0.8])
def test_errors_hold_for_correlated_sweeps_and_gain_from_the_control(estimate, rho):
    generator = np.random.default_rng(1)
    found = estimate(correlated(generator, rho, (400, 200, 8)), generator.standard_normal((400, 200, 8)))
    true_error = np.sqrt((1 + rho) / (1 - rho) / 1600)
    assert np.mean(found.error["x"]) == pytest.approx(true_error, rel=0.07)
    assert 0.92 <= np.mean(np.abs(found.mean["x"]) < 1.96 * found.error["x"]) <= 0.98
    assert not found.too_short.any() and not found.unsettled.any()


@pytest.mark.parametrize(
    ("warmup", "sweeps", "rho", "cold"),
    [(64, 10, 0.3, False), (0, 400, 0.3, False), (3, 10, 0.5, True), (64, 10, 0.97, True)],
)
def test_many_short_chains_must_be_able_to_show_that_they_are_warm(warmup, sweeps, rho, cold):
    tau = Autocorrelation.of([correlated(np.random.default_rng(3), rho, (sweeps, 512))]).tau
    assert assumptions.may_be_cold(warmup, sweeps, tau) == cold


def test_a_cold_start_and_stuck_chains_are_noticed(estimate):
    generator = np.random.default_rng(2)
    x, noise = correlated(generator, 0.3, (400, 200, 8)), generator.standard_normal((400, 200, 8))
    sweep = np.arange(200)[:, None]
    for start in (20 * (sweep < 1), 2 * np.exp(-sweep / 8), 1 - sweep / 200):
        assert estimate(x + start, noise).unsettled.mean() > 0.9
    stuck = estimate(x + 3 * np.linspace(-1, 1, 8), noise)
    # The means of these eight chains scatter by 2.1, so no error should be far below 2.1/√8.
    assert stuck.too_short.mean() > 0.9 and stuck.error["x"].min() > 0.4
