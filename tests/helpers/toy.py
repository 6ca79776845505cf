"""A method with known answers that compiles in a moment, for testing the driver.

A chain is the AR(1) process x ← ρx + √(1 − ρ²) ξ. `energy` is U + x, so its τ is (1 + ρ)/(2(1 − ρ)).
"""

import sys
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxqmc
from jaxqmc import methods
from jaxqmc.runs import driver, resources
from jaxqmc.sampling import settings as common
from jaxqmc.sampling.contract import Method
from jaxqmc.sampling.readout import Readout
from jaxqmc.sampling.samples import Info, Sample, control, keyed, named
from jaxqmc.support.errors import InputError
from jaxqmc.support.option import Option

MODEL = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0)
DEFAULTS = {"rho": 0.5, "start": 0.0, "capacity": 200, "drift": 0.0, "bias": 0.0, "bytes": 1000, "gain": 1.0}


@dataclass(frozen=True, kw_only=True)
class Settings(common.Settings):
    rho: float
    start: float
    capacity: int
    drift: float
    bias: float
    bytes: int
    gain: float
    tuned: bool


class State(NamedTuple):
    x: jax.Array
    age: jax.Array


@jax.tree_util.register_static
class Functions(tuple):
    pass


class Toy(Method):
    def settings(self, problem, options):
        return Settings(**DEFAULTS | {"tuned": False} | options)

    def memory(self, problem, settings):
        return settings.bytes

    def batch(self, problem):
        return 2

    def tolerance(self, settings):
        return 1e-6

    def prepare(self, problem, settings, functions):
        numbers = {name: getattr(settings, name) for name in DEFAULTS} | {"U": problem.model.U}
        numbers = {name: jnp.asarray(np.array(x, settings.dtype)) for name, x in numbers.items()}
        return numbers | {"functions": Functions(functions.items())}

    def init(self, params):
        return State(params["start"], jnp.int32(0))

    def step(self, params, key, state):
        kick, noise, third = jax.random.normal(key, (3,), state.x.dtype)
        x = params["rho"] * state.x + jnp.sqrt(1 - params["rho"] ** 2) * kick
        order = jnp.round(100 + 10 * x).clip(0).astype(jnp.int32)
        samples = {
            "energy": params["U"] + x,
            "m2": 1 + 0.1 * x + noise,
            "balance": params["bias"] + third,
            "profile": x + jnp.arange(3),
        } | {name: function(x) for name, function in params["functions"]}
        terms = {"weight": jnp.ones(2) / 2, "energy": jnp.full(2, samples["energy"] / 2)}
        drift = params["drift"] * jnp.abs(third) ** params["gain"]
        return State(x, state.age + 1), Info(
            keyed(samples) | {control("noise"): noise},
            order,
            order + jnp.arange(2),
            terms,
            drift,
            order > params["capacity"],
        )

    def tune(self, problem, settings, options, history):
        assert history.order.shape == history.samples[Sample("energy")].shape == history.terms["weight"].shape[:2]
        return replace(settings, tuned=True)

    def repair(self, problem, settings, overflow):
        if overflow:
            return replace(settings, capacity=settings.capacity + 5)
        if settings.drift > 1:
            raise InputError("the drift cannot be repaired")
        return replace(settings, drift=settings.drift / 2)

    def adapt(self, problem, configuration, old, new):
        return configuration


def observables(problem, means):
    return {name: x for name, x in named(means).items() if name != "balance"}


def withheld(problem):
    return {"binder": "a toy has no fourth moment"}


def checks(problem, means):
    return {"The toy is out of balance.": means[Sample("balance")]}


SAMPLER = methods.Sampler(
    "toy:METHOD", "toy:Settings", "toy:READOUT", dict.fromkeys(DEFAULTS, Option("of the toy", study="axis"))
)
METHOD = Toy()
READOUT = Readout(observables, withheld, (control("noise"),), checks)


def simulate(model=MODEL, **options):
    return jaxqmc.simulate(model, **{"beta": 1.0, "method": "toy", "workers": 1} | options)


def register(monkeypatch):
    monkeypatch.setitem(methods.SAMPLERS, "toy", SAMPLER)


def install_accelerator(monkeypatch, platform):
    """Make the package see an accelerator with 8 GB. JAX's CPU computes for it."""
    device = SimpleNamespace(platform=platform, memory_stats=lambda: {"bytes_limit": 2**33})
    monkeypatch.setattr(resources, "may_have_accelerators", lambda: True)
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    monkeypatch.setattr(jax, "local_devices", lambda: [device])


def assert_same_bins(first, second):
    """Both results hold the same accumulators, bit for bit."""
    assert first.sweeps == second.sweeps > 0
    for a, b in zip(first._run.groups, second._run.groups, strict=True):
        assert a.settings == b.settings
        np.testing.assert_equal(a.accumulator.trace, b.accumulator.trace)
        np.testing.assert_equal(a.accumulator.random_projections, b.accumulator.random_projections)
        for table in ("bins", "histogram", "terms"):
            np.testing.assert_equal(vars(getattr(a.accumulator, table)), vars(getattr(b.accumulator, table)))


if __name__ == "__main__":
    # The command line with this method added, and with checkpoints in quick succession.
    from jaxqmc.cli import main

    methods.SAMPLERS["toy"] = SAMPLER
    driver.CHECKPOINT_SECONDS = 0.05
    sys.exit(main())
