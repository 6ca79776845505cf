"""What CT-INT refuses, and how it tunes and repairs its settings."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxqmc
from jaxqmc import InputError, ctint
from jaxqmc.ctint import readout
from jaxqmc.ctint.method import METHOD
from jaxqmc.ctint.settings import sampled_coupling
from jaxqmc.models.problem import Problem
from jaxqmc.sampling.samples import Info, keyed

MODEL = jaxqmc.Hubbard(jaxqmc.chain(8), 4.0, t_down=0.5)
PROBLEM = Problem(MODEL, 20.0)
START = METHOD.settings(PROBLEM, {})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"capacity": 0}, "capacity"),
        ({"capacity": 2.5}, "capacity"),
        ({"delta_r": 0}, "delta_r"),
        ({"delta_tau": float("nan")}, "delta_tau"),
        ({"delta_t": 1.0}, "did you mean"),
        ({"moves": 0}, "moves"),
        ({"regulator": 0.0}, "regulator"),
        ({"regulator": [0.1, 0.1, 0.1]}, "regulator"),
        ({"dtype": "float16"}, "dtype"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        METHOD.settings(PROBLEM, options)


def test_what_is_not_offered_points_to_lctaux():
    with pytest.raises(InputError, match="no projector.*lctaux"):
        METHOD.settings(Problem(MODEL, projection=40.0), {})
    with pytest.raises(InputError, match="functions.*lctaux"):
        METHOD.prepare(PROBLEM, START, {"mine": np.trace})
    assert all("lctaux" in readout.withheld(PROBLEM)[name] for name in ("m4", "binder"))


def test_float64_is_never_silently_lowered():
    with jax.enable_x64(False), pytest.raises(InputError, match="enable_x64"):
        ctint.prepare(MODEL, beta=1.0)


def history(order, weight=0.6, late=0.5, far=0.5):
    """`late` and `far` are the acceptance at the edges of the cutoffs, relative to the mean."""
    means = {"weight_up": weight, "weight_down": 0.6, "proposed_insert": 0.3, "accepted_insert": 0.1}
    means |= {"proposed_late": 0.15, "accepted_late": 0.05 * late}
    means |= {"proposed_far": 0.15, "accepted_far": 0.05 * far}
    samples = {name: np.full((64, 1), mean) for name, mean in means.items()}
    return Info(keyed(samples), np.random.default_rng(0).poisson(order, (64, 1)), *[None] * 4)


def test_tuning_follows_the_history():
    assert METHOD.tune(PROBLEM, START, {}, history(140)) == START
    assert 60 < METHOD.tune(PROBLEM, START, {}, history(40)).capacity < 110
    wider = METHOD.tune(PROBLEM, START, {}, history(140, weight=0.1, late=0.9, far=0.9))
    assert wider.delta_tau > START.delta_tau
    assert wider.delta_r == 2
    assert wider.regulator[0] < wider.regulator[1] == START.regulator[1]
    narrower = METHOD.tune(PROBLEM, wider, {}, history(140, late=0.1, far=0.01))
    assert (narrower.delta_r, narrower.delta_tau) == (1, pytest.approx(START.delta_tau))


def test_a_raised_coupling_is_lowered_if_it_brings_many_vertices():
    weak = Problem(jaxqmc.Hubbard(jaxqmc.chain(4), 0.02), 50.0)
    start = METHOD.settings(weak, {})
    assert METHOD.tune(weak, start, {}, history(2)).coupling is None
    assert 0.02 < METHOD.tune(weak, start, {}, history(8)).coupling < sampled_coupling(weak, start) / 2
    assert METHOD.tune(weak, replace(start, coupling=0.03), {}, history(8)).coupling == 0.02


def test_tuning_leaves_the_users_options():
    options = {"capacity": 400, "delta_r": 2, "delta_tau": 1.0, "regulator": 0.01}
    settings = METHOD.settings(PROBLEM, options)
    assert METHOD.tune(PROBLEM, settings, options, history(40, 0.1, 0.9, 0.9)) == settings


def test_repair_grows_the_capacity_or_refreshes_sooner():
    assert METHOD.repair(PROBLEM, START, True).capacity > START.capacity
    assert METHOD.repair(PROBLEM, START, False) == replace(START, moves=START.moves // 2)
    with pytest.raises(InputError, match="drifts"):
        METHOD.repair(PROBLEM, replace(START, moves=4), False)


@pytest.mark.parametrize(
    ("sites", "U", "t_up", "t_down", "expected"),
    [
        (16, 4.0, 1.0, 0.0, True),
        (16, -4.0, 0.01, -1.0, True),
        (10, 4.0, 1.0, [1.0] * 9 + [0.0], True),
        (16, 4.0, 1.0, 0.15, False),
        (16, 0.0, 1.0, 0.0, False),
        (8, 4.0, 1.0, 0.0, False),
    ],
)
def test_distant_correlations_of_an_immobile_spin_are_withheld(sites, U, t_up, t_down, expected):
    problem = Problem(jaxqmc.Hubbard(jaxqmc.chain(sites), U, t_up, t_down), 4.0)
    assert ("szsz" in readout.withheld(problem)) == expected


@pytest.mark.parametrize(
    ("weight", "imbalance", "expected"),
    [(0.6, 0.0, None), (1.0, 0.0, "too small"), (0.01, 0.0, "so large"), (0.6, 0.1, "equilibrium")],
)
def test_checks_name_the_fault(weight, imbalance, expected):
    means = {"weight_up": 0.6, "weight_down": weight, "shift_imbalance": imbalance}
    failed = [warning for warning, value in readout.checks(PROBLEM, keyed(means)).items() if value]
    assert [expected in warning for warning in failed] == ([True] if expected else [])


@pytest.mark.parametrize(("beta", "U", "t"), [(1e-300, 1.0, 1.0), (1.0, 1e300, 1.0), (1e5, 1.0, 1e307)])
def test_extreme_numbers_are_refused(beta, U, t):
    with pytest.raises(InputError, match="range"):
        METHOD.settings(Problem(jaxqmc.Hubbard(jaxqmc.chain(4), U, t), beta), {})
