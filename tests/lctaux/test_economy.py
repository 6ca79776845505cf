"""What LCT-AUX does only to save time: a head start, measuring in float32, and sharing compiled code."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxqmc
from jaxqmc.lctaux import settings as tuning
from jaxqmc.lctaux.method import METHOD
from jaxqmc.models.problem import Problem
from jaxqmc.runs.chains.walker import Walker
from jaxqmc.runs.options import Options
from jaxqmc.runs.planning import Request

HONEYCOMB = jaxqmc.honeycomb(6)


@pytest.mark.parametrize(
    ("lattice", "U", "ensemble", "options", "expected"),
    [
        (HONEYCOMB, 1.45, {"projection": 40}, {}, True),
        (HONEYCOMB, -4, {"projection": 10}, {}, True),
        (HONEYCOMB, 0, {"projection": 40}, {}, False),
        (HONEYCOMB, 0.01, {"projection": 40}, {"gamma": 1.0}, False),
        (HONEYCOMB, 1.45, {"beta": 40}, {}, False),
        (HONEYCOMB, 1.45, {"projection": 40}, {"distribution": True}, False),
        (HONEYCOMB, 1.45, {"projection": 40, "tau_max": 2.0, "tau_points": 5}, {}, False),
        (jaxqmc.chain(6), 4, {"projection": 40}, {}, False),
    ],
)
def test_only_large_ground_states_that_fluctuate_are_measured_in_float32(lattice, U, ensemble, options, expected):
    settings = METHOD.settings(Problem(jaxqmc.Hubbard(lattice, U, t_down=0.15), **ensemble), options)
    assert settings.measures_in_float32 == expected and (settings.rounding > 1e-7) == expected


def test_a_users_function_gets_float64(x64):
    problem = Problem(jaxqmc.Hubbard(HONEYCOMB, 1.45), projection=40)
    settings = METHOD.settings(problem, {})
    assert METHOD.prepare(problem, settings, {}).layout.measures_in_float32
    assert not METHOD.prepare(problem, settings, {"trace": lambda g: g.sum()}).layout.measures_in_float32


@pytest.mark.slow
@pytest.mark.parametrize("U", [1.45, -3])
def test_measuring_in_float32_changes_no_chain_and_no_value_beyond_its_error_floor(U, monkeypatch):
    def run():
        model = jaxqmc.Hubbard(HONEYCOMB, U, t_down=0.15)
        return jaxqmc.simulate(model, projection=20, sweeps=120, warmup=8, workers=1, chains=1)

    single = run()
    monkeypatch.setattr(tuning, "_is_noisy", lambda _: False)
    double = run()
    np.testing.assert_array_equal(single["order_histogram"].mean, double["order_histogram"].mean)
    assert single["szsz_nn"].mean != double["szsz_nn"].mean
    for name in double:
        assert np.all(np.abs(single[name].mean - double[name].mean) <= 0.2 * single[name].error), name


@pytest.mark.slow
@pytest.mark.platforms
def test_a_head_start_fills_a_large_lattice_in_four_sweeps(monkeypatch):
    def orders(warmup):
        model = jaxqmc.Hubbard(HONEYCOMB, 1.45, t_down=0.15)
        return jaxqmc.simulate(model, projection=20, sweeps=1, warmup=warmup, workers=1, chains=8).warmup

    helped = np.array(orders(30))
    monkeypatch.setattr(METHOD, "has_head_start", lambda _: False)
    equilibrium, error = helped[:, 15:].mean(), helped[:, 15:].mean(1).std(ddof=1) / np.sqrt(8)
    assert error < 0.03 * equilibrium
    assert np.mean(helped, 0)[3] == pytest.approx(equilibrium, rel=0.1)
    assert np.mean(orders(4), 0)[3] < 0.8 * equilibrium


points = st.tuples(st.just(0.0) | st.floats(1e-6, 12), st.floats(0.1, 100))


@given(points=st.lists(points, min_size=1, max_size=6), ground_state=st.booleans())
def test_sharing_code_only_widens_and_never_by_much(points, ground_state):
    name = "projection" if ground_state else "beta"
    own = [METHOD.settings(Problem(jaxqmc.Hubbard(HONEYCOMB, U), **{name: time}), {}) for U, time in points]
    for before, after in zip(own, METHOD.sharing_code(own), strict=True):
        shapes = {name: getattr(after, name) for name in ("max_windows", "capacity", "measured_slots")}
        assert replace(before, **shapes) == after == METHOD.sharing_code([before, after])[0]
        assert all(x >= getattr(before, name) for name, x in shapes.items())
        assert after.max_windows <= 4 * before.max_windows and after.measured_slots <= after.capacity


def test_a_chain_that_needs_much_memory_keeps_its_own_shapes():
    def windows(size):
        short, long = (
            Request.of(jaxqmc.Hubbard(jaxqmc.square(size), 4), Options.checked({"beta": x})) for x in (7, 40)
        )
        return [x.settings().max_windows for x in (short, replace(short, beside=long.settings()), long)]

    (own, shared, widest), large = windows(8), windows(24)
    assert own < shared == widest and large == [own, own, widest]


@pytest.fixture
def traced(monkeypatch):
    """The shapes with which the loop of sweeps has been called."""
    shapes, fill = set(), Walker.filling

    def filling(walker):
        call = fill(walker)
        leaves, tree = jax.tree.flatten(call)
        shapes.add((tree, *map(np.shape, leaves)))
        return call

    monkeypatch.setattr(Walker, "filling", filling)
    return shapes


@pytest.mark.slow
def test_a_scan_compiles_once_for_its_lattice(traced, tmp_path):
    study = {"lattice": "square", "size": 4, "U": [0.5, 8], "beta": [1, 10], "sweeps": 20, "workers": 1, "chains": 1}
    results = jaxqmc.scan(study | {"out": tmp_path})
    alone = [METHOD.settings(x.problem, {}) for x in results]
    assert len({(x.max_windows, x.capacity, x.measured_slots) for x in alone}) > 1
    assert len(results) == 4 and len(traced) == 1


@pytest.mark.slow
def test_an_entropy_compiles_once(traced):
    model = jaxqmc.Hubbard(jaxqmc.cubic(4), 8)
    result = jaxqmc.simulate(model, beta=2, entropy=True, sweeps=8, warmup=4, workers=1, chains=1)
    assert "entropy" in result and len(traced) == 1
